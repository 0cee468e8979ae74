"""Time stepping by Crank–Nicolson."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import as_number, as_real, require_finite
from .._errors import ConvergenceError
from .._progress import progress_bar
from .._sparsity.options import Sparsity
from ._accuracy import warn_if_unresolved
from ._adjoint import differentiable
from ._collocation import Collocation, blocks_of, collocate, field_kernels
from ._conditions import INSIDE, Block, Condition, as_conditions, require_arguments
from ._equations import Equations
from ._fields import FieldValues
from ._initial import latent_of
from ._linearized import Linearized
from ._newton import Outcome, Report, Stopping, gauss_newton
from ._residuals import readings_of, stacked
from ._solution import Solution
from ._solve import outside_inference_mode
from ._space import Space


class _Rate(Condition):
    """Reads the fields that have a rate, then their rates: (2·fields, n)."""

    def __init__(self, x: Any, rate: Callable[..., Any]) -> None:
        super().__init__(x, None)
        self._label, self._rate = "the rate", rate

    def _block(self, names: tuple[str, ...], orders: Sequence[int]) -> Block:
        require_arguments(self._rate, [*(names or ["u"]), "x", "t"], "The rate")
        return self.at(0.0)

    def at(self, time: float) -> Block:
        def read(fields: Sequence[FieldValues], x: Tensor) -> list[Tensor]:
            result = self._rate(*fields, x, torch.tensor(time, dtype=torch.float64, device=x.device))
            rates = list(result) if isinstance(result, list | tuple) else [result]
            if len(rates) != len(fields):
                raise ValueError(f"The rate must return one tensor for each of {len(fields)} fields, not {len(rates)}.")
            evolving = [number for number, rate in enumerate(rates) if rate is not None]
            checked = stacked([rates[number] for number in evolving], len(x), "The rate").to(x.device)
            return [*(fields[number].value for number in evolving), *checked]

        return Block(self._label, self._x, read, INSIDE)


def _crank_nicolson(rate: Block, before: Tensor, step: float) -> Block:
    """`before` is what the rate's block read at the step's start."""
    count = len(before) // 2
    known = (before[:count] + step / 2 * before[count:]).to(rate.x.device)

    def residual(fields: Sequence[FieldValues], x: Tensor) -> list[Tensor]:
        now = rate.residual(fields, x)
        return [now[i] - step / 2 * now[count + i] - known[i] for i in range(count)]

    return dataclasses.replace(rate, residual=residual)


def _steps(start: float, stop: float, longest: float) -> Iterator[tuple[float, float]]:
    count = math.ceil((stop - start) / longest * (1 - 1e-9))
    return itertools.pairwise([*(start + (stop - start) * i / count for i in range(count)), stop])


def _as_times(times: Any) -> list[float]:
    values = as_real(times, "times").detach().double()
    require_finite(values, "times")
    if values.dim() > 1 or not values.numel() or (values < 0).any():
        raise ValueError(f"times must be one or more times from 0 on, but got {times!r}.")
    listed = values.reshape(-1).tolist()
    if listed != sorted(listed):
        raise ValueError(f"times must be in increasing order, but got {times!r}.")
    return listed


class _Stepper:
    def __init__(self, rate: _Rate, conditions: Any, kernel: Any, sparsity: Any, stopping: Stopping) -> None:
        self.rate, self.stopping, self.kernel, self.sparsity = rate, stopping, kernel, sparsity
        self.conditions = conditions
        self.collocation: Collocation
        self.collocation, self._first_blocks = collocate([rate, *self._conditions_at(0.0)], kernel, sparsity)
        self.space: Space = self.collocation.space
        self.outcome: Outcome | None = None

    def _conditions_at(self, time: float) -> list[Condition]:
        is_varying = callable(self.conditions)
        return as_conditions(self.conditions(torch.tensor(time, dtype=torch.float64)) if is_varying else self.conditions)

    def _other_blocks(self, time: float) -> list[Block]:
        first = self._first_blocks[1:]
        if not callable(self.conditions):
            return first
        blocks = blocks_of(self._conditions_at(time), self.space.names, self.collocation.orders)
        if len(blocks) != len(first) or not all(
            a.label == b.label and torch.equal(a.x, b.x) for a, b in zip(blocks, first, strict=True)
        ):
            raise ValueError(
                f"The conditions at t = {time:g} differ in kind or in points from those at t = 0. Only their values "
                "may change; to move a boundary, call evolve again with initial= the last state."
            )
        return blocks

    def advance(self, latent: Tensor, guess: Tensor, start: float, stop: float) -> Tensor:
        blocks = self._other_blocks(stop)
        before = Equations(self.collocation, [self.rate.at(start), *blocks])
        step = _crank_nicolson(self.rate.at(stop), before.call(0, before.read(latent)[0]), stop - start)
        self.outcome = gauss_newton(Equations(self.collocation, [step, *blocks]), guess, self.stopping, self.outcome)
        return differentiable(self.outcome, keep_preconditioner=False)


def evolve(
    rate: Callable[..., Any],
    interior: Any,
    conditions: Sequence[Condition] | Callable[[Tensor], Sequence[Condition]],
    *,
    initial: Any,
    times: Any,
    dt: float,
    kernel: Any = None,
    sparsity: Sparsity | None = None,
    tolerance: float = 1e-8,
    max_steps: int = 50,
) -> list[Solution]:
    """Solve u_t = rate(u, x, t) from t = 0 by Crank–Nicolson, and return the state at each of `times`.

    Args:
        rate: like a residual, with the time as a last argument, a tensor of shape (). For a system it
            returns a list with a rate for each field, or None for a field that an `Interior` among the
            conditions determines instead.
        interior: the points where it holds, (n, d).
        conditions: the boundary conditions, or a function of t that returns them, always on the same points.
        initial: the state at t = 0: a number, a torch function of x or a solution; for a system, a dict.
        times: increasing times. They need not be multiples of `dt`.
        dt: the longest step. Steps are shortened evenly to end at each asked time.
        kernel, sparsity, tolerance, max_steps: as for `solve`.

    Raises:
        ConvergenceError: with the `time` reached and the `states` so far, if a step fails.
    """
    dt, times, stopping = as_number(dt, "dt", above=0), _as_times(times), Stopping(tolerance, max_steps)
    with outside_inference_mode(), progress_bar(times[-1] / dt, "Time steps", " steps") as bar:
        stepper = _Stepper(_Rate(interior, rate), conditions, kernel, sparsity, stopping)
        latent = latent_of(stepper.space, initial, stepper.rate._x, required=True)
        states: list[Solution] = []
        now, has_warned = 0.0, False
        for time in times:
            for start, stop in _steps(now, time, dt):
                try:
                    latent = stepper.advance(latent, latent.detach(), start, stop)
                except ConvergenceError as error:
                    raise ConvergenceError(
                        f"The step from t = {start:g} to {stop:g} failed: the solution may blow up there, or need "
                        f"a smaller dt. {error}",
                        report=error.report,
                        time=start,
                        states=states,
                    ) from None
                bar.update((stop - start) / dt)
            now = time
            if stepper.outcome is None:
                states.append(Solution(Linearized.of_values(stepper.space), latent, Report(True, 0, [], 0.0)))
                continue
            has_warned = has_warned or warn_if_unresolved(stepper.outcome, time)
            states.append(Solution(stepper.outcome.step.selection.linearized, latent, stepper.outcome.report))
    return states
