"""The error of a run: each step's defects and local error, carried on by the linearized steps.

So errors decay where the equation damps them, and add up where it does not, as a wave's phase does.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._engines.base import Defects, State
from .._engines.estimate import (
    SAFETY,
    Estimate,
    deviations_and_means,
    relative,
    root_mean_squares,
    spreads_of,
)
from .stepper import GAMMA, Step, combined

# The columns: the whole error, the part that the steps cause, and the last step's own. Several cost thrice
# one.
_WHOLE, _STEPS, _LAST_STEP = range(3)
_SPLIT = 0.2  # of the limit: from here on the steps' part is carried too, so that a warning knows its cause
_STEP_SAFETY = 1.3  # the local error is exact only for short steps
_STEADY = 0.3  # of the defects' size: if a step changes it less, its last stage's stand for both
_UNIFORM = 1e-3  # of its mean's change: a field that varies less is uniform, and is measured by that change
# An error is measured against the field's largest standard deviation in this last share of the run so far,
# so that a wave may pass through zero; and against no less than this share of its largest ever.
_RECENT, _REMEMBERED = 0.25, 0.25


class Errors(NamedTuple):
    """Attributes:
    latent: the errors' rows, (rows, columns), without the factor SAFETY.
    rate: their rate of change.
    defects: of the last stage.
    history: each time so far, and the fields' standard deviations then.
    first_means: the fields' means at t = 0.
    """

    latent: Tensor
    rate: Tensor
    defects: Defects | None
    history: tuple[tuple[float, ndarray], ...]
    first_means: ndarray


class Transport:
    """Args:
    steps: about how many the run will take.
    limit: the error that will need a warning.
    """

    def __init__(self, steps: int, limit: float) -> None:
        self._steps, self._limit = steps, limit

    @staticmethod
    def start(error: Tensor, spreads: ndarray, means: ndarray, *, is_split: bool) -> Errors:
        latent = torch.nn.functional.pad(error, (0, 2 * is_split))
        return Errors(latent, torch.zeros_like(latent), None, ((0.0, spreads),), means)

    @torch.no_grad()
    def advance(self, errors: Errors, step: Step) -> Errors:
        first, last = step.stages
        final = last.defects(self._steps)
        is_steady = errors.defects is not None and math.isclose(
            errors.defects.sizes.norm(), final.sizes.norm(), rel_tol=_STEADY
        )
        defects = [final if is_steady else first.defects(self._steps), final]
        advanced = _advanced(errors, step, defects)
        sizes = root_mean_squares(last.system.space, advanced.latent)[:, _WHOLE]
        if (
            errors.latent.shape[1] > 1
            or (SAFETY * sizes <= _SPLIT * self._limit * largest_spreads(advanced)).all()
        ):
            return advanced
        latent, rate = (torch.nn.functional.pad(each, (0, 1)) for each in (errors.latent, errors.rate))
        return _advanced(errors._replace(latent=latent, rate=rate), step, defects)


def _advanced(errors: Errors, step: Step, defects: list[Defects]) -> Errors:
    length, columns = step.state.step, torch.arange(errors.latent.shape[1])
    start, rates = errors.latent * (columns != _LAST_STEP), [errors.rate * (columns != _LAST_STEP)]
    for stage, earlier, perturbation, own in zip(
        step.stages, step.tableau.known, step.perturbations, defects, strict=True
    ):
        known = combined(start, length, earlier, rates) + _STEP_SAFETY / SAFETY * perturbation
        (residuals, rows), rhs = stage.system.evolving, own.means * (columns == _WHOLE)
        rhs[residuals] += known[rows]
        latent = stage.response(rhs)
        rates.append((latent - known) / (GAMMA * length))
    spreads, means = deviations_and_means(stage.system.space, stage.latent)
    drifts = np.abs(means - errors.first_means)
    spreads = np.where(spreads < _UNIFORM * drifts, drifts, spreads)
    return Errors(
        latent,
        rates[-1],
        defects[-1],
        (*errors.history, (step.state.time, spreads)),
        errors.first_means,
    )


def estimate_at(result: State, errors: Errors) -> Estimate:
    """After the last step, whose last stage gave `result`."""
    assert errors.defects is not None
    sizes = SAFETY * root_mean_squares(result.system.space, errors.latent)
    local, where = result.between_points(errors.defects)
    total = np.hypot(sizes[:, _WHOLE], SAFETY * local)
    spreads = spreads_of(result.system, result.latent, result.evaluation, total, least_spreads(errors))
    total = relative(total, spreads)
    of_steps = relative(sizes[:, _STEPS], spreads).max() if sizes.shape[1] > 1 else 0.0
    return Estimate(float(total.max()), int(total.argmax()), where, of_steps=float(of_steps))


def least_spreads(errors: Errors) -> ndarray:
    """What the last state's error is measured against, at least."""
    lately = np.max([own for time, own in errors.history if time >= (1 - _RECENT) * errors.history[-1][0]], 0)
    return np.maximum(lately, _REMEMBERED * largest_spreads(errors))


def largest_spreads(errors: Errors) -> ndarray:
    return np.max([own for _, own in errors.history], 0)


def step_errors(result: State, errors: Errors, least: ndarray) -> ndarray:
    """The three columns' sizes, relative to the fields' standard deviations or to `least`."""
    sizes = root_mean_squares(result.system.space, errors.latent)
    return relative(
        SAFETY * sizes,
        spreads_of(result.system, result.latent, result.evaluation, SAFETY * sizes[:, _WHOLE], least)[
            :, None
        ],
    ).max(0)
