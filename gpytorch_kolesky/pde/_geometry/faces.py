"""Which faces pass through a point, and what each of them bounds.

At a corner, or where one condition gives way to another, no test of the point itself can tell. So each face
through the point is asked at *probes*: points of that face a short way off, in every direction.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import BLOCK_SIZE, Array, Index, Mask, dot
from .shapes.shape import RING, Shape

# Normals within 2° are one face's. Two flux conditions so nearly alike would fix the whole gradient.
_SAME_NORMAL = math.cos(math.radians(2))


class SurfacePoints(NamedTuple):
    """n points on the surfaces of some shapes."""

    shapes: Sequence[Shape]
    owner: Index  # (n,) which of the shapes
    face: Index  # (n,) which face of that shape
    x: Array  # (n, d)
    normal: Array  # (n, d) out of that shape

    def rows(self, chosen: Mask | Index) -> "SurfacePoints":
        return SurfacePoints(
            self.shapes, self.owner[chosen], self.face[chosen], self.x[chosen], self.normal[chosen]
        )

    def of(self, shape: Shape) -> Mask:
        """Which of the points (n,) lie on this shape."""
        return self.owner == (self.shapes.index(shape) if shape in self.shapes else -1)


# For n probes and k places, (n, k): 1 where a probe is in the place and its normal points out of the place's
# domain, −1 where it points in, and 0 where the probe is not in the place.
Labels = Callable[[SurfacePoints], np.ndarray]


class IncidentFaces(NamedTuple):
    """The m distinct faces through some points, in the points' order."""

    row: Index  # (m,) which point
    normal: Array  # (m, d) out of the first place that the face is in
    labels: np.ndarray  # (m, k)

    def normal_sums(self, count: int) -> Array:
        """For each of the `count` points, the sum of its faces' normals, (count, d)."""
        return np.stack([np.bincount(self.row, column, count) for column in self.normal.T], axis=1)


def probes_around(
    shapes: Sequence[Shape], x: Array, reach: float, radius: Array
) -> tuple[Index, SurfacePoints]:
    """Probes about `radius` (n,) from the points x on every face within `reach`, and the point of each.

    A probe has the normal that its face has at the point.
    """
    found: list[tuple] = []
    for number, shape in enumerate(shapes):
        row, face, foot = shape.near(x, reach)
        if len(row) or not found:
            ring, exists = shape.around(foot, face, radius[row])
            pair = np.nonzero(exists)[0]
            normal = shape.normal(foot, face)[pair]
            found.append((row[pair], np.full(len(pair), number), face[pair], ring[exists], normal))
    row, *columns = map(np.concatenate, zip(*found, strict=True))
    return row, SurfacePoints(shapes, *columns)


def blocks(count: int) -> list[Index]:
    """The numbers 0 to count − 1, in blocks whose rings of probes take little memory."""
    return np.array_split(np.arange(count), count * RING // (2 * BLOCK_SIZE) + 1)


def faces_through(
    shapes: Sequence[Shape], x: Array, reach: float, radius: Array, labels: Labels
) -> IncidentFaces:
    """The faces through the points x (n, d) that are in some place, once for each normal and labels."""
    found = []
    for rows in blocks(len(x)):
        row, probes = probes_around(shapes, x[rows], reach, radius[rows])
        signs = labels(probes)
        sign = np.take_along_axis(signs, (signs != 0).argmax(axis=1)[:, None], axis=1)
        real = sign[:, 0] != 0
        found.append(
            merged(IncidentFaces(rows[row[real]], (sign * probes.normal)[real] + 0.0, (sign * signs)[real]))
        )
    return IncidentFaces(*map(np.concatenate, zip(*found, strict=True)))


def merged(faces: IncidentFaces) -> IncidentFaces:
    """Each point's faces without those that repeat an earlier one's normal and labels."""
    row, normal, labels = faces
    left, kept = np.argsort(row, kind="stable"), [np.empty(0, np.intp)]
    while len(left):
        is_first = np.diff(row[left], prepend=-1) > 0
        kept.append(left[is_first])
        first = kept[-1][np.cumsum(is_first) - 1]
        same = (dot(normal[left], normal[first]) > _SAME_NORMAL) & (labels[left] == labels[first]).all(axis=1)
        left = left[~(same | is_first)]
    order = np.concatenate(kept)
    order = order[np.argsort(row[order], kind="stable")]
    return IncidentFaces(row[order], normal[order], labels[order])
