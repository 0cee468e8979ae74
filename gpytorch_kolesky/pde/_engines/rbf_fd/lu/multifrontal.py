"""The multifrontal factorization and its solves.

Wide stencils make large fronts, on which SciPy's SuperLU is many times slower.
"""

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from ....._compiled.jit import compiled
from ....._compiled.threads import offsets
from ....._errors import ConvergenceError
from ....._memory import require_memory
from ....._sparsity.plan import inverse_permutation
from .dissection import Front, dissected

_BALANCINGS = 4


class Dissection:
    """Factors matrices whose i-th row and column both belong to the point `points[point_of[i]]`.

    It keeps its order of elimination for as long as the matrices' patterns stay within the one it knows.
    """

    def __init__(self, points: ndarray, point_of: ndarray) -> None:
        self._points, self._point_of = points, point_of
        self._pattern: sparse.csr_array | None = None

    def factored(self, matrix: sparse.csr_array, units: ndarray) -> "SparseLU":
        """Rows and columns beyond `point_of` may be dense, and come last. `units` are the unknowns' sizes."""
        if self._points.shape[1] == 1:  # The matrix is banded, which suits SuperLU.
            return SparseLU(matrix, units, None)
        pattern = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
        known = self._pattern if self._pattern is not None and self._pattern.shape == matrix.shape else None
        self._pattern = pattern.copy() if known is None else pattern + known
        if known is None or self._pattern.nnz > known.nnz:
            self._tree = dissected(self._pattern, self._points, self._point_of)
        return SparseLU(matrix, units, self._tree)


class SparseLU:
    """The LU factors of a matrix M: multifrontal, along a `tree` from `dissected`, or else SuperLU's.

    Rows are exchanged only within a front. Each front's block is the problem on a part of the domain with
    values given around it, so it is regular if the problem is elliptic.
    """

    def __init__(
        self, matrix: sparse.csr_array, units: ndarray, tree: tuple[ndarray, list[Front]] | None
    ) -> None:
        matrix, self._rows, self._columns = _balanced(matrix, units)
        self._superlu = None
        if tree is None:
            try:
                self._superlu = splu(matrix.T)
            except RuntimeError:
                raise ConvergenceError(
                    "The linearized equations are singular. Check the conditions, or pass initial=."
                ) from None
            return
        self._order, fronts = tree
        self._steps = list(zip(fronts, _factored(matrix, self._order, fronts), strict=True))

    def solve(self, rhs: ndarray, *, transposed: bool = False) -> ndarray:
        """x with Mx = rhs, or Mᵀx = rhs, for a vector or for columns."""
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        x = (before * rhs.T).T
        if self._superlu is not None:
            return (after * self._superlu.solve(x, "N" if transposed else "T").T).T
        x = x.take(self._order, 0)
        for (start, stop, later, _), (lu, pivots, left, right) in self._steps:
            if not transposed:
                x[start:stop] = dgetrs(lu, pivots, x[start:stop])[0]
            x[later] = x.take(later, 0) - (right.T if transposed else left) @ x[start:stop]
        for (start, stop, later, _), (lu, pivots, left, right) in reversed(self._steps):
            x[start:stop] -= (left.T if transposed else right) @ x.take(later, 0)
            if transposed:
                x[start:stop] = dgetrs(lu, pivots, x[start:stop], trans=1)[0]
        x[self._order] = x.copy()
        return (after * x.T).T


def _balanced(matrix: sparse.csr_array, units: ndarray) -> tuple[sparse.csr_array, ndarray, ndarray]:
    """RMC, and the diagonals of R and C, which give each row and column about unit length. So pivots have no
    units."""
    scaled = sparse.csr_array((matrix.data**2, matrix.indices.copy(), matrix.indptr), matrix.shape)
    transposed, columns = scaled.T, units**2
    for _ in range(_BALANCINGS):
        rows = 1 / (scaled @ columns).clip(1e-290)
        columns = 1 / (transposed @ rows).clip(1e-290)
    rows, columns = np.sqrt(rows), np.sqrt(columns)
    scaled.data = matrix.data * rows.repeat(np.diff(matrix.indptr)) * columns[matrix.indices]
    return scaled, rows, columns


