"""The exact GP's preconditioner: a Cholesky factor of low rank, then the sparse factor of the remainder."""

import torch
from torch import Tensor

from .._factor.covariance import Covariance
from .._factor.loops.sweeps import PRODUCT
from .._factor.remainder import LowRank, require_room_for_rank
from .._factor.sparse_cholesky import Factor
from .._sparsity.plan import Plan
from .costs import most_numbers

_COPIES, _COPIES_WITH_GRADIENT = 4, 12  # of L, at the peak of memory


def largest_rank(rows: int, has_grad: bool) -> int:
    """The largest rank of a preconditioner for this many rows that the memory budget allows."""
    return min(rows // 2, int(most_numbers()) // (rows * (_COPIES_WITH_GRADIENT if has_grad else _COPIES)))


class LowRankPlusSparse:
    """P = LLᵀ + (UUᵀ)⁻¹ ≈ K + noise, differentiable.

    The pivots of L are the first rows of the maximin order. For a stationary kernel greedy pivoting picks
    much the same, but it would make P, and so the estimated log-determinant, jump between training steps.
    """

    def __init__(self, covariance: Covariance, noise: Tensor, plan: Plan, rank: int) -> None:
        pivots = plan.order[: min(rank, len(plan) // 2)]
        has_grad = any(tensor.requires_grad for tensor in (noise, *covariance.tensors))
        require_room_for_rank(len(plan), len(pivots), has_grad)
        self.low_rank = LowRank(covariance, noise, pivots).at(covariance)
        self.factor = Factor.of(covariance, plan, noise, self.low_rank)
        white = self.factor.whiten(self.low_rank)
        identity = torch.eye(white.shape[1], dtype=white.dtype, device=white.device)
        self._inner = torch.linalg.cholesky(identity + white.T @ white)
        self._basis = torch.linalg.solve_triangular(self._inner.T, white, upper=True, left=False)

    def solve(self, vectors: Tensor) -> Tensor:
        """P⁻¹·vectors, by Woodbury's identity."""
        white = self.factor.whiten(vectors)
        return self.factor.apply(white - self._basis @ (self._basis.T @ white), PRODUCT)

    def logdet(self) -> Tensor:
        """log det P, by the matrix determinant lemma."""
        return self.factor.logdet() + 2 * self._inner.diagonal().log().sum()

    def colour(self, white: Tensor) -> Tensor:
        """Vectors of covariance P, from (rows + rank, k) of covariance I."""
        size = len(self.low_rank)
        return self.factor.colour(white[:size]) + self.low_rank @ white[size:]
