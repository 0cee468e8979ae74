"""The formats of graphics and 3-D printing, which hold faces only: OBJ, OFF, STL and PLY."""

import contextlib
import itertools
import re

import numpy as np

from ..cells import strip_triangles
from ..contents import Contents, UnsupportedError
from ..source import ByteOrder, Source, parsed, real

_OBJ_HARMLESS = {"vt", "vn", "vp", "p", "s", "mg", "mtllib", "usemap", "maplib", "lod", "bevel"}
_OBJ_FREE_FORM = {"cstype", "curv", "curv2", "surf", "call"}
_STL_WORDS = {"facet", "normal", "outer", "loop", "vertex", "end", "endloop", "endfacet", "color"}
_PLY_FORMATS: dict[str, ByteOrder | None] = {
    "ascii": None,
    "binary_little_endian": "<",
    "binary_big_endian": ">",
}
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}


def read_obj(source: Source, contents: Contents) -> None:
    """Objects, groups and materials name their faces."""
    vertices: list[list[float]] = []
    names: dict[str, list[str]] = {}
    start = ""
    for line in source.lines("#"):
        line, start = start + line, ""
        if line.endswith("\\"):
            start = line[:-1] + " "
            continue
        keyword, *fields = line.split()
        if (keyword := keyword.lower()) == "v":
            vertices.append([real(fields[0]), real(fields[1]), real(fields[2]) if fields[2:] else 0.0])
        elif keyword in ("f", "fo", "l"):
            nodes = [int(field.partition("/")[0]) for field in fields]
            nodes = [node + len(vertices) + 1 if node < 0 else node for node in nodes]
            for cell in itertools.pairwise(nodes) if keyword == "l" else [nodes]:
                contents.add_cell(
                    "line" if keyword == "l" else "polygon", cell, *itertools.chain(*names.values())
                )
        elif keyword in ("o", "g", "usemtl"):
            names[keyword] = fields if keyword == "g" or not fields else [" ".join(fields)]
        elif keyword in _OBJ_FREE_FORM:
            raise UnsupportedError(f"it has the statement {keyword!r}. Export polygons, in one file")
        elif keyword not in _OBJ_HARMLESS:
            contents.unknown.append(repr(keyword[:30]))
    if start:
        raise EOFError("it ends within a line")
    contents.add_nodes(vertices, np.arange(len(vertices)) + 1)


def read_off(source: Source, contents: Contents) -> None:
    """Colours and normals may follow a vertex or a face on its line."""
    lines = source.lines("#")
    header = re.fullmatch(r"(?i)\s*(?:(?:ST)?C?N?(4?n?)OFF)?\s*(BINARY)?(.*)", next(lines, ""))
    assert header is not None
    if header[1] or header[2]:
        raise UnsupportedError(f"it is of the kind {header[0].strip()[:20]!r}. Export plain OFF, as text")
    vertices, faces = map(int, (header[3] or next(lines, "")).split()[:2])
    rows = [line.split() for line in lines]
    if len(rows) < vertices + faces:
        raise EOFError(f"its header promises {vertices} vertices and {faces} faces")
    contents.add_nodes([[real(field) for field in row[:3]] for row in rows[:vertices]])
    for count, *row in rows[vertices : vertices + faces]:
        if len(row) < int(count):
            raise EOFError(f"a face of {count} corners has only {len(row)}")
        contents.add_cell(
            {"1": "vertex", "2": "line"}.get(count, "polygon"), [int(n) for n in row[: int(count)]]
        )
    contents.unknown += ["lines beyond its header's counts"] * (len(rows) > vertices + faces)


