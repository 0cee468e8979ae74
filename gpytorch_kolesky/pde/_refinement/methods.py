"""The two ways to reach an accuracy on domains: stencils on graded points, or a prior on even ones."""

import logging
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy import ndarray

from .._accuracy.estimate import Estimate
from .._direct.errors import Compared, Judged, compared
from .._direct.scheme import NotSquare
from .._problem.conditions import Condition
from .._setup.collocation import Unknowns
from .._setup.defaults import Refinement
from .grading import Grading, uniform
from .loop import MOST_ROUNDS, SHRINKING, Attempt, refine
from .marking import refined
from .narrow_data import with_narrow_data
from .placement import Placer

# The budgets, in points times fields, by dimension.
MOST_GRADED, MOST_EVEN = (20_000, 120_000, 60_000), (20_000, 60_000, 40_000)
_FINER = (2.0, 1.4, 1.3)  # by dimension: the coarser spacing of a pair of solves, over the finer
_GRADED = 0.2  # of the base spacing: a corner that needs less is singular
_BRISK = 2.0  # the fall of the error in a round, where the solution is smooth
_FIRST_EVEN = 0.15  # of the budget: the most that narrow data may ask of the first even points
_AIM_ON_A_LINE = 0.2  # of the accuracy: there errors may cancel, and points cost nothing
_log = logging.getLogger("gpytorch_kolesky")
Payload = TypeVar("Payload")
Placing = Callable[[Sequence[Condition]], list[Condition]]


class Solvers(NamedTuple, Generic[Payload]):
    """Each gets what puts conditions on points, their description, and the last payload if there is one.

    Attributes:
        on_stencils: also gives the states, at one or more times, whose errors count. It raises `NotSquare`.
        under_prior: also gives the estimate.
    """

    on_stencils: Callable[[Placing, Refinement, Payload | None], tuple[Payload, list[Judged]]]
    under_prior: Callable[[Placing, Refinement, Payload | None], tuple[Payload, Estimate]]


class Refined(NamedTuple, Generic[Payload]):
    """The best payload and its estimate; on stencils, each state's error; and the remedy for a warning."""

    payload: Payload
    estimate: Estimate
    errors: list[Compared]
    remedy: str


def to_accuracy(
    conditions: Sequence[Condition],
    unknowns: Unknowns,
    accuracy: float,
    solvers: Solvers[Payload],
    rounds: int = MOST_ROUNDS,
) -> Refined[Payload]:
    placer, fields = Placer(conditions), len(unknowns.kernels)
    plain = placer.first_grading()
    first = with_narrow_data(plain, placer.scan(plain), conditions, unknowns)
    try:
        if any(kernel is not None for kernel in unknowns.kernels):
            raise NotSquare("it has a kernel of your own, or a Constant")
        pairs = _Pairs(placer, solvers, accuracy)
        best, remedy = refine(first, pairs.attempt, accuracy, MOST_GRADED[placer.dim - 1] // fields, rounds)
        return Refined(best.payload[0], best.estimate, best.payload[1], remedy)
    except NotSquare as cause:
        why = f"The points are even, with none added at corners or fronts, since {cause}."
    _log.info(why)
    budget, last = MOST_EVEN[placer.dim - 1] // fields, None

    def evenly(grading: Grading) -> Attempt[Payload]:
        nonlocal last
        placed, shrinking = placer.placed(grading), SHRINKING[placer.dim - 1]
        last, estimate = solvers.under_prior(
            lambda own: placer.on_points(own, placed), placer.refinement(grading), last
        )
        return Attempt(
            last,
            estimate,
            placed.size,
            lambda _, growth: grading.scaled(1 / min(shrinking, growth ** (1 / placer.dim))),
        )

    narrowest = np.setdiff1d(first.sizes, plain.sizes).min(initial=first.base)
    base = min(max(narrowest, (placer.volume / (_FIRST_EVEN * budget)) ** (1 / placer.dim)), first.base)
    aim = accuracy * (_AIM_ON_A_LINE if placer.dim == 1 else 1.0)
    found, remedy = refine(uniform(base, placer.dim), evenly, aim, budget, rounds)
    return Refined(found.payload, found.estimate, [], f"{remedy} {why}")


class _Pairs(Generic[Payload]):
    """Solves on a grading, and on one that is finer everywhere. Their difference shows the error.

    Along a solid's inward edges, stencils are the more exact if the solution is smooth there, and balances
    if it is not. So balances are tried whenever stencils gain little, and kept once they do better.
    """

    def __init__(self, placer: Placer, solvers: Solvers[Payload], accuracy: float) -> None:
        self._placer, self._solvers, self._accuracy = placer, solvers, accuracy
        self._has_holes, self._is_balanced, self._last_error = False, False, 0.0
        self._last: Payload | None = None
        self._beside_corners = 0.0

    def attempt(self, grading: Grading) -> Attempt[tuple[Payload, list[Compared]]]:
        found = self._pair(grading, self._is_balanced)
        is_slow = found.estimate.error > max(self._accuracy, self._last_error / _BRISK)
        if is_slow and self._has_holes and self._placer.dim == 3 and not self._is_balanced:
            other = self._pair(grading, True)
            if other.estimate.error < found.estimate.error:
                found, self._is_balanced = other, True
        self._last_error = found.estimate.error
        return found

    def _pair(self, grading: Grading, is_balanced: bool) -> Attempt[tuple[Payload, list[Compared]]]:
        self._beside_corners = self._beside_corners or grading.base / 2
        _, coarse, corners = self._solved(grading, is_balanced)
        finer = grading.scaled(1 / _FINER[self._placer.dim - 1])
        # A singular corner's error falls slowly, so the two must differ more there.
        if self._placer.dim == 2:
            sizes = finer.sizes_at(corners)
            finer = finer.with_seeds(
                corners[sizes < _GRADED * finer.base], sizes[sizes < _GRADED * finer.base] / 2
            )
        payload, fine, corners = self._solved(finer, is_balanced)
        errors = [
            compared(a, b.solved, corners, self._beside_corners) for a, b in zip(fine, coarse, strict=True)
        ]
        x, indicators = fine[0].solved.system.space.points, sum(each.indicators for each in errors)
        return Attempt(
            (payload, errors),
            max((each.estimate for each in errors), key=lambda estimate: estimate.error),
            len(x),
            lambda gain, growth: refined(grading, x, np.asarray(indicators), corners, gain, growth),
        )

    def _solved(self, grading: Grading, is_balanced: bool) -> tuple[Payload, list[Judged], ndarray]:
        placer, placed = self._placer, self._placer.placed(grading)
        self._has_holes = bool(placed.holes)
        refinement = placer.refinement(grading, placed.holes if is_balanced else ())
        self._last, states = self._solvers.on_stencils(
            lambda own: placer.on_points(own, placed), refinement, self._last
        )
        return self._last, states, placed.corners
