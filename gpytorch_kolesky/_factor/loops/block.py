"""One supernode's block in compiled code: its Cholesky factor, its columns, and the way back to the rows.

If a block is RᵀR, the supernode's columns of the sparse factor are the last columns of R⁻¹.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._compiled.dense import add_product, cholesky, clear, group_of, padded
from ..._compiled.jit import inner
from ..._compiled.lanes import LANES, entry, load, scratch, store
from ..._compiled.threads import offsets
from ..._sparsity.pattern import Pattern
from ..nugget import GROWTH, LAST, LEAST_PIVOT
from .entries import Work, fill_block, gather_panel, new_work, pull_back_block, scatter_panel
from .program import Program

_RANK_AT_ONCE = 64  # rows of the low-rank panel: they stay in the cache while the block is swept


def as_array(tensor: Tensor) -> ndarray:
    return tensor.detach().contiguous().numpy()


class Matrix(NamedTuple):
    """The kernel of `features`, plus diag(noise), less low_rank·low_rankᵀ; or the gradients by those."""

    features: ndarray
    noise: ndarray
    low_rank: ndarray
    targets: ndarray  # empty, or a vector y whose R⁻ᵀy appears beside each block's R

    @classmethod
    def of(cls, *parts: Tensor) -> "Matrix":
        return cls(*map(as_array, parts))

    def zeros(self) -> "Matrix":
        return Matrix(*(np.zeros(part.shape) for part in self))


class Block(NamedTuple):
    """One thread's scratch for a supernode's block, which `root` holds and then its Cholesky factor R."""

    rows: ndarray
    least_pivots: ndarray
    root: ndarray
    low_rank: ndarray
    vectors: ndarray
    solved: ndarray
    columns: ndarray  # (block, width + 1), where `vectors` and `solved` are the other way round


class BlockGrad(NamedTuple):
    """One thread's scratch for the gradient by a block. `entries` is twice that, made as leftᵀright."""

    entries: ndarray
    left: ndarray
    right: ndarray
    low_rank_rows: ndarray


def new_block(pattern: Pattern, program: Program, matrix: Matrix) -> tuple[Block, Work]:
    size, width = int(pattern.block_sizes.max()), int(pattern.widths.max())
    panels = [scratch(rows, size + 1) for rows in (size, matrix.low_rank.shape[1], width + 1, width + 1)]
    panels.append(scratch(size, width + 1 + LANES))  # `solve_across` takes two groups of lanes at a time
    # Padded, or two threads' short vectors would share a cache line.
    block = Block(np.zeros(size + 256, np.int64)[32:], np.zeros(size + 256)[32:], *panels)
    return block, new_work(program, matrix.features.shape[1], size)


def new_gradients(
    pattern: Pattern, program: Program, matrix: Matrix
) -> tuple[Matrix, BlockGrad, Block, Work]:
    """One thread's sums, and its scratch."""
    size, depth = int(pattern.block_sizes.max()), 2 * int(pattern.widths.max()) + 1
    shapes = (size, size), (depth, size), (depth, size), (size, matrix.low_rank.shape[1])
    block_grad = BlockGrad(*(scratch(*shape) for shape in shapes))
    return matrix.zeros(), block_grad, *new_block(pattern, program, matrix)


def summed(grads: Iterable[Matrix]) -> list[Tensor]:
    """The gradients by each part of a `Matrix`, added over the threads."""
    return [
        torch.from_numpy(functools.reduce(np.ndarray.__iadd__, parts)) for parts in zip(*grads, strict=True)
    ]


def block_costs(pattern: Pattern) -> ndarray:
    """The `costs` of the supernodes, as `in_parallel` takes them."""
    sizes = pattern.block_sizes.astype(float)
    return offsets(sizes * sizes * (2.0 + sizes / 100))


@inner
def gather_block(matrix: Matrix, pattern: Pattern, supernode: int, block: Block, work: Work) -> int:
    """List the supernode's parents and own rows, and put their features in the panel. Returns their count."""
    size = 0
    for place in range(pattern.parent_start[supernode], pattern.parent_start[supernode + 1]):
        block.rows[size] = pattern.parents[place]
        size += 1
    for row in range(pattern.first[supernode], pattern.first[supernode + 1]):
        block.rows[size] = row
        size += 1
    gather_panel(matrix.features, block.rows, size, work.panel)
    return size


@inner
def factor_block(
    program: Program, matrix: Matrix, size: int, nugget: float, block: Block, work: Work
) -> float:
    """Fill the gathered block and factor it as RᵀR, raising the nugget until that succeeds.

    Returns the nugget that it needed. One above LAST means that none was enough.
    """
    rank, columns = matrix.low_rank.shape[1], size + min(len(matrix.targets), 1)
    while nugget <= LAST:
        fill_block(program, matrix.features, block.rows, size, size, np.bool_(True), work, block.root)
        for i in range(size):
            diagonal = entry(block.root, i, i) + matrix.noise[block.rows[i]]
            block.root[i, i] = diagonal * (1.0 + nugget)
            block.least_pivots[i] = diagonal * nugget * LEAST_PIVOT
        if rank:
            gather_panel(matrix.low_rank, block.rows, size, block.low_rank)
            for k in range(0, rank, _RANK_AT_ONCE):
                part, depth = block.low_rank[k:], min(_RANK_AT_ONCE, rank - k)
                for i in range(0, size, 4):
                    add_product(block.root, part, part, depth, -1.0, i, group_of(i), size)
        if columns > size:
            clear(block.root, size, columns, padded(size))
            for i in range(size):
                block.root[i, size] = matrix.targets[block.rows[i]]
        if cholesky(block.root, size, columns, block.least_pivots):
            break
        nugget *= GROWTH
    return nugget


@inner
def select_own_rows(columns: ndarray, size: int, width: int) -> None:
    """Fill `columns` with the last `width` unit vectors, which R⁻¹ turns into the supernode's columns."""
    clear(columns, padded(size), width + 1 + LANES)
    for c in range(width):
        columns[size - width + c, c] = 1.0


@inner
def pack_columns(columns: ndarray, size: int, width: int, values: ndarray, place: int) -> None:
    """Copy a supernode's columns, each down to its diagonal entry, into the factor's values at `place`."""
    for c in range(width):
        for i in range(size - width + c + 1):
            values[np.uint64(place + i)] = entry(columns, i, c)
        place += size - width + c + 1


@inner
def pull_back(
    program: Program, matrix: Matrix, size: int, entries: ndarray, block: Block, work: Work, grad: Matrix
) -> None:
    """From a `BlockGrad`'s entries, on and above the diagonal, to the noise and the features."""
    for i in range(size):
        grad.noise[block.rows[i]] += 0.5 * entry(entries, i, i)
    for i in range(size):  # the lanes on the diagonal hold both (i, j) and (j, i)
        store(entries, i, group_of(i), 0.5 * load(entries, i, group_of(i)))
    clear(work.panel_grad, matrix.features.shape[1], size)
    pull_back_block(
        program, matrix.features, block.rows, size, size, np.bool_(True), work, entries, grad.features
    )
    scatter_panel(work.panel_grad, block.rows, size, grad.features)
