"""As many neighbours as the variances need: each within 6% of the exact GP's, and 2% RMS, or a warning.

Three approximations share that allowance. V's error beside UUᵀ + W has a bound. U's neighbours, and each new
point's, are judged by doing with fewer, and are doubled while that makes a difference.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._compiled.threads import offsets
from ..._errors import warn
from ..._factor.covariance import index_on
from ..._memory import TooLargeError
from ..._posterior.factor import PosteriorFactor
from ..._posterior.interpolation import Interpolation, Interpolator, Parents, Query
from ..._sparsity.pattern import ranges
from .marginal import LatentSystem

WORST, RMS = 0.06, 0.02
_SHARE = 0.5  # of those, for U and for V: their errors seldom meet at one point
# Errors fall about as the square of the neighbours. So three quarters of them change a result by about its
# error, and what is left after a doubling is a third of the change.
_FEWER, _LEFT = 0.75, 1 / 3
_SLOWEST = 2 / 3  # the ratio of one doubling's gain to the last one's that is assumed at most
_GAIN = 0.02  # of a point's variance, from its last doubling, above which it gets another
_SCALES = (2, 4, 8)  # of the neighbours, tried in turn while blocks are small enough
_LARGEST_BLOCK = 1536  # rows, of which one factorization takes 30 ms; a quarter of it for U, which has many
_SAMPLE = 192  # of the coarsest rows, which lie in gaps and at edges; and as many of the others


def report(worst: float, rms: float = 0.0) -> None:
    """Warn if these relative errors of variances are beyond the allowance."""
    if not (worst <= WORST and rms <= RMS):
        warn(
            f"VecchiaKernel's variances may differ from the exact GP's by up to roughly {min(worst, 1):.0%}. "
            "Raise the count of `sparsity=Neighbors(count)`, add noise, or use PreconditionedKernel."
        )


def factor_for_variances(system: LatentSystem, is_wide_enough: bool) -> PosteriorFactor:
    """The system's factor, or a wider one if its variances need that."""
    factor = system.factor.refined(_SHARE * WORST)
    if is_wide_enough:
        report(factor.error)
        return factor
    others = np.random.default_rng(0).permutation(len(factor))[:_SAMPLE]
    rows = np.union1d(factor.prior.order[:_SAMPLE], others)

    @torch.no_grad()
    def variances(factor: PosteriorFactor) -> Tensor:
        return factor.variances_of(np.arange(len(rows) + 1), rows, factor.precisions.new_ones(len(rows)))

    def errors(changes: Tensor) -> tuple[float, float]:
        return float(changes.abs().max()), float(changes.square().mean().sqrt())

    with torch.no_grad():
        ours = variances(factor)
        worst, rms = errors(variances(system.factor_with(_FEWER, factor.drop)) / ours - 1)
    for scale in _SCALES:
        pattern = factor.prior.plan.pattern
        if max(worst / WORST, rms / RMS) <= _SHARE or 8 * np.median(pattern.block_sizes) > _LARGEST_BLOCK:
            break
        try:
            factor = system.factor_with(scale, factor.drop).refined(_SHARE * WORST)
        except TooLargeError:
            break
        worst, rms = errors(_LEFT * (ours / (ours := variances(factor)) - 1))
    report(max(worst, factor.error), rms)
    return factor


class Widened(NamedTuple):
    """New points with their neighbours."""

    interpolation: Interpolation
    parents: Parents
    excess: ndarray  # (points,): the relative error of a variance that the last doubling suggests, or zero


def widened_where_needed(interpolator: Interpolator, query: Query, draws: Tensor) -> Widened:
    """With more neighbours for the points whose variance needs them, as beside a track under a smooth kernel.

    `draws` of the latent rows' posterior tell roughly what those add to each variance.
    """
    parents = interpolator.parents_of(query.points)
    interpolation = interpolator.at(query, parents)

    @torch.no_grad()
    def remainders(points: ndarray, scale: float) -> tuple[Tensor, Parents]:
        own = interpolator.scaled(scale, scale).parents_of(query.points[points])
        return interpolator.at(query.take(points), own).remainder_variance().view(len(points), -1), own

    with torch.no_grad():
        left = interpolation.remainder_variance().view(len(query.points), -1)
        latent = interpolation.of(draws).square().mean(1).view_as(left)

    def share(part: Tensor, points: ndarray) -> ndarray:
        """The most that a change of the remainders by `part` changes a variance at each of these points.

        The remainder is then also correlated with the latent rows' errors, which counts twice more.
        """
        index = index_on(points, left.device)
        total = left[index] + latent[index]
        return (part / total * (1 + 2 * latent[index] / total)).amax(1).cpu().numpy()

    points, excess, widened = np.arange(len(left)), np.zeros(len(left)), parents
    points = points[share(left, points) > _GAIN]  # neighbours can remove no more than is left
    if not len(points):
        return Widened(interpolation, parents, excess)
    gains = share(remainders(points, 0.5)[0] - left[index_on(points, left.device)], points)
    excess[points] = _LEFT * gains
    for scale in _SCALES:
        points, earlier = points[gains > _GAIN], gains[gains > _GAIN]
        if not len(points) or scale * np.median(parents[1][points]) > _LARGEST_BLOCK:
            break
        (less, own), index = remainders(points, scale), index_on(points, left.device)
        gain, left[index] = left[index] - less, less
        gains, widened = share(gain, points), _replaced(widened, points, own)
        ratios = np.clip(gains / earlier, 0, _SLOWEST)
        excess[points] = gains * ratios / (1 - ratios)  # the gains to come, as a geometric series
    return Widened(interpolation if widened is parents else interpolator.at(query, widened), widened, excess)


def _replaced(parents: Parents, points: ndarray, own: Parents) -> Parents:
    starts, counts = offsets(parents[1])[:-1], parents[1].copy()
    starts[points], counts[points] = len(parents[0]) + offsets(own[1])[:-1], own[1]
    return np.concatenate([parents[0], own[0]])[ranges(starts, counts)], counts
