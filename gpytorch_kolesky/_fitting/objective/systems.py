"""The density of one member of a batch, for several vectors at once, by one of three methods."""

import sys
from typing import Any, Protocol

import numpy as np
import torch
from gpytorch import settings
from linear_operator.operators import (
    KroneckerProductAddedDiagLinearOperator,
    LowRankRootAddedDiagLinearOperator,
)
from torch import Tensor

from ..._compiled.threads import offsets
from ..._factor.columns import kl_columns
from ..._factor.covariance import index_on
from ..._factor.loops.sweeps import TRANSPOSED_PRODUCT
from ..._factor.sparse_cholesky import Columns
from ..._gpytorch.wrappers import VecchiaKernel
from ..._kernels.structure import Member
from ..._memory import require_memory
from ..._operators.definite import is_large
from ..._regression.distributed import Ranks
from ..._regression.exact import ExactOptions, ExactSystem
from ..._regression.neighbours.arrangement import Arrangement, arrange_preconditioner
from ..._regression.neighbours.repeats import Merged
from ..._regression.problem import Problem
from ..._regression.vecchia.posterior import DENSE_LIMIT
from ..._regression.vecchia.system import VecchiaSystem
from ..._sparsity.pattern import pack, ranges
from .information import sample_blocks
from .marginal import Marginal

_HAS_OWN_ALGEBRA = (LowRankRootAddedDiagLinearOperator, KroneckerProductAddedDiagLinearOperator)


class Density(Protocol):
    """Of the covariance A, for the columns V, (rows, k)."""

    gram: Tensor  # VᵀA⁻¹V, without a gradient

    def deviance(self, weights: Tensor) -> Tensor:
        """tr(WᵀVᵀA⁻¹VW) + log det A for the weights W, (k, l). It is differentiable but for W."""


class VecchiaDensity:
    """The training loss of `VecchiaKernel`. One pass over the factor gives both results."""

    def __init__(self, marginal: Marginal, member: Member, vectors: Tensor, arrangement: Arrangement) -> None:
        ranks, (noise, x, *others) = marginal.matrix.kernel._ranks, marginal.matrix.tensors_of(member)
        ranks.require_same(x, vectors, noise, *others)
        vectors, *tensors = ranks.shared(vectors, noise, x, *others)
        problem = marginal.matrix.problem(member, *tensors)
        gram, logdet = VecchiaSystem(problem, arrangement, ranks).gram_and_logdet(problem.whiten(vectors))
        whole = ranks.summed(
            torch.cat([gram.flatten(), (logdet + problem.whitening_logdet() / ranks.count)[None]])
        )
        self._gram, self._logdet = whole[:-1].reshape(gram.shape), whole[-1]
        self.gram = self._gram.detach()

    def deviance(self, weights: Tensor) -> Tensor:
        return (weights * (self._gram @ weights)).sum() + self._logdet


class SampledDensity(VecchiaDensity):
    """An unbiased estimate of that, without a low-rank part, from one block in `thinning`."""

    def __init__(self, problem: Problem, vectors: Tensor, arrangement: Arrangement, thinning: int) -> None:
        plan, whole, data = arrangement.plan, arrangement.plan.pattern, Merged(problem, arrangement.repeats)
        chosen, chances = sample_blocks(plan, len(plan.sequence) / thinning)
        widths, counts = whole.widths[chosen], np.diff(whole.parent_start)[chosen]
        # The chosen columns get slots of their own, after all others.
        parents = whole.parents[ranges(whole.parent_start[chosen], counts)]
        pattern = pack(len(plan) + offsets(widths), counts, parents)
        rows = np.concatenate([plan.rows, plan.rows[ranges(whole.first[chosen], widths)]])
        index, vectors = index_on(rows, vectors.device), problem.whiten(vectors)
        values = kl_columns(data.covariance.take(rows), pattern, data.noise[index])
        columns = Columns(pattern, values, np.arange(len(chosen)))
        white = columns.apply(data.means(vectors)[index], TRANSPOSED_PRODUCT)[len(plan) :]
        weights, scatter = values.new_tensor(np.repeat(1 / chances, widths)), data.scatter(vectors)
        gram = white.T @ (weights[:, None] * white) + scatter.T @ scatter
        # With a trace of each vector's own length, since a rare covariate may be in none of these blocks.
        own = vectors.square().sum(0) / data.covariance.diagonal().mean()
        self._gram = gram + torch.diag(1e-10 * own.detach())
        logs = values[index_on(pattern.column_ends() - 1, values.device)].log()
        self._logdet = data.within(vectors[:, :0])[1] + problem.whitening_logdet() - 2 * weights @ logs
        self.gram = self._gram.detach()


