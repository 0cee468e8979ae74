"""The inverse of the covariance whose density is `VecchiaKernel`'s training loss."""

import torch
from torch import Tensor

from ..._factor.covariance import index_on
from ..._factor.loops.sweeps import PRODUCT
from ..._factor.remainder import LowRank
from ..._factor.sparse_cholesky import Factor
from ..problem import Problem
from .arrangement import Arrangement
from .repeats import Merged


class VecchiaPrecision:
    """A⁻¹ for A = LLᵀ + (UUᵀ)⁻¹ and a diagonal noise; differentiable.

    On the distinct rows it is P = UUᵀ − BBᵀ, by Woodbury's identity. Repeats with the precisions w, which
    their mean weights by s, make it diag(w) − w sᵀ within each set, plus s P sᵀ.
    """

    def __init__(self, problem: Problem, arrangement: Arrangement) -> None:
        self._data = data = Merged(problem, arrangement.repeats)
        low_rank = LowRank(data.covariance, data.noise, arrangement.pivots).at(data.covariance)
        self._factor, self._correction = (
            Factor.of(data.covariance, arrangement.plan, data.noise, low_rank),
            low_rank,
        )
        if rank := low_rank.shape[1]:
            weighted = self._factor.precision(low_rank)
            root = torch.linalg.cholesky(low_rank.T @ weighted + torch.eye(rank).to(weighted), upper=True)
            self._correction = torch.linalg.solve_triangular(root, weighted, upper=True, left=False)
        self._sets = None if data.repeats is None else index_on(data.repeats[1], data.noise.device)
        if self._sets is not None:
            self._weights = 1 / (problem.noise + problem.least_noise())
            self._shares = self._weights * data.noise[self._sets]

    def times(self, vectors: Tensor) -> Tensor:
        """A⁻¹ · vectors, (rows, k)."""
        means = self._data.means(vectors)
        between = self._factor.precision(means) - self._correction @ (self._correction.T @ means)
        if self._sets is None:
            return between
        within = self._weights[:, None] * (vectors - means[self._sets])
        return within + self._shares[:, None] * between[self._sets]

    def diagonal(self) -> Tensor:
        squares = Factor(self._factor.plan, self._factor.values.square())
        between = squares.apply(squares.values.new_ones(len(squares), 1), PRODUCT)[:, 0]
        between = between - self._correction.square().sum(1)
        if self._sets is None:
            return between
        return self._weights * (1 - self._shares) + self._shares.square() * between[self._sets]
