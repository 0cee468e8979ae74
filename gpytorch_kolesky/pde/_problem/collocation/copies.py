"""The equation at the points of flux conditions.

A condition on a derivative leaves the value at its point free. Unless the equation holds there too, the
solution can bend in the strip along the boundary, and so meet the condition without passing on the flux.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..blocks import INSIDE, ResidualBlock
from ..held_data import mover
from .cloud import neighbours
from .system import Evaluation, System, slopes_of

Resampler = Callable[[ndarray, ndarray, Tensor], Callable[[Tensor], Tensor]]  # from points, a metric and x
_INWARD = 1e-8  # of the way to the nearest inner point, so that data which jump here are read from inside
_SINGULAR = 8  # times the largest size inside: a coefficient such as 1/r on the axis, where no equation holds


def equation_at_fluxes(
    system: System, evaluation: Evaluation, metric: ndarray, resampler: Resampler
) -> list[tuple[ResidualBlock, ndarray]]:
    """Copies of the equation's blocks, each with its points. A point gets the blocks of the nearest inner
    point at which the field has an equation."""
    points = (system.space.points - system.space.points[0]) * metric
    targets: dict[int, list[ndarray]] = {}
    for field in range(len(system.space.fields)):
        reads = [any(term.field == field and term.order for term in own) for own in system.terms]
        inner = [i for i, block in enumerate(system.blocks) if block.stage == INSIDE and reads[i]]
        fluxes = [
            system.points[i]
            for i, block in enumerate(system.blocks)
            if block.stage != INSIDE and (reads[i] or block.pairs == field)
        ]
        if inner and fluxes:
            flux, inside = (
                np.concatenate(fluxes),
                np.unique(np.concatenate([system.points[i] for i in inner])),
            )
            nearest = inside[neighbours(points[inside], points[flux], 1)[:, 0]]
            for number in inner:
                targets.setdefault(number, []).append(flux[np.isin(nearest, system.points[number])])
    copies = []
    for number, parts in targets.items():
        chosen = np.setdiff1d(np.concatenate(parts), system.points[number])
        copies += copies_on(system, evaluation, metric, number, chosen, resampler)
    return copies


def copies_on(
    system: System,
    evaluation: Evaluation,
    metric: ndarray,
    number: int,
    chosen: ndarray,
    resampler: Resampler | None = None,
) -> list[tuple[ResidualBlock, ndarray]]:
    """Copies of block `number` on those of the `chosen` points where its coefficients are not singular,
    each with its points. Without a `resampler`, a residual that holds data for its own points gets none."""
    block, fields, points = system.blocks[number], len(system.space.fields), system.space.points
    if len(chosen) == len(block.x):  # held data are recognized by their length
        halves = np.array_split(chosen, 2) if len(chosen) > 1 else []
        return [
            each for half in halves for each in copies_on(system, evaluation, metric, number, half, resampler)
        ]
    if not len(chosen):
        return []
    own, x = points[system.points[number]], points[chosen]
    nearest = neighbours((own - own[0]) * metric, (x - own[0]) * metric, 1)[:, 0]
    inward = torch.from_numpy(x + _INWARD * (own[nearest] - x)).to(block.x)
    move = mover(block, fields, inward, resampler(own, metric, inward) if resampler else None)
    if move is None:
        return []

    def sizes(residuals: Tensor, terms: Tensor) -> Tensor:
        return torch.cat([residuals.detach(), slopes_of(residuals, terms).detach().flatten(0, 1)]).abs()

    with torch.enable_grad():
        terms = evaluation.terms[number].detach()[:, nearest].requires_grad_()
        here = sizes(move(block)(fields, system.terms[number], terms), terms)
        inside = sizes(evaluation.residuals[number], evaluation.terms[number])
    is_regular = (here <= _SINGULAR * inside.amax(1, keepdim=True)).all(0).numpy()
    if not is_regular.all():
        return copies_on(system, evaluation, metric, number, chosen[is_regular], resampler)
    return [(dataclasses.replace(move(block), copy_of=(number, move)), chosen)]
