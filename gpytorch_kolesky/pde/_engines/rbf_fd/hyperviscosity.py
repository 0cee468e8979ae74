"""Hyperviscosity: it damps the modes that alternate from point to point, which centred stencils do not see.

Those of a pressure are free altogether, and so is a field's where advection outweighs diffusion. Each such
equation gains a term V⁻¹BᵀVτB, for the volumes V and the field's high-order differences B. It is definite, so
it only damps; it sums to zero, so it leaks nothing; and it vanishes to high order where the field is smooth.
"""

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from .scheme import Scheme

_UPWIND = 1.0  # times the speed over the spacing
_DIFFUSIVE = 2.0  # the Péclet number of a spacing, below which diffusion damps enough
_PRESSURE = 30.0  # times the diagonal of the Schur complement. With a tenth, graded points let modes grow


def hyperviscosity(scheme: Scheme, jacobian: sparse.csr_array) -> sparse.csr_array:
    """(unknowns, unknowns), to add to the equations whose derivative by the latent rows is `jacobian`."""
    space, dim = scheme.space, scheme.space.points.shape[1]
    rows = np.flatnonzero(scheme.owners >= 0)
    owners, gaps = scheme.owners[rows], scheme.gaps[rows]
    # (fields, rows, ...): the weights on the value, the gradient and the Laplacian.
    value, slope, curvature = (
        np.array(
            [
                _weights(own, field.partials, wanted)
                for own, field in zip(space.coefficients(jacobian[rows]), space.fields, strict=True)
            ]
        )
        for wanted in ([()], [(axis,) for axis in range(dim)], [(axis, axis) for axis in range(dim)])
    )
    own = scheme.fields[owners], np.arange(len(rows))
    diffusion, speed, decay = -curvature[own].mean(1), np.linalg.norm(slope[own], axis=1), value[own][:, 0]
    factors = _UPWIND * np.sign(diffusion) * (speed - _DIFFUSIVE * np.abs(diffusion) / gaps).clip(0) / gaps

    # The field's response to a force of the points' own scale, and the force of each multiplier on it.
    stiffness = diffusion + np.sign(diffusion) * (speed * gaps / 2 + np.abs(decay) * gaps**2 / 8)
    row_at = np.full((len(space.fields), len(space.points)), -1)
    row_at[own[0][diffusion != 0], scheme.points[rows[diffusion != 0]]] = np.flatnonzero(diffusion)
    schur = np.zeros(len(rows))
    for field, theirs in enumerate(row_at[:, scheme.points[rows]]):
        at = np.flatnonzero((diffusion == 0) & (theirs >= 0))
        schur[at] += (slope[field, at] * slope[own[0][at], theirs[at]]).mean(1) / stiffness[theirs[at]]
    factors += _PRESSURE * schur * (schur * decay >= 0)
    shape, volumes = (len(scheme.owners),) * 2, scheme.volumes[owners]
    if not factors.any():
        return sparse.csr_array(shape)
    signs = np.sign(diffusion + schur)
    differences = scheme.differences[owners[factors != 0]]
    energy = differences.T @ sparse.diags_array((volumes * np.abs(factors))[factors != 0]) @ differences
    return sparse.csr_array((signs / volumes, (rows, owners)), shape) @ energy


def _weights(coefficients: ndarray, partials: tuple, wanted: list) -> ndarray:
    return coefficients @ np.array([[own == each for each in wanted] for own in partials], float)
