"""Reading Abaqus input files, as Abaqus/CAE, CalculiX and Gmsh write them.

meshio knows few of the elements' names, keeps only the last block of nodes, and does not place the parts.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...._errors import warn
from ..spacing import Array, Index, unit
from .elements import Block, Contents, facet_dimension
from .text import lines_of

# An element's name gives its family and its number of nodes; but a beam's gives its order.
_FAMILIES = {
    3: re.compile(r"(?:C|DC|DCC|AC|Q|EMC|FC)3D(\d+)"),
    2: re.compile(r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|EMC2D|D?S|STRI|R3D|(?:SF)?M3D)(\d)"),
    1: re.compile(r"(?:T[23]D|R2D|DCC?1D|AC1D|B[23])(\d)"),
}
# Which nodes are corners, by the dimension and the number of nodes. A line's middle node is its second.
_CORNERS = {
    1: {2: [0, 1], 3: [0, 2]},
    2: {nodes: list(range(corners)) for nodes, corners in {3: 3, 6: 3, 4: 4, 8: 4, 9: 4}.items()},
    3: {
        nodes: list(range(corners))
        for nodes, corners in {4: 4, 10: 4, 5: 5, 13: 5, 6: 6, 15: 6, 8: 8, 20: 8, 27: 8}.items()
    },
}
_NO_BODY = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP")
_MOVES_NODES = {"system", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy"}

_Label = tuple[str, int]  # the instance, and a node's or an element's number in it


class _Section(NamedTuple):
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


class _Model:
    def __init__(self) -> None:
        self.vertices: list[Array] = []
        self.nodes: dict[_Label, int] = {}
        self.cells: dict[_Label, tuple[int, list[int]]] = {}  # the dimension, and all nodes
        self.sets: dict[tuple[str, str], list[_Label]] = {}  # by "nset" or "elset", and by name

    def add(self, section: _Section, instance: str, placement: list[list[str]]) -> None:
        keyword, options, rows = section
        instance = options.get("instance", instance).lower()
        if keyword in _MOVES_NODES and rows:
            raise NotImplementedError(f"*{keyword.upper()} is not supported. List every node and element")
        if keyword == "node":
            labels = [(instance, int(row[0])) for row in rows]
            first = sum(map(len, self.vertices))
            self.nodes.update(zip(labels, range(first, first + len(rows)), strict=True))
            x = np.array([[*(value or "0" for value in row[1:]), "0", "0"][:3] for row in rows], float)
            self.vertices.append(_placed(x.reshape(-1, 3), placement))
        elif keyword == "element":
            labels = self._add_cells(options["type"].upper(), rows, instance)
        elif keyword in ("nset", "elset"):
            labels = list(self._members(section, instance))
        else:
            return
        kind = "nset" if keyword in ("node", "nset") else "elset"
        if kind in options:
            self.sets.setdefault((kind, options[kind]), []).extend(labels)

    def _add_cells(self, kind: str, rows: list[list[str]], instance: str) -> list[_Label]:
        if _NO_BODY.match(kind):
            return []
        dimension, count = _shape_of(kind)
        numbers = [int(value) for row in rows for value in row]  # a long element takes several lines
        if len(numbers) % (count + 1):
            raise EOFError(f"an element of type {kind} lacks some of its {count} nodes")
        table = np.reshape(numbers, (-1, count + 1)).tolist()
        for number, *nodes in table:
            self.cells[instance, number] = dimension, [self.nodes[instance, node] for node in nodes]
        return [(instance, row[0]) for row in table]

    def _members(self, section: _Section, instance: str) -> Iterator[_Label]:
        for row in section.rows:
            if "generate" in section.options:
                first, last, step = map(int, [*row, "1"][:3])
                yield from ((instance, number) for number in range(first, last + 1, step))
                continue
            for value in filter(None, row):
                owner, _, name = value.lower().rpartition(".")
                if name.isdigit():
                    yield owner or instance, int(name)
                else:
                    for (kind, known), labels in self.sets.items():
                        if (kind, known.lower()) == (section.keyword, name):
                            yield from (each for each in labels if (owner or instance) in ("", each[0]))

    def blocks(self, labels: list[_Label]) -> list[Block]:
        by_shape: dict[tuple[int, int], list[list[int]]] = {}
        for dimension, nodes in (self.cells[label] for label in labels if label in self.cells):
            by_shape.setdefault((dimension, len(nodes)), []).append(nodes)
        return [Block(d, np.array(rows, np.intp)[:, _CORNERS[d][n]]) for (d, n), rows in by_shape.items()]

    def named(self, dimension: int) -> dict[str, list[Index]]:
        named: dict[str, list[Index]] = {}
        for (kind, name), labels in self.sets.items():
            if kind == "nset":
                found = [np.array([self.nodes[label] for label in labels], np.intp).reshape(-1, 1)]
            else:
                found = [block.cells for block in self.blocks(labels) if block.dimension == dimension]
            if found:
                named.setdefault(name, []).extend(found)
        return named


def read_abaqus(path: Path) -> Contents:
    lines = list(_lines(path))
    sections, model = _sections(lines), _Model()
    for placed in _assembled(sections):
        model.add(*placed)
    vertices, blocks = np.concatenate([np.empty((0, 3)), *model.vertices]), model.blocks(list(model.cells))
    if not blocks:
        return Contents(vertices, [], {})
    # The format has neither counts nor an end mark, and any of its cells make a domain.
    if sections[-1].keyword == "element":
        top = max(block.dimension for block in blocks)
        used = {node for dimension, nodes in model.cells.values() if dimension == top for node in nodes}
        if lines[-1] or len(used) < len(vertices):
            sign = "with no line end" if lines[-1] else f"and {len(vertices) - len(used)} nodes are in none"
            warn(
                f"{path} may be cut short: it ends among its elements, {sign}. If it is whole, end it with "
                "any other section, as Gmsh does when there are physical groups.",
                UserWarning,
            )
    return Contents(vertices, blocks, model.named(facet_dimension(vertices, blocks)))


def _lines(path: Path) -> Iterator[str]:
    """With those of the included files in place."""
    for line in lines_of(path.read_bytes()):
        keyword, options, _ = _opened(line if line.startswith("*") else "*")
        if keyword != "include":
            yield line
        if keyword in ("include", "node", "element") and "input" in options:
            yield from _lines(path.parent / options["input"].replace("\\", "/"))


def _opened(line: str) -> _Section:
    keyword, *options = line[1:].split(",")
    pairs = (option.partition("=") for option in options)
    named = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
    return _Section("".join(keyword.lower().split()), named, [])


def _sections(lines: list[str]) -> list[_Section]:
    sections = [_Section("heading", {}, [])]
    for line in lines:
        if line.startswith("*"):
            sections += [] if line.startswith("**") else [_opened(line)]
        elif line:
            sections[-1].rows.append([value.strip() for value in line.rstrip(", ").split(",")])
    return sections


def _assembled(sections: list[_Section]) -> Iterator[tuple[_Section, str, list[list[str]]]]:
    """Each section with its instance and that one's placement. A part's come once for each instance."""
    keywords = [section.keyword for section in sections]
    for scope in ("part", "assembly", "instance"):
        if keywords.count(scope) > keywords.count(f"end{scope}"):
            raise EOFError(f"a *{scope.title()} has no end")
    if "part" in keywords and "instance" not in keywords:
        raise EOFError("its parts are in no *Assembly")
    parts: dict[str, list[_Section]] = {}
    part, instance, placement = None, "", []
    for section in sections:
        if section.keyword in ("part", "endpart"):
            part = (
                parts.setdefault(section.options["name"].lower(), []) if section.keyword == "part" else None
            )
        elif part is not None:
            part.append(section)
        elif section.keyword == "instance":
            instance, placement = section.options["name"], section.rows
            yield from ((each, instance, placement) for each in parts[section.options["part"].lower()])
        elif section.keyword == "endinstance":
            instance, placement = "", []
        else:
            yield section, instance, placement


def _placed(x: Array, placement: list[list[str]]) -> Array:
    """A shift; then a turn, given by two points of its axis and by degrees."""
    for row in placement:
        numbers = np.array(row, float)
        if len(numbers) <= 3:
            x = x + np.pad(numbers, (0, 3 - len(numbers)))
        else:
            turn = Rotation.from_rotvec(numbers[6] * unit(numbers[3:6] - numbers[:3]), degrees=True)
            x = turn.apply(x - numbers[:3]) + numbers[:3]
    return x


def _shape_of(kind: str) -> tuple[int, int]:
    """An element's dimension and number of nodes."""
    for dimension, family in _FAMILIES.items():
        if match := family.match(kind):
            count = (3 if match[1] == "2" else 2) if kind.startswith("B") else int(match[1])
            if count in _CORNERS[dimension]:
                return dimension, count
    raise NotImplementedError(f"elements of type {kind} are not supported. Export plain solids or shells")
