"""The factor's columns and their gradient, compiled: one Cholesky factorization per supernode.

If a supernode's block is RᵀR, its columns of the factor are the last columns of R⁻¹.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._compiled.dense import add_product, cholesky, clear, group_of, solve_lower, solve_upper
from .._compiled.jit import compiled, inner
from .._compiled.lanes import LANES, entry, load, load_some, scratch, store
from .._compiled.threads import in_parallel, offsets
from .._sparsity.pattern import Pattern
from .covariance import RadialCovariance, as_array
from .entries import Work, fill_block, gather_panel, new_work, pull_back_block, scatter_panel
from .nugget import FIRST, GROWTH, LAST, LEAST_PIVOT
from .program import Program


class _Matrix(NamedTuple):
    """The kernel of `features`, plus diag(noise), less low_rank·low_rankᵀ; or the gradients by those."""

    features: ndarray
    noise: ndarray
    low_rank: ndarray


class _Block(NamedTuple):
    rows: ndarray
    least_pivots: ndarray
    root: ndarray
    low_rank: ndarray
    vectors: ndarray
    solved: ndarray


class _BlockGrad(NamedTuple):
    entries: ndarray
    left: ndarray
    right: ndarray
    low_rank_rows: ndarray


def _new_block(pattern: Pattern, program: Program, matrix: _Matrix) -> tuple[_Block, Work]:
    size, width = int(pattern.block_sizes.max()), int(pattern.widths.max())
    panels = (scratch(rows, size) for rows in (size, matrix.low_rank.shape[1], width, width))
    # Padded, or two threads' short vectors would share a cache line.
    block = _Block(np.zeros(size + 256, np.int64)[32:], np.zeros(size + 256)[32:], *panels)
    return block, new_work(program, matrix.features.shape[1], size)


def _costs(pattern: Pattern) -> ndarray:
    sizes = pattern.block_sizes.astype(float)
    return offsets(sizes * sizes * (2.0 + sizes / 100))


def columns(
    covariance: RadialCovariance, noise: Tensor, low_rank: Tensor, pattern: Pattern
) -> tuple[Tensor, ndarray]:
    """The packed values, and the nugget that each supernode needed."""
    matrix = _Matrix(*map(as_array, (covariance.features, noise, low_rank)))
    values, nuggets = np.empty(pattern.nnz), np.full(len(pattern.widths), FIRST)
    in_parallel(
        lambda start, stop, state: _columns(
            covariance.program, matrix, pattern, start, stop, nuggets, values, *state
        ),
        _costs(pattern),
        functools.partial(_new_block, pattern, covariance.program, matrix),
    )
    return torch.from_numpy(values), nuggets


def columns_grad(
    covariance: RadialCovariance,
    noise: Tensor,
    low_rank: Tensor,
    pattern: Pattern,
    nuggets: ndarray,
    values: Tensor,
    values_grad: Tensor,
) -> tuple[Tensor, ...]:
    """Gradients by the noise, the low-rank part and the features. Blocks are factored again, not kept."""
    matrix = _Matrix(*map(as_array, (covariance.features, noise, low_rank)))
    known = (nuggets, as_array(values), as_array(values_grad))
    size, width = int(pattern.block_sizes.max()), int(pattern.widths.max())

    def new_state() -> tuple:
        panels = scratch(size, size), scratch(2 * width, size), scratch(2 * width, size)
        block_grad = _BlockGrad(*panels, scratch(size, low_rank.shape[1]))
        grad = _Matrix(*(np.zeros(array.shape) for array in matrix))
        return grad, block_grad, *_new_block(pattern, covariance.program, matrix)

    states = in_parallel(
        lambda start, stop, state: _columns_grad(
            covariance.program, matrix, pattern, start, stop, *known, *state
        ),
        _costs(pattern),
        new_state,
    )
    features_grad, noise_grad, low_rank_grad = (
        torch.from_numpy(functools.reduce(np.ndarray.__iadd__, parts))
        for parts in zip(*(state[0] for state in states), strict=True)
    )
    return noise_grad, low_rank_grad, features_grad


@inner
def _factor_block(
    program: Program,
    matrix: _Matrix,
    pattern: Pattern,
    supernode: int,
    nugget: float,
    block: _Block,
    work: Work,
) -> int:
    """Returns the block's size, or −1 if it is not positive definite with this nugget."""
    size, rank = 0, matrix.low_rank.shape[1]
    for place in range(pattern.parent_start[supernode], pattern.parent_start[supernode + 1]):
        block.rows[size] = pattern.parents[place]
        size += 1
    for row in range(pattern.first[supernode], pattern.first[supernode + 1]):
        block.rows[size] = row
        size += 1
    gather_panel(matrix.features, block.rows, size, work.panel)
    fill_block(program, matrix.features, block.rows, size, size, np.bool_(True), work, block.root)
    for i in range(size):
        diagonal = entry(block.root, i, i) + matrix.noise[block.rows[i]]
        block.root[i, i], block.least_pivots[i] = diagonal * (1.0 + nugget), diagonal * nugget * LEAST_PIVOT
    if rank:
        gather_panel(matrix.low_rank, block.rows, size, block.low_rank)
        for i in range(0, size, 4):
            add_product(block.root, block.low_rank, block.low_rank, rank, -1.0, i, group_of(i), size)
    return size if cholesky(block.root, size, block.least_pivots) else -1


