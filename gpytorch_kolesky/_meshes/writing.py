"""Writing simplices with fields at their vertices, through meshio."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from .._errors import warn
from .cells import Array, Index
from .libraries import library, overheard


class _Format(NamedTuple):
    name: str  # meshio's
    dimensions: tuple[int, ...] = (1, 2, 3)
    has_fields: bool = True


_FORMATS = {
    ".vtu": _Format("vtu"),
    ".vtk": _Format("vtk"),
    ".msh": _Format("gmsh"),
    ".xdmf .xmf": _Format("xdmf"),
    ".e .exo .ex2": _Format("exodus"),
    ".med": _Format("med"),
    ".h5m": _Format("h5m"),
    ".hmf": _Format("hmf"),
    ".dat .tec": _Format("tecplot"),
    ".avs": _Format("avsucd"),
    ".mdpa": _Format("mdpa"),
    ".ply": _Format("ply", (1, 2)),
    ".inp": _Format("abaqus", has_fields=False),
    ".bdf .nas .fem": _Format("nastran", has_fields=False),
    ".mesh .meshb": _Format("medit", has_fields=False),
    ".vol": _Format("netgen", has_fields=False),
    ".post .dato": _Format("permas", has_fields=False),
    ".xml": _Format("dolfin-xml", (2, 3), has_fields=False),
    ".ugrid": _Format("ugrid", (2, 3), has_fields=False),
    **{f".{name}": _Format(name, (2,), has_fields=False) for name in ("stl", "obj", "off", "svg", "wkt")},
    ".su2": _Format("su2", (3,), has_fields=False),
    ".cgns": _Format("cgns", (3,), has_fields=False),
    ".f3grid": _Format("flac3d", (3,), has_fields=False),
    ".node .ele": _Format("tetgen", (3,), has_fields=False),
}

Writer = Callable[[Path, Array, Index, Mapping[str, Array]], None]


def mesh_writer(path: Path, dimension: int, names: Sequence[str]) -> Writer:
    """A function of a path, vertices (n, d), simplices (m, d + 1) and fields (n,) with these names.

    It writes the format of this `path`'s ending. Nothing is written here.

    Raises:
        ValueError: if the format cannot hold cells of this dimension, or one of the names.
    """
    able = {endings: each for endings, each in _FORMATS.items() if dimension in each.dimensions}
    chosen = next((each for endings, each in able.items() if path.suffix.lower() in endings.split()), None)
    if chosen is None:
        whole, bare = (" ".join(key for key in able if able[key].has_fields == has) for has in (True, False))
        raise ValueError(
            f"Cannot export {dimension}-D cells to {str(path)!r}. For ParaView, use .vtu. These endings hold "
            f"the fields: {whole}. These hold only the cells: {bare}."
        )

    def write(path: Path, x: Array, cells: Index, fields: Mapping[str, Array]) -> None:
        _write(path, chosen, x, cells, fields if chosen.has_fields else {})

    library("meshio")
    if not chosen.has_fields:
        warn(f"A {path.suffix} file holds the cells but not the fields. For those, use .vtu.", UserWarning)
    elif not _keeps(chosen, path.suffix, names):
        lost = [name for name in names if not _keeps(chosen, path.suffix, [name])] or list(names)
        raise ValueError(
            f"A {path.suffix} file cannot hold a field named {' or '.join(map(repr, lost))}. Rename the field"
            f"{', or use .vtu' * _keeps(_FORMATS['.vtu'], '.vtu', names)}."
        )
    return write


def _write(path: Path, chosen: _Format, x: Array, cells: Index, fields: Mapping[str, Array]) -> None:
    meshio = library("meshio")
    if chosen.name == "vtu":  # meshio copies a name into the XML as it is, in the locale's encoding.
        fields = {
            escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode(): values
            for name, values in fields.items()
        }
    mesh = meshio.Mesh(
        np.pad(x, [(0, 0), (0, 3 - x.shape[1])]),
        [(["line", "triangle", "tetra"][x.shape[1] - 1], cells)],
        point_data=dict(fields),
    )
    # Some of meshio's writers print a number's repr, which in NumPy 2 is "np.float64(0.5)".
    with overheard(), np.printoptions(legacy="1.25"):
        meshio.write(path, mesh, file_format=chosen.name)


def _keeps(chosen: _Format, suffix: str, names: Sequence[str]) -> bool:
    """Whether fields of these names come back as they were from a file with one triangle."""
    # A line break would derail the trial's reader, and these formats end a name where meshio does not.
    stops = {"gmsh": '"', "tecplot": '"\\', "vtk": "%", "mdpa": " /"}.get(chosen.name, "")
    if not all(name.isprintable() and not set(name) & set(stops) for name in names):
        return False
    # meshio reads no fields of Kratos's, and splits the names that Tecplot's quotes hold together.
    if chosen.name in ("mdpa", "tecplot"):
        return chosen.name == "mdpa" or not {"x", "y", "z"} & set(map(str.lower, names))
    fields = {name: np.arange(3.0) + 2 + number for number, name in enumerate(names)}
    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder, f"trial{suffix}")
        try:
            _write(trial, chosen, np.eye(3, 2), np.array([[0, 1, 2]]), fields)
            with overheard():
                found: Any = library("meshio").read(trial, chosen.name).point_data
        except (ImportError, OSError):
            raise
        except Exception:
            return False
    return all(np.array_equal(found.get(name), fields[name]) for name in names)
