"""The posterior from hundreds of noisy neighbours of each new point, beside a low-rank part.

Write the function as Lu + r. All the data give the weights u the posterior N(û, (RRᵀ)⁻¹), through the sparse
factor. Given u, a new row's remainder r is kriged from its neighbours with weights B. With h = L* − BL, the
mean is By + hû, and the variance is that of the kriging plus |hR⁻ᵀ|².
"""

import functools
import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._compiled.threads import offsets
from ..._factor.covariance import index_on
from ..._factor.loops.sweeps import PRODUCT
from ..._factor.remainder import LowRank, Remainder
from ..._factor.sparse_cholesky import Factor
from ..._memory import require_memory
from ..._posterior.interpolation import Interpolation, Query, appended
from ..._posterior.uncertainty import in_chunks
from ..._progress import progress_bar
from ..._sparsity.graph import earlier_neighbours
from ..._sparsity.options import Neighbors
from ..._sparsity.pattern import LARGEST_BLOCK
from ..._sparsity.plan import Plan, inverse_permutation
from ..neighbours.arrangement import arrange, largest_rank
from ..neighbours.repeats import Merged
from ..neighbours.sites import Explained, Sites, guesses_from
from .convergence import Moments, missing
from .query import query_of

_MOST = 16  # times the count of `Neighbors`; up to twice as many rows where a point has several
_ENOUGH = 0.1  # posterior standard deviations: more neighbours are not worth their time
_LEFT = 0.5  # of what the last doubling took from a variance, all later ones take about this much
_HELD_OUT = 24  # points, on which the number of neighbours is chosen
_ENTRIES_AT_ONCE = 2**21


class _Estimator:
    """For one set of pivots."""

    def __init__(self, data: Merged, targets: Tensor, plan: Plan, pivots: ndarray) -> None:
        self.part, self._targets = LowRank(data.covariance, data.noise, pivots), targets
        self._known = Remainder.of(data.covariance, data.noise, self.part)
        basis, white = self._known.low_rank, targets
        self._factor = functools.partial(Factor.of, data.covariance, plan, data.noise, basis)
        if basis.shape[1]:
            factor = self._factor()
            basis, white = factor.whiten(basis), factor.whiten(targets)
        identity = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
        self._root = torch.linalg.cholesky(identity + basis.T @ basis)
        self._weights = torch.cholesky_solve(basis.T @ white, self._root)

    def given(
        self, query: Query, parents: tuple[ndarray, ndarray], **jointly: ndarray
    ) -> tuple[Interpolation, Tensor]:
        """B, and h."""
        new = Remainder.of(query.covariance, None, self.part)
        kriging = appended(self._known, new, np.full(len(query.points), query.outputs), *parents, **jointly)
        return kriging, new.low_rank - kriging.of_used(kriging.joint.low_rank[: len(kriging.used)])

    def spread(self, unexplained: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root.T, unexplained, upper=True, left=False)

    def moments(self, query: Query, parents: tuple[ndarray, ndarray]) -> Moments:
        kriging, unexplained = self.given(query, parents)
        return Moments(
            kriging.of(self._targets) + unexplained @ self._weights,
            kriging.remainder_variance() + self.spread(unexplained).square().sum(1),
        )

    def removals(self) -> tuple[Tensor, Tensor]:
        """How leaving row j out changes u: by sⱼsⱼᵀ in the covariance of Rᵀu, and by −sⱼtⱼᵀ in its mean.

        Returns s, (rows, rank), and t, (rows, k). With P = UUᵀ, the row's part of RRᵀ is (PL)ⱼᵀ(PL)ⱼ / Pⱼⱼ.
        """
        factor, basis = self._factor(), self._known.low_rank
        squares = Factor(factor.plan, factor.values.square())
        diagonal, spread = (
            squares.apply(basis.new_ones(len(basis), 1), PRODUCT),
            self.spread(factor.precision(basis)),
        )
        scale = (diagonal - spread.square().sum(1, keepdim=True)).clamp_min(1e-14 * diagonal).rsqrt()
        return scale * spread, scale * factor.precision(self._targets - basis @ self._weights)

    def moments_without(
        self, query: Query, parents: tuple[ndarray, ndarray], s: Tensor, t: Tensor
    ) -> Moments:
        """Of data rows that are not among their own parents, given their rows of `removals`."""
        kriging, unexplained = self.given(query, parents)
        spread = self.spread(unexplained)
        change = (spread * s).sum(1)
        return Moments(
            kriging.of(self._targets) + unexplained @ self._weights - change[:, None] * t,
            kriging.remainder_variance() + spread.square().sum(1) + change.square(),
        )


