"""Straight segments: what lies near them, and where they cross, without trying every pair."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ._spacing import Array, Index, unroll

_PAIRS_AT_ONCE = 2**18
_MOST_PIECES = 2**18


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


class Segments:
    """The segments from `start` to `end`, both (n, d)."""

    def __init__(self, start: Array, end: Array) -> None:
        self.start, self.step = start, end - start
        self.length = np.linalg.norm(self.step, axis=1)

    @cached_property
    def _pieces(self) -> tuple[KDTree, Index, float]:
        """The midpoints of short pieces, the segment of each, and the longest piece's half length."""
        total = self.length.sum()
        longest = max(min(np.median(self.length), total / 1024), total / _MOST_PIECES)
        counts = np.ceil(self.length / longest).astype(np.intp)
        segment, piece = unroll(counts)
        return KDTree(self.at(segment, (piece + 0.5) / counts[segment])), segment, longest / 2

    def at(self, segment: Index, fraction: Array) -> Array:
        return self.start[segment] + fraction[:, None] * self.step[segment]

    def project(self, x: Array, segment: Index) -> tuple[Array, Array]:
        """For each point and its segment: how far along the nearest point is, in [0, 1], and how far off."""
        offset, step = x - self.start[segment], self.step[segment]
        fraction = np.clip(np.einsum("nd,nd->n", offset, step) / self.length[segment] ** 2, 0, 1)
        return fraction, np.linalg.norm(offset - fraction[:, None] * step, axis=1)

    def candidates(self, x: Array, reach: float) -> Iterator[tuple[Index, Index]]:
        """Blocks of (point, segment) pairs, among them all within `reach`. A point is in one block only."""
        tree, segment, half = self._pieces
        counts = tree.query_ball_point(x, reach + half, return_length=True)
        near = np.flatnonzero(counts)
        block = np.cumsum(counts[near]) // _PAIRS_AT_ONCE
        for rows in np.split(near, np.flatnonzero(np.diff(block)) + 1):
            pairs = KDTree(x[rows]).sparse_distance_matrix(tree, reach + half, output_type="ndarray")
            key = np.sort(rows[pairs["i"]] * len(self.start) + segment[pairs["j"]])
            yield np.divmod(key[np.diff(key, prepend=-1) > 0], len(self.start))

    def nearest(self, x: Array, reach: float, count: int) -> tuple[Index, Array]:
        """The `count` nearest segments and their distances, (n, count). Those beyond `reach` are at inf."""
        found, distances = np.zeros((len(x), count), np.intp), np.full((len(x), count), np.inf)
        for point, segment in self.candidates(x, reach):
            distance = self.project(x[point], segment)[1]
            distance[distance > reach] = np.inf
            for rank in range(count):
                np.minimum.at(distances[:, rank], point, distance)
                best = np.flatnonzero(distance == distances[point, rank])
                best = best[np.diff(point[best], prepend=-1) > 0]
                found[point[best], rank], distance[best] = segment[best], np.inf
        return found, distances

    def crossings(self, other: "Segments", tolerance: float) -> Iterator[tuple[Array, Index, Index]]:
        """In the plane, blocks of the points where segments cross or touch, with ours and the other's."""
        tree, segment, half = self._pieces
        for piece, theirs in other.candidates(tree.data, half + tolerance):
            ours = segment[piece]
            sine = cross(self.step[ours], other.step[theirs])
            slanted = np.abs(sine) > 1e-9 * self.length[ours] * other.length[theirs]
            ours, theirs, sine = ours[slanted], theirs[slanted], sine[slanted]
            fraction = cross(other.start[theirs] - self.start[ours], other.step[theirs]) / sine
            x = self.at(ours, np.clip(fraction, 0, 1))
            met = other.project(x, theirs)[1] <= tolerance
            yield x[met], ours[met], theirs[met]
