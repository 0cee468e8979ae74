"""The spacing that sources and boundary data call for, before any solve: their data oscillation.

That is what a quadratic on each cell misses of the data. It also finds features so narrow that the first
points would miss them altogether.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray

from .._problem.conditions import Condition, Periodic
from .._problem.fields import Unknowns
from .grading import Grading
from .placer import Placer

_SMALLEST_CELL = 4  # spacings of the scan: fewer points across say nothing of a quadratic's misfit
_CELL = 2.0  # spacings of the points, which resolve what a quadratic does across a cell
_MOST_SEEDS = 2000  # beyond which the data are rough throughout, and the estimate sees that


@torch.no_grad()
def resolving_data(
    grading: Grading, placer: Placer, conditions: Sequence[Condition], unknowns: Unknowns, accuracy: float
) -> Grading:
    """The grading with a seed wherever one cell's oscillation is more than `accuracy` of a condition's data.

    A condition's data are its residuals for fields that are zero.
    """
    count = len(unknowns.kernels)
    for nodes, condition in zip(placer.scan, conditions, strict=True):
        if nodes is None or isinstance(condition, Periodic) or len(nodes.x) <= _SMALLEST_CELL:
            continue
        block = condition._on(nodes, None)._block(unknowns.names, [0] * count)
        terms, _ = block.trace(count)
        for data in block(count, terms, torch.zeros(len(terms), len(block.x), dtype=torch.float64)):
            values, x = data.nan_to_num(0.0, 0.0, 0.0).numpy(), placer.in_metric(nodes.x)
            rows, sizes = _unresolved(
                x, values - np.median(values), grading.base, nodes.spacing.max(), accuracy
            )
            if (is_new := sizes < grading.sizes_at(x[rows])).any() and len(rows) <= _MOST_SEEDS:
                grading = grading.with_seeds(x[rows[is_new]], sizes[is_new])
    return grading


def _unresolved(
    x: ndarray, data: ndarray, spacing: float, step: float, accuracy: float
) -> tuple[ndarray, ndarray]:
    """The worst of the points x, a `step` apart, in each cell that oscillates; and the spacing that it needs.

    Cells are halved, from those of `spacing`, for as long as they oscillate.
    """
    limit, active, found = (
        accuracy * np.abs(data).sum(),
        np.arange(len(x) if np.ptp(data) else 0),
        [(np.arange(0), np.zeros(0))],
    )
    while len(active) and _CELL * spacing >= _SMALLEST_CELL * step:
        local, corner = np.modf((x[active] - x.min(0)) / (_CELL * spacing))
        cell = np.unique(
            np.ravel_multi_index(tuple(corner.astype(int).T), tuple(corner.max(0).astype(int) + 1)),
            return_inverse=True,
        )[1]
        misses = np.abs(_beyond_quadratics(local, data[active], cell))
        is_rough, spacing = np.bincount(cell, misses) > limit, spacing / 2
        # Noise, as from terms that cancel, has no feature to find: quadratics miss most of it, nearly
        # everywhere.
        if len(found) == 1 and min(is_rough.mean(), misses.sum() / np.abs(data).sum()) > 1 / 2:
            break
        worst = np.lexsort((misses, cell))[np.cumsum(np.bincount(cell)) - 1]
        found.append((active[worst[is_rough]], np.full(is_rough.sum(), spacing)))
        active = active[is_rough[cell]]
    rows, sizes = map(np.concatenate, zip(*found, strict=True))
    return rows, sizes


def _beyond_quadratics(x: ndarray, data: ndarray, cell: ndarray) -> ndarray:
    """The data at x, (n, d), less their least-squares quadratic in each cell. By Gram–Schmidt."""
    lifted, basis = np.c_[np.ones(len(x)), x - 0.5], list[ndarray]()

    def rest(column: ndarray) -> ndarray:
        for unit in basis:
            column = column - unit * np.bincount(cell, unit * column)[cell]
        return column

    for i, j in itertools.combinations_with_replacement(range(lifted.shape[1]), 2):
        norms = np.sqrt(np.bincount(cell, np.square(column := rest(lifted[:, i] * lifted[:, j]))))
        basis.append(column / np.where(norms > 1e-6, norms, np.inf)[cell])  # on a boundary some are spanned
    return rest(data)
