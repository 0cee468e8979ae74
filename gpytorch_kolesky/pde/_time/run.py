"""A run from t = 0 through the asked times, which refines its points and its steps as it goes.

The run pauses at each asked time and a few times between, and judges its error. Where that is too large, it
goes back to the last pause that had room to spare, and on from there with finer points or shorter steps.
"""

import itertools
import logging
import math

import numpy as np
from numpy import ndarray

from ..._errors import ConvergenceError
from ..._progress import progress_bar
from .._adapt.loop import MARGIN, MOST_FAILURES, why_to_stop
from .._adapt.resolution import Resolution
from .controller import FIRST_STEP, Controller
from .march import PAUSES, March
from .pause import SHARES, Evolution, Pause
from .stepper import Stepper

_FADING = 8  # steps, over which a local error is at first taken to fade; the pauses correct that
_NOTICED = 0.2  # of the points' error: the steps' from which shorter ones are worth a retry
_GROWTH = 1.1  # from pause to pause; an error that is proportional to the time grows by 8/7 or more
_SPARE = 0.25  # of the allowed error, at a pause that is worth going on from
_GREATEST_GAIN = 16.0  # of the steps' error, in one retry
_MOST_RETRIES = 24
_log = logging.getLogger("gpytorch_kolesky")


class Run:
    """One evolution, from a first resolution on.

    Attributes:
        reason: why refinement stopped, if it did.
    """

    def __init__(self, evolution: Evolution, resolution: Resolution) -> None:
        self._asked, self._end, self.reason = evolution, evolution.times[-1], ""
        self._returns: dict[tuple, float] = {}  # by the time gone back to and the causes, the time come from
        self._errors_at: dict[int, list[float]] = {}  # by pause, the loads at which the points were refined
        tolerance = math.inf if evolution.dt else SHARES[1] * evolution.accuracy / _FADING
        self._controller = Controller(evolution.dt or FIRST_STEP * self._end, tolerance)
        self._march = March(evolution, resolution, self._controller.step)

    @property
    def resolution(self) -> Resolution:
        """The finest points so far."""
        return self._march.resolution

    @property
    def steppers(self) -> list[Stepper]:
        """One for each of the resolution's discretizations."""
        return self._march.steppers

    def to_end(self) -> Pause:
        """Run, and return the last pause. Its `stops` and states before a refinement are of coarser
        points."""
        pauses, failures, retries = [self._march.start(self._controller.step)], 0, list[float]()
        with progress_bar(100, "Time steps", "%") as bar:
            while len(pauses[-1].states) < len(self._asked.times):
                try:
                    pause = self._march.next(pauses[-1], self._controller.tolerance)
                except ConvergenceError as error:
                    failures += 1
                    if self.resolution.is_at_budget or failures >= MOST_FAILURES:
                        raise
                    _log.debug("finer points, since %s", error)
                    pauses = self._retried(pauses, self.resolution.shrunk())
                    continue
                _log.debug("t = %g, %d points: %s", pause.time, len(pause.spaces[-1].points), pause.loads)
                if ((over := self._excesses(pause, pauses)) > 1).any():
                    if len(retries) < _MOST_RETRIES:
                        retries.append(pause.time)
                        pauses = self._corrected([*pauses, pause], over)
                        continue
                    self.reason = self.reason or f"{_MOST_RETRIES} refinements"
                if pauses[-1].loads[1] >= pause.loads[1] < _SPARE and pause.time >= max(retries, default=0.0):
                    self._controller = self._controller.tightened(1 / 2)  # errors fade, and there is room
                pauses.append(pause)
                bar.update(max(100 * pause.time / (self._end or 1.0) - bar.n, 0))
        return pauses[-1]

    def _excesses(self, pause: Pause, earlier: list[Pause]) -> ndarray:
        """By cause, the error over what is allowed by now; 0 for a cause that nothing can cure.

        Between the asked times only an error that keeps growing counts: a rough start's fades by itself.
        """
        on_points, on_steps = pause.loads * SHARES
        can_cure = [
            not (self.reason or self.resolution.placer is None),
            self._controller.adapts and on_steps > _NOTICED * on_points,
        ]
        total = math.hypot(on_points, on_steps)  # what one cause leaves of its share, the other may use
        if len(pause.states) > len(earlier[-1].states):
            return pause.loads * can_cure * (total > 1)
        loads = np.array([own.loads for own in (*earlier[-2:], pause) if own.time])
        is_growing = (len(loads) > 2) & (loads[1:] > _GROWTH * loads[:-1]).all(0)
        allowed = self._allowed(pause.time)
        return pause.loads * can_cure * is_growing * (total > allowed) / allowed

    def _allowed(self, time: float) -> float:
        return (1 + time / self._end) / 2

    def _corrected(self, pauses: list[Pause], over: ndarray) -> list[Pause]:
        """The pauses to keep once the last has too large an error, with finer points or shorter steps."""
        *earlier, failed = pauses
        has_room = [(own.loads[over > 1] <= self._allowed(own.time) - _SPARE).all() for own in earlier]
        kept = int(np.flatnonzero(has_room)[-1])
        # If going back there has not helped, the error was made before, and has been amplified since.
        key = earlier[kept].time, *(over > 1)
        if key in self._returns and not (over[0] > 1 and failed.time > self._returns[key]):
            kept = 0
        if 2 * len(earlier[kept].stops) < len(failed.stops):  # That risk is not worth so few steps.
            kept = 0
        self._returns[key], start, resolution = failed.time, earlier[kept], self.resolution
        # An error that has grown since then will go on growing until the end.
        grows = (failed.loads > earlier[-1].loads) & (earlier[-1].time > 0)
        ahead = np.where(grows, (self._end - start.time) / (failed.time - start.time), 1.0)
        gains = MARGIN * np.maximum(
            (failed.loads - start.loads) * ahead / (1 - start.loads).clip(_SPARE), over
        )
        _log.debug("back to t = %g", start.time)
        if over[1] > 1:
            self._controller = self._controller.tightened(min(gains[1], _GREATEST_GAIN))
        if over[0] > 1:
            errors = self._errors_at.setdefault(round(PAUSES * failed.time / self._end), [])
            errors.append(failed.loads[0])
            self.reason = why_to_stop(resolution, errors)
            if self.reason and over[1] <= 1:
                return pauses
            if not self.reason:
                resolution = resolution.refined(_lasting_indicators(pauses[kept:]), gains[0], is_in_time=True)
        return self._retried(earlier[: kept + 1], resolution)

    def _retried(self, pauses: list[Pause], resolution: Resolution) -> list[Pause]:
        """These pauses, of which the last is carried to a resolution that the run now goes on with."""
        if resolution is not self.resolution:
            self._march.use(resolution)
        if not pauses[-1].time:
            return [self._march.start(self._controller.step)]
        return [*pauses[:-1], pauses[-1].carried(self.steppers)]


def _lasting_indicators(pauses: list[Pause]) -> ndarray | None:
    """The sum of the last pause's indicators and of those at which the error grew, on the same points."""
    if (last := pauses[-1].indicators) is None:
        return None
    growing = (b.indicators for a, b in itertools.pairwise(pauses[:-1]) if a.time and b.loads[0] > a.loads[0])
    return sum((own for own in growing if own is not None and own.shape == last.shape), last)
