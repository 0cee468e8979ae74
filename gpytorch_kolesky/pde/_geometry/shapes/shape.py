"""What a region asks of the shapes that it is made of."""

import math
from typing import NamedTuple, Protocol

from ..arrays import Array, Index, Mask
from ..lattice import Lattice

# Directions in the ring of probes around a point of a 3-D face. One falls in any corner wider than 45°.
RING = 8
# In radii of that ring, how far a probe keeps from its face's edges, where a predicate such as
# `x[:, 0] < 1e-6` would take it for a point of the next face.
INSET = 0.2


class Near(NamedTuple):
    """The m pairs of a point and a face near it."""

    row: Index  # (m,) which point
    face: Index  # (m,) which face of the shape
    foot: Array  # (m, d) the nearest point of that face


class Shape(Protocol):
    """A solid in d dimensions, whose surface is made of numbered smooth faces."""

    lower: Array  # (d,) the corners of a box around it
    upper: Array
    vertices: Array  # (v, d) the points where its faces end

    def depth(self, x: Array, reach: float | Array) -> Array:
        """Signed distance (n,), positive inside. Beyond `reach`, and outside, its size may be too small."""

    def near(self, x: Array, reach: float | Array) -> Near:
        """The faces within `reach` of each of the points x, (n, d)."""

    def normal(self, x: Array, face: Index) -> Array:
        """Unit outward normals (n, d) at points x (n, d) of the faces `face` (n,)."""

    def around(self, x: Array, face: Index, radius: Array) -> tuple[Array, Mask]:
        """Probes (n, k, d) within each face, about `radius` (n,) from x, and which of them exist, (n, k)."""

    def panels(self, lattice: Lattice) -> tuple[Array, Index]:
        """Cells (m, 2^(d−1), d) of about the lattice's spacing that cover the surface there; their faces."""

    def lift(self, x: Array) -> Array:
        """Where points (..., d) between the corners of its panels become corners themselves."""
        return x

    def bend(self, x: Array, face: Index) -> Array:
        """The points of the surface that stand for points (n, d) of the panels of these faces."""
        return self.lift(x)


def resolution(size: float, magnitude: float) -> float:
    """The distance below which two points are one, in a domain of this size this far from the origin.

    It is far above the rounding error of a few operations, and far below what points could resolve.
    """
    return 1e-10 * size + 8 * math.ulp(1.0) * magnitude
