"""The covariance that a sparse factor stands for, as a LinearOperator."""

from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from .._kernels.structure import Member
from .._sparsity.plan import Plan
from .definite import DefiniteOperator
from .inverse_cholesky import InverseCholeskyLinearOperator


class VecchiaLinearOperator(DefiniteOperator):
    """K = (UUᵀ)⁻¹ for a sparse factor U. Get it from `factorize`.

    Products, solves, the log-determinant, roots and samples are exact for this K, and take linear time.
    """

    def __init__(self, factor: InverseCholeskyLinearOperator, *, dtype: torch.dtype) -> None:
        super().__init__(factor, dtype=dtype)
        self._root = factor

    @property
    def factor(self) -> InverseCholeskyLinearOperator:
        """The sparse factor U, where K⁻¹ = UUᵀ."""
        return self._root.type(self.dtype)

    @property
    def plan(self) -> Plan | tuple[Plan, ...]:
        """The factor's order and pattern; a tuple if the members of a batch have different ones.

        Pass it to `factorize` as `sparsity` to use them again.
        """
        plans = self._root._plans
        numbers = self._root._plan_numbers.flatten().tolist()
        return plans[numbers[0]] if len(set(numbers)) == 1 else tuple(plans[number] for number in numbers)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if method is not None:
            return super().root_decomposition(method)
        return RootLinearOperator(self.factor.inverse().mT)

    def root_inv_decomposition(
        self, initial_vectors: Any = None, test_vectors: Any = None, method: Any = None
    ) -> LinearOperator:
        if method is not None:
            return super().root_inv_decomposition(initial_vectors, test_vectors, method)
        return RootLinearOperator(self.factor)

    def _distinct(self) -> torch.Size:
        return self._root._distinct()

    def _size(self) -> torch.Size:
        return self._root.shape

    def _multiply(self, member: Member, vectors: Tensor) -> Tensor:
        return self._root._factor(member).covariance(vectors)

    def _solve_member(self, member: Member, vectors: Tensor) -> Tensor:
        return self._root._factor(member).precision(vectors)

    def _quadratic_and_logdet(
        self, member: Member, vectors: Tensor, logdet: bool
    ) -> tuple[Tensor, Tensor | None]:
        factor = self._root._factor(member)
        return factor.whiten(vectors).square().sum(0), factor.logdet() if logdet else None

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if not (other > 0).all():
            return super()._mul_constant(other)
        values, plan_numbers = self._root._args
        return self._replaced(self._root._replaced(values * other.double().rsqrt()[..., None], plan_numbers))
