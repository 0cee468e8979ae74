"""What a reader collects from a file, and the arrays that this becomes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .cells import SHAPES, Array, CellBlock, Index, order_of
from .curves import ABSENT, CurvedNodes, curved_nodes
from .polygons import triangulated

# The cell data in which meshio's converted files, and Gmsh's VTK files, number the parts of a boundary.
TAGS = ["gmsh:physical", "medit:ref", "su2:tag", "netgen:index", "nastran:ref", "ugrid:ref", "CellEntityIds"]


class UnsupportedError(Exception):
    """A sound file has something that shapes its mesh and that we do not apply. Any other error is damage."""


class MeshData(NamedTuple):
    """A mesh as arrays, whose integers are rows of `vertices`."""

    vertices: Array  # (v, 2) or (v, 3)
    blocks: Sequence[CellBlock]
    named: dict[str, list[CellBlock]]  # for each name its cells, of any dimension; a set of nodes has 0
    curves: Sequence[CurvedNodes]  # of those of the highest-dimensional cells that have an order above 1


class _Cells(NamedTuple):
    shape: str
    nodes: Index  # (m, k) labels
    order: int
    names: tuple[str, ...]


class Contents:
    """The nodes and cells of a file, in any order and under the file's own labels.

    Attributes:
        count: the number of nodes so far.
        unknown: what the reader passed over without knowing it, for a warning.
        remarks: sentences for further warnings.
        titles: for a dimension and a name, the name to use instead.
    """

    def __init__(self) -> None:
        self.count = 0
        self.unknown: list[str] = []
        self.remarks: list[str] = []
        self.titles: dict[tuple[int, str], str] = {}
        self._x, self._labels = [np.empty((0, 3))], [np.empty(0, np.intp)]
        self._cells: list[_Cells] = []
        self._sets: list[_Cells] = []
        self._rows: dict[tuple[str, int, int | None, tuple[str, ...]], list] = defaultdict(list)

    def add_nodes(self, x: ArrayLike, labels: ArrayLike | None = None) -> int:
        """Add nodes (n, d). Without `labels` they count on from the returned number of earlier nodes."""
        x, first = np.asarray(x, np.float64), self.count
        if len(x):
            self.count += len(x)
            self._x.append(np.pad(x, [(0, 0), (0, 3 - x.shape[1])]))
            self._labels.append(
                np.arange(first, self.count) if labels is None else np.asarray(labels, np.intp)
            )
        return first

    def add_cells(
        self, shape: str, nodes: ArrayLike, names: Iterable[str] = (), order: int | None = None
    ) -> None:
        """Add cells (m, k) of one of `SHAPES`, or polygons. `order` is needed only where k leaves it open."""
        nodes = np.asarray(nodes, np.intp)
        if not len(nodes) or shape == "vertex":
            return
        if nodes.shape[1] < SHAPES.get(shape, (2, 3))[1]:
            raise ValueError(f"a {shape} has only {nodes.shape[1]} nodes")
        self._cells.append(_Cells(shape, nodes, order or order_of(shape, nodes.shape[1]), tuple(names)))

    def add_cell(self, shape: str, nodes: Sequence[int], *names: str, order: int | None = None) -> None:
        """`add_cells` for one cell."""
        self._rows[shape, len(nodes), order, names].append(nodes)

    def add_tagged(self, shape: str, nodes: Index, tags: np.ndarray | None) -> None:
        """`add_cells`, with each cell named by its number in `tags` (m,) if that is positive."""
        if tags is None:
            return self.add_cells(shape, nodes)
        for tag in np.unique(tags):
            self.add_cells(shape, nodes[tags == tag], [str(int(tag))] if tag > 0 else [])

    def add_set(self, name: str, shape: str, nodes: ArrayLike) -> None:
        """Name some cells (m, k), or faces or vertices of cells, without adding them to the mesh."""
        if len(nodes := np.asarray(nodes, np.intp)):
            self._sets.append(_Cells(shape, nodes, 1, (name,)))

    def finish(self) -> MeshData:
        """The mesh, with labels resolved and polygons of five or more corners cut into triangles."""
        for (shape, _, order, names), rows in self._rows.items():
            self.add_cells(shape, rows, names, order)
        x, labels = np.concatenate(self._x), np.concatenate(self._labels)
        if self._cells and not len(x):
            raise EOFError("it has cells, but no nodes")
        known, first, number = np.unique(labels, return_index=True, return_inverse=True)
        if len(known) < len(x) and (moved := (x != x[first[number]]).any(axis=1)).any():
            raise ValueError(f"node {labels[moved][0]} is given in two places")

        blocks, curved = [], []
        named: dict[str, list[CellBlock]] = {}
        for count, (shape, nodes, order, names) in enumerate(self._cells + self._sets):
            dimension, corners = SHAPES.get(shape, (2, nodes.shape[1]))
            position = np.searchsorted(known, nodes).clip(max=len(known) - 1)
            is_known = known[position] == nodes
            missing = ~is_known & ((nodes != ABSENT) | (np.arange(nodes.shape[1]) < corners))
            if missing.any():
                raise ValueError(f"it uses node {nodes[missing][0]}, and does not give it")
            nodes = np.where(is_known, first[position], ABSENT)
            block = CellBlock(
                dimension, triangulated(x, nodes) if dimension == 2 and corners > 4 else nodes[:, :corners]
            )
            if count < len(self._cells):
                blocks.append(block)
                curved += [(shape, nodes, order)] * (order > 1)
            for name in names:
                named.setdefault(self.titles.get((dimension, name), name), []).append(block)
        top = max((block.dimension for block in blocks), default=0)
        return MeshData(x, blocks, named, _curves(x, [each for each in curved if SHAPES[each[0]][0] == top]))


def _curves(vertices: Array, curved: list[tuple[str, Index, int]]) -> list[CurvedNodes]:
    """Cells of one kind go together, since each helps to find the order of the others' nodes."""
    kinds = defaultdict(list)
    for shape, nodes, order in curved:
        kinds[shape, nodes.shape[1], order].append(nodes)
    return [curved_nodes(vertices, kind[0], np.concatenate(nodes), kind[2]) for kind, nodes in kinds.items()]
