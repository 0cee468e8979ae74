"""How the sources, the coefficients and the boundary data change in time, so that no step passes over them.

A step sees the data only at its stages. So they are first sampled far more finely. A jump is found by
bisection and ends a step; any other feature limits the steps to those across which a quadratic fits it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.ndimage import median_filter
from torch import Tensor

from .stepper import GAMMA, Stepper

SAMPLES = 1024  # intervals in a run: an event that lasts a thousandth of it holds a sample
_HALVINGS = 40  # of such an interval, which leave the rounding of the time itself
_SIGNALS = 3  # random combinations of each equation's residuals, so that no event cancels in all
_ROUNDING = 1e-11  # of a residual's size; a signal with a smaller range is constant
_FEWEST = 6  # samples, to tell a quadratic from a feature


class _Watched(Tensor):
    """A time that notes whether anything reads it."""

    was_read = False

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        cls.was_read = True
        with torch._C.DisableTorchFunctionSubclass():
            return function(*args, **(kwargs or {}))


class Forcing:
    """The data of a run up to the time `end`.

    Args:
        stepper: gives the residuals at any time.
        tolerance: the share of a signal's range that a step may miss.
        keeps_steps: whether the user gave the step. It is then shortened only for what its stages do not see,
            and so the estimate would not either.

    Attributes:
        jumps: for each, the last time before it and the first after.
        telling: a few times at which the data differ most from each other.
    """

    @torch.no_grad()
    def __init__(self, stepper: Stepper, end: float, tolerance: float, *, keeps_steps: bool) -> None:
        self._keeps_steps = keeps_steps
        self.jumps, self.telling, self._tolerance = list[tuple[float, float]](), list[float](), tolerance
        self._times, self._signals = np.linspace(0, end, SAMPLES + 1), np.zeros((SAMPLES + 1, 0))
        if not end or (signals := _signals(stepper, end)) is None:
            return
        sampled, sizes = map(np.array, zip(*map(signals, self._times), strict=True))
        ranges = np.ptp(sampled, axis=0)
        ranges[ranges <= _ROUNDING * sizes.max(0)] = np.inf
        self._signals, changes = sampled / ranges, np.diff(sampled / ranges, axis=0)
        self.telling = sorted(
            {*self._times[self._signals.argmax(0)], *self._times[self._signals.argmin(0)]} - {0.0}
        )
        usual = median_filter(changes, size=(3, 1), mode="mirror")
        for i in np.flatnonzero(np.abs(changes - usual).max(1) > tolerance):
            left, right = ((self._times[j], sampled[j] / ranges) for j in (i, i + 1))
            if jump := _bisected(lambda time: signals(time)[0] / ranges, left, right, tolerance):
                self.jumps.append(jump[:2])
                self._signals[i + 1 :] -= jump[2]

    def longest(self, time: float, step: float) -> float:
        """`step`, halved until it misses no feature of the data from `time` on."""
        spacing = self._times[1]
        while self._signals.shape[1] and step > spacing / 2:
            first, last = math.floor(time / spacing), math.ceil((time + step) / spacing)
            first = max(min(first, last + 1 - _FEWEST), 0)
            signals = self._signals[first : max(last + 1, first + _FEWEST)]
            basis = _quadratics(len(signals))
            missed = np.abs(signals - basis @ (basis.T @ signals)).max(0)
            if (missed <= self._tolerance + (self._seen(time, step) if self._keeps_steps else 0)).all():
                break
            step /= 2
        return step

    def _seen(self, time: float, step: float) -> ndarray:
        """By signal, the misfit that is no surprise to a step: from its bend and its slope at the stages."""
        shares = np.array([0.0, 0.5, 2 * GAMMA, 1.0])
        read = np.array([np.interp(time + shares * step, self._times, own) for own in self._signals.T])
        change = read[:, -1:] - read[:, :1]
        return 2 * np.abs(read - read[:, :1] - shares * change)[:, 1:3].min(1) + np.abs(change[:, 0]) / 10


@functools.lru_cache(64)
def _quadratics(count: int) -> ndarray:
    """(count, 3): an orthonormal basis of the quadratics on so many even samples."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, count), 3)).Q


def _signals(stepper: Stepper, end: float) -> Callable[[float], tuple[ndarray, ndarray]] | None:
    """A function of time: a few random combinations of each block's residuals, and the sizes of their terms.
    None if nothing reads the time.

    The fields are held near their start, but off it, so that a coefficient shows although its term vanishes.
    """
    system, random = stepper.system, torch.Generator().manual_seed(0)
    count, held = len(system.space.fields), []
    for terms in system.read(stepper.discretization.start.detach()):
        sizes = terms.abs().amax(1, keepdim=True)
        held.append(
            terms
            + torch.where(sizes > 0, sizes / 64, 1.0)
            * torch.rand(terms.shape, generator=random, dtype=terms.dtype)
        )

    def residuals(time: Tensor, of_rate: bool) -> list[Tensor]:
        blocks = (
            {0: stepper.rate.stage(time, end)} if of_rate else dict(enumerate(stepper.other_blocks(time), 1))
        )
        return [block(count, system.terms[i], held[i]) for i, block in blocks.items()]

    kinds = []
    for of_rate in True, False:
        _Watched.was_read, time = False, torch.zeros((), dtype=torch.float64).as_subclass(_Watched)
        residuals(time, of_rate)
        kinds += [of_rate] if _Watched.was_read else []
    if not kinds:
        return None

    def joined(time: float) -> list[ndarray]:
        now = torch.tensor(time, dtype=torch.float64)
        return [
            row
            for kind in kinds
            for own in residuals(now, kind)
            for row in own.nan_to_num(0.0, 0.0, 0.0).numpy()
        ]

    weights = [np.random.default_rng(0).normal(size=(_SIGNALS, len(row))) for row in joined(0.0)]

    def signals(time: float) -> tuple[ndarray, ndarray]:
        rows = joined(time)
        return np.concatenate([own @ row for own, row in zip(weights, rows, strict=True)]), np.repeat(
            [math.sqrt(row @ row) for row in rows], _SIGNALS
        )

    return signals


def _bisected(
    signals: Callable[[float], ndarray],
    left: tuple[float, ndarray],
    right: tuple[float, ndarray],
    least: float,
) -> tuple[float, float, ndarray] | None:
    """The two times that enclose a jump between two samples, and its size; None if the change is smooth."""
    for _ in range(_HALVINGS):
        middle = (time := (left[0] + right[0]) / 2), signals(time)
        first, second = (np.abs(b[1] - a[1]).max() for a, b in ((left, middle), (middle, right)))
        left, right = (left, middle) if first > second else (middle, right)
        if max(first, second) <= least:
            return None
    return left[0], right[0], right[1] - left[1]
