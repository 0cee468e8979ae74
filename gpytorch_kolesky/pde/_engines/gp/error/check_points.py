"""Check points: places between a block's points, where its residual shows what the collocation missed."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from ....._sparsity.tree import build_tree
from ...._problem.collocation.cloud import neighbours

# Of the way to a neighbour: near the residual's peak, but off the middle, where aliased data vanish too.
_ALONG = 0.42
_ALONG_A_LINE = (0.1057, 0.3943)  # there Gauss's rule over the whole cell costs little
_DIRECTIONS = (2, 8, 18)  # by dimension: the neighbours that surround a point of a lattice
_ON_SURFACE = 1e-7  # of a neighbourhood's size: points that fit a sphere so closely were made on it


class CheckPoints(NamedTuple):
    """A star of k check points around each of m of a block's n points.

    Attributes:
        x: (m, k, d).
        centres: (m,), those points.
        toward: (m, k), the neighbour that each check point lies toward.
        spreading: (n, m), from the stars' means to an estimate for each of the block's points.
    """

    x: ndarray
    centres: ndarray
    toward: ndarray
    spreading: sparse.csr_array


def inner_check_points(
    points: ndarray, pool: ndarray, metric: ndarray, importance: ndarray, stars: int
) -> CheckPoints:
    """About so many `stars` around some of the `points`, toward their nearest others in `pool`. They lie all
    around, since much of a residual cancels between directions.

    Along a space-filling order, each star stands for a run of points of equal total `importance`. So every
    point near a singularity has its own, and a smooth region is sampled.
    """
    (count, dim), origin = points.shape, points[0]
    own = (points - origin) * metric
    order = build_tree(own).source
    shares = (
        np.minimum(stars * importance / importance.sum(), 1.0)[order] if stars < count else np.ones(count)
    )
    ends = np.cumsum(shares)
    drawn = np.unique(np.searchsorted(ends, np.arange(max(round(ends[-1]), 1)) + 0.5).clip(max=count - 1))
    stand_in = np.minimum((ends - shares / 2).astype(int), len(drawn) - 1)
    stand_in[drawn] = np.arange(len(drawn))
    entries = importance[order] / importance[order[drawn[stand_in]]], (order, stand_in)
    centres = order[drawn]

    near = neighbours((pool - origin) * metric, own[centres], _DIRECTIONS[min(dim, 3) - 1] + 1)
    is_in_pool = np.array_equal(pool[near[:, 0]], points[centres]) and near.shape[1] > 1
    # A point that is not in the pool lies on its edge, and has neighbours on one side only.
    near = near[:, 1:] if is_in_pool else near[:, : 3 ** (min(dim, 3) - 1)]
    along = np.repeat(_ALONG_A_LINE if dim == 1 else [_ALONG], near.shape[1])[:, None]
    near = np.tile(near, len(along) // near.shape[1])
    x = points[centres, None] + along * (pool[near] - points[centres, None])
    return CheckPoints(x, centres, near, sparse.csr_array(entries, shape=(count, len(drawn))))


def boundary_check_points(points: ndarray, metric: ndarray, most: int) -> CheckPoints:
    """Stars around at most `most` of a boundary's points, toward their neighbours along it, wherever it is
    known to be flat or round.

    Only its points are given, so it is known where more of them lie on a plane or a sphere than define one.
    """
    (count, dim), origin = points.shape, points[0]
    wanted = 3 * dim - 1
    chosen = np.arange(0, count, -(-count // most)) if count >= wanted else np.arange(0)
    near = neighbours((points - origin) * metric, (points[chosen] - origin) * metric, wanted)
    offsets = points[near] - points[chosen, None]
    radii = np.linalg.norm(offsets, axis=2).max(1, initial=0.0)[:, None, None].clip(np.finfo(float).tiny)
    offsets = offsets / radii
    # The sphere or plane a|y|² + b·y = 0 through the point, which is at y = 0.
    lifted = np.concatenate([np.square(offsets).sum(2, keepdims=True), offsets], 2)
    _, singular, directions = np.linalg.svd(lifted, full_matrices=False)
    is_known = singular[:, -1] < _ON_SURFACE
    chosen, near, offsets, radii, fit = (
        each[is_known] for each in (chosen, near, offsets, radii, directions[:, -1])
    )
    a, b, sides = fit[:, None, :1], fit[:, None, 1:], 2 * (dim - 1)
    y = _ALONG * offsets[:, 1 : 1 + sides]
    level = a * np.square(y).sum(2, keepdims=True) + (b * y).sum(2, keepdims=True)
    for _ in range(4):  # Newton's method, onto the sphere. On a plane, coordinates stay exact.
        gradient = 2 * a * y + b
        y = y - np.where(np.abs(level) > _ON_SURFACE**2, level, 0) * gradient / np.square(gradient).sum(
            2, keepdims=True
        )
        level = a * np.square(y).sum(2, keepdims=True) + (b * y).sum(2, keepdims=True)
    entries = np.ones(len(chosen)), (chosen, np.arange(len(chosen)))
    spreading = sparse.csr_array(entries, shape=(count, len(chosen)))
    return CheckPoints(points[chosen, None] + radii * y, chosen, near[:, 1 : 1 + sides], spreading)
