"""Nodes on a boundary and inside it, at the spacing that a size function asks for.

Cells of a lattice, and panels of the boundary, are bisected until they are that small; at a constant spacing
the lattice stays as it is. So coarse nodes mostly recur among finer ones, and the cost is near-linear.
"""

from collections.abc import Sequence

import numpy as np

from ...._compiled.jit import compiled
from ...._sparsity.tree import STACK_SIZE, Ranks, Tree, build_tree, ranks_in, squared_distance, within
from ..arrays import NUDGE, Array, Index, Mask, distinct, farther, product, unit
from ..cells import bisections, of_ticks
from ..faces import IncidentFaces
from ..lattice import APART, MARGIN, Lattice, require_room
from ..region import Region
from .spacing import Spacing
from .surface import Surface

# In spacings, the least distance between two corners that both become points.
_CORNERS_APART = 0.3
# In spacings, how far from a point its probes are: near enough to find the point's own conditions, and far
# enough to clear the tolerance in a predicate such as `x[:, 0] < 1e-6`.
_PROBE_RADIUS = 0.02
# Normals more than 120° apart are on two sides of a wall or a slit. Each side keeps its own points.
_OPPOSED = -0.5


def interior_nodes(
    regions: Sequence[Region], lattice: Lattice, spacing: Spacing | None, boundary: Array
) -> list[Array]:
    """For each region, the nodes (n, d) of the lattice that lie a margin inside it, the coarsest first.

    The lattice is bisected where `spacing` asks; None is its own spacing everywhere. The margin also holds
    from the nodes `boundary`, (m, d).
    """
    dimension = len(lattice.lower)
    require_room(lattice.cells.prod(), "a lattice", 16 * dimension + 48)
    ticks = [lattice.ticks(axis) for axis in range(dimension)]
    margin: float | Array
    if spacing is None:
        x, margin = product(ticks), lattice.margin
    else:
        rounds = bisections(of_ticks(ticks), lambda x: 2 * APART * spacing(x))
        x = np.concatenate([cells.reshape(-1, dimension) for cells, _, _ in rounds])
        x = x[distinct(x)[0]]
        margin = MARGIN * spacing(x) / NUDGE
    # One region's own margin already holds from its boundary's nodes.
    free = spacing is None or farther(x, boundary, margin)
    return [x[free & region.clear(x, boundary, margin)] for region in regions]


def boundary_nodes(
    surface: Surface, lattice: Lattice, spacing: Spacing, junctions: Array | None = None
) -> tuple[Array, IncidentFaces]:
    """Nodes (n, d) of the places on a surface, about `spacing` apart, and the faces through them.

    Corners come first, then edges, junctions and the rest; each is kept unless an earlier one is near.
    `junctions` (j, d) adds those that panels of this spacing would miss.
    """
    panels, corners = surface.panels(lattice, lambda x: APART * spacing(x))
    x = np.concatenate([corners[:0] if junctions is None else junctions, surface.junctions(panels), corners])
    for region in surface.regions:
        region.snap(x)
    x = x[distinct(x)[0]]
    x = x[surface.touches(x)]
    wanted = spacing(x)
    faces = surface.faces(x, _PROBE_RADIUS * wanted)
    count, normal = np.bincount(faces.row, minlength=len(x)), faces.normal_sums(len(x))
    order = np.lexsort([np.linalg.norm(normal, axis=1) * NUDGE > count, -count])[: np.count_nonzero(count)]
    apart = np.where(count >= x.shape[1], _CORNERS_APART, APART) / NUDGE
    kept = np.sort(order[_thin(x[order], unit(normal[order]), wanted[order], apart[order])])
    through = np.isin(faces.row, kept)
    return x[kept], IncidentFaces(
        np.searchsorted(kept, faces.row[through]), faces.normal[through], faces.labels[through]
    )


def _thin(x: Array, normal: Array, spacing: Array, apart: Array) -> Index:
    """Keep each point in turn, and drop the later ones on its side that are within their `apart` spacings.

    Only kept points are searched around, so candidates far denser than the spacing cost little.
    """
    if not len(x):
        return np.arange(0)
    tree, is_kept = build_tree(x), np.ones(len(x), dtype=bool)
    scratch = np.empty(STACK_SIZE, np.int64), np.empty(len(x), np.int64)
    later_first = ranks_in(tree, -tree.source)
    _drop_near(tree, later_first, np.argsort(tree.source), normal, spacing, apart, *scratch, is_kept)
    return np.flatnonzero(is_kept)


@compiled
def _drop_near(
    tree: Tree,
    ranks: Ranks,
    position: Index,
    normal: Array,
    spacing: Array,
    apart: Array,
    stack: Index,
    near: Index,
    is_kept: Mask,
) -> None:
    for row in range(len(position)):
        if not is_kept[row]:
            continue
        for k in range(within(tree, ranks, position[row], APART * spacing[row], -row, stack, near)):
            other, cosine = tree.source[near[k]], 0.0
            for axis in range(normal.shape[1]):
                cosine += normal[row, axis] * normal[other, axis]
            squared = squared_distance(tree.points, near[k], tree.points, position[row])
            if cosine > _OPPOSED and squared < (apart[other] * spacing[row]) ** 2:
                is_kept[other] = False
