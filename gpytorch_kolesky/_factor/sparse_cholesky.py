"""The sparse factor U, where UUᵀ ≈ K⁻¹, with differentiable products and solves."""

import functools
from typing import Any

import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from .._gradients import first_order_only
from .._sparsity.pattern import Pattern
from .._sparsity.plan import Plan
from . import covariance as covariances
from .batched.indices import kept_with
from .batched.sweeps import TorchSweeps
from .columns import compact_columns, kl_columns
from .covariance import Covariance, index_on
from .loops import sweeps_of_many as sweeps_compiled
from .loops.block import as_array
from .loops.sweeps import PRECISION, PRODUCT, SOLVE, TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE

TRANSPOSE_OF = {
    PRODUCT: TRANSPOSED_PRODUCT,
    TRANSPOSED_PRODUCT: PRODUCT,
    SOLVE: TRANSPOSED_SOLVE,
    TRANSPOSED_SOLVE: SOLVE,
}


class Columns:
    """Packed columns that act on float64 vectors of shape (slots, k).

    Slots before the first column are given: a solve treats the factor as the identity there.
    """

    def __init__(self, pattern: Pattern, values: Tensor, sequence: ndarray) -> None:
        if values.shape != (pattern.nnz,):
            raise ValueError(
                f"The plan has {pattern.nnz} entries, but the values have {tuple(values.shape)}."
            )
        self.pattern, self.values, self.sequence = pattern, values, sequence

    def apply(self, vectors: Tensor, kind: int) -> Tensor:
        """A product or a solve with U or Uᵀ, as `kind` says; differentiable by the values and the vectors."""
        if len(vectors) < self.pattern.first[-1]:  # the compiled loops check no index
            raise ValueError(
                f"The factor has {self.pattern.first[-1]} rows, but the vectors have {len(vectors)}."
            )
        if not (torch.is_grad_enabled() and (vectors.requires_grad or self.values.requires_grad)):
            return self._sweep(vectors, kind)
        if kind == PRECISION:
            return self.apply(self.apply(vectors, TRANSPOSED_PRODUCT), PRODUCT)
        return _Sweep.apply(self, kind, self.values, vectors)

    def logdet(self) -> Tensor:
        """−2 Σ log Uᵢᵢ over these columns: if they are all of U's, the log-determinant of (UUᵀ)⁻¹."""
        pattern, device = self.pattern, self.values.device
        (places,) = kept_with(
            pattern, device, "diagonal", lambda: [index_on(pattern.column_ends() - 1, device)]
        )
        return -2 * self.values.index_select(0, places).log().sum()

    @functools.cached_property
    def _in_torch(self) -> TorchSweeps:
        return TorchSweeps(self.pattern, self.sequence, self.values.detach())

    def _sweep(self, vectors: Tensor, kind: int) -> Tensor:
        if not covariances.runs_compiled(self.values):
            return self._in_torch.sweep(vectors, kind)
        arrays = as_array(self.values), vectors.detach().numpy()
        return torch.from_numpy(sweeps_compiled.sweep(self.pattern, self.sequence, *arrays, kind))

    def _sampled_outer(self, by_row: Tensor, by_column: Tensor) -> Tensor:
        if not covariances.runs_compiled(self.values):
            return self._in_torch.sampled_outer(by_row, by_column)
        return torch.from_numpy(
            sweeps_compiled.sampled_outer(self.pattern, as_array(by_row), as_array(by_column))
        )


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, columns: Columns, kind: int, values: Tensor, vectors: Tensor) -> Tensor:
        result = columns._sweep(vectors, kind)
        ctx.columns, ctx.kind = columns, kind
        ctx.save_for_backward(vectors if kind in (PRODUCT, TRANSPOSED_PRODUCT) else result, values)
        return result

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (saved, _), is_solve = ctx.saved_tensors, ctx.kind in (SOLVE, TRANSPOSED_SOLVE)
        vectors_grad = values_grad = None
        if is_solve or ctx.needs_input_grad[3]:
            vectors_grad = ctx.columns._sweep(grad, TRANSPOSE_OF[ctx.kind])
        if ctx.needs_input_grad[2]:
            pair = (-vectors_grad if vectors_grad is not None and is_solve else grad, saved)
            values_grad = ctx.columns._sampled_outer(*(pair if ctx.kind in (PRODUCT, SOLVE) else pair[::-1]))
        return None, None, values_grad, vectors_grad


