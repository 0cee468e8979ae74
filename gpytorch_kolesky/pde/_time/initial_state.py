"""The state at t = 0, from its values alone, so that it may have steps and kinks and need not be torch code.

A value at a point misplaces a step by up to half a spacing. So where the state is rough within a point's
cell, the point takes the cell's mean, which keeps the state's integral. Elsewhere it takes the value.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from scipy.stats import qmc
from torch import Tensor

from ..._checks import as_real
from .._engines.base import Engine
from .._engines.report import Report
from .._problem.blocks import INSIDE
from .._problem.collocation.cloud import PointCloud, neighbours
from .._problem.collocation.space import CollocationSpace
from .._problem.collocation.system import System
from .._problem.conditions import is_complex, per_point
from .._solution.solution import Solution
from .._start import latent_of, rows_of

_SAMPLES_LOG2 = 5  # in a cell: 32 place a step to a sixtieth of a spacing
_ROUGH = 1e-2  # of the variation in a cell: a cubic misses a wave of six spacings by less
_NEGLIGIBLE = 1e-4  # of the variation over the domain; float32 noise on an offset is less
_CLEARANCE = 0.7  # of the way to the nearest boundary point: a cell stays inside, where the state is defined


class InitialState(NamedTuple):
    """Attributes:
    solution: the interpolant of the values.
    parts: by field, what gives its latent rows: that interpolant, or the user's number or solution.
    lost: by field, (n,): at each point, the RMS of the detail that its cell's mean leaves out.
    """

    solution: Solution
    parts: list[Any]
    lost: list[ndarray]

    def latent(self, system: System) -> Tensor:
        """The values are exact. The derivatives only start the first step's iteration."""
        space, own = system.space, self.solution
        rows = np.concatenate([start + space.value_rows(f) for f, start in enumerate(space.starts[:-1])])
        with torch.no_grad():
            latent = latent_of(space, self.parts, system.blocks[0].x)
        return latent.index_copy(0, torch.from_numpy(rows), own._latent)

    def error(self, space: CollocationSpace) -> Tensor:
        """Latent rows that stand for the lost detail: as large, with no part that is smooth."""
        error = torch.zeros(space.starts[-1], 1, dtype=torch.float64)
        for number, lost in enumerate(self.lost):
            if lost.any():
                rough = _graph_laplacian(space.cloud(number).points)
                noise = rough @ (rough @ (lost * np.random.default_rng(0).choice([-1, 1], len(lost))))
                noise *= np.linalg.norm(lost) / (np.linalg.norm(noise) or 1.0)
                error[space.starts[number] + space.value_rows(number), 0] = torch.from_numpy(noise)
        return error


def initial_state(system: System, given: list[Any], engine: Engine) -> InitialState:
    """`given` is by field. The system's first block is the rate."""
    if any(part is None for part in given):
        raise ValueError(
            "initial must give every field's state: a number, a function of x, values at the points or a "
            "solution."
        )
    space, inner, like = (
        engine.interpolant(system.space),
        system.space.points[system.points[0]],
        system.blocks[0].x,
    )
    values, lost = [], []
    for number, part in enumerate(given):
        x = torch.from_numpy(space.points[space.points_of(number)])
        detail = np.zeros(len(x))
        if isinstance(part, Solution):
            own = rows_of(space, space.fields[number], part, like)
        elif callable(part):
            own, detail = _sampled(
                lambda at, part=part: per_point(part(at.to(like)), at, "The result of initial"),  # type: ignore[misc]
                x,
                space.cloud(number),
                space.metric,
            )
        elif is_complex(part) or not as_real(part, "initial").dim():
            own = per_point(part, x, "initial")
        else:
            at_inner = per_point(part, torch.from_numpy(inner), "initial, as values at the interior points,")
            places = np.searchsorted(space.points_of(number), system.points[0])
            own = engine.extended(inner, at_inner, x).index_put((torch.from_numpy(places),), at_inner)
        values.append(own)
        lost.append(detail)
    spreads = [float(own.detach().std()) if len(own) > 1 else 0.0 for own in values]
    error = max(
        np.sqrt(np.square(own).mean()) / (spread or np.inf) for own, spread in zip(lost, spreads, strict=True)
    )
    report = Report(True, 0, [], 0.0, float(error), engine.name)
    latent = torch.cat(values)[:, None]
    solution = Solution(
        engine.interpolated(space, torch.from_numpy(np.concatenate(lost))[:, None], latent), latent, report
    )
    own_fields = [solution[name] for name in space.names] or [solution]
    parts = [
        part if isinstance(part, Solution | int | float) else own
        for part, own in zip(given, own_fields, strict=True)
    ]
    return InitialState(solution, parts, lost)


def _sampled(
    function: Callable[[Tensor], Tensor], x: Tensor, cloud: PointCloud, metric: ndarray
) -> tuple[Tensor, ndarray]:
    """The values or the cells' means at the points x, and the RMS of what the means leave out."""
    values, dim, is_inside = function(x), x.shape[1], cloud.stages == INSIDE
    radii = cloud.gaps * is_inside / 2
    if not is_inside.all():
        edge = cloud.points[~is_inside]
        distances = np.linalg.norm(edge[neighbours(edge, cloud.points, 1)[:, 0]] - cloud.points, axis=1)
        radii = np.minimum(radii, _CLEARANCE * distances)
    halves = torch.minimum(
        torch.from_numpy(radii[:, None] / metric), torch.minimum(x - x.amin(0), x.amax(0) - x)
    )
    count = 2 ** (_SAMPLES_LOG2 + dim // 3)
    # Along each axis these are the midpoints of equal intervals.
    offsets = torch.from_numpy(2 * qmc.Sobol(dim, scramble=False).random(count) + 1 / count - 1)
    samples = torch.stack([function(x + halves * offset) for offset in offsets], 1)

    degrees = range(4 if dim <= 3 else 2)
    monomials = [m for k in degrees for m in itertools.combinations_with_replacement(range(dim), k)]
    basis = torch.linalg.qr(torch.stack([offsets[:, list(axes)].prod(1) for axes in monomials], 1))[0]
    detail = (samples - samples.mean(1, keepdim=True)).detach()
    missed, variation = (
        (part.square().mean(1).sqrt().numpy()) for part in (detail - detail @ basis @ basis.T, detail)
    )
    is_rough = (missed > _ROUGH * variation) & (missed > _NEGLIGIBLE * float(samples.detach().std()))
    if not is_rough.any():
        return values, np.zeros(len(x))
    # With their neighbours, so that a narrow peak is averaged as a whole.
    is_averaged = is_rough[neighbours(cloud.points, cloud.points, 3 ** min(dim, 3))].any(1)
    return torch.where(torch.from_numpy(is_averaged), samples.mean(1), values), variation * is_rough


def _graph_laplacian(points: ndarray) -> sparse.csr_array:
    near = neighbours(points, points, 2 * points.shape[1] + 1)
    edges = np.repeat(np.arange(len(points)), near.shape[1]), near.ravel()
    adjacency = sparse.csr_array((np.ones(near.size), edges), shape=(len(points),) * 2)
    adjacency = adjacency + adjacency.T
    return sparse.diags_array(adjacency.sum(1)) - adjacency


class InitialValues:
    """A run's `Start`: the user's `initial`, by field."""

    def __init__(self, parts: list[Any]) -> None:
        self.parts, self.open_fields = parts, list[int]()

    def latent(self, system: System, engine: Engine) -> Tensor:
        return initial_state(system, self.parts, engine).latent(system)

    def earlier(self, dim: int) -> None:
        return None
