"""Batches, one member at a time. Members that are broadcast copies of each other are computed once."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._kernels.structure import Member


def distinct_shape(*tensors: tuple[Tensor, int]) -> torch.Size:
    """The batch shape of (tensor, event dimensions) pairs, with 1 where all of them are mere copies."""
    shapes = []
    for tensor, event_dims in tensors:
        dims = range(tensor.dim() - event_dims)
        shapes.append([tensor.shape[dim] if tensor.stride(dim) else 1 for dim in dims])
    return torch.Size(np.broadcast_shapes(*shapes))


def groups_of(distinct: torch.Size, full: torch.Size) -> Iterator[tuple[Member, np.ndarray]]:
    """Each distinct member, and its flat positions in the batch that it is broadcast to."""
    numbers = np.broadcast_to(np.arange(distinct.numel()).reshape(distinct), full)
    positions = np.argsort(numbers, axis=None, kind="stable").reshape(distinct.numel(), -1)
    return zip(np.ndindex(*distinct), positions, strict=True)


def map_groups(
    distinct: torch.Size, full: torch.Size, compute: Callable[[Member, np.ndarray], Tensor]
) -> Tensor:
    """(*full, ...), from `compute(member, positions)` of shape (len(positions), ...)."""
    groups = list(groups_of(distinct, full))
    results = [compute(*group) for group in groups]
    if len(groups) == 1:
        return results[0].reshape((*full, *results[0].shape[1:]))
    back = np.argsort(np.concatenate([positions for _, positions in groups]))
    return torch.cat(results)[torch.as_tensor(back, device=results[0].device)].unflatten(0, full)


def at_positions(tensor: Tensor, event_dims: int, full: torch.Size, positions: np.ndarray) -> Tensor:
    """(len(positions), *event) out of the tensor broadcast to the batch `full`."""
    expanded = tensor.expand((*full, *tensor.shape[tensor.dim() - event_dims :]))
    if not full:
        return expanded[None]
    return expanded[
        tuple(torch.as_tensor(i, device=tensor.device) for i in np.unravel_index(positions, full))
    ]


def map_columns(
    distinct: torch.Size, batch: torch.Size, vectors: Tensor, act: Callable[[Member, Tensor], Tensor]
) -> Tensor:
    """`act(member, float64 columns (n, k))` over a batch of operators and of vectors (..., n, k)."""
    full = torch.broadcast_shapes(batch, vectors.shape[:-2])

    def compute(member: Member, positions: np.ndarray) -> Tensor:
        columns = at_positions(vectors, 2, full, positions).movedim(0, 1).flatten(1).double()
        return act(member, columns).unflatten(1, (len(positions), vectors.shape[-1])).movedim(1, 0)

    return map_groups(distinct, full, compute)
