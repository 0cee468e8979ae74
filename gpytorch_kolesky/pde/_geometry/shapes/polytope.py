"""A solid within flat facets: the boundary of a polygon or of a mesh."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import Array, Index, Mask, dot, tangents, unit
from ..cells import axes_of, divide, lengths
from ..lattice import Lattice, steps
from .facets import Facets
from .normals import corner_normals
from .shape import INSET, RING, Near, Shape


class Polytope(Shape):
    """The `Shape` within closed curves of segments, or closed surfaces of triangles. Each is a face.

    Args:
        vertices: (v, d), for d = 2 or 3.
        simplices: (m, d), the vertices of each facet, in the order that makes its normal point outward.
        names: for each named part of the boundary, the numbers of its facets.
    """

    def __init__(self, vertices: Array, simplices: Index, names: dict[str, Index]) -> None:
        self.vertices, self.simplices, self.names = vertices, simplices, names
        self.lower, self.upper = vertices.min(axis=0), vertices.max(axis=0)
        self.facets = Facets(vertices[simplices])

    def __repr__(self) -> str:
        named = f", named {list(self.names)}" if self.names else ""
        return f"Mesh(<{len(self.simplices)} boundary facets in {len(self.lower)}-D{named}>)"

    def depth(self, x: Array, reach: float | Array) -> Array:
        distance = self.facets.distance(x, reach)
        return np.where(self.facets.encloses(x), distance, -distance)

    def near(self, x: Array, reach: float | Array) -> Near:
        return self.facets.near(x, reach)

    @cached_property
    def corner_normals(self) -> Array:
        """The normal (m, d, d) at each corner of each facet."""
        own = self.facets.normal[:, None].repeat(len(self.lower), axis=1)
        return corner_normals(self.vertices, self.simplices, self.facets, own)

    def normal(self, x: Array, face: Index) -> Array:
        """Where the facets stand for a curve, the normal turns continuously from one to the next."""
        own, weights = self.facets.normal[face], self.facets.weights(x, face).clip(0, 1)
        return unit(own + (weights[:, None] @ (self.corner_normals[face] - own[:, None]))[:, 0])

    def chords(self) -> tuple[Array, Array]:
        """The ends (c, 2, d) of each curved facet's shortest edge, and its middle's gap (c,) to the curve."""
        corners, normals = self.facets.corners, self.corner_normals
        first = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=-1).argmin(axis=1)
        edge = np.arange(len(first))[:, None], (first[:, None] + [0, 1]) % len(self.lower)
        sag = np.abs(dot(np.diff(corners[edge], axis=1), np.diff(normals[edge], axis=1)))[:, 0] / 8
        return corners[edge][sag > 0], sag[sag > 0]

    def around(self, x: Array, face: Index, radius: Array) -> tuple[Array, Mask]:
        probes = x[:, None] + radius[:, None, None] * tangents(self.facets.normal[face], RING)
        exists = self.facets.clearances(probes, face).min(axis=-1) > INSET * radius[:, None]
        # A facet too narrow for the ring has one probe, toward its centre.
        narrow = np.flatnonzero(~exists.any(axis=1))
        toward = (self.facets.corners[face[narrow]] - x[narrow, None]).mean(axis=1)
        share = radius[narrow] / np.maximum(np.linalg.norm(toward, axis=1), radius[narrow])
        probes[narrow, 0], exists[narrow, 0] = x[narrow] + share[:, None] * toward, True
        return probes, exists

    def panels(self, lattice: Lattice) -> tuple[Array, Index]:
        low, high = lattice.lower - lattice.tolerance, lattice.upper + lattice.tolerance
        face = np.flatnonzero(((self.facets.upper >= low) & (self.facets.lower <= high)).all(axis=1))
        cells = self.facets.corners[face]
        if len(self.lower) == 3:
            cells, parent = _as_quadrilaterals(cells, lattice.spacing)
            face = face[parent]
        for axis in axes_of(cells):
            cells, parent = divide(cells, axis, steps(lengths(cells, axis), lattice.spacing))
            face = face[parent]
        return cells, face


def _as_quadrilaterals(triangles: Array, spacing: float) -> tuple[Array, Index]:
    """Cells (n, 4, 3) that cover triangles (m, 3, 3), and the triangle of each.

    A cell's first axis runs from a triangle's shortest side to its tip, so a needle is cut along its length
    only. A long blunt triangle has no short side, and is first cut in two along its height.
    """
    a, b, c = _from_side(triangles, np.argmax)
    foot = a + (dot(c - a, b - a) / dot(b - a, b - a))[:, None] * (b - a)
    blunt = np.minimum(np.linalg.norm(foot - a, axis=1), np.linalg.norm(foot - b, axis=1)) > spacing / 2
    halves = [np.stack(corners, axis=1)[blunt] for corners in ((a, foot, c), (foot, b, c))]
    a, b, tip = _from_side(np.concatenate([triangles[~blunt], *halves]), np.argmin)
    return np.stack([a, b, tip, tip], axis=1), np.r_[
        np.flatnonzero(~blunt), np.tile(np.flatnonzero(blunt), 2)
    ]


def _from_side(triangles: Array, choose: Callable[..., Index]) -> Array:
    """The corners (3, m, 3), turned so that the first two end the side that `choose` picks by its length."""
    first = choose(np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=-1), axis=1)
    return triangles[np.arange(len(first)), (first + np.arange(3)[:, None]) % 3]
