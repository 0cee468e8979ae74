"""The latent rows of one field: the values and derivatives at points that the solver seeks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._compiled.threads import offsets
from ...._differential import D, Partial, combine, expand, terms_of
from ...._sparsity.plan import distinct_rows, inverse_permutation
from ..._geometry import Domain

_DIGITS = 12  # kept of a pseudo-inverse's entries, so that its zeros are exact


@dataclass(frozen=True)
class FieldRows:
    """The latent rows that stand for a field u: zᵢ = Σₐ weights[i, a] ∂ᵃu(x[point_of_row[i]]).

    Attributes:
        partials: the derivatives ∂ᵃ, lowest order first.
        point_of_row: (rows,), in increasing order. A point's first row is its value.
        weights: (rows, partials).
        is_constant: whether u is one number, and so has one row.
        domain: where the field lives, if its equation was stated on one.
    """

    partials: tuple[Partial, ...]
    point_of_row: ndarray
    weights: ndarray
    is_constant: bool = False
    domain: Domain | None = None

    def read(self, points: ndarray, evaluate: Callable[[Tensor, D], Tensor]) -> Tensor:
        """(rows, ...): these rows, on the `points`, of a function whose operators `evaluate` gives at any
        x."""
        (examples, kind_of), parts = distinct_rows(self.weights), []
        for kind, example in enumerate(examples):
            rows = np.flatnonzero(kind_of == kind)
            operator = combine(zip(self.partials, self.weights[example].tolist(), strict=True))
            parts.append(evaluate(torch.from_numpy(points[self.point_of_row[rows]]), operator))
        return torch.cat(parts)[inverse_permutation(np.argsort(kind_of, kind="stable"))]


def rows_of_values(points: ndarray, domain: Domain | None = None) -> FieldRows:
    """Rows that are a field's values at these points, which are distinct indices in increasing order."""
    return FieldRows(((),), points, np.ones((len(points), 1)), domain=domain)


def latent_rows(
    needs: Sequence[tuple[D, ndarray]], part: ndarray
) -> tuple[FieldRows, list[sparse.csr_array]]:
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
    return FieldRows(partials, point_of_row, weights[operator_of_row]), readers


def constant_row(needs: Sequence[tuple[D, ndarray]]) -> tuple[FieldRows, list[sparse.csr_array]]:
    """As `latent_rows`, for a field that is one number."""
    readers = [sparse.csr_array(np.full((len(at), 1), terms_of(op).get((), 0.0))) for op, at in needs]
    return FieldRows(((),), needs[0][1][:1], np.ones((1, 1)), is_constant=True), readers
