"""What every matrix of a wrapper does when a model's `forward` edits it.

Scaling, adding a diagonal and slicing keep the sparse factor. Every other edit gives a `CholeskyMatrix`.
Either way the result is again one of these, so GPyTorch's own inexact solves never take over from them.
"""

import numbers
from typing import Any

import torch
from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import (
    ConstantMulLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    MaskedLinearOperator,
    RootLinearOperator,
    SumBatchLinearOperator,
    SumLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from ..._kernels.structure import Member, pick
from ..._operators.definite import DefiniteOperator, cholesky_quadratic_and_logdet, dense_cholesky, is_large
from . import masking

# Units in the last place. Two evaluations of one `forward` usually differ by less than the first. A deep
# network's may differ by more, but not by the second.
ROUNDING, MOST_ROUNDING = 64, 4096


class _Evaluated(LazyEvaluatedKernelTensor):
    """An `ExactGP` asks only this class for its kernel's prediction strategy. All else of it is undone."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        LinearOperator.__init__(self, *args, **kwargs)


for _name in (vars(LazyEvaluatedKernelTensor).keys() & vars(LinearOperator).keys()) - vars(_Evaluated).keys():
    setattr(_Evaluated, _name, vars(LinearOperator)[_name])


def is_close(a: Tensor, b: Tensor, units: int = ROUNDING) -> bool:
    """Equal up to the coarser one's rounding, where b broadcasts to a."""
    a, b = a.detach(), b.detach()
    if a.device != b.device or a.dim() < b.dim():
        return False
    if any(size not in (1, own) for size, own in zip(b.shape[::-1], a.shape[::-1], strict=False)):
        return False
    if torch.equal(a, b.expand_as(a)):
        return True
    eps = max((torch.finfo(each.dtype).eps for each in (a, b) if each.is_floating_point()), default=0.0)
    return bool((a - b).abs().max() <= units * eps * b.abs().max())


class WrappedMatrix(DefiniteOperator, _Evaluated):
    """Any matrix that comes from a wrapper. Subclasses take the keywords `wrapper` and `dtype`."""

    whole: "WrappedMatrix | None" = None  # the matrix that this one was sliced from

    @property
    def kernel(self) -> Any:
        return self._nondifferentiable_kwargs["wrapper"]

    @property
    def is_gram(self) -> bool:
        """Whether its rows and its columns are the same measurements."""
        raise NotImplementedError

    def resembles(self, other: Any, units: int = ROUNDING) -> bool:
        """Whether the same kernel would give the same matrix, where the other's batch broadcasts to ours."""
        raise NotImplementedError

    def _plus_noise(self, other: LinearOperator) -> LinearOperator | None:
        """The sum, if the sparse factor can take it."""
        return None

    def _part(self, rows: Any, columns: Any) -> "WrappedMatrix":
        """The submatrix of these rows and columns, each a slice or a tensor of indices."""
        raise NotImplementedError

    def _densely(self, result: LinearOperator, edit: str | None = None) -> "CholeskyMatrix":
        """The result of an edit that loses the sparse factor, with a warning if the `edit` is named."""
        if edit is not None and self.is_gram:
            self.kernel._warn_slow(
                f"is inside {edit}, where the sparse factor is lost: dense Cholesky takes over, in cubic time"
            )
        return CholeskyMatrix(result, wrapper=self.kernel, dtype=self.dtype)

    def _operand(self) -> LinearOperator:
        """This matrix as a plain operator, to put inside others without a warning that the factor is lost."""
        return _Operand(self)

    def _may_be_lost(self) -> bool:
        """Whether GPyTorch could solve inexactly with what others make of this matrix."""
        return self.is_square and self.shape[-1] > settings.max_cholesky_size.value()

    def _dense(self) -> Tensor:
        raise NotImplementedError

    def to_dense(self) -> Tensor:
        dense = self._dense()
        if self._may_be_lost():
            self.kernel._warn_lost()
        return dense

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def size(self, dim: int | None = None) -> Any:
        masking.adopt_caller(self)
        return super().size(dim)

    def masked(self, mask: Tensor) -> LinearOperator:
        """The rows and columns where the mask is true."""
        return self._densely(MaskedLinearOperator(self._operand(), mask, mask))

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, ZeroLinearOperator) or (isinstance(other, numbers.Number) and other == 0):
            return self
        if isinstance(other, numbers.Number):
            other = torch.tensor(other, dtype=self.dtype, device=self.device)
        if isinstance(other, Tensor):
            other = DenseLinearOperator(other.expand(*other.shape[:-2], *self.matrix_shape))
        if (noisy := self._plus_noise(other)) is not None:
            return noisy
        return self._densely(SumLinearOperator(self._operand(), operand_of(other)), "a sum")

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if not self.is_square:
            return super().add_diagonal(diag)
        return self + DiagLinearOperator(diag.expand(torch.broadcast_shapes(diag.shape, self.shape[-1:])))

    def add_low_rank(self, low_rank_mat: Any, *args: Any, **kwargs: Any) -> LinearOperator:
        return self + RootLinearOperator(low_rank_mat)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._densely(ConstantMulLinearOperator(self._operand(), other))

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        if other.shape[-2:] == (1, 1) and self.shape[-2:] != (1, 1):  # a batch of scale factors
            batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
            return self._expand_batch(batch)._mul_constant(other.to_dense()[..., 0, 0])
        product = self._dense() * operand_of(other).to_dense()
        return self._densely(DenseLinearOperator(product), "a product")

    def matmul(self, other: Any) -> Any:
        if isinstance(other, LinearOperator):
            product = DenseLinearOperator(self._over_columns(self._multiply, other.to_dense()))
            return self._densely(product, "a matrix product")
        if other.dim() > 1 and other.shape[-1] > settings.max_cholesky_size.value() and self._may_be_lost():
            self.kernel._warn_lost()  # the product is as large as a dense kernel matrix
        return super().matmul(other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        # Users call `matmul`. This is called by an operator around us, which will not use the factor.
        if self.is_gram or (self.is_square and self.shape[-1] > settings.max_cholesky_size.value()):
            self.kernel._warn_lost()
        return super()._matmul(rhs)

    def _sum_batch(self, dim: int) -> LinearOperator:
        return self._densely(SumBatchLinearOperator(self._operand(), block_dim=dim), "a sum")

    def _prod_batch(self, dim: int) -> LinearOperator:
        return self._densely(DenseLinearOperator(self._dense().prod(dim)), "a product")

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        matrix = self
        if not all(isinstance(index, slice) and index == slice(None) for index in batch_indices):
            matrix = self._replaced(*(arg[batch_indices] for arg in self._args))
        part = matrix._part(row_index, col_index)
        part.whole = matrix
        return part

    def _sqrt_inv_matmul_by_quadrature(self, rhs: Tensor, lhs: Tensor | None) -> Any:
        # Under our preconditioner GPyTorch would take another root, but differentiate the symmetric one.
        self.kernel._warn_lost()
        return self._operand().sqrt_inv_matmul(rhs, lhs)

    def _choose_root_method(self) -> str:
        return "cholesky"  # never Lanczos, whose low rank would give wrong samples and variances in silence


class _Operand(LinearOperator):
    """A wrapped matrix as a plain operator, which warns of nothing."""

    def __init__(self, matrix: WrappedMatrix) -> None:
        super().__init__(matrix)
        self._matrix = matrix

    def _size(self) -> torch.Size:
        return self._matrix.shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._matrix._over_columns(self._matrix._multiply, rhs)

    def _transpose_nonbatch(self) -> LinearOperator:
        return _Operand(self._matrix.mT)

    def _expand_batch(self, batch_shape: Any) -> LinearOperator:
        return _Operand(self._matrix._expand_batch(batch_shape))

    def _getitem(self, *indices: Any) -> LinearOperator:
        return _Operand(self._matrix._getitem(*indices))

    def _diagonal(self) -> Tensor:
        return self._matrix._diagonal()

    def to_dense(self) -> Tensor:
        return self._matrix._dense()


def operand_of(matrix: LinearOperator) -> LinearOperator:
    """Any operator, as one that can go inside others without a warning that the factor is lost."""
    return matrix._operand() if isinstance(matrix, WrappedMatrix) else matrix


class CholeskyMatrix(WrappedMatrix):
    """Any operator, (..., n, m), whose solves and log-determinant come from dense Cholesky in float64."""

    def __init__(self, inside: Any, *, wrapper: Any, dtype: torch.dtype) -> None:
        inside = to_linear_operator(inside)
        super().__init__(inside, wrapper=wrapper, dtype=dtype)
        self._inside = inside
        self._root: Tensor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseLinearOperator, (self._dense().detach(),)

    @property
    def is_gram(self) -> bool:
        return False  # there is no factor left to lose

    def _may_be_lost(self) -> bool:
        return self.is_square and is_large(self.shape[-1])

    def resembles(self, other: Any, units: int = ROUNDING) -> bool:
        return isinstance(other, CholeskyMatrix) and is_close(self._dense(), other._dense(), units)

    def evaluate_kernel(self) -> LinearOperator:
        """A kernel that depends on all its points has other blocks before this call than after it."""
        if type(self._inside) is not LazyEvaluatedKernelTensor:
            return super().evaluate_kernel()
        return self._densely(self._inside.evaluate_kernel())

    def _operand(self) -> LinearOperator:
        return self._inside

    def _part(self, rows: Any, columns: Any) -> WrappedMatrix:
        return self._densely(self._inside[..., rows, columns])

    def _size(self) -> torch.Size:
        return self._inside.shape

    def _distinct(self) -> torch.Size:
        return self.batch_shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._densely(self._inside.mT)

    def _dense(self) -> Tensor:
        self._require_room_for_dense()
        return self._inside.to_dense().to(self.dtype)

    def _diagonal(self) -> Tensor:
        return self._inside.diagonal().to(self.dtype)

    def _multiply(self, member: Member, vectors: Tensor) -> Tensor:
        return pick(self._dense(), member, 2).double() @ vectors

    def _factor(self) -> Tensor:
        if self._root is None or (torch.is_grad_enabled() and not self._root.requires_grad):
            if is_large(self.shape[-1]):
                self.kernel._warn_slow(
                    f"solves with {self.shape[-1]:,} rows by dense Cholesky, in cubic time"
                )
            self._root = dense_cholesky(self._dense().double())
        return self._root

    def _defers_cholesky(self) -> bool:
        return False

    def _dense_cholesky(self) -> Tensor:
        return self._factor().to(self.dtype)

    def _solve_member(self, member: Member, vectors: Tensor) -> Tensor:
        return torch.cholesky_solve(vectors, pick(self._factor(), member, 2))

    def _quadratic_and_logdet(self, member: Member, vectors: Tensor, logdet: bool) -> tuple[Tensor, Tensor]:
        return cholesky_quadratic_and_logdet(pick(self._factor(), member, 2), vectors)
