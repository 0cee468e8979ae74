"""Shapes combined by union, intersection and difference: what is inside, and which way is out."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ._shapes import Faces, Shape, resolution
from ._spacing import Array, Index, Lattice, Mask, tangents

T = TypeVar("T")

_POINTS_AT_ONCE = 2**14
# The angle by which a probe leans off a face. Faces at a smaller angle to each other count as one.
_LEAN = 1e-4

_DEPTH: dict[str, Callable[[Any, Any], Any]] = {
    "|": np.maximum,
    "&": np.minimum,
    "-": lambda a, b: np.minimum(a, -b),
}
_BOUNDS: dict[str, Callable[[Any, Any], Any]] = {
    "|": lambda a, b: (np.minimum(a[0], b[0]), np.maximum(a[1], b[1])),
    "&": lambda a, b: (np.maximum(a[0], b[0]), np.minimum(a[1], b[1])),
    "-": lambda a, b: a,
}


class Surroundings(NamedTuple):
    """What lies immediately around each of n points."""

    inside: Mask  # (n,), some of the region
    outside: Mask  # (n,), some of the rest of space
    normal: Array  # (n, d), the sum of the outward normals of the region's faces through the point
    faces: Index  # (n,), their number


class Region:
    """Shapes and the operators "|", "&", "-" in postfix order, which needs no recursion at any depth."""

    def __init__(self, *program: Shape | str) -> None:
        self.program = program

    def fold(self, leaf: Callable[[Shape], T], operators: Mapping[str, Callable[[T, T], T]]) -> T:
        stack: list[T] = []
        for item in self.program:
            stack.append(operators[item](stack.pop(-2), stack.pop()) if isinstance(item, str) else leaf(item))
        return stack[0]

    @cached_property
    def shapes(self) -> list[Shape]:
        return list(dict.fromkeys(item for item in self.program if not isinstance(item, str)))

    @property
    def dimension(self) -> int:
        return next(len(item.lower) for item in self.program if not isinstance(item, str))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """A box around the region, not always the smallest."""
        return self.fold(lambda shape: (shape.lower, shape.upper), _BOUNDS)

    @cached_property
    def tolerance(self) -> float:
        lower, upper = self.bounds
        magnitude = np.abs([(shape.lower, shape.upper) for shape in self.shapes]).max()
        return resolution(max((upper - lower).min(), 0), magnitude)

    def lattice(self, spacing: float) -> Lattice:
        if spacing < 16 * self.tolerance:
            raise ValueError(
                f"A spacing of {spacing:g} is too fine for the precision of this domain's coordinates. "
                "Use a larger spacing, or move the domain nearer to the origin."
            )
        return Lattice(*self.bounds, spacing, self.tolerance)

    def depth(self, x: Array, reach: float) -> Array:
        """Like a shape's depth, but too small near faces that the combination hides, and zero on them."""
        return self.fold(lambda shape: shape.depth(x, reach), _DEPTH)

    def faces(self, x: Array, reach: float) -> Iterator[tuple[Index, Array, Array]]:
        """For each shape, its faces within `reach`, hidden or not: the row of `x`, the normal, the foot."""
        for shape in self.shapes:
            rows, _, faces = _touch(shape, x, reach)
            row, face = np.nonzero(faces.normal.any(axis=-1))
            yield rows[row], faces.normal[row, face], faces.foot[row, face]

    def contains(self, x: Array, tolerance: float) -> Mask:
        depth = self.depth(x, tolerance)
        inside, close = depth > self.tolerance, np.abs(depth) <= tolerance
        inside[close] |= self.surroundings(x[close], tolerance).inside
        return inside

    def surroundings(self, x: Array, tolerance: float) -> Surroundings:
        """The surroundings of points on the shapes' faces. Other points have neither inside nor outside."""
        blocks = np.array_split(x, len(x) // _POINTS_AT_ONCE + 1)
        parts = zip(*(self._probe(block, tolerance) for block in blocks), strict=True)
        return Surroundings(*map(np.concatenate, parts))

    def _probe(self, x: Array, tolerance: float) -> Surroundings:
        """Look along each face through a point, just behind it and just in front.

        A face bounds the region where the two views differ. The steps are infinitesimal, decided by
        normals alone, so coincident faces come out right whatever the rounding of their coordinates.
        """
        row, normal, _ = map(np.concatenate, zip(*self.faces(x, tolerance), strict=True))
        along, lean = tangents(normal, 8), _LEAN * normal[:, None]
        probes = np.concatenate([along - lean, along + lean], axis=1)

        def side(shape: Shape) -> np.ndarray:
            rows, depth, faces = _touch(shape, x, tolerance)
            signs = np.repeat(np.where(depth > 0, 1, -1).astype(np.int8)[row, None], probes.shape[1], axis=1)
            on = np.flatnonzero(np.abs(depth[row]) <= tolerance)
            slot = np.searchsorted(rows, row[on])
            slope = faces.normal[slot] @ probes[on].swapaxes(1, 2)
            enters = np.where(faces.reflex[slot, None], (slope < 0).any(axis=1), (slope <= 0).all(axis=1))
            signs[on] = np.where(enters, 1, -1)
            return signs

        within = self.fold(side, _DEPTH) > 0
        behind, ahead = np.split(within, 2, axis=1)
        facing = np.sign(behind.sum(axis=1) - ahead.sum(axis=1))
        inside, outside = (np.bincount(row, seen.any(axis=1), len(x)) > 0 for seen in (within, ~within))
        real = facing != 0
        return Surroundings(
            inside, outside, *_sum_distinct(row[real], (facing[:, None] * normal)[real], len(x))
        )


def _touch(shape: Shape, x: Array, reach: float) -> tuple[Index, Array, Faces]:
    """The rows of `x` within `reach` of a shape's surface, the depth of all rows, and the former's faces."""
    depth = shape.depth(x, reach)
    rows = np.flatnonzero(np.abs(depth) <= reach)
    return rows, depth, shape.faces(x[rows], reach)


def _sum_distinct(row: Index, normal: Array, count: int) -> tuple[Array, Index]:
    """The sum and the number of each row's normals, counting those of coincident faces once."""
    order = np.argsort(row, kind="stable")
    row, normal = row[order], normal[order]
    new = np.ones(len(row), dtype=bool)
    for lag in range(1, np.bincount(row).max(initial=0)):
        same = np.linalg.norm(normal[lag:] - normal[:-lag], axis=1) < _LEAN
        new[lag:] &= ~(same & (row[lag:] == row[:-lag]))
    total = np.zeros((count, normal.shape[1]))
    np.add.at(total, row[new], normal[new])
    return total, np.bincount(row[new], minlength=count)
