"""Fields on a line. Under Matérn kernels they are Markov, and their factors are exact and cheap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..._factor.markov import Chain, MarkovFactor, Process
from ..._kernels.radial import SMOOTHNESSES, rate
from ..._kernels.structure import active_axes, radial_smoothness, summands
from .field import Field


class Line(NamedTuple):
    """Some fields' processes, and `Chain.derivatives` for the partials of one field after another."""

    chain: Chain
    derivatives: tuple[ndarray, ndarray]

    def factor(self, points: ndarray, weights: Sequence[ndarray], noise: ndarray | float) -> MarkovFactor:
        """Of rows at these points. `weights` are by field, on its partials."""
        return MarkovFactor(self.chain, points, np.hstack(weights), self.derivatives, noise)


def line_of(points: ndarray, fields: Sequence[Field]) -> Line | None:
    """None unless the points are on a line and every kernel is a sum of Matérn kernels with closed forms."""
    if points.shape[1] > 1:
        return None
    processes, owners = [], []
    for number, field in enumerate(fields):
        for scale, part, axes in summands(field.kernel, active_axes(field.kernel, (0,))):
            if (nu := radial_smoothness(part)) is None or nu not in SMOOTHNESSES or axes != (0,):
                return None
            processes.append(
                Process(round(nu + 0.5), rate(nu) / float(part.lengthscale), float(scale) ** 0.5)
            )
            owners.append(number)
    chain = Chain(points[:, 0], processes)
    by_field = [
        chain.derivatives(np.flatnonzero(np.equal(owners, number)), [len(each) for each in field.partials])
        for number, field in enumerate(fields)
    ]
    readings, variances = map(np.concatenate, zip(*by_field, strict=True))
    return Line(chain, (readings, variances))
