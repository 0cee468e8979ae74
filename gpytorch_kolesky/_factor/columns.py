"""KL-optimal columns: the one entry to both paths."""

from typing import Any

import torch
from torch import Tensor

from .._gradients import first_order_only
from .._sparsity.pattern import Pattern
from . import nugget
from .batched import columns as columns_torch
from .covariance import Covariance, RadialCovariance
from .loops import columns as columns_compiled
from .loops.interleaved import columns as columns_interleaved

# Of the diagonal. float32 reaches 1e±38, which leaves the rest of each row eighteen decades on either side.
_SINGLE_RANGE = 1e20
_CACHED = 2**20  # entries, or 8 MB: a smaller factor stays in the cache from sweep to sweep


def _path(covariance: Covariance, pattern: Pattern, rank: int) -> Any:
    """The fastest module, with `columns` and `columns_grad`, that serves this factor."""
    if not isinstance(covariance, RadialCovariance):
        return columns_torch
    return columns_interleaved if columns_interleaved.serves(covariance, pattern, rank) else columns_compiled


class _Columns(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, covariance: Covariance, pattern: Pattern, noise: Tensor, low_rank: Tensor, *tensors: Tensor
    ) -> Tensor:
        ctx.path = _path(covariance, pattern, low_rank.shape[1])
        values, ctx.nuggets = ctx.path.columns(covariance.with_tensors(*tensors), noise, low_rank, pattern)
        nugget.report(ctx.nuggets)
        ctx.covariance, ctx.pattern = covariance, pattern
        ctx.save_for_backward(values, noise, low_rank, *tensors)
        return values

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, noise, low_rank, *tensors = ctx.saved_tensors
        covariance = ctx.covariance.with_tensors(*tensors)
        gradients = ctx.path.columns_grad(covariance, noise, low_rank, ctx.pattern, ctx.nuggets, values, grad)
        return None, None, *gradients


def require_rows(covariance: Covariance, pattern: Pattern, noise: Tensor, beside: Tensor) -> None:
    """Raise unless the pattern, the noise and `beside` fit the rows: the compiled loops check no index."""
    size = len(covariance)
    if noise.shape != (size,) or len(beside) != size or pattern.first[-1] > size:
        raise ValueError(
            f"The plan has {pattern.first[-1]} rows, the noise {len(noise)} and the kernel {size}."
        )


def kl_columns(
    covariance: Covariance, pattern: Pattern, noise: Tensor | None = None, low_rank: Tensor | None = None
) -> Tensor:
    """The packed values of the factor U with this pattern whose (UUᵀ)⁻¹ is nearest to Θ in KL divergence.

    Θ = covariance + diag(noise) − low_rank·low_rankᵀ, with its rows in slots. A column whose rows are s, its
    own last, is Θₛₛ⁻¹e / √(eᵀΘₛₛ⁻¹e) for the last unit vector e. It is differentiable once.
    """
    like, size = covariance.tensors[0], len(covariance)
    noise = like.new_zeros(size) if noise is None else noise
    low_rank = like.new_zeros(size, 0) if low_rank is None else low_rank
    require_rows(covariance, pattern, noise, low_rank)
    return _Columns.apply(covariance, pattern, noise, low_rank, *covariance.tensors)


def compact_columns(covariance: Covariance, pattern: Pattern, noise: Tensor) -> Tensor:
    """As `kl_columns`, with no gradient. A sweep through a large factor waits for memory, so its values are
    float32, rounded as `solve_across` does. That error is lost in the pattern's, unless the pattern is full.
    """
    size, low_rank = len(noise), noise.new_zeros(len(noise), 0)
    require_rows(covariance, pattern, noise, low_rank)
    if isinstance(covariance, RadialCovariance) and _CACHED < pattern.nnz < size * (size + 1) // 2:
        values, nuggets = columns_compiled.columns(covariance, noise, low_rank, pattern, is_single=True)
        diagonal = values.numpy()[pattern.column_ends() - 1]
        if ((diagonal > 1 / _SINGLE_RANGE) & (diagonal < _SINGLE_RANGE)).all():
            nugget.report(nuggets)
            return values
    return kl_columns(covariance, pattern, noise).detach()
