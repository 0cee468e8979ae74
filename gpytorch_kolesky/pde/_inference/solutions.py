"""From a problem with readings to its solutions."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._differential import D
from ..._errors import ConvergenceError
from ..._gradients import refusing_gradient
from .._adapt.messages import warn_of_error
from .._adapt.resolution import Resolution
from .._engines.base import State
from .._engines.estimate import SAFETY, deviations_and_means
from .._engines.newton import Stopping
from .._engines.report import Report
from .._problem.conditions import Condition, Observations
from .._problem.problem import Problem
from .._solution.solution import Solution
from .._start import Guess
from .._time.initial_state import InitialValues
from .._time.pause import Evolution
from .._time.stepper import as_time
from .elimination import Elimination
from .fit import Fit
from .in_time import InTime
from .posterior import Inferred, InferredSpace, Laplace
from .steady import Steady, with_gradients
from .summary import Summary, with_noise_of

_LEVELS = (
    1.0,
    1e-3,
    1e3,
    1e-6,
    1e6,
)  # tried for all unknowns alike, if the forward problem fails at the start
_FORWARD_STEPS = 50  # of Newton in a forward solve, since `max_steps` counts the fit's


def _solutions(
    fit: Fit, states: Sequence[tuple[State, Tensor, Tensor, Report]], weights: Tensor, *, has_converged: bool
) -> list[Solution]:
    """For each returned state: its engine's state, its latent rows, columns of their error, and its
    report."""
    elimination, summary, found = fit.forward.elimination, Summary(fit), []
    unknowns = {
        number: Inferred(own.basis, own.terms, unseen)
        for (number, own), unseen in zip(elimination.series.items(), summary.unseen, strict=False)
    }
    for i, (state, latent, errors, report) in enumerate(states):
        engine = state.uncertainty()
        space = InferredSpace.of(elimination.unknowns.names, engine.space, unknowns)
        responses = torch.cat([latent.detach()[:, :0].float(), *(own[i] for own in fit.responses)], 1)
        report = replace(
            report,
            converged=has_converged,
            error=with_noise_of(report.error or 0.0, summary.uncertainties()),
            noise=summary.noise,
            log_evidence=summary.log_evidence,
        )
        report = (
            replace(report, steps=fit.steps, cg_iterations=report.cg_iterations[-1:] * fit.steps)
            if fit.series
            else report
        )
        rows = space.joined(latent, weights[: sum(len(own.terms) for own in unknowns.values()), None])
        found.append(Solution(Laplace.of(space, engine, summary.root, responses, errors), rows, report))
        found[-1]._resolution = fit.forward.resolution
    if has_converged:
        summary.warn()
    return found


def _fitted(fit: Fit, max_steps: int, results: Callable[[bool], list[Solution]]) -> list[Solution]:
    """Run the fit. If it fails, the error carries as its `states` what had been found."""
    try:
        fit.fitted(max_steps)
    except ConvergenceError as error:
        if fit.back_to_best():
            error.states = results(False)
            error.report = error.states[-1].report
        raise
    return results(True)


def infer_steady(
    problem: Problem,
    parts: list[Any],
    first: Callable[[Problem], Resolution],
    stopping: Stopping,
    accuracy: float,
) -> Solution | None:
    """The solution of a steady problem with readings, by eliminating its state. None unless the conditions
    just determine that.

    `parts` is `initial` by field, and `first` gives a problem's first points.
    """
    readings = [own for own in problem.conditions if isinstance(own, Observations)]
    others = [own for own in problem.conditions if not isinstance(own, Observations)]
    if not others or (elimination := Elimination.of(others, problem.unknowns)) is None:
        return None
    elimination.start_from(parts)
    state, starts = elimination.state, [parts[f] for f in elimination.state_numbers]
    guess = Guess(state, dict(zip(state.names, starts, strict=True)) if state.names else starts[0])
    alone = replace(
        problem, conditions=[elimination.forward(own) for own in others], unknowns=state, start=guess
    )
    patient = replace(stopping, max_steps=max(stopping.max_steps, _FORWARD_STEPS))
    open_levels = [own for own in elimination.sought if not own.is_guessed]
    for level in (None, *_LEVELS[: len(_LEVELS) * bool(open_levels)]):
        for series in open_levels if level else []:
            series.set(series.weights.new_tensor([level]))
        try:
            forward = Steady(elimination, readings, lambda: first(alone), patient)
            is_open = forward.leaves_state_open()
            break
        except ConvergenceError:
            continue
        except ValueError as error:  # such as bare boundary. The joint solve reports any that is a mistake.
            if "NaN or infinite" not in str(error):
                return None
    else:
        return None
    if is_open:
        return None
    fit = Fit(forward, accuracy, stopping.tolerance)

    def results(has_converged: bool) -> list[Solution]:
        assert forward.round is not None
        if has_converged and forward.has_spare_conditions():
            return []
        state, found = forward.round.state, forward.round.assessment
        with torch.set_grad_enabled(problem.wants_graph and has_converged):
            latent, weights = with_gradients(fit, forward)
            places = [own._x for own in readings]
            latent, weights = (
                refusing_gradient(
                    alone.guarded(own),
                    places,
                    "A solution has no gradient by its readings' points. Detach them.",
                )
                for own in (latent, weights)
            )
            assert found.signed is not None
            errors = found.signed if found.draws is None else found.draws / math.sqrt(found.draws.shape[1])
            solutions = _solutions(
                fit,
                [(state, latent, errors, replace(state.report, error=found.estimate.error))],
                weights,
                has_converged=has_converged,
            )
        if has_converged:
            warn_of_error(state, found.estimate, accuracy, remedy=forward.remedy)
        return solutions

    return next(iter(_fitted(fit, stopping.max_steps, results)), None)


def infer_in_time(
    problem: Problem, asked: Evolution, first: Callable[[Problem], Resolution]
) -> list[Solution]:
    """The states of a run with readings, each conditioned on all of them."""
    readings = [own for own in problem.conditions if isinstance(own, Observations)]
    others = [own for own in problem.conditions if not isinstance(own, Observations)]
    if (elimination := Elimination.of(others, problem.unknowns)) is None:
        raise ValueError(
            "Each field must have a rate or an equation, or else be an unknown that some residual reads "
            "and no condition holds."
        )
    elimination.start_from(asked.initial)
    parts = [
        asked.initial[f]
        if asked.initial[f] is not None
        else functools.partial(elimination.seek_initial_state(f, others), operator=D())
        for f in elimination.state_numbers
    ]
    for series, number in zip(elimination.initial_states.values(), elimination.initial_states, strict=True):
        seen = [
            own._values.detach().cpu()
            for own in readings
            if own._field_number(problem.unknowns.names) == number and own._operator is None
        ]
        series.set(torch.cat(seen).mean()[None] if seen else series.weights)

    def conditions(time: Tensor) -> list[Condition]:
        return [
            elimination.forward(own) for own in asked.conditions(time) if not isinstance(own, Observations)
        ]

    alone = replace(
        problem, conditions=conditions(as_time(0.0)), unknowns=elimination.state, start=InitialValues(parts)
    )
    forward = InTime(
        elimination, readings, replace(asked, conditions=conditions, initial=parts), lambda: first(alone)
    )
    fit = Fit(forward, asked.accuracy, 100 * asked.stopping.tolerance)

    def results(has_converged: bool) -> list[Solution]:
        states = []
        for time, (state, latent) in zip(forward.wanted, forward.replay.states, strict=True):
            report, levels = forward.reports[time], deviations_and_means(state.space, latent)
            # The error's shape is not known, so it counts as a uniform offset of its estimated size.
            errors = torch.cat(
                [
                    state.space.unit(f) * size * (report.error or 0.0) / SAFETY
                    for f, size in enumerate(levels[0])
                ],
                1,
            )
            states.append((state, latent, errors, report))
        weights = torch.cat([states[0][1][:0, 0], *(own.weights for own in fit.series)])
        solutions = _solutions(fit, states, weights, has_converged=has_converged)
        with torch.set_grad_enabled(problem.wants_graph):
            stage = forward.replay.states[-1][0]
            causes = [
                *(own for each in readings for own in (each._values, each._noise)),
                *(stage.system.call(i, own) for i, own in enumerate(stage.system.read(stage.latent))),
            ]
            causes += [own for own in asked.initial if isinstance(own, Tensor)]
            for solution in solutions:
                solution._latent = refusing_gradient(
                    solution._latent, causes, "A run with observations has no gradient. Detach its data."
                )
        if (
            has_converged
            and forward.end.excess is not None
            and forward.end.excess[2].error > (asked.limit or math.inf)
        ):
            time, state, found = forward.end.excess
            warn_of_error(
                state,
                found,
                asked.limit or math.inf,
                f" by t = {time:g}",
                forward.resolution.remedy(forward.run.reason or "its last pause"),
            )
        return solutions

    with torch.no_grad():
        return _fitted(fit, asked.stopping.max_steps, results)
