"""The scratch in which terms are evaluated, and the steps that several kinds of term share."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...._compiled.jit import inner
from ...._compiled.lanes import LANES, WIDE, add_to, entry, load, scratch, spread, total
from ..program import POINT, WEIGHTS, Program, TermPlan

STRIP = 16  # rows of a block for which a product keeps each of its terms


class Work(NamedTuple):
    """One thread's scratch for evaluating terms. Each array has a column for each of the panel's, and
    spare ones for a wide step from the last group of lanes."""

    argument: ndarray  # of the profile, and one function of it; once the basis is made, a row's entries
    panel: ndarray  # a row for each feature
    differences: ndarray  # r, a row for each axis
    basis: ndarray
    by_shape: ndarray  # the derivatives of g, g′, … by ν or α
    strips: ndarray  # STRIP rows for each term of a product, and as many for one term's gradient
    panel_grad: ndarray
    differences_grad: ndarray
    basis_grad: ndarray


class Row(NamedTuple):
    """A row of `features`, and the panel's columns start:stop that it meets."""

    features: ndarray
    number: int
    start: int
    stop: int


def new_work(program: Program, features: int, columns: int) -> Work:
    dim = int((program.terms[:, WEIGHTS] - program.terms[:, POINT]).max())
    longest = int(np.diff(program.product_start).max())
    values = features, dim, program.basis_size
    rows = (2, *values, program.degrees.shape[1], STRIP * (longest + 1) * (longest > 1), *values)
    return Work(*(scratch(count, columns + WIDE - LANES) for count in rows))


@inner
def plan_of(program: Program, number: int) -> TermPlan:
    """Row `number` of `program.terms`, with its columns by name."""
    at = program.terms[number]
    return TermPlan(at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7], at[8], at[9], at[10])


@inner
def feature_of(row: Row, feature: int) -> float:
    return entry(row.features, row.number, feature)


@inner
def add_multiple(out: ndarray, i: int, weight: float, source: ndarray, k: int, row: Row) -> None:
    """out[i] += weight · source[k]."""
    for j in range(row.start, row.stop, LANES):
        add_to(out, i, j, weight * load(source, k, j))


@inner
def dot(a: ndarray, i: int, b: ndarray, k: int, row: Row) -> float:
    """a[i] · b[k]."""
    result = spread(0.0)
    for j in range(row.start, row.stop, LANES):
        result += load(a, i, j) * load(b, k, j)
    return total(result)
