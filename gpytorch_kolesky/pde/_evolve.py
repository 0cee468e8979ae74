"""Solving a problem in time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import as_number, as_real, require_finite
from .._sparsity.options import Sparsity
from ._adapt.loop import ACCURACY
from ._adapt.messages import FOR_POINTS, TOLERABLE, warn_of_error
from ._adapt.rounds import Refinement
from ._engines.base import Assessment, Engine, State, choose
from ._engines.newton import Stopping
from ._problem.conditions import Condition, as_conditions
from ._problem.fields import Constant, Unknowns
from ._problem.placement import Placement
from ._problem.problem import Problem
from ._solution.solution import Solution
from ._solve import ENGINES, outside_inference_mode, require_estimate
from ._start import by_field
from ._time.initial_state import InitialValues, initial_state
from ._time.rate import Rate
from ._time.run import Run, compared_runs, run
from ._time.stepper import Stepper

_LOOSEST = 1e-6  # a loose solve leaves a trace, and over many steps the traces move a front
_ROUNDS = 7  # of refinement on a domain; each is a whole run
_OF_STEPS = 0.6  # of the accuracy: the share that chosen steps may use
_RUNS = 3  # with ever shorter steps, where the equation amplifies their errors


def evolve(
    rate: Callable[..., Any],
    interior: Any,
    conditions: Sequence[Condition] | Callable[[Tensor], Sequence[Condition]],
    *,
    initial: Any,
    times: Any,
    dt: float | None = None,
    kernel: Any = None,
    sparsity: Sparsity | None = None,
    tolerance: float = 1e-9,
    max_steps: int = 50,
    accuracy: float | None = None,
    estimate: bool = True,
    method: str | None = None,
) -> list[Solution]:
    """Solve u_t = rate(u, x, t) from t = 0 by TR-BDF2, and return the state at each of `times`.

    Args:
        rate: like a residual, with the time as a last argument, a tensor of shape (). For a system it
            returns a list with a rate for each field, or None for a field that an `Interior` among the
            conditions determines instead.
        interior: the points where it holds, (n, d), or a domain. On a domain the whole run is repeated on
            finer points until it meets `accuracy`.
        conditions: the boundary conditions, or a function of t that returns them, always on the same points.
        initial: the state at t = 0: a number, any function of x, a tensor of values at `interior`, or a
            solution; for a system, a dict of those. It may have steps and kinks.
        times: increasing times. They need not be multiples of `dt`.
        dt: the longest step. Steps are shortened evenly to end at each asked time. None chooses steps that
            meet `accuracy`, which is then 1e-3 unless it is given.
        kernel, sparsity, tolerance, max_steps, accuracy, estimate, method: as for `solve`. The tolerance is
            tighter, as steps add up.

    Raises:
        ConvergenceError: with the `time` reached and the `states` so far, if a step fails.

    Warns:
        AccuracyWarning: for the first state whose `report.error` is above `accuracy`, or else above 1%.
    """
    dt, times = None if dt is None else as_number(dt, "dt", above=0), _as_times(times)
    accuracy = None if accuracy is None else as_number(accuracy, "accuracy", above=0)
    stopping, unknowns = Stopping(tolerance, max_steps, _LOOSEST), Unknowns.of(kernel)
    if any(isinstance(each, Constant) for each in unknowns.kernels):
        raise ValueError(
            "evolve cannot find a Constant. Make time an axis and use solve, or fit a tensor by its gradient."
        )

    def conditions_at(time: float) -> list[Condition]:
        now = torch.tensor(time, dtype=torch.float64)
        return as_conditions(conditions(now) if callable(conditions) else conditions)

    def run_on(engine: Engine, placement: Placement | None) -> Run:
        def placed_at(time: float) -> list[Condition]:
            listed = [stage, *conditions_at(time)]
            return placement.on_points(listed) if placement else listed

        discretization, placed = engine.discretize(problem, placement), placed_at(0.0)[0]
        assert isinstance(placed, Rate)
        placed._block(unknowns.names, [])
        stepper = Stepper(
            discretization, placed, (lambda t: placed_at(t)[1:]) if callable(conditions) else None, stopping
        )
        start = initial_state(discretization.system, parts, engine)
        attempt = functools.partial(
            run, stepper, start, times, dt, limit=limit if estimate else None, is_compared=engine.compares
        )
        return _accurate_run(attempt, dt, accuracy)

    def round_on(engine: Engine, placements: list[Placement]) -> tuple[Run, State, Assessment]:
        *coarser, found = [run_on(engine, placement) for placement in placements]
        assert found.worst is not None
        state, worst = found.worst.result, Assessment(found.worst.estimate)
        if coarser:
            found, worst = compared_runs(found, coarser[0], limit)
        # Chosen steps are short enough, so what remains is for the points.
        return found, state, worst if dt else worst._replace(estimate=worst.estimate._replace(of_steps=0.0))

    with outside_inference_mode():
        stage, limit, remedy = Rate(interior, rate, times[-1] or 1.0), accuracy or TOLERABLE, FOR_POINTS
        parts = by_field(unknowns.names, initial)
        problem = Problem([stage, *conditions_at(0.0)], unknowns, InitialValues(parts), sparsity)
        if problem.is_on_domains:
            require_estimate(estimate)
            if not times[-1]:
                raise ValueError("On a domain the points are chosen for a run, so times must go beyond 0.")
            limit = accuracy or ACCURACY
            found, _, remedy = Refinement(problem, ENGINES, method).to_accuracy(round_on, limit, _ROUNDS)
        else:
            found = run_on(choose(ENGINES, method, problem, None)[0], None)
        for state in found.states:
            state._latent = problem.guarded(state._latent)
    if found.first is not None:
        warn_of_error(
            found.first.result, found.first.estimate, limit, f" by t = {found.first.time:g}", remedy
        )
    return found.states


def _accurate_run(attempt: Callable[[float], Run], dt: float | None, accuracy: float | None) -> Run:
    """`attempt` takes the sum of the local errors to aim for."""
    aim = wanted = _OF_STEPS * (accuracy or ACCURACY)
    for _ in range(_RUNS):
        found = attempt(aim)
        if dt or found.of_steps <= wanted:
            break
        aim *= max((wanted / found.of_steps) ** 1.5 / 2, 1e-3)
    return found


def _as_times(times: Any) -> list[float]:
    values = as_real(times, "times").detach().double()
    require_finite(values, "times")
    if values.dim() > 1 or not values.numel() or (values < 0).any():
        raise ValueError(f"times must be one or more times from 0 on, but got {times!r}.")
    listed = values.reshape(-1).tolist()
    if listed != sorted(listed):
        raise ValueError(f"times must be in increasing order, but got {times!r}.")
    return listed
