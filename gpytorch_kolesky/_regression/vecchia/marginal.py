"""The data's covariance K + noise, through a sparse factor of K alone.

Noise weakens screening, so a factor of K + noise is poor where the noise is heavy. Here U is the factor of
the noise-free rows, and the noise enters exactly, as the precisions W in the posterior's UUᵀ + W.
"""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._factor.sparse_cholesky import Factor
from ..._posterior.factor import DROP, PosteriorFactor
from ..._posterior.interpolation import LEAST_NOISE, Interpolator, Query
from ..._sparsity.options import Neighbors, Sparsity
from ..._sparsity.plan import inverse_permutation, plan_rows
from ..neighbours.repeats import Merged
from ..problem import Problem
from .convergence import Moments
from .latent_rows import LATENT_NOISE, Latent, Unobserved

_NOISE_FLOOR = 1e-13  # of a row's variance: below the nugget, and it keeps the precisions finite
_ROOT_TOLERANCE = 1e-2  # the means are where a squared norm is least, so that errs by the square of this


class LatentSystem:
    """A = K + noise, for vectors (rows, k) that the problem has whitened.

    Its `latent` rows are the distinct rows of the `data`, and then unobserved ones that help to screen. They
    keep the small part `nuggets` of the noise. `Neighbors` are doubled, as the factors are built only once.
    """

    def __init__(self, problem: Problem | Merged, sparsity: Sparsity) -> None:
        data = problem if isinstance(problem, Merged) else Merged(problem.with_values(), problem.repeats())
        self._sparsity, self._unobserved = (
            sparsity,
            Unobserved.beside(data.problem.maker, data.layout, data.x),
        )
        self._observe(data, self._latent_of(data))
        self.factor = self.factor_with(1)

    def _latent_of(self, data: Merged) -> Latent:
        return self._unobserved.after(Latent(data.covariance, data.layout), data.problem.maker, data.x)

    def _prior_under(self, problem: Problem) -> tuple["LatentSystem", Factor]:
        """A copy that has the problem's rows, but still our `factor`; and those rows' U, on our plan."""
        other, data = copy.copy(self), Merged(problem.with_values(), self.data.repeats)
        other._observe(data, self._latent_of(data))
        return other, Factor.of(other.latent.covariance, self.factor.prior.plan, other.nuggets)

    def under(self, problem: Problem) -> "LatentSystem":
        """The system of the same rows under other hyperparameters. It keeps our patterns, so that its
        density is smooth in those."""
        other, prior = self._prior_under(problem)
        other.factor = PosteriorFactor(prior, other.precisions, other.latent.constant(), like=self.factor)
        return other

    def times_under(self, problem: Problem, vectors: Tensor) -> Tensor:
        """`under(problem)`'s A · vectors, which needs no factor of the posterior."""
        other, prior = self._prior_under(problem)
        sums = vectors.new_zeros(len(prior), vectors.shape[1]).index_add(0, self._sets, vectors)
        latent = prior.covariance(sums) - other.nuggets[:, None] * sums
        return latent[self._sets] + problem.noise[:, None] * vectors

    def draws(self, count: int) -> Tensor:
        """(rows, count) vectors of covariance A. Always the same ones."""
        noise, random = self.data.problem.noise, np.random.default_rng(0)
        latent, own = (
            noise.new_tensor(random.choice([-1.0, 1.0], (rows, count)))
            for rows in (len(self.factor), len(noise))
        )
        return self.factor.prior.colour(latent)[self._sets] + noise.sqrt()[:, None] * own

    def root_times(self, vectors: Tensor) -> Tensor:
        """R · vectors, where RᵀR = A⁻¹, without a gradient. The result has more rows."""
        means = self.factor.solve(
            self._padded((targets := self.data.means(vectors)) / self._noise[:, None]), _ROOT_TOLERANCE
        )
        misfits = (targets - means[: len(targets)]) / self._noise.sqrt()[:, None]
        return torch.cat([self.factor.prior.whiten(means), misfits, self.data.scatter(vectors)])

    @property
    def _sets(self) -> Tensor:
        """(rows,): the latent row of each of the problem's."""
        repeats = self.data.repeats
        sets = np.arange(len(self._noise)) if repeats is None else repeats[1]
        return torch.as_tensor(sets, device=self._noise.device)

    def _observe(self, data: Merged, latent: Latent) -> None:
        self.data, self.latent = data, latent
        with torch.no_grad():
            variances = data.covariance.diagonal()
        nuggets = LATENT_NOISE * torch.minimum(data.noise, variances)
        self._noise = data.noise - nuggets + _NOISE_FLOOR * variances + LEAST_NOISE
        self.nuggets = self._padded(nuggets) + LEAST_NOISE
        self.precisions = self._padded(1 / self._noise)

    def factor_with(self, scale: float, drop: float = DROP) -> PosteriorFactor:
        """A new factor, on a pattern with about `scale` times the entries of the usual one."""
        (covariance, layout), sparsity = self.latent, self._sparsity
        if isinstance(sparsity, Neighbors):
            sparsity = Neighbors(round(2 * scale * sparsity.count))
        else:
            sparsity = replace(sparsity, rho=sparsity.rho * scale ** (1 / max(layout.points.shape[1], 1)))
        prior = Factor.of(covariance, plan_rows(layout, sparsity), self.nuggets)
        return PosteriorFactor(prior, self.precisions, self.latent.constant(), drop=drop)

    def extended(self, data: Merged, factor: PosteriorFactor, interpolator: Interpolator) -> "LatentSystem":
        """The system of `data`, whose distinct rows are ours and then a few more.

        `factor`, one of ours, keeps its columns. The new rows come last, given what `interpolator` finds.
        """
        known, size, other = len(self._noise), len(data.noise), copy.copy(self)
        new, latents = np.arange(known, size), len(self.precisions)
        added = Latent(data.covariance.take(new), data.layout.take(new))
        order = np.concatenate([np.arange(known), latents + new - known, np.arange(known, latents)])
        other._observe(data, self.latent.followed_by(added).take(order))
        query = Query(added.covariance, added.layout.points)
        columns = interpolator.jointly_at(query, noise=other.nuggets[known:size])
        places = inverse_permutation(order)
        prior = columns.appended_to(factor.prior, places)
        other.factor = factor.extended(prior, other.precisions, other.latent.constant(), places)
        return other

    def _padded(self, observed: Tensor) -> Tensor:
        """With zeros for the unobserved rows."""
        zeros = observed.new_zeros(len(self.latent.covariance) - len(observed), *observed.shape[1:])
        return torch.cat([observed, zeros])

    def means(self, targets: Tensor) -> Tensor:
        """The latent rows' posterior means, for targets of the distinct rows."""
        return self.factor.solve(self._padded(targets / self._noise[:, None]))

    def quadratic_and_logdet(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """vᵀA⁻¹v for each column v, and log det A."""
        targets = self.data.means(vectors)
        # The quadratic form is the least of this sum over the means, so their change adds no gradient.
        with torch.no_grad():
            means = self.means(targets)
        misfits = (targets - means[: len(targets)]).square() / self._noise[:, None]
        quadratic = self.factor.prior.whiten(means).square().sum(0) + misfits.sum(0)
        within = self.data.within(vectors)
        return quadratic + within[0], self.factor.logdet() + self._noise.log().sum() + within[1]

    def solve(self, vectors: Tensor) -> Tensor:
        """A⁻¹ · vectors."""
        data, targets = self.data, self.data.means(vectors)
        weights = self._weights(targets, self.means(targets))
        if data.repeats is None:
            return weights
        sets, noise = self._sets, data.problem.noise + data.problem.least_noise()
        return (vectors - targets[sets] + (data.noise[:, None] * weights)[sets]) / noise[:, None]

    def leave_one_out(self, targets: Tensor, means: Tensor, variances: Tensor) -> Moments:
        """Each distinct row given the others, from the latent rows' posterior means and variances."""
        size = len(targets)
        cavity = 1 / (1 / variances[:size] - 1 / self._noise)
        mean = targets - self._weights(targets, means) * (cavity + self._noise)[:, None]
        return Moments(mean, cavity - self.nuggets[:size])

    def _weights(self, targets: Tensor, means: Tensor) -> Tensor:
        """A⁻¹y on the distinct rows is both W(y − μ) and UUᵀμ. Each row takes that which cancels less."""
        prior, size = self.factor.prior, len(targets)
        by_noise = (targets - means[:size]) / self._noise[:, None]
        return torch.where(self._is_precise()[:, None], prior.precision(means)[:size], by_noise)

    def _is_precise(self) -> Tensor:
        """(distinct rows,): whether a datum says more of its row than the coarser rows do."""
        return self._noise * self.factor.prior.diagonal()[: len(self._noise)].square() < 1
