"""A weight for each axis, which makes lengths along different axes comparable whatever their units."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from ...._differential import Partial
from ...._sparsity.tree import build_tree, nearest

_SAMPLE = 512  # points, which fix a median distance to a few percent
_AS_EVEN = 0.8  # a metric is as good as the best if its points are this far apart, relatively
_SAME_COORDINATE = 1e-6  # of the axis's extent; float32 coordinates differ by less
_LINE = 2  # the mean number of points with one coordinate, from which they count as a lattice


def natural_metric(points: ndarray, equation: ndarray | None) -> ndarray:
    """(d,) weights, the largest being 1, under which the points are spread alike in all directions.

    The candidates are the spacings of a lattice, the metric in which the equation is isotropic, and the
    extents of the points. Each changes with an axis's unit as the points do, so the choice has no units.
    """
    extents = np.ptp(points, axis=0)
    if points.shape[1] == 1 or not extents.all():
        return np.ones(points.shape[1])
    found = (_lattice_metric(points, extents), equation, 1 / extents)
    candidates = [each / np.exp(np.log(each).mean()) for each in found if each is not None]
    centred = points - points.mean(0)
    gaps = [_median_gap(centred * each) for each in candidates]
    best = next(each for each, gap in zip(candidates, gaps, strict=True) if gap >= _AS_EVEN * max(gaps))
    return best / best.max()


def equation_metric(operators: Iterator[tuple[ndarray, Sequence[Partial]]], dim: int) -> ndarray | None:
    """The metric in which Σᵢ aᵢ ∂ᵢᵐ is isotropic, averaged over the operators whose highest order has a pure
    derivative along every axis. Each operator is the mean sizes of its coefficients, and their partials."""
    logs = []
    for sizes, partials in operators:
        size_of = {partial: size for partial, size in zip(partials, sizes, strict=True) if 0 < size < np.inf}
        order = max(map(len, size_of), default=0)
        if order > 1 and all((axis,) * order in size_of for axis in range(dim)):
            logs.append([-np.log(size_of[(axis,) * order]) / order for axis in range(dim)])
    return np.exp(np.mean(logs, 0)) if logs else None


def _lattice_metric(points: ndarray, extents: ndarray) -> ndarray | None:
    gaps = [np.diff(np.sort(axis)) for axis in points.T]
    gaps = [own[own > _SAME_COORDINATE * extent] for own, extent in zip(gaps, extents, strict=True)]
    if any(_LINE * len(own) > len(points) for own in gaps):
        return None
    return 1 / np.array([np.median(own) for own in gaps])


def _median_gap(points: ndarray) -> float:
    sample = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLE]]
    return float(np.sqrt(np.median(nearest(build_tree(points), sample, 2)[1])))
