"""A kernel matrix times vectors, and the gradient of that, one tile at a time."""

import functools

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._compiled.dense import add_product, clear
from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import entry, scratch
from ..._compiled.threads import equal_costs, in_parallel
from .block import as_array
from .entries import Work, fill_block, gather_panel, new_work, pull_back_block, scatter_panel
from .program import Compiled, Program

# A tile pairs _WIDTH rows of the left side, along the lanes, with _DEPTH of the right side: it fits the
# first cache.
_WIDTH, _DEPTH = 64, 48


def _tile_costs(left: Compiled, right: Compiled, count: int) -> ndarray:
    return equal_costs(-(-len(left.features) // _WIDTH), _WIDTH * len(right.features) * (1.0 + count / 16))


def product(left: Compiled, right: Compiled, vectors: Tensor) -> Tensor:
    """Cov(left, right) · vectors, for vectors (len(right), k), without storing the matrix."""
    count = vectors.shape[1]
    padded, out = np.zeros((len(right.features), (count + 3) & -4)), np.empty((len(left.features), count))
    padded[:, :count] = vectors.detach().numpy()
    arrays = (
        as_array(left.features),
        as_array(right.features),
        np.arange(max(len(left.features), len(right.features))),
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


def product_grad(left: Compiled, right: Compiled, grad: Tensor, vectors: Tensor) -> tuple:
    """From the gradient by that product, (len(left), k), to the gradients by the features of each side."""
    count = vectors.shape[1]
    program = left.program._replace(zeros_are_fixed=right.program.zeros_are_fixed)
    transposed, left_grad = np.zeros((count, len(right.features) + 4)), np.zeros(left.features.shape)
    transposed[:, : len(right.features)] = vectors.detach().numpy().T
    rows = np.arange(max(len(left.features), len(right.features)))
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
