"""Gauss–Newton on the unknowns. Each step is a regression, which also sets the priors and the noise."""

import logging
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._errors import ConvergenceError
from ..._progress import progress_bar
from .._engines.newton import Newton
from .forward import Forward
from .linearization import Linearization, spread_of
from .statistics.priors import Projected, Spectrum
from .statistics.series import Series

_FIRST_TERMS, _MOST_TERMS = 24, 2048  # of a series: the former for each axis that has an extent
_UNINFORMED = 0.02  # of a series' degrees of freedom: the most that its last third of terms may hold
_SHORTEST_STEP = 2.0**-12
_BELOW_NOISE = 0.2  # the discretization's error at the readings, over their noise
_DEEPEST = 30  # how far below the asked accuracy refinement goes for that; the intervals hold the rest
_MAGNITUDES = 10.0 ** np.arange(-12, 13, 2)  # tried for a level of which nothing is known
_PREDICTS = 0.3  # the share of a step's effect that a kept Jacobian may miss
_RENEWING = 4.0  # a level's change, by which the points and the engine's defaults are out of date
_log = logging.getLogger("gpytorch_kolesky")


class _Trial(NamedTuple):
    weights: list[Tensor]
    predicted: Tensor
    objective: float


class Fit(Newton[_Trial, bool]):
    """Fits the series of a forward model to its readings. It begins with the levels alone, and adds terms for
    as long as the readings see them.

    Attributes:
        linearization: the last one, whose most likely hyperparameters are `parameters`, and `at` its
            regression there.
        responses: the derivatives of the returned states by each series' weights.
    """

    def __init__(self, forward: Forward, accuracy: float, tolerance: float) -> None:
        self.forward, self.series, self._tolerance = forward, forward.elimination.sought, tolerance
        self._accuracy, self._least_accuracy = accuracy, accuracy / _DEEPEST
        self._values, self._counts = (
            torch.cat([own.values for own in forward.readings]),
            [len(own.values) for own in forward.readings],
        )
        self._spreads = np.array([spread_of(own.values) or 1.0 for own in forward.readings])
        self.jacobians, self.responses = (
            [self._values.new_zeros(len(self._values), 0) for _ in self.series],
            list[list[Tensor]]([] for _ in self.series),
        )
        self._hyperparameters: dict[int, ndarray] = {}
        self._is_stale, self._renewed_at, self._has_scanned = False, self._levels(), False
        self._negligible = min(1e6 * tolerance, 0.3) ** 2  # a step of a tenth of a deviation, by default
        self._drift = 0.0  # the largest share of a step that the present Jacobian has missed
        self._misfits = self._missed = np.full(len(self._counts), np.inf)
        # While the levels may be wrong by orders of magnitude, the other terms would only fit that.
        self._has_terms = bool(forward.elimination.initial_states) or all(
            own.is_guessed or own.kernel for own in self.series
        )
        self._bar = progress_bar(math.inf, "Inferring", " steps")

    def _levels(self) -> ndarray:
        return np.array([float(own.weights[0]) for own in self.series])

    def _by_set(self, values: Tensor) -> ndarray:
        return np.array([float(own.square().mean().sqrt()) for own in values.split(self._counts)])

    def fitted(self, max_steps: int) -> None:
        with self._bar:
            self.run(max_steps)

    def back_to_best(self) -> bool:
        """After a failure, linearize again at the last weights that worked. False if there were none."""
        if not self.steps:
            return False
        try:
            self._is_stale = True
            self.aim()
        except ConvergenceError:
            for series, own in zip(self.series, self._start.weights, strict=True):
                series.set(torch.nn.functional.pad(own, (0, len(series.terms) - len(own))))
            self.aim()
        self.shift = self._shift()
        return True

    def aim(self) -> None:
        forward, levels = self.forward, self._levels()
        is_far = np.maximum(np.abs(levels), np.abs(self._renewed_at)) > _RENEWING * np.minimum(
            np.abs(levels), np.abs(self._renewed_at)
        )
        if any(is_far[i] and self._renewed_at[i] and not own.is_guessed for i, own in enumerate(self.series)):
            forward.renew()
            self._renewed_at = levels
        # Far from the readings, a rough state serves as well.
        wanted = (
            float(
                np.clip(
                    _BELOW_NOISE / 2 * (self._missed / self._spreads).min(),
                    self._accuracy,
                    max(0.1, self._accuracy),
                )
            )
            if self.series
            else self._accuracy
        )
        before, (self._predicted, errors) = forward.resolution, forward.adapt(wanted)
        self._is_accurate, self._errors = (
            wanted == self._accuracy or forward.error <= self._accuracy,
            self._by_set(errors),
        )
        self.misfit = self._values - self._predicted
        self._misfits = self._by_set(self.misfit)
        if self._is_stale or forward.resolution is not before:
            self.jacobians, self.responses = [own[:, :0] for own in self.jacobians], [[] for _ in self.series]
            self._drift = 0.0
        for own in self.series:
            if (self._has_terms or own.kernel) and not own.is_constant and len(own.terms) == 1:
                self._extend(own, _FIRST_TERMS * sum(count > 1 for count in own.basis.counts), None)
        self._regress()
        while self._has_terms and self._extended():
            self._regress()
        means = self.linearization.by_series(self.linearization.regression.mean(self.at))
        regression = self.linearization.regression
        self._freedom = self.linearization.levels + float(regression.degrees_of_freedom(self.at).sum())
        self._changes = [
            mean - own.weights * (torch.arange(len(mean)) >= has_level)
            for mean, own, has_level in zip(means, self.series, self.linearization.has_level, strict=True)
        ]
        self._start = _Trial([own.weights for own in self.series], self._predicted, 0.0)
        self._start = self._start._replace(
            objective=self.linearization.objective(self.at, self._start.weights, self.misfit)
        )
        self._effect = sum(
            (own @ change for own, change in zip(self.jacobians, self._changes, strict=True)), 0 * self.misfit
        )
        ahead = [own.weights + change for own, change in zip(self.series, self._changes, strict=True)]
        self.residual = max(
            self._start.objective - self.linearization.objective(self.at, ahead, self.misfit - self._effect),
            0.0,
        )
        _log.debug(
            "step %d: misfits %s, gain %.2g, terms %s, levels %s, error %.1e, hyperparameters %s",
            self.steps,
            self._misfits,
            self.residual,
            [len(own.terms) for own in self.series],
            levels,
            forward.error,
            np.exp(self.parameters).round(4),
        )

    def _regress(self) -> None:
        """Complete the Jacobians, and find the most likely hyperparameters."""
        missing = [
            (own, own.terms[known.shape[1] :]) for own, known in zip(self.series, self.jacobians, strict=True)
        ]
        if chosen := [each for each in missing if len(each[1])]:
            found, states = self.forward.sensitivities(chosen)
            sizes = [len(terms) for _, terms in missing]
            self.jacobians = [
                torch.cat(pair, 1) for pair in zip(self.jacobians, found.split(sizes, 1), strict=True)
            ]
            for i, new in enumerate(zip(*(own.split(sizes, 1) for own in states), strict=True)):
                self.responses[i] = (
                    [torch.cat(pair, 1) for pair in zip(self.responses[i], new, strict=True)]
                    if self.responses[i]
                    else list(new)
                )
        priors = [
            Projected(own.basis, own.terms, own.kernel)
            if own.kernel
            else Spectrum(own.basis)
            if len(own.terms) > 1
            else None
            for own in self.series
        ]
        # What the last step's linearization missed counts as noise, which keeps the early steps cautious.
        self._caution = np.minimum(self._missed, self._misfits / (1 if self.steps else 10)) * any(priors)
        floors = self._errors**2 + self._caution**2 + (1e-9 * self._spreads) ** 2
        # Before there is an initial state for them to act on, coefficients are held.
        is_held = not self.steps and bool(self.forward.elimination.initial_states)
        jacobians = [
            own * (series.is_initial_state or not is_held)
            for series, own in zip(self.series, self.jacobians, strict=True)
        ]
        self.linearization = Linearization(self.forward, jacobians, self.misfit, floors, priors)
        regression = self.linearization.regression
        starts = [
            own if len(known := self._hyperparameters.get(i, own)) != len(own) else known
            for i, own in enumerate(regression.split(regression.centre))
        ]
        self.parameters, self.at = regression.most_likely(np.concatenate(starts))
        self._hyperparameters = dict(enumerate(regression.split(self.parameters)))

    def _extend(self, series: Series, count: int, parameters: ndarray | None) -> None:
        spectrum = Spectrum(series.basis)
        order = np.argsort(
            -spectrum.variances(
                spectrum.centre if parameters is None or series.kernel else parameters
            ).astype(np.float32),
            kind="stable",
        )
        series.extend(order[~np.isin(order, series.terms)][: min(count, _MOST_TERMS - len(series.terms))])

    def is_truncated(self, number: int) -> bool:
        """Whether the readings still see the last terms of a series, and so would see further ones."""
        linearization, series = self.linearization, self.series[number]
        regression, width = linearization.regression, linearization.regression.design.shape[1]
        if (prior := linearization.priors[number]) is None:
            return False
        freedom = torch.cat([self.at.levels[:, 0] * 0, regression.degrees_of_freedom(self.at)])
        offset = (
            sum(
                len(own.terms) - has
                for own, has in zip(self.series[:number], linearization.has_level, strict=False)
            )
            + len(freedom)
            - width
        )
        own = freedom[offset : offset + len(series.terms) - linearization.has_level[number]]
        own = prior.rotation.square() @ own if isinstance(prior, Projected) else own
        return bool(own[-len(own) // 3 :].sum() > _UNINFORMED * max(float(own.sum()), 5.0))

    def _extended(self) -> bool:
        before = [len(own.terms) for own in self.series]
        for number in [i for i in range(len(self.series)) if self.is_truncated(i)]:
            self._extend(self.series[number], before[number] * 2 // 3, self._hyperparameters[number])
        return before != [len(own.terms) for own in self.series]

    def _tried(self, weights: list[Tensor]) -> _Trial:
        for series, own in zip(self.series, weights, strict=True):
            series.set(own)
        try:
            predicted = self.forward.predict()
        except ConvergenceError:
            return _Trial(weights, self._predicted * math.inf, math.inf)
        finally:
            for series, own in zip(self.series, self._start.weights, strict=True):
                series.set(own)
        return _Trial(
            weights, predicted, self.linearization.objective(self.at, weights, self._values - predicted)
        )

    def _moved(self, length: float, power: int) -> list[Tensor]:
        """The weights after a step that is straight in this power of each level: 1, 0 for its logarithm,
        or −1."""
        moved = [
            own + length * change for own, change in zip(self._start.weights, self._changes, strict=True)
        ]
        for series, start, own in zip(self.series, self._start.weights, moved, strict=True):
            if power < 1 and start[0] and not (series.is_initial_state or series.kernel):
                ratio = own[0] / start[0] - 1
                own[0] = start[0] * (
                    ratio.clamp(-2 * length, 2 * length).exp() if not power else 1 / (1 - ratio)
                )
        return moved

    def trial(self, length: float) -> _Trial | None:
        """A conductivity acts through its reciprocal and a rate through its logarithm, so where a straight
        step disappoints, those are tried too."""
        start, gain = self._start, self.residual
        if gain <= self._negligible * max(self._freedom / 2, 1.0):
            return start
        if length < (_SHORTEST_STEP if gain > 1 else 1 / 2):
            if gain > 1:
                raise self.failure(
                    f"no step brings the readings nearer, which it misses by {self._misfits.max():.2g}"
                )
            self.residual = 0.0  # Within a standard deviation, the forward model's own error hides the gain.
            return start
        best, tried = self._tried(straight := self._moved(length, 1)), length * (2 - length) * gain
        self._missed = self._by_set(
            (best.predicted - self._predicted - length * self._effect).nan_to_num(
                math.inf, math.inf, math.inf
            )
        )
        for power in 0, -1:
            moved = self._moved(length, power)
            is_other = any(abs(a[0] - b[0]) > abs(b[0]) / 20 for a, b in zip(moved, straight, strict=True))
            if is_other and best.objective > start.objective - 0.99 * tried:
                best = min(best, self._tried(moved), key=lambda each: each.objective)
        is_bent = (self._missed > self._by_set(self._effect)).any() and best.objective > start.objective / 2
        is_lost = is_bent or best.objective > start.objective - tried / 2
        if is_lost and not (self._has_scanned or self._has_terms):
            best = self._scanned(best)
        # The Jacobian is the costly part. It is kept while it predicts the steps, and renewed for the result.
        shares = self._missed / (length * self._by_set(self._effect)).clip(np.finfo(float).tiny)
        self._drift = (
            max(self._drift, float(shares.max())) if gain > 1 or self._tolerance < 1e-8 else self._drift
        )
        self._is_stale = (
            bool(shares.max() > _PREDICTS)
            or length < 1
            or (not self.steps and len(self.series) > 1)
            or all(len(own.terms) == 1 for own in self.series)
        )
        return best if best.objective < start.objective - tried / 100 else None

    def _scanned(self, best: _Trial) -> _Trial:
        """The best of many magnitudes, for each level that the user gave no start for."""
        self._has_scanned = True
        for number, series in enumerate(self.series):
            around = list(min(best, self._start, key=lambda each: each.objective).weights)
            for magnitude in [] if series.is_guessed or series.kernel else _MAGNITUDES:
                around[number] = around[number].new_tensor([magnitude])
                best = min(best, self._tried(list(around)), key=lambda each: each.objective)
        return best

    def advance(self, trial: _Trial) -> bool | None:
        self.steps += 1
        self._bar.update()
        for series, own in zip(self.series, trial.weights, strict=True):
            series.set(own)
        if not self._has_terms and self.residual < max(self._start.objective / 10, self._negligible):
            self._has_terms = True
            if not all(own.is_constant for own in self.series):
                self._missed = self._by_set(self._values - trial.predicted) / 10
                return None
        if trial is not self._start:
            return None
        deviations = self._by_set(self.linearization.noise(self.at).sqrt())
        is_settled = self._is_accurate and (self._caution <= deviations / 10).all()
        self._missed, self._is_stale = np.zeros_like(self._missed), self._drift > 3e5 * self._tolerance
        if self._is_stale or not is_settled:
            return None
        self.shift = self._shift()
        excess = max((self._errors / deviations).max() / _BELOW_NOISE, self._shift_size)
        if (
            not self.series
            or excess <= 1
            or self._accuracy <= self._least_accuracy
            or self.forward.resolution.is_at_budget
            or self.forward.error > self._accuracy
        ):
            return True
        self._accuracy = max(self.forward.error / (1.5 * excess), self._least_accuracy)
        return None if self._accuracy < self.forward.error else True

    def _shift(self) -> Tensor:
        """How far the discretization's error moves all the weights, (p,). It also notes that in their
        deviations."""
        jacobian, noise = (
            torch.cat([self.misfit[:, None][:, :0], *self.jacobians], 1),
            self.linearization.noise(self.at),
        )
        self.covariance = self.linearization.of_weights(self.linearization.regression.covariance(self.at))
        shift = self.covariance @ (pull := jacobian.T @ (self.forward.discretization_error() / noise))
        self._shift_size = math.sqrt(max(float(pull @ shift), 0.0) / max(self._freedom, 1.0))
        return shift