class KrigingPosterior:
    """`error` estimates the means' RMS error among the data, in posterior standard deviations."""

    def __init__(self, data: Merged, targets: Tensor, count: int, rank: int | None) -> None:
        # This is built once, and a mean gains more from the rank than the loss does.
        rank = 2 * (largest_rank(len(data.noise)) if rank is None else rank)
        arrangement = arrange(data.problem, Neighbors(count), rank, is_reported=False)
        plan, pivots = arrangement.plan, arrangement.pivots
        self._data, self._count, self._has_graph = data, count, data.has_grad or targets.requires_grad
        self._estimator = _Estimator(data, targets, plan, pivots)
        self._sites = Sites(data, plan, self._estimator.part)
        self._last: tuple[Tensor, Tensor] | None = None
        with torch.no_grad():
            self._halved = _Estimator(data, targets, plan, pivots[: len(pivots) // 2])
            self._neighbours, self.error = self._choose_neighbours()

    def _choose_neighbours(self) -> tuple[int, float]:
        """On data points, each held out in turn, so that no result depends on what else is asked for."""
        data, rows_each = self._data, len(self._data.noise) / len(self._sites)
        most = int(min(_MOST * self._count * min(1, 2 / rows_each), LARGEST_BLOCK / 4 / rows_each))
        own = np.random.default_rng(0).permutation(len(self._sites))[:_HELD_OUT]
        query = query_of(data.problem.maker, data.x[index_on(self._sites.examples[own], data.x.device)])
        found = self._nearest(query, 2 * most + 1)
        for count in (max(most // 4, 2), max(most // 2, 2), max(most, 2)):
            if (error := self._error(query, found, count, own[:, None])) <= _ENOUGH:
                break
        return count, error

    def _error(self, query: Query, found: ndarray, count: int, without: ndarray | int = -1) -> float:
        def moments(wanted: int) -> Moments:
            sites = found[:, :wanted]
            if wanted > count:  # the most correlated may all tell the same, as a group's members do
                near = self._sites.nearest_in_space(query.points, count // 4 + 1)
                sites = np.hstack([sites, np.where((near[:, :, None] == sites[:, None]).any(2), -1, near)])
            return self._estimator.moments(query, self._sites.rows_at(np.where(sites == without, -1, sites)))

        return missing(moments, count)

    @torch.no_grad()
    def error_at(self, x: Tensor) -> float:
        """Like `error`, at these few points: a forecast may need more than the data do."""
        query = query_of(self._data.problem.maker, x)
        found = self._nearest(query, 2 * self._neighbours)
        # No number of neighbours shows what û misses. Half the rank misses about twice as much.
        parents = self._sites.rows_at(found[:, : self._neighbours])
        ours, theirs = (each.moments(query, parents) for each in (self._estimator, self._halved))
        squares = (ours.mean - theirs.mean).square() / ours.variance.clamp_min(1e-100)[:, None]
        return math.hypot(self._error(query, found, self._neighbours), float(squares.mean().sqrt()) / 2)

    @torch.no_grad()
    def excess_at(self, x: Tensor, variances: Tensor) -> Tensor:
        """Roughly how far these variances of the rows at x are too large, as a share of themselves."""
        query = query_of(self._data.problem.maker, x)
        halved = self._estimator.moments(
            query, self._sites.rows_at(self._nearest(query, self._neighbours // 2))
        )
        return _LEFT * (halved.variance / variances.clamp_min(1e-100) - 1)

    @torch.no_grad()
    def _nearest(self, query: Query, count: int) -> ndarray:
        return self._sites.nearest_to(
            Remainder.of(query.proxies, None, self._estimator.part), query.points, count
        )

    def _parents(self, query: Query) -> tuple[ndarray, ndarray]:
        return self._sites.rows_at(self._nearest(query, self._neighbours))

    def _mean_and_variance(self, x: Tensor) -> Tensor:
        """(rows, targets + 1). They come from the same blocks, so a call for one keeps the other."""
        has_graph = torch.is_grad_enabled() and (x.requires_grad or self._has_graph)
        if not has_graph and (last := self._last) is not None and torch.equal(last[0], x):
            return last[1].clone()

        def compute(part: Query) -> Tensor:
            return torch.column_stack(self._estimator.moments(part, self._parents(part)))

        query = query_of(self._data.problem.maker, x)
        result = in_chunks(
            query, max(1, _ENTRIES_AT_ONCE // (self._neighbours * query.outputs**2)), compute, "Predicting"
        )
        self._last = None if has_graph else (x.detach().clone(), result)
        return result

    def mean(self, x: Tensor) -> Tensor:
        return self._mean_and_variance(x)[:, :-1]

    def variance(self, x: Tensor) -> Tensor:
        return self._mean_and_variance(x)[:, -1]

    def leave_one_out(self) -> Moments:
        """Each distinct row given the others, at the cost of a prediction there."""
        data, removals, parts = self._data, self._estimator.removals(), []
        size, step = len(data.noise), max(1, _ENTRIES_AT_ONCE // self._neighbours // 4)
        with progress_bar(size, "Leaving out", " rows") as bar:
            for rows in np.split(np.arange(size), np.arange(step, size, step)):
                own = slice(rows[0], rows[-1] + 1)
                proxies = data.problem.maker.proxies(data.x[own].detach())
                query = Query(data.covariance.take(rows), data.layout.points[rows], proxies)
                parents, counts = self._parents(query)
                is_other = parents != np.repeat(rows, counts)
                others = parents[is_other], np.add.reduceat(is_other, offsets(counts)[:-1], dtype=np.int64)
                parts.append(
                    self._estimator.moments_without(query, others, *(each[own] for each in removals))
                )
                bar.update(len(rows))
        return Moments(*map(torch.cat, zip(*parts, strict=True)))

    def covariance_times(self, x: Tensor, vectors: Tensor) -> Tensor:
        query = query_of(self._data.problem.maker, x)
        kriging, unexplained = self._estimator.given(query, self._parents(query))
        spread = self._estimator.spread(unexplained)
        return kriging.remainder_covariance_times(vectors) + spread @ (spread.T @ vectors)

    def samples(self, x: Tensor, count: int) -> Tensor:
        """(new rows, count) centred joint draws. New points also condition on each other."""
        query, size = query_of(self._data.problem.maker, x), len(x)
        needed = 40 * size * self._neighbours * query.outputs**2
        require_memory(needed, f"Joint samples at {size:,} points", "Sample fewer points at once.")
        sequence = np.random.default_rng(0).permutation(size)
        with torch.no_grad():
            proxies = Remainder.of(query.proxies.take(sequence), None, self._estimator.part)
            guess = guesses_from(query.points[sequence])
            found = earlier_neighbours(Explained(proxies, proxies), size, self._count, guess).points
        earlier = np.where(found < 0, -1, sequence[found])[inverse_permutation(sequence)]
        kriging, unexplained = self._estimator.given(
            query, self._parents(query), earlier=earlier, sequence=sequence
        )
        spread = self._estimator.spread(unexplained)
        white = spread.new_empty(sum(spread.shape), count).normal_()
        return kriging.remainder(white[: len(spread)]) + spread @ white[len(spread) :]
