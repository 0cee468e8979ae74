"""An interval, a disc or a ball."""

import math

import numpy as np

from ..arrays import Array, Index, Mask, tangents, turned, unit
from ..cells import of_ticks
from ..lattice import Lattice, require_room, spread
from .shape import RING, Near, Shape

# A centre this many of a box's radii away sees the box in a cone narrow enough to be worth cutting out.
_FAR = 1.1
# In radii: probes keep this near their point, however coarse the spacing, so that they share its normal.
WIDEST_RING = 0.1


class Sphere(Shape):
    """The `Shape` within `radius` of `center`, (d,). It has one face."""

    def __init__(self, center: Array, radius: float) -> None:
        self.center, self.radius = center, radius
        self.lower, self.upper = center - radius, center + radius
        self.vertices = np.empty((0, len(center)))

    def __repr__(self) -> str:
        return f"Ball({self.center.tolist()}, {self.radius})"

    def depth(self, x: Array, reach: float | Array) -> Array:
        return self.radius - np.sqrt(sum((t - c) ** 2 for t, c in zip(x.T, self.center, strict=True)))

    def near(self, x: Array, reach: float | Array) -> Near:
        row = np.flatnonzero(np.abs(self.depth(x, reach)) <= reach)
        return Near(row, np.zeros_like(row), self.lift(x[row]))

    def normal(self, x: Array, face: Index) -> Array:
        return self._direction(x)

    def _direction(self, x: Array) -> Array:
        offset = x - self.center
        offset[~offset.any(axis=-1)] = 1.0  # From the centre any direction will do.
        return unit(offset)

    def around(self, x: Array, face: Index, radius: Array) -> tuple[Array, Mask]:
        radius = np.minimum(radius, WIDEST_RING * self.radius)
        probes = self.lift(x[:, None] + radius[:, None, None] * tangents(self._direction(x), RING))
        return probes, np.ones(probes.shape[:2], dtype=bool)

    def panels(self, lattice: Lattice) -> tuple[Array, Index]:
        """The faces of a cube, cut at equal angles; of a large sphere, the one that meets the lattice."""
        dimension = len(self.center)
        pole, angle = self._cap(lattice)
        if angle < math.pi / 4:
            across = tangents(pole, 4)[: dimension - 1]
            frames = [np.concatenate([pole[None], across])]
        else:
            axes, angle = np.eye(dimension), math.pi / 4
            frames = [sign * np.roll(axes, axis, axis=0) for sign in (-1, 1) for axis in range(dimension)]
        middle, reach = (lattice.lower + lattice.upper) / 2, math.dist(lattice.lower, lattice.upper) / 2
        if abs(self.depth(middle[None], reach)[0]) > reach + lattice.tolerance:
            return np.empty((0, 2 ** (dimension - 1), dimension)), np.empty(0, np.intp)
        count = max(round(2 * angle * self.radius / lattice.spacing), 1)
        require_room(count ** (dimension - 1), "a sphere")
        square = np.insert(
            of_ticks([np.tan(np.linspace(-angle, angle, count + 1))] * (dimension - 1)), 0, 1, -1
        )
        cells = self.center + self.radius * unit(np.concatenate([square @ frame for frame in frames]))
        return cells, np.zeros(len(cells), np.intp)

    def lift(self, x: Array) -> Array:
        return self.center + self.radius * self._direction(x)

    def surface(self, lattice: Lattice, breaks: Array) -> Array:
        """Evenly spaced points (m, d). On a circle, even between the points `breaks` (b, d) on it."""
        if len(self.center) == 1:
            return np.stack([self.lower, self.upper])
        if len(self.center) == 3:
            return self.center + self.radius * self._spiral(lattice)
        x, y = (breaks - self.center).T
        angle = spread(np.arctan2(y, x), 2 * np.pi, min(lattice.spacing / self.radius, np.pi / 2))
        return self.center + self.radius * np.stack([np.cos(angle), np.sin(angle)], axis=1)

    def _spiral(self, lattice: Lattice) -> Array:
        """A Fibonacci spiral on the unit sphere; of a large sphere, only the cap that meets the lattice."""
        pole, angle = self._cap(lattice)
        share = math.sin(angle / 2) ** 2
        total = max(round(4 * np.pi * (self.radius / lattice.spacing) ** 2), 6)
        require_room(share * total, "a sphere")
        turn = np.arange(math.ceil(share * total), dtype=np.float64)
        height = (1 - (2 * turn + 1) / total)[:, None]
        golden_angle = math.pi * (3 - 5**0.5)
        return height * pole + np.sqrt(1 - height**2) * turned(pole[None], golden_angle * turn)

    def _cap(self, lattice: Lattice) -> tuple[Array, float]:
        """The axis (d,) and the half angle of a cone from the centre that holds the lattice's box."""
        toward = (lattice.lower + lattice.upper) / 2 - self.center
        distance, reach = math.hypot(*toward), math.dist(lattice.lower, lattice.upper) / 2
        if distance > _FAR * reach:
            return toward / distance, math.asin(reach / distance)
        return np.eye(len(toward))[-1], math.pi

    def section(self, normal: Array, height: float, lattice: Lattice) -> Array:
        """Points where the sphere meets the plane `height` along the unit `normal` from its centre."""
        if abs(height) > self.radius + lattice.tolerance:
            return np.empty((0, len(normal)))
        radius = float(self._half_chord(np.abs(height), lattice.tolerance))
        count = max(round(2 * np.pi * radius / lattice.spacing), 4)
        require_room(count, "a circle")
        return self.center + height * normal + radius * tangents(normal, count)

    def pierced(self, edges: Array, tolerance: float) -> Array:
        """Points where the lines through these edges, (e, 2, d), meet the sphere."""
        along, offset = unit(edges[:, 1] - edges[:, 0]), edges[:, 0] - self.center
        closest = offset - np.sum(offset * along, axis=1, keepdims=True) * along
        distance = np.linalg.norm(closest, axis=1)
        hit = distance <= self.radius + tolerance
        chord = self._half_chord(distance[hit], tolerance)[:, None] * along[hit]
        return self.center + np.concatenate([closest[hit] - chord, closest[hit] + chord])

    def _half_chord(self, distance: Array, tolerance: float) -> Array:
        # A tangent touches at one point. The root would spread its rounding error into two.
        gap = self.radius - distance
        return np.sqrt(np.where(gap > tolerance, gap, 0) * (self.radius + distance))
