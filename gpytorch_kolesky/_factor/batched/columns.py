"""The factor's columns and their gradient in batched torch, for any kernel on any device."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._sparsity.pattern import Pattern, ranges
from ..covariance import ModuleCovariance
from ..nugget import FIRST, GROWTH, LAST, LEAST_PIVOT
from .indices import index_on, kept_with
from .recompute import Recomputation

_ENTRIES_AT_ONCE = 2**19


class _Batch(NamedTuple):
    """Supernodes of like size, whose blocks are padded to the largest and factored together."""

    supernodes: ndarray
    rows: Tensor  # (supernodes, size): each block's parents and own rows
    sizes: Tensor  # (supernodes, 1): the rows of each block
    widths: Tensor  # (supernodes, 1): its own rows
    width: int  # the most of those
    places: Tensor  # of their columns among the factor's packed values


def _batches(pattern: Pattern, rank: int, device: torch.device) -> Iterable[_Batch]:
    """All supernodes, in batches small enough to bound the memory beside a low-rank part of this rank."""

    def make() -> Iterator[_Batch]:
        sizes, widths, starts = pattern.block_sizes, pattern.widths, pattern.value_start
        waiting = np.argsort(-sizes, kind="stable")
        waiting = waiting[widths[waiting] > 0]
        while len(waiting):
            size = sizes[waiting[0]]
            own, waiting = np.split(waiting, [max(1, _ENTRIES_AT_ONCE // (size * (size + rank)))])
            indices = pattern.block_rows(own, size), sizes[own, None], widths[own, None]
            places = index_on(ranges(starts[own], starts[own + 1] - starts[own]), device)
            rows, own_sizes, own_widths = (index_on(each, device) for each in indices)
            yield _Batch(own, rows, own_sizes, own_widths, int(widths[own].max()), places)

    return kept_with(pattern, device, ("batches", rank), make)


def _batch_columns(
    covariance: ModuleCovariance, noise: Tensor, low_rank: Tensor, batch: _Batch, nuggets: ndarray
) -> Tensor:
    """The batch's packed values. Raises the entries of `nuggets` until every block has a factorization."""
    supernodes, rows, sizes, widths, width, _ = batch
    size, device = rows.shape[1], noise.device
    place = torch.arange(size, device=device)
    is_real = place < sizes

    blocks = covariance.blocks(rows, covariance, rows) + torch.diag_embed(noise[rows])
    diagonal = blocks.diagonal(dim1=1, dim2=2).detach()
    if low_rank.shape[1]:
        blocks = blocks - low_rank[rows] @ low_rank[rows].mT
    identity = torch.eye(size, dtype=blocks.dtype, device=device)
    blocks = torch.where(is_real[:, :, None] & is_real[:, None], blocks, identity)
    while True:
        own = nuggets[supernodes, None]
        added = diagonal * is_real * (FIRST if own.max() == FIRST else torch.as_tensor(own, device=device))
        roots, failures = torch.linalg.cholesky_ex(blocks + torch.diag_embed(added))
        is_sound = (failures == 0) & (roots.diagonal(dim1=1, dim2=2).square() > LEAST_PIVOT * added).all(1)
        failed = supernodes[~is_sound.cpu().numpy()]
        nuggets[failed] *= GROWTH
        if not len(failed) or nuggets[failed].max() > LAST:
            break

    diagonal_rows = (sizes - widths + place[:width])[:, :, None]
    units = (place == diagonal_rows).to(blocks.dtype)
    solved = torch.linalg.solve_triangular(roots, units, upper=False, left=False)
    return solved[(place <= diagonal_rows) & (place[:width] < widths)[:, :, None]]


def columns(
    covariance: ModuleCovariance, noise: Tensor, low_rank: Tensor, pattern: Pattern
) -> tuple[Tensor, ndarray]:
    """The packed values, and the nugget that each supernode needed."""
    values, nuggets = noise.new_empty(pattern.nnz), np.full(len(pattern.widths), FIRST)
    for batch in _batches(pattern, low_rank.shape[1], noise.device):
        values[batch.places] = _batch_columns(covariance, noise, low_rank, batch, nuggets)
    return values, nuggets


def columns_grad(
    covariance: ModuleCovariance,
    noise: Tensor,
    low_rank: Tensor,
    pattern: Pattern,
    nuggets: ndarray,
    values: Tensor,
    values_grad: Tensor,
) -> tuple[Tensor | None, ...]:
    """Gradients by the noise, the low-rank part and the covariance's tensors."""
    with Recomputation(noise, low_rank, *covariance.tensors) as again:
        noise, low_rank, *tensors = again.leaves
        for batch in _batches(pattern, low_rank.shape[1], noise.device):
            part = _batch_columns(covariance.with_tensors(*tensors), noise, low_rank, batch, nuggets)
            again.add(part, values_grad[batch.places])
    return again.gradients
