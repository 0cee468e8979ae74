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

    axes = range(dim)
    wanted = [(), *((axis,) for axis in axes), *((axis, axis) for axis in axes)]

    def weights(of: sparse.csr_array) -> ndarray:
        """(fields, rows, wanted): those on the value, the gradient and the pure second derivatives, by y."""
        found = []
        for each, field in zip(space.coefficients(of), space.fields, strict=True):
            partials, chain = space.by_y(field.partials)
            found.append(each[rows] @ (chain @ [[one == other for other in wanted] for one in partials]))
        return np.array(found)

    plain = weights(equations)
    decay, diffusion = plain[own][:, 0], -plain[own][:, 1 + dim :].mean(1)
    slope = (plain if corrected is equations else weights(corrected))[..., 1 : 1 + dim]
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
