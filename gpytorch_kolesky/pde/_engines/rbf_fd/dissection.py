"""Sparse LU by nested dissection, with LAPACK on dense fronts.

Wide stencils make large fronts, on which SciPy's SuperLU is many times slower.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from scipy.linalg.lapack import dgetrs
from scipy.sparse.linalg import splu

from ...._compiled.jit import compiled
from ...._errors import ConvergenceError
from ...._memory import require_memory

_LEAF = 192  # unknowns; below this, Python's overhead exceeds the dense work
_CUTS = (0.35, 0.5, 0.65)  # of the points along an axis: the one with the smallest separator is taken
_BALANCINGS = 4


class _Front(NamedTuple):
    """The unknowns start:stop, which are eliminated together, and the later ones that they couple to."""

    start: int
    stop: int
    later: ndarray
    children: list[int]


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
        pattern, known = matrix.astype(bool), self._pattern
        if known is None or known.shape != pattern.shape or (pattern > known).nnz:
            self._pattern = pattern if known is None or known.shape != pattern.shape else pattern + known
            self._tree = _dissected(self._pattern.astype(float), self._points, self._point_of)
        return SparseLU(matrix, units, self._tree)


class SparseLU:
    """The LU factors of a matrix M: multifrontal, along a `tree` from `_dissected`, or else SuperLU's.

    Rows are exchanged only within a front. Each front's block is the problem on a part of the domain with
    values given around it, so it is regular if the problem is elliptic.
    """

    def __init__(
        self, matrix: sparse.csr_array, units: ndarray, tree: tuple[ndarray, list[_Front]] | None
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
        sizes = np.array([(front.stop - front.start, len(front.later)) for front in fronts], float).T
        entries = sizes[0] @ (sizes[0] + 2 * sizes[1]) + 3 * sizes.sum(0).max() ** 2
        require_memory(8 * entries, f"Factoring {len(units):,} equations", "Ask for less accuracy.")
        self._steps = list(zip(fronts, _factored(matrix[self._order][:, self._order], fronts), strict=True))

    def solve(self, rhs: ndarray, *, transposed: bool = False) -> ndarray:
        """x with Mx = rhs, or Mᵀx = rhs, for a vector or for columns."""
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        x = (before * rhs.T).T
        if self._superlu is not None:
            return (after * self._superlu.solve(x, "N" if transposed else "T").T).T
        x = x[self._order]
        for (start, stop, later, _), (lu, pivots, left, right) in self._steps:
            if not transposed:
                x[start:stop] = dgetrs(lu, pivots, x[start:stop])[0]
            x[later] -= (right.T if transposed else left) @ x[start:stop]
        for (start, stop, later, _), (lu, pivots, left, right) in reversed(self._steps):
            x[start:stop] -= (left.T if transposed else right) @ x[later]
            if transposed:
                x[start:stop] = dgetrs(lu, pivots, x[start:stop], trans=1)[0]
        x[self._order] = x.copy()
        return (after * x.T).T


def _balanced(matrix: sparse.csr_array, units: ndarray) -> tuple[sparse.csr_array, ndarray, ndarray]:
    """RMC, and the diagonals of R and C, which give each row and column about unit length. So pivots have no
    units."""
    rows_of, squares, columns = (
        np.repeat(np.arange(len(units)), np.diff(matrix.indptr)),
        matrix.data**2,
        units**2,
    )
    for _ in range(_BALANCINGS):
        rows = 1 / np.bincount(rows_of, squares * columns[matrix.indices], len(units)).clip(1e-290)
        columns = 1 / np.bincount(matrix.indices, squares * rows[rows_of], len(units)).clip(1e-290)
    rows, columns = np.sqrt(rows), np.sqrt(columns)
    entries = matrix.data * rows[rows_of] * columns[matrix.indices]
    return sparse.csr_array((entries, matrix.indices.copy(), matrix.indptr), matrix.shape), rows, columns


def _dissected(matrix: sparse.csr_array, points: ndarray, point_of: ndarray) -> tuple[ndarray, list[_Front]]:
    """The order of the unknowns, and the fronts, each after its children."""
    size, total = len(point_of), matrix.shape[0]
    at = sparse.csr_array((np.ones(size), (point_of, np.arange(size))), (len(points), total))
    graph = at @ abs(matrix) @ at.T
    graph = (graph + graph.T).astype(bool).tocsr()
    counts, groups = np.diff(at.indptr), []

    def visit(own: ndarray) -> list[int]:
        """Append the groups of these points, and return the topmost."""
        children: list[int] = []
        if counts[own].sum() > _LEAF:
            own, *sides = _cut(own, points[own], graph[own][:, own])
            children = [top for side in sides for top in visit(side)]
        if not len(own):
            return children
        groups.append((own, children))
        return [len(groups) - 1]

    visit(np.flatnonzero(counts))
    order = np.concatenate([at[np.concatenate([own for own, _ in groups])].indices, np.arange(size, total)])
    pattern = abs(matrix)[order][:, order]
    pattern = (pattern + pattern.T).tocsr()
    fronts: list[_Front] = []
    for own, children in groups:
        start = fronts[-1].stop if fronts else 0
        stop = start + counts[own].sum()
        if len(fronts) == len(groups) - 1:  # with the border, and any pieces that nothing else joins
            stop, taken = total, {child for front in fronts for child in front.children}
            children = [number for number in range(len(fronts)) if number not in taken]
        coupled = [pattern.indices[pattern.indptr[start] : pattern.indptr[stop]]]
        later = np.unique(np.concatenate(coupled + [fronts[child].later for child in children]))
        fronts.append(_Front(start, stop, later[later >= stop].astype(np.int64), children))
    return order, fronts


def _cut(own: ndarray, x: ndarray, graph: sparse.csr_array) -> tuple[ndarray, ndarray, ndarray]:
    """A separator, and the two sides that it keeps apart."""
    ranks = np.argsort(np.argsort(x, axis=0, kind="stable"), axis=0)
    is_low = np.hstack([ranks < max(cut * len(x), 1) for cut in _CUTS])
    touches = (graph @ ~is_low) & is_low
    lows = is_low.sum(0)
    best = (touches.sum(0) / (lows * (len(x) - lows)).clip(1)).argmin()
    return own[touches[:, best]], own[is_low[:, best] & ~touches[:, best]], own[~is_low[:, best]]


def _factored(matrix: sparse.csr_array, fronts: list[_Front]) -> list[tuple[ndarray, ...]]:
    """For each front [[A, B], [C, D]]: the LU factors of A, C and A⁻¹B. D − CA⁻¹B passes to its parent."""
    by_row, by_column = matrix, matrix.tocsc()
    place, updates, factors = (
        np.zeros(matrix.shape[0], np.int64),
        dict[int, ndarray](),
        list[tuple[ndarray, ...]](),
    )
    for number, (start, stop, later, children) in enumerate(fronts):
        width, size = stop - start, stop - start + len(later)
        place[start:stop], place[later] = np.arange(width), np.arange(width, size)
        front = np.zeros((size, size))
        for view, lines, least in (front, by_row, start), (front.T, by_column, stop):
            span = slice(*lines.indptr[[start, stop]])
            line, other = (
                np.repeat(np.arange(width), np.diff(lines.indptr[start : stop + 1])),
                lines.indices[span],
            )
            view[line[other >= least], place[other[other >= least]]] = lines.data[span][other >= least]
        for child in children:
            _add_at(front, place[fronts[child].later], np.ascontiguousarray(updates.pop(child)))
        whole = torch.from_numpy(front)
        lu, pivots, _ = torch.linalg.lu_factor_ex(whole[:width, :width])
        left, right = whole[width:, :width].clone(), torch.linalg.lu_solve(lu, pivots, whole[:width, width:])
        updates[number] = torch.addmm(whole[width:, width:], left, right, alpha=-1).numpy()
        factors.append((lu.numpy(), pivots.numpy() - 1, left.numpy(), right.numpy()))
    return factors


@compiled
def _add_at(front: ndarray, places: ndarray, update: ndarray) -> None:
    """front[places, places] += update."""
    for i in range(len(places)):
        for j in range(len(places)):
            front[places[i], places[j]] += update[i, j]
