"""Which points see each other. Across a slit or a notch, near points have nothing in common."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from .loops import cross_screens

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

    def hide(self, origins: ndarray, targets: ndarray) -> ndarray:
        """(n, k): whether a gap lies between each of the origins, (n, d), and its targets, (n, k, d)."""
        hidden = np.zeros(targets.shape[:2], bool)
        if not len(self.x):
            return hidden
        near = _nearest(self.x, origins)
        reach = np.linalg.norm(targets[:, -1] - origins, axis=1) + self.radius[near[:, 0]]
        close = np.flatnonzero(np.linalg.norm(self.x[near[:, 0]] - origins, axis=1) <= reach)
        found, discs = hidden[close], np.c_[self.x, self.normal, self.radius]
        cross_screens(origins[close], targets[close], near[close], discs, _OPPOSED, _ON_FACE, found)
        hidden[close] = found
        return hidden


def _nearest(points: ndarray, queries: ndarray) -> ndarray:
    count = min(_SEARCHED[points.shape[1] - 1], len(points))
    return KDTree(points).query(queries, range(1, count + 1))[1]
