"""Reading mesh files through meshio and trimesh, and refusing what those would misread."""

import codecs
import contextlib
import importlib
import io
import re
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Index
from .elements import KINDS, CellBlock

# The surface formats that trimesh reads in more of their variants than meshio does.
_SURFACES = {".stl", ".obj", ".ply", ".off", ".glb", ".gltf", ".3mf"}
_CAD = {".step", ".stp", ".iges", ".igs", ".brep", ".geo", ".sldprt", ".dxf"}
# A file of these formats may lean on others beside it, so it is read where it is.
_WITH_COMPANIONS = {".xdmf", ".xmf", ".gltf", ".node", ".ele", ".xml"}
_FACE_COUNT = re.compile(rb"(?:\AOFF\s+\d+|\nelement face)\s+(\d+)")  # in the header of an OFF or PLY file
_HEADER_BYTES = 4096
_CELL_COUNTS = {".vtk": rb"\nCELL_TYPES\s+(\d+)", ".su2": rb"(?m)^\s*(?:NELEM|MARKER_ELEMS)\s*=\s*(\d+)"}
# meshio keeps only the last of several Abaqus parts, and leaves an instance where its part was drawn.
_ASSEMBLY = re.compile(rb"(?ims)^\*(node|instance)\s*[,\n].*^\*\1\s*[,\n]|^\*instance[^\n]*\n\s*[-+.\d]")
_NASTRAN = {".bdf", ".nas", ".fem"}
# meshio's readers of these formats wait for ever at the end of a file that was cut short.
_ENDLESS = {".dat": "tecplot", ".tec": "tecplot", ".mdpa": "mdpa", ".msh": "ansys"}
_ENDLESS |= dict.fromkeys(_NASTRAN, "nastran")
_READS_AT_END = 100
_GMSH_REMEDY = " From Gmsh, save version 4.1 or 2.2, without parametric coordinates."
# The cell data in which each format numbers the parts of a boundary.
_TAGS = ["gmsh:physical", "medit:ref", "su2:tag", "netgen:index", "nastran:ref", "ugrid:ref", "CellEntityIds"]


class Contents(NamedTuple):
    """What `bounding_polytope` takes."""

    vertices: Array
    blocks: list[CellBlock]
    named: dict[str, list[Index]]


def library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Mesh files need {name}. Install the `mesh` extra: pip install 'gpytorch-kolesky[mesh]'."
        ) from error


def read_mesh(path: Path) -> Contents:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file at {path}.")
    if suffix in _CAD:
        raise ValueError(f"{path} is a CAD model, not a mesh. Export it as STL, or mesh it with Gmsh.")
    if not path.stat().st_size:
        raise ValueError(f"{path} is empty. Export the mesh again.")
    contents = _through_library(path, suffix)
    if not any(len(block.cells) for block in contents.blocks):
        raise ValueError(
            f"{path} has no cells: it is cut short or damaged, or holds only points. Export it again."
        )
    return contents


def _through_library(path: Path, suffix: str) -> Contents:
    reader = library("trimesh" if suffix in _SURFACES else "meshio")
    if suffix not in {*_SURFACES, *getattr(reader, "extension_to_filetypes", {}), ".gz"}:
        raise ValueError(
            f"The format of {path} is not known by its ending. Use .msh, .stl, .vtu or the like."
        )
    with _explained(path), _as_plain_text(path) as plain:
        return _from_trimesh(reader, plain) if suffix in _SURFACES else _from_meshio(reader, plain)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    """The readers fail with any exception at all; meshio prints its reason and exits."""
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            yield
    except (PermissionError, ImportError):
        raise
    except NotImplementedError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from error
    except (Exception, SystemExit) as error:
        reason = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else repr(error)
        raise ValueError(
            f"Cannot read {path}: it is cut short or damaged, or not in the format that its ending names. "
            f"The reader says: {reason}.{_GMSH_REMEDY if path.suffix.lower() == '.msh' else ''}"
        ) from error


@contextlib.contextmanager
def _as_plain_text(path: Path) -> Iterator[Path]:
    """The file, or if it is text in a form that trips the readers, a copy in plain UTF-8."""
    data = plain = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        plain = data.decode("utf-16").encode()
    if b"\0" not in plain:
        try:
            text = plain.decode("utf-8-sig")
        except UnicodeDecodeError:  # Only names and comments can differ, and a wrong name is an error.
            text = plain.decode("cp1252", errors="replace")
        lines = (line.rstrip() for line in io.StringIO(text.strip(), newline=None))
        plain = "".join(f"{line}\n" for line in lines).encode()
    # Gmsh calls its format 4.0 just 4, which meshio takes for 4.1.
    plain = re.sub(rb"\A\$MeshFormat\n4 ", b"$MeshFormat\n4.0 ", plain)
    if path.suffix.lower() in _NASTRAN and b"BEGIN BULK" not in plain:  # Gmsh writes only the bulk data
        plain = b"BEGIN BULK\n" + plain
    if plain == data or path.suffix.lower() in _WITH_COMPANIONS or re.search(rb"(?i)\n\*include", plain):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, path.name).write_bytes(plain)
        yield Path(folder, path.name)


