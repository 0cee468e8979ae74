"""The posterior through the noise-free rows z: their posterior's sparse factor, then interpolation.

A new row is Bz + a remainder, where B reads a few rows around its point. So its mean is Bμ, and the
covariance of new rows is B(VVᵀ)⁻¹Bᵀ plus that of the remainders.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._factor.covariance import index_on
from ..._factor.remainder import Remainder
from ..._memory import require_memory
from ..._posterior.factor import PosteriorFactor
from ..._posterior.interpolation import Interpolator, Query, Weights
from ..._posterior.uncertainty import in_chunks
from ..neighbours.repeats import Merged
from .convergence import Moments
from .latent_check import LatentCheck
from .marginal import LatentSystem
from .query import query_of
from .widening import Widened, factor_for_variances, report, widened_where_needed

_ENTRIES_AT_ONCE = 2**22  # 32 MB for each array of a chunk
_FEWEST_COLUMNS = 32  # of a sweep, which then reads the factor once for four groups of lanes
_MOST_KEPT = 2**27  # weights, of 12 bytes each, that a mean keeps for the variance at the same points


class _Parts(NamedTuple):
    """What the variances at a chunk of points need."""

    weights: Weights
    remainder: Tensor  # (rows,) variances
    excess: float

    @classmethod
    def of(cls, new: Widened) -> "_Parts":
        return cls(new.interpolation.weights(), new.interpolation.remainder_variance(), new.excess.max())


class LatentPosterior:
    """Given the targets of the system's distinct rows. A new point reads about `count` near points."""

    _is_wide_enough = False  # U has passed its check, before a few rows were added

    def __init__(self, system: LatentSystem, targets: Tensor, count: int) -> None:
        self.system, self._maker, data = system, system.data.problem.maker, system.data
        self._targets, self._count = targets, count
        self._means, (covariance, layout) = system.means(targets), system.latent
        near, coarse = count * (1 if layout.points.shape[1] <= 2 else 2), max(1, count // 4)
        order = system.factor.prior.order
        self._interpolator = Interpolator(covariance, layout.points, system.nuggets, near, coarse, order)
        noisy = Remainder.of(data.covariance, data.noise)
        self._check = LatentCheck(self._interpolator, self._means, noisy, targets)
        self._kept: tuple[Tensor, list[_Parts]] | None = None

    def extended(self, data: Merged, targets: Tensor) -> "LatentPosterior":
        """The posterior of `data`, whose distinct rows are ours and then a few more."""
        is_checked = self._is_wide_enough or "_factor" in vars(self)
        factor = vars(self).get("_factor", self.system.factor)
        other = LatentPosterior(self.system.extended(data, factor, self._interpolator), targets, self._count)
        other._is_wide_enough = is_checked
        return other

    def leave_one_out(self) -> Moments:
        return self.system.leave_one_out(self._targets, self._means, self._factor.variances())

    @torch.no_grad()
    def error_at(self, x: Tensor) -> float:
        """The means' RMS error at these few points, in posterior standard deviations."""
        new = self._at(query := query_of(self._maker, x), for_mean=True)
        return self._check.error_at(query, new.parents, new.excess.mean())

    @functools.cached_property
    def _factor(self) -> PosteriorFactor:
        """One that is good for variances. A mean needs only a preconditioner."""
        with torch.inference_mode(False), torch.enable_grad():  # kept with its graph, whoever asks first
            return factor_for_variances(self.system, self._is_wide_enough)

    def _at(self, query: Query, for_mean: bool = False) -> Widened:
        # A factor with pending rows overstates the variances beside them.
        factor = self._factor if self.system.factor.pending and not for_mean else self.system.factor
        return widened_where_needed(self._interpolator, query, factor.scales)

    def _in_chunks(self, query: Query, compute: Callable[[Query], Tensor], description: str) -> Tensor:
        return in_chunks(query, self._interpolator.points_at_once(query.outputs), compute, description)

    def _has_graph(self, x: Tensor) -> bool:
        return torch.is_grad_enabled() and (x.requires_grad or self._means.requires_grad)

    def mean(self, x: Tensor) -> Tensor:
        """(new rows, k). Most of its cost is B, so it keeps that for a variance that may follow."""
        query, kept = query_of(self._maker, x), list[_Parts]()
        entries = len(x) * self._interpolator.entries_at_a_point(query.outputs)
        keeps = entries <= _MOST_KEPT and not (self._has_graph(x) or self.system.factor.pending)
        self._kept = None

        def compute(part: Query) -> Tensor:
            new = self._at(part, for_mean=True)
            if keeps:
                kept.append(_Parts.of(new))
            return new.interpolation.of(self._means)

        means = self._in_chunks(query, compute, "Predicting")
        self._kept = (x.detach().clone(), kept) if keeps else None
        return means

    def variance(self, x: Tensor) -> Tensor:
        """(new rows,)."""
        last, self._kept = self._kept, None
        kept = last[1] if last is not None and not self._has_graph(x) and torch.equal(last[0], x) else []

        excesses = [0.0]

        def compute(part: Query) -> Tensor:
            weights, remainder, excess = kept.pop(0) if kept else _Parts.of(self._at(part))
            excesses.append(excess)
            return self._factor.variances_of(*weights).view(part.outputs, -1).T.flatten() + remainder

        variances = self._in_chunks(query_of(self._maker, x), compute, "Variances")
        report(max(excesses))
        return variances

    @property
    def _columns_at_once(self) -> int:
        return max(_FEWEST_COLUMNS, _ENTRIES_AT_ONCE // len(self._means))

    def covariance_times(self, x: Tensor, vectors: Tensor) -> Tensor:
        interpolation, _, excess = self._at(query_of(self._maker, x))
        report(excess.max())
        used = index_on(interpolation.used, vectors.device)

        def multiply(columns: Tensor) -> Tensor:
            functionals = columns.new_zeros(len(self._means), columns.shape[1])
            functionals = functionals.index_copy(0, used, interpolation.transposed(columns))
            return interpolation.of(self._factor.covariance_times(functionals))

        latent = torch.cat([multiply(columns) for columns in vectors.split(self._columns_at_once, 1)], 1)
        return latent + interpolation.remainder_covariance_times(vectors)

    def covariances(self, x: Tensor) -> Tensor:
        """(groups, rows, rows): the covariance within each of some small groups of points, (groups, m, d)."""
        interpolation, _, excess = self._at(query := query_of(self._maker, x.flatten(0, 1)))
        report(excess.max())
        transposed = interpolation.transposed(
            torch.eye(len(query.covariance), dtype=torch.float64, device=x.device)
        )
        functionals = transposed.new_zeros(len(self._means), transposed.shape[1])
        roots = self._factor.root_times(
            functionals.index_copy(0, index_on(interpolation.used, x.device), transposed)
        )
        size = transposed.shape[1] // len(x)
        latent = (roots.T @ roots).view(len(x), size, len(x), size).diagonal(dim1=0, dim2=2).movedim(-1, 0)
        return latent + interpolation.remainder_covariances(transposed, len(x))

    def samples(self, x: Tensor, count: int) -> Tensor:
        """(new rows, count) centred joint draws."""
        query, samples = query_of(self._maker, x), []
        needed = 40 * len(x) * self._interpolator.entries_at_a_point(query.outputs)
        require_memory(needed, f"Joint samples at {len(x):,} points", "Sample fewer points at once.")
        _, parents, excess = self._at(query)
        report(excess.max())
        joint = self._interpolator.jointly_at(query, parents)
        for start in range(0, count, self._columns_at_once):
            width = min(self._columns_at_once, count - start)
            latent, own = (
                torch.randn(rows, width, dtype=torch.float64, device=x.device)
                for rows in (len(self._means), len(query.covariance))
            )
            samples.append(joint.of(self._factor.draws(latent)) + joint.remainder(own))
        return torch.cat(samples, 1)
