"""How far a plan's density is from the exact one, and which rank would bring it nearer.

The KL divergence of the factor is the sum, over its rows, of ½ log(v / v*): v is a row's variance given its
parents, and v* that given all earlier rows. For a sample of rows we take v* from several times as many rows,
chosen by the kernel. That gives the expected error of the loss for each row, from below.
"""

import numpy as np
import torch
from numpy import ndarray

from ..._factor.remainder import LowRank, Remainder
from ..._posterior.interpolation import appended
from ..._sparsity.graph import exhaustive
from ..._sparsity.pattern import ranges
from ..._sparsity.plan import Plan
from .repeats import Merged
from .sites import Explained

_SAMPLE = 48  # rows, which gives the mean to about a fifth
_WIDENING, _MOST_ADDED = 3, 360  # rows for each parent, and in all, that the reference adds
_COARSEST = 64  # rows that the reference adds too, for what reaches everywhere
_RESOLUTION = 1e-10  # of a row's variance; below it the nugget speaks
# What may change before the check is repeated: the squared distance to parents, and the noise's share.
_MOVED = np.log([1.5**2, 3.0])
_WATCHED, _FOLLOWED = 32, 64  # of each sampled row's parents: for the signature, and for their own parents

RANKS = (32, 64, 128, 192, 256, 320)
# In loss for each row. A rank of 20 costs about as much as the sparse factor does.
_PRICE_OF_RANK = 3e-5


