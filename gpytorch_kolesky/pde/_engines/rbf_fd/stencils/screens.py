"""Which points see each other. Across a slit or a notch, near points have nothing in common."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from ....._compiled.jit import compiled

_OPPOSED = 0.5  # the cosine between two normals, below which a gap or a notch lies between, and no mere curve
_SLOT = -0.5  # that cosine, between the sides of a slot
_SEARCHED = (2, 40, 64)  # points of the boundary, by dimension, that reach as far as a patch does
_ON_FACE = 1e-9  # of a disc's radius


class Screens(NamedTuple):
    """m discs that cover the sides of narrow gaps: centres and outward normals, (m, d), and radii, (m,)."""

    x: ndarray
    normal: ndarray
    radius: ndarray

    @classmethod
    def of_boundary(
        cls, x: ndarray, normal: ndarray, radius: ndarray, opposed: float = _OPPOSED
    ) -> "Screens":
        """Of discs that cover a whole boundary, those that face another."""
        near = _nearest(x, x)
        is_opposed = np.einsum("md,mkd->mk", normal, normal[near]) < opposed
        is_ahead = np.einsum("md,mkd->mk", normal, x[near] - x[:, None]) > _ON_FACE * radius[:, None]
        kept = (is_opposed & is_ahead).any(1)
        return cls(x[kept], normal[kept], radius[kept])

    def of_slots(self) -> "Screens":
        """Without those that only flank a notch."""
        return self.of_boundary(self.x, self.normal, self.radius, _SLOT) if len(self.x) else self

    def hide(self, origins: ndarray, points: ndarray, targets: ndarray) -> ndarray:
        """(n, k): whether a gap lies between each origin, (n, d), and its `targets`, (n, k), among the
        points."""
        hidden = np.zeros(targets.shape[:2], bool)
        if not len(self.x):
            return hidden
        distances, nearest = KDTree(self.x).query(origins)
        reach = np.linalg.norm(points[targets[:, -1]] - origins, axis=1) + self.radius[nearest]
        near = _nearest(self.x, origins[close := np.flatnonzero(distances <= reach)])
        found, discs = hidden[close], np.c_[self.x, self.normal, self.radius]
        _cross(origins[close], points, targets[close], near, discs, found)
        hidden[close] = found
        return hidden


def _nearest(points: ndarray, queries: ndarray) -> ndarray:
    count = min(_SEARCHED[points.shape[1] - 1], len(points))
    return KDTree(points).query(queries, range(1, count + 1))[1]


@compiled
def _cross(
    origins: ndarray,
    points: ndarray,
    targets: ndarray,
    near: ndarray,
    discs: ndarray,
    hidden: ndarray,
) -> None:
    """Set `hidden`, (n, k), where the way from an origin, (n, d), to its targets, (n, k), among the points
    leaves the domain through one disc and then enters it through an opposed one.

    `discs`, (m, 2d + 1), are centres, normals and radii, and `near`, (n, g), those to try for each origin.
    """
    dim = origins.shape[1]
    for i in range(len(origins)):
        for k in range(targets.shape[1]):
            leaves_at, leaves_by = math.inf, -1
            for is_entering in (False, True):
                for disc in near[i]:
                    height = rise = 0.0
                    for axis in range(dim):
                        height += discs[disc, dim + axis] * (origins[i, axis] - discs[disc, axis])
                        rise += discs[disc, dim + axis] * (points[targets[i, k], axis] - origins[i, axis])
                    slack = _ON_FACE * discs[disc, -1]
                    if (height > slack) != is_entering or (height + rise > slack) == is_entering:
                        continue
                    share, squared, cosine = -height / rise, 0.0, 0.0
                    for axis in range(dim):
                        way = points[targets[i, k], axis] - origins[i, axis]
                        squared += (origins[i, axis] + share * way - discs[disc, axis]) ** 2
                        cosine += discs[disc, dim + axis] * discs[leaves_by, dim + axis]
                    if squared > discs[disc, -1] ** 2:
                        continue
                    if not is_entering and share < leaves_at:
                        leaves_at, leaves_by = share, disc
                    elif is_entering and share >= leaves_at - _ON_FACE and cosine < _OPPOSED:
                        hidden[i, k] = True
                if leaves_by < 0:
                    break
