"""An unknown as a cosine series on a box around its points (Solin and Särkkä's Hilbert-space approximation).

A stationary prior is diagonal in that basis, its derivatives are exact, and it does not depend on the points
of any solve. A constant is the series of one term.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy import ndarray
from torch import Tensor

from ...._differential import D, Partial, terms_of

MARGIN = 0.25  # of the extent, on each side, so that the series' level ends do not bind the field
_MOST_TERMS, _MOST_ALONG = 14_000, 512  # in all, and along one axis
_AT_ONCE = 2**22  # entries


@dataclass(frozen=True, eq=False)
class Cosines:
    """The functions Πᵢ cᵢ cos(π kᵢ sᵢ), orthonormal in the mean over the widened box, across which s runs
    from 0 to 1.

    Attributes:
        bounds: (2, d), the corners of the box before it is widened.
        counts: (d,), how many wavenumbers k there are along each axis.
    """

    bounds: ndarray
    counts: tuple[int, ...]

    @classmethod
    def on(cls, bounds: ndarray, *, is_constant: bool) -> "Cosines":
        is_wide = (np.ptp(bounds, axis=0) > 0) & (not is_constant)
        count = min(int(_MOST_TERMS ** (1 / max(is_wide.sum(), 1))), _MOST_ALONG)
        return cls(bounds, tuple(np.where(is_wide, count, 1).tolist()))

    @functools.cached_property
    def wavenumbers(self) -> ndarray:
        """(terms, d): k of every term. The first is the constant."""
        return np.indices(self.counts).reshape(len(self.counts), -1).T

    @functools.cached_property
    def box(self) -> tuple[ndarray, ndarray]:
        """The widened box: its lowest corner and its sides, (d,) each."""
        extents = np.where(np.array(self.counts) > 1, np.ptp(self.bounds, axis=0), 1.0)
        return self.bounds[0] - MARGIN * extents, (1 + 2 * MARGIN) * extents

    def _tables(self, x: Tensor, partial: Partial, terms: ndarray) -> list[Tensor]:
        """By axis, (n, wavenumbers): the factors of this derivative, as far as these terms need them."""
        tables = []
        for axis, (corner, side, most) in enumerate(
            zip(*self.box, self.wavenumbers[terms].max(0), strict=True)
        ):
            rates, order = torch.arange(most + 1, dtype=torch.float64) * (math.pi / side), partial.count(axis)
            phases = (x[:, axis, None].double() - corner) * rates + order * math.pi / 2
            tables.append(torch.cos(phases) * rates**order * (1 + (math.sqrt(2) - 1) * (rates > 0).double()))
        return tables

    def at(self, x: Tensor, operator: D, terms: ndarray) -> Tensor:
        """(n, len(terms)): an operator of some terms at the points x, (n, d)."""
        result = torch.zeros(len(x), len(terms), dtype=torch.float64)
        for partial, weight in terms_of(operator).items():
            factors = zip(self._tables(x, partial, terms), self.wavenumbers[terms].T, strict=True)
            result = result + functools.reduce(torch.mul, (table[:, own] for table, own in factors)) * weight
        return result

    def summed(self, x: Tensor, operator: D, terms: ndarray, weights: Tensor) -> Tensor:
        """`at(x, operator, terms) @ weights`, (n, k), in little memory; for one column, an axis at a time."""
        if weights.shape[1] > 1:
            return torch.cat(
                [self.at(own, operator, terms) @ weights for own in x.split(_AT_ONCE // len(terms))]
            )
        wavenumbers, result = self.wavenumbers[terms], weights.new_zeros(len(x), 1)
        grid = weights.new_zeros(*wavenumbers.max(0) + 1).index_put(
            tuple(torch.from_numpy(wavenumbers.T)), weights[:, 0]
        )
        for partial, weight in terms_of(operator).items():
            first, *others = self._tables(x, partial, terms)
            own = first @ grid.reshape(len(grid), -1)
            for table in others:
                own = (own.unflatten(1, (table.shape[1], -1)) * table[..., None]).sum(1)
            result = result + weight * own
        return result


class Series:
    """One unknown during a fit. Only its `terms` that the readings can see have weights.

    Attributes:
        name: the field's.
        basis: all the terms.
        kernel: the user's prior; None if it is learned, and for a constant.
        is_initial_state: whether it is a field's state at t = 0, and not a coefficient.
        is_guessed: whether the user said where to start.
        terms: those in use, (p,); the first is the level.
    """

    def __init__(
        self, name: str, basis: Cosines, kernel: Kernel | None, *, is_initial_state: bool = False
    ) -> None:
        self.name, self.basis, self.kernel, self.is_initial_state = name, basis, kernel, is_initial_state
        self.terms, self.is_guessed = np.zeros(1, np.int64), False
        self.set(torch.zeros(1, dtype=torch.float64))

    @property
    def is_constant(self) -> bool:
        return len(self.basis.wavenumbers) == 1

    def set(self, weights: Tensor) -> None:
        """Take these weights, (p,)."""
        self.weights, self._known = weights, dict[tuple, Tensor]()

    def extend(self, terms: ndarray) -> None:
        """Use these further terms, with zero weights."""
        self.terms = np.r_[self.terms, terms]
        self.set(torch.nn.functional.pad(self.weights, (0, len(terms))))

    def __call__(self, x: Tensor, operator: D) -> Tensor:
        """(n,): an operator of the unknown at the points x, (n, d). It is remembered until the weights
        change."""
        with torch._C.DisableTorchFunction():  # a residual's held data may be resampled; ours must not be
            if self.weights.requires_grad or x.requires_grad:
                return self.basis.summed(x, operator, self.terms, self.weights[:, None])[:, 0]
            if (key := (operator, hash(x.numpy().tobytes()))) not in self._known:
                self._known[key] = self.basis.summed(x, operator, self.terms, self.weights[:, None])[:, 0]
            return self._known[key].clone()
