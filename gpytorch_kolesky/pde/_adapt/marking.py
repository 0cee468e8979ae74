"""Where to refine: so that each point causes as much of the error. It knows nothing of the equation."""

from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from .grading import Grading

ORDER = (4, 4, 3)  # by dimension: the power of the spacing at which a smooth region's error falls
_FINEST = (1 / 8, 1 / 4, 1 / 2)  # by dimension: of the spacing, in one round
_UNCHANGED = 0.85  # of the spacing; the lattice halves its cells, so a smaller change would do nothing
_LEAST_GROWTH, _MOST_GROWTH = 1.3, (8, 3, 2.5)  # of the number of points in one round; by dimension
_GREATEST_GAIN = 16  # of the error in one round, beyond which the indicators no longer hold
_BULK = 0.3  # of the domain, which is no finer than the base
_AT_A_CORNER = 3.0  # spacings
_SINGULAR = 2.5  # a corner's spacing shrinks by this power of the factor that a smooth region's would
_FINEST_AT_A_CORNER = 1 / 16
_LEAST_SIZE = 1e-7  # of the extent; a smaller spacing nears the geometry's own tolerance
_TRIED = 2.0 ** -np.arange(0, 60, 0.25)  # of the largest indicator


def refined(
    grading: Grading,
    x: ndarray,
    indicators: ndarray,
    corners: ndarray,
    gain: float,
    growth: float,
    order: float,
) -> Grading:
    """The grading that equidistributes the error and divides it by about `gain`, unless the points x, (n,
    d), would then multiply by more than `growth`. The `indicators`, (n,), are their shares of the error."""
    dim, sizes = x.shape[1], grading.sizes_at(x)
    goal = indicators.sum() / min(gain, _GREATEST_GAIN)
    if not indicators.any():
        return grading.scaled(_UNCHANGED**2)
    for level in indicators.max() * _TRIED:
        factors = (level / indicators.clip(level)) ** (1 / (order + dim))
        clipped = factors.clip(_FINEST[dim - 1])
        enough = _LEAST_GROWTH if indicators @ factors**order <= goal else _MOST_GROWTH[dim - 1]
        if np.mean(clipped**-dim) >= min(growth, enough):
            break
    wanted, is_marked = sizes * clipped, factors <= max(_UNCHANGED, factors.min())
    by_size = np.argsort(-wanted)
    volumes = np.cumsum(sizes[by_size] ** dim)
    base = wanted[by_size[np.searchsorted(volumes, _BULK * volumes[-1])]]
    seeds, wanted = x[is_marked], wanted[is_marked]
    if len(corners) and dim == 2:
        distances, nearest = KDTree(corners).query(seeds)
        own = grading.sizes_at(corners)[nearest]
        is_near = distances < _AT_A_CORNER * own
        deeper = own * (factors[is_marked] ** _SINGULAR).clip(_FINEST_AT_A_CORNER)
        seeds, wanted = np.r_[seeds, corners[nearest[is_near]]], np.r_[wanted, deeper[is_near]]
    least = _LEAST_SIZE * np.ptp(x, axis=0).max()
    return replace(grading, base=min(base, grading.base)).with_seeds(seeds, wanted.clip(least))
