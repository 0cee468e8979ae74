"""The linearized problem, y = Fβ + Jw + noise, with flat β and Gaussian w: an ordinary GP regression.

Its restricted likelihood, the evidence, needs no solve of the PDE. Fisher scoring finds the most likely
hyperparameters, and importance sampling averages the posterior over them.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.linalg import block_diag
from scipy.special import softmax
from scipy.stats import chi2, norm, qmc
from torch import Tensor

from ...._errors import ConvergenceError
from ..._engines.newton import Newton

_OF_NOISE = 5.0  # the deviation of a learned noise's logarithm, around that of the readings themselves
_INDISTINCT = 1e-7  # an eigenvalue of the flat columns' correlations; the Jacobian's own error gives less
_STEP = 1e-5  # of the central differences by the hyperparameters
_LONGEST, _SETTLED, _MOST_STEPS = 1.5, 1e-4, 60  # of Fisher scoring: a step in the logarithms, a gain in nats
_TAILS = 6  # degrees of freedom of the Student-t that proposes hyperparameters
_SAMPLES = 64  # of those, in each of two rounds


class Group(NamedTuple):
    """Columns, or readings, whose variances share some hyperparameters.

    Attributes:
        variances: (count,), from the hyperparameters.
        centre: the mean of their Gaussian prior.
        precision: its precision.
        is_learned: if not, they stay at their `centre`.
    """

    variances: Callable[[ndarray], ndarray]
    centre: ndarray
    precision: ndarray
    is_learned: bool


def noise_group(floor: float, *, is_learned: bool) -> Group:
    """One variance for a set of readings, in units in which it is about 1 at most, above a `floor`."""
    return Group(lambda own: np.exp(2 * own) + floor, np.zeros(1), np.full((1, 1), _OF_NOISE**-2), is_learned)


class Conditional(NamedTuple):
    """The regression at one choice of hyperparameters, where C is the covariance of y given β.

    Attributes:
        variances: of w's entries, and then of each set's noise.
        root: L, with LLᵀ = C.
        flat: an orthonormal basis of L⁻¹F.
        to_levels: gives β from the coordinates in that basis.
        rest: L⁻¹(y − Fβ).
        levels: β.
        log_evidence: log p(y), for a flat density of 1 on β.
    """

    variances: Tensor
    root: Tensor
    flat: Tensor
    to_levels: Tensor
    rest: Tensor
    levels: Tensor
    log_evidence: float


class Regression:
    """One linearization of the readings.

    Args:
        sets: for each set of readings, [F, J, y], (m, q + p + 1), scaled so that its noise is one number.
        levels: q.
        groups: of J's columns in their order, and then of each set's noise.
    """

    def __init__(self, sets: Sequence[Tensor], levels: int, groups: Sequence[Group]) -> None:
        # A rotation leaves at most as many readings as columns; the others are zero and only count.
        reduced = [own if len(own) <= own.shape[1] else torch.linalg.qr(own, mode="r").R for own in sets]
        self._left_out = torch.tensor(
            [len(a) - len(b) for a, b in zip(sets, reduced, strict=True)], dtype=torch.float64
        )
        self._set_of = torch.cat([torch.full((len(own),), i) for i, own in enumerate(reduced)])
        self._flat, self.design, self._y = torch.cat(reduced).tensor_split([levels, -1], 1)
        self.groups, self._count = groups, sum(map(len, sets))
        self.centre = np.concatenate([group.centre for group in groups])
        self._is_learned = np.concatenate([np.full(len(group.centre), group.is_learned) for group in groups])
        self._precision = block_diag(*(group.precision for group in groups))[self._is_learned][
            :, self._is_learned
        ]
        self._ends = np.cumsum([len(group.centre) for group in groups])[:-1]

    def split(self, parameters: ndarray) -> list[ndarray]:
        return np.split(parameters, self._ends)

    def _variances(self, parameters: ndarray) -> Tensor:
        pairs = zip(self.groups, self.split(parameters), strict=True)
        return torch.from_numpy(np.concatenate([group.variances(own) for group, own in pairs]))

    def given(self, parameters: ndarray) -> Conditional:
        variances, width = self._variances(parameters), self.design.shape[1]
        scaled, noise = self.design * variances[:width].sqrt(), variances[width:]
        covariance = scaled @ scaled.T
        covariance.diagonal().mul_(1 + len(covariance) * 1e-15).add_(noise[self._set_of])
        root = torch.linalg.cholesky(covariance)
        flat, y = torch.linalg.solve_triangular(
            root, torch.cat([self._flat, self._y], 1), upper=False
        ).tensor_split([-1], 1)
        norms = flat.norm(dim=0).clamp_min(1e-150)
        basis, sizes, directions = torch.linalg.svd(flat / norms, full_matrices=False)
        kept = sizes.square() > _INDISTINCT
        basis, to_levels = basis[:, kept], directions[kept].T / sizes[kept] / norms[:, None]
        rest = y - basis @ (along := basis.T @ y)
        log_determinant = (
            2 * root.diagonal().log().sum() + self._left_out @ noise.log() + 2 * sizes[kept].log().sum()
        )
        log_determinant += 2 * directions[kept].square().sum(0) @ norms.log()
        constant = (self._count - basis.shape[1]) * math.log(2 * math.pi)
        return Conditional(
            variances,
            root,
            basis,
            to_levels,
            rest,
            to_levels @ along,
            -float(rest.square().sum() + log_determinant + constant) / 2,
        )

    def log_posterior(self, parameters: ndarray, at: Conditional) -> float:
        offset = (parameters - self.centre)[self._is_learned]
        return at.log_evidence - offset @ self._precision @ offset / 2

    def _whitened(self, at: Conditional, columns: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻¹·columns, as its part beyond the flat columns and its coordinates along those."""
        white = torch.linalg.solve_triangular(at.root, columns, upper=False)
        return white - at.flat @ (along := at.flat.T @ white), along

    def mean(self, at: Conditional) -> Tensor:
        """The posterior mean of (β, w), (q + p,)."""
        weights = self.design.T @ torch.linalg.solve_triangular(at.root.T, at.rest, upper=True)
        return torch.cat([at.levels[:, 0], at.variances[: len(weights)] * weights[:, 0]])

    def covariance(self, at: Conditional) -> Tensor:
        """The posterior covariance of (β, w). Combinations of β that the readings do not see get none."""
        variances = at.variances[: self.design.shape[1]]
        beyond, along = self._whitened(at, self.design * variances)
        cross = -at.to_levels @ along
        return torch.cat(
            [
                torch.cat([at.to_levels @ at.to_levels.T, cross], 1),
                torch.cat([cross.T, variances.diag() - beyond.T @ beyond], 1),
            ]
        )

    def degrees_of_freedom(self, at: Conditional) -> Tensor:
        """(p,): the share of each weight's prior variance that the readings remove."""
        return self._whitened(at, self.design)[0].square().sum(0) * at.variances[: self.design.shape[1]]

    def unseen(self, at: Conditional) -> Tensor:
        """(q,): a mask of the levels that have a part in some combination that the readings do not see."""
        flat = torch.linalg.solve_triangular(at.root, self._flat, upper=False)
        return (at.to_levels @ (at.flat.T @ flat)).diagonal() < 1 - _INDISTINCT**0.5

    def score(self, parameters: ndarray, at: Conditional) -> tuple[ndarray, ndarray]:
        """The log posterior's gradient by the learned hyperparameters, and their Fisher information."""
        steps = _STEP * np.eye(len(parameters))[self._is_learned]
        slopes = torch.stack(
            [self._variances(parameters + step) - self._variances(parameters - step) for step in steps], 1
        ) / (2 * _STEP)
        # Each reading's noise is one more weight, whose column is a unit vector.
        columns = self._whitened(
            at, torch.cat([self.design, torch.eye(len(self.design), dtype=torch.float64)], 1)
        )[0]
        width = self.design.shape[1]
        by_column, of_noise = (
            torch.cat([slopes[:width], slopes[width:][self._set_of]]),
            slopes[width:] / at.variances[width:, None],
        )
        gram = columns.T @ columns
        gradient = (
            (columns.T @ at.rest)[:, 0].square() - gram.diagonal()
        ) @ by_column - self._left_out @ of_noise
        information = by_column.T @ gram.square_() @ by_column + of_noise.T @ (
            self._left_out[:, None] * of_noise
        )
        offset = (parameters - self.centre)[self._is_learned]
        return gradient.numpy() / 2 - self._precision @ offset, information.numpy() / 2 + self._precision

    def most_likely(self, start: ndarray) -> tuple[ndarray, Conditional]:
        """The hyperparameters at the mode of their posterior, and the regression there."""
        scoring = _Scoring(self, np.where(self._is_learned, start, self.centre), self._is_learned)
        if self._is_learned.any():
            with contextlib.suppress(ConvergenceError):  # The averaging needs only to be near the mode.
                scoring.run(_MOST_STEPS)
        return scoring.parameters, scoring.at

    def averaged(self, mode: ndarray, at: Conditional) -> list[tuple[float, ndarray, Conditional]]:
        """Weighted draws from the hyperparameters' posterior, each with its regression.

        A Student-t around the mode proposes them, and is then fitted to the first round's draws.
        """
        if not (size := int(self._is_learned.sum())):
            return [(1.0, mode, at)]
        centre, spread = mode[self._is_learned], np.linalg.inv(self.score(mode, at)[1])
        uniform = qmc.Sobol(size + 1, seed=0).random(2 * _SAMPLES).reshape(2, _SAMPLES, -1)
        for own in uniform:
            units = norm.ppf(own[:, 1:]) / np.sqrt(chi2.ppf(own[:, :1], _TAILS) / _TAILS)
            draws, offsets = (
                np.tile(mode, (_SAMPLES, 1)),
                (units @ np.linalg.cholesky(spread).T).clip(-20, 20),
            )
            draws[:, self._is_learned] = centre + offsets
            found = [self.given(each) for each in draws]
            logs = np.array([self.log_posterior(*pair) for pair in zip(draws, found, strict=True)])
            weights = softmax(logs + (_TAILS + size) / 2 * np.log1p(np.square(units).sum(1) / _TAILS))
            if weights @ weights < 3 / _SAMPLES:  # a third of them count
                break
            shift = weights @ offsets
            centre, spread = centre + shift, (spread + (offsets - shift).T * weights @ (offsets - shift)) / 2
        return [each for each in zip(weights, draws, found, strict=True) if each[0] > 0.1 / _SAMPLES]


