"""The error of a solve on stencils, and where it arises.

It is judged twice. A second solve, on points that are coarser everywhere, shares none of its errors, but may
agree with it by chance. The roughness of the values shows how far each equation is off, and transposed solves
how much that matters. The estimate is the larger of the difference and the sum of those effects.
"""

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial import KDTree
from torch import Tensor

from ..base import Assessment, State
from ..estimate import Estimate, relative, spreads_of
from .newton import Root

# By dimension. In three the two solves differ less, and an edge's error falls slowly.
_SAFETY = (1.0, 1.0, 2.0)
_OF_ROUGHNESS = 0.007  # an equation's error, over its terms' sizes on the roughness
# A flux is infinite at an inward corner, which so has no equation. The spacings around such a hole within
# which the equations err more than their roughness shows, and by what factor: less along an edge, where
# their errors partly cancel. Finite volumes do not.
_AROUND_A_HOLE, _AT_A_HOLE = 2.5, (1.0, 25.0, 5.0)
_DRAWS = 8


@torch.no_grad()
def compared(
    state: State,
    fine: Root,
    coarse: Root,
    corners: ndarray,
    radius: float,
    least: ndarray | float,
    past: Tensor | None,
) -> Assessment:
    """The error of the `fine` solve of a system, from a `coarse` one and from its own roughness.

    A multiplier may be unbounded at a corner, so it is not measured within `radius` of the `corners`. No
    field's error is measured against less than `least`.
    """
    system = state.system
    linear, scheme, space = fine.linear, fine.linear.scheme, system.space
    size, count = len(scheme.points), len(space.fields)
    unknowns, x = scheme.reading @ fine.latent[:, 0].numpy(), space.stretched(space.points[scheme.points])
    volumes, corners = scheme.volumes.copy(), space.stretched(corners)
    if len(corners) and (is_multiplier := np.array(system.orders)[scheme.fields] < 2).any():
        volumes[is_multiplier & (KDTree(corners).query(x)[0] < radius)] = 0.0

    def root_mean_squares(vectors: ndarray) -> ndarray:
        return np.sqrt(np.bincount(scheme.fields, volumes * np.square(vectors).mean(1)))

    def without_free(vectors: ndarray) -> ndarray:
        free = linear.free * np.sqrt(volumes)[:, None]
        return vectors - linear.free @ np.linalg.lstsq(free, vectors * np.sqrt(volumes)[:, None])[0]

    difference = unknowns[:, None] - scheme.unknowns_of(coarse.linear.scheme.space, coarse.latent).numpy()
    if not len(scheme.pins):
        difference = without_free(difference)

    defects = np.pad(
        _defects(fine, unknowns[:, None] if past is None else scheme.reading @ past.numpy(), corners),
        (0, linear.free.shape[1]),
    )
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(defects), _DRAWS))
    draws = linear.lu.solve(defects[:, None] * signs)[:size]
    of_draws = root_mean_squares(draws)
    errors = _SAFETY[x.shape[1] - 1] * root_mean_squares(difference)
    spreads = spreads_of(system, state, errors, least)

    # The transposed solve gives each equation's effect on the error's norm, on average over the signs.
    weights = np.sqrt(volumes) * relative(np.ones(count), spreads).clip(max=1e100)[scheme.fields]
    effects = linear.lu.solve(np.pad(weights, (0, linear.free.shape[1]))[:, None] * signs, transposed=True)
    shares = (defects * np.sqrt(np.square(effects).mean(1)))[:size]
    indicators = np.bincount(scheme.points, shares, len(space.points))

    worst, ratios = int(relative(errors, spreads).argmax()), (_imbalance(each) for each in (fine, coarse))
    imbalance = max(abs(own := next(ratios)) - 2 * abs(own - next(ratios)), 0.0)
    error = float(max(relative(errors, spreads)[worst], indicators.sum()))
    estimate = Estimate(error, worst, space.points[indicators.argmax()], imbalance=imbalance)
    draws = draws * (errors / of_draws.clip(np.finfo(float).tiny))[scheme.fields, None]
    return Assessment(
        estimate, indicators, *(torch.from_numpy(scheme.expansion @ own) for own in (draws, difference))
    )


def _defects(solved: Root, unknowns: ndarray, corners: ndarray) -> ndarray:
    """By equation, about how far the true solution would miss it. Values are exact; only derivatives err."""
    linear, scheme = solved.linear, solved.linear.scheme
    is_derivative = scheme.reading.T @ scheme.is_value == 0
    terms = linear.rows.multiply(is_derivative).tocsr() @ scheme.expansion
    terms.data = np.abs(terms.data)  # `abs` would sort each row first
    x = scheme.space.stretched(scheme.space.points[scheme.points])
    holes = corners[KDTree(x, balanced_tree=False).query(corners)[0] > 1e-6 * scheme.gaps.min()]
    is_near = len(holes) > 0 and KDTree(holes).query(x)[0] < _AROUND_A_HOLE * scheme.gaps
    factors = np.where(is_near & (not len(scheme.edges)), _AT_A_HOLE[x.shape[1] - 1], 1.0)
    return _OF_ROUGHNESS * factors * (terms @ np.abs(scheme.roughness @ unknowns).mean(1))


def _imbalance(solved: Root) -> float:
    """The strongest of the sources that balance the data, as a signed share of the terms that it balances."""
    linear, size = solved.linear, len(solved.linear.scheme.points)
    if not len(solved.sources):
        return 0.0
    units = np.eye(size + len(solved.sources), len(solved.sources), -size)
    weights = np.abs(linear.lu.solve(units, transposed=True)[:size])
    terms = abs(linear.rows) @ solved.latent[:, 0].abs().numpy()
    data = np.abs(linear.rows @ solved.latent[:, 0].numpy() - linear.scheme.joins @ solved.residuals)
    shares = solved.sources / ((terms + data) @ weights).clip(np.finfo(float).tiny)
    return float(shares[np.abs(shares).argmax()])