def _from_trimesh(trimesh: ModuleType, path: Path) -> Contents:
    """The solids of a text STL file, and the objects of other formats, give their names to their faces."""
    scene = trimesh.load(path, force="scene", process=False, skip_materials=True)
    vertices, faces = [np.empty((0, 3))], []
    named: dict[str, list[Index]] = {}
    for body in scene.dump():
        if isinstance(body, trimesh.Trimesh):
            faces.append(np.asarray(body.faces, np.intp) + sum(map(len, vertices)))
            vertices.append(np.asarray(body.vertices))
            named.setdefault(str(body.metadata.get("name")), []).append(faces[-1])
    # trimesh reads what there is of a file that was cut short, and in the plane any faces make a domain.
    with path.open("rb") as file:
        promised = _FACE_COUNT.search(file.read(_HEADER_BYTES))
    if promised and sum(map(len, faces)) < int(promised[1]):
        raise EOFError(f"its header promises {int(promised[1])} faces")
    return Contents(
        np.concatenate(vertices), [CellBlock(2, rows) for rows in faces], named if len(named) > 1 else {}
    )


def _from_meshio(meshio: ModuleType, path: Path) -> Contents:
    suffix = path.suffix.lower()
    if suffix == ".inp" and _ASSEMBLY.search(path.read_bytes()):
        raise NotImplementedError("it is an assembly of placed parts. Write it flat, without parts")
    mesh = _read(meshio, path)
    promised = (
        sum(map(int, re.findall(_CELL_COUNTS[suffix], path.read_bytes()))) if suffix in _CELL_COUNTS else 0
    )
    if sum(map(len, mesh.cells)) < promised:
        raise EOFError(f"it promises {promised} cells")
    blocks = {number: _block(cells) for number, cells in enumerate(mesh.cells) if cells.type != "vertex"}
    blocks = {number: block for number, block in blocks.items() if len(block.cells)}
    dimension = _facet_dimension(mesh.points, blocks.values())
    facets = {number: block.cells for number, block in blocks.items() if block.dimension == dimension}

    named: dict[str, list[Index]] = {}
    for name, rows in mesh.point_sets.items():
        named[name] = [np.asarray(rows, np.intp).reshape(-1, 1)]
    for name, sets in mesh.cell_sets.items():
        chosen = [(cells, sets[i]) for i, cells in facets.items() if i < len(sets) and sets[i] is not None]
        # meshio misnumbers an Abaqus set that spans blocks of two kinds.
        is_sound = all(np.max(rows, initial=0) < len(cells) for cells, rows in chosen)
        if is_sound and not name.startswith("gmsh:"):
            for cells, rows in chosen:
                if len(rows):
                    named.setdefault(name, []).append(cells[rows])
    titles = {
        int(v[0]): name for name, v in mesh.field_data.items() if np.shape(v) == (2,) and v[1] == dimension
    }
    for tags in [mesh.cell_data[key] for key in _TAGS if len(mesh.cell_data.get(key, [])) == len(mesh.cells)][
        :1
    ]:
        for number, cells in facets.items():
            own = np.ravel(tags[number])
            for tag in np.unique(own[own > 0]).astype(int):
                named.setdefault(titles.get(tag, str(tag)), []).append(cells[own == tag])
    return Contents(mesh.points, list(blocks.values()), named)


def _facet_dimension(vertices: Array, blocks: Iterable[CellBlock]) -> int:
    """A planar mesh's boundary is made of lines, and any other's of faces."""
    is_planar = vertices.shape[1] == 2 or np.ptp(vertices[:, 2]) <= 1e-6 * np.ptp(vertices, axis=0).max()
    return 1 if is_planar and all(block.dimension < 3 for block in blocks) else 2


class _Finite(io.FileIO):
    """Raises if it is read again and again at its end."""

    _ends = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer)
        self._ends += not count
        if self._ends > _READS_AT_END:
            raise EOFError("it ends too early")
        return count


def _read(meshio: ModuleType, path: Path) -> Any:
    with io.BufferedReader(_Finite(path)) as file, io.TextIOWrapper(file, "utf8") as text:
        kind = _ENDLESS.get(path.suffix.lower())
        if kind is not None and not (kind == "ansys" and file.peek().startswith(b"$")):  # as Gmsh's files do
            return meshio.read(text if kind in ("tecplot", "nastran") else file, kind)
    try:
        return meshio.read(path, "gmsh" if kind else None)
    except ValueError as error:
        # With Gmsh's "save all", some cells have no physical tag, and meshio refuses what it has read.
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if "'gmsh:physical'" in str(error) and isinstance(refused := frame.f_locals.get("self"), meshio.Mesh):
            return refused
        raise


def _block(cells: Any) -> CellBlock:
    kind = re.sub(r"\d+$", "", cells.type)
    if kind == "polygon":
        return CellBlock(2, np.asarray(cells.data, np.intp))
    if kind not in KINDS:
        raise ValueError(
            f"cells of the kind {cells.type!r} are not supported; export tetrahedra or the surface"
        )
    dimension, corners = KINDS[kind]
    return CellBlock(dimension, np.asarray(cells.data, np.intp)[:, :corners])
