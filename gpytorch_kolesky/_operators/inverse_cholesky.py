"""The sparse factor as a LinearOperator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from linear_operator import LinearOperator
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._factor.loops.sweeps import PRODUCT, SOLVE, TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE
from .._factor.sparse_cholesky import TRANSPOSE_OF, Factor
from .._kernels.structure import Member, pick
from .._sparsity.plan import Plan
from .base import MemberwiseOperator, number_at
from .batches import distinct_shape, map_groups

_INVERSE_OF = {
    PRODUCT: SOLVE,
    SOLVE: PRODUCT,
    TRANSPOSED_PRODUCT: TRANSPOSED_SOLVE,
    TRANSPOSED_SOLVE: TRANSPOSED_PRODUCT,
}


class InverseCholeskyLinearOperator(MemberwiseOperator):
    """The sparse U with UUᵀ = K⁻¹, in the caller's order. Get it from `factorize(...).factor`.

    `U.mT` and `U.inverse()` are operators of this class too, and share U's entries.
    """

    def __init__(
        self,
        values: Tensor,
        plan_numbers: Tensor,
        *,
        plans: tuple[Plan, ...],
        dtype: torch.dtype,
        kind: int = PRODUCT,
    ) -> None:
        plans = tuple(map(Plan.of, plans))
        super().__init__(values, plan_numbers, plans=plans, dtype=dtype, kind=kind)
        self._values, self._plan_numbers, self._plans, self._kind = values, plan_numbers, plans, kind

    @classmethod
    def _of(
        cls, factors: Sequence[Factor], batch: torch.Size, dtype: torch.dtype
    ) -> "InverseCholeskyLinearOperator":
        """From a factor for each member of the batch. Their values are padded to one length."""
        plans = tuple(dict.fromkeys(factor.plan for factor in factors))
        values = [factor.values for factor in factors]
        packed = pad_sequence(values, batch_first=True).unflatten(0, batch) if batch else values[0]
        numbers = torch.tensor([plans.index(factor.plan) for factor in factors], device=packed.device)
        return cls(packed, numbers.reshape(batch), plans=plans, dtype=dtype)

    @property
    def order(self) -> Tensor:
        """(..., n): the rows from coarse to fine. `U[order][:, order]` is upper triangular."""
        orders = np.stack([plan.order for plan in self._plans])
        return torch.as_tensor(orders, device=self.device)[self._plan_numbers]

    @property
    def nnz(self) -> int:
        """The number of entries stored, over the whole batch."""
        return sum(self._plans[number].pattern.nnz for number in self._plan_numbers.flatten().tolist())

    def to_scipy(self) -> scipy.sparse.csc_array:
        """U or Uᵀ as a SciPy sparse matrix: a float64 copy in the caller's order, without a gradient."""
        if self.batch_shape:
            raise ValueError(
                f"scipy has no batches, and this has shape {tuple(self.shape)}. Index a member first."
            )
        if self._kind in (SOLVE, TRANSPOSED_SOLVE):
            raise ValueError("The inverse of the factor is not sparse. Convert the factor itself.")
        factor = self._factor(())
        rows, columns = (factor.plan.rows[slots] for slots in factor.plan.pattern.coordinates())
        index = (rows, columns) if self._kind == PRODUCT else (columns, rows)
        return scipy.sparse.csc_array((factor.values.detach().cpu().numpy(), index), shape=tuple(self.shape))

    def inverse(self) -> "InverseCholeskyLinearOperator":
        """The inverse as an operator, whose products are sparse triangular solves."""
        return self._replaced(kind=_INVERSE_OF[self._kind])

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solved = self.inverse().matmul(right_tensor)
        return solved if left_tensor is None else left_tensor @ solved

    def logdet(self) -> Tensor:
        return self.double().diagonal().log().sum(-1).to(self.dtype)

    def _factor(self, member: Member) -> Factor:
        plan = self._plans[number_at(self._plan_numbers, member)]
        values = pick(self._values, member, 1)
        return Factor(plan, values if len(values) == plan.pattern.nnz else values[: plan.pattern.nnz])

    def _distinct(self) -> torch.Size:
        return distinct_shape((self._values, 1), (self._plan_numbers, 0))

    def _multiply(self, member: Member, vectors: Tensor) -> Tensor:
        return self._factor(member).apply(vectors, self._kind)

    def _diagonal(self) -> Tensor:
        def of_member(member: Member, positions: Any) -> Tensor:
            return self._factor(member).diagonal().expand(len(positions), -1)

        diagonal = map_groups(self._distinct(), self.batch_shape, of_member)
        return (1 / diagonal if self._kind in (SOLVE, TRANSPOSED_SOLVE) else diagonal).to(self.dtype)

    def _size(self) -> torch.Size:
        return torch.Size((*self._plan_numbers.shape, len(self._plans[0]), len(self._plans[0])))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._replaced(kind=TRANSPOSE_OF[self._kind])
