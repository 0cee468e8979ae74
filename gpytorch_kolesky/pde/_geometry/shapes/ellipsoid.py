"""An ellipse or an ellipsoid: a ball in stretched coordinates."""

import numpy as np

from ..arrays import Array, Index, Mask, tangents, unit
from ..cells import bisections
from ..lattice import APART, Lattice
from .shape import RING, Near, Shape
from .sphere import WIDEST_RING, Sphere

_OFF_PLANE = 1e-13  # of the shortest semi-axis; on the plane across it, an inner point has two nearest feet
_MOST_STEPS, _SETTLED = 100, 1e-14


class Ellipsoid(Shape):
    """The `Shape` of the points x·`matrix`, for x in a `ball` of two or three dimensions. It has one face."""

    def __init__(self, ball: Sphere, matrix: Array) -> None:
        self._ball, self._matrix, self._inverse = ball, matrix, np.linalg.inv(matrix)
        _, stretches, self._axes = np.linalg.svd(matrix)
        self._center, self._semi_axes = ball.center @ matrix, ball.radius * stretches
        self._shortest, half = self._semi_axes[-1], ball.radius * np.linalg.norm(matrix, axis=0)
        self.lower, self.upper, self.vertices = self._center - half, self._center + half, ball.vertices

    def depth(self, x: Array, reach: float | Array) -> Array:
        return self._nearest(x)[0]

    def near(self, x: Array, reach: float | Array) -> Near:
        depth, foot = self._nearest(x)
        row = np.flatnonzero(np.abs(depth) <= reach)
        return Near(row, np.zeros_like(row), foot[row])

    def _nearest(self, x: Array) -> tuple[Array, Array]:
        """The signed distances (n,), and the nearest points of the surface (n, d).

        Along the semi-axes a, that point is a²p/(a² + t) for the t > −min a² which puts it on the surface.
        Newton's method on the reciprocal norm rises to that root from below (Moré and Sorensen).
        """
        a, p = self._semi_axes, (x - self._center) @ self._axes.T
        p[:, -1] = np.copysign(np.abs(p[:, -1]).clip(_OFF_PLANE * self._shortest), p[:, -1])
        excess, rows = a**2 - self._shortest**2, np.arange(len(x))
        shift = (a * np.abs(p) - excess).max(axis=1)  # t + min a²
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            poles = excess + shift[rows, None]
            squares = np.square(a * p[rows] / poles)
            total = squares.sum(axis=1)
            shift[rows] += (np.sqrt(total) - 1) * total / (squares / poles).sum(axis=1)
            rows = rows[total > 1 + _SETTLED]
        normal = p / (excess + shift[:, None])
        return (self._shortest**2 - shift) * np.linalg.norm(
            normal, axis=1
        ), self._center + a**2 * normal @ self._axes

    def normal(self, x: Array, face: Index) -> Array:
        return unit(self._ball.normal(x @ self._inverse, face) @ self._inverse.T)

    def around(self, x: Array, face: Index, radius: Array) -> tuple[Array, Mask]:
        radius = np.minimum(
            radius, WIDEST_RING * self._shortest**2 / self._semi_axes[0]
        )  # the sharpest bend's
        probes = self.lift(x[:, None] + radius[:, None, None] * tangents(self.normal(x, face), RING))
        return probes, np.ones(probes.shape[:2], dtype=bool)

    def panels(self, lattice: Lattice) -> tuple[Array, Index]:
        """The ball's, which are then bisected where they have been stretched."""
        middle = (lattice.lower + lattice.upper) / 2 @ self._inverse
        half = (lattice.upper - lattice.lower) / 2 @ np.abs(self._inverse)
        spacing = min(lattice.spacing / self._shortest, 1 / 2) * self._ball.radius
        roots = (
            self._ball.panels(Lattice(middle - half, middle + half, spacing, lattice.tolerance))[0]
            @ self._matrix
        )
        rounds = bisections(roots, lambda x: np.full(len(x), lattice.spacing / APART), self.lift)
        cells = np.concatenate([roots[:0], *(own[is_final] for own, _, is_final in rounds)])
        return cells, np.zeros(len(cells), np.intp)

    def lift(self, x: Array) -> Array:
        return self._ball.lift(x @ self._inverse) @ self._matrix
