"""A bounding-volume hierarchy: which of many boxes lie near other boxes, without trying every pair."""

from collections.abc import Iterator

import numpy as np

from ..arrays import BLOCK_SIZE, Array, Index


class BoxTree:
    """A binary tree over the boxes from `lower` to `upper`, both (n, d), split at medians.

    Node i of a level has the children 2i and 2i + 1 in the next, and the last level holds the boxes.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        count, centers = len(lower), lower + upper
        depth = (count - 1).bit_length()
        self._order = position = np.arange(count)
        for shift in range(depth, 1, -1):
            node, starts, x = position >> shift, position[:: 1 << shift], centers[self._order]
            widest = (np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts)).argmax(axis=1)
            self._order = self._order[np.lexsort([x[position, widest[node]], node])]
        # Empty boxes fill the last level. Each level is a pair of arrays (d, nodes).
        padding = np.full((2**depth - count, lower.shape[1]), np.inf)
        low, high = (
            np.concatenate([lower[self._order], padding]),
            np.concatenate([upper[self._order], -padding]),
        )
        self._levels = [(low.T.copy(), high.T.copy())]
        for _ in range(depth):
            low, high = np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])
            self._levels.insert(0, (low.T.copy(), high.T.copy()))

    def pairs(self, lower: Array, upper: Array, reach: float | Array) -> Iterator[tuple[Index, Index]]:
        """Blocks of the pairs (row of `lower` and `upper`, box of the tree) within `reach` of each other."""
        lower, upper, limit = lower.T.copy(), upper.T.copy(), np.broadcast_to(np.square(reach), len(lower))
        stack = [(0, np.arange(len(limit)), np.zeros(len(limit), np.intp))]
        while stack:
            level, row, node = stack.pop()
            if len(row) > BLOCK_SIZE:
                half = len(row) // 2
                stack += [(level, row[half:], node[half:]), (level, row[:half], node[:half])]
                continue
            squared = np.zeros(len(row))
            for low, high, start, end in zip(*self._levels[level], lower, upper, strict=True):
                squared += np.maximum(np.maximum(low[node] - end[row], start[row] - high[node]), 0) ** 2
            near = np.flatnonzero(squared <= limit[row])
            row, node = row[near], node[near]
            if level == len(self._levels) - 1:
                yield row, self._order[node]
            elif len(row):
                children = np.repeat(2 * node, 2)
                children[1::2] += 1
                stack.append((level + 1, np.repeat(row, 2), children))
