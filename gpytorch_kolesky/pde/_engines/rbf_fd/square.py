"""Choosing the unknowns and the equations, so that each point has as many of the one as of the other.

Inside, those are the values and the equation. At a flux condition an elliptic field's slopes across the
boundary are unknowns too, and the equation holds beside it. A corner where the counts differ keeps only its
prescribed values.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray
from scipy.sparse.csgraph import maximum_bipartite_matching
from torch import Tensor

from ...._differential import D
from ..._geometry import Domain
from ..._problem.blocks import INSIDE, Term
from ..._problem.collocation.redundancy import Independent, independent_rows
from ..._problem.collocation.system import System
from ..._products import times
from .linear import free_trends, unpinned
from .owners import owners_of
from .scheme import Scheme
from .space import StencilSpace
from .stencils.screens import Screens
from .stencils.splines import Spline
from .stencils.stencils import Stencils

# By a field's order, 0 for a multiplier, and the dimension. The counts complete a shell of the lattice.
SPLINES = {
    0: (Spline(3, 3, 5), Spline(3, 3, 25), Spline(3, 2, 27)),
    2: (Spline(5, 4, 7), Spline(5, 4, 29), Spline(5, 3, 33)),
    4: (Spline(9, 6, 9), Spline(9, 6, 49), Spline(9, 5, 93)),
}
_SPANNED = 1e-2  # an eigenvalue of Σ nnᵀ over a corner's faces; a smaller one is no further direction
_DISC = 1.2  # spacings: discs so wide cover a boundary


class _Boundary(NamedTuple):
    """A field's boundary: m pairs of a point and a face's outward normal; and (n, d, d), each point's
    directions across it, as rows that are zero or orthonormal. Both are in y."""

    point: ndarray
    normal: ndarray
    across: ndarray


class _Rows(NamedTuple):
    """The m equations that are independent. Each is a residual, and if periodic also a `partner`, or −1."""

    residual: ndarray
    partner: ndarray
    point: ndarray
    owner: ndarray  # the field whose equation it is, or −1
    fixes: ndarray  # the field whose value it prescribes, or −1


def squared(system: System, latent: Tensor, places: Sequence[Any], edges: ndarray) -> Scheme | str:
    """The square scheme of a system, or why it has none, as the end of a sentence.

    Args:
        system: with copies of the equation on the boundary, which read the gradients.
        latent: (latent rows, 1), where the equations' coefficients are read.
        places: by condition, its domain or part; None for given points.
        edges: as in `Scheme`.
    """
    if isinstance(analysis := _analysed(system, latent, places), str):
        return analysis
    space, (jacobian, owners, orders, independent) = system.space, analysis
    is_pin = system.by_residual([i < len(places) and places[i] is None for i in range(len(system.blocks))])
    rows = _equations(system, independent, owners, orders, is_pin)
    is_corner = np.zeros(len(space.points), bool)
    for block, at in zip(system.blocks, system.points, strict=True):
        is_corner[at[block.corners] if block.corners is not None else []] = True
    domains = [field.domain for field in space.fields if field.domain is not None]
    by_domain = {domain: _boundary(system, domain, is_corner) for domain in dict.fromkeys(domains)}
    boundaries = [by_domain[domain] for domain in domains]
    if isinstance(counted := _counted(system, rows, boundaries, orders, is_corner), str):
        return counted
    is_kept, has_value, has_slopes = counted
    stencils = (
        _stencils(system, f, has_value[f], has_slopes[f], boundaries[f], SPLINES[orders[f]])
        for f in range(len(domains))
    )
    scheme = _matched(
        system,
        StencilSpace.on(space, stencils),
        _Rows(*(each[is_kept] for each in rows)),
        np.flatnonzero(is_pin),
        edges,
    )
    if len(scheme.pins) and unpinned(scheme, jacobian, free_trends(scheme, system, jacobian)) is None:
        return "its conditions at given points do more than fix free constants"
    return replace(scheme, form=(owners, orders, independent.kept))


def is_squared_by(scheme: Scheme, system: System, latent: Tensor, places: Sequence[Any]) -> bool:
    """Whether `squared` would choose this scheme for a system with other data than the scheme's own."""
    if isinstance(analysis := _analysed(system, latent, places), str):
        return False
    _, owners, orders, independent = analysis
    return all(map(np.array_equal, scheme.form, (owners, orders, independent.kept)))


