"""Sparse LU by nested dissection, with LAPACK on dense fronts.

Wide stencils make large fronts, on which SciPy's SuperLU is many times slower.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._memory import require_memory
from ...._sparsity.plan import inverse_permutation

_LEAF = 192  # unknowns; below this, Python's overhead exceeds the dense work
_CUTS = (0.35, 0.5, 0.65)  # of the points along an axis: the one with the smallest separator is taken
_BALANCINGS = 4


class _Front(NamedTuple):
    """The unknowns start:stop, which are eliminated together, and the later ones that they couple to."""

    start: int
    stop: int
    later: ndarray
    children: list[int]


class SparseLU:
    """The LU factors of a matrix whose i-th row and column both belong to the point `points[point_of[i]]`.

    Rows are exchanged only within a front. Each front's block is the problem on a part of the domain with
    values given around it, so it is regular if the problem is elliptic. Rows and columns beyond `point_of`
    may be dense, and come last. `units` are rough sizes of the unknowns.
    """

    def __init__(self, matrix: sparse.csr_array, points: ndarray, point_of: ndarray, units: ndarray) -> None:
        self._rows, self._columns = _balancing(matrix, units)
        matrix = sparse.diags_array(self._rows) @ matrix @ sparse.diags_array(self._columns)
        self._order, self._fronts = _dissected(matrix, points, point_of)
        sizes = np.array([(front.stop - front.start, len(front.later)) for front in self._fronts], float).T
        entries = sizes[0] @ (sizes[0] + 2 * sizes[1]) + 3 * sizes.sum(0).max() ** 2
        require_memory(8 * entries, f"Factoring {len(units):,} equations", "Ask for less accuracy.")
        self._factors = list(_factored(matrix[self._order][:, self._order], self._fronts))

    def solve(self, rhs: ndarray, *, transposed: bool = False) -> ndarray:
        """x with Mx = rhs, or Mᵀx = rhs, for a vector or for columns."""
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        x = torch.from_numpy((before * rhs.T).T[self._order].reshape(len(rhs), -1))
        steps = list(zip(self._fronts, self._factors, strict=True))
        for (start, stop, later, _), (lu, pivots, left, right) in steps:
            if not transposed:
                x[start:stop] = torch.linalg.lu_solve(lu, pivots, x[start:stop])
            x[later] -= (right.T if transposed else left) @ x[start:stop]
        for (start, stop, later, _), (lu, pivots, left, right) in reversed(steps):
            x[start:stop] -= (left.T if transposed else right) @ x[later]
            if transposed:
                x[start:stop] = torch.linalg.lu_solve(lu, pivots, x[start:stop], adjoint=True)
        return (after * x.numpy()[inverse_permutation(self._order)].reshape(rhs.shape).T).T


def _balancing(matrix: sparse.csr_array, units: ndarray) -> tuple[ndarray, ndarray]:
    """Factors for the rows and the columns that give each about unit length, so that pivots have no units."""
    squares, columns = matrix.power(2), units**2
    for _ in range(_BALANCINGS):
        rows = 1 / (squares @ columns).clip(1e-290)
        columns = 1 / (squares.T @ rows).clip(1e-290)
    return np.sqrt(rows), np.sqrt(columns)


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


def _factored(matrix: sparse.csr_array, fronts: list[_Front]) -> list[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """For each front [[A, B], [C, D]]: the LU factors of A, C and A⁻¹B. D − CA⁻¹B passes to its parent."""
    by_row, by_column = matrix, matrix.tocsc()
    place, updates, factors = np.zeros(matrix.shape[0], np.int64), dict[int, ndarray](), []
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
            _add_at(front, place[fronts[child].later], updates.pop(child))
        whole = torch.from_numpy(front)
        lu, pivots, _ = torch.linalg.lu_factor_ex(whole[:width, :width])
        left, right = whole[width:, :width].clone(), torch.linalg.lu_solve(lu, pivots, whole[:width, width:])
        updates[number] = torch.addmm(whole[width:, width:], left, right, alpha=-1).numpy()
        factors.append((lu, pivots, left, right))
    return factors


def _add_at(front: ndarray, places: ndarray, update: ndarray) -> None:
    """front[places, places] += update, by runs of consecutive columns."""
    edges = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1)
    for first, last in itertools.pairwise(edges):
        front[places, places[first] : places[first] + last - first] += update[:, first:last]
