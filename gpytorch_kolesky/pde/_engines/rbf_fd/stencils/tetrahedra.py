"""Delaunay's tetrahedra between scattered points in a solid, and the cell that they give each point."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray
from scipy.spatial import Delaunay

from .screens import Screens

_JITTER = 1e-5  # of the spacing. It breaks a lattice's ties, and gives flat tetrahedra an orientation
_LONGEST = 3.0  # spacings; a longer edge spans points that were left out
_EDGES = np.array(list(itertools.combinations(range(4), 2))).T
_OPPOSITE = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """Nothing here divides by a tetrahedron's volume, so flat ones do no harm.

    Attributes:
        x: (n, 3).
        corners: (m, 4), in positive order.
    """

    x: ndarray
    corners: ndarray

    @classmethod
    def between(
        cls, x: ndarray, gaps: ndarray, contains: Callable[[ndarray], ndarray], slots: Screens
    ) -> "Tetrahedra":
        """Those in the solid, for points whose spacings are `gaps`, (n,).

        One that spans a narrow slot may have its centre inside, so the `slots` cut it.
        """
        moved = x - x.mean(0) + _JITTER * gaps[:, None] * np.random.default_rng(0).uniform(-1, 1, x.shape)
        corners = Delaunay(moved).simplices.astype(np.int64)
        corners = corners[contains(x[corners].mean(1))]
        a, b, edge = _edges(corners, len(x))
        is_kept = np.linalg.norm(x[a] - x[b], axis=1) <= _LONGEST * np.maximum(gaps[a], gaps[b])
        is_kept[is_kept] = ~slots.hide(x[a[is_kept]], x, b[is_kept, None])[:, 0]
        corners = corners[is_kept[edge].all(1)]
        is_flipped = np.linalg.det(moved[corners[:, 1:]] - moved[corners[:, :1]]) < 0
        corners[is_flipped, :2] = corners[is_flipped, 1::-1]
        return cls(x, corners)

    @functools.cached_property
    def _sides(self) -> ndarray:
        return self.x[self.corners[:, 1:]] - self.x[self.corners[:, :1]]

    @functools.cached_property
    def _slopes(self) -> ndarray:
        """(m, 4, 3): the integral of the gradient of the linear function that is 1 at each corner."""
        others = np.cross(np.roll(self._sides, -1, 1), np.roll(self._sides, -2, 1)) / 6
        return np.concatenate([-others.sum(1, keepdims=True), others], 1)

    def volumes(self) -> ndarray:
        """(n,), of the cells: a quarter of each tetrahedron at the point."""
        return np.bincount(self.corners.ravel(), np.repeat(np.linalg.det(self._sides) / 24, 4), len(self.x))

    def walls(self) -> tuple[ndarray, ndarray, ndarray]:
        """The points a and b of each edge, and the area (edges, 3) between their cells, from a to b."""
        a, b, edge = _edges(self.corners, len(self.x))
        signs = np.where(self.corners[:, _EDGES[0]] == a[edge], 1, -1)[..., None]
        areas = (signs * (self._slopes[:, _EDGES[1]] - self._slopes[:, _EDGES[0]]) / 4).reshape(-1, 3)
        return a, b, np.stack([np.bincount(edge.ravel(), own) for own in areas.T], 1)

    def outflows(self) -> list[sparse.csr_array]:
        """By axis, (n, n): from a flux along it at the points to what leaves each cell."""
        rows, columns = np.repeat(self.corners, 4, 1).ravel(), np.tile(self.corners, 4).ravel()
        return [
            sparse.csr_array((np.tile(own / 4, 4).ravel(), (rows, columns)), (len(self.x),) * 2)
            for own in np.moveaxis(self._slopes, 2, 0)
        ]

    def surface(self) -> tuple[ndarray, ndarray]:
        """The corners of the outer triangles, and a third of their outward areas; (k, 3) each."""
        faces = np.sort(self.corners[:, _OPPOSITE].reshape(-1, 3), 1)
        _, first, counts = np.unique(faces @ len(self.x) ** np.arange(3), True, return_counts=True)
        return faces[first[counts == 1]], -self._slopes.reshape(-1, 3)[first[counts == 1]]


def _edges(corners: ndarray, count: int) -> tuple[ndarray, ndarray, ndarray]:
    """The two ends of each distinct edge, and (m, 6), each tetrahedron's edges among them."""
    a, b = corners[:, _EDGES[0]], corners[:, _EDGES[1]]
    keys, edge = np.unique(np.minimum(a, b) * count + np.maximum(a, b), return_inverse=True)
    return *np.divmod(keys, count), edge.reshape(a.shape)
