"""A run from t = 0 through the asked times, which refines its points and its steps as it goes.

The run pauses at each asked time and a few times between, and judges its error. Where that is too large, it
goes back to the last pause that had room to spare, and on from there with finer points or shorter steps.
"""

import contextlib
import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._errors import ConvergenceError
from ..._progress import progress_bar
from .._adapt.loop import MOST_FAILURES, why_to_stop
from .._adapt.resolution import Resolution
from .._engines.base import State
from .._engines.estimate import SAFETY, Estimate, deviations_and_means
from .._engines.newton import LinearSolverError, Stopping
from .._problem.collocation.space import CollocationSpace
from .._problem.conditions import Condition
from .._solution.solution import Solution
from .controller import FIRST_STEP, Controller
from .forcing import Forcing
from .initial_state import initial_state
from .stepper import Moment, Stepper, as_time
from .transport import Errors, Transport, estimate_at, least_spreads, local_error

_PAUSES = 8  # in a run, besides the asked times
_OF_STEPS, _OF_POINTS = 0.6, 0.8  # of the accuracy; their squares add to one
_FADING = 8  # steps, over which a local error is at first taken to fade; the pauses correct that
_MARGIN = 1.5  # on the fall of the error that a retry aims for
_NOTICED = 0.2  # of the whole error: the steps' share from which shorter ones are worth a retry
_MOST_RETRIES = 24
_MOST_STEPS = 100_000
_SHORTEST_STEP = 1e-12  # of the time reached, or of the first step tried from a start
_PAST = 16  # states between two pauses, which show where a front has been
_BLOWN_UP = 4.0  # the growth of a field since half the time, beyond which a failure may be a blow-up
_log = logging.getLogger("gpytorch_kolesky")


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
    spaces: list[Any]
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
    initial: list[Any]
    times: Sequence[float]
    dt: float | None
    stopping: Stopping
    accuracy: float
    limit: float | None


