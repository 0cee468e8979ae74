"""A steady problem: solve, estimate, refine, until the error is below the accuracy or the budget is spent."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import ConvergenceError
from ..._memory import TooLargeError
from ..._progress import progress_bar
from .._engines.base import Assessment, State
from .._engines.estimate import Estimate
from .._engines.newton import Stopping
from .._problem.blocks import INSIDE
from .messages import FOR_POINTS
from .resolution import Resolution

ACCURACY = 1e-3  # on domains, unless another is asked
MOST_FAILURES = 3  # solves that do not converge, each of which is taken for points too few
_MOST_ROUNDS = 14
_PATIENCE = 4  # rounds in which the error may fail to fall
_GROWN = 1.2  # of the estimate; by less it varies with the lie of the points
MARGIN = 1.5  # on the fall of the error that a round aims for
_BRISK = 2.0  # the fall of the error in a round, where the solution is smooth
_AIM_ON_A_LINE = 0.2  # of the accuracy, on even points: there errors may cancel, and points cost nothing
_log = logging.getLogger("gpytorch_kolesky")


class Round(NamedTuple):
    """The solves on one resolution.

    Attributes:
        resolution: the points.
        states: one for each of its discretizations; the last is the finest.
        assessment: of that one's error.
    """

    resolution: Resolution
    states: list[State]
    assessment: Assessment

    @property
    def state(self) -> State:
        return self.states[-1]

    @property
    def error(self) -> float:
        return self.assessment.estimate.error


def solved(
    resolution: Resolution, stopping: Stopping, last: Round | None = None, *, estimate: bool = True
) -> Round:
    """One round. A nonlinear problem starts from the finest solution so far, if there is one."""
    states: list[State] = []
    for number, on in enumerate(resolution.discretizations):
        known = states[-1] if states else last.state if last else None
        if last is not None and last.resolution is resolution:
            start = last.states[number].latent
        elif known is None or known.is_linear or resolution.reused:
            start = on.start
        else:
            start = on.carried(known.space, known.latent)
        states.append(on.solve(on.system, start, stopping))
    if not (estimate and any(block.stage == INSIDE for block in states[-1].system.blocks)):
        return Round(resolution, states, Assessment(Estimate(0.0, 0, np.zeros(0))))
    return Round(resolution, states, states[-1].assess(states[0] if len(states) > 1 else None))


def to_accuracy(
    resolution: Resolution, stopping: Stopping, accuracy: float, last: Round | None = None
) -> tuple[Round, str]:
    """The best round from this resolution on, and what a warning should advise if it falls short."""
    if resolution.placer is None:
        return solved(resolution, stopping, last), FOR_POINTS
    aim = accuracy * (
        _AIM_ON_A_LINE if resolution.placer.dim == 1 and not resolution.engine.compares else 1.0
    )
    best: Round | None = None
    errors: list[float] = []
    failures, reason = 0, f"{_MOST_ROUNDS} rounds of refinement"
    with progress_bar(100, "Refining", "%") as bar:
        for _ in range(_MOST_ROUNDS):
            try:
                last = solved(resolution, stopping, last)
                if last.error > max([aim, *(each / _BRISK for each in errors[-1:])]) and (
                    other := resolution.alternative()
                ):
                    last = min(last, solved(other, stopping, last), key=lambda each: each.error)
            except (ConvergenceError, TooLargeError) as error:
                failures += 1
                if not isinstance(error, TooLargeError) and failures < MOST_FAILURES:
                    resolution = resolution.shrunk()
                    continue
                if best is None:
                    raise
                reason = "the finest points on which the solve succeeded"
                break
            _log.debug("%d points: an error of %.1e", len(last.state.space.points), last.error)
            estimate, resolution = last.assessment.estimate, last.resolution
            if last.error <= aim or 2 * estimate.of_noise**2 > last.error**2:  # more points cure no noise
                return last, ""
            best, errors = last if best is None or last.error < best.error else best, [*errors, last.error]
            if stop := why_to_stop(resolution, errors):
                reason = stop
                break
            bar.update(max(100 * math.log(min(last.error, 1.0)) / math.log(min(aim, 0.5)) - bar.n, 0))
            resolution = resolution.refined(last.assessment.indicators, MARGIN * last.error / aim)
    assert best is not None
    return best, resolution.remedy(reason)


def why_to_stop(resolution: Resolution, errors: Sequence[float]) -> str:
    """Why refinement should end after rounds with these errors; empty if it should go on."""
    if len(errors) > 2 and _GROWN**2 * errors[-3] < _GROWN * errors[-2] < errors[-1]:
        return "a refinement under which the estimate grew twice"
    if len(errors) - 1 - np.argmin(errors) >= _PATIENCE:
        return "a refinement that no longer gains"
    return f"its budget of {resolution.budget:,} points" if resolution.is_at_budget else ""
