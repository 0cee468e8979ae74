"""Choosing a file's reader, and telling the user what it met."""

import contextlib
import functools
import gc
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from .._errors import warn
from .contents import Contents, MeshData, UnsupportedError
from .formats import abaqus, gmsh, nastran, solvers, surfaces, tecplot, vtk
from .libraries import read_with_meshio, read_with_trimesh
from .source import Source

Reader = Callable[[Source, Contents], None]


def _meshio(file_format: str) -> Reader:
    return functools.partial(read_with_meshio, file_format=file_format)


def _read_msh(source: Source, contents: Contents) -> None:
    """Fluent's files have the same ending as Gmsh's, and start with a parenthesis."""
    (_meshio("ansys") if source.data[:1024].lstrip().startswith(b"(") else gmsh.read)(source, contents)


def _read_dat(source: Source, contents: Contents) -> None:
    """Nastran's decks often have Tecplot's ending."""
    (nastran.read if re.search(rb"(?i)begin +bulk", source.data) else tecplot.read)(source, contents)


def _read_flac3d(source: Source, contents: Contents) -> None:
    (_meshio("flac3d") if b"\0" in source.data else solvers.read_flac3d)(source, contents)


_READERS: dict[str, Reader] = {
    ".msh .msh2 .msh4": _read_msh,
    ".inp": abaqus.read,
    ".bdf .nas .fem": nastran.read,
    ".dat .tec": _read_dat,
    ".vtk": vtk.read_legacy,
    ".vtu .vtp": vtk.read_xml,
    ".obj": surfaces.read_obj,
    ".off": surfaces.read_off,
    ".stl": surfaces.read_stl,
    ".ply": surfaces.read_ply,
    ".su2": solvers.read_su2,
    ".mesh": solvers.read_medit,
    ".mdpa": solvers.read_mdpa,
    ".post .dato": solvers.read_permas,
    ".f3grid": _read_flac3d,
    ".glb .gltf .3mf": read_with_trimesh,
    ".xdmf .xmf": _meshio("xdmf"),
    ".e .exo .ex2": _meshio("exodus"),
    ".vol": _meshio("netgen"),
    ".node .ele": _meshio("tetgen"),
    ".meshb": _meshio("medit"),
    ".avs": _meshio("avsucd"),
    ".xml": _meshio("dolfin-xml"),
    **{f".{name}": _meshio(name) for name in ("med", "cgns", "h5m", "hmf", "ugrid", "wkt")},
}
_CAD = (".step", ".stp", ".iges", ".igs", ".brep", ".geo", ".sldprt", ".dxf")


def read_mesh(path: Path) -> MeshData:
    """The mesh in a file, whose ending names its format. Warns of whatever was passed over unknown.

    Raises:
        ValueError: if the file is damaged, or has something that shapes the mesh and is not supported.
    """
    name = path.name.lower().removesuffix(".gz")
    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file at {path}.")
    if name.endswith(_CAD):
        raise ValueError(f"{path} is a CAD model, not a mesh. Export it as STL, or mesh it with Gmsh.")
    reader = next((own for endings, own in _READERS.items() if name.endswith(tuple(endings.split()))), None)
    if reader is None:
        raise ValueError(f"The format of {path} is not known by its ending. Use one of {' '.join(_READERS)}.")
    source, contents = None, Contents()
    if not path.stat().st_size:
        raise ValueError(f"{path} is empty. Export the mesh again.")
    try:
        with _without_collector():
            reader(source := Source(path), contents)
            source.place = ""
            mesh = contents.finish()
    except (PermissionError, ImportError, MemoryError):
        raise
    except Exception as error:  # A field that is missing or misplaced fails in any way at all.
        place = f" at {source.place}" if source and source.place else ""
        if isinstance(error, UnsupportedError):
            raise ValueError(f"Cannot read {path}{place}: {error}.") from None
        reason = error if isinstance(error, ValueError | EOFError) else repr(error)
        raise ValueError(
            f"Cannot read {path}: it is cut short or damaged, or not in the format that its ending names. "
            f"The reader stopped{place}: {reason}.{_passed_over(contents)}"
        ) from error
    if not mesh.blocks:
        raise ValueError(
            f"{path} has no cells: it is cut short, or holds only points.{_passed_over(contents)} "
            f"{' '.join(contents.remarks)}".strip()
        )
    if contents.unknown:
        warn(f"{path}:{_passed_over(contents)} If that shapes the mesh, the domain is wrong.", UserWarning)
    for remark in dict.fromkeys(contents.remarks):
        warn(f"{path}: {remark}", UserWarning)
    return mesh


@contextlib.contextmanager
def _without_collector() -> Iterator[None]:
    """Readers make a list for every line, and no cycles. Searching for cycles would take half the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _passed_over(contents: Contents) -> str:
    unknown = list(dict.fromkeys(contents.unknown))
    listed = ", ".join(unknown[:20]) + f" and {len(unknown) - 20} more" * (len(unknown) > 20)
    return f" Not known, and passed over: {listed}." if unknown else ""