class Run:
    """One evolution, from a first resolution on.

    Attributes:
        resolution: the finest points so far.
        steppers: one for each of its discretizations.
        reason: why refinement stopped, if it did.
    """

    def __init__(self, evolution: Evolution, resolution: Resolution) -> None:
        self._asked, self._end, self.reason = evolution, evolution.times[-1], ""
        self._expected: Any = None
        self._returns: dict[tuple, float] = {}  # by the time gone back to and the causes, the time come from
        self._errors_at: dict[int, list[float]] = {}  # by pause, the loads at which the points were refined
        self._use(resolution)
        coarsest, tolerance = self.steppers[0], evolution.accuracy if evolution.dt is None else _NOTICED
        self._forcing = Forcing(coarsest, coarsest.discretization.start, self._end, min(tolerance, _NOTICED))
        with torch.no_grad():
            variants = [evolution.conditions(as_time(time)) for time in self._forcing.telling]
        if (finer := resolution.for_data(variants, evolution.accuracy)) is not resolution:
            self._use(finer)
        dt = evolution.dt
        self._controller = Controller(
            dt or FIRST_STEP * self._end, math.inf if dt else _OF_STEPS * evolution.accuracy / _FADING
        )
        has_estimate = evolution.limit is not None or not dt
        steps = math.ceil(self._end / (self._controller.step or 1.0))
        self._transport = Transport(steps, evolution.limit or math.inf) if has_estimate else None

    def _use(self, resolution: Resolution) -> None:
        asked, self.resolution = self._asked, resolution
        self.steppers = [
            Stepper(on, asked.conditions, asked.stopping, vary=asked.vary)
            for on in resolution.discretizations
        ]

    def to_end(self) -> Pause:
        """Run, and return the last pause. Its `stops` and states before a refinement are of coarser
        points."""
        pauses, failures, retries = [self._start()], 0, list[float]()
        with progress_bar(100, "Time steps", "%") as bar:
            while len(pauses[-1].states) < len(self._asked.times):
                try:
                    pause, is_asked = self._next(pauses[-1])
                except ConvergenceError as error:
                    failures += 1
                    if self.resolution.is_at_budget or failures >= MOST_FAILURES:
                        raise
                    pauses = self._retried(pauses, self.resolution.shrunk())
                    _log.debug("finer points, since %s", error)
                    continue
                over = self._excesses(pause, pauses, is_asked)
                if (over <= 1).all() or len(retries) >= _MOST_RETRIES:
                    self.reason = self.reason or ("" if (over <= 1).all() else f"{_MOST_RETRIES} refinements")
                    if pauses[-1].loads[1] >= pause.loads[1] < 1 / 4 and pause.time >= max(
                        retries, default=0.0
                    ):
                        self._controller = self._controller.tightened(1 / 2)  # errors fade, and there is room
                    pauses.append(pause)
                    bar.update(max(100 * pause.time / (self._end or 1.0) - bar.n, 0))
                    continue
                retries.append(pause.time)
                pauses = self._corrected([*pauses, pause], over)
        return pauses[-1]

    def _excesses(self, pause: Pause, earlier: list[Pause], is_asked: bool) -> ndarray:
        """By cause, the error over what is allowed by now; 0 for a cause that nothing can cure.

        Between the asked times only an error that grows counts: that of a rough start fades by itself.
        """
        on_points, on_steps = pause.loads
        can_cure = [
            not (self.reason or self.resolution.placer is None),
            self._controller.adapts and _OF_STEPS * on_steps > _NOTICED * _OF_POINTS * on_points,
        ]
        if not is_asked:
            loads = [own.loads for own in earlier[-2:] if own.time]
            is_growing = len(loads) == 2 and (loads[0] < loads[1]) & (loads[1] < pause.loads)
            return pause.loads * can_cure * is_growing / self._allowed(pause.time)
        return pause.loads * can_cure

    def _allowed(self, time: float) -> float:
        return (1 + time / self._end) / 2

    def _corrected(self, pauses: list[Pause], over: ndarray) -> list[Pause]:
        """The pauses to keep once the last has too large an error, with finer points or shorter steps."""
        *earlier, failed = pauses
        kept = max(
            i
            for i, own in enumerate(earlier)
            if not i or (own.loads[over > 1] <= self._allowed(own.time) - 0.25).all()
        )
        # If going back there has not helped, the error was made before, and has been amplified since.
        kept *= (key := (earlier[kept].time, *(over > 1))) not in self._returns or bool(
            over[0] > 1 and failed.time > self._returns[key]
        )
        self._returns[key] = failed.time
        start, resolution = earlier[kept], self.resolution
        # An error that has grown since then will go on growing until the end.
        grows = (failed.loads > earlier[-1].loads) & (earlier[-1].time > 0)
        ahead = np.where(grows, (self._end - start.time) / (failed.time - start.time), 1.0)
        gains = _MARGIN * np.maximum(
            (failed.loads - start.loads) * ahead / (1 - start.loads).clip(0.25), over
        )
        _log.debug(
            "back from t = %g to %g, on %d points: %s",
            failed.time,
            start.time,
            len(failed.spaces[-1].points),
            failed.loads,
        )
        if over[1] > 1:
            self._controller = self._controller.tightened(min(gains[1], 16.0))
        if over[0] > 1:
            self._errors_at.setdefault(round(_PAUSES * failed.time / self._end), []).append(failed.loads[0])
            self.reason = why_to_stop(resolution, self._errors_at[round(_PAUSES * failed.time / self._end)])
            if self.reason and over[1] <= 1:
                return pauses
            # Of the pauses that are taken back, those before the error began to grow show no lasting cause.
            growing = [
                b.indicators
                for a, b in itertools.pairwise(pauses[kept:])
                if b is failed or (a.time > 0 and b.loads[0] > a.loads[0])
            ]
            shares = [own for own in growing if own is not None and own.shape == np.shape(failed.indicators)]
            resolution = (
                resolution
                if self.reason
                else resolution.refined(np.sum(shares, 0) if shares else None, gains[0], is_in_time=True)
            )
        return self._retried(earlier[: kept + 1], resolution)

    def _retried(self, pauses: list[Pause], resolution: Resolution) -> list[Pause]:
        """These pauses, of which the last is carried to a resolution that the run now goes on with."""
        if resolution is not self.resolution:
            self._use(resolution)
        if not (last := pauses[-1]).time:
            return [self._start()]
        steppers, spaces = self.steppers, last.spaces
        if spaces[-1].points is steppers[-1].system.space.points:
            return pauses
        moments = [
            stepper.start(own.time, stepper.discretization.carried(space, own.latent))
            for stepper, own, space in zip(steppers, last.moments, spaces, strict=True)
        ]
        errors = steppers[-1].discretization.carried(spaces[-1], last.errors.latent)
        return [
            *pauses[:-1],
            last._replace(
                moments=moments,
                errors=last.errors._replace(latent=errors, rate=0 * errors, defects=None),
                spaces=[own.system.space for own in steppers],
            ),
        ]

    def _start(self) -> Pause:
        engine, asked = self.resolution.engine, self._asked
        states = [initial_state(own.system, asked.initial, engine) for own in self.steppers]
        moments = [
            own.start(0.0, state.latent(own.system)) for own, state in zip(self.steppers, states, strict=True)
        ]
        space, is_split = self.steppers[-1].system.space, not asked.dt or len(moments) > 1
        errors = Transport.start(
            states[-1].error(space), *deviations_and_means(space, moments[-1].latent), is_split=is_split
        )
        if self._expected is None:
            self._expected = self._looked_ahead(errors.largest)
        self._magnitudes = [(0.0, _magnitudes(space, moments[-1].latent))]
        return Pause(
            moments,
            [own.system.space for own in self.steppers],
            errors,
            self._controller.step,
            states=(states[-1].solution,) * self._asked.times.count(0.0),
        )

    @torch.no_grad()
    def _looked_ahead(self, spreads: ndarray) -> ndarray:
        """By field, about its standard deviation at the first asked time, if it starts uniform; else zero.

        Such a field's first tiny variation is no measure of an error. One long step shows a better one.
        """
        stepper, first = self.steppers[0], min(time for time in [*self._asked.times, math.inf] if time)
        is_uniform = spreads <= stepper.system.space.roundings(stepper.discretization.start)
        if is_uniform.any() and self._controller.adapts and self._end:
            with contextlib.suppress(ConvergenceError):
                space, latent = (
                    stepper.system.space,
                    stepper.advance(stepper.start(0.0, stepper.discretization.start), first).state.latent,
                )
                return is_uniform * np.sqrt(deviations_and_means(space, latent)[0] * space.sizes(latent)) / 2
        return 0 * spreads

    def _next(self, pause: Pause) -> tuple[Pause, bool]:
        """Step on to the next pause, and tell whether that is at an asked time."""
        wanted, moments, errors = self._asked.times[len(pause.states)], list(pause.moments), pause.errors
        has_pauses = self._controller.adapts or self.resolution.placer is not None
        until = min(
            wanted,
            (math.floor(_PAUSES * pause.time / self._end * (1 + 1e-9)) + 1) * self._end / _PAUSES
            if has_pauses
            else wanted,
        )
        controller, stops = replace(self._controller, step=pause.step), list(pause.stops)
        least = np.maximum(errors.largest, self._expected)
        marks, past, close = (
            list(np.linspace(pause.time, until, _PAST + 1)[1:]),
            [],
            _SHORTEST_STEP * self._end,
        )
        while (time := moments[-1].time) < until - close:
            before, after = next((own for own in self._forcing.jumps if own[1] > time), (math.inf, math.inf))
            if before <= time + close:
                moments = [own._replace(time=after, step=0.0) for own in moments]
                continue
            goal = min(wanted, before)
            count = math.ceil((goal - time) / controller.step * (1 - 1e-9))
            length = self._forcing.longest(time, (goal - time) / count)
            stop = goal if length == goal - time else time + length
            try:
                if controller.adapts and (
                    length < _SHORTEST_STEP * max(time, close) or len(stops) > _MOST_STEPS
                ):
                    controller = replace(controller, tolerance=math.inf)
                    raise ConvergenceError(
                        f"After {len(stops):,} steps, even one of {length:.1e} is too long."
                    )
                step = self.steppers[-1].advance(moments[-1], stop)
                advanced = self._transport.advance(errors, step) if self._transport else errors
                # A rejected step also shows how large the fields will be, if they start uniform.
                least = np.maximum(least, advanced.largest)
                error = local_error(step.stages[-1], advanced, least) if controller.adapts else 0.0
                if error <= controller.tolerance:
                    coarser = [
                        own.advance(at, stop).state
                        for own, at in zip(self.steppers[:-1], moments, strict=False)
                    ]
                    moments, errors = [*coarser, step.state], advanced
                    stops.append((time, stop))
                    self._magnitudes.append((stop, _magnitudes(step.stages[-1].space, step.state.latent)))
            except ConvergenceError as failure:
                if not controller.adapts or isinstance(failure, LinearSolverError):
                    raise self._failure(failure, moments[-1], stop, pause) from None
                error = math.inf
            controller = controller.after(length, error)
            while marks and marks[0] <= moments[-1].time + close:  # a rough start counts little
                past.append(moments[-1].latent.detach() * (marks.pop(0) / until) ** 2)
        pause = pause._replace(moments=moments, errors=errors, step=controller.step, stops=tuple(stops))
        is_asked = moments[-1].time >= wanted - close
        return self._judged(
            pause, torch.cat(past or [moments[-1].latent.detach()], 1), wanted if is_asked else None
        ), is_asked

    def _judged(self, pause: Pause, past: Tensor, wanted: float | None) -> Pause:
        """The pause with its error, and with its solution if that is `wanted` at this time."""
        *coarser, (_, latent, _, _, state) = pause.moments
        assert state is not None
        report, draws, limit = state.report, None, self._asked.limit
        if self._transport:
            least = np.maximum(least_spreads(pause.errors), self._expected * (wanted is None))
            estimate = estimate_at(state, pause.errors, least)
            of_points = math.sqrt(max(estimate.error**2 - estimate.of_steps**2, 0.0))
            if coarser:
                found = state.assess(coarser[0].earlier, least, past)
                of_points, draws, pause = (
                    math.hypot(of_points, found.estimate.error),
                    found.draws,
                    pause._replace(indicators=found.indicators),
                )
                estimate = found.estimate._replace(
                    error=math.hypot(of_points, estimate.of_steps), of_steps=estimate.of_steps
                )
                draws = (
                    draws
                    if draws is None
                    else torch.cat(
                        [draws, SAFETY * pause.errors.latent[:, :1] * math.sqrt(draws.shape[1] + 1)], 1
                    )
                )
            loads = np.array([of_points / _OF_POINTS, estimate.of_steps / _OF_STEPS]) / self._asked.accuracy
            pause, report = pause._replace(loads=loads), replace(report, error=estimate.error)
            if wanted is not None and limit is not None and estimate.error > limit and pause.excess is None:
                pause = pause._replace(excess=(wanted, state, estimate))
        if wanted is None:
            return pause
        solution = Solution(state.uncertainty(draws), self.resolution.problem.guarded(latent), report)
        return pause._replace(states=pause.states + (solution,) * self._asked.times.count(wanted))

    def _failure(
        self, error: ConvergenceError, moment: Moment, stop: float, pause: Pause
    ) -> ConvergenceError:
        has_grown = any(
            now > _BLOWN_UP * then > 0
            for then, now in zip(
                next(own for time, own in reversed(self._magnitudes) if time <= moment.time / 2),
                _magnitudes(self.steppers[-1].system.space, moment.latent),
                strict=True,
            )
        )
        cause = (
            "the solution has grown, and may blow up there"
            if has_grown
            else "it may need a smaller dt, or more points"
        )
        return ConvergenceError(
            f"The step from t = {moment.time:g} to {stop:g} failed: {cause}. {error}",
            report=error.report,
            time=moment.time,
            states=list(pause.states),
        )


def _magnitudes(space: CollocationSpace, latent: Tensor) -> list[float]:
    return [float(own.abs().max()) for own in space.values_of(latent)]
