"""A solution on disk: tensors and plain values, which `torch.load(weights_only=True)` accepts.

Files of every released format must keep opening. To change the format, raise `FORMAT` and translate the
older dicts in `_upgraded`.
"""

import dataclasses
import os
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._engines.base import Uncertainty
from .._engines.report import Report
from .._engines.stored import MISFIT, are_indices
from .._files import write_atomically
from .._geometry import domain_from_state, domain_state
from .._problem.blocks import BOUNDARY, INSIDE
from .._problem.collocation.rows import FieldRows
from .._problem.collocation.space import CollocationSpace

KIND, FORMAT = "gpytorch-kolesky solution", 3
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


def content_of(uncertainty: Uncertainty, latent: Tensor, report: Report, field: str | None) -> dict[str, Any]:
    """A solution as plain values: its latent rows, and beside them the stored form of its uncertainty."""
    space, content = uncertainty.space, uncertainty.content()
    return content | {
        "kind": KIND,
        "format": FORMAT,
        "uncertainty": uncertainty.kind,
        "names": list(space.names),
        "field": field,
        "points": torch.tensor(space.points),
        "stages": torch.tensor(space.stages),
        "fields": [
            own
            | {
                "partials": [list(partial) for partial in rows.partials],
                "point_of_row": torch.tensor(rows.point_of_row),
                "weights": torch.tensor(rows.weights),
                "is_constant": rows.is_constant,
                "domain": rows.domain and domain_state(rows.domain),
            }
            for rows, own in zip(space.fields, content["fields"], strict=True)
        ],
        "latent": latent[:, 0].detach().clone(),
        "report": dataclasses.asdict(report),
    }


def write_content(path: str | os.PathLike, content: dict[str, Any]) -> None:
    """Write `content_of` a solution to a file, atomically."""
    if kernels := [
        each["kernel"]
        for each in content.get("state", content)["fields"]
        if isinstance(each.get("kernel"), Kernel)
    ]:
        raise ValueError(
            "Only sums of scaled Matérn and RBF kernels can be saved as plain values, not "
            f"{type(kernels[0]).__name__}. Use pickle for this solution."
        )

    def write(unfinished: Path) -> None:
        with unfinished.open("wb") as file:
            torch.save(content, file)

    write_atomically(path, write)


def _require_checksums(file: BinaryIO) -> None:
    """torch writes a zip archive's checksums, unless told not to, but never reads them."""
    with zipfile.ZipFile(file) as archive:
        if any(member.CRC for member in archive.infolist()) and (damaged := archive.testzip()):
            raise ValueError(f"{damaged} fails its checksum")
    file.seek(0)


def read_solution(path: str | os.PathLike) -> tuple[Uncertainty, Tensor, Report, str | None]:
    """The arguments of a `Solution`, from a file of any released format."""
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


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """Content of format 1 or 2 as today's. Format 1 had only given kernels, which 2 marked by the degree
    −1."""
    fields = [
        {"degree": -1, "scale": 1.0, "is_constant": False, "domain": None, **own, **own.get("prior", {})}
        for own in content["fields"]
    ]
    method = "rbf-fd" if fields[0].get("stencils") else "gp"
    fields = [own | {"degree": None if own["degree"] < 0 else own["degree"]} for own in fields]
    return content | {
        "uncertainty": method,
        "fields": fields,
        "report": content["report"] | {"method": method},
    }


def rebuilt(content: dict[str, Any]) -> tuple[Uncertainty, Tensor, Report, str | None]:
    """The arguments of a `Solution`, from content of any format."""
    content = _upgraded(content) if content["format"] < FORMAT else content
    points, latent = content["points"].double().numpy(), content["latent"].double()
    fields = tuple(
        FieldRows(
            tuple(map(tuple, each["partials"])),
            each["point_of_row"].long().numpy(),
            each["weights"].double().numpy(),
            each["is_constant"],
            each["domain"] and domain_from_state(each["domain"]),
        )
        for each in content["fields"]
    )
    rows = CollocationSpace(tuple(content["names"]), points, content["stages"].long().numpy(), fields)
    is_sound = (
        points.ndim == 2
        and np.isfinite(points).all()
        and all(
            are_indices(own.point_of_row, points) and (np.diff(own.point_of_row) >= 0).all() for own in fields
        )
        and rows.stages.shape == (len(points),)
        and set(np.unique(rows.stages)) <= {BOUNDARY, INSIDE}
        and latent.shape == (rows.starts[-1],)
        and bool(torch.isfinite(latent).all())
        and all(own.weights.shape == (len(own.point_of_row), len(own.partials)) for own in fields)
    )
    if not is_sound:
        raise ValueError(MISFIT)
    uncertainty = Uncertainty.kinds[content["uncertainty"]].from_content(rows, content)
    return uncertainty, latent[:, None], Report(**content["report"]), content["field"]
