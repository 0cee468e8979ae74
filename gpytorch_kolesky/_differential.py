"""Linear differential operators with constant coefficients."""

import numbers
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch

from ._checks import as_count, as_number

# One partial derivative, as its sorted axes: (0, 0, 1) is ∂₀²∂₁, and () is the value.
Partial = tuple[int, ...]


class D:
    """A differential operator: `D()` is the value, `D(0)` is ∂₀ and `D(0, 1)` is ∂₀∂₁.

    Operators add, subtract, scale by numbers, and compose with `@`.

    Args:
        axes: the axes to differentiate along, counted from 0. One that is repeated gives a higher derivative.
    """

    __array_ufunc__ = None  # so that numpy's numbers leave `2.0 * D(0)` to us

    def __init__(self, *axes: int) -> None:
        self._terms = {tuple(sorted(as_count(axis, "An axis of D", least=0) for axis in axes)): 1.0}

    def __add__(self, other: "D") -> "D":
        if isinstance(other, numbers.Real) and other == 0:  # what `sum` starts from
            return self
        if not isinstance(other, D):
            raise TypeError(f"Cannot add {other!r} to an operator. For c times the value, add c * D().")
        return combine([*self._terms.items(), *other._terms.items()])

    __radd__ = __add__

    def __neg__(self) -> "D":
        return self * -1

    def __sub__(self, other: "D") -> "D":
        return self + -other

    def __mul__(self, factor: float) -> "D":
        if isinstance(factor, D):
            raise TypeError("Operators compose with `a @ b`; `*` scales an operator by a number.")
        factor = _as_constant(factor, "An operator's factor")
        return combine((partial, factor * weight) for partial, weight in self._terms.items())

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "D":
        return self * (1 / _as_constant(divisor, "An operator's divisor"))

    def __matmul__(self, other: "D") -> "D":
        if not isinstance(other, D):
            return NotImplemented
        return combine(
            (tuple(sorted(a + b)), u * v) for a, u in self._terms.items() for b, v in other._terms.items()
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, D) and self._terms == other._terms

    def __hash__(self) -> int:
        return hash(frozenset(self._terms.items()))

    def __repr__(self) -> str:
        terms = [
            f"{'' if weight == 1 else f'{weight:g} * '}D({', '.join(map(str, partial))})"
            for partial, weight in self._terms.items()
        ]
        return " + ".join(terms) or "0 * D()"


def _as_constant(value: float, name: str) -> float:
    if isinstance(value, torch.Tensor) and value.requires_grad:
        raise TypeError(f"{name} is a constant. Pass learned ones to `measure` as a tensor.")
    return as_number(value, name)


def laplacian(dim: int) -> D:
    """The Laplacian Δ = ∂₀² + ∂₁² + …, as an operator.

    Args:
        dim: the number of axes that it sums over, from the first on.
    """
    return combine(((axis, axis), 1.0) for axis in range(as_count(dim, "dim")))


def combine(terms: Iterable[tuple[Partial, float]]) -> D:
    """The sum of weighted partial derivatives."""
    weights: dict[Partial, float] = {}
    for partial, weight in terms:
        weights[partial] = weights.get(partial, 0.0) + weight
    operator = D()
    operator._terms = {
        partial: weights[partial] for partial in sorted(weights, key=_rank) if weights[partial]
    }
    return operator


def _rank(partial: Partial) -> tuple[int, Partial]:
    return len(partial), partial


def terms_of(operator: D) -> Mapping[Partial, float]:
    """The operator's partial derivatives, each with its coefficient."""
    return operator._terms


def as_operators(operators: Iterable[D]) -> tuple[D, ...]:
    """One operator or several, as a tuple that is not empty."""
    checked = (operators,) if isinstance(operators, D) else tuple(operators)
    if not checked:
        raise ValueError("operators is empty. Pass at least one, such as [D()].")
    for operator in checked:
        if not isinstance(operator, D):
            raise TypeError(f"Expected an operator such as D(0) or laplacian(2), but got {operator!r}.")
    return checked


def expand(operators: Sequence[D]) -> tuple[tuple[Partial, ...], np.ndarray]:
    """The partials that the operators use, lowest order first, and a row of weights per operator."""
    partials = sorted({partial for operator in operators for partial in operator._terms} or {()}, key=_rank)
    places, weights = (
        {partial: i for i, partial in enumerate(partials)},
        np.zeros((len(operators), len(partials))),
    )
    for row, operator in enumerate(operators):
        for partial, weight in operator._terms.items():
            weights[row, places[partial]] = weight
    return tuple(partials), weights


def require_axes(partials: Iterable[Partial], dim: int) -> None:
    """Raise if a partial derivative is along an axis that points of this dimension lack."""
    highest = max((axis for partial in partials for axis in partial), default=0)
    if highest >= dim:
        raise ValueError(
            f"An operator differentiates along axis {highest}, but the points have dimension {dim}. "
            f"Axes run from 0 to {dim - 1}."
        )
