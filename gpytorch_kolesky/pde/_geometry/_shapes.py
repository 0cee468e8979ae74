"""What a region asks of the shapes that it is made of, and the two that exist in every dimension."""

import math
from functools import cached_property, reduce
from typing import NamedTuple, Protocol

import numpy as np

from ._segments import Segments
from ._spacing import Array, Lattice, Mask, product, require_room, spread, tangents, turned


class Faces(NamedTuple):
    """The faces of one shape that pass near each of n points."""

    normal: Array  # (n, k, d), outward; zero where there are fewer than k faces
    foot: Array  # (n, k, d), the nearest point of each face
    reflex: Mask  # (n,), where being behind one face, not all, is enough to be inside


class Shape(Protocol):
    lower: Array
    upper: Array

    def depth(self, x: Array, reach: float) -> Array:
        """Signed distance (n,), positive inside. Beyond `reach`, and outside, its size may be too small."""

    def faces(self, x: Array, reach: float) -> Faces:
        """The faces within `reach` of points that are within `reach` of the surface."""

    def surface(self, lattice: Lattice, breaks: Array) -> Array:
        """Points (m, d) on the surface. A curve's are evenly spaced between the points `breaks` on it."""


def resolution(size: float, magnitude: float) -> float:
    """The distance below which two points are one, in a domain of this size this far from the origin."""
    return 1e-10 * size + 8 * math.ulp(1.0) * magnitude


class Cuboid:
    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    @cached_property
    def edges(self) -> Segments:
        corners = product(list(np.stack([self.lower, self.upper], axis=1)))
        start, end = np.nonzero(np.triu((corners[:, None] != corners).sum(axis=-1) == 1))
        return Segments(corners[start], corners[end])

    def depth(self, x: Array, reach: float) -> Array:
        slabs = zip(x.T, self.lower, self.upper, strict=True)
        return reduce(np.minimum, (np.minimum(t - low, high - t) for t, low, high in slabs))

    def faces(self, x: Array, reach: float) -> Faces:
        axes = np.eye(x.shape[1])
        normal = np.concatenate([-axes, axes])
        height = np.concatenate([x - self.lower, self.upper - x], axis=1)[..., None]
        return Faces(normal * (np.abs(height) <= reach), x[:, None] + height * normal, np.zeros(len(x), bool))

    def surface(self, lattice: Lattice, breaks: Array) -> Array:
        # Every box takes its points from the one lattice, so that opposite and coincident faces agree.
        ends, inner = [], []
        for axis, pair in enumerate(np.stack([self.lower, self.upper], axis=1)):
            low, high = lattice.lower[axis] - lattice.tolerance, lattice.upper[axis] + lattice.tolerance
            ends.append(pair[(low <= pair) & (pair <= high)])
            inner.append(lattice.ticks(axis, *pair))
        whole = [np.concatenate(parts) for parts in zip(ends, inner, strict=True)]
        sides = [[*inner[:axis], ends[axis], *whole[axis + 1 :]] for axis in range(len(ends))]
        require_room(sum(math.prod(map(len, side)) for side in sides), "a box")
        return np.concatenate([product(side) for side in sides])


class Sphere:
    def __init__(self, center: Array, radius: float) -> None:
        self.center, self.radius = center, radius
        self.lower, self.upper = center - radius, center + radius

    def __repr__(self) -> str:
        return f"Ball({self.center.tolist()}, {self.radius})"

    def depth(self, x: Array, reach: float) -> Array:
        return self.radius - np.sqrt(sum((t - c) ** 2 for t, c in zip(x.T, self.center, strict=True)))

    def faces(self, x: Array, reach: float) -> Faces:
        normal = (x - self.center)[:, None]
        normal[~normal.any(axis=-1)] = 1.0  # From the centre any direction will do.
        normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
        return Faces(normal, self.center + self.radius * normal, np.zeros(len(x), bool))

    def surface(self, lattice: Lattice, breaks: Array) -> Array:
        if len(self.center) == 1:
            return np.stack([self.lower, self.upper])
        if len(self.center) == 3:
            return self.center + self.radius * self._spiral(lattice)
        x, y = (breaks - self.center).T
        angle = spread(np.arctan2(y, x), 2 * np.pi, min(lattice.spacing / self.radius, np.pi / 2))
        return self.center + self.radius * np.stack([np.cos(angle), np.sin(angle)], axis=1)

    def _spiral(self, lattice: Lattice) -> Array:
        """A Fibonacci spiral on the unit sphere; of a large sphere, only the cap that meets the lattice."""
        toward = (lattice.lower + lattice.upper) / 2 - self.center
        distance, reach = math.hypot(*toward), math.dist(lattice.lower, lattice.upper) / 2
        pole, share = np.array([0.0, 0.0, 1.0]), 1.0
        if distance > 1.1 * reach:
            pole, share = toward / distance, math.sin(math.asin(reach / distance) / 2) ** 2
        total = max(round(4 * np.pi * (self.radius / lattice.spacing) ** 2), 6)
        require_room(share * total, "a sphere")
        turn = np.arange(math.ceil(share * total), dtype=np.float64)
        height = (1 - (2 * turn + 1) / total)[:, None]
        return height * pole + np.sqrt(1 - height**2) * turned(pole[None], np.pi * (3 - 5**0.5) * turn)

    def section(self, normal: Array, height: float, lattice: Lattice) -> Array:
        """Points where the sphere meets the plane `height` along the unit `normal` from its centre."""
        if abs(height) > self.radius + lattice.tolerance:
            return np.empty((0, len(normal)))
        radius = float(self._half_chord(np.abs(height), lattice.tolerance))
        count = max(round(2 * np.pi * radius / lattice.spacing), 4)
        require_room(count, "a circle")
        return self.center + height * normal + radius * tangents(normal, count)

    def pierced(self, edges: Segments, tolerance: float) -> Array:
        """Points where the lines through these edges meet the sphere."""
        along = edges.step / edges.length[:, None]
        offset = edges.start - self.center
        closest = offset - np.sum(offset * along, axis=1, keepdims=True) * along
        distance = np.linalg.norm(closest, axis=1)
        hit = distance <= self.radius + tolerance
        chord = self._half_chord(distance[hit], tolerance)[:, None] * along[hit]
        return self.center + np.concatenate([closest[hit] - chord, closest[hit] + chord])

    def _half_chord(self, distance: Array, tolerance: float) -> Array:
        # A tangent touches at one point. The root would spread its rounding error into two.
        gap = self.radius - distance
        return np.sqrt(np.where(gap > tolerance, gap, 0) * (self.radius + distance))
