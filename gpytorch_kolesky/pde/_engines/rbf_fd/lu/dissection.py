"""The order of elimination: nested dissection by planes and spheres, and the fronts that it leads to."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from ....._compiled.jit import compiled
from ....._compiled.threads import offsets
from ....._sparsity.pattern import ranges

_LEAF = 128  # unknowns; below this, Python's overhead exceeds the dense work
_LEAST_SIDE = 0.35  # of the points, on either side of a cut


class Front(NamedTuple):
    """The unknowns start:stop, which are eliminated together, and the later ones that they couple to."""

    start: int
    stop: int
    later: ndarray
    children: list[int]


def dissected(pattern: sparse.csr_array, points: ndarray, point_of: ndarray) -> tuple[ndarray, list[Front]]:
    """The order of the unknowns, and the fronts, each after its children.

    The i-th row and column of the `pattern` belong to `points[point_of[i]]`. Any beyond those come last.
    """
    size, total = len(point_of), pattern.shape[0]
    at = sparse.csr_array((np.ones(size, bool), (point_of, np.arange(size))), (len(points), total))
    graph = at @ pattern @ at.T.tocsr()
    graph, counts, groups = graph + graph.T, np.diff(at.indptr), list[tuple[ndarray, list[int]]]()
    ranks = np.full((len(points), points.shape[1] + 1), -1)

    def visit(own: ndarray) -> list[int]:
        """Append the groups of these points, and return the topmost."""
        children: list[int] = []
        if counts[own].sum() > _LEAF:
            own, *sides = _cut(own, points[own], graph, ranks)
            children = [top for side in sides for top in visit(side)]
        if not len(own):
            return children
        groups.append((own, children))
        return [len(groups) - 1]

    tops = visit(np.flatnonzero(counts))
    by_turn, border = np.concatenate([own for own, _ in groups]), np.arange(size, total)
    starts, turn = offsets(counts[by_turn]), np.zeros(len(points), np.int64)
    turn[by_turn] = np.arange(len(by_turn))
    graph, ends = graph[by_turn], offsets(np.array([len(own) for own, _ in groups]))
    fronts, reached = list[Front](), list[ndarray]()
    for (_, children), first, last in zip(groups[:-1], ends, ends[1:], strict=False):
        is_coupled = np.zeros(len(by_turn), bool)
        is_coupled[turn[graph.indices[graph.indptr[first] : graph.indptr[last]]]] = True
        for child in children:
            is_coupled[reached[child]] = True
        reached.append(later := last + np.flatnonzero(is_coupled[last:]))
        unknowns = np.concatenate([ranges(starts[later], counts[by_turn[later]]), border])
        fronts.append(Front(starts[first], starts[last], unknowns, children))
    # The last takes the border, and any pieces that nothing else joins.
    fronts.append(Front(starts[ends[-2]], total, border[:0], groups[-1][1] + tops[:-1]))
    return np.concatenate([at[by_turn].indices, border]), fronts


def _cut(
    own: ndarray, x: ndarray, graph: sparse.csr_array, ranks: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """A separator of the points `own`, and the two sides that it keeps apart. `ranks` is −1 before and
    after."""
    # Where points crowd around one place, a sphere about it meets few of them.
    x = np.column_stack([x, np.square(x - np.sort(x, 0)[len(x) // 2]).sum(1)])
    by_rank = own[np.ascontiguousarray(x.T).argsort(1, kind="stable").T]
    ranks[by_rank, np.arange(x.shape[1])] = np.arange(len(x))[:, None]
    places = ranks[own]
    _reach(own, graph.indptr, graph.indices, ranks, farthest := places.copy())
    ranks[own] = -1
    # A cut at c has the points of rank below c on its low side, and separates those that reach c.
    least, sides = max(int(_LEAST_SIDE * len(x)), 1), np.arange(1, len(x) + 1)
    passed = np.bincount((farthest + len(x) * np.arange(x.shape[1])).ravel(), minlength=x.size)
    sizes = sides - passed.reshape(x.shape[1], -1).cumsum(1)
    costs = sizes / ((sides - sizes) * (len(x) - sides)).clip(1e-3)
    costs = costs[:, least - 1 : max(len(x) - least, least)]
    axis, cut = np.unravel_index(costs.argmin(), costs.shape)
    is_low, is_clear = places[:, axis] < cut + least, farthest[:, axis] < cut + least
    return own[is_low & ~is_clear], own[is_clear], own[~is_low]


@compiled
def _reach(own: ndarray, pointers: ndarray, neighbours: ndarray, ranks: ndarray, out: ndarray) -> None:
    """Raise `out`, (own, d), to the highest rank along each axis of each point's neighbours."""
    for i in range(len(own)):
        for axis in range(ranks.shape[1]):
            highest = out[i, axis]
            for k in range(pointers[own[i]], pointers[own[i] + 1]):
                highest = max(highest, ranks[neighbours[k], axis])
            out[i, axis] = highest
