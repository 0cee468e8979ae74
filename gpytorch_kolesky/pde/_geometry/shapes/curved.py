"""A solid within quadratic facets: the boundary of a mesh of higher-order cells."""

from functools import cached_property

import numpy as np

from ..arrays import NUDGE, Array, Index, Mask, dot, unit
from ..lattice import Lattice
from .box_tree import BoxTree
from .facets import area_vectors
from .normals import corner_normals
from .polytope import Polytope
from .shape import Near

# Each step squares the error. Five do for a bulge of a sixteenth of a facet, and a stretch magnifies that.
_NEWTON_STEPS = 12
_SETTLED = 1e-7  # a step whose square is rounding error
# In a facet's greatest gap from its flat one. Farther off, the distance to the flat one serves as the depth.
_SHELL = 4


class CurvedPolytope(Polytope):
    """The `Shape` within the facets x(b) = Σᵢ bᵢ cᵢ + 2 Σᵢⱼ bᵢ bⱼ Bᵢⱼ, for barycentric coordinates b.

    Its panels lie on the flat facets between the corners cᵢ, which must be close to the curved ones.

    Args:
        bulges: B, (m, d, d, d), from the middle of the chord between corners i and j to that of the edge.
    """

    def __init__(self, vertices: Array, simplices: Index, names: dict[str, Index], bulges: Array) -> None:
        super().__init__(vertices, simplices, names)
        self.bulges, corners = bulges, self.facets.corners
        controls = (corners[:, :, None] + corners[:, None]) / 2 + 2 * bulges  # Bézier's, whose hull holds it
        self.lower, self.upper = controls.min(axis=(0, 1, 2)), controls.max(axis=(0, 1, 2))
        # 2 Σ bᵢ bⱼ over i ≠ j is at most 2 (1 − 1/d).
        self._gap = 2 * (1 - 1 / len(self.lower)) * np.linalg.norm(bulges, axis=-1).max(axis=(1, 2))

    def bend(self, x: Array, face: Index) -> Array:
        weights = self.facets.weights(x, face)
        return x + 2 * _combined(weights, self._half_slopes(weights, face))

    def _half_slopes(self, weights: Array, face: Index) -> Array:
        """Σⱼ bⱼ Bᵢⱼ, (n, d, d)."""
        return (weights[:, None, None] @ self.bulges[face])[:, :, 0]

    def _tangent_simplex(self, weights: Array, face: Index) -> Array:
        """∂x/∂bᵢ, (n, d, d): the corners of a simplex parallel to the facet at these coordinates."""
        return self.facets.corners[face] + 4 * self._half_slopes(weights, face)

    def _unbend(self, x: Array, face: Index) -> Array:
        """The points (n, d) of flat facets that bend to the curved ones' nearest to x, by Gauss–Newton."""
        normal, rows = self.facets.normal[face], np.arange(len(x))
        flat = x - dot(x - self.facets.corners[face, 0], normal)[:, None] * normal
        weights = self._onto(flat, face, self.facets.weights(flat, face))
        for _ in range(_NEWTON_STEPS):
            y, own, old = flat[rows], face[rows], weights[rows]
            corners, half = self.facets.corners[own], self._half_slopes(old, own)
            slopes = np.diff(corners + 4 * half, axis=1)
            residual = x[rows] - y - 2 * _combined(old, half)
            step: np.ndarray = np.linalg.solve(slopes @ slopes.mT, slopes @ residual[..., None])[..., 0]
            y = y + _combined(step, np.diff(corners, axis=1))
            weights[rows] = self._onto(y, own, old - np.diff(step, axis=1, prepend=0, append=0))
            flat[rows] = y
            if not len(rows := rows[np.abs(weights[rows] - old).max(axis=1) > _SETTLED]):
                break
        return flat.clip(self.facets.lower[face], self.facets.upper[face])  # exact on a face along the axes

    def _onto(self, x: Array, face: Index, weights: Array) -> Array:
        """Move those points onto their flat facets whose coordinates lie outside, in place; the new ones."""
        out = (weights < 0).any(axis=1)
        x[out] = self.facets.closest(x[out], face[out])
        weights[out] = self.facets.weights(x[out], face[out])
        return weights

    @cached_property
    def _shells(self) -> BoxTree:
        room = _SHELL * self._gap[:, None]
        return BoxTree(self.facets.lower - room, self.facets.upper + room)

    def _pairs(self, x: Array, reach: Array, gaps: float) -> tuple[Index, Index, Array]:
        """The points and flat facets within `reach` (n,) and so many of the facet's gaps; their distances."""
        found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
        for row, face in self._shells.pairs(x, x, reach):
            distance = np.linalg.norm(self.facets.closest(x[row], face) - x[row], axis=1)
            within = distance <= NUDGE * (reach[row] + gaps * self._gap[face])
            found.append((row[within], face[within], distance[within]))
        row, face, distance = map(np.concatenate, zip(*found, strict=True))
        return row, face, distance

    def near(self, x: Array, reach: float | Array) -> Near:
        reach = np.broadcast_to(reach, len(x))
        row, face, _ = self._pairs(x, reach, 1)
        foot = self.bend(self._unbend(x[row], face), face)
        within = np.linalg.norm(foot - x[row], axis=1) <= reach[row]
        return Near(row[within], face[within], foot[within])

    def depth(self, x: Array, reach: float | Array) -> Array:
        """Near the surface, a point is inside if it would be at the same offset from the flat facet."""
        bound = np.full(len(x), np.inf)
        row, face, distance = self._pairs(x, np.zeros(len(x)), _SHELL)
        np.minimum.at(bound, row, distance + self._gap[face])
        depth, is_near = np.empty(len(x)), np.isfinite(bound)
        depth[~is_near] = super().depth(x[~is_near], np.broadcast_to(reach, len(x))[~is_near])

        x = x[is_near]
        row, face, _ = self._pairs(x, bound[is_near], 1)
        flat = self._unbend(x[row], face)
        offset = x[row] - self.bend(flat, face)
        distance = np.linalg.norm(offset, axis=1)
        order = np.argsort(distance, kind="stable")
        best = order[np.unique(row[order], return_index=True)[1]]
        depth[is_near] = np.where(self.facets.encloses(flat[best] + offset[best]), 1, -1) * distance[best]
        return depth

    @cached_property
    def _own_normals(self) -> Array:
        """Each facet's at its corners, (m, d, d)."""
        count, dimension = self.simplices.shape
        face, weights = np.arange(count).repeat(dimension), np.tile(np.eye(dimension), (count, 1))
        return unit(area_vectors(self._tangent_simplex(weights, face))).reshape(count, dimension, -1)

    @cached_property
    def corner_normals(self) -> Array:
        """Continuous at each corner (m, d, d) where facets meet at a slight kink."""
        return corner_normals(self.vertices, self.simplices, self.facets, self._own_normals)

    def normal(self, x: Array, face: Index) -> Array:
        weights = self.facets.weights(self._unbend(x, face), face)
        own = unit(area_vectors(self._tangent_simplex(weights, face)))
        return unit(own + _combined(weights, self.corner_normals[face] - self._own_normals[face]))

    def chords(self) -> tuple[Array, Array]:
        return self.facets.corners[:0, :2], self._gap[:0]

    def around(self, x: Array, face: Index, radius: Array) -> tuple[Array, Mask]:
        probes, exists = super().around(self._unbend(x, face), face, radius)
        probes[exists] = self.bend(probes[exists], face[np.nonzero(exists)[0]])
        return probes, exists

    def panels(self, lattice: Lattice) -> tuple[Array, Index]:
        return super().panels(lattice._replace(tolerance=lattice.tolerance + self._gap.max()))


def _combined(weights: Array, vectors: Array) -> Array:
    """Σᵢ weights[:, i] vectors[:, i], for weights (n, k) and vectors (n, k, d)."""
    return (weights[:, None] @ vectors)[:, 0]
