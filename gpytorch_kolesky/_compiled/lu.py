"""Gaussian elimination of one small block that need not be definite, in scratch arrays padded to lanes.

Whole groups of lanes are updated at once, so entries that are already spent hold leftovers, which nothing
reads.
"""

from numpy import ndarray

from .dense import clear, group_of
from .jit import inner
from .lanes import LANES, add_to, entry, load, store


@inner
def eliminate(upper: ndarray, lower: ndarray, order: ndarray, size: int) -> None:
    """Factor the block A in `upper` as A[order] = LU, with partial pivoting. L's unit diagonal is left
    out."""
    clear(lower, size, size)
    for i in range(size):
        order[i] = i
    best = 0
    for i in range(size):
        best = i if abs(entry(upper, i, 0)) > abs(entry(upper, best, 0)) else best
    for k in range(size):
        start = group_of(k)
        order[k], order[best] = order[best], order[k]
        _swap_rows(upper, k, best, start, size)
        _swap_rows(lower, k, best, 0, k)
        scale, largest = 1.0 / entry(upper, k, k), -1.0
        for i in range(k + 1, size):
            lower[i, k] = factor = entry(upper, i, k) * scale
            following = abs(entry(upper, i, k + 1) - factor * entry(upper, k, k + 1))
            if following > largest:
                best, largest = i, following
        for j in range(group_of(k + 1), size, LANES):
            row = load(upper, k, j)
            for i in range(k + 1, size):
                store(upper, i, j, load(upper, i, j) - entry(lower, i, k) * row)


@inner
def _swap_rows(matrix: ndarray, a: int, b: int, start: int, stop: int) -> None:
    for j in range(start, stop, LANES):
        row = load(matrix, a, j)
        store(matrix, a, j, load(matrix, b, j))
        store(matrix, b, j, row)


@inner
def solve_transposed(
    upper: ndarray, lower: ndarray, order: ndarray, size: int, vectors: ndarray, spare: ndarray, count: int
) -> None:
    """Overwrite `count` rows of `vectors` with A⁻ᵀ times them, for A as `eliminate` left it."""
    clear(spare, count, size)
    for k in range(size):
        scale = 1.0 / entry(upper, k, k)
        for c in range(count):
            spare[c, k] = value = entry(vectors, c, k) * scale
            for j in range(group_of(k + 1), size, LANES):
                add_to(vectors, c, j, -value * load(upper, k, j))
    for k in range(size - 1, -1, -1):
        for c in range(count):
            vectors[c, order[k]] = value = entry(spare, c, k)
            for j in range(0, k, LANES):
                add_to(spare, c, j, -value * load(lower, k, j))
