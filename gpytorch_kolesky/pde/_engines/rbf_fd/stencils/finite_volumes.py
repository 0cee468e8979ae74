"""Second derivatives by vertex-centred finite volumes, around a solid's edges at which the flux is infinite.

Stencils there create or lose flux, and the whole solution feels that source. In the plane a few more points
make it small; along an edge it would take too many. But what leaves a cell enters the next, however wrong it
is. Finite volumes and stencils are both exact for quadratics, so they can be blended.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray
from scipy.spatial import KDTree

from ....._differential import Partial
from .splines import TIGHT
from .stencils import Stencils, scaled_rows
from .tetrahedra import Tetrahedra

_WHOLE, _NONE = (
    2.0,
    4.0,
)  # spacings from the edge, between which the finite volumes' share falls from one to zero
_MARGIN = 2.0  # spacings beyond, which complete those cells
_CANDIDATES, _BY_RANK = 8, 0.02  # points that may lend their flux, and what each nearer one adds to a cosine
_ALONG = 0.7  # how far a wall's gradient follows the difference across it; at 0 alternating modes are free
_SMALLEST = 1e-3  # of the spacing's cube: a smaller cell is no cell


def with_finite_volumes(
    stencils: Stencils,
    holes: ndarray,
    contains: Callable[[ndarray], ndarray],
    partials: Sequence[Partial],
    weights: Sequence[sparse.csr_array],
    x: ndarray,
) -> list[sparse.csr_array]:
    """The `weights` of these partials at x, (m, 3), with the second ones blended near the `holes`: the points
    (k, 3) of such edges, which have no unknowns."""
    tree, count = KDTree(stencils.points), len(stencils.points)
    points = np.r_[stencils.points, holes]
    gaps = tree.query(points, [7])[0][:, 0]
    slots = stencils.screens.of_slots()  # stencils along their sides leak too
    distances = KDTree(np.r_[holes, slots.x]).query(points)[0] / gaps
    near = np.flatnonzero(distances <= _NONE + _MARGIN)
    cells = Tetrahedra.between(points[near], gaps[near], contains, slots)
    fluxes = _FiniteVolumes(stencils, cells, near[near < count], distances[near] < _WHOLE)

    offsets, own = tree.query(x)
    cell = np.searchsorted(near, own).clip(max=len(near) - 1)
    has_cell = (offsets == 0) & (near[cell] == own) & (fluxes.volumes[cell] > _SMALLEST * gaps[own] ** 3)
    shares = has_cell * ((_NONE - distances[own]) / (_NONE - _WHOLE)).clip(0, 1)
    over_volumes = shares / np.where(has_cell, fluxes.volumes[cell], 1.0)
    return [
        scaled_rows(1 - shares, plain) + scaled_rows(over_volumes, fluxes.of(*partial)[cell])
        if len(partial) == 2
        else plain
        for partial, plain in zip(partials, weights, strict=True)
    ]


class _FiniteVolumes:
    """The flux through the walls of cells whose first points are those `numbers` of the stencils, and whose
    others are holes.

    A hole has no equation, so its neighbours share its cell.
    """

    def __init__(self, stencils: Stencils, cells: Tetrahedra, numbers: ndarray, is_close: ndarray) -> None:
        is_hole, volumes = np.arange(len(cells.x)) >= len(numbers), cells.volumes()
        tight = replace(stencils, spline=TIGHT[2])
        values, *self._gradient = tight.weights(cells.x, [(), (0,), (1,), (2,)])[0]
        exact = sparse.eye_array(len(stencils.point_of), format="csr")[stencils.starts[numbers]]
        values = sparse.vstack([exact, values[is_hole]], format="csr")

        a, b, self._areas = cells.walls()
        identity, ways = sparse.eye_array(len(cells.x), format="csr"), cells.x[b] - cells.x[a]
        self._ways = ways / np.square(ways).sum(1, keepdims=True)
        self._differences, means = identity[b] - identity[a], (identity[a] + identity[b]) / 2
        # By wall, the part of the difference across it that the mean gradient misses.
        self._missed = self._differences @ values - sum(
            scaled_rows(way, means) @ slope for way, slope in zip(ways.T, self._gradient, strict=True)
        )
        squares = stencils.directions[:, :, None] * stencils.directions[:, None]
        across = np.add.reduceat(squares, stencils.starts[:-1])
        self._outflows = _outflows(cells, across[numbers], is_close)

        heirs = scaled_rows(volumes * ~is_hole, (means.T @ means).sign())
        portions = np.divide(is_hole, sums := heirs.sum(0), where=sums > 0, out=np.zeros(len(sums)))
        self._merged = scaled_rows(~is_hole, identity) + heirs @ sparse.diags_array(portions)
        self.volumes = self._merged @ volumes

    def of(self, i: int, j: int) -> sparse.csr_array:
        """(cells, unknowns): the integral of ∂ᵢ∂ⱼu over each."""
        centred = self._outflows[i] @ self._gradient[j] + self._outflows[j] @ self._gradient[i]
        across = self._areas[:, i] * self._ways[:, j] + self._areas[:, j] * self._ways[:, i]
        return self._merged @ (centred - self._differences.T @ scaled_rows(_ALONG * across, self._missed)) / 2


def _outflows(cells: Tetrahedra, across: ndarray, is_close: ndarray) -> list[sparse.csr_array]:
    """As the cells' own; but close to the holes, only what the conditions let out leaves by the surface.

    It may cut across the edge there. So each triangle's corner takes the flux across the boundary at the near
    point that most nearly faces its way.
    `across`, (points, 3, 3), projects on a point's directions across the boundary.
    """
    faces, thirds = cells.surface()
    is_chosen, lenders = is_close[faces].all(1), np.flatnonzero(across.any((1, 2)))
    if not (is_chosen.any() and len(lenders)):
        return cells.outflows()
    own, thirds = faces[is_chosen].ravel(), np.repeat(thirds[is_chosen], 3, 0)
    ranks = np.arange(min(_CANDIDATES, len(lenders)))
    near = lenders[KDTree(cells.x[lenders]).query(cells.x[own], ranks + 1)[1]]
    areas = np.einsum("ckij,cj->cki", across[near], thirds)
    sizes = np.linalg.norm(areas, axis=2) - _BY_RANK * ranks * np.linalg.norm(thirds, axis=1, keepdims=True)
    best = np.arange(len(own)), sizes.argmax(1)
    places, changes = (np.r_[own, own], np.r_[near[best], own]), np.r_[areas[best], -thirds]
    return [
        plain + sparse.csr_array((change, places), plain.shape)
        for plain, change in zip(cells.outflows(), changes.T, strict=True)
    ]
