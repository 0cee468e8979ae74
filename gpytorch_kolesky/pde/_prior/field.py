"""One unknown field: its kernel, and the latent rows that stand for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from gpytorch.kernels import Kernel
from numpy import ndarray

from ..._compiled.threads import offsets
from ..._differential import D, Partial, expand, terms_of
from ..._sparsity.plan import distinct_rows
from .._geometry import Domain
from .._stencils.stencils import Stencils

_DIGITS = 12  # kept of a pseudo-inverse's entries, so that its zeros are exact


@dataclass(frozen=True)
class Field:
    """A Gaussian process u, seen through its latent rows zᵢ = Σₐ weights[i, a] ∂ᵃu(x[point_of_row[i]]).

    Attributes:
        kernel: the covariance of u less its trend, in units of `scale`.
        partials: the derivatives ∂ᵃ, lowest order first.
        point_of_row: (rows,), in increasing order. A point's first row is its value.
        weights: (rows, partials).
        degree: of the polynomial trend, whose coefficients have a flat prior. −1, for none, marks a kernel
            that the user gave.
        scale: multiplies the kernel's standard deviation.
        is_constant: whether u is one number, and so has one row.
        stencils: if they stand for the field in place of its kernel.
        domain: where the field lives, if its equation was stated on one.
    """

    kernel: Kernel
    partials: tuple[Partial, ...]
    point_of_row: ndarray
    weights: ndarray
    degree: int = -1
    scale: float = 1.0
    is_constant: bool = False
    stencils: Stencils | None = None
    domain: Domain | None = None


def latent_rows(
    kernel: Kernel, needs: Sequence[tuple[D, ndarray]], part: ndarray
) -> tuple[Field, list[sparse.csr_array]]:
    """At each point that is in the mask `part` or is needed, the value, and enough of the operators needed
    there to span them all.

    Returns the field, and for each need (an operator and its points) the matrix that gives it from the rows.
    """
    operators = list(dict.fromkeys([D(), *(operator for operator, _ in needs)]))
    partials, weights = expand(operators)
    is_read = np.zeros((len(part), len(operators)), bool)
    for operator, points in needs:
        is_read[points, operators.index(operator)] = True
    is_read[:, 0] = part | is_read.any(1)
    examples, kind_of = distinct_rows(is_read)
    is_latent = np.zeros((len(examples), len(operators)), bool)
    recipes = np.zeros((len(examples), len(operators), len(operators)))  # [kind, operator, row at the point]
    for kind, example in enumerate(examples):
        for number in np.flatnonzero(is_read[example]):
            is_latent[kind, number] = True
            is_latent[kind, number] = np.linalg.matrix_rank(weights[is_latent[kind]]) == is_latent[kind].sum()
        basis = weights[is_latent[kind]]
        recipes[kind, :, : len(basis)] = (weights @ np.linalg.pinv(basis)).round(_DIGITS)
    point_of_row, operator_of_row = np.nonzero(is_latent[kind_of])
    first_row = offsets(is_latent.sum(1)[kind_of])
    readers = []
    for operator, points in needs:
        recipe = recipes[kind_of[points], operators.index(operator)]
        lines, places = np.nonzero(recipe)
        entries = (recipe[lines, places], (lines, first_row[points][lines] + places))
        readers.append(sparse.csr_array(entries, shape=(len(points), len(point_of_row))))
    return Field(kernel, partials, point_of_row, weights[operator_of_row]), readers


def constant_row(kernel: Kernel, needs: Sequence[tuple[D, ndarray]]) -> tuple[Field, list[sparse.csr_array]]:
    """As `latent_rows`, for a field that is one number."""
    readers = [sparse.csr_array(np.full((len(at), 1), terms_of(op).get((), 0.0))) for op, at in needs]
    return Field(kernel, ((),), needs[0][1][:1], np.ones((1, 1)), degree=0, is_constant=True), readers
