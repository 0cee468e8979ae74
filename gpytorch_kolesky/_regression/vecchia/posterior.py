"""The posterior of the near-linear GP: the cheapest of three ways whose check passes.

The latent way solves for all the data at once, so it suits noise and gaps, but it needs neighbours that
screen in a few dimensions. Where they do not, few data get the exact posterior, and more get kriging.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..._errors import warn
from ..._operators.definite import dense_cholesky
from ..._sparsity.options import Neighbors, Sparsity
from ..._sparsity.plan import plan_rows
from ..distributed import Ranks
from ..exact import ExactOptions, ExactSystem
from ..neighbours.repeats import Merged
from ..problem import Problem
from .kriging import KrigingPosterior
from .latent import LatentPosterior
from .screening import screening_error

DENSE_LIMIT = 4096  # rows; their Cholesky factor costs what kriging a few hundred points does
# Errors of the means, in posterior standard deviations.
_GOOD, _GOOD_FOR_TARGETS, _TOLERABLE = 0.1, 0.25, 0.5
_CHECKED, _STRIDE = 16, 4  # at most this many points are checked, and one in this many
_LARGEST_RHO = 16  # beyond it a radius means all the data


class VecchiaPosterior:
    """Given targets of shape (rows, k). Means have shape (new rows, k), and variances (new rows,)."""

    has_samples = True

    def __init__(
        self,
        problem: Problem,
        targets: Tensor,
        sparsity: Sparsity,
        rank: int | None,
        ranks: Ranks,
        dense_limit: int = DENSE_LIMIT,
    ) -> None:
        # A rank's part of the test points would give it only a part of the gradient by the training data.
        has_graph = torch.is_grad_enabled() and (problem.has_grad or targets.requires_grad)
        self._ranks, self._rank = Ranks() if has_graph else ranks, rank
        self._data = data = Merged(problem.with_values(), problem.repeats())
        self._targets, self._maker = data.means(targets), data.problem.maker
        self._count = (
            sparsity.count
            if isinstance(sparsity, Neighbors)
            else max(Neighbors().count, round(4 * min(sparsity.rho, _LARGEST_RHO) ** 2))
        )
        self._way, error = self._choose(problem, targets, sparsity, dense_limit)
        _report(error)
        # A forecast may need more than the data do, so each request is checked on its own points too.
        self._is_checked = error <= _TOLERABLE and not isinstance(self._way, _Dense)

    def _choose(
        self, problem: Problem, targets: Tensor, sparsity: Sparsity, dense_limit: int
    ) -> tuple[Any, float]:
        """The way, and its error among the data."""
        data, count = self._data, self._count
        is_all = len(problem.x) <= count and len(problem.rows) <= DENSE_LIMIT
        latent = functools.cache(lambda: LatentPosterior(data, self._targets, sparsity, count))
        error = math.inf
        if problem.maker.is_local and not (self._rank or is_all):
            error = screening_error(data.covariance, data.layout.points, data.noise, 2 * count)
        # Errors grow with the targets, which may be far larger or rougher than the model expects.
        if error <= _GOOD and (error := latent().error_at(_few_of(data.x))) <= _GOOD_FOR_TARGETS:
            return latent(), error
        if is_all or len(problem.rows) <= dense_limit:
            return _Dense(problem, targets), 0.0
        if self._kriging.error < error:
            return self._kriging, self._kriging.error
        return latent(), error

    @functools.cached_property
    def _kriging(self) -> KrigingPosterior:
        return KrigingPosterior(self._data, self._targets, self._count, self._rank)

    def mean(self, x: Tensor) -> Tensor:
        if self._is_checked:
            _report(self._way.error_at(_few_of(x)))
        return self._ranks.gathered(x, self._way.mean)

    def variance(self, x: Tensor) -> Tensor:
        rows = len(x) * len(self._maker.covariance(x[:1]))
        return self._ranks.gathered(x, lambda own: self._way.variance(own, rows))

    def covariance_times(self, x: Tensor, vectors: Tensor) -> Tensor:
        return self._way.covariance_times(x, vectors)

    def samples(self, x: Tensor, count: int) -> Tensor:
        if not isinstance(self._way, _Dense):
            return self._way.samples(x, count)
        if (rows := len(x) * len(self._maker.covariance(x[:1]))) > DENSE_LIMIT:
            _report(self._kriging.error)
            return self._kriging.samples(x, count)
        identity = torch.eye(rows, dtype=torch.float64, device=x.device)
        return dense_cholesky(self.covariance_times(x, identity)) @ identity.new_empty(rows, count).normal_()


class _Dense:
    """The exact posterior, by Cholesky."""

    def __init__(self, problem: Problem, targets: Tensor) -> None:
        exact = ExactSystem(
            problem, lambda: plan_rows(problem.layout(), Neighbors()), ExactOptions(is_dense=True)
        ).posterior(targets)
        self.mean, self.covariance_times = exact.mean, exact.covariance_times
        self.variance = lambda x, whole: exact.variance(x)


def _few_of(x: Tensor) -> Tensor:
    return x[:: max(_STRIDE, -(-len(x) // _CHECKED))]


def _report(error: float) -> None:
    if error > _TOLERABLE:
        warn(
            f"The neighbors screen poorly: VecchiaKernel's means differ from the exact GP's by roughly "
            f"{error:.1f} posterior standard deviations or more, and its variances differ too. Raise the "
            "count of `sparsity=Neighbors(count)`, or `rank`; or use PreconditionedKernel. Targets that "
            "the hyperparameters do not fit make it worse."
        )
