"""Tables that tell the compiled loops how to evaluate a sum of products of terms.

One loop serves every kernel and operator, so nothing is compiled per kernel.
"""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..._compiled.functions import TABLE_ROWS
from ..._compiled.lanes import LANES, scratch
from ..._differential import Partial
from ..._kernels.bessel import profile_table
from ..._kernels.radial import CLOSED_FORM, TABULATED, expansion, profile_polynomial
from ..._kernels.terms import DotTerm, RadialTerm, Term

# How a term is evaluated: radial, by its highest derivative (none, first, any); or as a dot product.
VALUES, SLOPES, PARTIALS, DOT = range(4)
GAUSSIAN = -1  # for `rough_from`
SLOPE_BASIS = 6  # rows of the basis before the one for each weight


class TermPlan(NamedTuple):
    """A row of `Program.terms`. The term's features are point:weights and weights:end."""

    point: int  # ν or α, if the family has one, comes just before
    weights: int
    end: int
    kind: int
    family: int = CLOSED_FORM
    orders: int = 0  # how many of g, g′, … an entry needs. Its gradient needs one more
    rough_from: int = 0  # the first order whose closed form has negative powers
    first_table: int = 0  # orders + 1 tables of g, g′, …, and then `orders` of their derivatives by ν
    value: int = -1  # the feature that weights the value, if there is one
    first_step: int = 0
    last_step: int = 0


POINT, WEIGHTS, END, KIND = range(4)  # columns of `Program.terms`


class Program(NamedTuple):
    """The tables from which the compiled loops evaluate a covariance, a sum of products of terms.

    A radial term's *basis* holds its profile's derivatives g, g′, … and then products of those with
    coordinates of the difference r of two points. An entry is a weighted sum of basis functions.
    """

    terms: ndarray  # (term, the fields of `TermPlan`)
    product_start: ndarray  # the first term of each product, and the number of terms
    polynomials: ndarray  # (term, order, power), of the closed forms
    degrees: ndarray  # (term, order)
    tables: ndarray  # of the tabulated profiles
    axes: ndarray  # by feature: the axis of the first derivative that it weights, or −1
    steps: ndarray  # (step, 2): the next basis function is an earlier one times a coordinate
    entry_start: ndarray  # by the feature that weights the first row's partial
    entries: ndarray  # (entry, 2): the feature that weights the second row's partial, and a basis function
    factors: ndarray  # (entry,)
    basis_size: int
    zeros_are_fixed: bool  # no gradient is wanted by a radial term's weights where they are zero


class Compiled(Protocol):
    """What the loops need of a covariance."""

    @property
    def features(self) -> Tensor: ...

    @property
    def program(self) -> Program: ...


class _Lists:
    """A program's tables, while terms are added to them."""

    def __init__(self) -> None:
        self.terms: list[TermPlan] = []
        self.polynomials: dict[tuple[int, int], tuple[float, ...]] = {}
        self.tables: list[ndarray] = []
        self.axes: list[int] = []
        self.steps: list[tuple[int, int]] = []
        self.entries: list[tuple[int, int, int, float]] = []  # two features, a basis function, a factor
        self.basis_size = 1

    def add_dot(self, term: DotTerm) -> None:
        point = len(self.axes)
        self.axes += [-1] * (term.has_label + term.width)
        self.terms.append(TermPlan(point, point + term.has_label, len(self.axes), DOT))

    def add_radial(self, term: RadialTerm) -> None:
        order, point = max(map(len, term.partials)), len(self.axes) + (term.family != CLOSED_FORM)
        weights, orders = point + term.dim, 2 * order + 1
        self.axes += [-1] * (weights - len(self.axes)) + [p[0] if len(p) == 1 else -1 for p in term.partials]
        is_plain = order < 2 and len(set(term.partials)) == len(term.partials)
        kind, first_table = (VALUES, SLOPES)[order] if is_plain else PARTIALS, len(self.tables)
        if term.family == CLOSED_FORM:
            for k in range(orders + 1):
                self.polynomials[len(self.terms), k] = profile_polynomial(term.nu, k)
        elif term.family == TABULATED:
            self.tables += [profile_table(term.nu, k, False) for k in range(orders + 1)]
            self.tables += [profile_table(term.nu, k, True) for k in range(orders)]
        first_step = len(self.steps)
        if kind == PARTIALS:
            self._add_entries(term.partials, weights, orders)
        size = SLOPE_BASIS + len(term.partials) if kind == SLOPES else orders + 1
        self.basis_size = max(self.basis_size, size + len(self.steps) - first_step)
        rough_from = math.ceil(term.nu) if term.family == CLOSED_FORM and term.nu < math.inf else GAUSSIAN
        value = weights + term.partials.index(()) if () in term.partials else -1
        places = point, weights, len(self.axes)
        profile = term.family, orders, rough_from, first_table
        self.terms.append(TermPlan(*places, kind, *profile, value, first_step, len(self.steps)))

    def _add_entries(self, partials: tuple[Partial, ...], weights: int, orders: int) -> None:
        basis: dict[tuple[Partial, int], int] = {((), order): order for order in range(orders + 1)}
        for own, first in enumerate(partials, weights):
            for other, second in enumerate(partials, weights):
                for factor, axes, order in expansion(tuple(sorted(first + second))):
                    for length in range(1, len(axes) + 1):
                        if (axes[:length], order) not in basis:
                            self.steps.append((basis[axes[: length - 1], order], axes[length - 1]))
                            basis[axes[:length], order] = len(basis)
                    self.entries.append((own, other, basis[axes, order], factor * (-1) ** len(second)))


@functools.lru_cache(maxsize=64)
def program_for(terms: tuple[Term, ...], zeros_are_fixed: bool) -> Program:
    """The tables for these terms. `zeros_are_fixed` spares the gradient by weights that are zero."""
    lists = _Lists()
    for term in terms:
        if isinstance(term, DotTerm):
            lists.add_dot(term)
        else:
            lists.add_radial(term)
    degrees = np.zeros((len(terms), max(plan.orders for plan in lists.terms) + 1), np.int64)
    polynomials = np.zeros((*degrees.shape, max(map(len, lists.polynomials.values()), default=1)))
    for key, coefficients in lists.polynomials.items():
        polynomials[key][: len(coefficients)], degrees[key] = coefficients, len(coefficients) - 1
    tables = scratch(len(lists.tables) * TABLE_ROWS, LANES)
    for number, table in enumerate(lists.tables):
        tables[number * TABLE_ROWS :][:TABLE_ROWS] = table
    entries = np.array(lists.entries).reshape(-1, 4)
    return Program(
        np.array(lists.terms),
        np.flatnonzero([*(not term.multiplies for term in terms), True]),
        polynomials,
        degrees,
        tables,
        np.array(lists.axes),
        np.array(lists.steps, np.int64).reshape(-1, 2),
        np.searchsorted(entries[:, 0], np.arange(len(lists.axes) + 1)),
        np.ascontiguousarray(entries[:, 1:3], np.int64),
        entries[:, 3].copy(),
        lists.basis_size,
        zeros_are_fixed,
    )