class Sample:
    """A sample of rows from all levels of a plan, with their parents, from which its error is estimated."""

    def __init__(self, plan: Plan) -> None:
        count = min(_SAMPLE, len(plan))
        places = ((np.arange(count) + np.random.default_rng(0).random(count)) * len(plan) / count).astype(int)
        self._plan, self._places, self._rows = plan, places, plan.order[places]
        self._parents = [self._parents_of(plan.slots[row, None]) for row in self._rows]
        watched = _padded([parents[:: len(parents) // _WATCHED + 1] for parents in self._parents])
        self._watched = _renumbered(self._rows, watched)

    def _parents_of(self, slots: ndarray) -> ndarray:
        pattern = self._plan.pattern
        supernodes = np.searchsorted(pattern.first, slots, side="right") - 1
        starts, firsts = pattern.parent_start[supernodes], pattern.first[supernodes]
        others = pattern.parents[ranges(starts, pattern.parent_start[supernodes + 1] - starts)]
        return self._plan.rows[np.concatenate([others, ranges(firsts, slots - firsts)])]

    @torch.no_grad()
    def signature(self, data: Merged) -> list[ndarray]:
        """The logarithms of what the error depends on, cheap enough for every step.

        These are 1 − ρ² for the correlations ρ of the sampled rows with their parents, and their noise over
        their variance.
        """
        used, own, parents = self._watched
        rows = Remainder.of(data.covariance, data.noise).take(used)
        variances = rows.covariance.diagonal().clamp_min(1e-150).cpu().numpy()
        correlations = np.square(rows.in_pairs(own, rows, parents)) / (
            variances[own, None] * variances[parents]
        )
        shares = rows.noise.cpu().numpy()[own] / variances[own]
        return [np.log(np.maximum(each, _RESOLUTION)) for each in (1 - correlations[parents >= 0], shares)]

    @torch.no_grad()
    def error(self, data: Merged, pivots: ndarray) -> float:
        """The estimated KL divergence for each row, of the plan with the low-rank part of these pivots."""
        part = LowRank(data.covariance, data.noise, pivots)
        rows, own, pools = _gathered(data, self._rows, self._pools(data, part), part)
        is_parent = np.arange(pools.shape[1]) < np.array([len(each) for each in self._parents])[:, None]
        return _divergence(rows, own, np.where(is_parent, pools, -1), pools)

    @torch.no_grad()
    def best_rank(self, data: Merged, pivots: ndarray) -> int:
        """How many of the pivots pay, if the neighbours are then chosen by the remainder."""
        part = LowRank(data.covariance, data.noise, pivots)
        rows, own, pools = _gathered(data, self._rows, self._pools(data, None), part)
        is_parent = np.arange(pools.shape[1]) < np.array([len(each) for each in self._parents])[:, None]

        def cost(rank: int) -> float:
            remainder = Remainder(rows.covariance, rows.noise, rows.low_rank[:, :rank].contiguous())
            scores = np.where(pools < 0, -1.0, Explained(remainder, remainder).in_pairs(own, pools))
            best = np.take_along_axis(pools, np.argsort(-scores, axis=1, kind="stable"), 1)
            return _divergence(remainder, own, np.where(is_parent, best, -1), pools) + _PRICE_OF_RANK * rank

        return min(sorted({0, *(min(rank, len(pivots)) for rank in RANKS)}), key=cost)

    def _pools(self, data: Merged, part: LowRank | None) -> ndarray:
        """For each row, its parents and then the other earlier rows of the reference."""
        plan, count = self._plan, min(_WIDENING * max(map(len, self._parents)), _MOST_ADDED) or 1
        if data.problem.maker.is_local:  # then the parents' parents hold the best, and no search is needed
            near = [
                np.unique(self._parents_of(plan.slots[each[:: len(each) // _FOLLOWED + 1]]))
                for each in self._parents
            ]
            rows, own, others = _gathered(data, self._rows, candidates := _padded(near), part)
            scores = np.where(others < 0, -1.0, Explained(rows, rows).in_pairs(own, others))
            found = np.take_along_axis(candidates, np.argsort(-scores, axis=1)[:, : count + count // 3], 1)
        else:
            rows = Remainder.of(data.covariance, data.noise, part).take(plan.order)
            found = exhaustive(Explained(rows, rows), self._places, self._places, count + count // 3).points
            found = np.where(found < 0, -1, plan.order[found])
        pools = []
        for place, parents, best in zip(self._places, self._parents, found, strict=True):
            added = np.concatenate([best[best >= 0], plan.order[: min(place, _COARSEST)]])
            pools.append(np.concatenate([parents, np.setdiff1d(added, parents)]))
        return _padded(pools)


def has_moved(before: list[ndarray], after: list[ndarray]) -> bool:
    """Whether two signatures differ by so much that the plan should be checked again."""
    return any(
        len(a) and np.quantile(np.abs(a - b), 0.9) > limit
        for a, b, limit in zip(before, after, _MOVED, strict=True)
    )


def _padded(lines: list[ndarray]) -> ndarray:
    out = np.full((len(lines), max(1, *map(len, lines))), -1)
    for line, values in zip(out, lines, strict=True):
        line[: len(values)] = values
    return out


def _renumbered(own: ndarray, others: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The distinct rows that two arrays name, and both arrays as places among those. −1 stays −1."""
    used, places = np.unique(np.concatenate([own, others[others >= 0]]), return_inverse=True)
    renumbered = np.full(others.shape, -1)
    renumbered[others >= 0] = places[len(own) :]
    return used, places[: len(own)], renumbered


def _gathered(
    data: Merged, own: ndarray, others: ndarray, part: LowRank | None = None
) -> tuple[Remainder, ndarray, ndarray]:
    """Only the rows that are named, and the two arrays in their numbering."""
    used, own, others = _renumbered(own, others)
    rows = Remainder.of(data.covariance, data.noise).take(used)
    return Remainder.of(rows.covariance, rows.noise, part), own, others


def _divergence(rows: Remainder, own: ndarray, parents: ndarray, pools: ndarray) -> float:
    """The mean of ½ log(v / v*) over the rows `own`, for their variances given `parents` and `pools`."""
    differs = (pools >= 0).sum(1) > (parents >= 0).sum(1)
    if not differs.any():
        return 0.0
    new = rows.take(own[differs])

    def variances(given: ndarray) -> torch.Tensor:
        is_given, widths = given >= 0, np.ones(len(new), np.int64)
        left = appended(rows, new, widths, given[is_given], is_given.sum(1)).remainder_variance()
        return left + _RESOLUTION * new.covariance.diagonal()

    return float((variances(parents[differs]) / variances(pools[differs])).log().sum()) / (2 * len(own))