def _analysed(
    system: System, latent: Tensor, places: Sequence[Any]
) -> tuple[sparse.csr_array, ndarray, ndarray, Independent] | str:
    """F′ at `latent`, the result of `owners_of`, and the independent residuals; or an objection.

    A diffusivity that vanishes at a run's start, as in dry soil, is read at fields that are raised.
    """
    space, is_in_time = system.space, any(block.evolves for block in system.blocks)
    if is_in_time and not _diffuses(system, latent):
        latent = latent + sum(space.unit(f) * (size or 1.0) for f, size in enumerate(space.sizes(latent)))
    jacobian = system.jacobian_at(evaluation := system.evaluate(latent))
    coefficients = space.coefficients(jacobian)
    if isinstance(owned := owners_of(system, coefficients, places), str):
        return owned
    targets = (times(jacobian, latent)[:, 0] - evaluation.flat.detach()).numpy()
    independent = independent_rows(system, coefficients, targets)
    return "its conditions overlap" if len(independent.unmet) else (jacobian, *owned, independent)


def _diffuses(system: System, latent: Tensor) -> bool:
    """Whether every field of which the equations read second derivatives has some weight on them here."""
    by_field = zip(
        system.space.coefficients(system.jacobian_at(system.evaluate(latent))),
        system.space.fields,
        system.orders,
        strict=True,
    )
    return all(
        own[:, [len(each) > 1 for each in rows.partials]].any() for own, rows, order in by_field if order > 1
    )


def _equations(
    system: System, independent: Independent, owners: ndarray, orders: ndarray, is_pin: ndarray
) -> _Rows:
    """The independent residuals but the pins, each with its point and the field that it determines."""
    kept, pairs, *_ = independent
    residual, halves = np.split(kept, [len(kept) - pairs])
    partner = np.r_[np.full(len(residual) - pairs, -1), halves]
    # A periodic pair's two points take turns at its equations.
    is_odd = np.concatenate([np.arange(count) % 2 == 1 for count in system.outputs]).repeat(system.counts)
    point = system.point_of_residual[np.where((partner >= 0) & is_odd[residual], partner, residual)]
    fixes = system.by_residual([-1 if block.fixes is None else block.fixes for block in system.blocks])
    owner = owners[residual]
    # A field that only reacts has its equation at one of the points that pairs join. Each other gets a pair.
    paired = system.by_residual([-1 if block.pairs is None else block.pairs for block in system.blocks])
    for field in np.flatnonzero(orders == 0):
        own = np.flatnonzero(paired[residual] == field)
        sides = system.point_of_residual[np.c_[residual[own], partner[own]]]
        matched = _one_each(sides, point[(owner == field) | (fixes[residual] == field)])
        point[own[matched >= 0]], owner[own[matched >= 0]] = matched[matched >= 0], field
    rows = residual, partner, point, owner, fixes[residual]
    return _Rows(*(each[~is_pin[residual]] for each in rows))


def _one_each(sides: ndarray, taken: ndarray) -> ndarray:
    """For as many as possible of some pairs of points, (m, 2), one of the two that is its alone and is not
    `taken`; for the others, −1."""
    row, side = np.nonzero(~np.isin(sides, taken))
    shape = len(sides), sides.max(initial=0) + 1
    return maximum_bipartite_matching(
        sparse.csr_array((np.ones(len(row)), (row, sides[row, side])), shape), "column"
    )


def _boundary(system: System, domain: Domain, is_corner: ndarray) -> _Boundary:
    """The faces of a domain at the system's boundary points, and the directions across them."""
    points, dim = system.space.points, system.space.points.shape[1]
    outer = np.flatnonzero(system.space.stages != INSIDE)
    row, normal, _ = domain._region.faces(points[outer])
    if system.space.stretch is not None:
        normal = normal @ np.linalg.inv(system.space.stretch).T
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    moments = np.zeros((len(outer), dim, dim))
    np.add.at(moments, row, normal[:, :, None] * normal[:, None])
    sizes, axes = np.linalg.eigh(moments)
    is_spanned = (sizes > _SPANNED) & (is_corner[outer, None] | (np.arange(dim) == dim - 1))
    across = np.zeros((len(points), dim, dim))
    across[outer] = axes.mT * is_spanned[..., None]
    return _Boundary(outer[row], normal, across)


