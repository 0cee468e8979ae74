"""A covariance as a part of low rank, LLᵀ, and the remainder that the sparse factor then stands for."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._memory import require_memory
from .covariance import Covariance, RadialCovariance, index_on
from .loops.pairs import pairs
from .product import kernel_matrix

# Shares of a pivot's variance and of its noise that L leaves out. They keep L's rounding error well below
# the noise, and so the remainder positive.
_SPARED, _SPARED_NOISE = 1e-9, 1e-3
_CANDIDATES = 2048  # rows, at the least, among which pivots are drawn
_ENTRIES_AT_ONCE = 2**20
_COPIES, _COPIES_WITH_GRADIENT = 3, 7  # of L, measured at the peak of one evaluation of the density


def require_room_for_rank(rows: int, rank: int, has_grad: bool) -> None:
    """Raise unless a low-rank part of shape (rows, rank) fits in memory, with the work of making it."""
    rank = min(rank, rows)
    candidates = min(rows, max(_CANDIDATES, 4 * rank))
    numbers = max(
        (_COPIES_WITH_GRADIENT if has_grad else _COPIES) * rank * rows, candidates * (candidates + rank)
    )
    require_memory(8 * numbers, f"A low-rank part of rank {rank:,} for {rows:,} rows", "Lower `rank`.")


@dataclass(frozen=True)
class Remainder:
    """Rows with the covariance K − LLᵀ + diag(noise)."""

    covariance: Covariance  # K
    noise: Tensor  # (rows,)
    low_rank: Tensor  # L, (rows, rank)

    @classmethod
    def of(
        cls, covariance: Covariance, noise: Tensor | None = None, part: "LowRank | None" = None
    ) -> "Remainder":
        """The rows of `covariance`, with this noise or none, less the low-rank `part` if there is one."""
        like, size = covariance.tensors[0], len(covariance)
        low_rank = like.new_zeros(size, 0) if part is None else part.at(covariance)
        return cls(covariance, like.new_zeros(size) if noise is None else noise, low_rank)

    def __len__(self) -> int:
        return len(self.noise)

    def take(self, rows: ndarray) -> "Remainder":
        index = index_on(rows, self.noise.device)
        return Remainder(self.covariance.take(rows), self.noise[index], self.low_rank.index_select(0, index))

    def followed_by(self, other: "Remainder") -> "Remainder":
        return Remainder(
            self.covariance.followed_by(other.covariance),
            torch.cat([self.noise, other.noise]),
            torch.cat([self.low_rank, other.low_rank]),
        )

    def diagonal(self) -> Tensor:
        return self.covariance.diagonal() - self.low_rank.square().sum(1) + self.noise

    def against(self, other: "Remainder") -> Tensor:
        """The dense K − LLᵀ between our rows and the other's, with no noise."""
        matrix = kernel_matrix(self.covariance, other.covariance)
        return matrix.addmm_(self.low_rank, other.low_rank.T, alpha=-1) if self.low_rank.shape[1] else matrix

    @torch.no_grad()
    def in_pairs(self, rows: ndarray, other: "Remainder", columns: ndarray) -> ndarray:
        """[i, j] is K − LLᵀ between our rows[i] and the other's columns[i, j], and 0 where that is −1."""
        left, right = self.covariance, other.covariance
        if isinstance(left, RadialCovariance):
            return pairs(left, self.low_rank, rows, right, other.low_rank, columns)  # type: ignore[arg-type]
        out, size = (
            np.zeros(columns.shape),
            max(1, _ENTRIES_AT_ONCE // (columns.shape[1] * (8 + self.low_rank.shape[1]))),
        )
        all_own, all_others = (index_on(each, self.noise.device) for each in (rows, columns))
        for start in range(0, len(rows), size):
            own, others = all_own[start : start + size], all_others[start : start + size]
            entries = left.blocks(own[:, None], right, others.clamp_min(0))[:, 0]  # type: ignore[arg-type]
            entries = entries - (other.low_rank[others] @ self.low_rank[own, :, None])[..., 0]
            out[start : start + size] = (entries * (others >= 0)).cpu().numpy()
        return out


class LowRank:
    """The Nyström approximation LLᵀ of a kernel: L = K(·, P) R⁻¹, where RᵀR = K(P, P) for the pivot rows P.

    It is differentiable, for fixed pivots.
    """

    def __init__(self, covariance: Covariance, noise: Tensor, pivots: ndarray) -> None:
        self._pivots, self._root = covariance.take(pivots), noise.new_zeros(0, 0)
        if len(pivots):
            corner = kernel_matrix(self._pivots, self._pivots)
            spared = _SPARED * corner.diagonal() + _SPARED_NOISE * noise[index_on(pivots, noise.device)]
            root, failure = torch.linalg.cholesky_ex(corner + torch.diag(spared), upper=True)
            # The sparse factor then meets the same fault, and reports it.
            self._root = self._root if failure else root

    def at(self, rows: Covariance) -> Tensor:
        """L at these rows: (rows, rank)."""
        if not len(self._root):
            return self._root.new_zeros(len(rows), 0)
        return torch.linalg.solve_triangular(
            self._root, kernel_matrix(rows, self._pivots), upper=True, left=False
        ).contiguous()


@torch.no_grad()
def draw_pivots(covariance: Covariance, noise: Tensor, rank: int) -> ndarray:
    """Up to `rank` rows, by randomly pivoted Cholesky with a fixed seed. Fewer if nothing is left to explain.

    Each is drawn in proportion to its variance given the earlier ones, over its noise. Taking the largest
    instead would spend the pivots on outliers (Chen, Epperly, Tropp and Webber, arXiv 2207.06503).
    """
    random = np.random.default_rng(0)
    rows = random.permutation(len(noise))[: max(_CANDIDATES, 4 * rank)]
    candidates = covariance.take(rows)
    matrix = kernel_matrix(candidates, candidates).cpu().numpy()
    left = matrix.diagonal().copy()
    spared = _SPARED * left + _SPARED_NOISE * noise.cpu().numpy()[rows]
    columns, pivots = np.zeros((min(rank, len(rows)), len(rows))), []
    for step, draw in enumerate(random.random(len(columns))):
        chances = np.cumsum(np.where(left > 2 * spared, left / np.maximum(spared, 1e-300), 0.0))
        if not chances[-1] > 0:
            break
        pivots.append(pivot := int(np.searchsorted(chances, draw * chances[-1], side="right")))
        columns[step] = (matrix[pivot] - columns[:step, pivot] @ columns[:step]) / np.sqrt(
            left[pivot] + spared[pivot]
        )
        left -= np.square(columns[step])
    return rows[np.array(pivots, np.int64)]
