"""Stepping on fixed points, from one pause of a run to the next."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._errors import ConvergenceError
from .._adapt.resolution import Resolution
from .._engines.estimate import deviations_and_means
from .._engines.newton import LinearSolverError, Stopping
from .controller import Controller
from .forcing import Forcing
from .initial_state import initial_state
from .pause import SHARES, Evolution, Pause
from .stepper import Moment, Stepper, as_time
from .transport import Transport, local_error

PAUSES = 8  # in a run, besides the asked times
_MOST_STEPS = 100_000
_SHORTEST_STEP = 1e-12  # of the time reached, or near the start of that share of the run
_PAST = 16  # states between two pauses, which show where a front has been
_BLOWN_UP = 4.0  # the growth of a field since half the time, beyond which a failure may be a blow-up
_OF_ACCURACY = 1e-3  # Newton's tolerance on the coarser points, which serve only the estimate
_ROUGH = Stopping(1e-2, 50)  # for a look ahead, which only sizes the fields


class March:
    """The steps of one evolution.

    Attributes:
        resolution: the points that it is on.
        steppers: one for each of its discretizations.
    """

    def __init__(self, asked: Evolution, resolution: Resolution, first_step: float) -> None:
        """It goes on to finer points at once, if the data at some time need them."""
        self._asked, self._end = asked, asked.times[-1]
        self.use(resolution)
        self._forcing = Forcing(self.steppers[0], self._end, asked.accuracy, keeps_steps=bool(asked.dt))
        with torch.no_grad():
            variants = [asked.conditions(as_time(time)) for time in self._forcing.telling]
        if (finer := resolution.for_data(variants, asked.accuracy)) is not resolution:
            self.use(finer)
        steps, has_estimate = (
            math.ceil(self._end / (first_step or 1.0)),
            asked.limit is not None or not asked.dt,
        )
        self._transport = Transport(steps, asked.limit or math.inf) if has_estimate else None
        self._expected: ndarray | None = None

    def use(self, resolution: Resolution) -> None:
        asked, self.resolution = self._asked, resolution
        *coarser, finest = resolution.discretizations
        loose = replace(
            asked.stopping, tolerance=max(asked.stopping.tolerance, _OF_ACCURACY * asked.accuracy)
        )
        self.steppers = [
            Stepper(
                on, asked.conditions, asked.stopping if on is finest or asked.dt else loose, vary=asked.vary
            )
            for on in (*coarser, finest)
        ]

    def start(self, step: float) -> Pause:
        """At t = 0, with this step to try first."""
        asked, steppers = self._asked, self.steppers
        states = [initial_state(own.system, asked.initial, self.resolution.engine) for own in steppers]
        moments = [own.start(0.0, at.latent(own.system)) for own, at in zip(steppers, states, strict=True)]
        spaces, is_split = [own.system.space for own in steppers], not asked.dt or len(moments) > 1
        spreads, means = deviations_and_means(spaces[-1], moments[-1].latent)
        errors = Transport.start(states[-1].error(spaces[-1]), spreads, means, is_split=is_split)
        self._expected = self._looked_ahead(spreads) if self._expected is None else self._expected
        self._magnitudes = [(0.0, self._magnitudes_of(moments[-1]))]
        return Pause(moments, spaces, errors, step, states=(states[-1].solution,) * asked.times.count(0.0))

    @torch.no_grad()
    def _looked_ahead(self, spreads: ndarray) -> ndarray:
        """By field, about its standard deviation at the first asked time, if it starts uniform; else zero.

        Such a field's first tiny variation is no measure of an error. One long step shows a better one.
        """
        asked, on = self._asked, self.steppers[0].discretization
        is_uniform = spreads <= on.system.space.roundings(on.start)
        if is_uniform.any() and not asked.dt and self._end:
            stepper = Stepper(on, asked.conditions, _ROUGH, vary=asked.vary)
            with contextlib.suppress(ConvergenceError):
                latent = stepper.advance(
                    stepper.start(0.0, on.start), min(filter(None, asked.times))
                ).state.latent
                spread, size = deviations_and_means(on.system.space, latent)[0], on.system.space.sizes(latent)
                return is_uniform * np.sqrt(spread * size) / 2
        return 0 * spreads

    def next(self, pause: Pause, tolerance: float) -> Pause:
        """The next pause, by steps whose local errors are below a `tolerance`, which may be infinite."""
        until = wanted = self._asked.times[len(pause.states)]
        if math.isfinite(tolerance) or self.resolution.placer is not None:
            until = min(
                wanted, (math.floor(PAUSES * pause.time / self._end * (1 + 1e-9)) + 1) * self._end / PAUSES
            )
        assert self._expected is not None
        controller, close = Controller(pause.step, tolerance), _SHORTEST_STEP * self._end
        self._least = np.maximum(pause.errors.largest, self._expected)
        marks, past = list(np.linspace(pause.time, until, _PAST + 1)[1:]), []
        while (time := pause.time) < until - close:
            before, after = next((own for own in self._forcing.jumps if own[1] > time), (math.inf, math.inf))
            if before <= time + close:
                pause = pause._replace(moments=[own._replace(time=after, step=0.0) for own in pause.moments])
                continue
            goal = min(wanted, before)
            count = math.ceil((goal - time) / controller.step * (1 - 1e-9))
            length = self._forcing.longest(time, (goal - time) / count)
            stop, steps = goal if length == goal - time else time + length, len(pause.stops)
            if controller.adapts and (length < _SHORTEST_STEP * max(time, close) or steps > _MOST_STEPS):
                cause = ConvergenceError(f"After {steps:,} steps, even one of {length:.1e} is too long.")
                raise self._failure(cause, pause, stop)
            try:
                pause, error = self._stepped(pause, stop, tolerance)
            except ConvergenceError as failure:
                if not controller.adapts or isinstance(failure, LinearSolverError):
                    raise self._failure(failure, pause, stop) from None
                error = math.inf
            controller = controller.after(length, error)
            while marks and marks[0] <= pause.time + close:  # a rough start counts little
                past.append(pause.moments[-1].latent.detach() * (marks.pop(0) / until) ** 2)
        states = torch.cat(past or [pause.moments[-1].latent.detach()], 1)
        return self._judged(pause._replace(step=controller.step), states, pause.time >= wanted - close)

    def _stepped(self, pause: Pause, stop: float, tolerance: float) -> tuple[Pause, float]:
        """The run after one step, or as it was if that is rejected; and the step's local error."""
        step = self.steppers[-1].advance(pause.moments[-1], stop)
        errors = self._transport.advance(pause.errors, step) if self._transport else pause.errors
        self._least = np.maximum(self._least, errors.largest)  # even a rejected step sizes the fields
        error = local_error(step.stages[-1], errors, self._least) if math.isfinite(tolerance) else 0.0
        if not error <= tolerance:
            return pause, error
        coarser = [
            own.advance(at, stop).state for own, at in zip(self.steppers[:-1], pause.moments, strict=False)
        ]
        self._magnitudes.append((stop, self._magnitudes_of(step.state)))
        stops = (*pause.stops, (pause.time, stop))
        return pause._replace(moments=[*coarser, step.state], errors=errors, stops=stops), error

    def _judged(self, pause: Pause, past: Tensor, is_asked: bool) -> Pause:
        """The pause with its error, and with its solution if this time `is_asked`."""
        assert self._expected is not None
        estimate = draws = None
        if self._transport:
            # Between the asked times a field may pass through zero, and nobody reads it there.
            least = np.maximum(self._expected, pause.errors.largest) * (not is_asked)
            estimate, indicators, draws = pause.assessed(past, least)
            causes = np.array([max(estimate.error**2 - estimate.of_steps**2, 0.0) ** 0.5, estimate.of_steps])
            pause = pause._replace(loads=causes / SHARES / self._asked.accuracy, indicators=indicators)
        if not is_asked:
            return pause
        latent = self.resolution.problem.guarded(pause.moments[-1].latent)
        return pause.with_state(self._asked, latent, estimate, draws)

    def _magnitudes_of(self, moment: Moment) -> ndarray:
        return np.array(
            [np.abs(own.numpy()).max() for own in self.steppers[-1].system.space.values_of(moment.latent)]
        )

    def _failure(self, error: ConvergenceError, pause: Pause, stop: float) -> ConvergenceError:
        then = next(own for time, own in reversed(self._magnitudes) if time <= pause.time / 2)
        has_grown = ((self._magnitudes_of(pause.moments[-1]) > _BLOWN_UP * then) & (then > 0)).any()
        cause = "it may need a smaller dt, or more points"
        cause = "the solution has grown, and may blow up there" if has_grown else cause
        message = f"The step from t = {pause.time:g} to {stop:g} failed: {cause}. {error}"
        return ConvergenceError(message, report=error.report, time=pause.time, states=list(pause.states))
