"""The points that a problem is solved on, the engine that suits it, and the way to finer ones."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from .._engines.base import Discretization, Engine, choose
from .._problem.blocks import INSIDE
from .._problem.collocation.assembly import merged_points
from .._problem.collocation.cloud import PointCloud
from .._problem.collocation.space import CollocationSpace
from .._problem.conditions import Condition
from .._problem.placement import Placement
from .._problem.problem import Problem
from .grading import ASKED, Grading, uniform
from .marking import ORDER, refined
from .messages import FOR_POINTS
from .oscillation import resolving_data
from .placer import Placer
from .stretch import stretch_of

SHRINKING = (2.5, 1.5, 1.35)  # of an even spacing, by dimension, so that the points more than double
_FINER = (2.0, 1.4, 1.3)  # by dimension: the coarser spacing of a pair of solves, over the finer
_OF_A_KINK = 1.5  # the power of the spacing at which the RMS error of a function with a kink falls
_GRADED = 0.2  # of the base spacing: a corner that needs less is singular
_FIRST_EVEN = 0.15  # of the budget: the most that the data may ask of the first even points
_WORTHWHILE = 1.25  # the least growth of the points for which there is another round
_log = logging.getLogger("gpytorch_kolesky")


@dataclass(frozen=True, eq=False)
class Resolution:
    """A problem with its engine and its points.

    Attributes:
        problem: what the user wrote.
        engine: the chosen one.
        placer: lays the points; None if the user gave them.
        grading: their spacing; None likewise.
        why_even: for a warning, why points on a domain are not graded; empty if they are.
        reused: discretizations on these points that were made earlier, if there are any.
    """

    problem: Problem
    engine: Engine
    placer: Placer | None = None
    grading: Grading | None = None
    why_even: str = ""
    reused: Sequence[Discretization] = ()

    @classmethod
    def first(
        cls,
        problem: Problem,
        engines: Sequence[Engine],
        method: Any,
        accuracy: float,
        earlier: "Resolution | None" = None,
    ) -> "Resolution":
        """The user's own points, or on domains the coarsest that see the geometry and the data.

        An `earlier` one on the same domains spares their survey, and changes nothing else.
        """
        if not problem.is_on_domains:
            return cls(problem, choose(engines, method, problem, None)[0])
        for stretch in stretch_of(problem.conditions, problem.unknowns), None:
            known = earlier.placer if earlier else None
            placer = (
                known
                if known and known.serves(problem.conditions) and known.has(stretch)
                else Placer(problem.conditions, stretch)
            )
            grading = placer.first_grading(accuracy, problem.is_in_time)
            engine, reason = choose(engines, method, problem, placer.placed(grading))
            # A kernel has a lengthscale for each axis, and cannot follow a shear.
            if engine.compares or placer.stretch is None or not np.tril(placer.stretch, -1).any():
                break
        if engine.compares:
            return cls(problem, engine, placer, grading).for_data([problem.conditions], accuracy)
        reason = reason or 'method="gp" was asked for'
        _log.info(why := f"The points are even, with none added at corners or fronts, since {reason}.")
        even = cls(problem, engine, placer, uniform(grading.base, placer.dim), why)
        return even.for_data([problem.conditions], accuracy)

    def for_data(self, variants: Sequence[Sequence[Condition]], accuracy: float) -> "Resolution":
        """Fine enough for the data of each variant of the conditions, such as those at several times."""
        if self.placer is None or self.grading is None:
            return self
        grading, placer = self.grading, self.placer
        for conditions in variants:
            grading = resolving_data(grading, placer, conditions, self.problem.unknowns, accuracy)
        if not self.engine.compares and grading is not self.grading:
            finest = (placer.volume / (_FIRST_EVEN * self.budget)) ** (1 / placer.dim)
            grading = uniform(min(max(grading.sizes.min(initial=np.inf), finest), grading.base), placer.dim)
        return self if grading is self.grading else self.at(grading)

    def at(self, grading: Grading) -> "Resolution":
        return replace(self, grading=grading, reused=())

    @property
    def budget(self) -> int:
        """The most points that refinement may use."""
        assert self.placer is not None
        return self.engine.budgets[self.placer.dim - 1] // len(self.problem.unknowns.kernels)

    @functools.cached_property
    def discretizations(self) -> list[Discretization]:
        """One; or for an engine that compares two solves, a coarser and then a finer."""
        return list(self.reused) or [self.engine.discretize(self.problem, own) for own in self._placements()]

    def _placements(self) -> list[Placement | None]:
        if self.placer is None or self.grading is None:
            return [None]
        coarse = self.placer.placed(self.grading)
        if not self.engine.compares:
            return [coarse]
        finer = self.grading.scaled(1 / _FINER[self.placer.dim - 1])
        if self.placer.dim == 2:  # A singular corner's error falls slowly, so the two must differ more there.
            corners = self.placer.in_metric(coarse.corners)
            is_singular = (sizes := finer.sizes_at(corners)) < _GRADED * finer.base
            finer = finer.with_seeds(corners[is_singular], sizes[is_singular] / 2)
        return [coarse, self.placer.placed(finer)]

    @property
    def is_at_budget(self) -> bool:
        """Whether no finer points are allowed, as none are if the user gave them."""
        return (
            self.placer is None
            or _WORTHWHILE * len(self.discretizations[-1].system.space.points) > self.budget
        )

    def refined(self, indicators: ndarray | None, gain: float, *, is_in_time: bool = False) -> "Resolution":
        """With an error about `gain` times smaller, as far as one round and the budget allow.

        `indicators` are the finest points' shares of the error. Without them all spacings shrink alike.
        """
        assert self.placer is not None and self.grading is not None
        finest, dim = self.discretizations[-1], self.placer.dim
        growth = self.budget / len(x := finest.system.space.points)
        if indicators is None or finest.placement is None:
            return self.at(self.grading.scaled(1 / min(SHRINKING[dim - 1], growth ** (1 / dim))))
        x, corners = self.placer.in_metric(x), self.placer.in_metric(finest.placement.corners)
        # On a line points cost little beside a second run, so they should do even for a kink.
        order = _OF_A_KINK if is_in_time and dim == 1 else ORDER[dim - 1]
        return self.at(refined(self.grading, x, indicators, corners, gain, growth, order))

    def shrunk(self) -> "Resolution":
        """With all spacings smaller, after a solve has failed on these points."""
        assert self.placer is not None and self.grading is not None
        return self.at(self.grading.scaled(1 / SHRINKING[self.placer.dim - 1]))

    def alternative(self) -> "Resolution | None":
        """These points under the engine's variant, if it has one for them."""
        placement = self.discretizations[-1].placement
        other = self.engine.alternative(placement) if placement else None
        return None if other is None else replace(self, engine=other, reused=())

    def remedy(self, reason: str) -> str:
        """What a warning about the error advises, where refinement stopped for this reason."""
        if self.placer is None:
            return FOR_POINTS
        advice = "Ask for less accuracy, or check the problem near that point."
        return f"The solver stopped at {reason}. {advice} {self.why_even}".strip()

    def serving(self, problem: Problem, method: Any) -> "Resolution | None":
        """These points and their discretizations, for a problem of the same form; None for any other."""
        if method not in (None, self.engine.name) or problem.is_on_domains != (self.placer is not None):
            return None
        if self.placer is not None and not self.placer.serves(problem.conditions):
            return None
        rebound = [own.rebound(problem) for own in self.discretizations]
        return (
            None
            if None in rebound
            else replace(self, problem=problem, reused=[own for own in rebound if own])
        )

    def some_points(self) -> ndarray:
        """(n, d): points of the conditions, with no discretization built on them."""
        placement = self.placer.placed(self.grading) if self.placer and self.grading else None
        return merged_points([own._x for own in self.problem.on_points(placement)])[0]

    def spaced_as(self, space: CollocationSpace) -> "Resolution":
        """With about the spacing of an earlier solution's points, if the solver lays them."""
        if self.placer is None or self.grading is None:
            return self
        is_inside, x = space.stages == INSIDE, self.placer.in_metric(space.points)
        gaps = PointCloud(x, space.stages).gaps[is_inside] * (
            _FINER[self.placer.dim - 1] if self.engine.compares else 1
        )
        grading = replace(self.grading, base=min(float(np.quantile(gaps, 0.9)), self.grading.base))
        return self.at(grading.with_seeds(x[is_inside], gaps / ASKED) if self.engine.compares else grading)
