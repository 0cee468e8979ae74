"""Reaching an accuracy on domains: the engine's choice, the first points, and the solves of one round."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._engines.base import Assessment, Engine, State, choose
from .._engines.estimate import Estimate
from .._problem.placement import Placement
from .._problem.problem import Problem
from .grading import Grading, uniform
from .loop import MOST_ROUNDS, SHRINKING, Attempt, refine
from .marking import refined
from .narrow_data import with_narrow_data
from .placer import Placer

_FINER = (2.0, 1.4, 1.3)  # by dimension: the coarser spacing of a pair of solves, over the finer
_GRADED = 0.2  # of the base spacing: a corner that needs less is singular
_BRISK = 2.0  # the fall of the error in a round, where the solution is smooth
_FIRST_EVEN = 0.15  # of the budget: the most that narrow data may ask of the first even points
_AIM_ON_A_LINE = 0.2  # of the accuracy, on even points: there errors may cancel, and points cost nothing
_log = logging.getLogger("gpytorch_kolesky")
Payload = TypeVar("Payload")


class Refinement:
    """The engine that suits a problem on domains, and the points to try it on.

    Attributes:
        engine: the chosen one.
        first: the grading of the first round.
        budget: the most points.
        why_even: for a warning, why the points are not graded; empty if they are.
    """

    def __init__(self, problem: Problem, engines: Sequence[Engine], method: Any) -> None:
        self.placer = placer = Placer(problem.conditions)
        plain = placer.first_grading()
        self.first = with_narrow_data(plain, placer.scan(plain), problem.conditions, problem.unknowns)
        self.engine, reason = choose(engines, method, problem, placer.placed(self.first))
        self.budget, self.why_even = self.engine.budgets[placer.dim - 1] // len(problem.unknowns.kernels), ""
        if not self.engine.compares:
            reason = reason or 'method="gp" was asked for'
            self.why_even = f"The points are even, with none added at corners or fronts, since {reason}."
            _log.info(self.why_even)
            narrowest = np.setdiff1d(self.first.sizes, plain.sizes).min(initial=self.first.base)
            finest = (placer.volume / (_FIRST_EVEN * self.budget)) ** (1 / placer.dim)
            self.first = uniform(min(max(narrowest, finest), self.first.base), placer.dim)

    def placements(self, grading: Grading) -> list[Placement]:
        """The points of a round. An engine that compares two solves gets those of a finer one second."""
        coarse = self.placer.placed(grading)
        if not self.engine.compares:
            return [coarse]
        finer = grading.scaled(1 / _FINER[self.placer.dim - 1])
        if self.placer.dim == 2:  # A singular corner's error falls slowly, so the two must differ more there.
            is_singular = (sizes := finer.sizes_at(coarse.corners)) < _GRADED * finer.base
            finer = finer.with_seeds(coarse.corners[is_singular], sizes[is_singular] / 2)
        return [coarse, self.placer.placed(finer)]

    def to_accuracy(
        self,
        solve: Callable[[Engine, list[Placement]], tuple[Payload, State, Assessment]],
        accuracy: float,
        rounds: int = MOST_ROUNDS,
    ) -> tuple[Payload, Estimate, str]:
        """Refine until the error is below `accuracy`: the best payload, its error, and a warning's remedy.

        `solve` takes a round's points, and gives what the caller wants, the finest state and its error.
        """
        last_error, dim = 0.0, self.placer.dim

        def attempt(grading: Grading) -> Attempt[Payload]:
            nonlocal last_error
            placements = self.placements(grading)
            payload, state, found = solve(self.engine, placements)
            if found.estimate.error > max(accuracy, last_error / _BRISK) and (
                other := self.engine.alternative(placements[-1])
            ):
                rival = solve(other, placements)
                if rival[-1].estimate.error < found.estimate.error:
                    self.engine, (payload, state, found) = other, rival
            last_error, x = found.estimate.error, state.space.points

            def finer(gain: float, growth: float) -> Grading:
                if found.indicators is None:
                    return grading.scaled(1 / min(SHRINKING[dim - 1], growth ** (1 / dim)))
                return refined(grading, x, found.indicators, placements[-1].corners, gain, growth)

            return Attempt(payload, found.estimate, len(x), finer)

        aim = accuracy * (_AIM_ON_A_LINE if dim == 1 and not self.engine.compares else 1.0)
        best, remedy = refine(self.first, attempt, aim, self.budget, rounds)
        return best.payload, best.estimate, f"{remedy} {self.why_even}".strip()
