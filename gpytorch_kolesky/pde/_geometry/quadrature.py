"""Quadrature on domains and on parts of their boundaries.

Cells that lie wholly in the place get the two-point Gauss rule along each axis. A cell that the boundary, or
the part's end, cuts is first integrated on much smaller cells. Moment fitting then replaces their many nodes
by a few that give quadratic polynomials the same integrals. The error is of fourth order in the spacing,
down to that of the smallest cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import NEGLIGIBLE, NUDGE, Array, Index, Mask, distinct
from .cells import axes_of, bisections, divide, edges, of_ticks
from .domain import Domain, Part
from .faces import SurfacePoints
from .generator import NodeGenerator
from .lattice import APART, Lattice
from .points.spacing import Spacing, graded
from .region import Region
from .shapes.curved import CurvedPolytope
from .shapes.sphere import Sphere

_GAUSS = (1 + np.array([-1, 1]) / 3**0.5) / 2
# How often a cut cell is bisected, by the number of its axes. The work grows by 2^(axes − 1) each time.
_BISECTIONS = (0, 16, 6, 2)
# In a cell's sides: a step that is too small to matter, and large enough for a difference quotient.
_STEP = 1e-5


class Quadrature(NamedTuple):
    """The rule ∫ f ≈ Σᵢ weights[i] f(x[i]), with n nodes within a domain, or on a part off its corners."""

    x: Array  # (n, d)
    weights: Array  # (n,)
    normal: Array | None  # (n, d) unit and outward; None for a domain


def quadrature(
    place: Domain | Part, coarsest: float, spacing: Spacing | None = None, metric: Array | None = None
) -> Quadrature:
    """A rule for the length, area or volume in x, on cells as large as `NodeGenerator.place` spaces nodes.

    `coarsest`, `spacing` and `metric` are as there. A whole cell has two nodes along each of its axes.
    """
    generator = NodeGenerator([place], metric)
    lattice, wanted = generator.sizes(coarsest, spacing)
    if isinstance(place, Part):
        return _on_part(generator, lattice, wanted)
    y, weights = _in_region(generator.image(place), lattice, wanted)
    return Quadrature(
        y @ generator.metric.inverse, weights / abs(np.linalg.det(generator.metric.matrix)), None
    )


def is_curved(place: Domain | Part) -> bool:
    """Whether it has a ball or curved cells. A metric sharpens their bends, and a rule then errs by up to
    1%."""
    domains = place._domains if isinstance(place, Part) else [place]
    return any(isinstance(shape, Sphere | CurvedPolytope) for own in domains for shape in own._region.shapes)


def _in_region(region: Region, lattice: Lattice, wanted: Spacing) -> tuple[Array, Array]:
    dimension = region.dimension
    roots = of_ticks([lattice.ticks(axis) for axis in range(dimension)])
    roots = roots[np.any(_sides(region, roots), axis=0)]
    cells = np.concatenate(
        [own[final] for own, _, final in bisections(roots, lambda x: 2 * APART * wanted(x))]
    )
    is_inside, is_cut = _sides(region, cells)
    whole, cells = cells[is_inside], cells[is_cut]

    small, owner, found = cells, np.arange(len(cells)), []
    for _ in range(_BISECTIONS[dimension]):
        small, owner = _bisected(small, owner)
        is_inside, is_cut = _sides(region, small)
        found.append((*_gauss(small[is_inside]), owner[is_inside].repeat(2**dimension)))
        small, owner = small[is_cut], owner[is_cut]
    x, weights, row = _by_lines(region, small)
    x, weights, owner = map(np.concatenate, zip(*found, (x, weights, owner[row]), strict=True))

    # A cell beside a face of a box is often not cut after all.
    is_whole = np.bincount(owner, weights, len(cells)) > (1 - NEGLIGIBLE) * _volumes(cells)
    is_kept = ~is_whole[owner]
    x, weights, owner = x[is_kept], weights[is_kept], owner[is_kept]
    rows, fitted = _fitted(x, weights, owner, lambda rows: region.contains(x[rows], region.tolerance))
    plain = _gauss(np.concatenate([whole, cells[is_whole]]))
    return np.concatenate([plain[0], x[rows]]), np.concatenate([plain[1], fitted])


def _sides(region: Region, boxes: Array) -> tuple[Mask, Mask]:
    """Which boxes (m, 2^d, d) surely lie inside, and which the boundary may cut; (m,) each."""
    radius = np.linalg.norm(boxes[:, -1] - boxes[:, 0], axis=1) / 2
    depth = region.depth(boxes.mean(axis=1), radius)
    return depth >= radius, np.abs(depth) < radius


def _volumes(boxes: Array) -> Array:
    return np.prod(boxes[:, -1] - boxes[:, 0], axis=1)


def _gauss(boxes: Array) -> tuple[Array, Array]:
    _, corners, dimension = boxes.shape
    return _at(boxes, _GAUSS).reshape(-1, dimension), _volumes(boxes).repeat(corners) / corners


def _by_lines(region: Region, boxes: Array) -> tuple[Array, Array, Index]:
    """Nodes, weights and their boxes, for the part of each where the depth's multilinear interpolant is > 0.

    Lines run through Gauss points, along the axis on which the depth changes most, and end where it is 0.
    """
    count, corners, dimension = boxes.shape
    x = boxes.reshape(-1, dimension)
    first, number = distinct(x)
    diagonal = np.linalg.norm(boxes[:, -1] - boxes[:, 0], axis=1).repeat(corners)
    depth = region.depth(x[first], 2 * diagonal[first])[number].reshape(count, corners, 1)
    values = np.concatenate([np.where(np.abs(depth) > region.tolerance, depth, 0), boxes], axis=-1)
    rise = np.stack([np.abs(np.subtract(*edges(depth, axis))).sum(axis=(1, 2)) for axis in range(dimension)])
    found = []
    for axis in range(dimension):
        row = np.flatnonzero((rise * NUDGE ** np.arange(dimension)[:, None]).argmax(axis=0) == axis)
        start, end = (_at(side, _GAUSS).reshape(-1, dimension + 1) for side in edges(values[row], axis))
        row, own = row.repeat(corners // 2), np.maximum(start[:, 0], end[:, 0]) > 0
        row, start, end = row[own], start[own], end[own]
        start, end = np.where(start[:, :1] >= end[:, :1], [start, end], [end, start])  # from the deeper end
        share = start[:, 0] / (start[:, 0] - np.minimum(end[:, 0], 0))
        middle = start + share[:, None] / 2 * (end - start)
        found.append((middle[:, 1:], share * _volumes(boxes[row]) / (corners // 2), row))
    x, weights, row = map(np.concatenate, zip(*found, strict=True))
    return x, weights, row


def _on_part(generator: NodeGenerator, lattice: Lattice, wanted: Spacing) -> Quadrature:
    surface, metric = generator.surface, generator.metric
    dimension = len(lattice.lower)
    # However small a ball is, its normal turns little within one panel.
    balls = [shape for shape in surface.shapes if isinstance(shape, Sphere) and dimension > 1]
    centers = np.reshape([ball.center for ball in balls], (-1, dimension))
    slope = 1 / 24 if dimension == 2 else 1 / 8  # so that a panel spans twice as many radians
    near_balls = graded(centers, slope * np.array([ball.radius for ball in balls]), slope)
    panels = surface.panels(lattice, lambda y: np.minimum(2 * APART * wanted(y), near_balls(y)))[0]

    def probes(cells: Array, panel: Index, ticks: Array) -> tuple[SurfacePoints, Array]:
        """Points of cells within the panels, and the part's share (m, q) of each, < 0 if they face in."""
        y = _at(cells, ticks)
        own = panel.repeat(y.shape[1])
        found = surface.probes(panels.owner[own], panels.face[own], y.reshape(-1, dimension))
        return found, (surface.labels(found)[:, -1] / generator.coincident(found)).reshape(y.shape[:2])

    cells, panel, final = panels.cells, np.arange(len(panels.cells)), []
    for _ in range(_BISECTIONS[dimension - 1]):
        share = probes(cells, panel, np.array([_STEP, 0.5, 1 - _STEP]))[1]
        is_cut = np.ptp(share, axis=1) > 0
        final.append((cells[~is_cut & (share[:, 0] != 0)], panel[~is_cut & (share[:, 0] != 0)]))
        cells, panel = _bisected(cells[is_cut], panel[is_cut])
    cells, panel = map(np.concatenate, zip(*final, (cells, panel), strict=True))

    found, share = probes(cells, panel, _GAUSS)
    share, local = share.ravel(), _at(cells, _GAUSS).reshape(-1, dimension)
    tangents = np.empty((len(share), dimension - 1, dimension))
    for axis in axes_of(cells):
        step = _STEP * _at(cells, _GAUSS, along=axis).reshape(-1, dimension)
        ahead, behind = (surface.probes(found.owner, found.face, local + each).x for each in (step, -step))
        # Far from the origin, the difference of two points is mostly rounding. That of a flat face's is 0.
        bent = (ahead - (local + step)) - (behind - (local - step))
        tangents[:, axis] = (step + bent / 2) / _STEP @ metric.inverse
    weights = np.abs(share) * np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT))) / cells.shape[1]

    rows = np.flatnonzero(weights > 0)
    owner = panel.repeat(cells.shape[1])[rows]
    is_cut = (np.bincount(panel)[owner] > 1) & (dimension == 3)  # On a curve the small cells are few.
    few, fitted = _fitted(local[rows[is_cut]], weights[rows[is_cut]], owner[is_cut], lambda few: few >= 0)
    weights, rows = np.r_[weights[rows[~is_cut]], fitted], np.r_[rows[~is_cut], rows[is_cut][few]]
    normal = np.sign(share[rows, None]) * found.normal[rows] + 0.0
    return Quadrature(metric.points(found.x[rows]), weights, metric.normals(normal))


