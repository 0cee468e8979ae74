"""Reading SU2's format. meshio would lose the markers' names, and read a part of a file as the whole."""

import itertools
from pathlib import Path

import numpy as np

from ..spacing import Index
from .elements import KINDS, Block, Contents
from .text import lines_of

# VTK's numbers of each kind, of first order and of second.
_NUMBERS = {
    "line": (3, 21),
    "triangle": (5, 22),
    "quad": (9, 23, 28),
    "tetra": (10, 24),
    "hexahedron": (12, 25, 29),
    "wedge": (13, 26, 32),
    "pyramid": (14, 27),
}
_SHAPES = {number: KINDS[kind] for kind, numbers in _NUMBERS.items() for number in numbers}


def read_su2(path: Path) -> Contents:
    lines = filter(None, (line.partition("%")[0].strip() for line in lines_of(path.read_bytes())))
    counts: dict[str, int] = {}
    tables: dict[str, list[list[str]]] = {}
    markers: list[tuple[str, list[list[str]]]] = []
    name = ""
    for line in lines:
        key, _, value = (part.strip() for part in line.partition("="))
        if key == "MARKER_TAG":
            name = value
        elif key in ("NDIME", "NMARK", "NZONE"):
            counts[key] = int(value)
        elif key in ("NELEM", "NPOIN", "MARKER_ELEMS"):
            count = int(value.split()[0])
            tables[key] = [row.split() for row in itertools.islice(lines, count)]
            if len(tables[key]) < count:
                raise EOFError(f"{key} promises {count} lines")
            if key == "MARKER_ELEMS":
                markers.append((name, tables[key]))
    if counts.get("NZONE", 1) > 1:
        raise NotImplementedError("it has several zones. Write each to a file, and join them with `|`")
    if missing := sorted({"NDIME", "NELEM", "NPOIN"} - {*counts, *tables}):
        raise EOFError(f"it lacks {', '.join(missing)}")
    if len(markers) < counts.get("NMARK", 0):
        raise EOFError(f"NMARK promises {counts['NMARK']} markers")
    named: dict[str, list[Index]] = {}
    for name, rows in markers:
        named.setdefault(name, []).extend(block.cells for block in _blocks(rows))
    vertices = np.array([row[: counts["NDIME"]] for row in tables["NPOIN"]], float)
    return Contents(vertices, _blocks(tables["NELEM"]), named)


def _blocks(rows: list[list[str]]) -> list[Block]:
    """A row is VTK's number of a kind, the vertices, and perhaps the cell's own number."""
    by_kind: dict[tuple[int, int], list[list[int]]] = {}
    for kind, *numbers in rows:
        dimension, corners = _SHAPES[int(kind)]
        by_kind.setdefault((dimension, corners), []).append([int(numbers[i]) for i in range(corners)])
    return [Block(dimension, np.array(cells, np.intp)) for (dimension, _), cells in by_kind.items()]
