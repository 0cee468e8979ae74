"""The factor's columns and their gradient, LANES columns at a time.

Each column has a block Θ = LLᵀ of its parents and, last, its own row. The column is u = L⁻ᵀe, for the last
unit vector e. If h is the gradient by u, that by Θ is the gradient of uᵀΘw, where w = −L⁻ᵀz and z is L⁻¹h
with its last entry halved. Blocks are padded in front, with rows of the identity, to one even size.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...._compiled.interleaved import SPARE_ROWS, cholesky, solve_lower, solve_upper
from ...._compiled.jit import compiled, inner
from ...._compiled.lanes import LANES, WIDE, entry, load, scratch, spread, store
from ...._compiled.threads import equal_costs, in_parallel
from ...._sparsity.pattern import Pattern
from ...nugget import FIRST, GROWTH, LAST, LEAST_PIVOT
from ..block import Matrix, as_array, summed
from ..program import KIND, VALUES, Compiled, Program
from ..terms.work import Work
from .entries import fill_blocks, pull_back_blocks

# Rows. The triangles outgrow the cache: beside single blocks, 61 rows take 0.7 of the time and 128 take 1.4.
_LARGEST_BLOCK = 80
_NOISE, _LEAST_PIVOTS, _COLUMN, _ADJOINT, _NUGGETS, _SOUNDNESS = range(6)  # the rows of `Blocks.vectors`


class Blocks(NamedTuple):
    """One thread's scratch, in the interleaved layout."""

    rows: ndarray  # (size·LANES,): the row of the covariance at each place of a block, or −1 for padding
    panel: ndarray  # (features, size·LANES)
    panel_grad: ndarray
    roots: ndarray  # (size, size·LANES)
    vectors: ndarray


def serves(covariance: Compiled, pattern: Pattern, rank: int) -> bool:
    """Whether the kernel is a sum of radial terms of values, and each column has a small block to itself."""
    program, supernodes = covariance.program, len(pattern.first) - 1
    return (
        not rank
        and len(program.product_start) > len(program.terms)
        and (program.terms[:, KIND] == VALUES).all()
        and supernodes > 0
        and np.array_equal(pattern.first[1:], pattern.first[:-1] + 1)
        and _largest_block(pattern) <= _LARGEST_BLOCK
    )


def columns(
    covariance: Compiled, noise: Tensor, low_rank: Tensor, pattern: Pattern
) -> tuple[Tensor, ndarray]:
    """The packed values, and the nugget that each column needed. `low_rank` has no columns."""
    matrix, program = Matrix.of(covariance.features, noise, low_rank, noise[:0]), covariance.program
    values, nuggets = np.empty(pattern.nnz), np.full(len(pattern.first) - 1, FIRST)
    size = _largest_block(pattern)
    in_parallel(
        lambda start, stop, state: _columns(program, matrix, pattern, start, stop, nuggets, values, *state),
        _costs(len(nuggets), size),
        functools.partial(_new_scratch, matrix, size),
    )
    return torch.from_numpy(values), nuggets


def columns_grad(
    covariance: Compiled,
    noise: Tensor,
    low_rank: Tensor,
    pattern: Pattern,
    nuggets: ndarray,
    values: Tensor,
    values_grad: Tensor,
) -> tuple[Tensor, ...]:
    """Gradients by the noise, the empty low-rank part and the features. Blocks are factored again."""
    matrix, program = Matrix.of(covariance.features, noise, low_rank, noise[:0]), covariance.program
    known, size = (nuggets, as_array(values_grad)), _largest_block(pattern)
    states = in_parallel(
        lambda start, stop, state: _columns_grad(program, matrix, pattern, start, stop, *known, *state),
        _costs(len(nuggets), size),
        lambda: (matrix.zeros(), *_new_scratch(matrix, size)),
    )
    features_grad, noise_grad, low_rank_grad, _ = summed(state[0] for state in states)
    return noise_grad, low_rank_grad, features_grad


def _largest_block(pattern: Pattern) -> int:
    return int(np.diff(pattern.parent_start).max()) + 1