def _at(cells: Array, ticks: Array, along: int | None = None) -> Array:
    """The points (m, q^k, d) of cells at q fractions of each of k axes; or the derivatives `along` one."""
    weights: np.ndarray = np.ones((1, 1))
    for axis in axes_of(cells):
        weights = np.kron(weights, np.outer(ticks**0, [-1, 1]) if axis == along else np.c_[1 - ticks, ticks])
    return cells[:, :1] * (along is None) + weights @ (cells - cells[:, :1])


def _bisected(cells: Array, owner: Index) -> tuple[Array, Index]:
    for axis in axes_of(cells):
        cells, parent = divide(cells, axis, np.full(len(cells), 2.0))
        owner = owner[parent]
    return cells, owner


def _fitted(
    x: Array, weights: Array, owner: Index, is_usable: Callable[[Index], Mask]
) -> tuple[Index, Array]:
    """Some rows of x (n, d), and new weights with which each owner's integrals of quadratics stay the same.

    The box around an owner's nodes is cut in three along each axis. Each piece hands its weight to the node
    nearest its centroid, and those weights are then changed by as little as the moments need.
    """
    if not len(x):
        return owner, weights
    owner, dimension = np.unique(owner, return_inverse=True)[1], x.shape[1]

    def sums(group: Index, values: Array, count: int = 0) -> Array:
        return np.stack([np.bincount(group, column, count) for column in values.T], axis=1)

    count = owner.max() + 1
    low, high = np.full((count, dimension), np.inf), np.full((count, dimension), -np.inf)
    np.minimum.at(low, owner, x)
    np.maximum.at(high, owner, x)
    size = np.maximum(high - low, _STEP * (high - low).max(axis=1, keepdims=True))
    u = (x - low[owner]) / np.where(size > 0, size, 1)[owner]
    piece = np.unique(
        owner * 3**dimension + (3 * u / NUDGE).astype(np.intp) @ 3 ** np.arange(dimension),
        return_inverse=True,
    )[1]
    mass = np.bincount(piece, weights)
    centroid = sums(piece, weights[:, None] * u) / mass[:, None]
    order = np.argsort(np.linalg.norm(u - centroid[piece], axis=1))
    rows = order[np.unique(piece[order], return_index=True)[1]]
    usable = is_usable(rows)
    rows, mass = rows[usable], mass[usable]

    affine = np.column_stack([np.ones(len(u)), 2 * u - 1])
    first, second = np.triu_indices(dimension + 1)
    basis = affine[:, first] * affine[:, second]
    own, weighted = owner[rows], mass[:, None] * basis[rows]
    missing = sums(owner, weights[:, None] * basis) - sums(own, weighted, count)
    gram = sums(own, (weighted[:, :, None] * basis[rows, None]).reshape(len(rows), -1), count)
    change = np.linalg.pinv(gram.reshape(count, len(first), -1), 1e-6, hermitian=True) @ missing[..., None]
    return rows, mass + (weighted * change[own, :, 0]).sum(axis=1)
