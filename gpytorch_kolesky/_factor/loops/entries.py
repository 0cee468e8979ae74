"""Compiled entries of a block of a covariance, a sum of products of terms, and their gradient.

A block's rows are read one at a time from `features`. Its columns are gathered into a panel, which holds
one feature per row, so that each pass runs along whole lanes. A term that stands alone adds straight to the
block. The terms of a product are kept side by side, for a strip of rows at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..._compiled.dense import clear, group_of, padded
from ..._compiled.jit import inner
from ..._compiled.lanes import LANES, add_to, entry, load, spread, store
from .program import DOT, PARTIALS, SLOPES, VALUES, Program, TermPlan
from .terms.partials import add_partials, extend_basis, pull_back_partials
from .terms.profile import evaluate_profile, pull_back_profile
from .terms.slopes import add_slopes, evaluate_responses, pull_back_slopes
from .terms.values import add_dot, add_values, pull_back_dot, pull_back_values
from .terms.work import STRIP, Row, Work, feature_of, new_work, plan_of

__all__ = ["Work", "fill_block", "gather_panel", "new_work", "pull_back_block", "scatter_panel"]


class _Strip(NamedTuple):
    """The block's rows top:bottom, and its first `size` columns; from the diagonal on if `upper`."""

    features: ndarray
    rows: ndarray
    top: int
    bottom: int
    size: int
    upper: bool


@inner
def gather_panel(features: ndarray, rows: ndarray, size: int, panel: ndarray) -> None:
    """panel[:, j] = features[rows[j]] for j < size, and zeros up to a whole group of lanes."""
    for feature in range(features.shape[1]):
        store(panel, feature, padded(size) - LANES, spread(0.0))
    for j in range(size):
        for feature in range(features.shape[1]):
            panel[feature, j] = entry(features, rows[j], feature)


@inner
def scatter_panel(panel: ndarray, rows: ndarray, size: int, features: ndarray) -> None:
    """features[rows[j]] += panel[:, j] for j < size."""
    for j in range(size):
        for feature in range(features.shape[1]):
            features[rows[j], feature] += entry(panel, feature, j)


@inner
def fill_block(
    program: Program,
    features: ndarray,
    rows: ndarray,
    count: int,
    size: int,
    upper: bool,
    work: Work,
    out: ndarray,
) -> None:
    """out[i, j] = the covariance of rows[i] and the panel's column j; from the diagonal on if `upper`."""
    clear(out, count, size)
    for product in range(len(program.product_start) - 1):
        first, last = program.product_start[product], program.product_start[product + 1]
        is_alone = last == first + 1
        height = max(count, 1) if is_alone else STRIP
        for top in range(0, count, height):
            strip = _Strip(features, rows, top, min(top + height, count), size, upper)
            _add_terms(program, first, last, strip, work, out if is_alone else work.strips)
            if not is_alone:
                _add_product(last - first, strip, work, out)


@inner
def pull_back_block(
    program: Program,
    features: ndarray,
    rows: ndarray,
    count: int,
    size: int,
    upper: bool,
    work: Work,
    block_grad: ndarray,
    features_grad: ndarray,
) -> None:
    """`fill_block` in reverse: add to the gradients of the rows' features and of the panel."""
    for product in range(len(program.product_start) - 1):
        first, last = program.product_start[product], program.product_start[product + 1]
        is_alone = last == first + 1
        height = max(count, 1) if is_alone else STRIP
        for top in range(0, count, height):
            strip = _Strip(features, rows, top, min(top + height, count), size, upper)
            if not is_alone:
                _add_terms(program, first, last, strip, work, work.strips)
            for number in range(first, last):
                grads, first_row = block_grad, top
                if not is_alone:
                    grads, first_row = work.strips, (last - first) * STRIP
                    _times_the_others(last - first, number - first, strip, block_grad, work)
                _pull_back_term(program, number, strip, work, grads, first_row, features_grad)


@inner
def _row_of(strip: _Strip, i: int) -> Row:
    return Row(strip.features, strip.rows[i], group_of(i) if strip.upper else 0, strip.size)


