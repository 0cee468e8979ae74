"""Cells of k axes in d dimensions: segments, quadrilaterals and boxes, and how they are split.

An array (m, 2^k, d) holds the corners of m cells, with the last of a cell's axes running fastest. A cell is
the multilinear map through its corners, so a triangle is a quadrilateral with two corners alike.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .arrays import NUDGE, Array, Index, Mask, product, unroll
from .lattice import require_room


def axes_of(cells: np.ndarray) -> range:
    """The k axes of cells (m, 2^k, ...)."""
    return range(cells.shape[1].bit_length() - 1)


def edges(cells: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The two ends, each (m, 2^(k−1), ...), of the edges along an axis. Serves any values at the corners."""
    at_end = np.arange(cells.shape[1]) >> (len(axes_of(cells)) - 1 - axis) & 1 == 1
    return cells[:, ~at_end], cells[:, at_end]


def lengths(cells: Array, axis: int) -> Array:
    """Each cell's longest edge along an axis, (m,)."""
    start, end = edges(cells, axis)
    return np.linalg.norm(end - start, axis=-1).max(axis=1)


def point_in(cells: Array, fraction: float) -> Array:
    """The point (m, d) that lies this far along every axis. A coordinate that all corners share is exact."""
    while cells.shape[1] > 1:
        start, end = edges(cells, 0)
        cells = start + fraction * (end - start)
    return cells[:, 0]


def areas(panels: Array) -> Array:
    """For cells with one axis fewer than space, normals (m, d) of either sign, as long as their areas."""
    if panels.shape[1] < 4:
        return (
            (panels[:, 1] - panels[:, 0])[:, ::-1] * [1, -1]
            if panels.shape[1] == 2
            else np.ones((len(panels), 1))
        )
    return np.cross(panels[:, 3] - panels[:, 0], panels[:, 2] - panels[:, 1]) / 2


def of_ticks(ticks: list[Array]) -> Array:
    """The boxes (m, 2^k, k) between these coordinates along k axes."""
    if not ticks:
        return np.empty((1, 1, 0))
    _require_cells(math.prod(len(along) - 1 for along in ticks), 2 ** len(ticks) * len(ticks))
    first, corner = product([np.arange(len(t) - 1.0) for t in ticks]), product([np.arange(2.0)] * len(ticks))
    index = (first[:, None] + corner).astype(np.intp)
    return np.stack([along[index[..., axis]] for axis, along in enumerate(ticks)], axis=-1)


def divide(cells: Array, axis: int, counts: Array) -> tuple[Array, Index]:
    """Cut each cell along an axis into `counts` (m,) equal cells. Also returns the cell that each was in."""
    _require_cells(counts.sum(), cells.shape[1] * cells.shape[2])
    parent, step = unroll(counts.astype(np.intp))
    start, end = edges(cells[parent], axis)
    result = np.empty((len(parent), *cells.shape[1:]))
    for side, corners in enumerate(edges(np.arange(cells.shape[1])[None], axis)):
        fraction = ((step + side) / counts[parent])[:, None, None]
        result[:, corners[0]] = np.where(fraction == 1, end, start + fraction * (end - start))
    return result, parent


def bisections(
    cells: Array, longest: Callable[[Array], Array], lift: Callable[[Array], Array] = np.asarray
) -> Iterator[tuple[Array, Index, Mask]]:
    """Refine cells as a quadtree or octree does, until no edge exceeds `longest` at its cell's centre.

    `longest` maps points (n, d) to (n,), and `lift` moves new corners onto a curved surface.
    Yields, for each round: its cells, the given cell that each is in, and which of them are final.
    """
    origin = np.arange(len(cells))
    while len(cells):
        limit = NUDGE * longest(lift(point_in(cells, 0.5)))
        too_long = np.zeros((len(cells), len(axes_of(cells))), dtype=bool)
        for axis in axes_of(cells):
            too_long[:, axis] = lengths(cells, axis) > limit
        split = np.count_nonzero(too_long, axis=1) > 0
        yield cells, origin, ~split
        cells, origin, too_long = cells[split], origin[split], too_long[split]
        for axis in axes_of(cells):
            cells, parent = divide(cells, axis, 1.0 + too_long[:, axis])
            cells, origin, too_long = lift(cells), origin[parent], too_long[parent]


def _require_cells(count: float, coordinates: int) -> None:
    """A split, and the work on its result, hold up to six float64 copies of each cell's coordinates."""
    require_room(count, "a domain", 48 * coordinates)
