"""What our operators share: float64 inside, the caller's dtype outside, and no unasked dense matrix."""

from typing import Any, Self

import numpy as np
import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._gradients import refuse_transforms
from .._kernels.structure import Member, pick
from .._memory import require_memory
from .batches import map_columns

_ENTRIES_AT_ONCE = 2**22  # 32 MB for each array of a chunk


class MemberwiseOperator(LinearOperator):
    """A batch of matrices that are computed one member at a time, in float64.

    Subclasses take a keyword `dtype`, and give their positional tensors the full batch shape.
    """

    def _distinct(self) -> torch.Size:
        """The batch's shape, with 1 along each axis where the members are copies of each other."""
        raise NotImplementedError

    def _multiply(self, member: Member, vectors: Tensor) -> Tensor:
        """One member times float64 vectors, (n, k)."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name]
            for name in ("_args_memo", "_differentiable_kwargs", "_nondifferentiable_kwargs")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        keywords = state["_differentiable_kwargs"] | state["_nondifferentiable_kwargs"]
        type(self).__init__(self, *state["_args_memo"], **keywords)

    def _replaced(self, *args: Any, **changes: Any) -> Self:
        """An operator of this class, with these positional tensors, if any, and these keywords changed."""
        return type(self)(*(args or self._args), **{**self._kwargs, **changes})

    def _over_columns(self, act: Any, vectors: Tensor) -> Tensor:
        """`act(member, float64 columns (n, k))` over our batch and the vectors', (..., n, k) or (n,)."""
        refuse_transforms()
        if vectors.dim() == 1:
            return self._over_columns(act, vectors[:, None])[..., 0]
        if vectors.shape[-2] != self.shape[-1]:
            raise ValueError(
                f"The matrix has {self.shape[-1]} columns, but the vectors have {vectors.shape[-2]} rows."
            )
        result = map_columns(self._distinct(), self.batch_shape, vectors, act)
        return result.to(torch.promote_types(self.dtype, vectors.dtype))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._over_columns(self._multiply, rhs)

    def matmul(self, other: Any) -> Any:
        # Our products are differentiable as they are, and would be computed twice by the base class.
        return (
            super().matmul(other)
            if isinstance(other, LinearOperator)
            else self._over_columns(self._multiply, other)
        )

    def _expand_batch(self, batch_shape: Any) -> Self:
        dims = self.batch_dim
        return self._replaced(*(arg.expand((*batch_shape, *arg.shape[dims:])) for arg in self._args))

    def repeat(self, *sizes: Any) -> LinearOperator:
        # Batched targets repeat an unbatched covariance, and the base class's wrapper would hide us.
        counts = tuple(sizes[0]) if len(sizes) == 1 and not isinstance(sizes[0], int) else sizes
        own = (1,) * (len(counts) - self.dim()) + tuple(self.batch_shape)
        if counts[-2:] != (1, 1) or any(min(pair) > 1 for pair in zip(counts[:-2], own, strict=True)):
            return super().repeat(*counts)
        return self._expand_batch(torch.broadcast_shapes(counts[:-2], own))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        distinct = self._distinct()
        numbers = torch.arange(distinct.numel(), device=self.device).reshape(distinct)
        wanted = numbers.expand(self.batch_shape)[tuple(batch)].expand(rows.shape)
        result = torch.zeros(rows.shape, dtype=torch.float64, device=self.device)
        for number, member in enumerate(np.ndindex(*distinct)):
            if (is_own := wanted == number).any():
                result[is_own] = self._entries(member, rows[is_own], columns[is_own] % self.shape[-1])
        return result.to(self.dtype)

    def _entries(self, member: Member, rows: Tensor, columns: Tensor) -> Tensor:
        size = self.shape[-1]
        result = torch.zeros(len(rows), dtype=torch.float64, device=self.device)
        for chunk in columns.unique().split(max(8, _ENTRIES_AT_ONCE // size)):
            units = (torch.arange(size, device=self.device)[:, None] == chunk).double()
            is_here = (columns >= chunk[0]) & (columns <= chunk[-1])
            result[is_here] = self._multiply(member, units)[
                rows[is_here], torch.searchsorted(chunk, columns[is_here])
            ]
        return result

    def _require_room_for_dense(self) -> None:
        shape = " × ".join(f"{size:,}" for size in self.shape)
        remedy = "Use products and solves, or take a smaller part of it."
        require_memory(4 * 8 * self.shape.numel(), f"The dense form of this {shape} matrix", remedy)

    def to_dense(self) -> Tensor:
        self._require_room_for_dense()
        return self.matmul(torch.eye(self.shape[-1], dtype=self.dtype, device=self.device))

    @property
    def dtype(self) -> torch.dtype:
        return self._nondifferentiable_kwargs["dtype"]

    def type(self, dtype: torch.dtype) -> Self:
        return self._replaced(dtype=dtype)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        like = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        moved = {name: value.to(device=like.device) for name, value in self._differentiable_kwargs.items()}
        return self._replaced(*(arg.to(device=like.device) for arg in self._args), **moved, dtype=like.dtype)


def number_at(numbers: Tensor, member: Member) -> int:
    """A member's entry in a batch of integers."""
    return int(pick(numbers, member, 0))
