"""A run from t = 0 through the asked times, with given steps or with steps chosen for an accuracy."""

import bisect
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..._errors import ConvergenceError
from ..._progress import progress_bar
from .._engines.base import Assessment, State
from .._engines.estimate import Estimate, deviations_and_means
from .._engines.newton import LinearSolverError
from .._solution.solution import Solution
from .initial_state import InitialState
from .stepper import Stepper
from .transport import Transport, estimate_at, largest_spreads, least_spreads, step_errors

_FIRST_STEP = 1 / 32  # of the run
_SHORTEST_STEP = 1e-10  # of the run: a solution that needs less blows up
_MOST_STEPS = 100_000
# Half of the error to aim for is spent evenly over the run. The other half is spare, and returns as errors
# fade: a step may add a share of what is spare, and always the least share, since a rough start needs that.
_OF_SPARE, _LEAST_SHARE = 0.3, 1 / 500
_UNNOTICED = 0.03  # of the whole error: where the points are too few, shorter steps gain nothing
_NOTICED = 0.2  # of the whole error: the share from which it is worth running again
_JUDGED = 5  # states spread evenly over a run, and as many that crowd at its rough start
_MARGIN = 0.85  # on a proposed step, so that few are rejected
_LEAST_FACTOR, _WORTHWHILE, _GREATEST_FACTOR = 0.1, 1.4, 3.0  # each change of step costs a new factor


class Check(NamedTuple):
    """A state's time, the result of its last stage, and its error."""

    time: float
    result: State
    estimate: Estimate


class Run(NamedTuple):
    """Attributes:
    states: at the asked times.
    first: the first of them whose error is too large, if any.
    worst: the one whose error is largest, if any has an estimate.
    of_steps: the largest error of a state that the time steps cause, where they cause much of it.
    judged: on stencils, some of the states by their numbers, for a second run to be compared with.
    """

    states: list[Solution]
    first: Check | None
    worst: Check | None
    of_steps: float
    judged: dict[int, tuple[Check, ndarray]]


def run(
    stepper: Stepper,
    initial: InitialState,
    times: Sequence[float],
    dt: float | None,
    aim: float,
    limit: float | None,
    is_compared: bool,
) -> Run:
    """Without `dt`, steps are chosen so that their local errors add up to `aim`.

    An error above `limit` is too large. None turns the estimate off.
    """
    end, space = times[-1], stepper.system.space
    state = stepper.start(initial.latent(stepper.system))
    transport = (
        None
        if limit is None and dt
        else Transport(math.ceil(end / (dt or _FIRST_STEP * end or 1.0)), limit or math.inf)
    )
    errors = Transport.start(
        initial.error(space),
        *deviations_and_means(space, state.latent),
        is_split=not dt or is_compared,
    )
    longest, least, taken = dt or _FIRST_STEP * end, largest_spreads(errors), 0
    states: list[Solution] = []
    first = worst = None
    of_steps, judged = 0.0, {}
    with progress_bar(100, "Time steps", "%") as bar:
        for time in times:
            while state.time < time:
                count = math.ceil((time - state.time) / longest * (1 - 1e-9))
                stop = time if count == 1 else state.time + (time - state.time) / count
                length, taken = stop - state.time, taken + 1
                try:
                    if is_hopeless := not dt and (longest < _SHORTEST_STEP * end or taken > _MOST_STEPS):
                        raise ConvergenceError(f"After {taken} tries, steps of {longest:.1e} are too long.")
                    step = stepper.advance(state, stop)
                except ConvergenceError as error:
                    if not (dt or is_hopeless or isinstance(error, LinearSolverError)):
                        longest = _LEAST_FACTOR**0.5 * length
                        continue
                    raise ConvergenceError(
                        f"The step from t = {state.time:g} to {stop:g} failed: the solution may blow up "
                        f"there, or need a smaller dt. {error}",
                        report=error.report,
                        time=state.time,
                        states=states,
                    ) from None
                advanced = transport.advance(errors, step) if transport else errors
                if not dt:
                    # A rejected step also shows how large the fields will be, if they start uniform.
                    least = np.maximum(least, advanced.history[-1][1])
                    whole, so_far, own = step_errors(step.stages[-1], advanced, least)
                    budget = max(aim, _UNNOTICED * whole)
                    spare = (1 + stop / end) / 2 - (so_far - own) / budget
                    excess = own / (budget * max(length / end / 2, _OF_SPARE * spare, _LEAST_SHARE))
                    factor = min(max(_MARGIN / max(excess, 1e-9) ** 0.4, _LEAST_FACTOR), _GREATEST_FACTOR)
                    if excess > 1 or factor >= _WORTHWHILE:
                        longest = factor * length if excess > 1 else max(longest, factor * length)
                    if excess > 1:
                        continue
                state, errors = step.state, advanced
                bar.update(100 * length / end)
            if state.earlier is None:
                states.append(initial.solution)
                continue
            result = state.earlier
            report = result.report
            if transport:
                estimate = estimate_at(result, errors)
                report, of_steps = (
                    dataclasses.replace(report, error=estimate.error),
                    max(of_steps, estimate.of_steps * (estimate.of_steps > _NOTICED * estimate.error)),
                )
                check = Check(time, result, estimate)
                first = first or (check if limit is not None and estimate.error > limit else None)
                worst = check if worst is None or estimate.error > worst.estimate.error else worst
            if is_compared and len(states) in _judged(times):
                judged[len(states)] = check, least_spreads(errors)
            states.append(Solution(result.uncertainty(errors.latent[:, :1]), state.latent, report))
    return Run(states, first, worst, of_steps, judged)


def _judged(times: Sequence[float]) -> set[int]:
    first, count = times.count(0.0), len(times) - times.count(0.0)
    numbers = np.r_[np.linspace(1, count, _JUDGED), np.geomspace(1, count, _JUDGED)]
    return {first + round(number) - 1 for number in numbers}


def compared_runs(fine: Run, coarse: Run, limit: float) -> tuple[Run, Assessment]:
    """The finer of two runs with its whole errors, and its worst. States that are not judged take a
    neighbour's."""
    numbers, states, first, errors = list(fine.judged), list(fine.states), None, []
    for (check, least), (other, _) in zip(fine.judged.values(), coarse.judged.values(), strict=True):
        found = check.result.assess(other.result, least)
        error = math.hypot(found.estimate.error, check.estimate.error)
        errors.append(
            found._replace(estimate=found.estimate._replace(error=error, of_steps=check.estimate.of_steps))
        )
    for number in range(numbers[0], len(states)):
        around = {bisect.bisect_left(numbers, number), bisect.bisect_right(numbers, number) - 1}
        worse = max(around, key=lambda place: errors[place].estimate.error)
        (estimate, _, draws), own, result = (
            errors[worse],
            states[number],
            fine.judged[numbers[worse]][0].result,
        )
        report = dataclasses.replace(own.report, error=max(estimate.error, own.report.error or 0.0))
        states[number] = Solution(result.uncertainty(draws), own._latent, report)
        if first is None and estimate.error > limit:
            first = Check(fine.judged[numbers[worse]][0].time, result, estimate)
    worst = max((each.estimate for each in errors), key=lambda estimate: estimate.error)
    return fine._replace(states=states, first=first or fine.first), Assessment(
        worst, np.sum([each.indicators for each in errors if each.indicators is not None], 0)
    )
