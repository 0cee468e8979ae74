"""Whether points have moved too far for the plan that was made for them."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .tree import build_tree, nearest

# Of uneven stretch. Below it a point keeps most of its neighbours, and the loss hardly notices.
STALE = math.log(1.5)
_WATCHED = 4  # neighbours of each point
_ALONE = 3  # times the drift that one point may show, where most may show it once


@dataclass(frozen=True, eq=False)
class ScaledPoints:
    """Points as a kernel sees them: the distance is |(x − x′) · metric|."""

    inputs: ndarray  # (n, d)
    metric: ndarray  # (d,) a weight for each column

    def drift(self, later: "ScaledPoints") -> float:
        """The logarithm of how unevenly distances have stretched. Zero for a shift, a turn or a scaling."""
        if later.inputs is self.inputs:
            return self._drift_of_metric(later.metric)
        logs = np.log(self._distances_in(later) / self._distances)
        if not logs.size:
            return 0.0
        low, middle, high = np.quantile(logs, [0.1, 0.5, 0.9])
        # A few points that were replaced, or have wandered off, show in no quantile.
        reaches = np.log(self._distances_in(later).max(1) / self._distances.max(1))
        return float(max(high - low, (reaches.max() - middle) / _ALONE))

    def _drift_of_metric(self, metric: ndarray) -> float:
        if np.array_equal(metric, self.metric):
            return 0.0
        extents = [self._extents * each for each in (self.metric, metric)]
        varies = (extents[0] > 0) | (extents[1] > 0)
        # An axis that is too short to affect any neighbour may go on shrinking.
        before, after = (np.maximum(each, (each.max() or 1) / len(self.inputs))[varies] for each in extents)
        return float(np.ptp(np.log(after / before))) if varies.any() else 0.0

    @functools.cached_property
    def _extents(self) -> ndarray:
        return np.ptp(self.inputs, axis=0)

    @functools.cached_property
    def _neighbours(self) -> ndarray:
        points = self.inputs * self.metric
        tree = build_tree(points)
        found, _ = nearest(tree, points, min(_WATCHED + 1, len(points)))
        return tree.source[found[:, 1:]]

    @functools.cached_property
    def _distances(self) -> ndarray:
        return self._distances_in(self)

    def _distances_in(self, moved: "ScaledPoints") -> ndarray:
        """(n, watched): from each point to our neighbours of it."""
        points = moved.inputs * moved.metric
        rounding = 1e-6 * (np.ptp(points, axis=0).max() or 1)  # so that repeats have a distance too
        return np.linalg.norm(points[self._neighbours] - points[:, None], axis=-1) + rounding
