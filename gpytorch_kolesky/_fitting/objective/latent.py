"""The evidence of a `LatentGP`, by expectation propagation (EP)."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from linear_operator.operators import DiagLinearOperator
from numpy import ndarray
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from scipy.special import ndtri
from scipy.stats import rankdata
from torch import Tensor

from ..._latent.density import LogDensity
from ..parameters import Coordinates, Snapshot
from .base import CHEAP, Evaluation, Objective
from .marginal import Forward, Marginal

_NODES = 5  # of Gauss–Hermite's rule, for a score that only steers
_TRIMMED = 0.02  # of the targets at each end, so that gross outliers do not set the start


class LatentObjective(Objective):
    """A point holds the `coordinates`, and then the weights of the trend's basis.

    EP's sites are Gaussian pseudo-data, whose Fisher information steers the search. Standard errors come
    from the evidence's own Hessian, but for the trend's block, which is EP's posterior precision.
    """

    def __init__(self, forward: Forward) -> None:
        self.forward, self.model = forward, forward.model
        self._targets = self.model.train_targets.double()
        self._pseudo_data = self._targets, torch.ones_like(self._targets)
        super().__init__(forward, self.marginal())
        self._may_have_rank = False
        self.is_exact = self.is_dense = self.rows <= CHEAP
        self.is_exact |= self.wrapper is None

    def stages(self) -> Iterator[bool]:
        self.renew()
        yield True

    def renew(self) -> bool:
        super().renew()
        return False  # these neighbours only steer; the model keeps its own for the evidence

    @property
    def is_bounded(self) -> ndarray:
        return np.pad(self.coordinates.is_bounded, (0, self.trend.rank))

    def point(self) -> ndarray:
        return np.concatenate([self.coordinates.point(), self.trend.weights().cpu().numpy()])

    def move_to(self, point: ndarray) -> None:
        self.coordinates.move_to(point[: len(self.coordinates)])
        weights = self.trend.weights()
        self.trend.move_by(weights.new_tensor(point[len(self.coordinates) :]) - weights)

    def gradient(self, value: Tensor) -> ndarray:
        both = Coordinates([*self.coordinates.parameters, *self.trend.parameters]).gradient(value)
        own, of_trend = np.split(both, [len(self.coordinates)])
        return np.concatenate([own, of_trend @ self.trend.to_coefficients.cpu().numpy()])

    def marginal(self) -> Marginal:
        return self._with_noise(*self._pseudo_data)

    def _with_noise(self, targets: Tensor, noise: Tensor) -> Marginal:
        prior, diagonal = self.forward.prior(), self.forward.flattened(noise).nan_to_num(1.0)
        return self.forward.observed(
            prior, prior.lazy_covariance_matrix + DiagLinearOperator(diagonal), targets
        )

    def log_likelihood(self) -> tuple[Tensor, Callable[[], None]]:
        model = self.model
        prior = model._get_train_prior_distribution(model.train_inputs)
        found = model._propagate(prior, model.likelihood, model.train_targets, model._arguments)
        with torch.no_grad():
            self._approximation = found.approximation()
        self._pseudo_data = self._approximation.pseudo_targets, self._approximation.pseudo_noise
        return found.evidence.sum(), lambda: None

    def _density(self, like: Tensor) -> LogDensity:
        return LogDensity(self.model.likelihood, self._targets.expand_as(like), *self.model._arguments)

    def _fisher_information(self, is_precise: bool) -> ndarray:
        marginal, information, jacobian = self._gaussian_information(self.trend.basis[:, :0], is_precise)
        joint = block_diag(information + self._likelihood_information(), np.zeros((self.trend.rank,) * 2))
        columns = torch.cat([jacobian, self.trend.basis], 1)
        if len(in_mean := np.flatnonzero(columns.any(0).cpu().numpy())):
            joint[np.ix_(in_mean, in_mean)] += self.gram(marginal, columns[:, in_mean])
        return joint

    @torch.no_grad()
    def _likelihood_information(self) -> ndarray:
        """About the likelihood's own parameters, which pseudo-data hide: the rows' squared scores."""
        mean, deviation = self._approximation.mean, self._approximation.variance.sqrt()
        nodes, weights = map(mean.new_tensor, np.polynomial.hermite_e.hermegauss(_NODES))
        latent, density = (
            (mean.flatten() + nodes[:, None] * deviation.flatten()).nan_to_num(0.0),
            self._density(mean),
        )
        point, here, own = (
            self.coordinates.point(),
            Snapshot(self.model),
            set(self.model.likelihood.parameters()),
        )
        is_own = [each.raw in own for each in self.coordinates.parameters for _ in range(each.raw.numel())]
        scores, base = mean.new_zeros(len(point), mean.numel()), density.of_all(latent)
        for j, step in enumerate(self._steps()):
            if is_own[j]:
                self.coordinates.move_to(point + step * (np.arange(len(point)) == j))
                scores[j] = weights @ (density.of_all(latent) - base) / (step * weights.sum())
        here.restore()
        scores = scores.nan_to_num(0.0, 0.0, 0.0) * mean.isfinite().flatten()
        return (scores @ scores.T).cpu().numpy()

    def conclude(self, end: Evaluation, rough: ndarray) -> ndarray:
        return self.observed_information(end, self.information(), len(self.coordinates))

    @torch.no_grad()
    def stand_in(self) -> Callable[[float], Marginal]:
        """Start the trend, and give a Gaussian model of the data, by which to start the rest.

        Under a likelihood with a `noise`, that is of the targets themselves. Otherwise the latent values
        have no units, and it is of the targets' normal scores.
        """
        likelihood, basis, mean = self.model.likelihood, self.trend.basis, self.forward.prior().mean.double()
        is_unset, targets = not self.trend.weights().any(), self._targets.cpu().numpy()
        mean = mean.expand(torch.broadcast_shapes(mean.shape, targets.shape))
        self._density(mean).require_support(mean.flatten())
        if "raw_noise" in likelihood._parameters:
            trimmed = self._targets.clamp(*map(float, np.nanquantile(targets, [_TRIMMED, 1 - _TRIMMED])))
            if is_unset:
                self.trend.move_by(basis.T @ self._with_noise(trimmed, torch.ones_like(trimmed)).residuals)
            return lambda _: self._with_noise(trimmed, likelihood.noise * torch.ones_like(trimmed))
        if is_unset and self.trend.rank:
            self._start_level(mean)
        ranks = rankdata(targets, nan_policy="omit").reshape(targets.shape)
        scores = self._targets.new_tensor(ndtri(ranks / (np.isfinite(targets).sum() + 1)))
        scores = scores + self.forward.prior().mean
        return lambda share: self._with_noise(scores, torch.full_like(scores, share))

    def _start_level(self, mean: Tensor) -> None:
        """Shift the mean by the constant that is most likely without the GP, as far as the trend can."""
        weights, density = self.trend.basis.sum(0), self._density(mean)
        shift = self.forward.unflattened(
            (self.trend.basis @ weights).reshape(*mean.shape[: -len(self.forward.event_shape)], -1)
        )

        def loss(stretch: float) -> float:
            logs = density.of_all((mean + np.sinh(stretch) * shift.nan_to_num(0.0)).reshape(1, -1))[0]
            # The penalty keeps the shift finite where all targets are alike.
            return float(
                stretch**2 - logs[shift.isfinite().flatten()].sum().nan_to_num(-1e300, neginf=-1e300)
            )

        nearest = min(np.arange(-12.0, 13.0), key=loss)
        best = minimize_scalar(loss, bounds=(nearest - 1, nearest + 1), options={"xatol": 1e-4}).x
        self.trend.move_by(np.sinh(best) * weights)
