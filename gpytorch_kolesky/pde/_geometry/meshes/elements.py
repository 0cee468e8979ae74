"""The kinds of cells, and their faces. Vertices are numbered as in VTK, Gmsh and meshio.

A face is a row of four vertices. A triangle or a segment repeats its last one.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Index

# The dimension and the number of corners, by meshio's name. Cells of higher order list their corners first.
KINDS = {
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
    """Cells of one kind."""

    dimension: int
    cells: Index  # (m, k) the vertices at their corners


def padded(faces: Index) -> Index:
    """Faces (m, k) of two to four vertices, as rows of four."""
    return faces[:, np.minimum(np.arange(4), faces.shape[1] - 1)]


def sides_of(block: CellBlock) -> Index:
    """The faces (n, 4) of all the cells: of a solid, or the edges of a polygon."""
    if block.dimension == 3:
        return block.cells[:, _FACES_OF_SOLIDS[block.cells.shape[1]]].reshape(-1, 4)
    return padded(np.stack([block.cells, np.roll(block.cells, -1, axis=1)], axis=-1).reshape(-1, 2))


def simplices_of(faces: Index, dimension: int) -> tuple[Index, Index]:
    """Faces (m, 4) as segments (n, 2) or triangles (n, 3) of distinct vertices, and the face of each."""
    pieces = faces[:, [[0, 1]] if dimension == 2 else [[0, 1, 2], [0, 2, 3]]]
    face, piece = np.nonzero((pieces != np.roll(pieces, 1, axis=-1)).all(axis=-1))
    return pieces[face, piece], face
