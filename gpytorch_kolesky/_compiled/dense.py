"""Dense algebra on one small block, in scratch arrays padded to whole lanes.

LAPACK's call overhead exceeds the work at 30 rows, and its threads would spin beside ours.
"""

import math

from numpy import ndarray

from .jit import inner
from .lanes import LANES, add_to, entry, load, single, spread, store, total


@inner
def padded(size: int) -> int:
    """The size, rounded up to whole groups of lanes."""
    return (size + LANES - 1) & -LANES


@inner
def group_of(index: int) -> int:
    """The start of the group of lanes that holds `index`."""
    return index & -LANES


@inner
def add_product(
    out: ndarray, a: ndarray, b: ndarray, depth: int, sign: float, row: int, start: int, stop: int
) -> None:
    """out[row:row + 4, start:stop] += sign · a[:depth, row:row + 4]ᵀ b[:depth, start:stop]."""
    j = start
    while j + LANES < stop:  # two groups at once reuse each entry of `a`
        p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = spread(0.0)
        for k in range(depth):
            p, q = load(b, k, j), load(b, k, j + LANES)
            a0, a1 = entry(a, k, row), entry(a, k, row + 1)
            a2, a3 = entry(a, k, row + 2), entry(a, k, row + 3)
            p0, p1, p2, p3 = p0 + a0 * p, p1 + a1 * p, p2 + a2 * p, p3 + a3 * p
            q0, q1, q2, q3 = q0 + a0 * q, q1 + a1 * q, q2 + a2 * q, q3 + a3 * q
        _add_rows(out, row, j, sign, (p0, p1, p2, p3))
        _add_rows(out, row, j + LANES, sign, (q0, q1, q2, q3))
        j += 2 * LANES
    if j < stop:
        p0 = p1 = p2 = p3 = spread(0.0)
        for k in range(depth):
            p = load(b, k, j)
            p0, p1 = p0 + entry(a, k, row) * p, p1 + entry(a, k, row + 1) * p
            p2, p3 = p2 + entry(a, k, row + 2) * p, p3 + entry(a, k, row + 3) * p
        _add_rows(out, row, j, sign, (p0, p1, p2, p3))


@inner
def _add_rows(out: ndarray, row: int, column: int, sign: float, rows: tuple) -> None:
    add_to(out, row, column, sign * rows[0])
    add_to(out, row + 1, column, sign * rows[1])
    add_to(out, row + 2, column, sign * rows[2])
    add_to(out, row + 3, column, sign * rows[3])


@inner
def clear(matrix: ndarray, rows: int, columns: int, start: int = 0) -> None:
    """`matrix[:rows, start:columns] = 0`, in whole groups of lanes."""
    # Down the columns: along the rows LLVM would call memset, which costs more than these few stores.
    for j in range(start, columns, LANES):
        for i in range(rows):
            store(matrix, i, j, spread(0.0))


@inner
def cholesky(block: ndarray, size: int, columns: int, least_pivots: ndarray) -> bool:
    """Overwrite the upper triangle with R, where RᵀR is the block. False if a pivot is too small.

    Columns beyond `size` are multiplied by R⁻ᵀ on the way.
    """
    for first in range(0, size, 4):
        start = group_of(first)
        add_product(block, block, block, first, -1.0, first, start, columns)
        for i in range(first, min(first + 4, size)):
            pivot = entry(block, i, i)
            for k in range(first, i):
                pivot -= entry(block, k, i) * entry(block, k, i)
            if not pivot > least_pivots[i]:
                return False
            scale = 1.0 / math.sqrt(pivot)
            for j in range(start, columns, LANES):
                row = load(block, i, j)
                for k in range(first, i):
                    row -= entry(block, k, i) * load(block, k, j)
                store(block, i, j, scale * row)
    return True


