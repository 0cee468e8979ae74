"""The shape of a simple polygon, which may have a great many vertices."""

import math

import numpy as np

from ._segments import Segments, cross
from ._shapes import Faces, resolution
from ._spacing import NUDGE, Array, Lattice, Mask, spread, thin

_SHARP = math.radians(25)


class Outline:
    def __init__(self, vertices: Array) -> None:
        self.lower, self.upper = vertices.min(axis=0), vertices.max(axis=0)
        tolerance = resolution((self.upper - self.lower).max(), np.abs(vertices).max())
        vertices = vertices[np.linalg.norm(np.roll(vertices, -1, axis=0) - vertices, axis=1) > tolerance]
        if len(vertices) < 3:
            raise ValueError(
                f"A polygon needs at least 3 distinct vertices, but got {max(len(vertices), 1)}."
            )
        centred = vertices - vertices[0]
        if cross(centred, np.roll(centred, -1, axis=0)).sum() < 0:
            vertices = np.roll(vertices[::-1], 1, axis=0)
        self.vertices = vertices
        self.edges = edges = Segments(vertices, np.roll(vertices, -1, axis=0))
        self._normal = edges.step[:, ::-1] * [1, -1] / edges.length[:, None]
        self._arclength = np.concatenate([[0], np.cumsum(edges.length)])
        self._require_simple(tolerance)

    def __repr__(self) -> str:
        count = len(self.vertices)
        return f"Polygon({self.vertices.tolist() if count <= 8 else f'<{count} vertices>'})"

    def _require_simple(self, tolerance: float) -> None:
        def refuse(x: Array) -> None:
            if len(x):
                raise ValueError(
                    f"The polygon intersects itself at {x[0].tolist()}. List the vertices in order around an "
                    "area, and make holes and separate parts with `-` and `|`."
                )

        for x, ours, theirs in self.edges.crossings(self.edges, tolerance):
            refuse(x[(ours - theirs + 1) % len(self.vertices) > 2])
        # Edges that run back along each other do not cross, but put a vertex on a third edge.
        refuse(self.vertices[np.isfinite(self.edges.nearest(self.vertices, tolerance, 3)[1][:, 2])])

    def depth(self, x: Array, reach: float) -> Array:
        # Those out of reach are put just beyond it.
        distance = np.minimum(self.edges.nearest(x, reach, 1)[1][:, 0], NUDGE * reach)
        return np.where(self._encloses(x), distance, -distance)

    def _encloses(self, x: Array) -> Mask:
        """The even-odd rule. With the points sorted by height, each edge concerns one run of them."""
        order = np.argsort(x[:, 1])
        across, up = x[order, 0], x[order, 1]
        level = np.searchsorted(up, self.vertices[:, 1])
        first, last = np.sort([level, np.roll(level, -1)], axis=0)
        odd = np.zeros(len(x), dtype=bool)
        for edge in np.flatnonzero(first < last):
            run = slice(first[edge], last[edge])
            (x0, y0), (dx, dy) = self.vertices[edge], self.edges.step[edge]
            odd[run] ^= across[run] - x0 < (up[run] - y0) * (dx / dy)
        inside = np.empty_like(odd)
        inside[order] = odd
        return inside

    def faces(self, x: Array, reach: float) -> Faces:
        edge, distance = self.edges.nearest(x, reach, 2)
        normal = self._normal[edge] * np.isfinite(distance)[..., None]
        foot = np.stack([self.edges.at(e, self.edges.project(x, e)[0]) for e in edge.T], axis=1)
        in_order = (edge[:, 1] - edge[:, 0]) % len(self.vertices) == 1
        return Faces(normal, foot, cross(normal[:, 0], normal[:, 1]) * np.where(in_order, 1, -1) < 0)

    def surface(self, lattice: Lattice, breaks: Array) -> Array:
        nearest, distance = self.edges.nearest(breaks, lattice.tolerance, 1)
        edge = nearest[:, 0]
        cuts = self._arclength[edge] + self.edges.project(breaks, edge)[0] * self.edges.length[edge]
        cuts = np.concatenate([cuts[np.isfinite(distance[:, 0])], self._corners(lattice.spacing)])
        arclength, chordlength = self._stride(cuts, lattice.spacing * NUDGE)
        even = spread(np.interp(cuts, arclength, chordlength), chordlength[-1], lattice.spacing)
        x = self._at(np.interp(even, chordlength, arclength))
        return np.concatenate([self._at(cuts), x])

    def _at(self, arclength: Array) -> Array:
        arclength = arclength % self._arclength[-1]
        edge = np.searchsorted(self._arclength, arclength, side="right").clip(max=len(self.vertices)) - 1
        return self.edges.at(edge, (arclength - self._arclength[edge]) / self.edges.length[edge])

    def _corners(self, spacing: float) -> Array:
        """The arclengths of the vertices that this spacing resolves: between long edges, or sharp."""
        edges, at = self.edges, self._arclength[:-1]
        long = np.minimum(edges.length, np.roll(edges.length, 1)) * NUDGE > spacing
        before, after = self._at(at - spacing / 2), self._at(at + spacing / 2)
        # A corner must turn both on the spot, unlike a tight bend, and from afar, unlike a wiggle.
        turn = np.minimum(
            _angle(np.roll(edges.step, 1, axis=0), edges.step),
            _angle(self.vertices - before, after - self.vertices),
        )
        sharp = np.flatnonzero(~long & (turn > _SHARP))
        sharp = sharp[np.argsort(-turn[sharp].round(4), kind="stable")]
        # Of many in a cell only the sharpest can win, and dropping the rest keeps thinning cheap.
        cell = np.floor((self.vertices[sharp] - self.lower) / spacing * 4 * NUDGE)
        sharp = sharp[np.sort(np.unique(cell, axis=0, return_index=True)[1])]
        return np.concatenate([at[long], at[sharp[thin(self.vertices[sharp], 0.75 * spacing / NUDGE)]]])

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
                walked.append(walked[-1] + max(chord, 1e-9 * stride))
        return stops[kept], np.array(walked)


def _angle(a: Array, b: Array) -> Array:
    return np.abs(np.arctan2(cross(a, b), np.sum(a * b, axis=1)))
