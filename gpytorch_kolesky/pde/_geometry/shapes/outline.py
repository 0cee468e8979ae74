"""A simple polygon, which may have a great many vertices, and even steps along it."""

import math

import numpy as np

from ..arrays import NEGLIGIBLE, NUDGE, Array, cross, thin
from ..lattice import APART, Lattice, spread
from .normals import FEATURE_ANGLE
from .polytope import Polytope
from .shape import resolution


class Outline(Polytope):
    """The `Shape` within `vertices`, (n, 2), which it keeps anticlockwise. Edge i starts at vertex i."""

    def __init__(self, vertices: Array) -> None:
        tolerance = resolution(np.ptp(vertices, axis=0).max(), np.abs(vertices).max())
        vertices = vertices[np.linalg.norm(np.roll(vertices, -1, axis=0) - vertices, axis=1) > tolerance]
        if len(vertices) < 3:
            raise ValueError(
                f"A polygon needs at least 3 distinct vertices, but got {max(len(vertices), 1)}."
            )
        centred = vertices - vertices[0]
        if cross(centred, np.roll(centred, -1, axis=0)).sum() < 0:
            vertices = np.roll(vertices[::-1], 1, axis=0)
        number = np.arange(len(vertices))
        super().__init__(vertices, np.stack([number, np.roll(number, -1)], axis=1), {})
        self._step = np.roll(vertices, -1, axis=0) - vertices
        self._length = np.linalg.norm(self._step, axis=1)
        self._arclength = np.concatenate([[0], np.cumsum(self._length)])
        self._require_simple(tolerance)

    def __repr__(self) -> str:
        count = len(self.vertices)
        return f"Polygon({self.vertices.tolist() if count <= 8 else f'<{count} vertices>'})"

    @property
    def edges(self) -> Array:
        """The ends of each edge, (n, 2, 2)."""
        return self.facets.corners

    def _require_simple(self, tolerance: float) -> None:
        def refuse(x: Array) -> None:
            if len(x):
                raise ValueError(
                    f"The polygon intersects itself at {x[0].tolist()}. List the vertices in order around an "
                    "area, and make holes and separate parts with `-` and `|`."
                )

        for x, theirs, ours in self.facets.crossings(self.edges, tolerance):
            refuse(x[(ours - theirs + 1) % len(self.vertices) > 2])
        # Edges that run back along each other do not cross, but put a vertex on a third edge.
        refuse(self.vertices[np.bincount(self.near(self.vertices, tolerance).row) > 2])

    def surface(self, lattice: Lattice, breaks: Array) -> Array:
        """Points (m, 2) that are evenly spaced between the corners and the points `breaks` (b, 2)."""
        row, edge, foot = self.near(breaks, lattice.tolerance)
        cuts = self._arclength[edge] + np.linalg.norm(foot - self.vertices[edge], axis=1)
        cuts = np.concatenate([cuts[np.unique(row, return_index=True)[1]], self._corners(lattice.spacing)])
        arclength, chordlength = self._stride(cuts, lattice.spacing * NUDGE)
        even = spread(np.interp(cuts, arclength, chordlength), chordlength[-1], lattice.spacing)
        x = self._at(np.interp(even, chordlength, arclength))
        return np.concatenate([self._at(cuts), x])

    def _at(self, arclength: Array) -> Array:
        arclength = arclength % self._arclength[-1]
        edge = np.searchsorted(self._arclength, arclength, side="right").clip(max=len(self.vertices)) - 1
        fraction = (arclength - self._arclength[edge]) / self._length[edge]
        return self.vertices[edge] + fraction[:, None] * self._step[edge]

    def _corners(self, spacing: float) -> Array:
        """The arclengths of the vertices that this spacing resolves: between long edges, or sharp."""
        at = self._arclength[:-1]
        long = np.minimum(self._length, np.roll(self._length, 1)) * NUDGE > spacing
        before, after = self._at(at - spacing / 2), self._at(at + spacing / 2)
        # A corner must turn both on the spot, unlike a tight bend, and from afar, unlike a wiggle.
        turn = np.minimum(
            _angle(np.roll(self._step, 1, axis=0), self._step),
            _angle(self.vertices - before, after - self.vertices),
        )
        sharp = np.flatnonzero(~long & (turn > FEATURE_ANGLE))
        sharp = sharp[np.argsort(-turn[sharp].round(4), kind="stable")]
        # Of many in a cell only the sharpest can win, and dropping the rest keeps thinning cheap.
        cell = np.floor((self.vertices[sharp] - self.lower) / spacing * 4 * NUDGE)
        sharp = sharp[np.sort(np.unique(cell, axis=0, return_index=True)[1])]
        return np.concatenate([at[long], at[sharp[thin(self.vertices[sharp], APART * spacing / NUDGE)]]])

    def _stride(self, cuts: Array, stride: float) -> tuple[Array, Array]:
        """Arclength against the length walked in strides through `cuts`, which ignores finer wiggles."""
        stops = np.union1d(self._arclength, cuts)
        required = np.isin(stops, [*cuts, self._arclength[-1]])
        points = self._at(stops).tolist()
        kept, walked = [0], [0.0]
        for stop in range(1, len(stops)):
            chord = math.dist(points[kept[-1]], points[stop])
            if chord > stride or required[stop]:
                kept.append(stop)
                walked.append(walked[-1] + max(chord, NEGLIGIBLE * stride))  # to stay invertible
        return stops[kept], np.array(walked)


def _angle(a: Array, b: Array) -> Array:
    return np.abs(np.arctan2(cross(a, b), np.sum(a * b, axis=1)))
