"""The error of a run: each step's defects and local error, carried on by the linearized steps.

So errors decay where the equation damps them, and add up where it does not, as a wave's phase does.
"""

import math
from collections.abc import Sequence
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
    largest: the greatest of those, by field.
    first_means: the fields' means at t = 0.
    midway: the errors' rows at the last step's first stage.
    """

    latent: Tensor
    rate: Tensor
    defects: Defects | None
    history: tuple[tuple[float, ndarray], ...]
    largest: ndarray
    first_means: ndarray
    midway: Tensor | None = None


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
        return Errors(latent, torch.zeros_like(latent), None, ((0.0, spreads),), spreads, means)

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
        if errors.latent.shape[1] > 1 or (SAFETY * sizes <= _SPLIT * self._limit * advanced.largest).all():
            return advanced
        latent, rate = (torch.nn.functional.pad(each, (0, 1)) for each in (errors.latent, errors.rate))
        return _advanced(errors._replace(latent=latent, rate=rate), step, defects)


def propagated(
    step: Step,
    latent: Tensor,
    rate: Tensor,
    sources: Sequence[Tensor],
    added: Sequence[Tensor | float] = (0.0, 0.0),
) -> tuple[list[Tensor], Tensor]:
    """Changes of the state, (latent rows, k), carried through a step by its linearized stages.

    Args:
        latent: the changes at the step's start.
        rate: their rate of change there.
        sources: for each stage, what is added to its equations' right sides, (residuals, k). They are spent.
        added: for each stage, what is added to its known part.

    Returns:
        The changes at each stage, and their rate at the last.
    """
    length, rates, changes = step.state.step, [rate], []
    stage = step.stages[-1]  # Both have the same form, and its Jacobian is near enough for the first.
    for earlier, rhs, more in zip(step.tableau.known, sources, added, strict=True):
        known, (residuals, rows) = combined(latent, length, earlier, rates) + more, stage.system.evolving
        rhs.numpy()[residuals] += known.numpy()[rows]
        changes.append(stage.response(rhs))
        rates.append((changes[-1] - known) / (GAMMA * length))
    return changes, rates[-1]


def _advanced(errors: Errors, step: Step, defects: list[Defects]) -> Errors:
    columns, last = torch.arange(errors.latent.shape[1]), step.stages[-1]
    start, rate = (own * (columns != _LAST_STEP) for own in (errors.latent, errors.rate))
    sources = [own.means * (columns == _WHOLE) for own in defects]
    stages, rate = propagated(
        step, start, rate, sources, [_STEP_SAFETY / SAFETY * own for own in step.perturbations]
    )
    spreads, means = deviations_and_means(last.system.space, last.latent)
    drifts = np.abs(means - errors.first_means)
    spreads = np.where(spreads < _UNIFORM * drifts, drifts, spreads)
    history = (*errors.history, (step.state.time, spreads))
    return Errors(
        stages[-1],
        rate,
        defects[-1],
        history,
        np.maximum(errors.largest, spreads),
        errors.first_means,
        stages[0],
    )


def estimate_at(result: State, errors: Errors, least: ndarray) -> Estimate:
    """After the last step, whose last stage gave `result`."""
    assert errors.defects is not None
    sizes = SAFETY * root_mean_squares(result.system.space, errors.latent)
    local, where = result.between_points(errors.defects)
    total = np.hypot(sizes[:, _WHOLE], SAFETY * local)
    spreads = spreads_of(result.system, result, total, least)
    total = relative(total, spreads)
    of_steps = relative(sizes[:, _STEPS], spreads).max() if sizes.shape[1] > 1 else 0.0
    return Estimate(float(total.max()), int(total.argmax()), where, of_steps=float(of_steps))


def least_spreads(errors: Errors) -> ndarray:
    """What the last state's error is measured against, at least."""
    lately = np.max([own for time, own in errors.history if time >= (1 - _RECENT) * errors.history[-1][0]], 0)
    return np.maximum(lately, _REMEMBERED * errors.largest)


def local_error(result: State, errors: Errors, least: ndarray) -> float:
    """The last step's own error, relative to the fields' standard deviations or to `least`."""
    sizes = SAFETY * root_mean_squares(result.system.space, errors.latent)
    spreads = spreads_of(result.system, result, sizes[:, _WHOLE], least)
    return float(relative(sizes[:, _LAST_STEP], spreads).max())
