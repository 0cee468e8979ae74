"""How far the latent way's means are from the exact GP's, for these targets and at these points.

Were the latent rows' means exact, a new row's mean would follow from the noisy data near it and the latent
rows around those. That block uses the exact kernel, so it differs from our mean by about the mean's error.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._factor.remainder import Remainder
from ..._posterior.interpolation import Interpolator, Parents, Query, appended

_ROWS, _WIDENING = 512, (1.5, 4)  # of the reference block: its size, within these times a prediction's
_MOST_ROWS = 2048  # of which one factorization takes a tenth of a second
_UNSEEN = 2  # the reference lacks about as much of the variance as it finds
_SLIGHT = 0.02  # an excess of the variance too small to compare with another
_RESOLUTION = 1e-10  # of a row's variance; below it the nugget and the solve's tolerance speak


class LatentCheck:
    """`means` are those of the interpolator's rows, of which the first are the data's without their noise."""

    @torch.no_grad()
    def __init__(self, interpolator: Interpolator, means: Tensor, data: Remainder, targets: Tensor) -> None:
        self._interpolator, self._latents, self._observed = interpolator, len(means), len(data)
        self._known, self._values = interpolator.known.followed_by(data), torch.cat([means, targets])

    @torch.no_grad()
    def error_at(self, query: Query, parents: Parents, excess: float) -> float:
        """RMS, in posterior standard deviations: what the targets show, or what the model expects if more.

        `excess` is the variances' mean relative excess, as the points' own doublings of `parents` suggest.
        """
        ours, rows = _split(parents), parents[1].max()
        usual = self._interpolator.parents_of(query.points)[1].max()  # some points have been given more
        widened = np.clip(_ROWS, _WIDENING[0] * rows, _WIDENING[1] * rows)
        widening = max(1.0, min(widened, _MOST_ROWS) / usual)
        wide = _split(self._interpolator.scaled(widening, widening).parents_of(query.points))
        inner = _split(self._interpolator.scaled(widening / 2, 0).parents_of(query.points))
        mixed = [np.append(np.setdiff1d(a, b), self._data_at(b)) for a, b in zip(wide, inner, strict=True)]
        blocks = [*ours, *wide, *mixed, *map(self._data_at, wide)]
        new = Remainder.of(query.take(np.tile(np.arange(len(ours)), 4)).covariance)
        widths, counts = np.full(len(blocks), query.outputs), np.array([len(block) for block in blocks])
        given = appended(self._known, new, widths, np.concatenate(blocks), counts)
        mean, _, reference, _ = given.of(self._values).chunk(4)
        left, left_by_wide, _, posterior = given.remainder_variance().chunk(4)
        scale = (posterior + _RESOLUTION * query.covariance.diagonal()).clamp_min(1e-100)
        shown = ((mean - reference).square() / scale[:, None]).mean()
        found = float(((left - left_by_wide) / scale).mean())
        # Where neighbours gain slowly, the reference shows only the share of the error that it finds.
        unseen = np.clip(excess / max(found, _SLIGHT), 1, _UNSEEN**2)
        return math.sqrt(max(unseen * float(shown), _UNSEEN * found, excess))

    def _data_at(self, latent_rows: ndarray) -> ndarray:
        return self._latents + latent_rows[latent_rows < self._observed]


def _split(parents: Parents) -> list[ndarray]:
    return np.split(parents[0], np.cumsum(parents[1])[:-1])
