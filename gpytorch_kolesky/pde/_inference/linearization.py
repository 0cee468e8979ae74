"""From the series, their Jacobians and the readings to a regression, and from its results back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .forward import Forward
from .statistics.priors import Projected, Spectrum
from .statistics.regression import Conditional, Group, Regression, noise_group


class Linearization:
    """The readings as a regression on the series' weights, around their present values.

    Its coordinates are the changes of the flat levels, and then the other weights, turned where a kernel of
    the user's makes them dependent.

    Args:
        forward: has the series and the readings.
        jacobians: by series, (m, terms).
        misfit: the readings less G, (m,).
        floors: by set, the variance that the forward model's own error adds to the noise.
        priors: by series; None if it has only a level.
        freed: given hyperparameters to learn after all: a set's number for its noise, a series for its scale.
    """

    def __init__(
        self,
        forward: Forward,
        jacobians: Sequence[Tensor],
        misfit: Tensor,
        floors: ndarray,
        priors: Sequence[Spectrum | Projected | None],
        freed: Sequence[Any] = (),
    ) -> None:
        self.arguments, self.series, self.priors = (
            (forward, jacobians, misfit, floors),
            forward.elimination.sought,
            priors,
        )
        self.has_level = [not isinstance(prior, Projected) for prior in priors]
        self.counts = [len(own.values) for own in forward.readings]
        flat = [own[:, :1] for own, has_level in zip(jacobians, self.has_level, strict=True) if has_level]
        designs = [self._turned(i, own.T).T for i, own in enumerate(jacobians)]
        y = misfit + sum(own @ self._turned(i, self.series[i].weights) for i, own in enumerate(designs))
        units, noises = [], []
        for i, (readings, own, floor) in enumerate(
            zip(forward.readings, y.split(self.counts), floors, strict=True)
        ):
            if readings.source._is_learned:
                units.append(torch.full_like(own, spread_of(readings.values) or 1.0))
                noises.append(noise_group(floor / float(units[-1][0]) ** 2, is_learned=True))
            else:
                units.append((readings.noise + floor).sqrt())
                noises.append(noise_group(0.0, is_learned=i in freed))
        self.units, self.levels = torch.cat(units)[:, None], len(flat)
        whole = torch.cat([*flat, *designs, y[:, None]], 1) / self.units
        beyond = whole[:, -1] - whole[:, : len(flat)] @ _least_squares(whole[:, : len(flat)], whole[:, -1])
        signal = math.sqrt(float(beyond.square().sum()) or float(whole[:, -1].square().sum()) or 1.0)
        groups = [
            self._group(i, own / self.units, signal, self.series[i] in freed) for i, own in enumerate(designs)
        ]
        self.regression = Regression(whole.split(self.counts), len(flat), [*groups, *noises])

    def _turned(self, i: int, weights: Tensor) -> Tensor:
        """A series' weights, (terms, ...), in the regression's coordinates, less a flat level."""
        prior = self.priors[i]
        return prior.rotation.T @ weights if isinstance(prior, Projected) else weights[1:]

    def _group(self, i: int, design: Tensor, signal: float, is_freed: bool) -> Group:
        prior, terms = self.priors[i], self.series[i].terms[1:]
        if prior is None:
            return Group(lambda _: np.zeros(0), np.zeros(0), np.zeros((0, 0)), False)
        if isinstance(prior, Projected):
            return Group(prior.variances, prior.centre, prior.precision, is_freed)
        # The scale's prior is centred where this unknown alone would explain what the levels leave.
        effect = math.sqrt(design.square().sum(0).numpy() @ prior.variances(prior.centre)[terms])
        centre = np.r_[math.log(signal / effect) if effect else 0.0, prior.centre[1:]]
        return Group(lambda own: prior.variances(own)[terms], centre, prior.precision, True)

    def by_series(self, coordinates: Tensor) -> list[Tensor]:
        """From the regression's coordinates, (q + p, ...), to each series' weights; a level stays a
        change."""
        sizes = [
            len(own.terms) - has_level for own, has_level in zip(self.series, self.has_level, strict=True)
        ]
        levels, parts = iter(coordinates[: self.levels].split(1)), coordinates[self.levels :].split(sizes)
        return [
            prior.rotation @ own if isinstance(prior, Projected) else torch.cat([next(levels), own])
            for prior, own in zip(self.priors, parts, strict=True)
        ]

    def of_weights(self, covariance: Tensor) -> Tensor:
        """A covariance of the regression's coordinates, as that of all the series' weights."""
        return (
            torch.cat(self.by_series(torch.cat(self.by_series(covariance)).T)) if self.series else covariance
        )

    def noise(self, at: Conditional) -> Tensor:
        """(m,): each reading's variance, with its floor."""
        return (
            at.variances[-len(self.counts) :].repeat_interleave(torch.tensor(self.counts))
            * self.units[:, 0] ** 2
        )

    def objective(self, at: Conditional, weights: Sequence[Tensor], misfit: Tensor) -> float:
        """Twice the negative log posterior of the weights, up to a constant."""
        turned = torch.cat([misfit[:0], *(self._turned(i, own) for i, own in enumerate(weights))])
        found = float(
            misfit.square() @ (1 / self.noise(at)) + turned.square() @ (1 / at.variances[: len(turned)])
        )
        return found if math.isfinite(found) else math.inf


def spread_of(values: Tensor) -> float:
    """The standard deviation of some readings, or their size if they do not vary."""
    return float(values.std(correction=0)) or float(values.abs().max())


def _least_squares(columns: Tensor, y: Tensor) -> Tensor:
    norms = columns.norm(dim=0).clamp_min(1e-150)
    return torch.linalg.pinv(columns / norms, rtol=1e-4) @ y / norms