def _costs(count: int, size: int) -> ndarray:
    """For `in_parallel`, whose items are the groups of LANES columns."""
    return equal_costs(-(-count // LANES), LANES * size * size * (0.5 + size / 100))


def _new_scratch(matrix: Matrix, size: int) -> tuple[Blocks, Work]:
    size += size % 2
    width, features = size * LANES, matrix.features.shape[1]
    arrays = (scratch(rows, width) for rows in (features, features, size + SPARE_ROWS, _SOUNDNESS + 1))
    argument, basis, by_shape = (scratch(2, (size - 1) * width // 2 + WIDE) for _ in range(3))
    unused = scratch(0, 0)
    work = Work(argument, unused, unused, basis, by_shape, unused, unused, unused, scratch(1, width))
    return Blocks(np.zeros(width, np.int64), *arrays), work


@inner
def _gather(matrix: Matrix, pattern: Pattern, first: int, count: int, blocks: Blocks) -> int:
    """Read the rows of `count` blocks, from that supernode on. Returns their padded size."""
    size = 0
    for supernode in range(first, first + count):
        size = max(size, pattern.parent_start[supernode + 1] - pattern.parent_start[supernode] + 2 & -2)
    for lane in range(LANES):
        parents = stop = -1
        if lane < count:
            stop = pattern.parent_start[first + lane + 1]
            parents = stop - pattern.parent_start[first + lane]
            blocks.rows[(size - 1) * LANES + lane] = pattern.first[first + lane]
        for i in range(size - 1 - parents):
            blocks.rows[i * LANES + lane] = -1
        for i in range(size - 1 - parents, size - 1):
            blocks.rows[i * LANES + lane] = pattern.parents[np.uint64(stop - size + 1 + i)]
    for place in range(size * LANES):
        row = blocks.rows[place]
        blocks.vectors[_NOISE, place] = 1.0 if row < 0 else matrix.noise[row]
    for feature in range(matrix.features.shape[1]):
        for place in range(size * LANES):
            row = blocks.rows[place]
            blocks.panel[feature, place] = 0.0 if row < 0 else entry(matrix.features, row, feature)
    return size


@inner
def _solve_for_columns(
    program: Program, matrix: Matrix, size: int, for_gradient: bool, blocks: Blocks, work: Work
) -> None:
    """Factor the gathered blocks, with the nuggets in `vectors`, and leave their columns there."""
    roots, vectors = blocks.roots, blocks.vectors
    fill_blocks(program, matrix.features, blocks.panel, size, for_gradient, work, roots)
    nuggets = load(vectors, _NUGGETS, 0)
    for i in range(size):
        diagonal = load(roots, i, i * LANES) + load(vectors, _NOISE, i * LANES)
        store(roots, i, i * LANES, diagonal * (1.0 + nuggets))
        store(vectors, _LEAST_PIVOTS, i * LANES, diagonal * nuggets * LEAST_PIVOT)
        store(vectors, _COLUMN, i * LANES, spread(1.0 if i == size - 1 else 0.0))
    store(vectors, _SOUNDNESS, 0, cholesky(roots, size, vectors, np.int64(_LEAST_PIVOTS)))
    solve_upper(roots, size, vectors, np.int64(_COLUMN))


@compiled
def _columns(
    program: Program,
    matrix: Matrix,
    pattern: Pattern,
    start: int,
    stop: int,
    nuggets: ndarray,
    values: ndarray,
    blocks: Blocks,
    work: Work,
) -> None:
    for first in range(start * LANES, stop * LANES, LANES):
        count = min(LANES, len(nuggets) - first)
        size, is_done = _gather(matrix, pattern, first, count, blocks), False
        while not is_done:
            for lane in range(count):
                blocks.vectors[_NUGGETS, lane] = nuggets[first + lane]
            _solve_for_columns(program, matrix, size, np.bool_(False), blocks, work)
            is_done = True
            for lane in range(count):
                if not math.isfinite(blocks.vectors[_SOUNDNESS, lane]) and nuggets[first + lane] <= LAST:
                    nuggets[first + lane] *= GROWTH
                    is_done = False
        for lane in range(count):
            end = pattern.value_start[first + lane + 1]
            for i in range(size - end + pattern.value_start[first + lane], size):
                values[np.uint64(end - size + i)] = entry(blocks.vectors, _COLUMN, i * LANES + lane)


@compiled
def _columns_grad(
    program: Program,
    matrix: Matrix,
    pattern: Pattern,
    start: int,
    stop: int,
    nuggets: ndarray,
    values_grad: ndarray,
    grad: Matrix,
    blocks: Blocks,
    work: Work,
) -> None:
    vectors = blocks.vectors
    for first in range(start * LANES, stop * LANES, LANES):
        count = min(LANES, len(nuggets) - first)
        size = _gather(matrix, pattern, first, count, blocks)
        for j in range(0, size * LANES, LANES):
            store(vectors, _ADJOINT, j, spread(0.0))
            for feature in range(grad.features.shape[1]):
                store(blocks.panel_grad, feature, j, spread(0.0))
        for lane in range(count):
            vectors[_NUGGETS, lane], end = nuggets[first + lane], pattern.value_start[first + lane + 1]
            for i in range(size - end + pattern.value_start[first + lane], size):
                vectors[_ADJOINT, np.uint64(i * LANES + lane)] = -values_grad[np.uint64(end - size + i)]
        _solve_for_columns(program, matrix, size, np.bool_(True), blocks, work)
        solve_lower(blocks.roots, size, vectors, np.int64(_ADJOINT))
        store(vectors, _ADJOINT, (size - 1) * LANES, 0.5 * load(vectors, _ADJOINT, (size - 1) * LANES))
        solve_upper(blocks.roots, size, vectors, np.int64(_ADJOINT))
        pair = np.int64(_COLUMN), np.int64(_ADJOINT)
        pull_back_blocks(program, matrix.features, blocks.panel, size, vectors, pair, work, blocks.panel_grad)
        for place in range(size * LANES):
            row = blocks.rows[place]
            if row >= 0:
                grad.noise[row] += entry(vectors, _COLUMN, place) * entry(vectors, _ADJOINT, place)
                for feature in range(grad.features.shape[1]):
                    grad.features[row, feature] += entry(blocks.panel_grad, feature, place)
