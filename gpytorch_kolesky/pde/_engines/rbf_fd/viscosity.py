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
_PRESSURE = 30.0  # times the diagonal of the Schur complement. With a tenth, graded points let modes grow


def hyperviscosity(
    scheme: Scheme, system: System, equations: sparse.csr_array, corrected: sparse.csr_array
) -> sparse.csr_array:
    """(unknowns, unknowns), to add to the scheme's `equations`, which are its rows of F′.

    Speeds are read from those `corrected` by Kirchhoff's transform, where a diffusivity's slope is none.
    """
    space, dim = scheme.space, scheme.space.points.shape[1]
    rows = np.flatnonzero(scheme.owners >= 0)
    owners, gaps = scheme.owners[rows], scheme.gaps[rows]
    own = scheme.fields[owners], np.arange(len(rows))

    def weights(of: sparse.csr_array, wanted: list) -> ndarray:
        """(fields, rows, wanted): those on some partials."""
        by_field = zip(space.coefficients(of), space.fields, strict=True)
        return np.array([_weights(each[rows], field.partials, wanted) for each, field in by_field])

    decay, slope = weights(equations, [()])[own][:, 0], weights(corrected, [(axis,) for axis in range(dim)])
    diffusion = -weights(equations, [(axis, axis) for axis in range(dim)])[own].mean(1)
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


def _weights(coefficients: ndarray, partials: tuple, wanted: list) -> ndarray:
    return coefficients @ np.array([[own == each for each in wanted] for own in partials], float)