def _counted(
    system: System, rows: _Rows, boundaries: Sequence[_Boundary], orders: ndarray, is_corner: ndarray
) -> tuple[ndarray, ndarray, ndarray] | str:
    """Match equations and unknowns in number: which rows stay; and (fields, n), where a field's value is
    an unknown, and where its slopes are. Or else why they cannot be matched."""
    size = len(is_corner)

    def count(chosen: ndarray) -> ndarray:
        return np.bincount(rows.point[chosen], minlength=size)

    is_condition = rows.owner < 0
    ranks = np.array([own.across.any(2).sum(1) for own in boundaries]) * (orders > 0)[:, None]
    lives, is_fixed = (np.array([count(own == f) > 0 for f in range(len(orders))]) for own in rows[-2:])
    # At fourth order two conditions already match the value and the slope.
    is_wanted = is_condition | (orders[rows.owner] < 4) | (ranks[rows.owner, rows.point] == 0)
    surplus = count(is_wanted) - (lives * (1 + ranks)).sum(0)
    # A condition on a field that does not diffuse, as at an outlet or an inflow, stands in for its equation.
    is_spare = ~is_condition & (orders[rows.owner] == 0) & (surplus[rows.point] > 0)
    is_spare &= is_fixed[rows.owner, rows.point] | ~is_fixed[orders == 0].any(0)[rows.point]
    has_pair = np.isin(
        np.arange(size),
        system.point_of_residual[system.by_residual([b.pairs is not None for b in system.blocks])],
    )
    is_full = (surplus == count(is_spare)) & ~(is_corner & (is_fixed.any(0) | has_pair))
    # The conditions alone give the values where they prescribe them, and where the equation is singular.
    is_bare = ~is_corner & (count(is_condition) == (ranks > 0).sum(0)) & ranks.any(0)
    is_bare &= ~is_full | (count(rows.fixes >= 0) == count(is_condition))
    is_full &= ~is_bare
    if len(odd := np.flatnonzero(~(is_full | is_bare | is_corner))):
        return f"its conditions do not match its fields in number at {len(odd)} points"
    is_kept = np.select(
        [is_full[rows.point], is_bare[rows.point]], [is_wanted & ~is_spare, is_condition], rows.fixes >= 0
    )
    return is_kept, np.select([is_full, is_bare], [lives, ranks > 0], is_fixed), is_full & lives & (ranks > 0)


def _stencils(
    system: System,
    number: int,
    has_value: ndarray,
    has_slopes: ndarray,
    boundary: _Boundary,
    splines: Sequence[Spline],
) -> Stencils:
    """One field's stencils, whose unknowns are its value and its slopes at the points of these two masks."""
    space, dim = system.space, system.space.points.shape[1]
    own, (start, stop) = np.flatnonzero(has_value), space.starts[number : number + 2]
    weights = np.zeros((len(own), 1 + dim, 1 + dim))
    weights[:, 0, 0], weights[:, 1:, 1:] = 1.0, boundary.across[own] * has_slopes[own, None, None]
    point_of, slot = np.nonzero(weights.any(2))
    weights, at = weights[point_of, slot], own[point_of]
    values = sparse.eye_array(space.starts[-1], format="csr")[space.value_rows_at(number, at)]
    readers = [values, *(_reader(system, Term(number, D(axis)))[at] for axis in range(dim))]
    by_x, y = np.c_[weights[:, 0], space.unstretched(weights[:, 1:])], space.stretched(space.points)
    reading: Any = sum(
        sparse.diags_array(column) @ reader for column, reader in zip(by_x.T, readers, strict=True)
    )
    screens = Screens.of_boundary(
        y[boundary.point], boundary.normal, _DISC * space.cloud().gaps[boundary.point]
    )
    return Stencils(splines[dim - 1], y[own], point_of, weights[:, 1:], screens, reading[:, start:stop])


def _reader(system: System, term: Term) -> sparse.csr_array:
    """(points, latent rows): a term wherever some block reads it."""
    listed = [
        (own == term, at) for terms, at in zip(system.terms, system.points, strict=True) for own in terms
    ]
    is_wanted = np.concatenate([np.full(len(at), is_own) for is_own, at in listed])
    points, first = np.unique(np.concatenate([at for _, at in listed])[is_wanted], return_index=True)
    entries = np.ones(len(points)), (points, np.flatnonzero(is_wanted)[first])
    return sparse.csr_array(entries, (len(system.space.points), len(is_wanted))) @ system.reader


def _matched(system: System, space: StencilSpace, rows: _Rows, pins: ndarray, edges: ndarray) -> Scheme:
    """The scheme that pairs each row with an unknown at its point: its own field's value, if that is not
    taken."""
    unmatched = Scheme(space, sparse.csr_array((0, 0)), rows.owner, pins, edges)
    points, count = unmatched.points, len(rows.point)
    value_at = np.full((len(system.space.fields), len(system.space.points)), -1)
    values = np.flatnonzero(unmatched.is_value)
    value_at[unmatched.fields[values], points[values]] = values
    fixed, owned = (np.where(own >= 0, value_at[own, rows.point], -1) for own in (rows.fixes, rows.owner))
    unknown = np.where(fixed >= 0, fixed, np.where(np.isin(owned, fixed), -1, owned))
    left, free = np.flatnonzero(unknown < 0), np.setdiff1d(np.arange(count), unknown)
    unknown[left[np.lexsort((rows.owner[left], rows.point[left]))]] = free[
        np.argsort(points[free], kind="stable")
    ]
    is_pair = rows.partner >= 0
    places = np.r_[unknown, unknown[is_pair]], np.r_[rows.residual, rows.partner[is_pair]]
    joins = sparse.csr_array((np.ones(len(places[0])), places), (count, system.starts[-1]))
    return replace(unmatched, joins=joins, owners=owned[np.argsort(unknown)])
