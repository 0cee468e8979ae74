"""Segments in the plane or triangles in space: what is near them, what crosses them, what they enclose."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..arrays import NEGLIGIBLE, NUDGE, Array, Index, Mask, dot, unit
from .box_tree import BoxTree
from .shape import Near

# Rays run along (1, *_SLANT), a direction that no designed face contains.
_SLANT = np.array([0.01371398, 0.00912871])


def area_vectors(corners: Array) -> Array:
    """Normals (m, d) of facets (m, d, d), as long as their areas: to the right, or by the right hand."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[1] == 2:
        return first[:, ::-1] * [1, -1] + 0.0
    return np.cross(first, corners[:, 2] - corners[:, 0]) / 2


class Facets:
    """The m simplices with the `corners` (m, d, d), for d = 2 or 3. None may be degenerate.

    Attributes:
        normal: (m, d) unit normals, by the order of the corners.
        area: (m,) lengths or areas.
    """

    def __init__(self, corners: Array) -> None:
        vectors = area_vectors(corners)
        self.corners, self.normal, self.area = corners, unit(vectors), np.linalg.norm(vectors, axis=1)
        self.lower, self.upper = corners.min(axis=1), corners.max(axis=1)

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(self.lower, self.upper)

    @cached_property
    def _centers(self) -> KDTree:
        return KDTree(self.corners.mean(axis=1))

    @cached_property
    def _inward(self) -> Array:
        """For each corner, the unit vector (m, d, d) in the facet from the opposite side toward it."""
        following = np.roll(self.corners, -1, axis=1)
        if self.corners.shape[1] == 2:
            return unit(self.corners - following)
        return unit(np.cross(self.normal[:, None], np.roll(following, -1, axis=1) - following))

    def clearances(self, x: Array, facet: Index) -> Array:
        """How far points (n, k, d) lie within the side opposite each corner of their facets, (n, k, d)."""
        inward, first = self._inward[facet], self.corners[facet, :1]
        sides = dot(inward, np.roll(self.corners[facet], -1, axis=1) - first)
        return (x - first) @ inward.swapaxes(1, 2) - sides[:, None]

    def weights(self, x: Array, facet: Index) -> Array:
        """The barycentric coordinates (n, d) of points (n, d) in their facets."""
        corners = self.corners[facet]
        heights = dot(self._inward[facet], corners - np.roll(corners, -1, axis=1))
        return self.clearances(x[:, None], facet)[:, 0] / heights

    def closest(self, x: Array, facet: Index) -> Array:
        """For each point (n, d), the nearest point of its facet."""
        corners = self.corners[facet]
        if corners.shape[1] == 2:
            return _onto_segments(x, corners[:, 0], corners[:, 1])
        feet = _onto_segments(x[:, None], corners, np.roll(corners, -1, axis=1))
        foot = feet[np.arange(len(x)), dot(feet - x[:, None], feet - x[:, None]).argmin(axis=1)]
        above = self.clearances(x[:, None], facet)[:, 0].min(axis=1) > 0
        normal = self.normal[facet]
        foot = np.where(above[:, None], x - dot(x - corners[:, 0], normal)[:, None] * normal, foot)
        return foot.clip(self.lower[facet], self.upper[facet])  # exact on a face along the axes

    def near(self, x: Array, reach: float | Array) -> Near:
        """All facets within `reach` of each of the points x, (n, d)."""
        reach = np.broadcast_to(reach, len(x))
        found = [(np.empty(0, np.intp), np.empty(0, np.intp), x[:0])]
        for row, facet in self._tree.pairs(x, x, reach):
            level = np.abs(dot(x[row] - self.corners[facet, 0], self.normal[facet])) <= reach[row]
            row, facet = row[level], facet[level]
            foot = self.closest(x[row], facet)
            within = np.linalg.norm(foot - x[row], axis=1) <= reach[row]
            found.append((row[within], facet[within], foot[within]))
        return Near(*map(np.concatenate, zip(*found, strict=True)))

    def distance(self, x: Array, reach: float | Array) -> Array:
        """The distance (n,) to the nearest facet. A point out of `reach` is put just beyond it."""
        beyond = NUDGE * np.asarray(reach)
        bound = self._centers.query(x, distance_upper_bound=beyond.max(initial=0))[0]
        distance = np.minimum(bound, beyond)
        for row, facet in self._tree.pairs(x, x, distance.copy()):
            np.minimum.at(distance, row, np.linalg.norm(self.closest(x[row], facet) - x[row], axis=1))
        return distance

    def crossings(self, segments: Array, tolerance: float) -> Iterator[tuple[Array, Index, Index]]:
        """Blocks of the points where `segments` (n, 2, d) cross or touch facets, and which of each."""
        for row, facet in self._tree.pairs(segments.min(axis=1), segments.max(axis=1), tolerance):
            start, step = segments[row, 0], segments[row, 1] - segments[row, 0]
            height, rise = (
                dot(self.corners[facet, 0] - start, self.normal[facet]),
                dot(step, self.normal[facet]),
            )
            slanted = np.abs(rise) > NEGLIGIBLE * np.linalg.norm(step, axis=1)
            x = start[slanted] + (height[slanted] / rise[slanted]).clip(0, 1)[:, None] * step[slanted]
            row, facet = row[slanted], facet[slanted]
            met = np.linalg.norm(self.closest(x, facet) - x, axis=1) <= tolerance
            yield x[met], row[met], facet[met]

    def _slanted(self, x: Array) -> Array:
        """Coordinates in which rays run along the first axis."""
        x = x - self.corners[0, 0]
        x[..., 1:] -= x[..., :1] * _SLANT[: x.shape[-1] - 1]
        return x

    @cached_property
    def _seen_by_rays(self) -> tuple[Array, BoxTree]:
        corners = self._slanted(self.corners)
        return corners, BoxTree(corners.min(axis=1), corners.max(axis=1))

    def encloses(self, x: Array) -> Mask:
        """Whether a ray from each point (n, d) crosses an odd number of facets, whichever way they face.

        Two facets decide alike on which side of their shared edge a ray passes, so none slips between them.
        """
        corners, tree = self._seen_by_rays
        start = self._slanted(x)
        end = np.column_stack([np.full(len(x), corners[..., 0].max()), start[:, 1:]])
        climb = self.normal @ np.r_[1, _SLANT[: x.shape[1] - 1]]
        count = np.zeros(len(x), np.intp)
        for row, facet in tree.pairs(start, end, 0.0):
            ahead = dot(self.corners[facet, 0] - x[row], self.normal[facet]) * climb[facet] > 0
            np.add.at(count, row, ahead & _covers(corners[facet, :, 1:], start[row, 1:]))
        return count % 2 == 1


def _onto_segments(x: Array, start: Array, end: Array) -> Array:
    step = end - start
    return start + (dot(x - start, step) / dot(step, step)).clip(0, 1)[..., None] * step


def _covers(corners: Array, x: Array) -> Mask:
    """Whether intervals (n, 2, 1) or triangles (n, 3, 2) hold the points x, by the even-odd rule."""
    following, x = np.roll(corners, -1, axis=1), x[:, None]
    spans = (corners[..., 0] > x[..., 0]) != (following[..., 0] > x[..., 0])
    if corners.shape[1] == 2:
        return spans[:, 0]
    ordered = (corners[..., 0] < following[..., 0])[..., None]
    left, right = np.where(ordered, corners, following), np.where(ordered, following, corners)
    step, offset = right - left, x - left
    return (spans & (step[..., 0] * offset[..., 1] < step[..., 1] * offset[..., 0])).sum(axis=1) % 2 == 1
