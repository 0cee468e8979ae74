"""A solution on disk: tensors and plain values, which `torch.load(weights_only=True)` accepts.

Files of every released format must keep opening. To change the format, raise `FORMAT` and translate the
older dicts in `read_solution`.
"""

import dataclasses
import os
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sparse
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from ..._kernels.structure import active_axes, radial_smoothness, summands
from ..._sparsity.options import Neighbors, Radius
from .._geometry import domain_from_state, domain_state
from .._prior.field import Field
from .._prior.kernels import frozen, radial_kernel, untransformed
from .._prior.space import FunctionSpace
from .._solver.measurements import Measurements
from .._solver.report import Report
from .._stencils.screens import Screens
from .._stencils.splines import Spline
from .._stencils.stencils import Stencils
from .variance import ErrorDraws, Source

KIND, FORMAT = "gpytorch-kolesky solution", 2
_UNREADABLE = (
    pickle.UnpicklingError,
    zipfile.BadZipFile,
    zlib.error,
    RuntimeError,
    EOFError,
    OSError,
    ValueError,
    LookupError,
)


def content_of(source: Source, latent: Tensor, report: Report, field: str | None) -> dict[str, Any]:
    """A solution as plain values. Only a kernel that has no plain form stays an object."""
    space = source.space
    return {
        "kind": KIND,
        "format": FORMAT,
        "names": list(space.names),
        "field": field,
        "points": torch.tensor(space.points),
        "stages": torch.tensor(space.stages),
        "sparsity": dataclasses.asdict(space.sparsity),
        "fields": [
            {
                "kernel": _kernel_terms(each.kernel, space.points.shape[1]),
                "partials": [list(partial) for partial in each.partials],
                "point_of_row": torch.tensor(each.point_of_row),
                "weights": torch.tensor(each.weights),
                "prior": {"degree": each.degree, "scale": each.scale, "is_constant": each.is_constant},
                "stencils": each.stencils and _stencils_content(each.stencils),
                "domain": each.domain and domain_state(each.domain),
            }
            for each in space.fields
        ],
        "latent": latent[:, 0].detach().clone(),
        **_source_content(source),
        "report": dataclasses.asdict(report),
    }


def write_content(path: str | os.PathLike, content: dict[str, Any]) -> None:
    if kernels := [each["kernel"] for each in content["fields"] if isinstance(each["kernel"], Kernel)]:
        raise ValueError(
            "Only sums of scaled Matérn and RBF kernels can be saved as plain values, not "
            f"{type(kernels[0]).__name__}. Use pickle for this solution."
        )
    # Through a second file, so that an interrupted save leaves an earlier one whole.
    unfinished = Path(f"{os.fspath(path)}.{os.getpid()}.part")
    try:
        with unfinished.open("wb") as file:
            torch.save(content, file)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _sparse_content(matrix: sparse.csr_array, name: str) -> dict[str, Tensor]:
    entries = matrix.tocoo()
    return {
        f"{name}_index": torch.tensor(np.stack(entries.coords)),
        f"{name}_values": torch.tensor(entries.data),
    }


def _sparse_from(content: dict[str, Any], name: str, shape: tuple[int, int]) -> sparse.csr_array:
    entries = content[f"{name}_values"].double().numpy(), tuple(content[f"{name}_index"].numpy())
    return sparse.csr_array(entries, shape=shape)


def _source_content(source: Source) -> dict[str, Tensor]:
    if isinstance(source, ErrorDraws):
        return {"draws": source.draws.clone()}
    rows = {"point_of_piece": torch.tensor(source.point_of_row), "noise": torch.tensor(source.noise)}
    return rows | _sparse_content(source.jacobian, "jacobian")


def _source_from(content: dict[str, Any], space: FunctionSpace) -> Source:
    if space.stencils:
        return ErrorDraws(space, content["draws"].double().reshape(space.starts[-1], -1))
    point_of_row, noise = content["point_of_piece"].long().numpy(), content["noise"].double().numpy()
    if not (_indexes(point_of_row, space.points) and len(noise) <= len(point_of_row) <= 2 * len(noise)):
        raise ValueError("its arrays do not fit together")
    jacobian = _sparse_from(content, "jacobian", (len(point_of_row), space.starts[-1]))
    return Measurements(space, jacobian, point_of_row, noise)


def _stencils_content(stencils: Stencils) -> dict[str, Any]:
    return {
        "spline": list(stencils.spline),
        "arrays": [torch.tensor(own) for own in (stencils.points, stencils.point_of, stencils.directions)],
        "screens": [torch.tensor(own) for own in stencils.screens],
        **_sparse_content(stencils.reading, "reading"),
    }


