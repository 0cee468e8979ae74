"""The factor's columns and their gradient, compiled: one Cholesky factorization per supernode."""

import functools

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._compiled.dense import add_product, clear, solve_across, solve_lower, solve_upper
from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import LANES, add_to, entry, load, load_some, store
from ..._compiled.threads import in_parallel
from ..._sparsity.pattern import Pattern
from ..nugget import FIRST
from .block import (
    Block,
    BlockGrad,
    Matrix,
    as_array,
    block_costs,
    factor_block,
    gather_block,
    new_block,
    new_gradients,
    pack_columns,
    pull_back,
    select_own_rows,
    summed,
)
from .entries import Work
from .program import Compiled, Program


def columns(
    covariance: Compiled, noise: Tensor, low_rank: Tensor, pattern: Pattern, is_single: bool = False
) -> tuple[Tensor, ndarray]:
    """The packed values, in float32 if `is_single`, and the nugget that each supernode needed."""
    matrix = Matrix.of(covariance.features, noise, low_rank, noise[:0])
    # One of the two is empty, so that one compiled loop serves both.
    doubles, singles = np.empty(pattern.nnz * (not is_single)), np.empty(pattern.nnz * is_single, np.float32)
    nuggets = np.full(len(pattern.widths), FIRST)
    in_parallel(
        lambda start, stop, state: _columns(
            covariance.program, matrix, pattern, start, stop, nuggets, doubles, singles, *state
        ),
        block_costs(pattern),
        functools.partial(new_block, pattern, covariance.program, matrix),
    )
    return torch.from_numpy(singles if is_single else doubles), nuggets


def columns_grad(
    covariance: Compiled,
    noise: Tensor,
    low_rank: Tensor,
    pattern: Pattern,
    nuggets: ndarray,
    values: Tensor,
    values_grad: Tensor,
) -> tuple[Tensor, ...]:
    """Gradients by the noise, the low-rank part and the features. Blocks are factored again, not kept."""
    matrix = Matrix.of(covariance.features, noise, low_rank, noise[:0])
    known = (nuggets, as_array(values), as_array(values_grad))
    states = in_parallel(
        lambda start, stop, state: _columns_grad(
            covariance.program, matrix, pattern, start, stop, *known, *state
        ),
        block_costs(pattern),
        functools.partial(new_gradients, pattern, covariance.program, matrix),
    )
    features_grad, noise_grad, low_rank_grad, _ = summed(state[0] for state in states)
    return noise_grad, low_rank_grad, features_grad


@compiled
def _columns(
    program: Program,
    matrix: Matrix,
    pattern: Pattern,
    start: int,
    stop: int,
    nuggets: ndarray,
    doubles: ndarray,
    singles: ndarray,
    block: Block,
    work: Work,
) -> None:
    for supernode in range(start, stop):
        width = pattern.first[supernode + 1] - pattern.first[supernode]
        if not width:
            continue
        size = gather_block(matrix, pattern, supernode, block, work)
        nuggets[supernode] = factor_block(program, matrix, size, nuggets[supernode], block, work)
        select_own_rows(block.columns, size, width)
        solve_across(block.root, size, block.columns, width, len(singles) > 0)
        if len(singles):
            pack_columns(block.columns, size, width, singles, pattern.value_start[supernode])
        else:
            pack_columns(block.columns, size, width, doubles, pattern.value_start[supernode])


@compiled
def _columns_grad(
    program: Program,
    matrix: Matrix,
    pattern: Pattern,
    start: int,
    stop: int,
    nuggets: ndarray,
    values: ndarray,
    values_grad: ndarray,
    grad: Matrix,
    block_grad: BlockGrad,
    block: Block,
    work: Work,
) -> None:
    for supernode in range(start, stop):
        width = pattern.first[supernode + 1] - pattern.first[supernode]
        if not width:
            continue
        size = gather_block(matrix, pattern, supernode, block, work)
        factor_block(program, matrix, size, nuggets[supernode], block, work)
        _entries_grad(values, values_grad, pattern.value_start[supernode], size, width, block, block_grad)
        if matrix.low_rank.shape[1]:
            _low_rank_grad(matrix.low_rank, size, width, block, block_grad, grad.low_rank)
        pull_back(program, matrix, size, block_grad.entries, block, work, grad)


@inner
def _entries_grad(
    values: ndarray, values_grad: ndarray, place: int, size: int, width: int, block: Block, grad: BlockGrad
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
def _low_rank_grad(
    low_rank: ndarray, size: int, width: int, block: Block, grad: BlockGrad, out: ndarray
) -> None:
    """Σ (w uᵀ + u wᵀ) L over the columns u, without forming the sum: each row of L is read twice."""
    by_u, by_w = grad.low_rank_rows[0], grad.low_rank_rows[1]
    for c in range(width):
        clear(grad.low_rank_rows, 2, low_rank.shape[1])
        for i in range(size):
            row, u, w = low_rank[block.rows[i]], entry(grad.right, c, i), entry(grad.left, c, i)
            for k in range(0, len(row), LANES):
                part = load_some(row, k, len(row) - k)
                add_to(grad.low_rank_rows, 0, k, u * part)
                add_to(grad.low_rank_rows, 1, k, w * part)
        for i in range(size):
            row, u, w = out[block.rows[i]], entry(grad.right, c, i), entry(grad.left, c, i)
            for k in range(len(row)):
                row[k] += w * by_u[k] + u * by_w[k]
