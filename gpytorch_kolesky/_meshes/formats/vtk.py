"""VTK's legacy files, and its XML files of unstructured grids and of polygons."""

import base64
import itertools
import lzma
import re
import zlib
from collections.abc import Callable
from xml.etree import ElementTree

import numpy as np

from ..cells import Index, grid_cells, in_turn, node_count, order_of, strip_triangles
from ..contents import TAGS, Contents, UnsupportedError
from ..source import ByteOrder, Source, integers, parsed

_TYPES = {
    "vertex": (0, 1, 2),
    "line": (3, 4, 21, 35, 68),
    "triangle": (5, 6, 22, 34, 69),
    "polygon": (7,),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 33, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27, 37, 74),
}
_POLYLINE, _STRIP, _PIXEL, _VOXEL = 4, 6, 8, 11
_REFUSED = {15: "pentagonal prism", 16: "hexagonal prism", 41: "convex point set", 42: "polyhedron"}
_REFUSED |= {30: "quadratic-linear quad", 31: "quadratic-linear wedge"} | dict.fromkeys(
    range(75, 82), "Bézier"
)
# The sections of polygonal data, in the order of their cell data, and the type of their cells.
_LEGACY_SECTIONS = {"VERTICES": 2, "LINES": _POLYLINE, "POLYGONS": 7, "TRIANGLE_STRIPS": _STRIP}
_XML_SECTIONS = dict(zip(["Verts", "Lines", "Polys", "Strips"], _LEGACY_SECTIONS.values(), strict=True))
_C_TYPES = {
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "float": "f4",
    "double": "f8",
    "idtype": "i4",
}
_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def _add_cells(contents: Contents, types: Index, ends: Index, nodes: Index, tags: np.ndarray | None) -> None:
    """Cell i has the VTK type types[i], and its nodes stop before nodes[ends[i]]."""
    ends = ends.astype(np.intp)
    widths = np.diff(ends, prepend=0)
    if len(types) != len(ends) or widths.sum() != len(nodes) or (widths < 0).any():
        raise ValueError("its cells' types, offsets and connectivity do not match")
    for code in np.unique(types).tolist():
        shape = next((shape for shape, codes in _TYPES.items() if code in codes), None)
        if shape is None:
            raise UnsupportedError(
                f"it has cells of VTK's type {code} ({_REFUSED.get(code, 'unknown')}). Tetrahedralize it"
            )
        for width in np.unique(widths[types == code]).tolist():
            own = (types == code) & (widths == width)
            cells = nodes[ends[own, None] + np.arange(-width, 0)]
            if code in (70, 72) and node_count(shape, order_of(shape, width)) != width:
                raise UnsupportedError("its Lagrange cells have different degrees along their axes. Use one")
            if code == _POLYLINE:
                cells = np.stack([cells[:, :-1], cells[:, 1:]], axis=-1).reshape(-1, 2)
            elif code in (_STRIP, _PIXEL, _VOXEL):
                cells = strip_triangles(cells) if code == _STRIP else in_turn(cells)
            contents.add_tagged(
                shape, cells, None if tags is None else tags[own].repeat(len(cells) // own.sum())
            )


def read_legacy(source: Source, contents: Contents) -> None:
    header = re.match(rb"(?i)\s*#\s*vtk[^\n]*\n(?:[^\n]*\n)?\s*(ascii|binary)\s+dataset\s+(\w+)", source.data)
    if header is None:
        raise ValueError("it lacks VTK's header")
    source.position, source.byte_order = header.end(), ">" if header[1].upper() == b"BINARY" else None
    found: dict[str, np.ndarray] = {}
    cells: dict[str, tuple[Index, Index]] = {}
    # What follows POINT_DATA or CELL_DATA are values on the mesh.
    while (word := source.word().upper()) not in ("", "POINT_DATA", "CELL_DATA"):
        source.place = word
        if word == "POINTS" or word[1:] == "_COORDINATES":
            found[word] = _legacy_array(
                source, int(source.word()) * (3 if word == "POINTS" else 1), source.word()
            )
        elif word in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            found[word.replace("ASPECT_RATIO", "SPACING")] = np.array(
                [float(source.word()) for _ in range(3)]
            )
        elif word == "CELLS" or word in _LEGACY_SECTIONS:
            cells[word] = _legacy_cells(source)
        elif word == "CELL_TYPES":
            found[word] = _legacy_array(source, int(source.word()), "int")
        elif word == "FIELD":
            for _ in range(int([source.word(), source.word()][1])):
                _, width, count, kind = (source.word() for _ in range(4))
                _legacy_array(source, int(width) * int(count), kind)
        else:
            raise ValueError(f"{word[:30]!r} stands where a section belongs")
    source.place = ""
    if "DIMENSIONS" in found:
        sizes = integers(found["DIMENSIONS"]).tolist()
        if "POINTS" not in found:
            if header[2].upper() == b"STRUCTURED_POINTS":
                ticks = [found["ORIGIN"][i] + found["SPACING"][i] * np.arange(sizes[i]) for i in range(3)]
            else:
                ticks = [found[f"{axis}_COORDINATES"] for axis in "XYZ"]
            found["POINTS"] = np.stack(np.meshgrid(*ticks[::-1], indexing="ij")[::-1], axis=-1)
        contents.add_cells(*grid_cells(sizes))
        contents.unknown += ["vtkGhostType, which may hide cells"] * (b"vtkGhostType" in source.data)
    contents.add_nodes(found.get("POINTS", np.empty(0)).reshape(-1, 3))
    if "CELLS" in cells:
        types = found.get("CELL_TYPES", np.empty(0))
        _add_cells(contents, types, *cells["CELLS"], _legacy_tags(source, len(types)))
    for section, code in _LEGACY_SECTIONS.items():
        if section in cells:
            _add_cells(contents, np.full(len(cells[section][0]), code), *cells[section], None)


def _legacy_array(source: Source, count: int, kind: str) -> np.ndarray:
    """The values after a header, whose line is then finished; and any METADATA block after them."""
    name = re.sub("vtk(?:type)?|(?:un)?signed_", "", kind.lower())
    if count and source.position == len(source.data):
        raise EOFError("it ends before an array")
    if source.byte_order or name == "string":
        source.until(b"\n")
        source.position += 1
    if name == "string" and not source.byte_order:
        return np.array([source.line() for _ in range(count)])
    if name not in _C_TYPES and not re.fullmatch(r"(u?int|float)\d+", name):
        raise UnsupportedError(f"it has an array of the type {kind!r} among its geometry. Write it as .vtu")
    values = source.numbers(count, _C_TYPES.get(name, name))
    if metadata := re.compile(rb"(?is)\s*METADATA\s.*?(\n[ \t]*\n|\Z)").match(source.data, source.position):
        source.position = metadata.end()
    return values


def _legacy_cells(source: Source) -> tuple[Index, Index]:
    """Where each cell's nodes end, and all the nodes."""
    count, size = int(source.word()), int(source.word())
    if re.compile(rb"(?i)\s*OFFSETS").match(source.data, source.position):  # since version 5
        offsets, nodes = (_legacy_array(source, n, [source.word(), source.word()][1]) for n in (count, size))
        return offsets[1:], nodes
    values, starts = _legacy_array(source, size, "int"), [0]
    listed = values.tolist()
    for _ in range(count):
        starts.append(starts[-1] + 1 + listed[starts[-1]])
    return np.array(starts[1:], np.intp) - np.arange(1, count + 1), np.delete(values, starts[:-1])


def _legacy_tags(source: Source, count: int) -> np.ndarray | None:
    cell_data = re.compile(rb"(?is)CELL_DATA\s.*?(?=\nPOINT_DATA\s|\Z)").search(
        source.data, source.position - 9
    )
    for name in TAGS if cell_data else []:
        assert cell_data is not None
        header = rf"(?i)\n(?:SCALARS {name} (\w+)[ 1]*\s+LOOKUP_TABLE \S+|{name} 1 {count} (\w+))"
        if match := re.compile(header.encode()).search(source.data, *cell_data.span()):
            source.position = match.end()
            return _legacy_array(source, count, (match[1] or match[2]).decode())
    return None


def read_xml(source: Source, contents: Contents) -> None:
    head, *appended = re.split(rb"<AppendedData([^>]*)>\s*_", source.data, maxsplit=1)
    root = ElementTree.fromstring(head.decode(errors="replace").lstrip() + "</VTKFile>" * bool(appended))
    if root.get("type") not in ("UnstructuredGrid", "PolyData"):
        raise UnsupportedError(f"it holds VTK's {root.get('type')}. Write an unstructured grid")
    offsets = [
        int(each.attrib["offset"]) for each in root.iter("DataArray") if each.get("format") == "appended"
    ]

    def array(parent: ElementTree.Element, path: str) -> np.ndarray:
        element = parent.find(path)
        if element is None:
            raise ValueError(f"it lacks {path}")
        dtype = np.dtype(element.attrib["type"].lower())
        text = " ".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if element.get("format", "ascii") == "ascii":
            return parsed(text).astype(dtype) if dtype.kind == "f" else integers(parsed(text))
        if element.get("format") == "appended":
            start = int(element.attrib["offset"])
            text = appended[1][start : min((each for each in offsets if each > start), default=None)]
        if element.get("format") == "binary" or b"base64" in appended[0]:
            # A header may be encoded, and padded, apart from its data.
            text = b"".join(
                map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.partition(b"<")[0].split())))
            )
        return _unpacked(text, dtype, root.attrib)

    for piece in root.iter("Piece"):
        if not (count := int(piece.attrib["NumberOfPoints"])):
            continue
        first = contents.add_nodes(array(piece, "Points/DataArray").reshape(count, -1))
        names = [each.get("Name") for each in piece.iterfind("CellData/DataArray")]
        for section, code in {"Cells": None, **_XML_SECTIONS}.items():
            if cells := int(piece.get(f"NumberOf{section}", 0)):
                ends, nodes = (
                    array(piece, f"{section}/*[@Name='{name}']") for name in ("offsets", "connectivity")
                )
                types = (
                    np.full(cells, code) if code else array(piece, "Cells/*[@Name='types']").reshape(cells)
                )
                tags = (
                    array(piece, f"CellData/*[@Name='{name}']") for name in TAGS if name in names and not code
                )
                if ((nodes < 0) | (nodes >= count)).any():
                    raise ValueError(f"its cells use points beyond the {count} that it has")
                _add_cells(contents, types, ends, first + nodes.astype(np.intp), next(tags, None))


def _unpacked(data: bytes, dtype: np.dtype, options: dict[str, str]) -> np.ndarray:
    """The values after a header that gives their size in bytes, or the sizes of their compressed blocks."""
    order: ByteOrder = ">" if options.get("byte_order") == "BigEndian" else "<"
    size = np.dtype(options.get("header_type", "UInt32").lower()).newbyteorder(order)
    count, compressor = int(np.frombuffer(data, size, 1)[0]), options.get("compressor")
    if not compressor:
        return np.frombuffer(data, dtype.newbyteorder(order), count // dtype.itemsize, size.itemsize)
    if compressor not in _DECOMPRESS:
        raise UnsupportedError(f"it is packed by {compressor}. Write it with zlib, or unpacked")
    ends = np.cumsum(
        [(3 + count) * size.itemsize, *np.frombuffer(data, size, count, 3 * size.itemsize).tolist()]
    )
    blocks = (_DECOMPRESS[compressor](data[start:end]) for start, end in itertools.pairwise(ends))
    return np.frombuffer(b"".join(blocks), dtype.newbyteorder(order))
