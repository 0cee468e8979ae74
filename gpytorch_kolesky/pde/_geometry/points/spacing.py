"""Size functions: the wanted distance between neighbouring nodes, at any place."""

from collections.abc import Callable

import numpy as np

from ...._compiled.jit import compiled
from ...._sparsity.tree import (
    STACK_SIZE,
    Tree,
    build_tree,
    is_leaf,
    over_nodes,
    squared_distance,
    squared_gap,
)
from ..arrays import Array, Index

Spacing = Callable[[Array], Array]  # from points (n, d) to (n,)


def graded(centers: Array, sizes: Array, slope: float = 0.25) -> Spacing:
    """The gradient-limited size function h(x) = minᵢ (sizes[i] + slope·|x − centers[i]|).

    `centers` is (m, d) and `sizes` (m,); with none, h is infinite.
    """
    if not len(centers):
        return lambda x: np.full(len(x), np.inf)
    tree = build_tree(centers)
    own = sizes[tree.source].astype(np.float64)
    least = over_nodes(tree, own, np.minimum)

    def spacing(x: Array) -> Array:
        found, stack = np.empty(len(x)), np.empty(STACK_SIZE, np.int64)
        _least_sums(tree, own, least, float(slope), np.array(x, np.float64, order="C"), stack, found)
        return found

    return spacing


@compiled
def _least_sums(
    tree: Tree, sizes: Array, least: Array, slope: float, x: Array, stack: Index, out: Array
) -> None:
    """By branch and bound, where `least` is the smallest size under each node. The centre that was best for
    one point gives the first bound for the next, which is mostly near it."""
    best = 0
    for row in range(len(x)):
        bound = sizes[best] + slope * np.sqrt(squared_distance(tree.points, best, x, row))
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            room = bound - least[node]
            if room <= 0 or slope**2 * squared_gap(tree, node, x, row) >= room**2:
                continue
            if not is_leaf(tree, node):
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            for i in range(tree.spans[node, 0], tree.spans[node, 1]):
                size = sizes[i] + slope * np.sqrt(squared_distance(tree.points, i, x, row))
                if size < bound:
                    best, bound = i, size
        out[row] = bound
