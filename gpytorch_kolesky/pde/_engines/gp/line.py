"""Fields on a line. Under Matérn kernels they are Markov, and their factors are exact and cheap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gpytorch.kernels import Kernel
from numpy import ndarray

from ...._differential import Partial
from ...._factor.markov import Chain, MarkovFactor, Process
from ...._kernels.radial import SMOOTHNESSES, rate
from ...._kernels.structure import active_axes, radial_smoothness, summands


class Line(NamedTuple):
    """Some fields' processes, and `Chain.derivatives` for the partials of one field after another."""

    chain: Chain
    derivatives: tuple[ndarray, ndarray]

    def factor(self, points: ndarray, weights: Sequence[ndarray], noise: ndarray | float) -> MarkovFactor:
        """Of rows at these points. `weights` are by field, on its partials."""
        return MarkovFactor(self.chain, points, np.hstack(weights), self.derivatives, noise)


def line_of(points: ndarray, fields: Sequence[tuple[Kernel, Sequence[Partial]]]) -> Line | None:
    """The Markov form of fields, each a kernel and its partials. None unless the points are on a line and
    every kernel is a sum of Matérn kernels with closed forms."""
    if points.shape[1] > 1:
        return None
    processes, owners = [], []
    for number, (kernel, _) in enumerate(fields):
        for scale, part, axes in summands(kernel, active_axes(kernel, (0,))):
            if (nu := radial_smoothness(part)) is None or nu not in SMOOTHNESSES or axes != (0,):
                return None
            processes.append(
                Process(round(nu + 0.5), rate(nu) / float(part.lengthscale), float(scale) ** 0.5)
            )
            owners.append(number)
    chain = Chain(points[:, 0], processes)
    by_field = [
        chain.derivatives(np.flatnonzero(np.equal(owners, number)), [len(each) for each in partials])
        for number, (_, partials) in enumerate(fields)
    ]
    readings, variances = map(np.concatenate, zip(*by_field, strict=True))
    return Line(chain, (readings, variances))