def _factored(matrix: sparse.csr_array, order: ndarray, fronts: list[Front]) -> list[tuple[ndarray, ...]]:
    """For each front [[A, B], [C, D]]: the LU factors of A, C and A⁻¹B. D − CA⁻¹B passes to its parent.

    Each block is held transposed, which is how LAPACK works on it in place.
    """
    lines = [(own.indptr, own.indices, own.data) for own in (matrix.tocsc(), matrix)]
    turn, place = inverse_permutation(order), np.zeros(len(order), np.int64)
    updates, factors = dict[int, ndarray](), list[tuple[ndarray, ...]]()
    for number, (front, blocks) in enumerate(zip(fronts, _blocks_of(fronts), strict=True)):
        start, stop, later, children = front
        width, depth = stop - start, len(later)
        place[start:stop], place[later] = np.arange(width), np.arange(width, width + depth)
        blocks[3].fill(0.0)
        _add_lines(blocks, *lines, order[start:stop], turn, start, place)
        for child in children:
            places = place[fronts[child].later]
            _add_update(blocks, places, np.searchsorted(places, width), updates.pop(child))
        a, c, b, d = (own.T for own in blocks)
        pivots = dgetrf(a, overwrite_a=True)[1]
        if depth:
            dgetrs(a, pivots, b, overwrite_b=True)
            dgemm(-1.0, c, b, 1.0, d, overwrite_c=True)
        updates[number] = blocks[3]
        factors.append((a, pivots, c, b))
    return factors


def _blocks_of(fronts: list[Front]) -> list[tuple[ndarray, ...]]:
    """For each front, room for Aᵀ, Cᵀ and Bᵀ, which is zero; and for Dᵀ, which serves again once its parent
    has read it. New memory for each would cost as much in page faults as the sums do.

    The updates lie on two stacks, so that a front's is on the one and its children's are on top of the other.
    """
    widths, depths = np.array([(front.stop - front.start, len(front.later)) for front in fronts]).T
    side = np.zeros(len(fronts), int)
    for number in reversed(range(len(fronts))):
        side[fronts[number].children] = 1 - side[number]
    tops, bases = [0, 0], np.zeros(len(fronts), int)
    for number, front in enumerate(fronts):
        bases[number] = tops[side[number]]
        tops[side[number]] += depths[number] ** 2
        tops[1 - side[number]] -= np.square(depths[front.children]).sum()
    heights = [(bases + depths**2)[side == own].max(initial=0) for own in (0, 1)]
    starts = offsets(np.column_stack([widths**2, widths * depths, widths * depths]).ravel())
    what = f"Factoring {fronts[-1].stop:,} equations"
    require_memory(8.0 * (starts[-1] + sum(heights)), what, "Ask for less accuracy.")
    kept, stacks = np.split(np.zeros(starts[-1]), starts[1:-1]), [np.empty(height) for height in heights]
    return [
        (a.reshape(w, w), c.reshape(w, d), b.reshape(d, w), stacks[own][base : base + d * d].reshape(d, d))
        for a, c, b, w, d, own, base in zip(
            kept[::3], kept[1::3], kept[2::3], widths, depths, side, bases, strict=True
        )
    ]


@compiled
def _add_lines(
    blocks: tuple, columns: tuple, rows: tuple, own: ndarray, turn: ndarray, start: int, place: ndarray
) -> None:
    """Add the matrix's entries in a front's `own` columns and rows, whose turns begin at `start`."""
    (a, c, b, _), width = blocks, len(own)
    for i in range(width):
        for k in range(columns[0][own[i]], columns[0][own[i] + 1]):
            other = turn[columns[1][k]]
            if other >= start + width:
                c[i, place[other] - width] += columns[2][k]
            elif other >= start:
                a[i, other - start] += columns[2][k]
        for k in range(rows[0][own[i]], rows[0][own[i] + 1]):
            other = turn[rows[1][k]]
            if other >= start + width:
                b[place[other] - width, i] += rows[2][k]


@compiled
def _add_update(blocks: tuple, places: ndarray, split: int, update: ndarray) -> None:
    """Add a child's update at these places of a front, of which the first `split` are in A."""
    width = len(blocks[0])
    for i in range(len(places)):
        first, line = (0, places[i]) if i < split else (2, places[i] - width)
        own, later, added = blocks[first][line], blocks[first + 1][line], update[i]
        for j in range(split):
            own[np.uint64(places[j])] += added[j]
        for j in range(split, len(places)):
            later[np.uint64(places[np.uint64(j)] - width)] += added[np.uint64(j)]
