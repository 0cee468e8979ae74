"""What a finished fit has found: the unknowns' covariance, the noise and the evidence; and its warnings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from numpy import ndarray
from torch import Tensor

from ..._errors import warn
from ..._kernels.structure import in_float64
from .._engines.estimate import SAFETY
from .._problem.conditions import Observations
from .fit import Fit
from .forward import Readings
from .linearization import Linearization, spread_of
from .statistics.priors import Projected, Spectrum

CLEARLY = 12.0  # nats of evidence, by which the readings must prefer another value to a given one
_OFF = 1.5  # and the factor by which a given deviation must be off; for a kernel, its square
_EXACT = 5e-4  # of the readings' spread: a noise below this says that they were simulated without any
_UNCERTAIN = 0.1  # the deviation of a constant, over its size, from which the readings leave it open


class Summary:
    """The posterior of a fit's weights, averaged over its hyperparameters.

    Attributes:
        root: (p, p), with root·rootᵀ the weights' mean squared distance from the fitted ones.
        unseen: by series, the variances of all its terms that have no weight.
        noise: by set, the variance as given or learned.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, linearization, self._readings = fit, fit.linearization, fit.forward.readings
        regression, draws = (
            linearization.regression,
            linearization.regression.averaged(fit.parameters, fit.at),
        )
        total, mode = sum(weight for weight, _, _ in draws), regression.mean(fit.at)
        covariance = mode.new_zeros(len(mode), len(mode))
        self.unseen = [torch.zeros(len(own.basis.wavenumbers), dtype=torch.float64) for own in fit.series]
        for weight, parameters, at in draws:
            shift = regression.mean(at) - mode
            covariance += weight / total * (regression.covariance(at) + shift[:, None] * shift)
            for unseen, prior, own in zip(
                self.unseen, linearization.priors, regression.split(parameters), strict=False
            ):
                if isinstance(prior, Spectrum):
                    unseen += weight / total * torch.from_numpy(prior.variances(own))
        for unseen, prior, series in zip(self.unseen, linearization.priors, fit.series, strict=True):
            if isinstance(prior, Projected):
                unseen += torch.from_numpy((spectrum := Spectrum(series.basis)).variances(spectrum.centre))
            unseen[series.terms] = 0.0
            unseen *= prior.missed / unseen.sum().clamp_min(1e-300) if isinstance(prior, Projected) else 1.0
        with_level = [own for own, has in zip(fit.series, linearization.has_level, strict=True) if has]
        is_unseen = regression.unseen(fit.at)
        self._indistinct = [own for own, unseen in zip(with_level, is_unseen, strict=True) if unseen]
        for i in is_unseen.nonzero()[:, 0].tolist():  # nothing bounds it, so its deviation dwarfs its size
            covariance[i, i] += (1e3 * (float(with_level[i].weights[0]) or 1.0)) ** 2
        covariance = linearization.of_weights(covariance) + fit.shift[:, None] * fit.shift
        units = covariance.diagonal().clamp_min(1e-300).sqrt()
        sizes, directions = torch.linalg.eigh(covariance / units / units[:, None])
        self.root = units[:, None] * directions * sizes.clamp_min(0).sqrt()
        self.log_evidence = fit.at.log_evidence - float(linearization.units.log().sum())
        learned = np.exp(2 * fit.parameters[-len(self._readings) :]) * [
            float(own[0]) ** 2 for own in linearization.units.split(linearization.counts)
        ]
        self.noise = tuple(
            float(found) if own.source._is_learned else as_given(own.noise)
            for own, found in zip(self._readings, learned, strict=True)
        )

    def uncertainties(self) -> dict[str, float]:
        """Each constant's standard deviation over its size."""
        fit = self._fit
        deviations = self.root.norm(dim=1).split([len(own.terms) for own in fit.series])
        return {
            own.name: float(found[0] / own.weights[0].abs())
            for own, found in zip(fit.series, deviations, strict=True)
            if own.is_constant
        }

    def warn(self) -> None:
        """Of all that makes the intervals doubtful."""
        fit = self._fit
        if names := [own.name for own in self._indistinct]:
            what = (
                f"cannot tell the levels of {names} apart"
                if names[1:]
                else f"do not depend on the level of {names[0]!r}"
            )
            warn(
                f"The observations {what}, so those values mean nothing. Fix one, or add readings of "
                "another kind."
            )
        else:
            warn_of_uncertain(self.uncertainties())
        for number, series in enumerate(fit.series):
            if fit.is_truncated(number):
                warn(
                    f"The observations see finer detail of {series.name!r} than its {len(series.terms):,} "
                    "terms hold, so its intervals may be too narrow. If it jumps, give each piece its own "
                    "field."
                )
        # A wrong kernel makes the noise look wrong too, and the reverse, so the better explanation is named.
        noises = [self._check_noise(i, own) for i, own in enumerate(self._readings) if own.noise.any()]
        kernels = [self._check_kernel(i, own.kernel) for i, own in enumerate(fit.series) if own.kernel]
        for gain, message in max(noises, kernels, key=lambda own: max(own, default=(0.0, ""))):
            if gain > CLEARLY and message:
                warn(message)

    def _refitted(self, freed: Any, priors: Sequence[Any]) -> tuple[list[ndarray], float]:
        """The hyperparameters, by group, with one more learned; and the gain of evidence."""
        fit = self._fit
        regression = Linearization(*fit.linearization.arguments, priors, [freed]).regression
        parameters, at = regression.most_likely(fit.parameters)
        return regression.split(parameters), at.log_evidence - fit.at.log_evidence

    def _check_noise(self, number: int, readings: Readings) -> tuple[float, str]:
        """The evidence that learning a set's noise would gain, and the warning if its value would differ."""
        fit = self._fit
        parameters, gain = self._refitted(number, fit.linearization.priors)
        factor, floor = (
            math.exp(parameters[len(fit.series) + number][0]),
            fit.linearization.arguments[-1][number],
        )
        better = factor**2 * (float(readings.noise.mean()) + floor)
        return gain, noise_warning(number, readings.source, better) if better > 9 * floor else ""

    def _check_kernel(self, number: int, kernel: Kernel) -> tuple[float, str]:
        """The evidence that another scale and length of a kernel would gain, and the warning if they
        differ."""
        fit, series, found = self._fit, self._fit.series[number], []
        has_length = any(getattr(part, "has_lengthscale", False) for part in kernel.modules())
        for stretch in (1.0, 1 / 8, 1 / 3, 3.0, 8.0) if has_length else (1.0,):
            other, priors = in_float64(kernel, copy=True), list(fit.linearization.priors)
            for part in other.modules():
                if stretch != 1 and getattr(part, "has_lengthscale", False):
                    part.raw_lengthscale_constraint, part.raw_lengthscale.data = (
                        Positive(transform=None),
                        stretch * part.lengthscale.detach(),
                    )
            priors[number] = Projected(series.basis, series.terms, other)
            parameters, gain = self._refitted(series, priors)
            found.append((gain, stretch, math.exp(parameters[number][0])))
        gain, stretch, factor = max(found)
        if stretch == 1 and abs(math.log(factor)) < 2 * math.log(_OFF):
            return gain, ""
        return gain, (
            f"The observations contradict the kernel of {series.name!r}: they are {gain:.0f} nats more "
            f"likely with its variance times {factor**2:.2g} and its lengthscale times {stretch:.2g}. "
            "It is kept as given, so the intervals may not hold. Change it, or pass None to learn "
            "it."
        )


