"""Solving a problem in time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .._checks import as_number, as_real, require_finite
from .._sparsity.options import Sparsity
from ._adapt.loop import ACCURACY
from ._adapt.messages import TOLERABLE, warn_of_error
from ._engines.newton import Stopping
from ._inference.solutions import infer_in_time
from ._problem.conditions import Condition, Observations, as_conditions
from ._problem.devices import across_devices
from ._problem.fields import Constant, Unknowns
from ._problem.problem import Problem
from ._solution.solution import Solution
from ._solve import first_resolution, outside_inference_mode, require_estimate, require_like
from ._start import by_field
from ._time.initial_state import InitialValues
from ._time.pause import Evolution
from ._time.rate import Rate
from ._time.run import Run
from ._time.stepper import as_time

_LOOSEST = 1e-6  # a loose solve leaves a trace, and over many steps the traces move a front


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
    like: Solution | None = None,
) -> list[Solution]:
    """Solve u_t = rate(u, x, t) from t = 0 by TR-BDF2, and return the state at each of `times`.

    Args:
        rate: like a residual, with the time as a last argument, a tensor of shape (). For a system it returns
            a list with a rate for each field, or None for a field that an `Interior` among the conditions
            determines instead. A field with neither is an unknown, constant in time.
        interior: the points where it holds, (n, d), or a domain, on which points are added as the run needs
            them.
        conditions: the boundary conditions, or a function of t that returns them, always on the same points.
            Each returned state is conditioned on all `Observations` among them.
        initial: the state at t = 0: a number, any function of x, a tensor of values at `interior`, or a
            solution; for a system, a dict of those. It may have steps and kinks. With observations, None
            makes it an unknown; and for an unknown field it is only a start.
        times: increasing times. They need not be multiples of `dt`.
        dt: the longest step. Steps are shortened to end at each asked time and at each jump of the data. None
            chooses steps that meet `accuracy`, which is then 1e-3 unless it is given.
        kernel, sparsity, tolerance, max_steps, accuracy, estimate, method: as for `solve`. The tolerance is
            tighter, as steps add up.
        like: a state of a similar run, whose points and stencils or plans this one begins with.

    Raises:
        ConvergenceError: with the `time` reached and the `states` so far, if a step fails.

    Warns:
        AccuracyWarning: for the first state whose `report.error` is above `accuracy`, or else above 1%.
    """
    dt, times = None if dt is None else as_number(dt, "dt", above=0), _as_times(times)
    accuracy = None if accuracy is None else as_number(accuracy, "accuracy", above=0)
    stopping, unknowns = Stopping(tolerance, max_steps, _LOOSEST), Unknowns.of(kernel)
    with outside_inference_mode():
        listed = as_conditions(conditions(as_time(0.0)) if callable(conditions) else conditions)
        readings = [own for own in listed if isinstance(own, Observations)]
        if any(own._times is None for own in readings):
            raise ValueError("In evolve each reading needs its time: Observations(x, values, t=...).")
        last = max([times[-1], *(float(own._times.max()) for own in readings if own._times is not None)])
        first = Rate(interior, across_devices(rate) if callable(rate) else rate, last or 1.0, as_time(0.0))

        def conditions_at(time: Tensor) -> list[Condition]:
            return [first.at(time), *as_conditions(conditions(time) if callable(conditions) else conditions)]

        parts = [
            across_devices(own) if callable(own) and not isinstance(own, Solution) else own
            for own in by_field(unknowns.names, initial)
        ]
        problem = Problem(
            conditions_at(as_time(0.0)), unknowns, InitialValues(parts), sparsity, is_in_time=True
        )
        require_estimate(estimate, problem)
        if (problem.is_on_domains or readings) and not last:
            raise ValueError("On a domain, or with observations, times must go beyond 0.")
        limit = accuracy or (ACCURACY if problem.is_on_domains else TOLERABLE)
        asked = Evolution(
            conditions_at,
            callable(conditions),
            parts,
            times,
            dt,
            stopping,
            accuracy or ACCURACY,
            limit if estimate else None,
        )
        require_like(like, unknowns)
        points = functools.partial(first_resolution, method=method, like=like, accuracy=asked.accuracy)
        if readings:
            return infer_in_time(problem, asked, points)
        if any(isinstance(each, Constant) for each in unknowns.kernels):
            raise ValueError("evolve finds a Constant from readings. Add Observations(x, values, t=...).")
        run = Run(asked, points(problem))
        end = run.to_end()
    if end.excess is not None:
        time, state, found = end.excess
        warn_of_error(
            state, found, limit, f" by t = {time:g}", run.resolution.remedy(run.reason or "its last pause")
        )
    for solution in end.states:
        solution._resolution = run.resolution
    return list(end.states)


def _as_times(times: Any) -> list[float]:
    values = as_real(times, "times").detach().double()
    require_finite(values, "times")
    if values.dim() > 1 or not values.numel() or (values < 0).any():
        raise ValueError(f"times must be one or more times from 0 on, but got {times!r}.")
    listed = values.reshape(-1).tolist()
    if listed != sorted(listed):
        raise ValueError(f"times must be in increasing order, but got {times!r}.")
    return listed