@inner
def _is_new_point(term: TermPlan, row: Row, evaluated: int) -> bool:
    """Whether the basis, last made for that row of the features (−1 for none), does not serve this one."""
    if evaluated >= 0:
        for feature in range(term.point, term.weights):
            if feature_of(row, feature) != entry(row.features, evaluated, feature):
                return True
    return evaluated < 0


@inner
def _has_weight(term: TermPlan, row: Row) -> bool:
    """Whether the term has a weight in this row: a derivative along an axis that it lacks has none."""
    feature = term.weights
    while feature < term.end and feature_of(row, feature) == 0.0:
        feature += 1
    return feature < term.end


@inner
def _evaluate_basis(
    program: Program, number: int, term: TermPlan, row: Row, for_gradient: bool, work: Work
) -> None:
    """Fill a radial term's basis between one point and the panel's. It serves all rows at that point."""
    evaluate_profile(program, number, term, row, for_gradient, work)
    if term.kind == SLOPES:
        evaluate_responses(program, term, row, work)
    elif term.kind == PARTIALS:
        extend_basis(program, term, row, work)


@inner
def _add_terms(program: Program, first: int, last: int, strip: _Strip, work: Work, out: ndarray) -> None:
    """Add one term to the strip's rows of `out`; or give each of several STRIP rows of its own."""
    if last > first + 1:
        clear(out, (last - first) * STRIP, strip.size, _row_of(strip, strip.top).start)
    for number in range(first, last):
        term, evaluated = plan_of(program, number), -1
        for i in range(strip.top, strip.bottom):
            row, target = _row_of(strip, i), (number - first) * STRIP + i - strip.top
            if not _has_weight(term, row):
                continue
            if term.kind != DOT and _is_new_point(term, row, evaluated):
                evaluated = row.number
                _evaluate_basis(program, number, term, row, np.bool_(False), work)
            if term.kind == VALUES:
                add_values(term, row, work, out, target)
            elif term.kind == SLOPES:
                add_slopes(term, row, work, out, target)
            elif term.kind == PARTIALS:
                add_partials(program, term, row, work, out, target)
            else:
                add_dot(term, row, work, out, target)


@inner
def _add_product(terms: int, strip: _Strip, work: Work, out: ndarray) -> None:
    for i in range(strip.top, strip.bottom):
        for j in range(_row_of(strip, i).start, strip.size, LANES):
            value = load(work.strips, i - strip.top, j)
            for term in range(1, terms):
                value *= load(work.strips, term * STRIP + i - strip.top, j)
            add_to(out, i, j, value)


@inner
def _times_the_others(terms: int, own: int, strip: _Strip, block_grad: ndarray, work: Work) -> None:
    """The gradient by one term of a product, into the rows after the terms'."""
    for i in range(strip.top, strip.bottom):
        for j in range(_row_of(strip, i).start, strip.size, LANES):
            grad = load(block_grad, i, j)
            for term in range(terms):
                if term != own:
                    grad *= load(work.strips, term * STRIP + i - strip.top, j)
            store(work.strips, terms * STRIP + i - strip.top, j, grad)


@inner
def _pull_back_term(
    program: Program,
    number: int,
    strip: _Strip,
    work: Work,
    grads: ndarray,
    first_row: int,
    features_grad: ndarray,
) -> None:
    """From the gradient by the term's strip, which starts at that row of `grads`."""
    term, evaluated = plan_of(program, number), -1
    for i in range(strip.top, strip.bottom):
        row, source = _row_of(strip, i), first_row + i - strip.top
        if term.kind == DOT:
            pull_back_dot(term, row, work, grads, source, features_grad)
            continue
        if program.zeros_are_fixed and not _has_weight(term, row):
            continue
        if _is_new_point(term, row, evaluated):
            evaluated = row.number
            _evaluate_basis(program, number, term, row, np.bool_(True), work)
        if term.kind == VALUES:
            pull_back_values(term, row, work, grads, source, features_grad)
        elif term.kind == SLOPES:
            pull_back_slopes(program, term, row, work, grads, source, features_grad)
        else:
            pull_back_partials(program, term, row, work, grads, source, features_grad)
        pull_back_profile(term, row, work, features_grad)