def warn_of_uncertain(shares: dict[str, float]) -> None:
    """Warn of constants whose standard deviations over their sizes, these `shares`, are large."""
    if names := [name for name, share in shares.items() if share > _UNCERTAIN]:
        warn(
            f"The observations leave a constant uncertain: {names} by more than {_UNCERTAIN:.0%}. See its "
            "variance; add observations, or more exact ones."
        )


def with_noise_of(error: float, shares: dict[str, float]) -> float:
    """`report.error`: the discretization's, and what the noise adds to the least certain constant."""
    return math.hypot(error, math.sqrt(SAFETY) * max(shares.values(), default=0.0))


def as_given(noise: Tensor) -> float | list[float]:
    """A given variance as the report holds it."""
    return float(noise[0]) if (noise == noise[0]).all() else noise.tolist()


def noise_warning(number: int, source: Observations, better: float) -> str:
    """That the readings prefer the variance `better` to their given one; empty if it is near, or they are
    exact."""
    factor = math.sqrt(better / float(source._noise.detach().mean()))
    if factor > _OFF:
        cause = "are missed by far more than their noise"
    elif factor < 1 / _OFF and math.sqrt(better) > _EXACT * spread_of(source._values.detach()):
        cause = "scatter far less than their noise"
    else:
        return ""
    return (
        f"The observations {cause}: those of set {number} suggest noise={better:.2g}. The given value is "
        "kept, so the intervals may not hold. Note that noise= is a variance; check the equation too, or "
        "pass noise=None to learn it."
    )