class Factor:
    """U with its rows and columns in the caller's order. Vectors are float64, of shape (n, k)."""

    def __init__(self, plan: Plan, values: Tensor) -> None:
        self.plan, self.values = plan, values
        self._columns = Columns(plan.pattern, values, plan.schedule)
        self._rows, self._slots = index_on(plan.rows, values.device), index_on(plan.slots, values.device)

    @classmethod
    def of(
        cls, covariance: Covariance, plan: Plan, noise: Tensor | None = None, low_rank: Tensor | None = None
    ) -> "Factor":
        """The factor of covariance + diag(noise) − low_rank·low_rankᵀ."""
        if len(covariance) != len(plan):
            raise ValueError(
                f"The plan was made for {len(plan)} rows, but there are {len(covariance)}. "
                "Reuse a plan only with the points that it was made for."
            )
        rows = index_on(plan.rows, covariance.tensors[0].device)
        noise, low_rank = (None if part is None else part.index_select(0, rows) for part in (noise, low_rank))
        return cls(plan, kl_columns(covariance.take(plan.rows), plan.pattern, noise, low_rank))

    @classmethod
    def compact(cls, covariance: Covariance, plan: Plan, noise: Tensor) -> "Factor":
        """As `of`, on the CPU and with no gradient by the values, which are float32 where that pays."""
        noise = noise[torch.from_numpy(plan.rows)]
        return cls(plan, compact_columns(covariance.take(plan.rows), plan.pattern, noise))

    def __len__(self) -> int:
        return len(self.plan)

    @property
    def slots(self) -> ndarray:
        """(rows,): where each of the caller's rows is stored."""
        return self.plan.slots

    @property
    def order(self) -> ndarray:
        """(rows,): the caller's rows in the order of elimination, from coarse to fine."""
        return self.plan.order

    def apply(self, vectors: Tensor, *kinds: int) -> Tensor:
        """The products and solves with U or Uᵀ that `kinds` name, one after another."""
        if len(vectors) != len(self.plan):
            raise ValueError(f"The factor has {len(self.plan)} rows, but the vectors have {len(vectors)}.")
        vectors = _permuted(vectors, self._rows)
        for kind in kinds:
            vectors = self._columns.apply(vectors, kind)
        return _permuted(vectors, self._slots)

    def precision(self, vectors: Tensor) -> Tensor:
        """UUᵀ·vectors, which stands for K⁻¹·vectors."""
        return self.apply(vectors, PRECISION)

    def covariance(self, vectors: Tensor) -> Tensor:
        """(UUᵀ)⁻¹·vectors, which stands for K·vectors."""
        return self.apply(vectors, SOLVE, TRANSPOSED_SOLVE)

    def whiten(self, vectors: Tensor) -> Tensor:
        """Uᵀ·vectors: vectors of covariance I from vectors of covariance K."""
        return self.apply(vectors, TRANSPOSED_PRODUCT)

    def colour(self, white: Tensor) -> Tensor:
        """U⁻ᵀ·white: vectors of covariance K from vectors of covariance I."""
        return self.apply(white, TRANSPOSED_SOLVE)

    def diagonal(self) -> Tensor:
        """(rows,): the diagonal of U."""
        return self.values[index_on(self.plan.diagonal, self.values.device)][self._slots]

    def precision_diagonal(self) -> ndarray:
        """(rows,): the diagonal of UUᵀ, without a gradient."""
        squares = Factor(self.plan, self.values.detach().double().square())
        return squares.apply(squares.values.new_ones(len(self), 1), PRODUCT)[:, 0].numpy()

    def whiten_sparse(self, rows: sparse.csr_array) -> sparse.csr_array:
        """rows·U, for rows that read few of ours."""
        places = tuple(self.plan.rows[slots] for slots in self.plan.pattern.coordinates())
        is_read = abs(rows).sum(0)[places[0]] > 0
        entries = as_array(self.values)[is_read].astype(float), tuple(each[is_read] for each in places)
        return rows @ sparse.csr_array(entries, shape=(len(self), len(self)))

    def logdet(self) -> Tensor:
        """The log-determinant of (UUᵀ)⁻¹, which stands for K."""
        return -2 * self.diagonal().log().sum()


def _permuted(vectors: Tensor, index: Tensor) -> Tensor:
    # torch copies row by row unless the tensor is a plain vector.
    return (
        vectors[:, 0].index_select(0, index)[:, None]
        if vectors.shape[1] == 1
        else vectors.index_select(0, index)
    )
