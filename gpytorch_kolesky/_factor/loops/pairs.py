"""Entries of a covariance, less its low-rank part, for listed pairs of rows."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..._compiled.jit import compiled
from ..._compiled.lanes import LANES, entry, load_some, scratch, spread, total
from ..._compiled.threads import equal_costs, in_parallel
from .block import as_array
from .entries import Work, fill_block, gather_panel, new_work
from .program import Compiled, Program


def pairs(
    left: Compiled, left_low: Tensor, rows: ndarray, right: Compiled, right_low: Tensor, columns: ndarray
) -> ndarray:
    """[i, j] = K[r, c] − left_low[r]·right_low[c], for r = rows[i] and c = columns[i, j]; 0 where c is −1."""
    width, rank, out = columns.shape[1], left_low.shape[1], np.zeros(columns.shape)
    features = as_array(left.features), as_array(right.features)
    lows = as_array(left_low).ravel(), as_array(right_low).ravel()
    indices = rows.astype(np.int64), columns.astype(np.int64, order="C")
    in_parallel(
        lambda start, stop, state: _pairs(
            left.program, start, stop, *features, *lows, rank, *indices, out, *state
        ),
        equal_costs(len(rows), width * (10.0 + rank / 4)),
        lambda: (new_work(left.program, left.features.shape[1], width), scratch(1, width)),
    )
    return out


@compiled
def _pairs(
    program: Program,
    start: int,
    stop: int,
    left: ndarray,
    right: ndarray,
    left_low: ndarray,
    right_low: ndarray,
    rank: int,
    rows: ndarray,
    columns: ndarray,
    out: ndarray,
    work: Work,
    line: ndarray,
) -> None:
    for i in range(start, stop):
        count = 0
        while count < columns.shape[1] and columns[i, count] >= 0:
            count += 1
        if not count:
            continue
        gather_panel(right, columns[i], count, work.panel)
        fill_block(program, left, rows[i:], np.int64(1), count, np.bool_(False), work, line)
        for j in range(count):
            shared, own, other = spread(0.0), rows[i] * rank, columns[i, j] * rank
            for k in range(0, rank, LANES):
                shared += load_some(left_low, own + k, rank - k) * load_some(right_low, other + k, rank - k)
            out[i, j] = entry(line, 0, j) - total(shared)
