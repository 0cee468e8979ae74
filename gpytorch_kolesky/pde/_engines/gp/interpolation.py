"""From values at points to values, or derivatives, at other points."""

import functools
from collections.abc import Callable

import numpy as np
from numpy import ndarray
from torch import Tensor

from ...._differential import D
from ...._sparsity.plan import distinct_rows
from ...._sparsity.tree import build_tree
from ..._problem.collocation.cloud import local_spacings, neighbours
from ..._problem.collocation.rows import rows_of_values
from ..._problem.collocation.space import CollocationSpace
from .kernels import default_sparsity, radial_kernel
from .space import FieldPrior, GaussianSpace

_SPACINGS = 15  # the lengthscale: long enough for high order, short enough to stay above the nugget


def kriging_of_values(space: CollocationSpace, metric: ndarray) -> GaussianSpace:
    """The same fields with their values alone as latent rows, interpolated by kriging in this metric,
    (d,)."""
    fields, priors = [], []
    for number, rows in enumerate(space.fields):
        x = space.points[own := space.points_of(number)]
        spacing = float(np.median(local_spacings(build_tree((x - x[0]) * metric))))
        fields.append(rows_of_values(own, rows.domain))
        priors.append(FieldPrior(radial_kernel(4.5, _SPACINGS * spacing / metric), degree=1))
    sparsity = space.sparsity if isinstance(space, GaussianSpace) else default_sparsity(1, 0.0)
    return GaussianSpace(space.names, space.points, space.stages, tuple(fields), tuple(priors), sparsity)


def resampler(
    points: ndarray, metric: ndarray, x: Tensor, stars: ndarray | None = None
) -> Callable[[Tensor], Tensor]:
    """From a tensor (n, ...) of data at the points to one at x, (m, ...).

    Real numbers are interpolated, and anything else is taken from the nearest point. If x comes in equal
    runs around the points `stars`, that is faster.
    """

    @functools.cache
    def interpolation() -> tuple[ndarray, Callable[[Tensor], Tensor]]:
        distinct, _ = distinct_rows(points)
        own = points[distinct]
        rows = CollocationSpace((), own, np.zeros(len(own), np.int64), (rows_of_values(np.arange(len(own))),))
        centres = x.cpu().double().numpy() if stars is None else stars
        space = kriging_of_values(rows, metric)
        return distinct, space.evaluator(0, x.cpu().double(), [D()], centres=centres, is_reused=True)

    def resample(data: Tensor) -> Tensor:
        if not data.is_floating_point():
            return data[neighbours(points * metric, x.cpu().numpy() * metric, 1)[:, 0]]
        distinct, evaluate = interpolation()
        columns = data.cpu().double()[distinct].reshape(len(distinct), -1)
        return evaluate(columns).reshape(len(x), *data.shape[1:]).to(data)

    return resample
