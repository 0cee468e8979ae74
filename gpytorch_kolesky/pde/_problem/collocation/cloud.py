"""A set of points in a metric: its spacing, and the volume that each point stands for."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ...._sparsity.tree import Tree, build_tree, nearest

_EDGE_SHARE = (
    0.25  # a boundary point has half a cell, and its one-sided neighbours make that seem twice too large
)
_SAMPLE = 2048  # points, which fix a median spacing to a percent


@dataclass(frozen=True, eq=False)
class PointCloud:
    """Points, with the sizes that are read from their nearest neighbours.

    Attributes:
        points: (n, d), in the metric.
        stages: (n,), `BOUNDARY` or `INSIDE` for each.
    """

    points: ndarray
    stages: ndarray

    @functools.cached_property
    def tree(self) -> Tree:
        return build_tree(self.points)

    @functools.cached_property
    def spacings(self) -> ndarray:
        return local_spacings(self.tree)

    @functools.cached_property
    def spacing(self) -> float:
        return float(np.median(self.spacings))

    @functools.cached_property
    def width(self) -> float:
        return float(np.ptp(self.points, axis=0).max()) or 1.0

    @functools.cached_property
    def gaps(self) -> ndarray:
        """(n,): the distance from each point to the last of its 2d nearest neighbours."""
        count = min(2 * self.points.shape[1] + 1, len(self.points))
        return np.sqrt(nearest(self.tree, self.points, count)[1]) if count > 1 else np.ones(1)

    @functools.cached_property
    def volumes(self) -> ndarray:
        """(n,): roughly the share of the domain that each point stands for."""
        sizes = self.gaps ** self.points.shape[1] * np.where(self.stages == self.stages.max(), 1, _EDGE_SHARE)
        return sizes / sizes.sum()


def local_spacings(tree: Tree) -> ndarray:
    """The spacing of a grid as dense as the cloud, around each of a few thousand of its points."""
    points = tree.points
    count, dim = min(len(points) - 1, 4 * points.shape[1]), points.shape[1]
    if count < 1:
        return np.ones(1)  # a single point has no scale
    _, reach = nearest(tree, points[:: max(1, len(points) // _SAMPLE)], count + 1)
    return np.sqrt(reach) * (math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / count) ** (1 / dim)


def neighbours(points: ndarray, queries: ndarray, count: int) -> ndarray:
    """(queries, count or fewer): the indices of the nearest points, nearest first."""
    tree = build_tree(points)
    return tree.source[nearest(tree, queries, min(count, len(points)))[0]]


def middle_length(cloud: PointCloud) -> float:
    """The geometric mean of a cloud's spacing and its width: at that length no order of derivative swamps
    the others."""
    return math.sqrt(cloud.spacing * cloud.width)
