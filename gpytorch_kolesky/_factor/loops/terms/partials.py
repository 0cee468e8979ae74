"""Radial terms of any partial derivatives: sums of factor · w · w′ · (a basis function), from the tables."""

import numpy as np
from numpy import ndarray

from ...._compiled.dense import clear
from ...._compiled.jit import inner
from ...._compiled.lanes import LANES, WIDE, add_to, load, load_wide, spread, spread_wide, store, total
from ..program import Program, TermPlan
from .work import Row, Work, add_multiple, feature_of


@inner
def extend_basis(program: Program, term: TermPlan, row: Row, work: Work) -> None:
    """After g, g′, …, their products with coordinates of r."""
    target = term.orders + 1
    for step in range(term.first_step, term.last_step):
        source, axis = program.steps[step, 0], program.steps[step, 1]
        for j in range(row.start, row.stop, LANES):
            store(work.basis, target, j, load(work.basis, source, j) * load(work.differences, axis, j))
        target += 1


@inner
def add_partials(program: Program, term: TermPlan, row: Row, work: Work, out: ndarray, i: int) -> None:
    for feature in range(term.weights, term.end):
        weight = feature_of(row, feature)
        if weight == 0.0:
            continue
        first, last = program.entry_start[feature], program.entry_start[feature + 1]
        for j in range(row.start, row.stop, WIDE):
            response = spread_wide(0.0)
            for step in range(first, last):
                place = np.uint64(step)
                other, function = program.entries[place, 0], program.entries[place, 1]
                weighted = program.factors[place] * load_wide(work.panel, other, j)
                response += weighted * load_wide(work.basis, function, j)
            store(work.argument, 0, j, response)
        add_multiple(out, i, weight, work.argument, np.int64(0), row)


@inner
def pull_back_partials(
    program: Program, term: TermPlan, row: Row, work: Work, grads: ndarray, i: int, features_grad: ndarray
) -> None:
    clear(work.basis_grad, term.orders + 1 + term.last_step - term.first_step, row.stop, row.start)
    for feature in range(term.weights, term.end):
        weight = feature_of(row, feature)
        if weight == 0.0 and program.zeros_are_fixed:
            continue
        weight_grad = spread(0.0)
        for place in range(program.entry_start[feature], program.entry_start[feature + 1]):
            other, function = program.entries[place, 0], program.entries[place, 1]
            for j in range(row.start, row.stop, LANES):
                grad = program.factors[place] * load(grads, i, j)
                other_weight, value = load(work.panel, other, j), load(work.basis, function, j)
                weight_grad += grad * other_weight * value
                add_to(work.panel_grad, other, j, weight * grad * value)
                add_to(work.basis_grad, function, j, weight * grad * other_weight)
        features_grad[row.number, feature] += total(weight_grad)
    clear(work.differences_grad, term.weights - term.point, row.stop, row.start)
    for step in range(term.last_step - 1, term.first_step - 1, -1):
        source, axis = program.steps[step, 0], program.steps[step, 1]
        for j in range(row.start, row.stop, LANES):
            grad = load(work.basis_grad, term.orders + 1 + step - term.first_step, j)
            add_to(work.basis_grad, source, j, grad * load(work.differences, axis, j))
            add_to(work.differences_grad, axis, j, grad * load(work.basis, source, j))
