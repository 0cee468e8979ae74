"""The exact product of a kernel matrix with vectors, and its gradient, without storing the matrix."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._compiled.dense import add_product, clear
from .._compiled.jit import compiled, inner
from .._compiled.lanes import entry, scratch
from .._compiled.threads import equal_costs, in_parallel
from .._gradients import first_order_only
from .covariance import Covariance, ModuleCovariance, RadialCovariance, as_array
from .entries import Work, fill_block, gather_panel, new_work, pull_back_block, scatter_panel
from .program import Program
from .recompute import Recomputation

# A compiled tile pairs _WIDTH rows of the left side, along the lanes, with _DEPTH of the right side.
_WIDTH, _DEPTH = 64, 48
_TORCH_TILE = 768
_DENSE_COLUMNS = 128


def kernel_product(left: Covariance, right: Covariance, vectors: Tensor) -> Tensor:
    """Cov(left, right) · vectors, for float64 vectors of shape (len(right), k)."""
    if len(vectors) != len(right):
        raise ValueError(
            f"The kernel matrix has {len(right)} columns, but the vectors have {len(vectors)} rows."
        )
    return _Product.apply(left, right, vectors, *left.tensors, *right.tensors)


def kernel_matrix(left: Covariance, right: Covariance) -> Tensor:
    """Cov(left, right), dense."""
    like = right.tensors[0]
    parts = (
        right.take(rows) for rows in np.array_split(np.arange(len(right)), -(-len(right) // _DENSE_COLUMNS))
    )
    return torch.cat(
        [
            kernel_product(left, part, torch.eye(len(part), dtype=like.dtype, device=like.device))
            for part in parts
        ],
        1,
    )


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Covariance, right: Covariance, vectors: Tensor, *tensors: Tensor) -> Tensor:
        ctx.sides = left, right
        ctx.save_for_backward(vectors, *tensors)
        return _multiply(*_rebuilt(left, right, tensors), vectors)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        vectors, *tensors = ctx.saved_tensors
        left, right = _rebuilt(ctx.sides[0], ctx.sides[1], tensors)
        vectors_grad = _multiply(right, left, grad) if ctx.needs_input_grad[2] else None
        if not any(ctx.needs_input_grad[3:]):
            return None, None, vectors_grad, *(None for _ in tensors)
        pull_back: Any = _compiled_grad if isinstance(left, RadialCovariance) else _torch_grad
        return None, None, vectors_grad, *pull_back(left, right, grad, vectors)


def _rebuilt(left: Any, right: Any, tensors: Any) -> tuple[Any, Any]:
    count = len(left.tensors)
    return left.with_tensors(*tensors[:count]), right.with_tensors(*tensors[count:])


def _multiply(left: Any, right: Any, vectors: Tensor) -> Tensor:
    if isinstance(left, RadialCovariance):
        return _compiled_product(left, right, vectors)
    out = vectors.new_zeros(len(left), vectors.shape[1])
    for rows, columns in _tiles(left, right):
        out[rows] += left.blocks(rows[None], right, columns[None])[0] @ vectors[columns]
    return out


def _tiles(left: ModuleCovariance, right: ModuleCovariance) -> Iterator[tuple[Tensor, Tensor]]:
    for rows in torch.arange(len(left), device=left.sites.device).split(_TORCH_TILE):
        for columns in torch.arange(len(right), device=left.sites.device).split(_TORCH_TILE):
            yield rows, columns


def _torch_grad(left: ModuleCovariance, right: ModuleCovariance, grad: Tensor, vectors: Tensor) -> tuple:
    with Recomputation(*left.tensors, *right.tensors) as again:
        for rows, columns in _tiles(left, right):
            a, b = _rebuilt(left, right, again.leaves)
            again.add(a.blocks(rows[None], b, columns[None])[0], grad[rows] @ vectors[columns].T)
    return again.gradients


def _tile_costs(left: RadialCovariance, right: RadialCovariance, count: int) -> ndarray:
    return equal_costs(-(-len(left) // _WIDTH), _WIDTH * len(right) * (1.0 + count / 16))


def _compiled_product(left: RadialCovariance, right: RadialCovariance, vectors: Tensor) -> Tensor:
    count = vectors.shape[1]
    padded, out = np.zeros((len(right), (count + 3) & -4)), np.empty((len(left), count))
    padded[:, :count] = vectors.detach().numpy()
    arrays = (
        as_array(left.features),
        as_array(right.features),
        np.arange(max(len(left), len(right))),
        padded,
        out,
    )
    in_parallel(
        lambda start, stop, state: _product_tiles(left.program, start, stop, *arrays, *state),
        _tile_costs(left, right, count),
        lambda: (
            new_work(left.program, left.features.shape[1], _WIDTH),
            scratch(_DEPTH, _WIDTH),
            scratch(count, _WIDTH),
        ),
    )
    return torch.from_numpy(out)


@compiled
def _product_tiles(
    program: Program,
    start: int,
    stop: int,
    left: ndarray,
    right: ndarray,
    rows: ndarray,
    vectors: ndarray,
    out: ndarray,
    work: Work,
    tile: ndarray,
    sums: ndarray,
) -> None:
    for i in range(start * _WIDTH, min(stop * _WIDTH, len(left)), _WIDTH):
        width = min(_WIDTH, len(left) - i)
        gather_panel(left, rows[i:], width, work.panel)
        clear(sums, vectors.shape[1], width)
        for j in range(0, len(right), _DEPTH):
            depth = min(_DEPTH, len(right) - j)
            fill_block(program, right, rows[j:], depth, width, np.bool_(False), work, tile)
            for k in range(0, vectors.shape[1], 4):
                add_product(sums, vectors[j:], tile, depth, 1.0, k, np.int64(0), width)
        for place in range(width):
            for k in range(out.shape[1]):
                out[i + place, k] = entry(sums, k, place)


def _compiled_grad(left: RadialCovariance, right: RadialCovariance, grad: Tensor, vectors: Tensor) -> tuple:
    count = vectors.shape[1]
    program = left.program._replace(zeros_are_fixed=right.zeros_are_fixed)
    transposed, left_grad = np.zeros((count, len(right) + 4)), np.zeros(left.features.shape)
    transposed[:, : len(right)] = vectors.detach().numpy().T
    rows = np.arange(max(len(left), len(right)))
    arrays = as_array(left.features), as_array(right.features), rows, as_array(grad), transposed, left_grad

    def new_state() -> tuple:
        panels = scratch(_DEPTH, _WIDTH), scratch(count, _WIDTH), scratch(count, _DEPTH)
        return np.zeros(right.features.shape), new_work(program, left.features.shape[1], _WIDTH), panels

    states = in_parallel(
        lambda start, stop, state: _grad_tiles(program, start, stop, *arrays, *state),
        _tile_costs(left, right, count),
        new_state,
    )
    right_grad = functools.reduce(np.ndarray.__iadd__, (state[0] for state in states))
    return torch.from_numpy(left_grad), torch.from_numpy(right_grad)


@compiled
def _grad_tiles(
    program: Program,
    start: int,
    stop: int,
    left: ndarray,
    right: ndarray,
    rows: ndarray,
    grad: ndarray,
    transposed: ndarray,
    left_grad: ndarray,
    right_grad: ndarray,
    work: Work,
    panels: tuple[ndarray, ndarray, ndarray],
) -> None:
    tile_grad, grad_panel, vectors_panel = panels
    for i in range(start * _WIDTH, min(stop * _WIDTH, len(left)), _WIDTH):
        width = min(_WIDTH, len(left) - i)
        gather_panel(left, rows[i:], width, work.panel)
        gather_panel(grad, rows[i:], width, grad_panel)
        clear(work.panel_grad, left.shape[1], width)
        for j in range(0, len(right), _DEPTH):
            depth = min(_DEPTH, len(right) - j)
            _copy_columns(transposed, j, depth, vectors_panel)
            clear(tile_grad, (depth + 3) & -4, width)
            for row in range(0, depth, 4):
                add_product(tile_grad, vectors_panel, grad_panel, grad.shape[1], 1.0, row, np.int64(0), width)
            pull_back_block(
                program, right, rows[j:], depth, width, np.bool_(False), work, tile_grad, right_grad
            )
        scatter_panel(work.panel_grad, rows[i:], width, left_grad)


@inner
def _copy_columns(source: ndarray, start: int, count: int, out: ndarray) -> None:
    for k in range(len(source)):
        for j in range(count):
            out[k, j] = entry(source, k, start + j)
