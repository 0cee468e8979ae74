"""Sources and boundary data so narrow that the first points would miss them altogether."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray

from .._geometry import Nodes
from .._problem.conditions import Condition, Periodic
from .._problem.fields import Unknowns
from .grading import Grading

_CONCENTRATED = 0.15  # of a cell: a feature that fills more of it meets a point
_NOTABLE = 1e-3  # of a condition's whole data, what a feature must hold
_MOST_FEATURES = 200  # beyond which the data are rough throughout, and any point sees that


@torch.no_grad()
def with_narrow_data(
    grading: Grading, scans: Sequence[Nodes | None], conditions: Sequence[Condition], unknowns: Unknowns
) -> Grading:
    """The grading with a seed on each narrow peak of the conditions' data, as seen on the dense points
    `scans`. A condition's data are its residuals for fields that are zero."""
    for nodes, condition in zip(scans, conditions, strict=True):
        if nodes is None or isinstance(condition, Periodic) or len(nodes.x) < 1 / _CONCENTRATED:
            continue
        count = len(unknowns.kernels)
        block = condition._on(nodes, None)._block(unknowns.names, [0] * count)
        terms, _ = block.trace(count)
        for data in block(count, terms, torch.zeros(len(terms), len(block.x), dtype=torch.float64)):
            peaks = _narrow_peaks(nodes.x, data.nan_to_num(0.0, 0.0, 0.0).numpy(), grading.base)
            grading = grading.with_seeds(nodes.x[peaks], nodes.spacing[peaks])
    return grading


def _narrow_peaks(x: ndarray, data: ndarray, width: float) -> ndarray:
    """In each cell of this width whose data differ from their median in a small part only, the worst
    point."""
    if not np.ptp(data):
        return np.arange(0)
    cells = ((x - x.min(0)) / width).astype(np.int64)
    keys = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(0) + 1))
    _, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    ends = np.cumsum(counts)
    excess = np.abs(data - data[np.lexsort((data, cell))[ends - counts // 2 - 1]][cell])
    worst, masses = np.lexsort((excess, cell))[ends - 1], np.bincount(cell, excess)
    is_narrow = masses < _CONCENTRATED * counts * excess[worst]
    peaks = worst[is_narrow & (masses > _NOTABLE * np.abs(data - np.median(data)).sum())]
    return peaks if len(peaks) <= _MOST_FEATURES else peaks[:0]
