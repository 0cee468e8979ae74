"""A dense kernel matrix, and the way back from a gradient by it, one tile at a time."""

import functools

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._compiled.dense import clear
from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import LANES, entry, load_some, scratch, store
from ..._compiled.threads import equal_costs, in_parallel
from .block import as_array
from .entries import Work, fill_block, gather_panel, new_work, pull_back_block, scatter_panel
from .program import Compiled, Program

_HEIGHT, _WIDTH = 64, 128  # of a tile: its panel is gathered once, and its rows are whole runs of memory


def _tile_costs(left: ndarray, right: ndarray) -> ndarray:
    tiles = -(-len(left) // _HEIGHT) * -(-len(right) // _WIDTH)
    return equal_costs(tiles, 2.0 * min(_HEIGHT, len(left)) * min(_WIDTH, len(right)))


def _new_tile(program: Program, features: ndarray) -> tuple[Work, ndarray]:
    return new_work(program, features.shape[1], _WIDTH), scratch(_HEIGHT, _WIDTH)


def matrix(left: Compiled, right: Compiled, upper: bool = False) -> Tensor:
    """The dense covariance of two lists of rows. With `upper`, what lies below the diagonal is undefined."""
    program, a, b = left.program, as_array(left.features), as_array(right.features)
    rows, out = np.arange(max(len(a), len(b))), np.empty((len(a), len(b)))
    in_parallel(
        lambda start, stop, state: _fill_tiles(program, start, stop, a, b, rows, upper, out, *state),
        _tile_costs(a, b),
        functools.partial(_new_tile, program, a),
    )
    return torch.from_numpy(out)


def matrix_grad(left: Compiled, right: Compiled, grad: Tensor) -> tuple[Tensor, ...]:
    """From the gradient by that matrix to the gradients by the features of each side."""
    if not grad.is_contiguous() and grad.T.is_contiguous():  # as LAPACK leaves it
        return matrix_grad(right, left, grad.T)[::-1]
    program, a, b = left.program, as_array(left.features), as_array(right.features)
    rows, flat = np.arange(max(len(a), len(b))), as_array(grad).ravel()
    states = in_parallel(
        lambda start, stop, state: _pull_back_tiles(program, start, stop, a, b, rows, flat, *state),
        _tile_costs(a, b),
        lambda: (np.zeros(a.shape), np.zeros(b.shape), *_new_tile(program, a)),
    )
    return tuple(torch.from_numpy(sum(state[side] for state in states)) for side in (0, 1))


@inner
def _bounds(tile: int, rows: int, columns: int) -> tuple[int, int, int, int]:
    """A tile's first row and column, its height and its width."""
    across = (columns + _WIDTH - 1) // _WIDTH
    top, first = tile // across * _HEIGHT, tile % across * _WIDTH
    return top, first, min(_HEIGHT, rows - top), min(_WIDTH, columns - first)


@compiled
def _fill_tiles(
    program: Program,
    start: int,
    stop: int,
    left: ndarray,
    right: ndarray,
    rows: ndarray,
    upper: bool,
    out: ndarray,
    work: Work,
    tile: ndarray,
) -> None:
    for number in range(start, stop):
        top, first, height, width = _bounds(number, len(left), len(right))
        if upper and first + width <= top:
            continue
        gather_panel(right, rows[first:], width, work.panel)
        fill_block(program, left, rows[top:], height, width, np.bool_(False), work, tile)
        for i in range(height):
            for j in range(width):
                out[np.uint64(top + i), np.uint64(first + j)] = entry(tile, i, j)


@compiled
def _pull_back_tiles(
    program: Program,
    start: int,
    stop: int,
    left: ndarray,
    right: ndarray,
    rows: ndarray,
    grad: ndarray,
    left_grad: ndarray,
    right_grad: ndarray,
    work: Work,
    tile: ndarray,
) -> None:
    for number in range(start, stop):
        top, first, height, width = _bounds(number, len(left), len(right))
        gather_panel(right, rows[first:], width, work.panel)
        clear(work.panel_grad, right.shape[1], width)
        for i in range(height):
            for j in range(0, width, LANES):
                store(tile, i, j, load_some(grad, (top + i) * len(right) + first + j, width - j))
        pull_back_block(program, left, rows[top:], height, width, np.bool_(False), work, tile, left_grad)
        scatter_panel(work.panel_grad, rows[first:], width, right_grad)