class SolvedDensity:
    """From the exact system of a problem's whitened rows, or from that of the posterior's factor."""

    def __init__(self, system: Any, problem: Problem, vectors: Tensor) -> None:
        self._system, self._vectors = system, problem.whiten(vectors)
        self._whitening = problem.whitening_logdet()
        with torch.no_grad():
            gram = self._vectors.T @ system.solve(self._vectors.detach())
        self.gram = (gram + gram.T) / 2

    def deviance(self, weights: Tensor) -> Tensor:
        options = {"logdet": True} if isinstance(self._system, ExactSystem) else {}
        quadratic, logdet = self._system.quadratic_and_logdet(self._vectors @ weights, **options)
        return quadratic.sum() + logdet + self._whitening


class OperatorDensity:
    """From any of GPyTorch's operators: by its own exact algebra if it has one, and else by Cholesky."""

    def __init__(self, matrix: Any, vectors: Tensor) -> None:
        if not isinstance(matrix, _HAS_OWN_ALGEBRA):
            remedy = "Let `forward` return the matrix of one whole kernel, or wrap that in VecchiaKernel."
            require_memory(48 * len(vectors) ** 2, f"Dense Cholesky of {len(vectors):,} rows", remedy)
        self._matrix, self._vectors = matrix, vectors.to(matrix.dtype)
        with settings.max_cholesky_size(sys.maxsize):
            # With the graph, since the operator keeps its factor for `deviance`.
            self._solved = matrix.solve(self._vectors)
        gram = (self._vectors.T @ self._solved).detach().double()
        self.gram = (gram + gram.T) / 2

    def deviance(self, weights: Tensor) -> Tensor:
        weights = weights.to(self._vectors)
        with settings.max_cholesky_size(sys.maxsize):
            logdet = self._matrix.logdet()
        return (((self._vectors @ weights) * (self._solved @ weights)).sum() + logdet).double()


def exact_density(marginal: Marginal, member: Member, vectors: Tensor, is_dense: bool) -> Density:
    """By Cholesky if `is_dense`, and else as the wrapper solves."""
    if not marginal.has_factor:  # indexing a kernel that is not yet evaluated would lose its gradient
        return OperatorDensity(
            marginal.matrix.evaluate_kernel()[member] if member else marginal.matrix, vectors
        )
    problem = marginal.problem(member)
    system = _dense_system(problem) if is_dense else marginal.matrix.kernel._exact_system(problem)
    return SolvedDensity(system, problem, vectors)


def _dense_system(problem: Problem) -> ExactSystem:
    return ExactSystem(
        problem, lambda: arrange_preconditioner(problem, None, 0).plan, ExactOptions(is_dense=True)
    )


def dense_limit(wrapper: Any) -> int:
    """The most rows for Cholesky. As in its predictions, a `VecchiaKernel` follows a lowered setting."""
    asked = settings.max_cholesky_size.value()
    return asked if isinstance(wrapper, VecchiaKernel) and not is_large(asked + 1) else DENSE_LIMIT


@torch.no_grad()
def accurate_gram(wrapper: Any, problem: Problem, vectors: Tensor, posterior: Any) -> Tensor:
    """VᵀA⁻¹V, as accurately as the wrapper's `posterior` of this problem predicts."""
    if not isinstance(wrapper, VecchiaKernel):
        system = wrapper._exact_system(problem)
    elif (system := posterior.system) is None:
        if len(vectors) > dense_limit(wrapper):
            training = VecchiaSystem(problem, wrapper._plan(problem), Ranks())
            return training.gram_and_logdet(problem.whiten(vectors))[0]
        system = _dense_system(problem)
    return SolvedDensity(system, problem, vectors).gram
