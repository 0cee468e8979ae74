"""The points of a patch: the nearest ones that its centre sees."""

import numpy as np
from numpy import ndarray

from ....._compiled.jit import compiled
from ....._sparsity.tree import build_tree, nearest, squared_distance
from .screens import Screens

# Of the way to the next point. On a lattice many neighbours tie, and rounding must not choose among them.
_OFF_CENTRE = np.array([1.0, 0.618, 0.303]) * 1e-4
_TWIN = 0.15  # of the spacing


class VisiblePoints:
    """Searches among the points, (n, d), but not through the screens."""

    def __init__(self, points: ndarray, screens: Screens) -> None:
        self._tree, self._screens = build_tree(points), screens
        points = self._tree.points
        near = nearest(self._tree, points, min(1 + 4 * points.shape[1], len(points)))[0][:, 1:]
        distances = np.linalg.norm(points[near] - points[:, None], axis=2)
        # By position in the tree: the spacing around each point, and its twin across a slit, or −1.
        self._spacings = distances.mean(1)
        self._twins = np.where(distances[:, 0] < _TWIN * self._spacings, near[:, 0], -1)

    def nearest(self, x: ndarray, count: int) -> ndarray:
        """(m, count or fewer): the nearest points that each of x, (m, d), sees, nearest first, padded with
        −1.

        Distances are in spacings, or a patch where the spacing changes would lie all on the finer side.
        """
        tree, x = self._tree, np.ascontiguousarray(x)
        own = self._spacings[nearest(tree, x, 1)[0][:, 0]]
        shifted = x + own[:, None] * _OFF_CENTRE[: x.shape[1]]
        near = nearest(tree, shifted, min(2 * count + 4, len(tree.points)))[0]
        is_hidden = self._screens.hide(x, tree.points, near)
        is_hidden[is_hidden.all(1)] = False  # in the gap itself
        found = np.full((len(x), min(count, len(tree.points))), -1, np.int32)
        theirs, ranks = self._spacings * (count > 1), np.empty(found.shape[1])
        _choose(shifted, own, tree.points, theirs, self._twins, near, is_hidden, ranks, found)
        return np.append(tree.source, -1).astype(np.int32)[found]


@compiled
def _choose(
    x: ndarray,
    own: ndarray,
    points: ndarray,
    theirs: ndarray,
    twins: ndarray,
    near: ndarray,
    is_hidden: ndarray,
    ranks: ndarray,
    found: ndarray,
) -> None:
    """List in `found` those of the points `near` each of x whose distances are least over the sum of its
    `own` spacing and `theirs`. `ranks` is scratch."""
    last = found.shape[1] - 1
    for row in range(len(x)):
        kept = 0
        for k in range(near.shape[1]):
            point, is_seen = near[row, k], not is_hidden[row, k]
            # Both sides of a slit are seen from beyond its tip, and together they would fix a huge slope.
            for earlier in range(k if twins[point] >= 0 else 0):
                is_seen &= near[row, earlier] != twins[point] or is_hidden[row, earlier]
            rank = squared_distance(points, point, x, row) / (own[row] + theirs[point]) ** 2
            if is_seen and (kept <= last or rank < ranks[last]):
                place = min(kept, last)
                while place > 0 and ranks[place - 1] > rank:
                    ranks[place], found[row, place] = ranks[place - 1], found[row, place - 1]
                    place -= 1
                ranks[place], found[row, place], kept = rank, point, kept + 1
