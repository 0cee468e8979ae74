"""What a wrapped kernel evaluates to: a matrix-free operator that knows its wrapper."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..._checks import require_finite
from ..._factor.covariance import Covariance, centre_of
from ..._factor.product import kernel_matrix, kernel_product
from ..._factor.rows import RowMaker
from ..._kernels.layout import outputs_per_input
from ..._kernels.structure import Member, pick, with_parameters
from ..._operators.base import number_at
from ..._operators.batches import distinct_shape, map_groups
from .noisy import NoisyKernelMatrix, noise_blocks
from .wrapped import ROUNDING, WrappedMatrix, is_close


class Source(NamedTuple):
    """Where a kernel's matrix came from."""

    twin: Kernel  # the kernel as it was when it was called
    call: Callable[[Tensor, Tensor], LinearOperator]  # the same call once more, by public names


class _Call(NamedTuple):
    """Unpickles as the function's result."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.function, self.arguments


class KernelMatrix(WrappedMatrix):
    """scale · k(x1, x2), of shape (..., t·n1, t·n2) for a kernel with t outputs.

    `members` says which member of the kernel's batch each of ours uses. A matrix `is_nested` if another
    kernel may have asked for it.
    """

    def __init__(
        self,
        x1: Tensor,
        x2: Tensor,
        scale: Tensor,
        members: Tensor,
        *,
        wrapper: Any,
        source: Source,
        is_nested: bool,
        dtype: torch.dtype,
        **parameters: Tensor,
    ) -> None:
        options = {"wrapper": wrapper, "source": source, "is_nested": is_nested, "dtype": dtype}
        super().__init__(x1, x2, scale, members, **options, **parameters)
        self.x1, self.x2, self.scale, self.members = x1, x2, scale, members
        self.source, self._is_nested = source, is_nested
        self.parameters = tuple(parameters[name] for name in sorted(parameters))
        self.outputs = outputs_per_input(source.twin, x1)

    @classmethod
    def of(cls, x1: Tensor, x2: Tensor, source: Source, **options: Any) -> "KernelMatrix":
        own = source.twin.batch_shape
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], own)
        x1, x2 = (x.expand(*batch, *x.shape[-2:]) for x in (x1, x2))
        members = torch.arange(own.numel(), device=x1.device).reshape(own).expand(batch)
        scale = torch.ones((), dtype=torch.float64, device=x1.device).expand(batch)
        parameters = {f"parameter_{i:06}": each for i, each in enumerate(source.twin.parameters())}
        return cls(x1, x2, scale, members, source=source, **options, **parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.source.twin.batch_shape
        if not is_close(self.members, torch.arange(own.numel(), device=self.device).reshape(own)):
            return DenseLinearOperator, (self._dense().detach(),)
        unscaled = _Call(self.source.call, (self.x1.detach(), self.x2.detach()))
        return operator.mul, (unscaled, self.scale.detach()[..., None, None])

    def tensors_of(self, member: Member) -> tuple[Tensor, ...]:
        """A member's first points, its scale, and the kernel's parameters."""
        return pick(self.x1, member, 2), pick(self.scale, member, 0), *self.parameters

    def maker(self, member: Member, x: Tensor, scale: Tensor, *parameters: Tensor) -> RowMaker:
        """What makes a member's rows, from its points, scale and parameters as `tensors_of` lists them."""
        require_finite(x, "The kernel's inputs")
        require_finite(scale, "The kernel's scale")
        twin = self.source.twin
        own = np.unravel_index(number_at(self.members, member), twin.batch_shape)
        return RowMaker(with_parameters(twin, parameters), tuple(map(int, own)), scale, centre_of(x))

    def _sides(self, member: Member) -> tuple[Covariance, Covariance]:
        maker, x2 = self.maker(member, *self.tensors_of(member)), pick(self.x2, member, 2)
        require_finite(x2, "The kernel's inputs")
        return maker.covariance(pick(self.x1, member, 2)), maker.covariance(x2)

    @functools.cached_property
    def is_gram(self) -> bool:
        a, b = self.x1, self.x2
        if a.shape != b.shape:
            return False
        return (a.data_ptr(), a.stride()) == (b.data_ptr(), b.stride()) or bool(
            ((a == b) | (a.isnan() & b.isnan())).all()
        )

    def resembles(self, other: Any, units: int = ROUNDING) -> bool:
        return isinstance(other, KernelMatrix) and all(
            is_close(getattr(self, name), getattr(other, name), units) for name in ("x1", "scale", "members")
        )

    def of_columns(self) -> "KernelMatrix":
        """The covariance of the columns' measurements."""
        return self._replaced(self.x2, self.x2, self.scale, self.members, is_nested=False)

    def _distinct(self) -> torch.Size:
        return distinct_shape((self.x1, 2), (self.x2, 2), (self.scale, 0), (self.members, 0))

    def _size(self) -> torch.Size:
        return torch.Size((*self.members.shape, *(self.outputs * x.shape[-2] for x in (self.x1, self.x2))))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._replaced(self.x2, self.x1, self.scale, self.members)

    def _multiply(self, member: Member, vectors: Tensor) -> Tensor:
        if not self.shape.numel():
            return vectors.new_zeros(self.shape[-2], vectors.shape[1])
        return kernel_product(*self._sides(member), vectors)

    def _by_member(self, compute: Callable[[Member], Tensor]) -> Tensor:
        def expanded(member: Member, positions: Any) -> Tensor:
            result = compute(member)
            return result.expand(len(positions), *result.shape)

        return map_groups(self._distinct(), self.batch_shape, expanded).to(self.dtype)

    def _dense(self) -> Tensor:
        if not self.shape.numel():
            return torch.zeros(self.shape, dtype=self.dtype, device=self.device)
        self._require_room_for_dense()
        return self._by_member(lambda member: kernel_matrix(*self._sides(member)))

    def _may_be_lost(self) -> bool:
        return (self._is_nested or super()._may_be_lost()) and self.is_gram

    def _matmul(self, rhs: Tensor) -> Tensor:
        return super()._matmul(rhs) if self.is_gram else self._over_columns(self._multiply, rhs)

    def _diagonal(self) -> Tensor:
        if not self.shape.numel():
            return self._dense().diagonal(0, -2, -1)
        if not self.is_gram:
            return super()._diagonal()
        return self._by_member(lambda member: self._sides(member)[0].diagonal()).contiguous()

    def _plus_noise(self, other: LinearOperator) -> LinearOperator | None:
        if not self.is_gram or (blocks := noise_blocks(other, self.outputs)) is None:
            return None
        return NoisyKernelMatrix.of(self._replaced(is_nested=False), blocks)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if (other < 0).any():
            return super()._mul_constant(other)
        distinct = self.scale[tuple(slice(size) for size in distinct_shape((self.scale, 0)))]
        scale = (distinct * other).expand(self.batch_shape)
        return self._replaced(self.x1, self.x2, scale, self.members, is_nested=False)

    def _part(self, rows: Any, columns: Any) -> WrappedMatrix:
        (x1, kept1), (x2, kept2) = self._inputs_of(self.x1, rows), self._inputs_of(self.x2, columns)
        part = self._replaced(x1, x2, self.scale, self.members, is_nested=False)
        if kept1 is None and kept2 is None:
            return part
        rows, columns = (slice(None) if kept is None else kept for kept in (kept1, kept2))
        return self._densely(DenseLinearOperator(part._dense()[..., rows, :][..., columns]))

    def _inputs_of(self, x: Tensor, index: Any) -> tuple[Tensor, Tensor | None]:
        """The inputs of these rows, and which of those inputs' rows are meant if not all are."""
        if self.outputs == 1:
            return x[..., index, :], None
        size = self.outputs * x.shape[-2]
        if isinstance(index, slice):
            start, stop, step = index.indices(size)
            if step == 1 and start % self.outputs == stop % self.outputs == 0:
                return x[..., start // self.outputs : stop // self.outputs, :], None
        rows = torch.arange(size, device=x.device)[index]
        inputs, places = (rows // self.outputs).unique(return_inverse=True)
        return x[..., inputs, :], self.outputs * places + rows % self.outputs

    # Without noise, too, solves and samples go through the wrapper.

    def _solve_member(self, member: Member, vectors: Tensor) -> Tensor:
        return self.add_jitter(0.0)._solve_member(member, vectors)

    def _quadratic_and_logdet(self, member: Member, vectors: Tensor, logdet: bool) -> Any:
        return self.add_jitter(0.0)._quadratic_and_logdet(member, vectors, logdet)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if self._is_nested:
            self.kernel._warn_lost()
        return self.add_jitter(0.0).root_decomposition(method)

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return self.add_jitter(0.0)._cholesky(upper)
