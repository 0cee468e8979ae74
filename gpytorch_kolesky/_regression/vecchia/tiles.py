"""Variances at many points, where near points share one block of noisy data.

A variance needs fewer data than a mean does: its error is the square of the mean's.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._compiled.threads import offsets
from ..._factor.covariance import index_on
from ..._factor.remainder import Remainder
from ..._posterior.interpolation import Interpolator, Query, appended
from ..._progress import progress_bar
from ..._sparsity.pattern import ranges
from ..._sparsity.plan import inverse_permutation
from ..._sparsity.tree import build_tree, nearest
from ..neighbours.repeats import Merged
from .convergence import Moments, missing

_BLOCKS = (96, 192, 384, 768)  # rows of data, tried in turn
_DATA_IN_BLOCK = 7  # for each datum in its tile, so that the tile keeps away from the block's edge
_WIDEST = 96  # new rows in a tile
_COARSE = 8  # points from each coarser level of the data, for tiles in a gap
_TOLERABLE = 0.02  # relative excess of the variances
_CHECKED = 12  # tiles, with a block half and twice the size
_ENTRIES_AT_ONCE = 2**22


class Tiles:
    """Var(f* | y_B) for the rows B of data around each tile: an upper bound that tightens as B grows."""

    def __init__(self, data: Merged) -> None:
        self._data = Interpolator(data.covariance, data.layout.points, data.noise, 0, _COARSE)
        self._rows_each = len(data.noise) / len(self._data.tree.points)

    def variance(self, query: Query) -> Tensor | None:
        """None if no block is large enough, as under heavy noise."""
        for rows in _BLOCKS:
            count = max(2, int(rows / self._rows_each))
            order, sizes = self._tiled(query, count)
            starts = offsets(sizes)
            if self._excess(query, order, starts, count) <= _TOLERABLE:
                break
        else:
            return None
        parts, step = [], max(1, _ENTRIES_AT_ONCE // (rows * _WIDEST))
        with progress_bar(len(order), "Variances", " points") as bar:
            for first in range(0, len(sizes), step):
                points = order[starts[first] : starts[min(first + step, len(sizes))]]
                parts.append(self._of_tiles(query.take(points), sizes[first : first + step], count))
                bar.update(len(points))
        by_point = torch.cat(parts).unflatten(0, (len(order), -1))
        return by_point[index_on(inverse_permutation(order), by_point.device)].flatten()

    def _tiled(self, query: Query, count: int) -> tuple[ndarray, ndarray]:
        """The new points, tile by tile, and how many each tile has. A tile lies around one coarse datum."""
        data = self._data
        centres = max(1, len(data.tree.points) * _DATA_IN_BLOCK // count)
        near = build_tree(query.points).source
        cells = nearest(data.tree, query.points[near], 1, ranks=data.ranks, before=centres)[0][:, 0]
        counts = np.unique(cells, return_counts=True)[1]
        splits = -(-counts // max(1, _WIDEST // query.outputs))
        part_of = ranges(0 * splits, splits)
        whole, split = np.repeat(counts, splits), np.repeat(splits, splits)
        sizes = (part_of + 1) * whole // split - part_of * whole // split
        return near[np.argsort(cells, kind="stable")], sizes

    @torch.no_grad()
    def _excess(self, query: Query, order: ndarray, starts: ndarray, count: int) -> float:
        places = ((np.arange(_CHECKED) + 0.5) * len(order) / _CHECKED).astype(int)
        tiles = np.unique(np.searchsorted(starts, places, side="right") - 1)
        sizes = np.diff(starts)[tiles]
        part = query.take(order[ranges(starts[tiles], sizes)])

        def moments(each: int) -> Moments:
            variance = self._of_tiles(part, sizes, each)
            return Moments(variance.new_zeros(len(variance), 0), variance)

        return missing(moments, count) ** 2

    def _of_tiles(self, query: Query, sizes: ndarray, count: int) -> Tensor:
        centres = np.add.reduceat(query.points, offsets(sizes)[:-1]) / sizes[:, None]
        parents = self._data.varied(count, 1.0).parents_of(centres)
        return appended(
            self._data.known, Remainder.of(query.covariance), sizes * query.outputs, *parents
        ).remainder_variance()
