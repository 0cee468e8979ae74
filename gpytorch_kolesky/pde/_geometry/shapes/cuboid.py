"""An interval, a rectangle or a cuboid, with its sides along the axes."""

import math
from functools import reduce

import numpy as np

from ..arrays import Array, Index, Mask, product, tangents
from ..cells import of_ticks
from ..lattice import Lattice, require_room
from .shape import INSET, RING, Near, Shape


class Cuboid(Shape):
    """The `Shape` between two corners. Face i is x[i] = lower[i], and face d + i is x[i] = upper[i]."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper
        self.vertices = product(list(np.stack([lower, upper], axis=1)))

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    @property
    def edges(self) -> Array:
        """The ends of each edge, (e, 2, d)."""
        joined = np.triu((self.vertices[:, None] != self.vertices).sum(axis=-1) == 1)
        return self.vertices[np.argwhere(joined)]

    def depth(self, x: Array, reach: float | Array) -> Array:
        slabs = zip(x.T, self.lower, self.upper, strict=True)
        return reduce(np.minimum, (np.minimum(t - low, high - t) for t, low, high in slabs))

    def near(self, x: Array, reach: float | Array) -> Near:
        rows = np.flatnonzero(np.abs(self.depth(x, reach)) <= reach)
        height = np.concatenate([x[rows] - self.lower, self.upper - x[rows]], axis=1)
        row, face = np.nonzero(np.abs(height) <= np.broadcast_to(reach, len(x))[rows, None])
        return Near(rows[row], face, self._onto(x[rows[row]].clip(self.lower, self.upper), face))

    def normal(self, x: Array, face: Index) -> Array:
        axes = np.eye(len(self.lower))
        return np.concatenate([0 - axes, axes])[face]

    def around(self, x: Array, face: Index, radius: Array) -> tuple[Array, Mask]:
        ring = x[:, None] + radius[:, None, None] * tangents(self.normal(x, face), RING)
        inset = INSET * np.minimum(radius[:, None, None], self.upper - self.lower)
        probes = self._onto(ring.clip(self.lower + inset, self.upper - inset), face[:, None])
        return probes, np.ones(probes.shape[:2], dtype=bool)

    def _onto(self, x: Array, face: Index) -> Array:
        dimension = len(self.lower)
        level = np.concatenate([self.lower, self.upper])[face]
        return np.where((face % dimension)[..., None] == np.arange(dimension), level[..., None], x)

    def panels(self, lattice: Lattice) -> tuple[Array, Index]:
        dimension = len(self.lower)
        low, high = np.maximum(self.lower, lattice.lower), np.minimum(self.upper, lattice.upper)
        levels = np.concatenate([self.lower, self.upper])
        cells, faces = [np.empty((0, 2 ** (dimension - 1), dimension))], [np.empty(0, np.intp)]
        for face, level in enumerate(levels if (low <= high + lattice.tolerance).all() else []):
            across = face % dimension
            if low[across] - lattice.tolerance <= level <= high[across] + lattice.tolerance:
                others = [axis for axis in range(dimension) if axis != across]
                ticks = [np.r_[low[i], lattice.ticks(i, low[i], high[i]), high[i]] for i in others]
                cells.append(np.insert(of_ticks(ticks), across, level, axis=-1))
                faces.append(np.full(len(cells[-1]), face))
        return np.concatenate(cells), np.concatenate(faces)

    def surface(self, lattice: Lattice, breaks: Array) -> Array:
        """Evenly spaced points (m, d). They are the lattice's, so opposite and coincident faces agree."""
        ends, inner = [], []
        for axis, pair in enumerate(np.stack([self.lower, self.upper], axis=1)):
            low, high = lattice.lower[axis] - lattice.tolerance, lattice.upper[axis] + lattice.tolerance
            ends.append(pair[(low <= pair) & (pair <= high)])
            inner.append(lattice.ticks(axis, *pair))
        whole = [np.concatenate(parts) for parts in zip(ends, inner, strict=True)]
        sides = [[*inner[:axis], ends[axis], *whole[axis + 1 :]] for axis in range(len(ends))]
        require_room(sum(math.prod(map(len, side)) for side in sides), "a box")
        return np.concatenate([product(side) for side in sides])
