"""Variances |V⁻¹b|² of sparse functionals b, by triangular solves that visit only the columns that matter.

Near functionals reach nearly the same columns, so a group of them lies along the lanes and shares each
visit. V's rows are numbered by their step of elimination, and a solve runs through them in rising order.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import (
    DOUBLES,
    LANES,
    add_to,
    in_all_lanes,
    instruction,
    lanes_type,
    load,
    scratch,
    spread,
    store,
    total,
)
from ..._compiled.threads import equal_costs, in_parallel
from ..._sparsity.pattern import Pattern

_GROUP = 3 * LANES
_BLOCK = 6  # rows are flagged singly, in blocks of 2⁶ and in blocks of those, so a scan leaps over the rest
_VISITS = 1000  # about so many columns serve a group
# A row is left out if it adds less than this share of the functional's standard deviation. The thousand or
# so that are left out have mixed signs, and change a variance by about 1e-4.
_NEGLIGIBLE = 1e-5


class Functionals(NamedTuple):
    """The i-th is Σ weights[k] · (row rows[k]), for k in start[i]:start[i + 1]."""

    start: ndarray
    rows: ndarray
    weights: ndarray


class _Work(NamedTuple):
    vectors: ndarray  # (rows, group): b, which becomes V⁻¹b
    sums: ndarray  # a row of variances, and one of factors for the functionals
    flags: ndarray
    block_flags: ndarray
    top_flags: ndarray
    visited: ndarray


def _new_work(size: int) -> _Work:
    tops = (size >> 2 * _BLOCK) + 1
    flags, block_flags, top_flags = (np.zeros(tops << shift, np.uint8) for shift in (2 * _BLOCK, _BLOCK, 0))
    visited = np.empty(size, np.int64)
    return _Work(scratch(size, _GROUP), scratch(2, _GROUP), flags, block_flags, top_flags, visited)


def _costs(pattern: Pattern, count: int) -> ndarray:
    return equal_costs(-(-count // _GROUP), 2 * pattern.nnz * min(1, _VISITS / len(pattern.first)))


def variances(
    pattern: Pattern, values: ndarray, draws: ndarray, functionals: Functionals, order: ndarray
) -> ndarray:
    """`order` lists near functionals together. `draws`, (rows, LANES), from N(0, (VVᵀ)⁻¹), give scales."""
    out = np.empty(len(order))
    in_parallel(
        lambda start, stop, work: _variances(
            pattern, values, draws, functionals, order[start * _GROUP : stop * _GROUP], work, out
        ),
        _costs(pattern, len(order)),
        functools.partial(_new_work, len(draws)),
    )
    return out


def variances_grad(
    pattern: Pattern,
    values: ndarray,
    functionals: Functionals,
    order: ndarray,
    grad: ndarray,
    by_values: bool,
) -> tuple[ndarray, ndarray]:
    """The gradients by the weights and by V's values; the latter is empty unless `by_values`.

    No column is left out here: a weight that is zero may still have a slope.
    """
    weights_grad = np.empty(len(functionals.weights))
    states = in_parallel(
        lambda start, stop, state: _variances_grad(
            pattern, values, functionals, order[start * _GROUP : stop * _GROUP], grad, weights_grad, *state
        ),
        _costs(pattern, len(order)),
        lambda: (np.zeros(len(values) if by_values else 0), _new_work(len(pattern.widths))),
    )
    return weights_grad, functools.reduce(np.ndarray.__iadd__, (state[0] for state in states))


@instruction(lanes_type)
def _where_above(builder: Any, size: Any, least: Any, value: Any) -> Any:
    """`value` in the lanes where size > least, or either is NaN; and zero in the others."""
    is_above = builder.fcmp_unordered(">", size, in_all_lanes(builder, least))
    return builder.select(is_above, value, DOUBLES(None))


@inner
def _flag(work: _Work, row: int) -> None:
    work.flags[row] = 1
    work.block_flags[np.uint64(row >> _BLOCK)] = 1
    work.top_flags[np.uint64(row >> 2 * _BLOCK)] = 1


@inner
def _load_group(functionals: Functionals, group: ndarray, work: _Work) -> None:
    for lane, functional in enumerate(group):
        for place in range(functionals.start[functional], functionals.start[functional + 1]):
            work.vectors[functionals.rows[place], lane] += functionals.weights[place]
            _flag(work, functionals.rows[place])


@inner
def _lanes(matrix: ndarray, row: int) -> tuple:
    return load(matrix, row, 0), load(matrix, row, LANES), load(matrix, row, 2 * LANES)


@inner
def _set(matrix: ndarray, row: int, a: float, b: float, c: float) -> None:
    store(matrix, row, 0, a)
    store(matrix, row, LANES, b)
    store(matrix, row, 2 * LANES, c)


@inner
def _add(matrix: ndarray, row: int, a: float, b: float, c: float) -> None:
    add_to(matrix, row, 0, a)
    add_to(matrix, row, LANES, b)
    add_to(matrix, row, 2 * LANES, c)


@inner
def _clear(matrix: ndarray, row: int) -> None:
    _set(matrix, row, spread(0.0), spread(0.0), spread(0.0))


@inner
def _leave_out_negligible(draws: ndarray, column: int, work: _Work) -> bool:
    """Clears the weights on this row that add little to their functional. Returns whether any is left.

    Each lane is judged alone, so that no variance depends on the others in its group.
    """
    (a, b, c), (p, q, r) = _lanes(work.vectors, column), _lanes(work.sums, 1)
    own = load(draws, column, 0)
    least = _NEGLIGIBLE**2 / total(own * own)
    a, b, c = (
        _where_above(a * a * p, least, a),
        _where_above(b * b * q, least, b),
        _where_above(c * c * r, least, c),
    )
    _set(work.vectors, column, a, b, c)
    return total(a * a + b * b + c * c) != 0


@inner
def _eliminate_column(pattern: Pattern, values: ndarray, column: int, work: _Work) -> None:
    stop = pattern.parent_start[column + 1]
    (a, b, c), scale = _lanes(work.vectors, column), 1.0 / values[stop + column]
    a, b, c = a * scale, b * scale, c * scale
    _set(work.vectors, column, a, b, c)
    _add(work.sums, 0, a * a, b * b, c * c)
    for place in range(pattern.parent_start[column], stop):
        row, value = pattern.parents[np.uint64(place)], -values[np.uint64(place + column)]
        _add(work.vectors, row, value * a, value * b, value * c)
        _flag(work, row)


@inner
def _solve(pattern: Pattern, values: ndarray, draws: ndarray, work: _Work) -> int:
    """Turns the vectors b into V⁻¹b, and sums its squares. Returns the number of columns that it visited."""
    count = 0
    _clear(work.sums, 0)
    for top in range(len(work.top_flags)):
        if not work.top_flags[top]:
            continue
        for block in range(top << _BLOCK, top + 1 << _BLOCK):
            if not work.block_flags[np.uint64(block)]:
                continue
            for column in range(block << _BLOCK, block + 1 << _BLOCK):
                if not work.flags[np.uint64(column)]:
                    continue
                work.flags[column] = 0
                if not len(draws) or _leave_out_negligible(draws, column, work):
                    _eliminate_column(pattern, values, column, work)
                    work.visited[count], count = column, count + 1
            work.block_flags[block] = 0
        work.top_flags[top] = 0
    return count


@compiled
def _variances(
    pattern: Pattern,
    values: ndarray,
    draws: ndarray,
    functionals: Functionals,
    order: ndarray,
    work: _Work,
    out: ndarray,
) -> None:
    for first in range(0, len(order), _GROUP):
        group = order[first : first + _GROUP]
        _load_group(functionals, group, work)
        for lane, functional in enumerate(group):
            drawn = spread(0.0)
            for place in range(functionals.start[functional], functionals.start[functional + 1]):
                drawn += functionals.weights[place] * load(draws, functionals.rows[place], 0)
            work.sums[1, lane] = 1.0 / max(total(drawn * drawn), 1e-300)
        for column in work.visited[: _solve(pattern, values, draws, work)]:
            _clear(work.vectors, column)
        for lane, functional in enumerate(group):
            out[functional] = work.sums[0, lane]


@compiled
def _variances_grad(
    pattern: Pattern,
    values: ndarray,
    functionals: Functionals,
    order: ndarray,
    grad: ndarray,
    weights_grad: ndarray,
    values_grad: ndarray,
    work: _Work,
) -> None:
    """With y = V⁻¹b and x = V⁻ᵀy, the gradient of |y|² is 2x by b, and −2xyᵀ by V."""
    for first in range(0, len(order), _GROUP):
        group = order[first : first + _GROUP]
        _load_group(functionals, group, work)
        for lane, functional in enumerate(group):
            work.sums[1, lane] = 2 * grad[functional]
        visited = work.visited[: _solve(pattern, values, work.vectors[:0], work)]
        for column in visited[::-1]:
            start, stop = pattern.parent_start[column], pattern.parent_start[column + 1]
            (a, b, c), (p, q, r) = _lanes(work.vectors, column), _lanes(work.sums, 1)
            p, q, r = p * a, q * b, r * c
            for place in range(start, stop):
                x, value = _lanes(work.vectors, pattern.parents[place]), values[np.uint64(place + column)]
                a, b, c = a - value * x[0], b - value * x[1], c - value * x[2]
                if len(values_grad):
                    values_grad[place + column] -= total(p * x[0] + q * x[1] + r * x[2])
            scale = 1.0 / values[stop + column]
            _set(work.vectors, column, a * scale, b * scale, c * scale)
            if len(values_grad):
                values_grad[stop + column] -= total(p * a + q * b + r * c) * scale
        for lane, functional in enumerate(group):
            for place in range(functionals.start[functional], functionals.start[functional + 1]):
                weights_grad[place] = work.sums[1, lane] * work.vectors[functionals.rows[place], lane]
        for column in visited:
            _clear(work.vectors, column)