@compiled
def _columns(
    program: Program,
    matrix: _Matrix,
    pattern: Pattern,
    start: int,
    stop: int,
    nuggets: ndarray,
    values: ndarray,
    block: _Block,
    work: Work,
) -> None:
    for supernode in range(start, stop):
        width, size = pattern.first[supernode + 1] - pattern.first[supernode], -1
        while width and size < 0 and nuggets[supernode] <= LAST:
            size = _factor_block(program, matrix, pattern, supernode, nuggets[supernode], block, work)
            if size < 0:
                nuggets[supernode] *= GROWTH
        if size < 0:
            continue
        clear(block.vectors, width, size)
        for c in range(width):
            block.vectors[c, size - width + c] = 1.0
        solve_upper(block.root, size, block.vectors, block.solved, width)
        place = pattern.value_start[supernode]
        for c in range(width):
            for i in range(size - width + c + 1):
                values[place] = entry(block.solved, c, i)
                place += 1


@compiled
def _columns_grad(
    program: Program,
    matrix: _Matrix,
    pattern: Pattern,
    start: int,
    stop: int,
    nuggets: ndarray,
    values: ndarray,
    values_grad: ndarray,
    grad: _Matrix,
    block_grad: _BlockGrad,
    block: _Block,
    work: Work,
) -> None:
    for supernode in range(start, stop):
        width = pattern.first[supernode + 1] - pattern.first[supernode]
        if not width:
            continue
        size = _factor_block(program, matrix, pattern, supernode, nuggets[supernode], block, work)
        _entries_grad(values, values_grad, pattern.value_start[supernode], size, width, block, block_grad)
        for i in range(size):
            grad.noise[block.rows[i]] += 0.5 * entry(block_grad.entries, i, i)
        if matrix.low_rank.shape[1]:
            _low_rank_grad(matrix.low_rank, size, block, block_grad, grad.low_rank)
        for i in range(size):  # the lanes on the diagonal hold both (i, j) and (j, i)
            store(block_grad.entries, i, group_of(i), 0.5 * load(block_grad.entries, i, group_of(i)))
        clear(work.panel_grad, matrix.features.shape[1], size)
        pull_back_block(
            program,
            matrix.features,
            block.rows,
            size,
            size,
            np.bool_(True),
            work,
            block_grad.entries,
            grad.features,
        )
        scatter_panel(work.panel_grad, block.rows, size, grad.features)


@inner
def _entries_grad(
    values: ndarray, values_grad: ndarray, place: int, size: int, width: int, block: _Block, grad: _BlockGrad
) -> None:
    """Twice the gradient by the block: −Σ (w uᵀ + u wᵀ) over its columns u.

    Here w = R⁻¹h, and h is R⁻ᵀ times u's gradient, cut off after u's diagonal entry, which is halved.
    """
    for c in range(width):
        length = size - width + c + 1
        for j in range(0, size, LANES):
            column = load_some(values, place + j, length - j)
            store(grad.left, width + c, j, column)
            store(grad.right, c, j, column)
            store(block.vectors, c, j, load_some(values_grad, place + j, length - j))
        place += length
    solve_lower(block.root, size, block.vectors, block.solved, width)
    for c in range(width):
        block.solved[c, size - width + c] *= 0.5
        for i in range(size - width + c + 1, size):
            block.solved[c, i] = 0.0
    solve_upper(block.root, size, block.solved, grad.left, width)
    for c in range(width):
        for j in range(0, size, LANES):
            store(grad.right, width + c, j, load(grad.left, c, j))
    clear(grad.entries, (size + 3) & -4, size)
    for i in range(0, size, 4):
        add_product(grad.entries, grad.left, grad.right, 2 * width, -1.0, i, np.int64(0), size)


@inner
def _low_rank_grad(low_rank: ndarray, size: int, block: _Block, grad: _BlockGrad, out: ndarray) -> None:
    rank = low_rank.shape[1]
    for i in range(size):
        for k in range(rank):
            grad.low_rank_rows[i, k] = entry(low_rank, block.rows[i], k)
    clear(block.low_rank, (rank + 3) & -4, size)
    for k in range(0, rank, 4):
        add_product(block.low_rank, grad.low_rank_rows, grad.entries, size, -1.0, k, np.int64(0), size)
    scatter_panel(block.low_rank, block.rows, size, out)
