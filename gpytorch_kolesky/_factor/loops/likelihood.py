"""A likelihood's two terms, yᵀUUᵀy and −log det UUᵀ, and their gradient, compiled.

Take a supernode with columns U, d = UUᵀy, and the weights α = Θ⁻¹y of its parents alone. By its block, its
terms have the gradients −(αdᵀ + dαᵀ + ddᵀ) and UUᵀ. Keeping α therefore spares a second factorization.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..._compiled.dense import add_product, clear, group_of, solve_across
from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import LANES, add_to, entry, load, load_some, store
from ..._compiled.threads import in_parallel
from ..._sparsity.pattern import Pattern
from ..nugget import FIRST
from .block import (
    Block,
    BlockGrad,
    Matrix,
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
from .program import Program


class Terms(NamedTuple):
    """What the factorization of the blocks leaves for the likelihood's terms, and for their gradient."""

    nuggets: ndarray
    white: ndarray  # Uᵀy, by slot
    deviations: ndarray  # 1 / U's diagonal, by slot
    values: ndarray  # packed; like the next, empty unless a gradient is wanted
    parent_weights: ndarray


def terms(program: Program, matrix: Matrix, pattern: Pattern, for_gradient: bool) -> Terms:
    """Factor each block with the targets y beside it. Keeps the columns and α only `for_gradient`."""
    size, nuggets = len(matrix.targets), np.full(len(pattern.widths), FIRST)
    kept = (np.empty(length * for_gradient) for length in (pattern.nnz, len(pattern.parents)))
    out = Terms(nuggets, np.zeros(size), np.ones(size), *kept)
    in_parallel(
        lambda start, stop, state: _terms(program, matrix, pattern, start, stop, out, *state),
        block_costs(pattern),
        functools.partial(new_block, pattern, program, matrix),
    )
    return out


def terms_grad(
    program: Program, matrix: Matrix, pattern: Pattern, known: Terms, scales: tuple[float, float]
) -> list[Tensor]:
    """The gradient of scales[0]·yᵀUUᵀy − scales[1]·log det UUᵀ, by each part of the matrix."""
    states = in_parallel(
        lambda start, stop, state: _terms_grad(program, matrix, pattern, start, stop, known, scales, *state),
        block_costs(pattern),
        functools.partial(new_gradients, pattern, program, matrix),
    )
    return summed(state[0] for state in states)


@compiled
def _terms(
    program: Program,
    matrix: Matrix,
    pattern: Pattern,
    start: int,
    stop: int,
    out: Terms,
    block: Block,
    work: Work,
) -> None:
    for supernode in range(start, stop):
        first, width = pattern.first[supernode], pattern.first[supernode + 1] - pattern.first[supernode]
        if not width:
            continue
        size = gather_block(matrix, pattern, supernode, block, work)
        out.nuggets[supernode] = factor_block(program, matrix, size, out.nuggets[supernode], block, work)
        parents = size - width
        for c in range(width):
            out.white[first + c] = entry(block.root, parents + c, size)
            out.deviations[first + c] = entry(block.root, parents + c, parents + c)
        if not len(out.values):
            continue
        select_own_rows(block.columns, size, width)
        for i in range(parents):
            block.columns[i, width] = entry(block.root, i, size)
        solve_across(block.root, size, block.columns, width + 1, np.bool_(False))
        pack_columns(block.columns, size, width, out.values, pattern.value_start[supernode])
        for i in range(parents):
            out.parent_weights[pattern.parent_start[supernode] + i] = entry(block.columns, i, width)


@compiled
def _terms_grad(
    program: Program,
    matrix: Matrix,
    pattern: Pattern,
    start: int,
    stop: int,
    known: Terms,
    scales: tuple[float, float],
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
        _entries_grad(pattern, supernode, size, width, known, scales, block_grad)
        for i in range(size):
            grad.targets[block.rows[i]] += 2.0 * scales[0] * entry(block_grad.left, width, i)
        pull_back(program, matrix, size, block_grad.entries, block, work, grad)


@inner
def _entries_grad(
    pattern: Pattern,
    supernode: int,
    size: int,
    width: int,
    known: Terms,
    scales: tuple[float, float],
    grad: BlockGrad,
) -> None:
    """Twice the gradient by a supernode's block, into `grad.entries`.

    It leaves the columns in the first rows of `grad.left`, then d, then α + d/2.
    """
    place, parent_start = pattern.value_start[supernode], pattern.parent_start[supernode]
    clear(grad.left, width + 1, size)
    for c in range(width):
        length, white = size - width + c + 1, known.white[pattern.first[supernode] + c]
        for j in range(0, size, LANES):
            column = load_some(known.values, place + j, length - j)
            store(grad.left, c, j, column)
            store(grad.right, c, j, scales[1] * column)
            add_to(grad.left, width, j, white * column)
        place += length
    for j in range(0, size, LANES):
        own = load(grad.left, width, j)
        middle = load_some(known.parent_weights, parent_start + j, size - width - j) + 0.5 * own
        store(grad.left, width + 1, j, middle)
        store(grad.right, width, j, -scales[0] * middle)
        store(grad.right, width + 1, j, -scales[0] * own)
    clear(grad.entries, (size + 3) & -4, size)
    for i in range(0, size, 4):
        add_product(grad.entries, grad.left, grad.right, width + 2, 2.0, i, group_of(i), size)
