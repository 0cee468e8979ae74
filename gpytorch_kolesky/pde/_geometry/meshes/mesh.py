"""A domain given by a mesh, and the checks of its arguments."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...._checks import require_finite
from ...._meshes import CellBlock, MeshData, dimensions_with, read_mesh
from ..arrays import Array, Index, dot, unit
from ..domain import Domain, as_coordinates
from ..region import Region
from ..shapes.facets import area_vectors
from .boundary import bounding_polytope

# Four vertices of a cell in 3-D are a tetrahedron, unless they go round a quadrilateral: then its two
# triangles face the same way, to within this cosine.
_WARPED = 0.5


class Mesh(Domain):
    """The domain that a mesh's cells fill, or that its closed surface encloses.

    Only the boundary is kept: the solver places its own points, so the cells' size and quality do not matter.
    Repeated vertices are merged, and faces may point either way.

    Args:
        vertices: (v, 2) or (v, 3). A mesh with the same z everywhere is 2-D.
        cells: (m, k) numbers of vertices, from 0; or for mixed cells, a list of such arrays or of rows. In
            2-D they are triangles, quadrilaterals or the segments of closed curves. In 3-D they are
            tetrahedra, pyramids, wedges or hexahedra, or the triangles or quadrilaterals of closed surfaces.

    Raises:
        ValueError: if the surface is open, or crosses itself.
    """

    def __init__(self, vertices: Any, cells: Any) -> None:
        x = _as_vertices(vertices)
        arrays = _as_cells(cells, len(x))
        super().__init__(Region(bounding_polytope(MeshData(x, _as_blocks(x, arrays), {}, []))), vertices)

    @classmethod
    def read(cls, path: str | os.PathLike) -> "Mesh":
        """The mesh in a file such as .msh, .stl, .obj, .vtu, .inp or .bdf, whose ending names its format.

        It keeps the file's units, the curves of its higher-order cells, and its names for parts of the
        boundary, as in `mesh.boundary("inlet")`. Whatever in the file is not known is named in a warning.

        Args:
            path: the file. The rarer formats need the `mesh` extra.

        Raises:
            ValueError: if the file is damaged, or has something that shapes the mesh and is not supported.
        """
        data = read_mesh(Path(path))
        try:
            single = data.vertices.astype(np.float32)
            x = _as_vertices(single if (single == data.vertices).all() else data.vertices)
            region = Region(bounding_polytope(data._replace(vertices=x)))
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        mesh = cls.__new__(cls)
        Domain.__init__(mesh, region)
        return mesh


def _as_vertices(vertices: Any) -> Array:
    values = as_coordinates(vertices, "vertices")
    if values.dim() != 2 or values.shape[1] not in (2, 3):
        raise ValueError(
            f"vertices must have shape (v, 2) or (v, 3), one row for each, but has {tuple(values.shape)}."
        )
    require_finite(values, "vertices")
    x = values.double().numpy().copy()
    if values.dtype != torch.float32:
        return x
    # Single precision stored 0.1 as 0.10000000149. Its shortest decimal is what the part was drawn with,
    # and what a predicate will compare with.
    numbers, position = np.unique(x.astype(np.float32), return_inverse=True)
    return numbers.astype(str).astype(np.float64)[position].reshape(x.shape)


def _as_cells(cells: Any, count: int) -> list[Index]:
    """An array (m, k) for each number k of corners."""
    items = list(cells) if isinstance(cells, list | tuple) else [cells]
    by_width: dict[int, list[np.ndarray]] = {}
    for item in items:
        try:
            rows = np.atleast_2d(np.asarray(item.cpu() if isinstance(item, torch.Tensor) else item))
        except ValueError:
            rows = np.array([[None]])  # ragged
        if rows.size and (rows.ndim != 2 or rows.dtype.kind not in "iuf" or (rows % 1 != 0).any()):
            raise TypeError(
                "cells must be whole numbers of shape (m, k), a row of vertices for each cell, or a list of "
                f"such arrays, but got {rows.dtype} of shape {rows.shape}."
            )
        if rows.size:
            by_width.setdefault(rows.shape[1], []).append(rows)
    if not by_width:
        raise ValueError("cells is empty. Pass at least one cell.")
    arrays = [np.concatenate(rows).astype(np.intp) for rows in by_width.values()]
    _require_vertices(arrays, count)
    return arrays


def _require_vertices(arrays: list[Index], count: int) -> None:
    least, most = min(rows.min() for rows in arrays), max(rows.max() for rows in arrays)
    if least < 0 or most >= count:
        remedy = " They seem to count from 1: subtract 1." if (least, most) == (1, count) else ""
        raise ValueError(
            f"The cells name the vertices {least} to {most}, but the mesh has only 0 to {count - 1}.{remedy}"
        )


def _as_blocks(x: Array, arrays: list[Index]) -> list[CellBlock]:
    is_planar = x.shape[1] == 2 or np.ptp(np.concatenate([x[cells, 2].ravel() for cells in arrays])) == 0
    blocks = []
    for cells in arrays:
        dimensions = [d for d in dimensions_with(cells.shape[1]) if d < 4 - is_planar]
        if not dimensions:
            raise ValueError(
                f"No cell of a {3 - is_planar}-D mesh has {cells.shape[1]} corners. Pass one row for each "
                "cell. Of cells of higher order pass only the corners; Mesh.read keeps their curves."
            )
        is_solid = len(dimensions) > 1 and not _are_quadrilaterals(x[cells])
        blocks.append(CellBlock(dimensions[is_solid], cells))
    return blocks


def _are_quadrilaterals(corners: Array) -> bool:
    """Whether rows of four corners (m, 4, 3) are nearly all flat and go round, as no tetrahedra would."""
    first, second = unit(area_vectors(corners[:, [0, 1, 2]])), unit(area_vectors(corners[:, [0, 2, 3]]))
    return bool(np.median(dot(first, second)) > _WARPED)
