"""The packed layout of a factor's entries."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._compiled.jit import compiled
from .._compiled.threads import offsets
from .._memory import TooLargeError, require_memory

# One Cholesky factorization of this size takes seconds, and cannot be interrupted.
LARGEST_BLOCK = 8192
_REMEDY = "Use a smaller rho or fewer neighbors; above three dimensions use Neighbors(30), not Radius."


class Pattern(NamedTuple):
    """Where a sparse triangular factor has entries, by supernodes: runs of columns with the same parents.

    Supernode s owns the columns first[s]:first[s + 1]. Its c-th column has entries in the rows
    parents[parent_start[s]:parent_start[s + 1]], and then in its own first c + 1 rows. The values of the
    columns are stored one after another, from value_start[s] on, so each ends with its diagonal entry.
    """

    first: ndarray
    parent_start: ndarray
    parents: ndarray  # uint32
    value_start: ndarray

    @property
    def widths(self) -> ndarray:
        """(supernodes,): how many columns each owns."""
        return np.diff(self.first)

    @property
    def block_sizes(self) -> ndarray:
        """(supernodes,): the rows of each one's dense block, its parents and its own."""
        return self.widths + np.diff(self.parent_start)

    @property
    def nnz(self) -> int:
        return int(self.value_start[-1])

    def column_ends(self) -> ndarray:
        """(columns,): the place in the packed values just after each column's diagonal entry."""
        lengths = ranges(np.diff(self.parent_start) + 1, self.widths)
        return np.cumsum(lengths)

    def block_rows(self, supernodes: ndarray, size: int) -> ndarray:
        """(len(supernodes), size): each block's parents and own rows, then its last row repeated."""
        place = np.minimum(np.arange(size), self.block_sizes[supernodes, None] - 1)
        start, stop = self.parent_start[supernodes, None], self.parent_start[supernodes + 1, None]
        rows = self.first[supernodes, None] + place - (stop - start)
        is_parent = start + place < stop
        rows[is_parent] = self.parents[(start + place)[is_parent]]
        return rows

    def coordinates(self) -> tuple[ndarray, ndarray]:
        """The row and the column of every value."""
        parent_counts = np.diff(self.parent_start)
        lengths = ranges(parent_counts + 1, self.widths)
        block_start = offsets(self.block_sizes)[:-1]
        block_rows = np.empty(self.block_sizes.sum(), np.int64)
        columns = np.arange(self.first[0], self.first[-1])
        block_rows[ranges(block_start, parent_counts)] = self.parents
        block_rows[ranges(block_start + parent_counts, self.widths)] = columns
        return block_rows[ranges(np.repeat(block_start, self.widths), lengths)], np.repeat(columns, lengths)

    def part(self, start: int, stop: int) -> "Pattern":
        """The supernodes start:stop alone."""
        parent_start = self.parent_start[start : stop + 1]
        parents = self.parents[parent_start[0] : parent_start[-1]]
        value_start = self.value_start[start : stop + 1]
        return Pattern(
            self.first[start : stop + 1],
            parent_start - parent_start[0],
            parents,
            value_start - value_start[0],
        )


def ranges(starts: ndarray, counts: ndarray) -> ndarray:
    """The ranges starts[i]:starts[i] + counts[i], joined."""
    ends = offsets(counts)
    return np.repeat(starts - ends[:-1], counts) + np.arange(ends[-1])


def require_fit(entries: float, block: float) -> None:
    """Raise unless a factor of this many entries, whose largest block has `block` rows, fits in memory."""
    if block > LARGEST_BLOCK:
        raise TooLargeError(
            f"This sparsity pattern would need dense blocks of {block:,.0f} rows and about "
            f"{(12 * entries + 16 * block**2) / 1e9:,.1f} GB of memory; the limit is {LARGEST_BLOCK:,} rows. "
            + _REMEDY
        )
    require_memory(12 * entries + 16 * block**2, f"A factor with {entries:,.0f} entries", _REMEDY)


def pack(first: ndarray, parent_counts: ndarray, parents: ndarray) -> Pattern:
    """The pattern of the supernodes that start at the columns `first`, from their parents' rows, joined."""
    widths = np.diff(first)
    value_start = offsets(widths * parent_counts + widths * (widths + 1) // 2)
    require_fit(value_start[-1], (widths + parent_counts).max(initial=0))
    return Pattern(first, offsets(parent_counts), parents.astype(np.uint32, copy=False), value_start)


def spread_over_rows(pattern: Pattern, row_start: ndarray) -> Pattern:
    """From a pattern of points to one of rows, where point i has the rows row_start[i]:row_start[i + 1]."""
    if (np.diff(row_start) == 1).all():
        return pattern
    counts = np.zeros(len(pattern.first) - 1, np.int64)
    _list_parent_rows(pattern, row_start, counts, np.empty(0, np.uint32))
    rows = pack(row_start[pattern.first], counts, np.empty(0, np.uint32))
    parents = np.empty(rows.parent_start[-1], np.uint32)
    _list_parent_rows(pattern, row_start, counts, parents)
    return rows._replace(parents=parents)


@compiled
def _list_parent_rows(pattern: Pattern, row_start: ndarray, counts: ndarray, out: ndarray) -> None:
    """Count each supernode's parent rows, and list them too unless `out` is empty."""
    filled = 0
    for supernode in range(len(counts)):
        before = filled
        for place in range(pattern.parent_start[supernode], pattern.parent_start[supernode + 1]):
            point = np.int64(pattern.parents[place])
            for row in range(row_start[point], row_start[point + 1]):
                if len(out):
                    out[filled] = row
                filled += 1
        counts[supernode] = filled - before
