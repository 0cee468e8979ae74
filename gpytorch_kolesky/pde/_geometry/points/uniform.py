"""Nodes at one spacing throughout a region: a lattice, or Poisson-disk samples."""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import BLOCK_SIZE, NUDGE, Array, farther, thin
from ..lattice import MARGIN, Lattice, require_room
from ..region import EMPTY, Region
from .closed_forms import equal_steps, with_mean_normals
from .nodes import boundary_nodes, interior_nodes
from .surface import Surface

_CANDIDATES = 4  # A sample is chosen from at least this many times as many points.
_LEAST_POOL = 1000  # and from at least this many, which give the volume to a few percent
# Scattering starts from at most this share of the points, so that later rounds have room to even it out.
_FIRST_SHARE = 0.6
# The factors by which the distance between scattered points grows until they are so few, and then shrinks.
_WIDEN, _NARROW = 1.25, 0.9


def grid(region: Region, spacing: float) -> tuple[Array, Array, Array]:
    """The interior points (n, d) of a lattice, and boundary points and their normals, (m, d)."""
    lower, upper = region.bounds
    if (upper - lower).min() <= region.tolerance:
        raise ValueError(EMPTY)
    count = math.prod(side / spacing + 1 for side in (upper - lower).tolist())
    require_room(count, f"a grid of spacing {spacing:g}", 16 * region.dimension + 48)
    lattice, x = region.lattice(spacing), np.empty(0)
    if lattice.cells.min() > 1:
        edge, normal = _boundary(region, lattice)
        (x,) = interior_nodes([region], lattice, None, edge)
    if not len(x):
        next(_pools(region, np.random.default_rng(0)))  # Raises if no spacing would do.
        raise ValueError(
            f"A spacing of {spacing:g} leaves no point inside the domain. "
            "Use a spacing well below the domain's width."
        )
    return x, edge, normal


def sample(region: Region, n: int, seed: int) -> tuple[Array, Array, Array]:
    """`n` evenly scattered interior points, and boundary points and normals at their spacing."""
    require_room(4 * _CANDIDATES * n, f"trial for a sample of {n:,}")
    generator = np.random.default_rng(seed)
    for pool, volume in _pools(region, generator):
        if len(pool) < max(_CANDIDATES * n, _LEAST_POOL):
            continue
        # As on a lattice, n cells of this side fill what is deeper than half a side.
        sides = (volume * np.arange(1, len(pool) + 1) / n) ** (1 / region.dimension)
        depth = np.sort(region.depth(pool, sides[-1] / 2))[::-1]
        spacing = float(np.minimum(2 * depth, sides).max())
        if np.count_nonzero(depth > MARGIN * spacing) >= _CANDIDATES * n:
            break
    lattice = region.lattice(spacing)
    edge, normal = _boundary(region, lattice)
    pool = generator.permutation(pool[region.clear(pool, edge, lattice.margin)])
    return _scatter(pool, n, spacing), edge, normal


def _boundary(region: Region, lattice: Lattice) -> tuple[Array, Array]:
    """Boundary nodes (m, d) at the lattice's spacing, and their unit outward normals."""
    x = equal_steps(region, lattice)
    if x is None:
        surface = Surface([region], lambda probes: region.facing(probes)[:, None])
        x = boundary_nodes(surface, lattice, lambda x: np.full(len(x), lattice.spacing))[0]
    return with_mean_normals(region, lattice, x)


def _pools(region: Region, generator: np.random.Generator) -> Iterator[tuple[Array, float]]:
    """Ever denser random points in the region, one per cell, with the volume of a cell.

    Cells are halved, and those wholly outside dropped, so a thin region costs little more than a fat one.
    A region of which a whole block of cells finds no point is taken for empty.
    """
    lower, upper = region.bounds
    centers, size = (lower + upper)[None] / 2, upper - lower
    found = False
    while len(centers) and size.min() > region.tolerance and (found or len(centers) < BLOCK_SIZE):
        require_room(2 * len(centers), "so thin a domain")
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
    raise ValueError(EMPTY)


def _scatter(pool: Array, n: int, distance: float) -> Array:
    """`n` points of a shuffled pool, far apart: fill the widest gaps, then ever narrower ones."""
    chosen = pool[:n][thin(pool[:n], distance)]
    # In a domain only one point wide, the points lie farther apart than the spacing.
    while len(chosen) > max(_FIRST_SHARE * n, 1):
        distance *= _WIDEN
        chosen = chosen[thin(chosen, distance)]
    while len(chosen) < n:
        free = pool[farther(pool, chosen, distance)]
        chosen = np.concatenate([chosen, free[thin(free, distance)]])
        distance *= _NARROW
    return chosen[:n]
