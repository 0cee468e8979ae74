"""The eliminated state of a run. An adaptive run chooses points and steps, and then those are held, so that G
is smooth. Its derivatives are the tangent-linear model's: the run's own stages, linearized."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._errors import ConvergenceError
from .._adapt.resolution import Resolution
from .._engines.base import Discretization, State
from .._engines.estimate import SAFETY
from .._problem.collocation.space import Evaluator, FunctionSpace
from .._problem.conditions import Observations
from .._time.pause import Evolution
from .._time.run import Run
from .._time.stepper import Stepper
from .._time.transport import propagated
from .elimination import Elimination
from .forward import Chosen, Forward
from .linearization import spread_of

_RUNS_OF_READINGS = 16  # each with its own evaluator, so that a step evaluates only those near it in time
_JUDGED = 4  # times among the readings', at which the run's accuracy is checked


class Replay(NamedTuple):
    """A run on held steps.

    Attributes:
        readings: (m, 1 + k): G, and then its derivatives.
        states: at each asked time, the last stage, and the latent rows with their derivatives, (rows, 1 + k).
    """

    readings: Tensor
    states: list[tuple[State, Tensor]]


class InTime(Forward):
    """G through a run. `asked` is of the state alone, and `first` gives its first points."""

    def __init__(
        self,
        elimination: Elimination,
        observations: Sequence[Observations],
        asked: Evolution,
        first: Callable[[], Resolution],
    ) -> None:
        super().__init__(elimination, observations)
        self._times = [own._times.detach().cpu().numpy() for own in observations if own._times is not None]
        self.wanted, later = asked.times, np.concatenate(self._times)
        judged = (
            np.quantile(later[later > 0], np.arange(1, _JUDGED + 1) / _JUDGED, method="higher")
            if later.any()
            else []
        )
        self._asked, self._first = replace(asked, times=sorted({*asked.times, *map(float, judged)})), first
        self._evaluators: dict[Discretization, list[tuple[ndarray, ndarray, Evaluator]]] = {}
        self.renew()

    def renew(self) -> None:
        self.resolution = self._first()

    def adapt(self, accuracy: float) -> tuple[Tensor, Tensor]:
        self.run = Run(replace(self._asked, accuracy=accuracy, limit=accuracy), self.resolution)
        self.end, self.resolution = self.run.to_end(), self.run.resolution
        self._evaluators = {
            on: own for on, own in self._evaluators.items() if on in self.resolution.discretizations
        }
        self.reports = {
            time: own.report for time, own in zip(self._asked.times, self.end.states, strict=True)
        }
        self.error = max(report.error or 0.0 for time, report in self.reports.items() if time)
        self.replay = self._replayed(self.run.steppers[-1], self.end.stops, [])
        errors = [
            torch.full_like(own.values, self.error * spread_of(own.values) * (own.series is None) / SAFETY)
            for own in self.readings
        ]
        return self.replay.readings[:, 0] + self._of_unknowns(), torch.cat(errors)

    def predict(self) -> Tensor:
        return self._replayed(self.run.steppers[-1], self.end.stops, []).readings[:, 0] + self._of_unknowns()

    def sensitivities(self, chosen: Sequence[Chosen]) -> tuple[Tensor, list[Tensor]]:
        found = self._replayed(self.run.steppers[-1], self.end.stops, chosen)
        return found.readings[:, 1:] + self._of_terms(chosen), [own[:, 1:].float() for _, own in found.states]

    def discretization_error(self) -> Tensor:
        """By Richardson's rule for second order, from a run with steps twice as long, on the coarser
        points."""
        merged: list[tuple[float, float]] = []
        can_join = False
        for start, stop in self.end.stops:
            if can_join and merged[-1][1] == start:
                merged[-1], can_join = (merged[-1][0], stop), False
            else:
                merged, can_join = [*merged, (start, stop)], True
        for stops in merged, self.end.stops:
            with contextlib.suppress(ConvergenceError):
                return (self._replayed(self.run.steppers[0], stops, []).readings - self.replay.readings)[
                    :, 0
                ] / 3
        return self.error * torch.cat([own.values - own.values.mean() for own in self.readings])

    def _runs_of_readings(self, on: Discretization) -> list[tuple[ndarray, ndarray, Evaluator]]:
        """Readings that are near in time: their places among all, their times, and their map from the
        state."""
        if on not in self._evaluators:
            space, found, start = on.system.space, self._evaluators.setdefault(on, []), 0
            assert isinstance(space, FunctionSpace)
            for readings, times in zip(self.readings, self._times, strict=True):
                for rows in np.array_split(
                    np.argsort(times, kind="stable"), min(len(times) // 64 + 1, _RUNS_OF_READINGS)
                ):
                    found.append((start + rows, times[rows], readings.of_state(space, rows)))
                start += len(times)
        return self._evaluators[on]

    def _initial(self, on: Discretization, chosen: Sequence[Chosen]) -> Tensor:
        """The latent rows at t = 0, and then their derivatives, (rows, 1 + k)."""
        space, ends = on.system.space, np.cumsum([1, *(len(terms) for _, terms in chosen)])
        columns = torch.nn.functional.pad(on.start.detach(), (0, int(ends[-1]) - 1))
        for number, series in self.elimination.initial_states.items():
            field = self.elimination.state_numbers.index(number)
            rows, read = (
                slice(*space.starts[field : field + 2]),
                functools.partial(space.fields[field].read, space.points),
            )
            columns[rows, 0] = read(series)
            for (own, terms), start in zip(chosen, ends, strict=False):
                if own is series:
                    columns[rows, start : start + len(terms)] = read(
                        functools.partial(series.basis.at, terms=terms)
                    )
        return columns

    def _sources(self, stage: State, chosen: Sequence[Chosen], tables: dict[tuple, Tensor]) -> Tensor:
        """−∂F/∂w of a stage, (residuals, k). `tables` keeps the terms' values from stage to stage."""
        ends = np.cumsum([0, *(len(terms) for _, terms in chosen)])
        rhs = stage.latent.new_zeros(stage.system.starts[-1], ends[-1])
        for slope in self.elimination.slopes(stage):
            for (series, terms), start in zip(chosen, ends, strict=False):
                if slope.series is series:
                    if (key := (series, slope.operator, slope.rows.start)) not in tables:
                        tables[key] = series.basis.at(slope.x, slope.operator, terms)
                    rhs[slope.rows, start : start + len(terms)] -= slope.values[:, None] * tables[key]
        return rhs

    @torch.no_grad()
    def _replayed(
        self, stepper: Stepper, stops: Sequence[tuple[float, float]], chosen: Sequence[Chosen]
    ) -> Replay:
        """Readings between a step's ends come from the parabola through those and its first stage."""
        runs, now = (
            self._runs_of_readings(stepper.discretization),
            self._initial(stepper.discretization, chosen),
        )
        found = now.new_zeros(sum(map(len, self._times)), now.shape[1])
        moment, rate, tables, states, done = (
            stepper.start(0.0, now[:, :1]),
            0 * now[:, 1:],
            dict[tuple, Tensor](),
            list[tuple[State, Tensor]](),
            -1.0,
        )
        for start, stop in stops:
            step = stepper.advance(
                moment if start == moment.time else stepper.start(start, moment.latent), stop
            )
            stages = [own.latent for own in step.stages]
            if chosen:
                changes, rate = propagated(
                    step, now[:, 1:], rate, [self._sources(own, chosen, tables) for own in step.stages]
                )
                stages = [torch.cat(pair, 1) for pair in zip(stages, changes, strict=True)]
            reached, middle = math.inf if stop == stops[-1][1] else stop * (1 + 1e-11), step.tableau.times[0]
            for rows, times, evaluate in runs:
                if (is_now := (times > done) & (times <= reached)).any():
                    s = torch.from_numpy((times[is_now, None] - start) / (stop - start))
                    shares = (
                        (s - middle) * (s - 1) / middle,
                        s * (s - 1) / (middle * (middle - 1)),
                        s * (s - middle) / (1 - middle),
                    )
                    read = evaluate(torch.cat([now, *stages], 1))[torch.from_numpy(is_now)].chunk(3, 1)
                    found[torch.from_numpy(rows[is_now])] = (
                        shares[0] * read[0] + shares[1] * read[1] + shares[2] * read[2]
                    )
            states += [
                (step.stages[-1], stages[-1] if time else now)
                for time in self.wanted
                if done < time <= reached
            ]
            moment, now, done = step.state, stages[-1], reached
        return Replay(found, states)
