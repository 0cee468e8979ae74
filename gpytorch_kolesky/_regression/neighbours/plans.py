"""Keeping a plan between training steps, and renewing it without stalling a line search.

A plan serves until the inputs or the hyperparameters have changed who is near whom. A new plan moves the loss
a little, up or down. A jump down harms no optimizer, but a jump up can make every short step fail. So the
plan of the lowest loss so far is kept beside the latest, and it goes on serving near that lowest point for as
long as a new one would only raise the loss by a trifle.
"""

import functools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..._kernels.structure import Member
from ..._sparsity.drift import STALE, ScaledPoints
from ..distributed import Ranks
from ..problem import Problem
from .arrangement import Arrangement

QuadraticAndLogdet = tuple[Tensor, Tensor]  # a quadratic form for each vector, and the log-determinant

_TRIFLE = 0.01  # of the loss for each row: half the accuracy that the manual states


@dataclass
class _Entry:
    made: Arrangement
    observed: ndarray | None
    is_learned: bool  # only then does the plan hold for other values of the inputs
    checked_at: ScaledPoints
    lowest_at: ScaledPoints
    lowest: float = math.inf

    def is_for(self, problem: Problem, now: ScaledPoints) -> bool:
        inputs = self.checked_at.inputs
        return np.array_equal(self.observed, problem.observed) and (  # type: ignore[arg-type]
            inputs.shape == now.inputs.shape
            if self.is_learned
            else inputs is now.inputs and not problem.x.requires_grad
        )


class PlanCache:
    """At most two plans for each member of a batch. Never copied or saved: they can always be made again.

    Ranks keep a plan only if all would keep the same one. Otherwise all start afresh, from the same data.
    """

    def __init__(self, ranks: Ranks | None = None) -> None:
        self._ranks = ranks or Ranks()
        self._entries: dict[Member, list[_Entry]] = {}  # the lowest loss first

    def get(self, problem: Problem, make: Callable[[], Arrangement]) -> Arrangement:
        """A kept arrangement that serves the problem, or else `make()`. For a solve, which is exact."""
        return self._choose(problem, make)[0].made

    def density(
        self,
        problem: Problem,
        make: Callable[[], Arrangement],
        terms: Callable[[Callable[[], Arrangement]], QuadraticAndLogdet],
    ) -> QuadraticAndLogdet:
        """The likelihood's `terms(plan)`, under an arrangement that keeps line searches from stalling.

        `terms` calls `plan()` if it needs an arrangement, and may be called twice. `make()` makes a new one.
        """
        choose = functools.cache(lambda: self._choose(problem, make))
        result = terms(lambda: choose()[0].made)
        if not choose.cache_info().currsize:
            return result
        entry, now = choose()
        entries, loss = self._entries[problem.key], _loss(result, problem)
        best = entries[0]
        if (
            entry is not best
            and 0 <= loss - best.lowest <= _TRIFLE
            and self._ranks.agree(problem.x.device, is_near := best.lowest_at.drift(now) <= STALE)
            and is_near
        ):
            entry, best.checked_at = best, now
            best.made.keep_for(problem)
            result = terms(lambda: best.made)
            loss = _loss(result, problem)
        if loss < entry.lowest:
            entry.lowest, entry.lowest_at = loss, now
            entries.sort(key=lambda each: each.lowest)
        return result

    def _choose(self, problem: Problem, make: Callable[[], Arrangement]) -> tuple[_Entry, ScaledPoints]:
        entries, inputs = self._entries.get(problem.key, []), problem.x.detach().cpu().numpy()
        known = (each.checked_at.inputs for each in entries if np.array_equal(each.checked_at.inputs, inputs))
        now = ScaledPoints(
            same if (same := next(known, None)) is not None else inputs.copy(), problem.maker.metric
        )
        entries = [entry for entry in entries if entry.is_for(problem, now)]
        chosen = next(
            (
                entry
                for entry in entries
                if entry.checked_at.drift(now) <= STALE and entry.made.serves(problem)
            ),
            None,
        )
        if self._ranks.count > 1:
            state = [(entry.made.checksum, entry.lowest, entry is chosen) for entry in entries]
            if not self._ranks.agree(problem.x.device, zlib.crc32(repr(state).encode())):
                entries, chosen = [], None
        if chosen is None:
            chosen = _Entry(make(), problem.observed, problem.x.requires_grad, now, now)
            entries = [*entries[:1], chosen]
        self._entries[problem.key] = entries
        return chosen, now


def _loss(terms: QuadraticAndLogdet, problem: Problem) -> float:
    quadratic, logdet = (term.detach() for term in terms)
    return float((quadratic.mean() + logdet) / (2 * len(problem.rows))) if len(quadratic) else math.inf
