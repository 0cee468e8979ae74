"""A radial term's profile g(s), s = |r|²/2, and its derivatives, between one point and the panel's."""

from numpy import ndarray

from ...._compiled.functions import decay, log1p, tabulated
from ...._compiled.jit import inner
from ...._compiled.lanes import (
    LANES,
    WIDE,
    add_to,
    entry,
    load,
    load_wide,
    spread,
    spread_wide,
    sqrt,
    store,
    total,
)
from ...._kernels.radial import CLOSED_FORM, RATIONAL, SOFTENING
from ..program import GAUSSIAN, VALUES, Program, TermPlan
from .work import Row, Work, dot, feature_of


@inner
def evaluate_profile(
    program: Program, number: int, term: TermPlan, row: Row, for_gradient: bool, work: Work
) -> None:
    """The profile's derivatives g, g′, … between the row's point and the panel's, into `work.basis`.

    It also fills `work.differences`; and for a gradient one more derivative, and `work.by_shape`.
    """
    for j in range(row.start, row.stop, LANES):
        squared = spread(SOFTENING)
        for axis in range(term.weights - term.point):
            difference = feature_of(row, term.point + axis) - load(work.panel, term.point + axis, j)
            store(work.differences, axis, j, difference)
            squared += difference * difference
        store(work.argument, 0, j, 0.5 * squared if term.rough_from == GAUSSIAN else sqrt(squared))
    evaluate_at_argument(program, number, term, row, for_gradient, work)


@inner
def evaluate_at_argument(
    program: Program, number: int, term: TermPlan, row: Row, for_gradient: bool, work: Work
) -> None:
    """g, g′, … into `work.basis`, from `work.argument[0]`: s if `rough_from` is GAUSSIAN, and else |r|."""
    if term.family == CLOSED_FORM:
        _closed_form(program, number, term, row, term.orders + for_gradient, work)
    elif term.family == RATIONAL:
        _rational(term, row, for_gradient, work)
    else:
        _tabulated(program, term, row, for_gradient, work)


@inner
def _closed_form(program: Program, number: int, term: TermPlan, row: Row, orders: int, work: Work) -> None:
    """The half-integer Matérn and the RBF profiles: each derivative is a polynomial times an exponential."""
    # Short passes, so that the processor overlaps the slow square roots and exponentials of several groups.
    for j in range(row.start, row.stop, LANES):
        store(work.argument, 1, j, decay(load(work.argument, 0, j)))
    for order in range(orders):
        degree, coefficients = program.degrees[number, order], program.polynomials[number]
        if order == term.rough_from:
            for j in range(row.start, row.stop, LANES):
                store(work.argument, 0, j, 1.0 / load(work.argument, 0, j))
        for j in range(row.start, row.stop, WIDE):
            value, argument = spread_wide(entry(coefficients, order, degree)), load_wide(work.argument, 0, j)
            for power in range(degree - 1, -1, -1):
                value = value * argument + entry(coefficients, order, power)
            store(work.basis, order, j, value * load_wide(work.argument, 1, j))


@inner
def _rational(term: TermPlan, row: Row, for_gradient: bool, work: Work) -> None:
    """g⁽ᵏ⁾ = (−1)ᵏ (1 + s/α)^(−α−k) Π (1 + i/α), over i < k."""
    alpha = feature_of(row, term.point - 1)
    inverse = 1.0 / alpha
    for j in range(row.start, row.stop, LANES):
        store(work.argument, 1, j, log1p(inverse * load(work.argument, 0, j)))
    for j in range(row.start, row.stop, LANES):
        store(work.basis, 0, j, decay(alpha * load(work.argument, 1, j)))
    constant_slope = 0.0  # of the logarithm of that product, by α
    for order in range(term.orders - 1 + for_gradient):
        for j in range(row.start, row.stop, LANES):
            s, value = load(work.argument, 0, j), load(work.basis, order, j)
            ratio = (alpha + order) / (alpha + s)
            store(work.basis, order + 1, j, -1.0 * ratio * value)
            slope = constant_slope + inverse * ratio * s - load(work.argument, 1, j)
            store(work.by_shape, order, j, slope * value)
        constant_slope += 1.0 / (alpha + order) - inverse


@inner
def _tabulated(program: Program, term: TermPlan, row: Row, for_gradient: bool, work: Work) -> None:
    for table in range(2 * term.orders + 1 if for_gradient else term.orders):
        out, order = (work.basis, table) if table <= term.orders else (work.by_shape, table - term.orders - 1)
        for j in range(row.start, row.stop, LANES):
            s = load(work.argument, 0, j)
            store(out, order, j, tabulated(program.tables, term.first_table + table, s))


@inner
def pull_back_profile(term: TermPlan, row: Row, work: Work, features_grad: ndarray) -> None:
    """From the gradients by g, g′, … and by r, to those by both sides' points, and by ν or α."""
    if term.family != CLOSED_FORM:
        for order in range(term.orders):
            features_grad[row.number, term.point - 1] += dot(
                work.basis_grad, order, work.by_shape, order, row
            )
    for j in range(row.start, row.stop, LANES):
        by_argument = spread(0.0)  # the gradient by s, kept in the spare row of `basis_grad`
        for order in range(term.orders):
            by_argument += load(work.basis_grad, order, j) * load(work.basis, order + 1, j)
        store(work.basis_grad, term.orders, j, by_argument)
    for axis in range(term.weights - term.point):
        point_grad = spread(0.0)
        for j in range(row.start, row.stop, LANES):
            grad = load(work.basis_grad, term.orders, j) * load(work.differences, axis, j)
            if term.kind != VALUES:  # those depend on r through s alone
                grad += load(work.differences_grad, axis, j)
            point_grad += grad
            add_to(work.panel_grad, term.point + axis, j, -1.0 * grad)
        features_grad[row.number, term.point + axis] += total(point_grad)