@inner
def solve_across(root: ndarray, size: int, vectors: ndarray, count: int, is_single: bool) -> None:
    """Overwrite the first `count` columns of `vectors` with R⁻¹ times them, two groups of lanes at a time.

    If `is_single`, each entry is rounded to float32 as it is found, and those above make up for that. The
    residual of row i is then R[i, i] times the rounding; rounding afterwards would leave all of R's row.
    """
    for c in range(0, count, 2 * LANES):
        for first in range((size - 1) & -4, -1, -4):
            last = min(first + 4, size)
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = spread(0.0)
            for k in range(size - 1, last - 1, -1):
                p, q = load(vectors, k, c), load(vectors, k, c + LANES)
                a0, a1 = entry(root, first, k), entry(root, first + 1, k)
                a2, a3 = entry(root, first + 2, k), entry(root, first + 3, k)
                p0, p1, p2, p3 = p0 + a0 * p, p1 + a1 * p, p2 + a2 * p, p3 + a3 * p
                q0, q1, q2, q3 = q0 + a0 * q, q1 + a1 * q, q2 + a2 * q, q3 + a3 * q
            _add_rows(vectors, first, c, -1.0, (p0, p1, p2, p3))
            _add_rows(vectors, first, c + LANES, -1.0, (q0, q1, q2, q3))
            for i in range(last - 1, first - 1, -1):
                scale, p, q = 1.0 / entry(root, i, i), load(vectors, i, c), load(vectors, i, c + LANES)
                for k in range(last - 1, i, -1):
                    a0 = entry(root, i, k)
                    p, q = p - a0 * load(vectors, k, c), q - a0 * load(vectors, k, c + LANES)
                store(vectors, i, c, single(scale * p) if is_single else scale * p)
                store(vectors, i, c + LANES, single(scale * q) if is_single else scale * q)


@inner
def solve_upper(root: ndarray, size: int, vectors: ndarray, out: ndarray, count: int) -> None:
    """out[c] = R⁻¹ vectors[c], for `count` vectors."""
    clear(out, count, size)
    for i in range(size - 1, -1, -1):
        scale = 1.0 / entry(root, i, i)
        for c in range(0, count - 3, 4):  # four sums share the row, and do not wait for each other
            s0 = s1 = s2 = s3 = spread(0.0)
            for j in range(group_of(size - 1), group_of(i), -LANES):
                row = load(root, i, j)
                s0, s1 = s0 + row * load(out, c, j), s1 + row * load(out, c + 1, j)
                s2, s3 = s2 + row * load(out, c + 2, j), s3 + row * load(out, c + 3, j)
            for k, known in enumerate((total(s0), total(s1), total(s2), total(s3))):
                out[c + k, i] = scale * _less_own_group(root, size, out, c + k, i, vectors[c + k, i] - known)
        for c in range(count & -4, count):
            s0 = spread(0.0)
            for j in range(group_of(size - 1), group_of(i), -LANES):
                s0 += load(root, i, j) * load(out, c, j)
            out[c, i] = scale * _less_own_group(root, size, out, c, i, vectors[c, i] - total(s0))


@inner
def _less_own_group(root: ndarray, size: int, out: ndarray, c: int, i: int, rest: float) -> float:
    """rest − Σ R[i, j] out[c, j], over the j > i in the group of lanes that holds i.

    Entries just stored are read singly: a wide load would wait for those stores.
    """
    for j in range(min(group_of(i) + LANES, size) - 1, i, -1):
        rest -= entry(root, i, j) * entry(out, c, j)
    return rest


@inner
def solve_lower(root: ndarray, size: int, vectors: ndarray, out: ndarray, count: int) -> None:
    """out[c] = R⁻ᵀ vectors[c], for `count` vectors, which are used up."""
    for i in range(size):
        scale = 1.0 / entry(root, i, i)
        for c in range(count):
            value = entry(vectors, c, i) * scale
            out[c, i] = value
            for j in range(group_of(i), size, LANES):
                add_to(vectors, c, j, -value * load(root, i, j))
