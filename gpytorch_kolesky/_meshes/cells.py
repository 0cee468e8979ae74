"""The shapes of cells, and their faces. Corners are numbered as in VTK, Gmsh, Abaqus and Nastran.

A face is a row of four vertices. A triangle or a segment repeats its last one.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]

# The dimension and the number of corners, by meshio's name. A "polygon" has as many corners as nodes.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
_FACES_OF_SOLIDS = {
    4: [[0, 1, 2, 2], [0, 1, 3, 3], [0, 2, 3, 3], [1, 2, 3, 3]],
    5: [[0, 1, 2, 3], [0, 1, 4, 4], [1, 2, 4, 4], [2, 3, 4, 4], [3, 0, 4, 4]],
    6: [[0, 1, 2, 2], [3, 4, 5, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    8: [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


class CellBlock(NamedTuple):
    """m cells of one shape."""

    dimension: int
    cells: Index  # (m, k) the vertices at their corners


def dimensions_with(corners: int) -> list[int]:
    """The dimensions, above 0 and rising, in which a cell can have so many corners."""
    return [dimension for dimension, count in SHAPES.values() if dimension and count == corners]


def padded(faces: Index) -> Index:
    """Faces (m, k) of two to four vertices, as rows of four."""
    return faces[:, np.minimum(np.arange(4), faces.shape[1] - 1)]


def sides_of(block: CellBlock) -> Index:
    """The faces (n, 4) of all the cells, one cell after another: of a solid, or the edges of a polygon."""
    if block.dimension == 3:
        return block.cells[:, _FACES_OF_SOLIDS[block.cells.shape[1]]].reshape(-1, 4)
    return padded(np.stack([block.cells, np.roll(block.cells, -1, axis=1)], axis=-1).reshape(-1, 2))


def faces_of(shape: str) -> list[list[int]]:
    """The corners around each face of a solid. Any other cell is its own only face."""
    dimension, corners = SHAPES[shape]
    return [
        list(dict.fromkeys(f)) for f in (_FACES_OF_SOLIDS[corners] if dimension == 3 else [range(corners)])
    ]


def edges_of(shape: str) -> list[tuple[int, int]]:
    """The two corners of each edge."""
    pairs = (pair for face in faces_of(shape) for pair in zip(face, face[1:] + face[:1], strict=True))
    return sorted({(min(a, b), max(a, b)) for a, b in pairs if a != b})


def node_count(shape: str, order: int, *, complete: bool = True) -> int:
    """The nodes of a Lagrange cell of this order; unless `complete`, only those on its edges."""
    dimension, corners = SHAPES[shape]
    if not complete or not dimension:
        return corners + (order - 1) * len(edges_of(shape))
    if shape == "pyramid":
        return sum(side**2 for side in range(order + 2))
    if shape == "wedge":
        return (order + 1) * math.comb(order + 2, 2)
    return math.comb(order + dimension, dimension) if corners == dimension + 1 else (order + 1) ** dimension


@functools.cache
def usual_counts(shape: str) -> set[int]:
    """The numbers of nodes that cells of order 1 and 2 have."""
    return {SHAPES[shape][1], node_count(shape, 2, complete=False), node_count(shape, 2)}


def order_of(shape: str, nodes: int) -> int:
    """The order of a cell with so many nodes: a complete one if there is one, or else by its edges."""
    if shape not in SHAPES or nodes <= SHAPES[shape][1] or shape == "vertex":
        return 1
    by_edges = 1 + (nodes - SHAPES[shape][1]) // len(edges_of(shape))
    return next((order for order in range(by_edges + 1) if node_count(shape, order) == nodes), by_edges)


def grid_cells(sizes: list[int]) -> tuple[str, Index]:
    """The shape and the cells of a structured grid with so many nodes along each axis, the first fastest."""
    number = np.arange(math.prod(sizes)).reshape([size for size in sizes[::-1] if size != 1] or [1])
    if number.size == 1:
        return "vertex", number[None]
    windows = np.lib.stride_tricks.sliding_window_view(number, [2] * number.ndim).reshape(-1, 2**number.ndim)
    return ["line", "quad", "hexahedron"][number.ndim - 1], in_turn(windows)


def in_turn(cells: Index) -> Index:
    """Boxes (m, 2^d) whose corners are listed axis by axis, with them listed around each face instead."""
    return cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]]


def strip_triangles(strips: Index) -> Index:
    """The triangles (n, 3) of strips (m, k), in which each vertex makes one with the two before it."""
    return np.stack([strips[:, :-2], strips[:, 1:-1], strips[:, 2:]], axis=-1).reshape(-1, 3)
