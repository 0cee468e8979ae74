"""The density of the near-linear GP."""

import numpy as np
import torch
from torch import Tensor

from ..._factor.columns import kl_columns
from ..._factor.covariance import Covariance, index_on
from ..._factor.likelihood import likelihood_terms, whitened
from ..._factor.loops.sweeps import TRANSPOSED_PRODUCT
from ..._factor.remainder import LowRank, Remainder
from ..._factor.sparse_cholesky import Columns
from ..._sparsity.pattern import Pattern
from ..distributed import Ranks
from ..neighbours.arrangement import Arrangement
from ..neighbours.repeats import Merged
from ..problem import Problem


class VecchiaSystem:
    """A = LLᵀ + (UUᵀ)⁻¹ ≈ K + noise, where U is sparse and L may be empty. Ranks share out U's columns."""

    def __init__(self, problem: Problem, arrangement: Arrangement, ranks: Ranks) -> None:
        self.problem, self._arrangement, self._ranks = problem, arrangement, ranks
        if ranks.count > 1 and not ranks.agree(problem.x.device, arrangement.checksum):
            raise ValueError(
                "The ranks made different plans, so their shares would add up to no model's density. Give "
                "each the same sparsity and rank and exactly the same hyperparameters, on like machines with "
                "as many threads each."
            )

    def quadratic_and_logdet(self, vectors: Tensor, logdet: bool) -> tuple[Tensor, Tensor]:
        """This rank's share of vᵀA⁻¹v for each column v, and of log det A."""
        data, pattern, covariance, noise, means = self._in_slots(vectors)
        if len(self._arrangement.pivots):
            white, share = self._with_low_rank(data, pattern, covariance, noise, means)
            quadratic = white.square().sum(0)
        else:
            quadratic, share = likelihood_terms(covariance, pattern, noise, means)
        within, count = data.within(vectors), self._ranks.count
        return quadratic + within[0] / count, share + within[1] / count

    def gram_and_logdet(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """This rank's share of VᵀA⁻¹V, (k, k), for the k columns V, and of log det A."""
        data, pattern, covariance, noise, means = self._in_slots(vectors)
        if len(self._arrangement.pivots):
            white, share = self._with_low_rank(data, pattern, covariance, noise, means)
        else:
            white, share = whitened(covariance, pattern, noise, means)
        scatter, count = data.scatter(vectors), self._ranks.count
        return white.T @ white + scatter.T @ scatter / count, share + data.within(vectors[:, :0])[1] / count

    def _in_slots(self, vectors: Tensor) -> tuple[Merged, Pattern, Covariance, Tensor, Tensor]:
        """The distinct rows; this rank's columns; and the covariance, noise and vectors that those read."""
        plan, data = self._arrangement.plan, Merged(self.problem, self._arrangement.repeats)
        pattern, rows = self._arrangement.part(*self._ranks.span(plan.pattern.value_start))
        index = index_on(rows, vectors.device)
        noise, means = (part.index_select(0, index) for part in (data.noise, data.means(vectors)))
        return data, pattern, data.covariance.take(rows), noise, means

    def _with_low_rank(
        self, data: Merged, pattern: Pattern, covariance: Covariance, noise: Tensor, vectors: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Z, whose ZᵀZ is this rank's share of VᵀA⁻¹V, and its share of log det A, by Woodbury's identity.

        With W = UᵀL and w = Uᵀv, the weights of L's columns are u = (I + WᵀW)⁻¹Wᵀw, and z = (w − Wu, u).
        """
        ranks = self._ranks
        rows = Remainder.of(covariance, noise, LowRank(data.covariance, data.noise, self._arrangement.pivots))
        values = kl_columns(rows.covariance, pattern, rows.noise, rows.low_rank)
        columns = Columns(pattern, values, np.arange(len(pattern.widths)))
        own = slice(pattern.first[0], pattern.first[-1])
        basis, white = (columns.apply(each, TRANSPOSED_PRODUCT)[own] for each in (rows.low_rank, vectors))
        gram = ranks.summed(basis.T @ basis)
        root = torch.linalg.cholesky(gram + torch.eye(len(gram), dtype=gram.dtype, device=gram.device))
        # The quadratic form is the least of |w − Wu|² + |u|², so u's change adds nothing to its gradient.
        weights = torch.cholesky_solve(ranks.summed(basis.T @ white), root).detach()
        stacked = torch.cat([white - basis @ weights, weights / ranks.count**0.5])
        return stacked, ranks.share_of(2 * root.diagonal().log().sum()) + columns.logdet()
