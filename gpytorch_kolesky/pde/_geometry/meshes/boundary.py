"""The closed boundary of a mesh's cells: vertices merged, facets turned outward, faults refused."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from ...._errors import warn
from ...._memory import require_memory
from ...._meshes import CellBlock, MeshData, padded, sides_of
from ..arrays import Array, Index, Mask, components, distinct, dot, unroll, written
from ..shapes.curved import CurvedPolytope
from ..shapes.facets import Facets, area_vectors
from ..shapes.normals import ridges
from ..shapes.polytope import Polytope
from ..shapes.shape import resolution
from .curves import FaceMaps, refined

# Vertices within this share of the mesh's size are one. Text files often keep only seven digits.
_REPEATED = 3e-7
# But never those further apart than this share of the shortest hundredth of the edges, in a graded mesh.
_OF_AN_EDGE = 1e-2
# In tolerances, how far from a facet its two sides are looked at.
_STEP = 100
# The peak memory of laying points on a mesh.
_BYTES_PER_FACET = 5000


def bounding_polytope(mesh: MeshData) -> Polytope:
    """The solid that a mesh's cells of the highest dimension fill or enclose.

    A third coordinate that is the same for all of them is dropped. A name stands for the facets among its
    cells, and for those whose corners are all in its set of nodes.
    """
    vertices, blocks = mesh.vertices, mesh.blocks
    top = max(block.dimension for block in blocks)
    blocks = [block for block in blocks if block.dimension == top]
    used = np.unique(np.concatenate([block.cells.ravel() for block in blocks]))
    size = float(np.ptp(vertices[used], axis=0).max())
    if vertices.shape[1] == 3 and top < 3 and np.ptp(vertices[used, 2]) <= _REPEATED * size:
        vertices = vertices[:, :2]
    dimension = vertices.shape[1]
    if not dimension - 1 <= top <= dimension:
        raise ValueError(
            f"The mesh has cells of dimension {top} in {dimension}-D, which enclose nothing. Gmsh saves "
            "only the physical groups, so put the area or the volume in one too."
        )
    tolerance = resolution(size, np.abs(vertices[used]).max())
    same = _merge(vertices, used, blocks, size, tolerance)
    joined = [CellBlock(block.dimension, same[block.cells]) for block in blocks]
    if top == dimension:
        faces = _outer_faces(joined)
    else:
        faces = _without_repeats(np.concatenate([padded(block.cells) for block in joined]))
    faces = _from_reflex_corner(vertices, faces) if dimension == 3 else faces
    simplices, face = _simplices(faces, dimension)
    if not len(simplices) or size == 0:
        raise ValueError("The mesh encloses nothing: all its cells are flat, or cancel each other.")
    what = f"A mesh with {len(simplices):,} facets on its boundary"
    require_memory(_BYTES_PER_FACET * len(simplices), what, "Export it more coarsely.")
    _require_closed(vertices, simplices)

    maps = FaceMaps(vertices, faces, mesh.curves, same, _REPEATED * size)
    x, simplices, face, local = refined(maps, simplices, face)
    require_memory(
        _BYTES_PER_FACET * len(simplices), f"{what}, which are curved,", "Export it more coarsely."
    )
    corners = x[simplices]
    longest = np.linalg.norm(np.roll(corners, 1, axis=1) - corners, axis=-1).max(axis=1)
    solid = np.linalg.norm(area_vectors(corners), axis=1) > tolerance * longest ** (dimension - 2)
    if not solid.any():
        raise ValueError("The mesh encloses nothing: all its cells are flat.")
    simplices, face, local = simplices[solid], face[solid], local[solid]
    is_inward, kept = _sides(x, simplices, _STEP * tolerance, hides_walls=top == dimension)
    simplices[is_inward], local[is_inward] = simplices[is_inward, ::-1], local[is_inward, ::-1]
    simplices, face, local = simplices[kept], face[kept], local[kept]
    names = _named_facets(faces[face], same, mesh.named, dimension - 1)
    numbers, simplices = np.unique(simplices, return_inverse=True)
    flat = x[numbers], simplices.reshape(-1, dimension), names
    polytope = (
        CurvedPolytope(*flat, maps.bulges(face, local)) if maps.is_curved[face].any() else Polytope(*flat)
    )
    _require_no_crossing(polytope, _STEP * tolerance + _REPEATED * size)
    if top == dimension:
        _warn_of_seams(vertices, blocks, same)
    return polytope


def _merge(vertices: Array, used: Index, blocks: Sequence[CellBlock], size: float, tolerance: float) -> Index:
    """For each vertex (v,), the one that stands for it and its repeats."""
    first, number = distinct(vertices)
    edges = np.concatenate([np.linalg.norm(np.subtract(*vertices[b.cells[:, :2].T]), axis=1) for b in blocks])
    edges = edges[edges > _REPEATED * size * _OF_AN_EDGE]
    reach = min(_REPEATED * size, _OF_AN_EDGE * np.quantile(edges, 0.01)) if len(edges) else 0
    pairs = KDTree(vertices[first]).query_pairs(max(reach, tolerance), output_type="ndarray")
    group = components(pairs, len(first))
    return first[np.unique(group, return_index=True)[1]][group[number]]


def _keys(faces: Index) -> Index:
    """A number for each face (m, 4) that is the same for the same set of vertices."""
    ordered = np.sort(faces, axis=1)
    ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]] = -1
    return distinct(np.sort(ordered, axis=1))[1]


def _from_reflex_corner(vertices: Array, faces: Index) -> Index:
    """Faces (m, 4) in space, each turned if need be so that its diagonal from corner 0 lies within it."""
    first, second = (area_vectors(vertices[faces[:, half]]) for half in ([0, 1, 2], [0, 2, 3]))
    return np.where((dot(first, second) < 0)[:, None], np.roll(faces, 1, axis=1), faces)


def _simplices(faces: Index, dimension: int) -> tuple[Index, Index]:
    """Faces (m, 4) as segments (n, 2) or triangles (n, 3) of distinct vertices, and the face of each."""
    pieces = faces[:, [[0, 1]] if dimension == 2 else [[0, 1, 2], [0, 2, 3]]]
    face, piece = np.nonzero((pieces != np.roll(pieces, 1, axis=-1)).all(axis=-1))
    return pieces[face, piece], face


def _outer_faces(blocks: Sequence[CellBlock]) -> Index:
    """The faces (m, 4) that only one cell has. A cell that is listed twice counts once."""
    by_shape: dict[int, list[Index]] = {}
    for block in blocks:
        by_shape.setdefault(block.cells.shape[1], []).append(block.cells)
    cells = [np.concatenate(arrays) for arrays in by_shape.values()]
    once = [CellBlock(blocks[0].dimension, rows[distinct(np.sort(rows, axis=1))[0]]) for rows in cells]
    faces = np.concatenate([sides_of(block) for block in once])
    key = _keys(faces)
    return faces[np.bincount(key)[key] % 2 == 1]


def _warn_of_seams(vertices: Array, blocks: Sequence[CellBlock], same: Index) -> None:
    """Merging is meant to join separate pieces. Within one piece, it may close a crack."""
    if (same == np.arange(len(same))).all():
        return
    links = [
        np.stack([np.roll(block.cells, 1, axis=1), block.cells], axis=-1).reshape(-1, 2) for block in blocks
    ]
    piece, faces = components(np.concatenate(links), len(same)), _outer_faces(blocks)
    first, number = distinct(np.stack([_keys(same[faces]), piece[faces[:, 0]]], axis=1))
    if len(closed := first[np.bincount(number) > 1]):
        warn(
            f"The mesh has repeated vertices along a seam at {written(vertices[faces[closed[0], 0]])}, "
            "and they were merged. If the seam is meant as a crack, give it a width.",
            UserWarning,
        )


def _without_repeats(faces: Index) -> Index:
    """A face of a surface that is listed twice is a slip, or else a wall between two bodies."""
    key = _keys(faces)
    first = np.unique(key, return_index=True)[1]
    dimension = 2 if (faces[:, 1] == faces[:, 3]).all() else 3
    if len(first) == len(faces) or not len(_open_sides(_simplices(faces[first], dimension)[0])):
        return faces[first]
    return faces[first[np.bincount(key) % 2 == 1]]


def _open_sides(simplices: Index) -> Index:
    sides, number = ridges(simplices)
    return sides[np.bincount(number)[number] % 2 == 1]


def _require_closed(vertices: Array, simplices: Index) -> None:
    loose = _open_sides(simplices)
    if len(loose) and np.bincount(distinct(loose)[1]).min() > 1:
        raise ValueError(
            f"Three faces of the mesh meet at {written(vertices[loose[0]].mean(axis=0))}, as where a wall "
            "divides it. Export only the outer surface, or a mesh of the volume."
        )
    if len(loose):
        what, sides = ("surface", "edges") if simplices.shape[1] == 3 else ("curve", "ends")
        raise ValueError(
            f"The mesh is an open {what}, so it has no inside: it is not closed at {len(loose)} "
            f"{sides}, the first at {written(vertices[loose[0]].mean(axis=0))}. "
            "Export a watertight solid, or fill the holes. A planar mesh must have one z everywhere."
        )


def _sides(vertices: Array, simplices: Index, step: float, *, hides_walls: bool) -> tuple[Mask, Mask]:
    """Which facets have normals that point into the solid, and which have it on one side only; (m,) each.

    Cells that meet at hanging nodes leave walls with the solid on both sides, which `hides_walls` drops.
    """
    facets = Facets(vertices[simplices])
    # Off the centre, which a smaller facet's vertex or edge is likely to touch.
    weights = np.sqrt([2.0, 3.0, 5.0])[: vertices.shape[1]]
    x = weights @ facets.corners / weights.sum()
    behind, ahead = facets.encloses(x - step * facets.normal), facets.encloses(x + step * facets.normal)
    kept = behind != ahead
    if not kept.all() and not (hides_walls and kept.any() and not len(_open_sides(simplices[kept]))):
        raise ValueError(
            f"Faces of the mesh lie on each other at {written(x[~kept][0])}, where two bodies touch or a "
            "wall has no thickness. Fuse the bodies, or read each by itself and join them with `|`."
        )
    return ahead, kept


def _require_no_crossing(polytope: Polytope, depth: float) -> None:
    """Refuse an edge that passes through a facet by more than `depth` on both sides."""
    facets, ends = polytope.facets, polytope.simplices
    if ends.shape[1] == 3:
        sides = ridges(ends)[0]
        ends = sides[distinct(sides)[0]]
    segments = polytope.vertices[ends]
    for x, edge, facet in facets.crossings(segments, depth / _STEP):
        heights = dot(segments[edge] - facets.corners[facet, :1], facets.normal[facet, None])
        if (through := (heights.min(axis=1) < -depth) & (heights.max(axis=1) > depth)).any():
            raise ValueError(
                f"The mesh's boundary crosses itself at {written(x[through][0])}: two bodies overlap, or "
                "cells list their vertices out of order. Fuse the bodies, or read each by itself and join "
                "them with `|`."
            )


def _named_facets(
    faces: Index, same: Index, named: Mapping[str, Sequence[CellBlock]], dimension: int
) -> dict[str, Index]:
    """For each name with cells of this dimension or nodes, the rows of `faces` (m, 4) that it stands for."""
    cells = [(name, padded(same[b.cells])) for name in named for b in named[name] if b.dimension == dimension]
    every = [faces, *(rows for _, rows in cells)]
    own, *keys = np.split(_keys(np.concatenate(every)), np.cumsum([len(rows) for rows in every])[:-1])
    order = np.argsort(own)
    ordered = own[order]
    found: dict[str, list[Index]] = {name: [] for name in named}
    for (name, _), key in zip(cells, keys, strict=True):
        first = np.searchsorted(ordered, key)
        cell, step = unroll(np.searchsorted(ordered, key, side="right") - first)
        found[name].append(order[first[cell] + step])
    for name in named:
        if nodes := [same[block.cells] for block in named[name] if not block.dimension]:
            found[name].append(np.flatnonzero(np.isin(faces, np.concatenate(nodes)).all(axis=1)))
    return {name: np.unique(np.concatenate(rows)) for name, rows in found.items() if rows}
