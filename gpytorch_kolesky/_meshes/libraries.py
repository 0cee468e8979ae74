"""The rarer formats, through meshio and trimesh. Whatever those say while they read is passed on."""

import contextlib
import importlib
import io
import logging
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .cells import SHAPES
from .contents import TAGS, Contents, UnsupportedError
from .source import Source

# A file of these formats may lean on others beside it, so it is read where it is.
_WITH_COMPANIONS = {"xdmf", "tetgen", "dolfin-xml"}
_READS_AT_END = 100


def library(name: str) -> ModuleType:
    """An optional package of the `mesh` extra."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This format needs {name}. Install the `mesh` extra: pip install 'gpytorch-kolesky[mesh]'."
        ) from error


@contextlib.contextmanager
def overheard() -> Iterator[io.StringIO]:
    """Collect what meshio prints and trimesh logs, and name a package that either of them lacks."""
    said, logger = io.StringIO(), logging.getLogger("trimesh")
    handler = logging.StreamHandler(said)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            yield said
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        raise ImportError(f"This format needs {package}. Install it: pip install {package}.") from error
    except SystemExit:  # meshio prints its reason, and exits.
        raise ValueError(" ".join(said.getvalue().split())) from None
    finally:
        logger.removeHandler(handler)


def _pass_on(said: io.StringIO, contents: Contents) -> None:
    remarks = re.split("Warning:", " ".join(said.getvalue().split()))
    contents.remarks += [f'Its reader says: "{each.strip()}"' for each in remarks if each.strip()]


def read_with_trimesh(source: Source, contents: Contents) -> None:
    """glTF and 3MF scenes. Their objects name their faces, if there are several."""
    trimesh = library("trimesh")
    for pattern, what in [
        (rb'"mode"\s*:\s*6', "triangle fans"),
        (rb"(?:draco_mesh|meshopt)_compression", "compression"),
    ]:
        if re.search(pattern, source.data):  # trimesh leaves these out in silence.
            raise UnsupportedError(f"it uses glTF's {what}. Export plain triangles")
    with overheard() as said:
        scene = trimesh.load(source.path, force="scene", process=False, skip_materials=True)
        bodies = [body for body in scene.dump() if isinstance(body, trimesh.Trimesh)]
    _pass_on(said, contents)
    for body in bodies:
        names = [str(body.metadata.get("name"))] * (len(bodies) > 1)
        contents.add_cells("triangle", contents.add_nodes(body.vertices) + body.faces, names)


def read_with_meshio(source: Source, contents: Contents, file_format: str) -> None:
    with overheard() as said:
        mesh = _meshio_mesh(source, file_format)
    _pass_on(said, contents)
    contents.add_nodes(mesh.points)
    tags = next(
        (mesh.cell_data[key] for key in TAGS if 0 < len(mesh.cell_data.get(key, [])) == len(mesh.cells)), None
    )
    contents.titles = {
        (int(v[1]), str(int(v[0]))): name for name, v in mesh.field_data.items() if np.shape(v) == (2,)
    }
    for number, cells in enumerate(mesh.cells):
        shape = cells.type.rstrip("0123456789")
        if shape not in SHAPES and shape != "polygon":
            raise UnsupportedError(
                f"it has cells of the kind {cells.type!r}. Export tetrahedra, or the surface"
            )
        contents.add_tagged(shape, cells.data, None if tags is None else np.ravel(tags[number]))
        for name, sets in mesh.cell_sets.items():
            rows = sets[number] if number < len(sets) and sets[number] is not None else []
            if len(rows) and np.max(rows) < len(cells):
                contents.add_set(name, shape, cells.data[rows])
    for name, rows in mesh.point_sets.items():
        contents.add_set(name, "vertex", np.reshape(rows, (-1, 1)))


def _meshio_mesh(source: Source, file_format: str) -> Any:
    meshio, path = library("meshio"), source.path
    if file_format == "tetgen":  # meshio would wait for ever for a header.
        for each in (path.with_suffix(".node"), path.with_suffix(".ele")):
            if not each.is_file():
                raise UnsupportedError(f"it needs {each.name} beside it")
            if not any(Source(each).lines("#")):
                raise EOFError(f"{each.name} is empty")
    if file_format in _WITH_COMPANIONS:
        return meshio.read(path, file_format)
    data = source.data
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, path.name.lower().removesuffix(".gz"))
        plain.write_bytes(data if b"\0" in data else re.sub(rb"[ \t]+\n", b"\n", data.strip() + b"\n"))
        with io.BufferedReader(_Finite(plain)) as file:
            return meshio.read(file if file_format == "ansys" else plain, file_format)


class _Finite(io.FileIO):
    """Raises if it is read again and again at its end, as meshio would a Fluent file that is cut short."""

    _ends = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer)
        self._ends += not count
        if self._ends > _READS_AT_END:
            raise EOFError("it ends too early")
        return count
