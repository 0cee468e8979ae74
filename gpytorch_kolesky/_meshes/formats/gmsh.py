"""Gmsh's MSH formats 2, 4.0 and 4.1, in text or in binary."""

import functools

import numpy as np

from ..cells import SHAPES, node_count
from ..contents import Contents, UnsupportedError
from ..source import Source, integers, parsed

# Gmsh's numbers for complete cells of order 1, 2, ..., and for those with nodes only on edges, from order 2.
_TYPES = {
    "vertex": ([15], []),
    "line": ([1, 8, 26, 27, 28, *range(62, 67)], []),
    "triangle": ([2, 9, 21, 23, 25, *range(42, 47)], [9, 20, 22, 24, *range(52, 57)]),
    "quad": ([3, 10, 36, 37, 38, *range(47, 52)], [16, 39, 40, 41, *range(57, 62)]),
    "tetra": ([4, 11, 29, 30, 31, *range(71, 76)], [11, 137, 32, 33, *range(79, 84)]),
    "pyramid": ([7, 14, *range(118, 125)], [19, *range(125, 132)]),
    "wedge": ([6, 13, 90, 91, *range(106, 111)], [18, *range(111, 118)]),
    "hexahedron": ([5, 12, *range(92, 99)], [17, *range(99, 106)]),
}
_HARMLESS = {
    *("Comment", "Comments", "Periodic", "GhostElements", "Parametrizations"),
    *("NodeData", "ElementData", "ElementNodeData", "InterpolationScheme"),
}


def read(source: Source, contents: Contents) -> None:
    version, size = 0.0, "u8"
    groups: dict[tuple[int, int], list[str]] = {}  # the physical groups of each entity
    while line := source.line():
        section, source.place = line[1:], line
        if not line.startswith("$"):
            contents.unknown.append(f"the text {line[:30]!r}")
            continue
        if section == "MeshFormat":
            version, size = _format(source)
        elif section == "PhysicalNames":
            for _ in range(int(source.line())):
                dimension, tag, name = source.line().split(None, 2)
                contents.titles[int(dimension), tag] = name.strip('"')
        elif section in ("Entities", "PartitionedEntities"):
            groups |= _entities(source, version, size, section != "Entities")
        elif section in ("Nodes", "ParametricNodes") and version < 4:
            _nodes_2(source, contents, section != "Nodes")
        elif section == "Nodes":
            _nodes_4(source, contents, version, size)
        elif section == "Elements" and version < 4:
            _elements_2(source, contents)
        elif section == "Elements":
            _elements_4(source, contents, version, size, groups)
        elif section in ("NOD", "NOE"):
            raise UnsupportedError("it has version 1 of Gmsh's format. Save version 4.1 or 2.2")
        else:
            source.until(f"$End{section}".encode())
            contents.unknown += [line] * (section not in _HARMLESS)
        if source.line() != f"$End{section}":
            raise ValueError(f"$End{section} is not where the counts put it")


def _format(source: Source) -> tuple[float, str]:
    """The version, and the type of counts."""
    version, is_binary, size = map(float, source.line().split())
    if not (2 <= version < 3 or version in (4.0, 4.1)):
        raise UnsupportedError(f"it has version {version:g} of Gmsh's format. Save version 4.1 or 2.2")
    if is_binary:
        source.byte_order = "<"
        source.byte_order = "<" if source.number("i4") == 1 else ">"
    return version, f"u{size:.0f}"


@functools.cache
def _cell_type(code: int) -> tuple[str, int, int]:
    """The shape, the order and the number of nodes."""
    for shape, kinds in _TYPES.items():
        for least, codes in enumerate(kinds, 1):
            if code in codes:
                order = least + codes.index(code)
                return shape, order, node_count(shape, order, complete=least == 1)
    raise UnsupportedError(
        f"it has elements of Gmsh's type {code}. Mesh it with {', '.join(list(SHAPES)[2:])}"
    )


def _entities(
    source: Source, version: float, size: str, partitioned: bool
) -> dict[tuple[int, int], list[str]]:
    groups = {}
    if partitioned:
        source.number(size)
        source.numbers(2 * source.number(size), "i4")  # ghosts
    for dimension, count in enumerate(source.numbers(4, size)):
        for _ in range(count):
            tag, parent = source.number("i4"), dimension
            if partitioned:
                parent = source.numbers(2, "i4")[0]
                source.numbers(source.number(size), "i4")
            source.numbers(6 if dimension or version == 4 else 3, "f8")
            physical = source.numbers(source.number(size), "i4")
            # A wall between partitions has the groups of the entity that it cuts.
            groups[dimension, tag] = [str(abs(each)) for each in physical if parent == dimension]
            source.numbers(source.number(size) if dimension else 0, "i4")
    return groups


def _nodes_2(source: Source, contents: Contents, parametric: bool) -> None:
    count = int(source.line())
    for rows in [1] * count if parametric else [count]:
        labels, x = source.table(rows, ("i4", 1), ("f8", 3))
        contents.add_nodes(x, labels[:, 0])
        if parametric:
            source.numbers(source.numbers(2, "i4")[0] % 3, "f8")


def _nodes_4(source: Source, contents: Contents, version: float, size: str) -> None:
    for _ in range(source.numbers(2 if version == 4 else 4, size)[0]):
        header, count = source.numbers(3, "i4"), source.number(size)
        width = 3 + header[2] * header[1 if version == 4 else 0]
        if version == 4:
            labels, x = source.table(count, ("i4", 1), ("f8", width))
        else:
            labels, (x,) = source.numbers(count, size), source.table(count, ("f8", width))
        contents.add_nodes(x[:, :3], labels.ravel())


def _elements_2(source: Source, contents: Contents) -> None:
    count = int(source.line())
    block = source.until(b"$EndElements")
    if source.byte_order:
        values = np.frombuffer(block, source.byte_order + "i4", len(block) // 4).tolist()
    else:
        values = integers(parsed(block)).tolist()
    at = 0
    while at < len(values):
        if source.byte_order:  # A header (type, rows, tags) stands before rows of (label, tags, nodes).
            (code, rows, tags), at = values[at : at + 3], at + 3
        else:  # Each row is (label, type, number of tags, tags, nodes).
            (code, tags), rows, at = values[at + 1 : at + 3], 1, at + 2
        shape, order, width = _cell_type(code)
        if min(rows, tags) < 0 or at + rows * (1 + tags + width) > len(values):
            raise EOFError("it ends within an element")
        for _ in range(rows):
            names = [str(abs(values[at + 1]))] if tags and values[at + 1] else []
            at += 1 + tags + width
            contents.add_cell(shape, values[at - width : at], *names, order=order)
        count -= rows
    if count:
        raise ValueError(f"its count of elements is off by {abs(count)}")


def _elements_4(
    source: Source, contents: Contents, version: float, size: str, groups: dict[tuple[int, int], list[str]]
) -> None:
    for _ in range(source.numbers(2 if version == 4 else 4, size)[0]):
        (first, second, code), count = source.numbers(3, "i4").tolist(), source.number(size)
        shape, order, width = _cell_type(code)
        (rows,) = source.table(count, ("i4" if version == 4 else size, 1 + width))
        entity = (second, first) if version == 4 else (first, second)
        contents.add_cells(shape, rows[:, 1:], groups.get(entity, []), order)
