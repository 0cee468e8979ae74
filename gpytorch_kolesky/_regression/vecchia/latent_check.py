"""How far the latent way's means are from the exact GP's, for these targets and at these points.

Were the latent rows' means exact, a new row's mean would follow from the noisy data near it and the latent
rows around those. That block uses the exact kernel, so it differs from our mean by about the mean's error.
"""

import copy
import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._factor.remainder import Remainder
from ..._posterior.interpolation import Interpolator, Query, appended
from ..._sparsity.pattern import LARGEST_BLOCK

_ROWS, _WIDENING = 512, (1.5, 4)  # of the reference block: its size, within these times a prediction's
_UNSEEN = 2  # the reference lacks about as much of the variance as it finds
_RESOLUTION = 1e-10  # of a row's variance; below it the nugget and the solve's tolerance speak


class LatentCheck:
    """`means` are those of the interpolator's rows, of which the first are the data's without their noise."""

    @torch.no_grad()
    def __init__(self, interpolator: Interpolator, means: Tensor, data: Remainder, targets: Tensor) -> None:
        self._interpolator, self._latents, self._observed = interpolator, len(means), len(data)
        self._known, self._values = interpolator.known.followed_by(data), torch.cat([means, targets])

    @torch.no_grad()
    def error_at(self, query: Query) -> float:
        """RMS, in posterior standard deviations: what the targets show, or what the model expects if more."""
        # First and with no copy, so that the interpolator keeps the order that it finds for its points.
        ours = _parents(self._interpolator, query)
        rows = max(map(len, ours))
        widening = min(float(np.clip(_ROWS / rows, *_WIDENING)), max(1, LARGEST_BLOCK / rows / 2))
        wide = _parents(self._scaled(widening, widening), query)
        inner = _parents(self._scaled(widening / 2, 0), query)
        mixed = [np.append(np.setdiff1d(a, b), self._data_at(b)) for a, b in zip(wide, inner, strict=True)]
        blocks = [*ours, *wide, *mixed, *map(self._data_at, wide)]
        new = Remainder.of(query.take(np.tile(np.arange(len(ours)), 4)).covariance)
        widths, counts = np.full(len(blocks), query.outputs), np.array([len(block) for block in blocks])
        given = appended(self._known, new, widths, np.concatenate(blocks), counts)
        mean, _, reference, _ = given.of(self._values).chunk(4)
        left, left_by_wide, _, posterior = given.remainder_variance().chunk(4)
        scale = (posterior + _RESOLUTION * query.covariance.diagonal()).clamp_min(1e-100)
        shown = ((mean - reference).square() / scale[:, None]).mean()
        return math.sqrt(max(float(shown), _UNSEEN * float(((left - left_by_wide) / scale).mean())))

    def _scaled(self, near: float, coarse: float) -> Interpolator:
        """With so many times the near and the coarse neighbours."""
        other = copy.copy(self._interpolator)
        other.near, other.coarse = math.ceil(near * other.near), math.ceil(coarse * other.coarse)
        return other

    def _data_at(self, latent_rows: ndarray) -> ndarray:
        return self._latents + latent_rows[latent_rows < self._observed]


def _parents(interpolator: Interpolator, query: Query) -> list[ndarray]:
    rows, counts = interpolator.parents_of(query.points)
    return np.split(rows, np.cumsum(counts)[:-1])