class _Scoring(Newton[tuple[ndarray, Conditional], bool]):
    """Fisher scoring of a regression's hyperparameters, of which those in the mask `free` move."""

    def __init__(self, regression: Regression, start: ndarray, free: ndarray) -> None:
        self._regression, self.parameters, self._free, self.at = (
            regression,
            start,
            free,
            regression.given(start),
        )

    def aim(self) -> None:
        gradient, information = self._regression.score(self.parameters, self.at)
        step, self._direction = np.linalg.solve(information, gradient), np.zeros(len(self._free))
        self.residual, self._direction[self._free] = (
            gradient @ step / 2,
            step / max(np.abs(step).max() / _LONGEST, 1.0),
        )

    def trial(self, length: float) -> tuple[ndarray, Conditional] | None:
        at = self._regression.given(parameters := self.parameters + length * self._direction)
        gain = self._regression.log_posterior(parameters, at) - self._regression.log_posterior(
            self.parameters, self.at
        )
        self.residual *= 1.0 if gain > 0 else 0.25
        return (parameters, at) if gain > 0 or self.residual < _SETTLED else None

    def advance(self, trial: tuple[ndarray, Conditional]) -> bool | None:
        (self.parameters, self.at), self.steps = trial, self.steps + 1
        return self.residual < _SETTLED or None
