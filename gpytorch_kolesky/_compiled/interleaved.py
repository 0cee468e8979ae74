"""Dense algebra on LANES small matrices at once, one in each lane: the interleaved layout of batched BLAS.

Entry (i, j) of the matrix in lane l is `matrices[i, j·LANES + l]`. A vector is one row of such an array.
Each instruction then does the same step of every problem, so no lane is wasted on padding or on the other
triangle, and the square roots and divisions of the pivots are shared.
"""

from typing import Any

from numpy import ndarray

from .jit import inner
from .lanes import LANES, add_to, load, spread, sqrt, store

SPARE_ROWS = 2  # beyond the matrices' last, which `cholesky` overwrites


@inner
def _subtract_earlier_columns(matrices: ndarray, i: int, j: int) -> None:
    """A[i:i + 4, j:j + 2] −= L[i:i + 4, :j] L[j:j + 2, :j]ᵀ, in eight independent sums."""
    p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = spread(0.0)
    for k in range(0, j * LANES, LANES):
        p, q = load(matrices, j, k), load(matrices, j + 1, k)
        a0, a1 = load(matrices, i, k), load(matrices, i + 1, k)
        a2, a3 = load(matrices, i + 2, k), load(matrices, i + 3, k)
        p0, p1, p2, p3 = p0 - a0 * p, p1 - a1 * p, p2 - a2 * p, p3 - a3 * p
        q0, q1, q2, q3 = q0 - a0 * q, q1 - a1 * q, q2 - a2 * q, q3 - a3 * q
    _add_column(matrices, i, j * LANES, (p0, p1, p2, p3))
    _add_column(matrices, i, (j + 1) * LANES, (q0, q1, q2, q3))


@inner
def _add_column(matrices: ndarray, row: int, column: int, values: tuple) -> None:
    add_to(matrices, row, column, values[0])
    add_to(matrices, row + 1, column, values[1])
    add_to(matrices, row + 2, column, values[2])
    add_to(matrices, row + 3, column, values[3])


@inner
def cholesky(matrices: ndarray, size: int, vectors: ndarray, least: int) -> Any:
    """Overwrite the lower triangles with L, where LLᵀ = A, but with 1 / Lᵢᵢ on the diagonal. `size` is even.

    Returns lanes that are finite only where every pivot Lᵢᵢ² is positive, and at least the entry i of
    the vector `vectors[least]`.
    """
    soundness = spread(0.0)
    for j in range(
        0, size * LANES, LANES
    ):  # whatever they held could grow into slow subnormals or infinities
        store(matrices, size, j, spread(0.0))
        store(matrices, size + 1, j, spread(0.0))
    for j in range(0, size, 2):
        for i in range(j, size, 4):
            _subtract_earlier_columns(matrices, i, j)
        left, right = j * LANES, (j + 1) * LANES
        pivot = load(matrices, j, left)
        first = 1.0 / sqrt(pivot)
        below = load(matrices, j + 1, left) * first
        next_pivot = load(matrices, j + 1, right) - below * below
        second = 1.0 / sqrt(next_pivot)
        store(matrices, j, left, first)
        store(matrices, j + 1, left, below)
        store(matrices, j + 1, right, second)
        for i in range(j + 2, size):
            value = load(matrices, i, left) * first
            store(matrices, i, left, value)
            store(matrices, i, right, (load(matrices, i, right) - value * below) * second)
        soundness += first + sqrt(pivot - load(vectors, least, left))
        soundness += second + sqrt(next_pivot - load(vectors, least, right))
    return soundness


@inner
def solve_lower(roots: ndarray, size: int, vectors: ndarray, own: int) -> None:
    """Overwrite the vector `vectors[own]` with L⁻¹ times it, for L as `cholesky` leaves it."""
    for i in range(0, size, 2):
        left, right = i * LANES, (i + 1) * LANES
        first, second = load(vectors, own, left), load(vectors, own, right)
        for k in range(0, left, LANES):
            known = load(vectors, own, k)
            first, second = first - load(roots, i, k) * known, second - load(roots, i + 1, k) * known
        first *= load(roots, i, left)
        store(vectors, own, left, first)
        store(vectors, own, right, (second - load(roots, i + 1, left) * first) * load(roots, i + 1, right))


@inner
def solve_upper(roots: ndarray, size: int, vectors: ndarray, own: int) -> None:
    """Overwrite the vector `vectors[own]` with L⁻ᵀ times it, for L as `cholesky` leaves it."""
    for i in range(size - 2, -1, -2):
        left, right = i * LANES, (i + 1) * LANES
        second = load(vectors, own, right) * load(roots, i + 1, right)
        first = (load(vectors, own, left) - load(roots, i + 1, left) * second) * load(roots, i, left)
        store(vectors, own, left, first)
        store(vectors, own, right, second)
        for k in range(left - LANES, -1, -LANES):
            rest = load(vectors, own, k) - load(roots, i + 1, k) * second
            store(vectors, own, k, rest - load(roots, i, k) * first)
