"""Abaqus and CalculiX input files: flat, or an assembly of one part that stays in its place."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..cells import SHAPES, Array, faces_of
from ..contents import Contents, UnsupportedError
from ..curves import ABSENT
from ..frames import axes_through, cartesian
from ..source import Source, included, real

# A type's family gives its dimension, and the digits after it the number of nodes.
_FAMILIES = {
    r"(?:[A-Z]*C3D|COH3D(?!\d+P)|SC|CSS|F3D(?=[68]))(\d+)": {
        **{4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 14: "pyramid"},
        **{6: "wedge", 15: "wedge", 18: "wedge", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    },
    r"(?:CPS|CPEG?|CGAX|[A-Z]*CAX|[A-Z]*C2D|COH(?:2D|AX)(?!\dP)|WARP2D|D?S|STRI|(?:SFM|[MR])3D)(\d)": {
        **{2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
    },
    r"(?:T[23]D|[A-Z]*C1D|R2D|RAX|RB[23]D)(\d)": {2: "line", 3: "line"},
}
# Beams and shells of revolution give their order instead. Cubic ones have two nodes.
_LINES = r"(?:B[23]|PIPE[23]|D?SAX|MG?AX|FRAME)(\d)"
_WITHOUT_EXTENT = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|D?GAP|DCOUP|JOINT"
_GENERATORS = {
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
}
_HARMLESS = re.compile(
    r"END(PART|ASSEMBLY)|.*(SECTION|OUTPUT|PRINT|FILE|CONTROLS|BEHAVIOR|PROPERTY|ELASTIC|PLASTIC|PLASTICITY|HARDENING|CONDUCTIVITY|DAMPING|LOAD)"
    r"|(CONTACT|DAMAGE|CONNECTOR|INITIAL|RIGID|KINEMATIC|DISTRIBUT|SURFACE|GAP|USER|FLUID|BEAM).+|HEADING"
    r"|MATERIAL|DENSITY|HYPERFOAM|SPECIFICHEAT|LATENTHEAT|EXPANSION|PERMEABILITY|CREEP|DEPVAR|AMPLITUDE"
    r"|BOUNDARY|ORIENTATION|TRANSFORM|EQUATION|MPC|TIE|COUPLING|FRICTION|MASS|ROTARYINERTIA|SPRING|DASHPOT"
    r"|PHYSICALCONSTANTS|RESTART|TIMEPOINTS|NORMAL|NODALTHICKNESS|HOURGLASSSTIFFNESS|PARAMETER|S?FILM|[CD]S?FLUX"
)
_ASSEMBLY = "it is an assembly of placed parts. Write it flat, without parts"


class _Keyword(NamedTuple):
    """A keyword line and the data lines after it."""

    name: str  # in upper case and without blanks, as are the keys of `options`
    options: dict[str, str]
    lines: list[tuple[str, str]]  # each with its place in the file
    title: str  # as written


def read(source: Source, contents: Contents) -> None:
    model, in_step, seen = _Model(source, contents), False, set()
    for keyword in list(_keywords(source)):
        name, source.place = keyword.name, keyword.title
        if in_step or name == "STEP":  # Nothing in a step defines the mesh.
            in_step = name != "ENDSTEP"
        elif name in _GENERATORS:
            raise UnsupportedError(
                f"{keyword.title} makes or moves nodes or elements. Write them out in full"
            )
        elif name in ("PART", "INSTANCE"):
            if name in seen or any(real(field) for row in model.rows(keyword) for field in row[:3] + row[6:]):
                raise UnsupportedError(_ASSEMBLY)
            model.instance = keyword.options.get("NAME", "")
        elif name in ("ASSEMBLY", "ENDINSTANCE"):
            model.in_assembly = "INSTANCE" in seen
        elif name in ("SYSTEM", "NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"):
            getattr(model, f"read_{name.lower()}")(keyword)
        elif not _HARMLESS.fullmatch(name):
            contents.unknown.append(keyword.title)
        seen.add(name)
    source.place = ""
    for name in ("PART", "ASSEMBLY"):
        if name in seen and f"END{name}" not in seen:
            raise EOFError(f"it ends before *End {name.title()}")
    model.finish()


def _keywords(source: Source) -> Iterator[_Keyword]:
    lines = source.lines(r"^\s*\*\*", r"\s*\*\s*include\s*,\s*input\s*=\s*([^,]+)")
    groups: list[tuple[str, list[tuple[str, str]]]] = []
    for line in map(str.strip, lines):
        if line[0] == "*":
            groups.append((line, []))
        elif not groups:
            groups.append((f"the text {line[:30]!r}", []))
        elif groups[-1][0][-1] == "," and not groups[-1][1] and re.match(r"(?i)[a-z ]+=|generate\b", line):
            groups[-1] = groups[-1][0] + line, []
        else:
            groups[-1][1].append((source.place, line))
    for line, data in groups:
        title, *rest = re.findall(r'(?:"[^"]*"|[^,])+', line)
        pairs = (each.partition("=") for each in rest)
        options = {"".join(key.split()).upper(): value.strip().strip('"') for key, _, value in pairs}
        name = "".join(title[1:].split()).upper()
        if "INPUT" in options and name in ("NODE", "ELEMENT"):
            other = included(options["INPUT"], (source.path,))
            data = [(f"{other.place} of {other.path.name}", each) for each in other.lines(r"^\s*\*\*")] + data
        yield _Keyword(name, options, data, title.strip())


def _element_type(name: str) -> tuple[str, int] | None:
    """The shape and the number of nodes; None for a spring or the like."""
    if match := re.match(_LINES, name):
        return "line", 3 if match[1] == "2" and not name.startswith("FRAME") else 2
    for family, shapes in _FAMILIES.items():
        if (match := re.match(family, name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    if re.match(_WITHOUT_EXTENT, name):
        return None
    raise UnsupportedError(f"it has elements of the type {name}. Use continuum, shell or membrane elements")


class _Model:
    """The nodes, elements and sets so far. A name given twice adds to its set, whatever its letter case."""

    def __init__(self, source: Source, contents: Contents) -> None:
        self.source, self.contents = source, contents
        self.instance, self.in_assembly = "", False
        self.origin, self.axes = np.zeros(3), np.eye(3)
        self.nodes: dict[int, Array] = {}
        self.elements: dict[int, tuple[str, list[int]]] = {}
        self.cells: list[tuple[str, list[int]]] = []  # also those whose labels were used again
        # By kind, whether it is the assembly's, and name: the name as first written, and the members.
        self.sets: dict[tuple[str, bool, str], tuple[str, list]] = {}

    def rows(self, keyword: _Keyword) -> Iterator[list[str]]:
        for self.source.place, line in keyword.lines:
            if "<" in line:
                raise UnsupportedError(f"{keyword.title} uses a *Parameter. Write its value instead")
            yield [field.strip() for field in line.rstrip(", \t").split(",")]

    def read_system(self, keyword: _Keyword) -> None:
        rows = [[*map(real, row), *[0.0] * 6] for row in self.rows(keyword)] or [[0.0] * 6]
        self.origin, self.axes = np.array(rows[0][:3]), np.eye(3)
        along = rows[0][3:6] - self.origin
        if len(rows) > 1:
            self.axes = axes_through(along, rows[1][:3] - self.origin)
        elif len(rows[0]) > 9 and along.any():  # With two points, z stays as it is.
            self.axes = axes_through(along * [1, 1, 0], np.cross([0, 0, 1], along))

    def read_node(self, keyword: _Keyword) -> None:
        rows = [(int(row[0]), [*map(real, row[1:4]), 0, 0, 0][:3]) for row in self.rows(keyword)]
        x, system = np.reshape([x for _, x in rows], (-1, 3)), keyword.options.get("SYSTEM", "R").upper()[0]
        if system == "S":  # Abaqus gives the azimuth, and then the elevation.
            x = np.stack([x[:, 0], 90 - x[:, 2], x[:, 1]], axis=1)
        if not self.in_assembly:  # The assembly's own nodes are reference points, with labels of their own.
            labels = [label for label, _ in rows]
            self.nodes.update(zip(labels, self.origin + cartesian(x, system) @ self.axes, strict=True))
            self._add("NSET", keyword.options.get("NSET"), labels)

    def read_element(self, keyword: _Keyword) -> None:
        name = keyword.options["TYPE"].upper()
        if (kind := _element_type(name)) is None:
            return self._add("ELSET", keyword.options.get("ELSET"), [])
        if self.in_assembly:
            raise UnsupportedError(_ASSEMBLY)
        (shape, count), labels, pending = kind, [], list[int]()
        # These may leave out their last nodes, so that only a line's last comma tells that more follow.
        most = {"C3D27": 27, "C3D15V": 18}.get(name.rstrip("RH"), 0)
        for row, (_, line) in zip(self.rows(keyword), keyword.lines, strict=True):
            label, *nodes = pending = pending + [int(field or 0) for field in row]
            used = most or count
            if name == "C3D6" and len(nodes) >= 15:  # Gmsh's name for a wedge of any order
                used = 18 if line.endswith(",") or len(nodes) > 15 else 15
            if len(nodes) < used and (line.endswith(",") or not most):
                continue
            if len(nodes) > used and len(pending) > len(row):
                raise ValueError(f"an element of the type {name} has {len(nodes)} nodes")
            if any(nodes[used:]) and shape != "line":  # A beam may add a node for its orientation.
                self.contents.unknown.append(f"the numbers after the {used} nodes of a {name}")
            nodes = nodes[:used]
            if (shape, count) == ("line", 3):
                nodes = [nodes[0], nodes[2], nodes[1]]
            nodes, pending = nodes + [0] * (most - len(nodes)), []
            self.elements[label] = shape, nodes
            self.cells.append((shape, nodes))
            labels.append(label)
        if pending:
            raise EOFError(f"element {pending[0]} lacks some of its nodes")
        self._add("ELSET", keyword.options.get("ELSET"), labels)

    def read_nset(self, keyword: _Keyword) -> None:
        labels = self._listed("NSET", keyword)
        if "ELSET" in keyword.options:
            labels += [
                n for each in self._members("ELSET", keyword.options["ELSET"]) for n in self._nodes_of(each)
            ]
        self._add("NSET", keyword.options["NSET"], labels)

    def read_elset(self, keyword: _Keyword) -> None:
        self._add("ELSET", keyword.options["ELSET"], self._listed("ELSET", keyword))

    def read_surface(self, keyword: _Keyword) -> None:
        kind, faces = keyword.options.get("TYPE", "ELEMENT").upper(), []
        if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(keyword.options):
            return self.contents.unknown.append(f"{keyword.title} {keyword.options['NAME']}")
        for name, side, *_ in ([*row, ""] for row in self.rows(keyword)):
            if kind == "NODE":
                faces += [("vertex", [label]) for label in self._members("NSET", name)]
            else:
                faces += [
                    face for each in self._members("ELSET", name) for face in self._faces(each, side.upper())
                ]
        self._add("SURFACE", keyword.options["NAME"], faces)

    def _nodes_of(self, label: int) -> list[int]:
        return self.elements.get(label, ("", []))[1]

    def _faces(self, label: int, side: str) -> list[tuple[str, list[int]]]:
        """The shape and corners of an element's face, such as "S2"; without one, of all its faces."""
        if label not in self.elements:
            return []
        shape, nodes = self.elements[label]
        dimension, corners = SHAPES[shape]
        if side in ("SPOS", "SNEG") or dimension == 1:
            return [(shape, nodes[:corners])]
        faces = faces_of(shape) if dimension == 3 else [[i, (i + 1) % corners] for i in range(corners)]
        if shape == "tetra":
            faces[2:] = faces[3], faces[2]
        chosen = [faces[int(side[1:]) - 1]] if side[1:].isdigit() else faces
        return [("polygon" if dimension == 3 else "line", [nodes[i] for i in face]) for face in chosen]

    def _listed(self, kind: str, keyword: _Keyword) -> list[int]:
        labels: list[int] = []
        prefix = f"{self.instance}." if "INSTANCE" in keyword.options else ""
        for row in self.rows(keyword):
            if "GENERATE" not in keyword.options:
                labels += [label for field in row if field for label in self._members(kind, prefix + field)]
            elif prefix or not self.in_assembly:
                first, last, step = map(int, [*row, "1"][:3])
                labels += range(first, last + 1, step)
        return labels

    def _members(self, kind: str, field: str) -> list[int]:
        """The labels for which a field stands: itself, or a set. In the assembly, "instance." is the part."""
        name = field.replace('"', "").upper()
        own = name.removeprefix(f"{self.instance.upper()}.")
        of_assembly = self.in_assembly and own == name
        if own.isdigit():
            return [] if of_assembly else [int(own)]
        for key in (kind, of_assembly, own), (kind, self.in_assembly, own):
            if key in self.sets:
                return self.sets[key][1]
        self.contents.unknown.append(f"the undefined set {field}")
        return []

    def _add(self, kind: str, name: str | None, members: list) -> None:
        if name:
            self.sets.setdefault((kind, self.in_assembly, name.upper()), (name, []))[1].extend(members)

    def finish(self) -> None:
        self.contents.add_nodes(list(self.nodes.values()), list(self.nodes))
        for shape, nodes in self.cells:
            if 0 in nodes and 0 not in self.nodes:
                nodes[:] = [node or ABSENT for node in nodes]
            self.contents.add_cell(shape, nodes)
        taken = {key for _, of_assembly, key in self.sets if of_assembly}
        for (kind, of_assembly, key), (name, members) in self.sets.items():
            if kind == "NSET":
                members = [("vertex", [label]) for label in members]
            elif kind == "ELSET":
                members = [self.elements[label] for label in members if label in self.elements]
            groups: dict[tuple[str, int], list] = {}
            for shape, nodes in members:
                if shape != "vertex" or nodes[0] in self.nodes:
                    groups.setdefault((shape, len(nodes)), []).append(nodes)
            for (shape, _), rows in groups.items():
                self.contents.add_set(
                    name if of_assembly or key not in taken else f"{self.instance}.{name}", shape, rows
                )
