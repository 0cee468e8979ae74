"""Equal steps: the lattice that fills a box, and positions along a closed curve."""

import math
from typing import NamedTuple

import numpy as np

from ..._memory import require_memory
from .arrays import NUDGE, Array, unroll

# In spacings, the least distance between two points, and from an interior point to the boundary.
MARGIN = 0.4
# In spacings, the least distance between neighbours on a boundary. Bisection leaves steps up to twice that.
APART = 0.75


class Lattice(NamedTuple):
    """The Cartesian lattice of about this spacing that exactly fills the box from `lower` to `upper`, (d,).

    Two points within `tolerance` of each other are the same.
    """

    lower: Array
    upper: Array
    spacing: float
    tolerance: float

    @property
    def margin(self) -> float:
        return MARGIN * self.spacing / NUDGE

    @property
    def cells(self) -> Array:
        """The number of steps along each axis, (d,)."""
        return steps(self.upper - self.lower, self.spacing)

    def ticks(self, axis: int, low: float = -math.inf, high: float = math.inf) -> Array:
        """The lattice's coordinates along an axis that lie between `low` and `high`, a margin from both."""
        start, cells = self.lower[axis], self.cells[axis]
        side = self.upper[axis] - start
        first = math.ceil(max((low + self.margin - start) / side * cells, 0))
        last = math.floor(min((high - self.margin - start) / side * cells, cells))
        return start + side * (np.arange(first, last + 1) / cells)


def steps(length: Array, spacing: float) -> Array:
    """Into how many equal steps to cut each length, so that a step is nearest to `spacing`."""
    ratio = length / spacing
    fewer = np.maximum(np.floor(ratio), 1)
    return fewer + (ratio / fewer + ratio / (fewer + 1) > 2 * NUDGE)


def spread(breaks: Array, length: float, spacing: float) -> Array:
    """Arclengths along a closed curve: the `breaks`, and equal steps from each break to the next."""
    require_room(length / spacing, "a curve")
    starts = np.sort(breaks) if len(breaks) else np.zeros(1)
    pieces = np.diff(starts, append=starts[0] + length)
    counts = steps(pieces, spacing).astype(np.intp)
    piece, step = unroll(counts)
    return (starts[piece] + step * (pieces / counts)[piece]) % length


def require_room(count: float, what: str, bytes_each: int = 200) -> None:
    """Refuse `count` points on `what` if they do not fit in memory, at the measured peak for each."""
    remedy = "Use a larger spacing or fewer points, or ask for less accuracy."
    require_memory(bytes_each * count, f"{count:.3g} points on {what}", remedy)
