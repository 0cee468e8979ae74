"""The plain text formats of SU2, Medit, Kratos, FLAC3D and PERMAS."""

import itertools
import re
from collections import Counter

import numpy as np

from ..cells import SHAPES, node_count, usual_counts
from ..contents import Contents, UnsupportedError
from ..source import Source, integers, parsed, real

# VTK's types, with their numbers of nodes. Gmsh also writes those of order 2.
_SU2_CELLS = {3: ("line", 2), 5: ("triangle", 3), 9: ("quad", 4), 10: ("tetra", 4), 12: ("hexahedron", 8)}
_SU2_CELLS |= {13: ("wedge", 6), 14: ("pyramid", 5), 21: ("line", 3), 22: ("triangle", 6), 23: ("quad", 8)}
_SU2_CELLS |= {24: ("tetra", 10), 25: ("hexahedron", 20), 26: ("wedge", 15), 27: ("pyramid", 13)}
_SU2_CELLS |= {28: ("quad", 9), 29: ("hexahedron", 27), 32: ("wedge", 18)}
_MEDIT_CELLS = {"edges": "line", "triangles": "triangle", "quadrilaterals": "quad", "tetrahedra": "tetra"}
_MEDIT_CELLS |= {
    "pyramids": "pyramid",
    "prisms": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
_MEDIT_HARMLESS = (
    r"meshversionformatted|corners|ridges|identifier|geometry|(required|normal|tangent|subdomain).*"
    r"|.*ongeom.*|.*ordering"
)
# The shapes of order 1 and 2, by dimension and number of nodes.
_BY_COUNT = {(SHAPES[shape][0], count): shape for shape in SHAPES for count in usual_counts(shape)}
_MDPA_BLOCKS = (
    r"Nodes|Elements|Conditions|Geometries|Properties|Table|Mesh.*|SubModelPart.*|.*Data|Constraints"
)
_MDPA_DIMENSIONS = {"Point": 0, "Line[23]|Beam|Truss": 1, "Triangle|Quadrilateral|Surface|Shell|Membrane": 2}
_PERMAS_CELLS = {
    "vertex": r"PLOT1|MASS\d|X[12].*",
    "line": r"PLOTL[23]|FLA[23]|BE[A-Z]{3}|BEAM2|FSCPIPE2",
    "triangle": r"(PLOTA|LOADA|SHELL|TRIA|TRIMS)[36][KS]?",
    "quad": r"(PLOTA|LOADA|SHELL|QUAD|QUAMS)[489]S?",
    **{"tetra": r"TET\d+", "pyramid": "PYRA5", "wedge": r"PENTA\d+", "hexahedron": r"HEX(E|FO)\d+"},
}
# FLAC3D's shapes, and its corners in our order.
_FLAC3D_CELLS = {
    "T3": ("triangle", [0, 1, 2]),
    "Q4": ("quad", [0, 1, 2, 3]),
    "T4": ("tetra", [0, 1, 2, 3]),
    "P5": ("pyramid", [0, 1, 4, 2, 3]),
    "W6": ("wedge", [0, 1, 3, 2, 4, 5]),
    "B7": ("hexahedron", [0, 1, 4, 2, 3, 6, 6, 5]),
    "B8": ("hexahedron", [0, 1, 4, 2, 3, 6, 7, 5]),
}


def read_su2(source: Source, contents: Contents) -> None:
    """A marker has its tag as its name, and also a number: the tag, or one more than the last marker's."""
    lines, dimension, first, number = source.lines("%"), 3, 0, 0
    names: list[str] = []
    promised: Counter[str] = Counter()
    seen, has_tables = [], False
    for line in lines:
        key, is_key, value = (part.strip() for part in line.partition("="))
        seen.append(key := key.upper())
        if key in ("NELEM", "NPOIN", "MARKER_ELEMS"):
            count = int(value.split()[0])
            if len(rows := [row.split() for row in itertools.islice(lines, count)]) < count:
                raise EOFError(f"{key} promises {count} lines")
            if key == "NPOIN":
                contents.add_nodes([[real(row[axis]) for axis in range(dimension)] for row in rows])
            for code, *row in rows if key != "NPOIN" else []:
                if int(code) not in _SU2_CELLS:
                    raise UnsupportedError(f"it has elements of SU2's type {code}. Use those of order 1 or 2")
                shape, width = _SU2_CELLS[int(code)]
                nodes = [first + int(row[column]) for column in range(width)]
                contents.add_cell(shape, nodes, *names if key != "NELEM" else [])
        elif key == "NDIME":
            dimension = int(value)
        elif key == "IZONE":
            first = contents.count  # Each zone counts its points from 0.
        elif key == "MARKER_TAG":
            number = int(value) if value.isdigit() else number + 1
            names = list(dict.fromkeys([value, str(number)]))
        elif key in ("NZONE", "NMARK"):
            for each in ("NELEM", "NPOIN") if key == "NZONE" else ("MARKER_ELEMS",):
                promised[each] += int(value)
        elif key.startswith(("FFD_", "NPERIODIC", "PERIODIC_", "AOA_", "AOS_")):
            has_tables = True  # Lines of numbers follow some of these.
        elif is_key or not has_tables:
            contents.unknown.append(repr(key[:30]))
    for key, count in promised.items():
        if seen.count(key) < count:
            raise EOFError(f"it promises {key} {count} times")


def read_medit(source: Source, contents: Contents) -> None:
    """A cell's reference number names it."""
    _, *sections = re.split(r"(?<!\S)([A-Za-z]\w*)", re.sub(r'"[^"]*"', "", "\n".join(source.lines("#"))))
    dimension, used = 3, [np.empty(0, np.intp)]
    for source.place, body in zip(sections[::2], sections[1::2], strict=True):
        keyword, values = source.place.lower(), parsed(body)
        kind = re.fullmatch(rf"({'|'.join(_MEDIT_CELLS)})(?:[pq](\d))?", keyword)
        if keyword == "end":
            return
        if keyword == "dimension":
            dimension = int(values[0])
        elif keyword == "vertices":
            x = values[1:].reshape(int(values[0]), dimension + 1)[:, :-1]
            contents.add_nodes(x, contents.count + 1 + np.arange(len(x)))
        elif kind:
            shape = _MEDIT_CELLS[kind[1]]
            widths = {node_count(shape, int(kind[2]))} if kind[2] else usual_counts(shape)  # as Gmsh has it
            if not values[0]:
                continue
            if (len(values) - 1) / values[0] - 1 not in widths:
                raise ValueError(f"its {len(values) - 1} numbers do not make {values[0]:.0f} cells")
            rows = integers(values[1:]).reshape(int(values[0]), -1)
            contents.add_tagged(shape, rows[:, :-1], rows[:, -1])
            used += [rows[:, :-1].ravel()]
        elif not re.fullmatch(_MEDIT_HARMLESS, keyword):
            contents.unknown.append(source.place)
    source.place = ""
    if len(np.unique(np.concatenate(used))) < contents.count:
        raise EOFError("it has no End, and no cells for some of its vertices")
    contents.remarks.append("It has no End, so it may lack a section. If it is whole, add that line.")


def read_mdpa(source: Source, contents: Contents) -> None:
    blocks: list[list[str]] = []
    nodes: dict[int, list[float]] = {}
    cells: list[tuple[list[str], list[int]]] = []
    for first, *fields in map(str.split, source.lines("//")):
        if first == "Begin":
            blocks.append(fields)
            if not re.fullmatch(_MDPA_BLOCKS, fields[0]):
                contents.unknown.append(fields[0])
        elif first == "End":
            blocks.pop()
        elif not blocks:
            raise ValueError(f"{first[:30]!r} stands outside any block")
        elif blocks[-1][0] == "Nodes":
            nodes[int(first)] = [real(fields[axis]) for axis in range(3)]
        elif blocks[-1][0] in ("Elements", "Conditions", "Geometries"):
            cells.append((blocks[-1], [int(node) for node in fields[blocks[-1][0] != "Geometries" :]]))
    if blocks:
        raise EOFError(f"it ends before End {blocks[-1][0]}")
    contents.add_nodes(list(nodes.values()), list(nodes))
    for (block, *kind), row in cells:
        # A name such as Element3D4N gives the dimension of the space, and a condition has one fewer.
        name = "".join(kind)
        space = 2 if "2D" in name else 3
        named = [dimension for words, dimension in _MDPA_DIMENSIONS.items() if re.search(words, name)]
        options = [*named, space - (block == "Conditions"), 2, 1, 0]
        if not (shape := next(filter(None, (_BY_COUNT.get((d, len(row))) for d in options)), None)):
            raise UnsupportedError(f"it has cells {name} of {len(row)} nodes. Use cells of order 1 or 2")
        contents.add_cell(shape, row)


def read_flac3d(source: Source, contents: Contents) -> None:
    """A group of faces is named "face:<name>:<slot>"."""
    nodes: dict[int, list[float]] = {}
    faces: dict[str, tuple[str, list[int]]] = {}
    group = None
    for line in source.lines(r"^\s*\*|;"):
        first, *fields = line.replace(",", " ").upper().split()
        if first in ("G", "GRIDPOINT"):
            nodes[int(fields[0])] = [real(fields[axis]) for axis in (1, 2, 3)]
        elif first in ("Z", "ZONE", "F", "FACE"):
            shape, order = _FLAC3D_CELLS[fields[0]]
            contents.add_cell(shape, row := [int(fields[2 + corner]) for corner in order])
            faces |= {fields[1]: (shape, row)} if first[0] == "F" else {}
        elif match := re.match(r"""(?i)\s*([ZF])GROUP\s+(["']?)(.*?)\2(?:\s+SLOT\s+(.*))?$""", line):
            group = f"face:{match[3]}:{match[4] or ''}" if match[1] in "Ff" else ""
        elif group is None or not first.isdigit():
            contents.unknown.append(repr(first[:30]))
        elif group:
            for shape, row in (faces[label] for label in [first, *fields]):
                contents.add_set(group, shape, [row])
    contents.add_nodes(list(nodes.values()), list(nodes))


def read_permas(source: Source, contents: Contents) -> None:
    """Elements that list their corners first, on nodes in the global system."""
    nodes: dict[int, list[float]] = {}
    text = re.sub(r"\n\s*&", " ", "\n".join(source.lines("!")).upper())  # "&" continues a line.
    for block in text.split("$")[1:]:
        header, *lines = block.strip().split("\n")
        source.place, (command, *options) = f"${header}", header.replace("=", " ").split()
        rows = [line.replace(",", " ").replace("&", " ").split() for line in lines]
        if command == "FIN":
            contents.add_nodes(list(nodes.values()), list(nodes))
            return
        if command == "COOR":
            if set(options) & {"RSYS", "CYL", "SPHE"}:
                raise UnsupportedError("its nodes are in a local system. Write them in the global one")
            nodes |= {int(row[0]): [*map(real, row[1:4]), 0.0][:3] for row in rows}
        elif command == "ELEMENT" and rows:
            kind, cells = (
                options[options.index("TYPE") + 1],
                [[int(node) for node in row[1:]] for row in rows],
            )
            shape = next((key for key in _PERMAS_CELLS if re.fullmatch(_PERMAS_CELLS[key], kind)), None)
            if not shape or not _has_corners_first(cells, nodes, SHAPES[shape][1]):
                raise UnsupportedError(f"it has elements of the type {kind}. Use linear ones")
            contents.add_cells(shape, cells)
        elif command not in ("ENTER", "EXIT", "END", "STRUCTURE", "NSET", "ESET"):
            contents.unknown.append(f"${command}")
    raise EOFError("it ends before $FIN")


def _has_corners_first(cells: list[list[int]], nodes: dict[int, list[float]], corners: int) -> bool:
    """Corners lie farthest from a cell's centre. meshio lists them first in some types, and not in others."""
    if len(cells[0]) <= corners:
        return True
    x = np.array([[nodes[node] for node in cell] for cell in cells])
    spread = ((x - x.mean(axis=1, keepdims=True)) ** 2).sum(axis=(0, 2))
    return bool(spread[:corners].min() > spread[corners:].max())
