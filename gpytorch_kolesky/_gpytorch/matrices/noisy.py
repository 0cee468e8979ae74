"""A wrapped kernel's matrix plus noise: the operator that the marginal likelihood meets."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from linear_operator import LinearOperator
from linear_operator.operators import (
    BlockDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    RootLinearOperator,
)
from torch import Tensor

from ..._errors import NotFiniteError
from ..._factor.covariance import index_on
from ..._kernels.structure import Member, pick
from ..._operators.batches import distinct_shape
from ..._operators.definite import is_large
from ..._operators.factorize import require_noise
from ..._regression.problem import Problem
from .leave_one_out import Inverse, is_for_leave_one_out
from .wrapped import ROUNDING, WrappedMatrix, is_close

_CONSTANT = 1e-4  # the spread of a shift that is constant but for the rounding of float32


def noise_blocks(noise: LinearOperator, outputs: int) -> Tensor | None:
    """(..., rows / t, t, t) if the noise is a covariance that couples no two points, and None otherwise."""
    diagonal = noise.diagonal() if isinstance(noise, DiagLinearOperator) else None
    if isinstance(noise, DenseLinearOperator) and not noise.requires_grad and noise.is_square:
        diagonal = noise.diagonal()  # as of `1e-6 * torch.eye(n)`; zeros with a gradient may not stay zero
        diagonal = diagonal if diagonal.count_nonzero() == noise.tensor.count_nonzero() else None
    if diagonal is not None:
        return None if (diagonal < 0).any() else diagonal[..., None, None]
    if isinstance(noise, KroneckerProductLinearOperator) and len(noise.linear_ops) == 2:
        by_point, by_task = noise.linear_ops
        if isinstance(by_point, DiagLinearOperator) and by_task.shape[-1] == outputs:
            return by_point.diagonal()[..., None, None] * by_task.to_dense()[..., None, :, :]
    if isinstance(noise, BlockDiagLinearOperator) and noise.base_linear_op.shape[-1] == outputs:
        return noise.base_linear_op.to_dense()
    return None


def _in_blocks_of(size: int, blocks: Tensor) -> Tensor:
    return (
        blocks if blocks.shape[-1] == size else torch.diag_embed(blocks[..., 0, 0].unflatten(-1, (-1, size)))
    )


def _require_targets(targets: Tensor) -> None:
    if not torch.isfinite(targets).all():
        raise NotFiniteError(
            "The targets or the mean hold NaN or infinite values. To leave NaN targets out, train and "
            'predict inside `with gpytorch.settings.observation_nan_policy("mask"):`.'
        )
    # A column of n targets less a row of n means broadcasts to n vectors that differ by constants.
    if 2 < len(targets) == targets.shape[1]:
        shifts = targets.detach() - targets.detach()[:, :1]
        if shifts.any() and (shifts - shifts[0]).abs().max() < _CONSTANT * shifts.abs().max():
            raise ValueError(
                f"The targets have shape ({len(targets)}, 1), which broadcasts against the mean. Give one "
                "target for each row, with no trailing dimension of 1."
            )


class NoisyKernelMatrix(WrappedMatrix):
    """K + noise on the `observed` rows, or on all. The noise has blocks (..., rows / t, t, t).

    Entries, products and solves are exact, so they can be combined with any other block of the kernel. Only
    the density, which is `inv_quad_logdet` with its log-determinant, and samples are the wrapper's own.
    """

    def __init__(
        self,
        gram: Any,
        noise: Tensor,
        *,
        wrapper: Any,
        dtype: torch.dtype,
        observed: np.ndarray | None = None,
    ) -> None:
        super().__init__(gram, noise, wrapper=wrapper, dtype=dtype, observed=observed)
        self.gram, self.noise, self.observed = gram, noise, observed

    @classmethod
    def of(cls, gram: Any, noise: Tensor) -> "NoisyKernelMatrix":
        if (rows := noise.shape[-3] * noise.shape[-1]) != gram.shape[-1]:
            raise ValueError(
                f"The kernel has {gram.shape[-1]} rows, but the mean and the noise have {rows}. "
                "The mean, the likelihood and the targets need one entry for each of the kernel's rows."
            )
        batch = torch.broadcast_shapes(gram.batch_shape, noise.shape[:-3])
        noise = noise.expand(*batch, *noise.shape[-3:])
        return cls(gram._expand_batch(batch), noise, wrapper=gram.kernel, dtype=gram.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.observed is not None:
            return DenseLinearOperator, (self._dense().detach(),)
        noise = self.noise.detach()
        is_diagonal = noise.shape[-1] == 1
        return operator.add, (
            self.gram,
            DiagLinearOperator(noise[..., 0, 0]) if is_diagonal else BlockDiagLinearOperator(noise),
        )

    is_gram = True

    def resembles(self, other: Any, units: int = ROUNDING) -> bool:
        return (
            isinstance(other, NoisyKernelMatrix)
            and np.array_equal(self.observed, other.observed)  # type: ignore[arg-type]
            and is_close(self.noise, other.noise, units)
            and self.gram.resembles(other.gram, units)
        )

    def tensors_of(self, member: Member) -> tuple[Tensor, ...]:
        """A member's noise, points and scale, and the kernel's parameters: all that has a gradient."""
        return pick(self.noise, member, 3), *self.gram.tensors_of(member)

    def problem(self, member: Member, *tensors: Tensor, targets: Tensor | None = None) -> Problem:
        """A member's regression problem, from its own tensors or from others as `tensors_of` lists them.

        `targets`, (rows, k), are only checked.
        """
        noise, x, *others = tensors or self.tensors_of(member)
        require_noise(noise.diagonal(dim1=-2, dim2=-1))
        problem = Problem(self.gram.maker(member, x, *others), x, noise, self.observed, member)
        if targets is not None:
            _require_targets(targets)
            # GPyTorch rounds a fixed noise of zero up to its floor.
            floor = settings.min_fixed_noise.value(noise.dtype) * (1 + torch.finfo(torch.float32).eps)
            problem.require_consistent(targets.detach(), floor)
        return problem

    def _solve_member(self, member: Member, vectors: Tensor) -> Tensor:
        problem = self.problem(member)
        return problem.whiten(
            self.kernel._exact_system(problem).solve(problem.whiten(vectors)), transposed=True
        )

    def _quadratic_and_logdet(
        self, member: Member, vectors: Tensor, logdet: bool
    ) -> tuple[Tensor, Tensor | None]:
        if not logdet:
            return (vectors * self._solve_member(member, vectors)).sum(0), None
        ranks, (noise, x, *others) = self.kernel._ranks, self.tensors_of(member)
        ranks.require_same(x, vectors, noise, *others)
        vectors, *tensors = ranks.shared(vectors, noise, x, *others)
        problem = self.problem(member, *tensors, targets=vectors)

        def terms(plan: Callable[[], Any]) -> tuple[Tensor, Tensor]:
            system = self.kernel._system(problem, plan)
            quadratic, share = system.quadratic_and_logdet(problem.whiten(vectors), True)
            whole = ranks.summed(
                torch.cat([quadratic, (share + problem.whitening_logdet() / ranks.count)[None]])
            )
            return whole[:-1], whole[-1]

        return self.kernel._plans.density(problem, functools.partial(self.kernel._plan, problem), terms)

    def _preconditioner(self) -> tuple[Any, Any, Any]:
        """GPyTorch's hook, for its own CG: P⁻¹ as a function, P, and log det P."""
        return self.kernel._hook(self)

    def cholesky(self, upper: bool = False) -> Any:
        return Inverse(self) if is_for_leave_one_out(self) else super().cholesky(upper)

    def _defers_cholesky(self) -> bool:
        return super()._defers_cholesky() and self.kernel._avoids_dense(self.shape[-1])

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        root = self.kernel._root(self) if method is None and is_large(self.shape[-1]) else None
        return super().root_decomposition(method) if root is None else RootLinearOperator(root)

    def _distinct(self) -> torch.Size:
        return torch.broadcast_shapes(self.gram._distinct(), distinct_shape((self.noise, 3)))

    def _size(self) -> torch.Size:
        size = self.gram.shape[-1] if self.observed is None else len(self.observed)
        return torch.Size((*self.noise.shape[:-3], size, size))

    @functools.cached_property
    def _rows(self) -> Tensor | slice:
        return slice(None) if self.observed is None else index_on(self.observed, self.device)

    def _multiply(self, member: Member, vectors: Tensor) -> Tensor:
        full = vectors.new_zeros(self.gram.shape[-1], vectors.shape[1])
        full[self._rows] = vectors
        noise = pick(self.noise, member, 3).double()
        noisy = (noise @ full.unflatten(0, noise.shape[:2])).flatten(0, 1)
        return (self.gram._multiply(member, full) + noisy)[self._rows]

    def _dense(self) -> Tensor:
        points, tasks = self.noise.shape[-3:-1]
        dense = self.gram.double()._dense().clone(memory_format=torch.contiguous_format)
        by_point = dense.unflatten(-1, (points, tasks)).unflatten(-3, (points, tasks))
        by_point.diagonal(dim1=-4, dim2=-2).add_(self.noise.movedim(-3, -1))
        return dense[..., self._rows, :][..., self._rows].to(self.dtype)

    def _diagonal(self) -> Tensor:
        noise = self.noise.diagonal(dim1=-2, dim2=-1).flatten(-2)
        return (self.gram.diagonal() + noise)[..., self._rows].to(self.dtype)

    def _over_columns(self, act: Any, vectors: Tensor) -> Tensor:
        if vectors.dim() > 1 and vectors.shape[-2] != self.shape[-1]:
            raise ValueError(
                f"The kernel has {self.shape[-1]} rows, but the targets have {vectors.shape[-2]}. "
                "Give one target for each row; a GradKernel has d + 1 rows for each point."
            )
        return super()._over_columns(act, vectors)

    def _plus_noise(self, other: LinearOperator) -> LinearOperator | None:
        blocks = None if self.observed is not None else noise_blocks(other, self.gram.outputs)
        if blocks is None:
            return None
        blocks = self.of(self.gram, blocks).noise
        size = max(self.noise.shape[-1], blocks.shape[-1])
        # Members that share their noise go on sharing it.
        a, b = (each[tuple(map(slice, distinct_shape((each, 3))))] for each in (self.noise, blocks))
        total = _in_blocks_of(size, a) + _in_blocks_of(size, b)
        return self.of(self.gram._expand_batch(blocks.shape[:-3]), total)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if (other < 0).any():
            return super()._mul_constant(other)
        return self._replaced(self.gram._mul_constant(other), self.noise * other[..., None, None, None])

    def _part(self, rows: Any, columns: Any) -> WrappedMatrix:
        size, block = self.gram.shape[-1], self.noise.shape[-1]
        if self.observed is None and isinstance(rows, slice) and isinstance(columns, slice):
            own, others = range(size)[rows], range(size)[columns]
            if all(
                r.step == 1 and r.start % self.gram.outputs == r.stop % self.gram.outputs == 0
                for r in (own, others)
            ):
                part = self.gram._part(rows, columns)
                if own.stop <= others.start or others.stop <= own.start:
                    return part
                if own == others:
                    return self._replaced(part, self.noise[..., own.start // block : own.stop // block, :, :])
        i, j = (torch.arange(size, device=self.device)[self._rows][index] for index in (rows, columns))
        noise = self.noise[..., i[:, None] // block, i[:, None] % block, j % block] * (
            i[:, None] // block == j // block
        )
        return self._densely(DenseLinearOperator(self.gram._part(i, j)._dense() + noise))

    def masked(self, mask: Tensor) -> "NoisyKernelMatrix":
        if not mask.any():
            raise ValueError(
                "Every target is NaN, at least in one member of the batch, so there is nothing to learn from."
            )
        if mask.all():
            return self
        kept = np.flatnonzero(mask.cpu().numpy())
        return self._replaced(observed=kept if self.observed is None else self.observed[kept])
