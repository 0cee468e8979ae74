"""Fields that are interpolated by their RBF-FD stencils; the spread of their error; and their stored form."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...._differential import D, expand
from ..._problem.collocation.space import CollocationSpace, Evaluator, FunctionSpace
from ..._products import times
from ..base import Uncertainty
from ..stored import MISFIT, are_indices, sparse_content, sparse_from
from .stencils.screens import Screens
from .stencils.splines import Spline
from .stencils.stencils import Stencils


@dataclass(frozen=True, eq=False)
class StencilSpace(FunctionSpace):
    """Latent rows with, for each field, the `stencils` that give its derivatives anywhere, in y."""

    stencils: tuple[Stencils, ...]

    @classmethod
    def on(cls, rows: CollocationSpace, stencils: Iterable[Stencils]) -> "StencilSpace":
        return cls(rows.names, rows.points, rows.stages, rows.fields, tuple(stencils), stretch=rows.stretch)

    def evaluator(
        self, number: int, x: Tensor, operators: Sequence[D], *, is_reused: bool = False
    ) -> Evaluator:
        rows, (partials, weights) = slice(*self.starts[number : number + 2]), expand(operators)
        partials, chain = self.by_y(partials)
        stencils, combination = self.stencils[number], torch.from_numpy(weights @ chain)
        x = x if self.stretch is None else x.double() @ torch.from_numpy(self.stretch)
        if not is_reused:
            return lambda latent: combination @ stencils.evaluate(x, partials, latent[rows])
        matrix = stencils.interpolation(x.detach().double().numpy(), partials) @ stencils.reading
        return lambda latent: (
            combination @ times(matrix, latent[rows]).unflatten(0, (-1, len(x))).transpose(0, 1)
        )


@dataclass(frozen=True, eq=False)
class ErrorDraws(Uncertainty):
    """The discretization's error as it might be: latent rows, (rows, k), whose mean square is the
    variance."""

    kind = "rbf-fd"
    space: StencilSpace
    draws: Tensor

    def variance(self, number: int, x: Tensor, operator: D) -> Tensor:
        return self.space.evaluator(number, x.cpu(), [operator])(self.draws).square().mean((1, 2)).to(x)

    def variance_of(self, functional: Tensor) -> Tensor:
        return (functional.T @ self.draws).square().mean()

    def sample(self, number: int, x: Tensor, count: int) -> Tensor:
        white = torch.randn(self.draws.shape[1], count, dtype=torch.float64) / self.draws.shape[1] ** 0.5
        return self.space.evaluator(number, x, [D()])(self.draws)[:, 0] @ white

    def content(self) -> dict[str, Any]:
        fields = [{"stencils": _stencils_content(own)} for own in self.space.stencils]
        stretch = None if self.space.stretch is None else torch.tensor(self.space.stretch)
        return {"fields": fields, "draws": self.draws.clone(), "stretch": stretch}

    @classmethod
    def from_content(cls, rows: CollocationSpace, content: dict[str, Any]) -> Self:
        if (stretch := content.get("stretch")) is not None:
            if stretch.shape != rows.points.shape[1:] * 2:
                raise ValueError(MISFIT)
            rows = replace(rows, stretch=stretch.double().numpy())
        counts = zip(content["fields"], np.diff(rows.starts), strict=True)
        space = StencilSpace.on(rows, (_stencils_from(own["stencils"], count) for own, count in counts))
        return cls(space, content["draws"].double().reshape(rows.starts[-1], -1))


def _stencils_content(stencils: Stencils) -> dict[str, Any]:
    return {
        "spline": list(stencils.spline),
        "arrays": [torch.tensor(own) for own in (stencils.points, stencils.point_of, stencils.directions)],
        "screens": [torch.tensor(own) for own in stencils.screens],
        **sparse_content(stencils.reading, "reading"),
    }


def _stencils_from(content: dict[str, Any], rows: int) -> Stencils:
    points, point_of, directions = (own.numpy() for own in content["arrays"])
    screens, reading = (
        Screens(*(own.numpy() for own in content["screens"])),
        sparse_from(content, "reading", (len(point_of), rows)),
    )
    if not (are_indices(point_of, points) and directions.shape == (len(point_of), points.shape[1])):
        raise ValueError(MISFIT)
    return Stencils(Spline(*content["spline"]), points, point_of, directions, screens, reading)
