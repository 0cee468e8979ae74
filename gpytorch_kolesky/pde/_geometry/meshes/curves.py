"""The faces of higher-order cells, cut into quadratic facets that are each nearly flat."""

from collections.abc import Sequence

import numpy as np

from ...._errors import warn
from ...._meshes import CurvedNodes
from ..arrays import Array, Index, Mask, distinct, dot, unit
from ..shapes.facets import area_vectors

# In an edge's length, how far its middle may lie off its facet's plane, and off its chord in any direction.
# An arc with the first turns by 7°, so that the flat facets tell the curved ones' inside from their outside.
_OFF_PLANE, _OFF_CHORD = 1 / 64, 1 / 16
# A bisection halves those ratios, so that this many would straighten a full circle.
_MOST_BISECTIONS = 6


class FaceMaps:
    """For each face of a boundary, the map from local coordinates (u, v) to space.

    An edge is the polynomial through its nodes. A triangle blends its edges as in Szabó and Babuška's
    hierarchical basis, and a quadrilateral as a Coons patch, through its centre node if it has one. So each
    is the cell's own face up to order 2.

    Args:
        vertices: (v, d).
        faces: (m, 4) vertices. A triangle or a segment repeats one.
        curves: the cells' nodes, before repeated vertices were merged.
        same: (v,) the vertex that each was merged with.
        straight: a node within this distance of its chord is taken to lie on it.

    Attributes:
        is_curved: (m,).
    """

    def __init__(
        self, vertices: Array, faces: Index, curves: Sequence[CurvedNodes], same: Index, straight: float
    ) -> None:
        self.vertices, dimension = vertices, vertices.shape[1]
        # With its repeat last, a triangle has the edges 0 → 1, 1 → 2 and 3 → 0.
        is_repeat = faces == np.roll(faces, -1, axis=1)
        turn = np.where(is_repeat.any(axis=1) & (dimension == 3), is_repeat.argmax(axis=1) + 2, 0)
        self.faces = faces = np.take_along_axis(faces, (turn[:, None] + np.arange(4)) % 4, axis=1)
        self.is_quad = ~is_repeat.any(axis=1)
        # Edge j leaves its chord by t (1 − t) Σₖ tᵏ cₖ, for t from 0 to 1. These are the cₖ.
        terms = max((curve.edges.shape[1] - 2 for curve in curves), default=0)
        self._edges = np.zeros((len(faces), 4, terms, dimension))
        self._centres = np.zeros((len(faces), dimension))
        ends = np.stack([faces, np.roll(faces, -1, axis=1)], axis=-1)[:, : 4 if dimension == 3 else 1]
        for curve in curves:
            edges = same[curve.edges]
            edges = edges[np.isin(edges[:, [0, -1]], faces).all(axis=1)]
            edges = np.concatenate([edges, edges[:, ::-1]])
            wanted, row = _matches(ends.reshape(-1, 2), edges[:, [0, -1]])
            x, t = vertices[edges[row]], np.linspace(0, 1, edges.shape[1])[1:-1, None]
            chord = x[:, -1:] - x[:, :1]
            offset = x[:, 1:-1] - x[:, :1] - t * chord
            across = offset - dot(offset, unit(chord))[..., None] * unit(chord)
            offset[(np.abs(across) <= straight).all(axis=(1, 2))] = 0
            face, edge = np.divmod(wanted, ends.shape[1])
            self._edges[face, edge, : len(t)] = np.linalg.solve(t ** np.arange(len(t)) * t * (1 - t), offset)
        for curve in curves if dimension == 3 else []:
            face, row = _matches(np.sort(faces, axis=1), np.sort(same[curve.quads[:, :4]], axis=1))
            gap = vertices[curve.quads[row, 4]] - self.at(face, np.full((len(face), 2), 0.5))
            self._centres[face] += gap * (np.abs(gap) > straight)
        self.is_curved: Mask = np.asarray(self._edges.any(axis=(1, 2, 3)) | self._centres.any(axis=1))
        if dimension == 3 and self.is_curved.any() and not all(curve.is_whole for curve in curves):
            warn(
                "The mesh's curved faces follow their edges, but not the nodes within them, which only "
                "second-order quadrilaterals keep. If that is too coarse, export finer cells of order 2."
            )

    def at(self, face: Index, local: Array) -> Array:
        """The points (n, d) of the faces (n,) at the local coordinates (n, 2)."""
        (u, v), is_quad = local.T, self.is_quad[face, None]
        bilinear = np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=1)
        start = np.where(is_quad, bilinear, np.stack([1 - u - v, u, v, v], axis=1))
        end = np.roll(start, -1, axis=1)
        t = np.where(is_quad, np.stack([u, v, 1 - u, 1 - v], axis=1), (1 + end - start) / 2)
        blend = np.where(is_quad, (start + end) * t * (1 - t), start * end)
        start[~is_quad[:, 0], 3] = 0
        corners = self.vertices[self.faces[face]]
        offset = np.einsum("nj,njd->nd", start, corners - corners[:, :1])
        powers = t[..., None] ** np.arange(self._edges.shape[2])
        offset += np.einsum("nj,njk,njkd->nd", blend, powers, self._edges[face])
        return corners[:, 0] + offset + (16 * u * (1 - u) * v * (1 - v))[:, None] * self._centres[face]

    def local(self, face: Index, simplices: Index) -> Array:
        """The local coordinates (m, d, 2) of simplices (m, d) between the corners of their faces (m,)."""
        corner = (simplices[:, :, None] == self.faces[face, None]).argmax(axis=-1)
        corner[~self.is_quad[face, None] & (corner == 2)] = 3
        return np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])[corner]

    def bulges(self, face: Index, local: Array) -> Array:
        """For corners i and j of m facets, from their chord's middle to their edge's; (m, d, d, d)."""
        count, corners, _ = local.shape
        middles = (local[:, :, None] + local[:, None]) / 2
        x = self.at(face.repeat(corners**2), middles.reshape(-1, 2)).reshape(count, corners, corners, -1)
        ends = x[:, np.arange(corners), np.arange(corners)]
        return (x - (ends[:, :, None] + ends[:, None]) / 2) * self.is_curved[face, None, None, None]


