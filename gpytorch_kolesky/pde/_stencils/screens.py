"""Which points see each other. Across a slit or a thin baffle, near points have nothing in common."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

_OPPOSED = -0.5  # the cosine between two faces' normals, below which they are the two sides of a gap
_SEARCHED = (2, 16, 64)  # points of the boundary, by dimension, that reach as far as a patch does
_ON_FACE = 1e-9  # of a disc's radius
_AT_ONCE = 2**20  # pairs of a segment and a disc


class Screens(NamedTuple):
    """m discs that cover the sides of narrow gaps: centres and outward normals, (m, d), and radii, (m,)."""

    x: ndarray
    normal: ndarray
    radius: ndarray

    @classmethod
    def of_boundary(cls, x: ndarray, normal: ndarray, radius: ndarray) -> "Screens":
        """Of discs that cover a whole boundary, those that face another."""
        near = _nearest(x, x)
        is_opposed = np.einsum("md,mkd->mk", normal, normal[near]) < _OPPOSED
        is_ahead = np.einsum("md,mkd->mk", normal, x[near] - x[:, None]) > _ON_FACE * radius[:, None]
        kept = (is_opposed & is_ahead).any(1)
        return cls(x[kept], normal[kept], radius[kept])

    def hide(self, origins: ndarray, targets: ndarray) -> ndarray:
        """(n, k): whether a gap lies between each of the origins, (n, d), and its targets, (n, k, d)."""
        hidden = np.zeros(targets.shape[:2], bool)
        if not len(self.x):
            return hidden
        near = _nearest(self.x, origins)
        reach = np.linalg.norm(targets[:, -1] - origins, axis=1) + self.radius[near[:, 0]]
        close = np.flatnonzero(np.linalg.norm(self.x[near[:, 0]] - origins, axis=1) <= reach)
        for own in np.array_split(close, 1 + len(close) * near.shape[1] * targets.shape[1] // _AT_ONCE):
            hidden[own] = self._cross(near[own], origins[own], targets[own] - origins[own, None])
        return hidden

    def _cross(self, near: ndarray, origins: ndarray, ways: ndarray) -> ndarray:
        """Whether a way enters the domain through a disc that faces the one before its origin."""
        normal, radius, centre = self.normal[near], self.radius[near], self.x[near] - origins[:, None]
        height = -np.einsum("ngd,ngd->ng", normal, centre)
        is_outside = height > _ON_FACE * radius
        own = normal[np.arange(len(near)), is_outside.argmin(1), :, None]
        is_far = is_outside & ((normal @ own)[..., 0] < _OPPOSED)
        descent = -normal @ ways.mT
        enters = is_far[..., None] & (descent >= (height - _ON_FACE * radius)[..., None])
        share = height[..., None] / np.where(enters, descent, np.inf)
        squares = share * (share * np.square(ways).sum(2)[:, None] - 2 * centre @ ways.mT)
        return (enters & (squares <= (radius**2 - np.square(centre).sum(2))[..., None])).any(1)


def _nearest(points: ndarray, queries: ndarray) -> ndarray:
    count = min(_SEARCHED[points.shape[1] - 1], len(points))
    return KDTree(points).query(queries, range(1, count + 1))[1]
