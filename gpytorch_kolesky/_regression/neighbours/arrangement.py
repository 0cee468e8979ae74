"""What is fixed between training steps: which rows repeat, the plan, and the low-rank part's pivots."""

import functools
import math
import zlib
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray

from ..._compiled.threads import offsets
from ..._errors import warn
from ..._factor.remainder import LowRank, draw_pivots, require_room_for_rank
from ..._sparsity.options import Neighbors, Radius, Sparsity
from ..._sparsity.pattern import Pattern
from ..._sparsity.plan import Plan, plan_rows
from ..problem import Problem
from .check import RANKS, Sample, has_moved
from .repeats import Merged, Repeats
from .sites import Sites

# Errors of the loss for each row, as the check estimates them. It is low by up to a half.
_NEGLIGIBLE, _REPORTED = 0.01, 0.05
_WORSE = 1.5  # times the error that a plan began with; the check's own scatter is less
_MOST_ENTRIES = 2**26  # of a low-rank part that nobody asked for; a step holds about six copies
_FULL = Radius(math.inf, aggregation=1e100, k=1)  # one supernode
_PRECONDITIONER_ROWS, _PRECONDITIONER_POINTS = 180, (20, 60)  # in a column, by default
_NO_PIVOTS = np.empty(0, np.int64)


@dataclass
class Arrangement:
    """The discrete choices of LLᵀ + (UUᵀ)⁻¹. Given them, the density is smooth in the hyperparameters."""

    repeats: Repeats | None
    plan: Plan  # of the distinct rows
    pivots: ndarray
    sample: Sample | None = None  # None if the plan is never checked
    is_reported: bool = False
    error: float = 0.0  # when it was made
    signature: list[ndarray] | None = None  # at the last check
    _parts: dict[tuple[int, int], tuple[Pattern, ndarray]] = field(
        default_factory=dict, init=False, repr=False
    )

    def part(self, start: int, stop: int) -> tuple[Pattern, ndarray]:
        """The supernodes start:stop as a pattern of just the rows that they read, and those rows."""
        pattern, rows = self.plan.pattern, self.plan.rows
        if stop - start == len(pattern.first) - 1:
            return pattern, rows
        if (start, stop) not in self._parts:
            pattern, is_read = pattern.part(start, stop), np.zeros(len(rows), bool)
            is_read[pattern.parents] = is_read[pattern.first[0] : pattern.first[-1]] = True
            places = offsets(is_read)
            pattern = pattern._replace(
                first=places[pattern.first], parents=places.astype(np.uint32)[pattern.parents]
            )
            self._parts[start, stop] = pattern, rows[is_read]
        return self._parts[start, stop]

    @functools.cached_property
    def checksum(self) -> int:
        """Of the plan and the pivots, by which ranks compare theirs."""
        arrays = *self.plan.pattern, self.plan.rows, self.pivots
        return functools.reduce(lambda total, each: zlib.crc32(each.tobytes(), total), arrays, 0)

    def serves(self, problem: Problem) -> bool:
        """Whether it is about as good for these hyperparameters as for those that it was made for."""
        if self.sample is None:
            return True
        data = Merged(problem, self.repeats)
        if self.signature is not None and not has_moved(self.signature, self.sample.signature(data)):
            return True
        if (error := self.sample.error(data, self.pivots)) > max(_NEGLIGIBLE, _WORSE * self.error):
            return False
        self.keep_for(problem)
        self.report(error)
        return True

    def keep_for(self, problem: Problem) -> None:
        """Note that the arrangement serves this problem, so that it is checked again only far from it."""
        self.signature = None if self.sample is None else self.sample.signature(Merged(problem, self.repeats))

    def report(self, error: float) -> None:
        """Warn if this estimate of the loss's error for each row is too large."""
        if self.is_reported and error > _REPORTED:
            warn(
                f"The neighbors screen poorly: VecchiaKernel's loss differs from the exact GP's by roughly "
                f"{error:.1g} for each target or more, with a low-rank part of rank {len(self.pivots)}. "
                "Raise `rank`, or the count of `sparsity=Neighbors(count)`; or use PreconditionedKernel."
            )


def largest_rank(rows: int) -> int:
    """The largest rank of a low-rank part that is tried without being asked for."""
    return min(RANKS[-1], rows // 4, _MOST_ENTRIES // rows)


def arrange(
    problem: Problem,
    sparsity: Sparsity | None,
    rank: int | None,
    *,
    merges: bool = True,
    is_reported: bool = True,
) -> Arrangement:
    """The repeats, the order, the neighbours and the pivots for a problem's Vecchia likelihood.

    `rank=None` chooses the rank. Repeated rows are merged if it `merges`, and a large estimate of the error
    gives a warning if it `is_reported`.
    """
    require_room_for_rank(len(problem.rows), rank or 0, problem.has_grad)
    if sparsity is None:
        # For few points, one block of them all is less work than a block for each.
        sparsity = _FULL if len(problem.x) ** 2 <= (Neighbors().count + 1) ** 3 else Neighbors()
    data = Merged(problem.with_values(), problem.repeats() if merges else None)
    plan = plan_rows(data.layout, sparsity)
    if plan.pattern.nnz == len(plan) * (len(plan) + 1) // 2:
        return Arrangement(data.repeats, plan, _NO_PIVOTS)
    sample, pivots, error = Sample(plan), _NO_PIVOTS, math.inf
    if problem.maker.is_local and not rank:
        error = sample.error(data, pivots)
    if rank:
        pivots = draw_pivots(data.covariance, data.noise, rank)
    elif rank is None and error > _NEGLIGIBLE and isinstance(sparsity, Neighbors):
        pivots = draw_pivots(data.covariance, data.noise, largest_rank(len(plan)))
        pivots = pivots[: sample.best_rank(data, pivots)]
    if len(pivots) or not problem.maker.is_local:
        plan = _by_kernel(data, plan, sparsity, pivots)
        error = (sample := Sample(plan)).error(data, pivots)
    arrangement = Arrangement(data.repeats, plan, pivots, sample, is_reported, error)
    arrangement.keep_for(problem)
    arrangement.report(error)
    return arrangement


def arrange_preconditioner(problem: Problem, sparsity: Sparsity | None, rank: int) -> Arrangement:
    """The order and neighbours of the exact GP's preconditioner. Its pivots are the first `rank` rows."""
    require_room_for_rank(len(problem.rows), min(rank, len(problem.rows) // 2), problem.has_grad)
    data = Merged(problem.with_values(), None)
    # Beside quadratic products a wide pattern costs little, and it steadies the log-determinant.
    sparsity = sparsity or Neighbors(
        int(np.clip(_PRECONDITIONER_ROWS // data.layout.capacity, *_PRECONDITIONER_POINTS))
    )
    plan = plan_rows(data.layout, sparsity)
    if problem.maker.is_local:
        return Arrangement(None, plan, _NO_PIVOTS)
    pivots = draw_pivots(data.covariance, data.noise, min(rank, len(plan) // 2))
    plan = _by_kernel(data, plan, sparsity, pivots)
    arrangement = Arrangement(None, plan, pivots, sample := Sample(plan), error=sample.error(data, pivots))
    arrangement.keep_for(problem)
    return arrangement


@torch.no_grad()
def _by_kernel(data: Merged, plan: Plan, sparsity: Sparsity, pivots: ndarray) -> Plan:
    """The plan with its neighbours chosen anew, by the kernel less its low-rank part."""
    if isinstance(sparsity, Radius):  # which is defined by lengths
        return plan
    return Sites(data, plan, LowRank(data.covariance, data.noise, pivots)).by_kernel(sparsity.count, pivots)