def refined(maps: FaceMaps, simplices: Index, face: Index) -> tuple[Array, Index, Index, Array]:
    """Bisect the edges of facets (m, d) until none bulges much. Both facets at an edge split alike.

    Returns:
        The vertices (v, d), the simplices (n, d), the face of each (n,), and its local coordinates (n, d, 2).
    """
    x, local, dimension = maps.vertices, maps.local(face, simplices), simplices.shape[1]
    first = np.arange(3 if dimension == 3 else 1)
    second = (first + 1) % dimension
    for _ in range(_MOST_BISECTIONS if maps.is_curved.any() else 0):
        ends = np.sort(np.stack([simplices[:, first], simplices[:, second]], axis=-1), axis=-1)
        length = np.linalg.norm(x[ends[..., 0]] - x[ends[..., 1]], axis=-1)
        bulge = maps.bulges(face, local)[:, first, second]
        off_plane = np.abs(dot(bulge, unit(area_vectors(x[simplices]))[:, None]))
        is_marked = (off_plane > _OFF_PLANE * length) | (np.linalg.norm(bulge, axis=-1) > _OFF_CHORD * length)
        if not is_marked.any():
            break
        own = distinct(ends[is_marked])[0]
        marked, middles = ends[is_marked][own], x[ends[is_marked][own]].mean(axis=1) + bulge[is_marked][own]
        for _ in first:  # Each facet splits at its longest marked edge, and its halves at the others.
            ends = np.sort(np.stack([simplices[:, first], simplices[:, second]], axis=-1), axis=-1)
            edge, number = _matches(ends.reshape(-1, 2), marked)
            order = np.argsort(-np.linalg.norm(np.subtract(*x[marked[number].T]), axis=1), kind="stable")
            order = order[np.unique(edge[order] // len(first), return_index=True)[1]]
            row, a = np.divmod(edge[order], len(first))
            b, new = second[a], len(simplices) + np.arange(len(row))
            both = np.r_[: len(simplices), row]
            simplices, face, local = simplices[both], face[both], local[both]
            simplices[row, a] = simplices[new, b] = len(x) + number[order]
            local[row, a] = local[new, b] = (local[row, a] + local[row, b]) / 2
        x = np.concatenate([x, middles])
    return x, simplices, face, local


def _matches(wanted: Index, table: Index) -> tuple[Index, Index]:
    """The rows of `wanted` (n, k) that are in `table` (m, k), and for each the first such row there."""
    first, number = distinct(np.concatenate([table, wanted]))
    row = first[number[len(table) :]]
    return np.flatnonzero(row < len(table)), row[row < len(table)]