def read_stl(source: Source, contents: Contents) -> None:
    """The solids of a text file name their faces, if there are several."""
    solids: list[tuple[str, np.ndarray]] = []
    if b"\0" in source.data[:84]:  # A count below 2²⁴ has a zero byte.
        source.position, source.byte_order = 80, "<"
        solids.append(("", source.table(source.number("u4"), ("f4", 3), ("f4", 9), ("u2", 1))[1]))
        contents.unknown += ["bytes beyond its count of triangles"] * any(
            source.data[source.position :].strip()
        )
    else:
        ends = re.finditer(rb"end(?<!\Send) ?solid\b.*?(?=\n|\Z|solid\s[^\n]*facet\s)", source.data.lower())
        cuts = [0, *itertools.chain(*(match.span() for match in ends)), None]
        *bodies, rest = (
            source.data[a:b].decode(errors="replace") for a, b in zip(cuts[::2], cuts[1::2], strict=True)
        )
        if re.search(r"(?i)^\s*s|\bvertex\s", rest) or not bodies:
            raise EOFError("it ends before 'endsolid'")
        contents.unknown += [f"the text {rest.strip()[:30]!r}"] * bool(rest.strip(" \t\n\0"))
        solids += [_text_solid(body, contents) for body in bodies]
    for name, corners in solids:
        first = contents.add_nodes(corners.reshape(-1, 3))
        triangles = first + np.arange(corners.size // 3).reshape(-1, 3)
        contents.add_cells("triangle", triangles, [name] if name and len(solids) > 1 else [])


def _text_solid(text: str, contents: Contents) -> tuple[str, np.ndarray]:
    """The name and the triangles (m, 9) of what stands before an "endsolid"."""
    header = re.search(r"(?i)\bsolid(.*?)(?=\n|\sfacet\s+normal|\Z)", text)
    if header is None or "vertex" in (before := text[: header.start()].strip()).lower():
        raise ValueError(f"{text.strip()[:30]!r} stands where 'solid' belongs")
    contents.unknown += [f"the text {before[:30]!r}"] * bool(before)
    words = text[header.end() :].lower().split()
    count = words.count("outer")
    # Mostly every facet has the same 21 words, with its vertices after the 8th, 12th and 16th.
    if len(words) == 21 * count and all(set(words[at::21]) <= {"vertex"} for at in (7, 11, 15)):
        return header[1].strip(), np.stack(
            [parsed(" ".join(words[at + axis :: 21])) for at in (8, 12, 16) for axis in range(3)], axis=1
        )
    corners = [at for at, word in enumerate(words) if word == "vertex"]
    loops = np.cumsum([word == "outer" for word in words])
    if not np.array_equal(loops[corners], np.arange(3 * count) // 3 + 1):
        raise ValueError("a facet has other than three vertices")
    others = {word for word in set(words) - _STL_WORDS if word.isalpha() and word not in ("nan", "inf")}
    if "solid" in others:
        raise ValueError(f"the solid {header[1].strip()!r} has no 'endsolid'")
    contents.unknown += map(repr, sorted(others))
    return header[1].strip(), parsed(
        " ".join(words[at + axis] for at in corners for axis in (1, 2, 3))
    ).reshape(-1, 9)


def read_ply(source: Source, contents: Contents) -> None:
    if source.line().lower() != "ply":
        raise ValueError("it does not start with 'ply'")
    elements: list[tuple[str, int, dict[str, list[str]]]] = []  # each property has a type, or a list's two
    while (words := source.line().lower().split()) != ["end_header"]:
        if not words:
            raise EOFError("it ends within its header")
        if words[0] == "format":
            source.byte_order = _PLY_FORMATS[words[1]]
        elif words[0] == "element":
            elements.append((words[1], int(words[2]), {}))
        elif words[0] == "property":
            elements[-1][2][words[-1]] = [
                _PLY_TYPES.get(kind, kind) for kind in words[1:-1] if kind != "list"
            ]
        elif words[0] not in ("comment", "obj_info"):
            contents.unknown.append(repr(words[0]))
    for name, count, properties in elements:
        source.place = f"the element {name!r}"
        for run in _ply_runs(source, count, properties):
            if name == "vertex":
                contents.add_nodes(
                    np.column_stack([run[axis] for axis in "xyz" if axis != "z" or axis in run])
                )
            elif name == "face":
                nodes = run["vertex_index" if "vertex_index" in run else "vertex_indices"]
                contents.add_cells("line" if nodes.shape[1] == 2 else "polygon", nodes)
            elif name == "tristrips":
                triangles = strip_triangles(run["vertex_indices"])
                contents.add_cells("triangle", triangles[(triangles >= 0).all(axis=1)])
            elif name not in ("edge", "material", "camera"):
                contents.unknown.append(source.place)
    source.place = ""
    contents.unknown += ["data beyond its header's counts"] * bool(source.word())


def _ply_runs(source: Source, count: int, properties: dict[str, list[str]]) -> list[dict[str, np.ndarray]]:
    """An element's rows, in groups whose lists have the same lengths: an array (m, k) for each property."""
    start, kinds = source.position, list(properties.values())
    # Mostly all rows are like the first, and can be read at once.
    widths = [len(source.numbers(source.number(t[0]) if t[1:] else 1, t[-1])) for t in kinds] if count else []
    columns = [[(t[0], 1)] * (len(t) - 1) + [(t[-1], k)] for t, k in zip(kinds, widths, strict=False)]
    source.position = start
    if not columns:
        return []
    with contextlib.suppress(EOFError, ValueError):
        arrays = iter(source.table(count, *itertools.chain(*columns)))
        found = [[next(arrays) for _ in own] for own in columns]
        if all((own[0] == own[-1].shape[1]).all() for own in found if own[1:]):
            return [{name: own[-1] for name, own in zip(properties, found, strict=True)}]
    source.position, take = start, source.few
    groups: dict[tuple[int, ...], list] = {}
    for _ in range(count):
        row = [take(int(take(1, t[0])[0]) if t[1:] else 1, t[-1]) for t in kinds]
        groups.setdefault(tuple(map(len, row)), []).append(row)
    return [
        dict(zip(properties, map(np.array, zip(*rows, strict=True)), strict=True)) for rows in groups.values()
    ]
