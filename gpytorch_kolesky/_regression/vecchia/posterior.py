"""The posterior of the near-linear GP: the cheapest of three ways whose check passes.

The latent way solves for all the data at once, so it suits noise and gaps, but it needs neighbours that
screen in a few dimensions. Few data get the exact posterior, and so do some thousands where the neighbours do
not screen. More than that then get kriging.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import warn
from ..._factor.covariance import index_on
from ..._operators.definite import dense_cholesky
from ..._operators.dense import noisy_matrix
from ..._sparsity.options import Neighbors, Sparsity
from ..._sparsity.plan import plan_rows
from ..distributed import Ranks
from ..exact import ExactOptions, ExactSystem
from ..neighbours.repeats import Merged
from ..problem import Problem
from .convergence import Moments
from .kriging import KrigingPosterior
from .latent import LatentPosterior
from .marginal import LatentSystem
from .screening import screening_error
from .widening import report

DENSE_LIMIT = 4096  # rows; their Cholesky factor costs what kriging a few hundred points does
_FEW = 800  # rows; up to here a dense variance costs less than a sparse one, and GPyTorch is dense too
# Errors of the means, in posterior standard deviations.
_GOOD, _GOOD_FOR_TARGETS, _TOLERABLE = 0.1, 0.25, 0.5
_CHECKED, _STRIDE = 16, 4  # at most this many points are checked, and one in this many
_CHECKED_VARIANCES = 512  # points of a request; each costs a quarter of its prediction
_MOST_APPENDED = 0.05  # of the rows that were ordered from coarse to fine; more get a new order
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
        self._all_targets, self._ordered, self._dense_limit = targets, len(targets), dense_limit
        self._count = (
            sparsity.count
            if isinstance(sparsity, Neighbors)
            else max(Neighbors().count, round(4 * min(sparsity.rho, _LARGEST_RHO) ** 2))
        )
        self._sparsity = sparsity
        self._way, error = self._choose(problem, targets)
        _report(error)
        # A forecast may need more than the data do, so each request is checked on its own points too.
        self._is_checked = error <= _TOLERABLE and not isinstance(self._way, _Dense)

    def _choose(self, problem: Problem, targets: Tensor) -> tuple[Any, float]:
        """The way, and its error among the data."""
        rows = len(problem.rows)
        is_all = len(problem.x) <= self._count and rows <= DENSE_LIMIT
        is_few = is_all or rows <= min(_FEW, self._dense_limit)
        if is_few or (rows <= self._dense_limit and self._latent[1] > _GOOD_FOR_TARGETS):
            return _Dense(problem, targets), 0.0
        return self._sparse

    def _new_latent(self) -> LatentPosterior:
        return LatentPosterior(LatentSystem(self._data, self._sparsity), self._targets, self._count)

    @functools.cached_property
    def _screening_error(self) -> float:
        data = self._data
        if self._rank or not self._maker.is_local:
            return math.inf
        return screening_error(data.covariance, data.layout.points, data.noise, 2 * self._count)

    @functools.cached_property
    def _latent(self) -> tuple[LatentPosterior | None, float]:
        """The latent way and its error, unless the neighbours screen too poorly to try it."""
        if self._screening_error > _GOOD:
            return None, math.inf
        # Errors grow with the targets, which may be far larger or rougher than the model expects.
        return (way := self._new_latent()), way.error_at(_few_of(self._data.x))

    @functools.cached_property
    def _sparse(self) -> tuple[Any, float]:
        """The better of the latent way and kriging, and its error."""
        way, error = self._latent
        del self._latent  # its factors are large, and may not serve
        if error <= _GOOD_FOR_TARGETS:
            return way, error
        kriging = KrigingPosterior(self._data, self._targets, self._count, self._rank)
        error = self._screening_error if way is None else error
        return (kriging, kriging.error) if kriging.error < error else (way or self._new_latent(), error)

    @property
    def system(self) -> LatentSystem | None:
        """The system of the noise-free rows, if their neighbours screen well enough for it to serve."""
        return self._way.system if isinstance(self._way, LatentPosterior) and self._is_checked else None

    def extended(self, problem: Problem, targets: Tensor) -> "VecchiaPosterior | None":
        """The posterior of a problem with the same kernel, on our sparse factor.

        None unless that serves: the problem's rows must be ours and then a few more, and have no graph.
        """
        old, repeats = self._data.problem, self._data.repeats
        known, size, points = len(old.rows), len(problem.rows), len(old.x)
        if not (
            self.system is not None
            and known < size <= (1 + _MOST_APPENDED) * self._ordered
            and np.array_equal(problem.rows[:known], old.rows)
            and torch.equal(problem.x[:points], old.x)
            and torch.equal(problem.noise_blocks[: len(old.noise_blocks)], old.noise_blocks)
        ):
            return None
        if repeats is not None:  # new rows stay unmerged
            new = np.arange(size - known)
            repeats = np.append(repeats[0], known + new), np.append(repeats[1], len(repeats[0]) + new)
        other = copy.copy(self)
        other._data = Merged(replace(problem, maker=old.maker), repeats)
        other._all_targets, other._targets = targets, other._data.means(targets)
        other._way = self._way.extended(other._data, other._targets)
        other._sparse = other._way, self._sparse[1]
        return other

    def leave_one_out(self) -> Moments:
        """The latent value of each of the problem's (whitened) rows, given the targets of all the others."""
        data, targets = self._data, self._targets
        # Kriging at every row costs more than a dense inverse up to about here.
        is_few = isinstance(self._way, KrigingPosterior) and len(targets) <= 2 * self._dense_limit
        if is_few or isinstance(self._way, _Dense):
            precision = torch.cholesky_inverse(dense_cholesky(noisy_matrix(data.covariance, data.noise)))
            spread = 1 / precision.diagonal()
            mean, variance = targets - spread[:, None] * (precision @ targets), spread - data.noise
        else:
            mean, variance = self._way.leave_one_out()
        variance = variance.clamp_min(0)
        if data.repeats is None:
            return Moments(mean, variance)
        # A row's repeats still speak for it.
        sets = index_on(data.repeats[1], variance.device)
        own = 1 / (data.problem.noise + data.problem.least_noise())
        mean, variance, errors = mean[sets], variance[sets], own[:, None] * (self._all_targets - mean[sets])
        others, evidence = (
            torch.zeros_like(each).index_add(0, sets, each)[sets] - each for each in (own, errors)
        )
        variance = variance / (1 + variance * others)
        return Moments(mean + variance[:, None] * evidence, variance)

    def mean(self, x: Tensor) -> Tensor:
        if self._is_checked:
            _report(self._way.error_at(_few_of(x)))
        return self._ranks.gathered(x, self._way.mean)

    def variance(self, x: Tensor) -> Tensor:
        variances = self._ranks.gathered(x, self._way.variance)
        # In more dimensions, or with neighbours by the kernel, only the means' check speaks for them.
        if isinstance(self._way, KrigingPosterior) and self._is_checked and self._is_spatial:
            step = -(-len(x) // _CHECKED_VARIANCES)
            excess = self._way.excess_at(x[::step], variances.reshape(len(x), -1)[::step].flatten())
            report(float(excess.max()), float(excess.square().mean().sqrt()))
        return variances

    @property
    def _is_spatial(self) -> bool:
        return self._maker.is_local and self._data.layout.points.shape[1] <= 3

    def covariance_times(self, x: Tensor, vectors: Tensor) -> Tensor:
        return self._way.covariance_times(x, vectors)

    @property
    def covariances(self) -> Callable[[Tensor], Tensor] | None:
        """The way's shortcut to the covariances within small groups of points, if it has one."""
        return getattr(self._way, "covariances", None)

    def samples(self, x: Tensor, count: int) -> Tensor:
        if not isinstance(self._way, _Dense):
            return self._way.samples(x, count)
        if (rows := len(x) * len(self._maker.covariance(x[:1]))) > DENSE_LIMIT:
            way, error = self._sparse
            _report(error)
            return way.samples(x, count)
        identity = torch.eye(rows, dtype=torch.float64, device=x.device)
        return dense_cholesky(self.covariance_times(x, identity)) @ identity.new_empty(rows, count).normal_()


class _Dense:
    """The exact posterior, by Cholesky."""

    def __init__(self, problem: Problem, targets: Tensor) -> None:
        exact = ExactSystem(
            problem, lambda: plan_rows(problem.layout(), Neighbors()), ExactOptions(is_dense=True)
        ).posterior(targets)
        self.mean, self.variance, self.covariance_times = exact.mean, exact.variance, exact.covariance_times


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