def _stencils_from(content: dict[str, Any], rows: int) -> Stencils:
    points, point_of, directions = (own.numpy() for own in content["arrays"])
    screens, reading = (
        Screens(*(own.numpy() for own in content["screens"])),
        _sparse_from(content, "reading", (len(point_of), rows)),
    )
    if not (_indexes(point_of, points) and directions.shape == (len(point_of), points.shape[1])):
        raise ValueError("its arrays do not fit together")
    return Stencils(Spline(*content["spline"]), points, point_of, directions, screens, reading)


def _indexes(indices: np.ndarray, points: np.ndarray) -> bool:
    """They will reach compiled loops, which check none."""
    return bool(0 <= indices.min() <= indices.max() < len(points))


def _kernel_terms(kernel: Kernel, dim: int) -> list[dict[str, Any]] | Kernel:
    terms = []
    for scale, summand, axes in summands(kernel, active_axes(kernel, tuple(range(dim)))):
        if (nu := radial_smoothness(summand)) is None:
            return kernel
        terms.append(
            {
                "nu": nu,
                "lengthscale": summand.lengthscale.flatten().tolist(),
                "scale": float(scale),
                "axes": list(axes),
            }
        )
    return terms


def _kernel_from(terms: list[dict[str, Any]] | Kernel) -> Kernel:
    if isinstance(terms, Kernel):
        return terms
    kernels = []
    for term in terms:
        base = radial_kernel(term["nu"], term["lengthscale"], active_dims=term["axes"])
        scaled = ScaleKernel(base, outputscale_constraint=untransformed()).double()
        kernels.append(scaled.initialize(raw_outputscale=torch.tensor(term["scale"], dtype=torch.float64)))
    return frozen(AdditiveKernel(*kernels))


def _require_checksums(file: BinaryIO) -> None:
    """torch writes a zip archive's checksums, unless told not to, but never reads them."""
    with zipfile.ZipFile(file) as archive:
        if any(member.CRC for member in archive.infolist()) and (damaged := archive.testzip()):
            raise ValueError(f"{damaged} fails its checksum")
    file.seek(0)


def read_solution(path: str | os.PathLike) -> tuple[Source, Tensor, Report, str | None]:
    with Path(path).open("rb") as file:
        try:
            _require_checksums(file)
            content = torch.load(file, weights_only=True, map_location="cpu")
        except _UNREADABLE as error:
            raise ValueError(
                f"{path} is damaged, or was not written by Solution.save. Copy it again as a binary file, "
                "or save the solution again."
            ) from error
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise ValueError(f"{path} holds no PDE solution: it was not written by Solution.save.")
    if content.get("format") not in range(1, FORMAT + 1):
        raise ValueError(
            f"{path} has format {content.get('format')}, and this release reads up to {FORMAT}. "
            "Upgrade gpytorch-kolesky."
        )
    try:
        return rebuilt(content)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Save the solution again.") from error


def rebuilt(content: dict[str, Any]) -> tuple[Source, Tensor, Report, str | None]:
    points, latent = content["points"].double().numpy(), content["latent"].double()
    fields = tuple(
        Field(
            _kernel_from(each["kernel"]),
            tuple(map(tuple, each["partials"])),
            each["point_of_row"].long().numpy(),
            each["weights"].double().numpy(),
            stencils=_stencils_from(each["stencils"], len(each["weights"])) if each.get("stencils") else None,
            domain=domain_from_state(each["domain"]) if each.get("domain") else None,
            **(each["prior"] if content["format"] > 1 else {}),
        )
        for each in content["fields"]
    )
    sparsity = (Radius if "rho" in content["sparsity"] else Neighbors)(**content["sparsity"])
    space = FunctionSpace(tuple(content["names"]), points, content["stages"].long().numpy(), fields, sparsity)
    is_sound = (
        points.ndim == 2
        and np.isfinite(points).all()
        and all(_indexes(field.point_of_row, points) for field in fields)
        and space.stages.shape == (len(points),)
        and set(np.unique(space.stages)) <= {0, 1}
        and latent.shape == (space.starts[-1],)
        and bool(torch.isfinite(latent).all())
        and all((np.diff(field.point_of_row) >= 0).all() and 0 < field.scale < np.inf for field in fields)
        and all(field.weights.shape == (len(field.point_of_row), len(field.partials)) for field in fields)
    )
    if not is_sound:
        raise ValueError("its arrays do not fit together")
    return (
        _source_from(content, space),
        latent[:, None],
        Report(**content["report"]),
        content["field"],
    )
