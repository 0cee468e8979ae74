"""Filling a region with points: a lattice, or blue noise."""

import math
from collections.abc import Iterator

import numpy as np

from ..._memory import require_memory
from ._boundary import boundary
from ._region import Region
from ._spacing import MARGIN, NUDGE, Array, Mask, farther, product, thin

_CANDIDATES = 4  # A sample is chosen from at least this many times as many points.
_BYTES_PER_CELL = 200
_CELLS_TO_FIND_A_POINT = 2**15
_EMPTY = (
    "The domain is empty: `-` removed all of it, or `&` joined shapes that do not overlap. "
    "Check the shapes' positions and sizes, and the order of the operands."
)


def grid(region: Region, spacing: float) -> tuple[Array, Array, Array]:
    """The interior points, boundary points and normals of a lattice."""
    lower, upper = region.bounds
    if (upper - lower).min() <= region.tolerance:
        raise ValueError(_EMPTY)
    count = math.prod(side / spacing + 1 for side in (upper - lower).tolist())
    what = f"A grid of spacing {spacing:g}, with {count:.3g} points in the box around the domain,"
    require_memory(count * (16 * region.dimension + 48), what, "Use a larger spacing.")
    lattice = region.lattice(spacing)
    x = product([lattice.ticks(axis, lower[axis], upper[axis]) for axis in range(region.dimension)])
    if len(x):
        edge, normal = boundary(region, lattice)
        x = x[_clear(region, x, edge, lattice.margin)]
    if not len(x):
        next(_pools(region, np.random.default_rng(0)))  # Raises if no spacing would do.
        raise ValueError(
            f"A spacing of {spacing:g} leaves no point inside the domain. "
            "Use a spacing well below the domain's width."
        )
    return x, edge, normal


def sample(region: Region, n: int, seed: int) -> tuple[Array, Array, Array]:
    """`n` evenly scattered interior points, and boundary points and normals at their spacing."""
    require_memory(4 * _CANDIDATES * _BYTES_PER_CELL * n, f"A sample of {n:,} points", "Ask for fewer.")
    generator = np.random.default_rng(seed)
    for pool, volume in _pools(region, generator):
        if len(pool) < max(_CANDIDATES * n, 1000):
            continue
        # As on a lattice, n cells of this side fill what is deeper than half a side.
        sides = (volume * np.arange(1, len(pool) + 1) / n) ** (1 / region.dimension)
        depth = np.sort(region.depth(pool, sides[-1] / 2))[::-1]
        spacing = float(np.minimum(2 * depth, sides).max())
        if np.count_nonzero(depth > MARGIN * spacing) >= _CANDIDATES * n:
            break
    lattice = region.lattice(spacing)
    edge, normal = boundary(region, lattice)
    pool = generator.permutation(pool[_clear(region, pool, edge, lattice.margin)])
    return _scatter(pool, n, spacing), edge, normal


def _clear(region: Region, x: Array, edge: Array, margin: float) -> Mask:
    """Which points are inside, and `margin` from the boundary, whose points are `edge`."""
    depth = region.depth(x, margin)
    clear = depth >= margin
    if len(region.program) > 1:
        # A face that the combination hides, like the wall between two joined boxes, must not count.
        doubt = np.flatnonzero(~clear & (depth >= -region.tolerance))
        doubt = doubt[farther(x[doubt], edge, margin)]
        row, _, foot = map(np.concatenate, zip(*region.faces(x[doubt], margin), strict=True))
        clear[doubt] = True
        clear[doubt[row[region.surroundings(foot, region.tolerance).outside]]] = False
    return clear


def _pools(region: Region, generator: np.random.Generator) -> Iterator[tuple[Array, float]]:
    """Ever denser random points in the region, one per cell, with the volume of a cell.

    Cells are halved, and those wholly outside dropped, so a thin region costs little more than a fat one.
    """
    lower, upper = region.bounds
    centers, size = (lower + upper)[None] / 2, upper - lower
    found = False
    while len(centers) and size.min() > region.tolerance and (found or len(centers) < _CELLS_TO_FIND_A_POINT):
        require_memory(
            2 * _BYTES_PER_CELL * len(centers), "Sampling so thin a domain", "Ask for fewer points."
        )
        axis = np.argmax(size * NUDGE ** np.arange(len(size)))
        size[axis] /= 2
        shift = np.eye(len(size))[axis] * size / 2
        centers = np.concatenate([centers - shift, centers + shift])
        x = centers + size * generator.uniform(-0.5, 0.5, centers.shape)
        diagonal = math.hypot(*size)
        depth = region.depth(x, diagonal)
        centers, x = centers[depth > -diagonal], x[depth > region.tolerance]
        if len(x):
            found = True
            yield x, float(size.prod())
    if found:
        raise ValueError(
            "The domain is too thin for the precision of its coordinates. Move it to the origin."
        )
    raise ValueError(_EMPTY)


def _scatter(pool: Array, n: int, distance: float) -> Array:
    """`n` points of a shuffled pool, far apart: fill the widest gaps, then ever narrower ones."""
    chosen = pool[:n][thin(pool[:n], distance)]
    # In a domain only one point wide, the points lie farther apart than the spacing.
    while len(chosen) > max(0.6 * n, 1):
        distance *= 1.25
        chosen = chosen[thin(chosen, distance)]
    while len(chosen) < n:
        free = pool[farther(pool, chosen, distance)]
        chosen = np.concatenate([chosen, free[thin(free, distance)]])
        distance *= 0.9
    return chosen[:n]
