"""Which points see each other. Across a slit or a notch, near points have nothing in common."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

_OPPOSED = 0.5  # the cosine between two normals, below which a gap or a notch lies between, and no mere curve
_SLOT = -0.5  # that cosine, between the sides of a slot
_SEARCHED = (2, 40, 64)  # points of the boundary, by dimension, that reach as far as a patch does
_ON_FACE = 1e-9  # of a disc's radius
_AT_ONCE = 2**20  # pairs of a segment and a disc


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
        for own in np.array_split(close, 1 + len(close) * near.shape[1] * targets.shape[1] // _AT_ONCE):
            hidden[own] = self._cross(near[own], origins[own], targets[own] - origins[own, None])
        return hidden

    def _cross(self, near: ndarray, origins: ndarray, ways: ndarray) -> ndarray:
        """Whether a way leaves the domain through one disc, and then enters it through an opposed one."""
        normal, radius, centre = self.normal[near], self.radius[near], self.x[near] - origins[:, None]
        height, slack = -np.einsum("ngd,ngd->ng", normal, centre)[..., None], _ON_FACE * radius[..., None]
        ends = height + normal @ ways.mT
        is_crossed = (height > slack) != (ends > slack)
        share = height / np.where(is_crossed, height - ends, np.inf)
        squares = share * (share * np.square(ways).sum(2)[:, None] - 2 * centre @ ways.mT)
        is_crossed &= squares <= (radius**2 - np.square(centre).sum(2))[..., None]
        exits = np.where(is_crossed & (height <= slack), share, np.inf)
        own = np.take_along_axis(normal, exits.argmin(1)[..., None], 1)
        is_later = share >= exits.min(1, keepdims=True) - _ON_FACE
        return (is_crossed & (height > slack) & is_later & (normal @ own.mT < _OPPOSED)).any(1)


def _nearest(points: ndarray, queries: ndarray) -> ndarray:
    count = min(_SEARCHED[points.shape[1] - 1], len(points))
    return KDTree(points).query(queries, range(1, count + 1))[1]
