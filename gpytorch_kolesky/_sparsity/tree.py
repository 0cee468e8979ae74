"""A k-d tree whose searches see only the points that come early enough in an order.

scipy's tree cannot skip later points, and without that the coarse points' searches take quadratic time.
Node i has children 2i and 2i + 1; the root is node 1. Points are named by their position in the tree.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._compiled.jit import compiled, inner
from .._compiled.threads import equal_costs, in_parallel

_LEAF_SIZE = 16  # points, which are cheaper to scan than to split
STACK_SIZE = 128  # twice the depth of any tree that fits in memory


class Tree(NamedTuple):
    """A balanced k-d tree in arrays. The root is node 1, and node i has the children 2i and 2i + 1."""

    points: ndarray  # (n, d), in the tree's order, which keeps near points near in memory
    source: ndarray  # (n,) where each came from
    spans: ndarray  # (nodes, 2) the range of points under each node
    boxes: ndarray  # (nodes, d, 2) their bounds


class Ranks(NamedTuple):
    """An order of a tree's points: each point's rank in it, and the least rank under each node."""

    of_point: ndarray
    least_in_node: ndarray


def build_tree(points: ndarray) -> Tree:
    """The tree of the points, (n, d). Each node is split at the median of its widest axis."""
    count, dim = points.shape
    leaves = 1 << max(0, (count - 1) // _LEAF_SIZE).bit_length()
    tree = Tree(
        np.array(points, dtype=np.float64, order="C"),
        np.arange(count),
        np.zeros((2 * leaves, 2), np.int64),
        np.zeros((2 * leaves, dim, 2)),
    )
    tree.spans[1] = 0, count
    for level in range(leaves.bit_length()):
        first = 1 << level
        in_parallel(
            lambda start, stop, first: _split_nodes(tree, first + start, first + stop),
            equal_costs(first, 20 * count / first),
            first.__int__,
        )
    return tree


@compiled
def _split_nodes(tree: Tree, first: int, last: int) -> None:
    for node in range(first, last):
        start, stop = tree.spans[node, 0], tree.spans[node, 1]
        widest, width = 0, -1.0
        for axis in range(tree.points.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, tree.points[i, axis]), max(high, tree.points[i, axis])
            tree.boxes[node, axis, 0], tree.boxes[node, axis, 1] = low, high
            if high - low > width * (1 + 1e-9):
                widest, width = axis, high - low
        if not is_leaf(tree, node):
            middle = (start + stop) // 2
            _partition(tree, widest, start, stop - 1, middle)
            tree.spans[2 * node, 0], tree.spans[2 * node, 1] = start, middle
            tree.spans[2 * node + 1, 0], tree.spans[2 * node + 1, 1] = middle, stop


@inner
def _partition(tree: Tree, axis: int, low: int, high: int, middle: int) -> None:
    """Quickselect: afterwards no point before `middle` lies beyond it along `axis`."""
    points, seed = tree.points, 1
    while low < high:
        seed = (seed * 48271) % 2147483647  # sorted input must not choose the pivots
        pivot, i, j = points[low + seed % (high - low + 1), axis], low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for a in range(points.shape[1]):
                    points[i, a], points[j, a] = points[j, a], points[i, a]
                tree.source[i], tree.source[j] = tree.source[j], tree.source[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


def over_nodes(tree: Tree, values: ndarray, reduce: np.ufunc) -> ndarray:
    """`reduce` of the points' values under each node."""
    level = len(tree.spans) // 2
    result = np.zeros(2 * level, values.dtype)
    result[level:] = reduce.reduceat(values, tree.spans[level:, 0])
    while level > 1:
        result[level // 2 : level] = reduce(result[level : 2 * level : 2], result[level + 1 : 2 * level : 2])
        level //= 2
    return result


def ranks_in(tree: Tree, of_point: ndarray) -> Ranks:
    """The order in which the tree's points have the ranks `of_point`, (n,)."""
    return Ranks(of_point, over_nodes(tree, of_point, np.minimum))


@inner
def is_leaf(tree: Tree, node: int) -> bool:
    return 2 * node >= len(tree.spans)


@inner
def squared_distance(points: ndarray, i: int, others: ndarray, j: int) -> float:
    result = 0.0
    for axis in range(points.shape[1]):
        difference = points[i, axis] - others[j, axis]
        result += difference * difference
    return result


@inner
def squared_gap(tree: Tree, node: int, points: ndarray, i: int) -> float:
    """The squared distance from `points[i]` to the node's bounding box."""
    result = 0.0
    for axis in range(points.shape[1]):
        x = points[i, axis]
        gap = max(max(tree.boxes[node, axis, 0] - x, x - tree.boxes[node, axis, 1]), 0.0)
        result += gap * gap
    return result


@inner
def within(
    tree: Tree, ranks: Ranks, centre: int, radius: float, before: int, stack: ndarray, out: ndarray
) -> int:
    """List in `out`, in increasing position, the points near point `centre` with rank below `before`."""
    count, depth, limit = 0, 1, radius * radius
    stack[0] = 1
    while depth:
        depth -= 1
        node = stack[depth]
        if ranks.least_in_node[node] >= before or squared_gap(tree, node, tree.points, centre) > limit:
            continue
        if not is_leaf(tree, node):
            stack[depth], stack[depth + 1] = 2 * node + 1, 2 * node
            depth += 2
            continue
        for i in range(tree.spans[node, 0], tree.spans[node, 1]):
            if ranks.of_point[i] < before and squared_distance(tree.points, i, tree.points, centre) <= limit:
                out[count] = i
                count += 1
    return count


class _Search(NamedTuple):
    queries: ndarray
    before: ndarray
    beyond: ndarray
    found: ndarray
    reach: ndarray


def nearest(
    tree: Tree,
    queries: ndarray,
    count: int,
    *,
    ranks: Ranks | None = None,
    before: ndarray | int = 1,
    beyond: ndarray | float = -1.0,
) -> tuple[ndarray, ndarray]:
    """Each query's `count` nearest points with rank below `before` and squared distance above `beyond`.

    Returns their positions, nearest first and −1 where there are too few, and the squared distance of
    the last of them, infinite where there are too few.
    """
    size = len(queries)
    ranks = ranks or ranks_in(tree, np.zeros(len(tree.points), np.int64))
    search = _Search(
        np.array(queries, dtype=np.float64, order="C"),
        np.full(size, before, np.int64),
        np.full(size, beyond, np.float64),
        np.full((size, count), -1, np.int32),
        np.empty(size),
    )
    each = min(150.0 * (count + 4) * 1.6 ** min(queries.shape[1] - 2, 20), 20.0 * tree.points.size)
    in_parallel(
        lambda start, stop, state: _find_nearest(tree, ranks, search, start, stop, *state),
        equal_costs(size, each),
        lambda: (np.empty(STACK_SIZE, np.int64), np.empty(STACK_SIZE), np.empty(count)),
    )
    return search.found, search.reach


@compiled
def _find_nearest(
    tree: Tree,
    ranks: Ranks,
    search: _Search,
    start: int,
    stop: int,
    stack: ndarray,
    gaps: ndarray,
    best: ndarray,
) -> None:
    queries, last = search.queries, len(best) - 1
    for query in range(start, stop):
        before, beyond, kept = search.before[query], search.beyond[query], 0
        best[last] = np.inf
        stack[0], gaps[0], depth = 1, 0.0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if gaps[depth] >= best[last] or ranks.least_in_node[node] >= before:
                continue
            if not is_leaf(tree, node):
                left = squared_gap(tree, 2 * node, queries, query)
                right = squared_gap(tree, 2 * node + 1, queries, query)
                near = 2 * node + (right < left)
                stack[depth], gaps[depth] = near ^ 1, max(left, right)
                stack[depth + 1], gaps[depth + 1] = near, min(left, right)
                depth += 2
                continue
            for i in range(tree.spans[node, 0], tree.spans[node, 1]):
                distance = squared_distance(tree.points, i, queries, query)
                if (ranks.of_point[i] < before) & (beyond < distance) & (distance < best[last]):
                    place = min(kept, last)
                    while place > 0 and best[place - 1] > distance:
                        best[place] = best[place - 1]
                        search.found[query, place] = search.found[query, place - 1]
                        place -= 1
                    best[place], search.found[query, place] = distance, i
                    kept += 1
        search.reach[query] = best[last]
