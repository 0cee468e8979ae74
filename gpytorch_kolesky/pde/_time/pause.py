"""What a run was asked, and where it stands at one time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._engines.base import State
from .._engines.estimate import SAFETY, Estimate
from .._engines.newton import Stopping
from .._problem.collocation.space import FunctionSpace
from .._problem.conditions import Condition
from .._solution.solution import Solution
from .stepper import Moment, Stepper
from .transport import Errors, estimate_at, least_spreads

SHARES = np.array([0.8, 0.6])  # of the accuracy, for the points and for the steps; their squares add to one


@dataclass(frozen=True)
class Evolution:
    """What `evolve` was asked.

    Attributes:
        conditions: the rate and then the other conditions, at a time.
        vary: whether the others may change in time.
        initial: the state at t = 0, by field.
        times: at which states are wanted.
        dt: the longest step, if the user gave one.
        stopping: of each stage's solve.
        accuracy: what chosen steps and points must meet.
        limit: the error above which a state is too poor; None turns the estimate off.
    """

    conditions: Callable[[Tensor], list[Condition]]
    vary: bool
    initial: list
    times: Sequence[float]
    dt: float | None
    stopping: Stopping
    accuracy: float
    limit: float | None


class Pause(NamedTuple):
    """A run at one time, with all that going on from there needs.

    Attributes:
        moments: on each discretization, the finest last.
        spaces: of those.
        errors: of the finest.
        step: the next to try.
        stops: the start and the end of each step so far.
        states: at the asked times so far.
        loads: the errors that the points and the steps cause, each over its share of the accuracy.
        indicators: the finest points' shares of the error since the last pause.
        excess: the first asked state whose error is too large: its time, last stage and estimate.
    """

    moments: list[Moment]
    spaces: list
    errors: Errors
    step: float
    stops: tuple[tuple[float, float], ...] = ()
    states: tuple[Solution, ...] = ()
    loads: ndarray = np.zeros(2)
    indicators: ndarray | None = None
    excess: tuple[float, State, Estimate] | None = None

    @property
    def time(self) -> float:
        return self.moments[-1].time

    def carried(self, steppers: Sequence[Stepper]) -> "Pause":
        """On the points of these steppers."""
        spaces: list[FunctionSpace] = self.spaces
        if spaces[-1].points is steppers[-1].system.space.points:
            return self
        moments = [
            stepper.start(own.time, stepper.discretization.carried(space, own.latent))
            for stepper, own, space in zip(steppers, self.moments, spaces, strict=True)
        ]
        latent = steppers[-1].discretization.carried(spaces[-1], self.errors.latent)
        errors = self.errors._replace(latent=latent, rate=0 * latent, defects=None)
        return self._replace(moments=moments, errors=errors, spaces=[own.system.space for own in steppers])

    def assessed(self, past: Tensor, least: ndarray) -> tuple[Estimate, ndarray | None, Tensor | None]:
        """The finest state's error, against no less than `least`; and an `Assessment`'s indicators and draws.

        The indicators are of the `past` states, (latent rows, k).
        """
        *coarser, state = (own.earlier for own in self.moments)
        assert state is not None
        least = np.maximum(least_spreads(self.errors), least)
        carried = estimate_at(state, self.errors, least)
        if not coarser:
            return carried, None, None
        estimate, indicators, draws, _ = state.assess(coarser[0], least, past)
        if draws is not None:
            draws = torch.cat([draws, SAFETY * self.errors.latent[:, :1] * math.sqrt(draws.shape[1] + 1)], 1)
        error = math.hypot(max(carried.error, carried.of_steps), estimate.error)
        return estimate._replace(error=error, of_steps=carried.of_steps), indicators, draws

    def with_state(
        self, asked: Evolution, latent: Tensor, estimate: Estimate | None, draws: Tensor | None
    ) -> "Pause":
        """With the solution at the next asked time, which this pause is at."""
        state, time, excess = self.moments[-1].earlier, asked.times[len(self.states)], self.excess
        assert state is not None
        report = replace(state.report, error=estimate.error) if estimate else state.report
        if excess is None and estimate and asked.limit is not None and estimate.error > asked.limit:
            excess = time, state, estimate
        solutions = (Solution(state.uncertainty(draws), latent, report),) * asked.times.count(time)
        return self._replace(states=self.states + solutions, excess=excess)
