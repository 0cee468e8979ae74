"""Hyperviscosity: it damps the modes that alternate from point to point, which centred stencils do not see.

Those of a pressure are free altogether, and so is a field's where advection outweighs diffusion. Each such
equation gains a term V⁻¹BᵀVτB, for the volumes V and the field's high-order differences B. It is definite, so
it only damps; it sums to zero, so it leaks nothing; and it vanishes to high order where the field is smooth.
"""

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from ..._problem.collocation.system import System
from .scheme import Scheme
from .stencils.stencils import scaled_rows

_UPWIND = 1.0  # times the speed over the spacing
_DIFFUSIVE = 2.0  # the Péclet number of a spacing, below which diffusion damps enough
_TOE, _REACH = 0.4, 2  # times the range of a diffusivity; over so many neighbours to either side
_PRESSURE = 30.0  # times the diagonal of the Schur complement. With a tenth, graded points let modes grow


def viscosities(
    scheme: Scheme, system: System, jacobian: sparse.csr_array, equations: sparse.csr_array
) -> tuple[sparse.csr_array, bool]:
    """(unknowns, unknowns), to add to the scheme's equations; and whether some diffusivity is degenerate.

    `jacobian` is F′, and `equations` are the scheme's rows of it.
    """
    space, dim = scheme.space, scheme.space.points.shape[1]
    rows = np.flatnonzero(scheme.owners >= 0)
    owners, by_field = scheme.owners[rows], [own[rows] for own in space.coefficients(equations)]
    # (fields, rows, ...): the weights on the value, the gradient and the Laplacian.
    value, slope, curvature = (
        np.array(
            [_weights(own, field.partials, wanted) for own, field in zip(by_field, space.fields, strict=True)]
        )
        for wanted in ([()], [(axis,) for axis in range(dim)], [(axis, axis) for axis in range(dim)])
    )
    own = scheme.fields[owners], np.arange(len(rows))
    diffusion, degenerate = -curvature[own].mean(1), _degenerate(scheme, system, jacobian)
    found = _hyperviscosity(scheme, system, rows, value[own][:, 0], slope, diffusion)
    return (found, False) if degenerate is None else (found + degenerate, True)


def _hyperviscosity(
    scheme: Scheme, system: System, rows: ndarray, decay: ndarray, slope: ndarray, diffusion: ndarray
) -> sparse.csr_array:
    """For the equations `rows`, with these weights on their own field's value and Laplacian, (rows,), and on
    each field's gradient, (fields, rows, d)."""
    space, owners, gaps = scheme.space, scheme.owners[rows], scheme.gaps[rows]
    own = scheme.fields[owners], np.arange(len(rows))
    has_rate = np.isin(own[0], [field for block in system.blocks for field in block.evolves])
    speed, signs = np.linalg.norm(slope[own], axis=1), np.where(has_rate, 1.0, np.sign(diffusion))
    factors = _UPWIND * signs * (speed - _DIFFUSIVE * np.abs(diffusion) / gaps).clip(0) / gaps

    # The field's response to a force of the points' own scale, and the force of each multiplier on it.
    stiffness = diffusion + np.sign(diffusion) * (speed * gaps / 2 + np.abs(decay) * gaps**2 / 8)
    row_at = np.full((len(space.fields), len(space.points)), -1)
    row_at[own[0][diffusion != 0], scheme.points[rows[diffusion != 0]]] = np.flatnonzero(diffusion)
    schur = np.zeros(len(rows))
    for field, theirs in enumerate(row_at[:, scheme.points[rows]]):
        at = np.flatnonzero((signs == 0) & (theirs >= 0))
        schur[at] += (slope[field, at] * slope[own[0][at], theirs[at]]).mean(1) / stiffness[theirs[at]]
    factors += _PRESSURE * schur * (schur * decay >= 0)
    shape, volumes = (len(scheme.owners),) * 2, scheme.volumes[owners]
    if not factors.any():
        return sparse.csr_array(shape)
    signs = np.sign(signs + (signs == 0) * schur)
    differences, energy = scheme.differences, np.zeros(shape[0])
    energy[owners] = volumes * np.abs(factors)
    return sparse.csr_array((signs / volumes, (rows, owners)), shape) @ (
        differences.T @ scaled_rows(energy, differences)
    )


def _degenerate(scheme: Scheme, system: System, jacobian: sparse.csr_array) -> sparse.csr_array | None:
    """Artificial viscosity in a time step, where a diffusivity D that depends on the fields vanishes.

    At the toe of such a front the equation carries nothing into the dry side, and a stencil's overshoot makes
    D negative. So D is raised to its own range over the neighbouring points. That changes nothing where D is
    resolved, and it vanishes with the spacing. None if there is no such place.
    """
    if not system.step or not system.has_nonlinear_diffusion:
        return None
    space, (residuals, latent_rows) = scheme.space, system.evolving
    by_field, point = space.coefficients(jacobian[residuals]), system.point_of_residual[residuals]
    pure, matrices, is_dry = [(axis, axis) for axis in range(space.points.shape[1])], [], False
    for number, (own, stencils) in enumerate(zip(by_field, space.stencils, strict=True)):
        is_own, values = (
            np.searchsorted(space.starts, latent_rows, "right") == number + 1,
            np.flatnonzero(scheme.is_value & (scheme.fields == number)),
        )
        at_points = np.zeros(len(space.points))
        at_points[point[is_own]] = -_weights(own[is_own], space.fields[number].partials, pure).mean(1)
        diffusivity, (a, b) = at_points[scheme.points[values]], stencils.edges
        is_dry |= system.orders[number] == 2 and is_own.any() and bool((diffusivity <= 0).any())
        spread = np.zeros(len(values))
        for _ in range(_REACH):
            np.maximum.at(
                wider := spread.copy(), a, np.maximum(spread[b], np.abs(diffusivity[a] - diffusivity[b]))
            )
            spread = wider
        added, volumes = (_TOE * spread - diffusivity.clip(0)).clip(0), scheme.volumes[values]
        weights = (
            (added[a] + added[b])
            * (volumes[a] + volumes[b])
            / 4
            / np.square(stencils.points[a] - stencils.points[b]).sum(1)
        )
        places = np.r_[values[a], values[a]], np.r_[values[a], values[b]]
        matrices.append(
            sparse.csr_array(
                (np.r_[weights, -weights] / np.tile(volumes[a], 2), places), (len(scheme.points),) * 2
            )
        )
    whole, rows = sum(matrices[1:], matrices[0]), np.flatnonzero(scheme.owners >= 0)
    if not (is_dry or whole.count_nonzero()):
        return None
    return sparse.csr_array((np.ones(len(rows)), (rows, scheme.owners[rows])), whole.shape) @ whole


def _weights(coefficients: ndarray, partials: tuple, wanted: list) -> ndarray:
    return coefficients @ np.array([[own == each for each in wanted] for own in partials], float)
