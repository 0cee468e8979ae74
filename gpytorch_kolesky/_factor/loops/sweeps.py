"""Compiled products and triangular solves with a packed factor.

For one vector, a supernode's rows are gathered once and its columns swept as a dense panel, four at a
time. For many vectors, the lanes run across the vectors.
"""

import functools
from typing import Any

import numpy as np
from numpy import ndarray

from ..._compiled.dense import group_of
from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import LANES, add_to, entry, load, load_some, prefetch, spread, store, total
from ..._compiled.threads import in_parallel
from ..._sparsity.pattern import LARGEST_BLOCK, Pattern

# What a sweep computes. PRECISION is U Uᵀ, which reads each panel once for both products.
PRODUCT, TRANSPOSED_PRODUCT, SOLVE, TRANSPOSED_SOLVE, PRECISION = range(5)
_AHEAD = 2048
# A solve leaps through storage, so it fetches a supernode's start some steps early, and its offsets earlier.
_STEPS_EARLY, _FIRST_VALUES = 3, 128


def sweep_one(pattern: Pattern, sequence: ndarray, values: ndarray, vector: ndarray, kind: int) -> ndarray:
    """The product or solve `kind` for one vector, (slots,). Solves take the supernodes in `sequence`."""
    if kind in (SOLVE, TRANSPOSED_SOLVE):
        out = vector.copy()
        (_solve if kind == SOLVE else _solve_transposed)(pattern, sequence, values, out, _new_panel(len(out)))
        return out
    states = in_parallel(
        lambda start, stop, state: _multiply(pattern, start, stop, values, vector, kind, *state),
        pattern.value_start,
        lambda: (np.zeros(len(vector)), _new_panel(len(vector))),
    )
    return functools.reduce(np.ndarray.__iadd__, (out for out, _ in states))


def _new_panel(size: int) -> ndarray:
    """A row for a supernode's part of the vector, and one for its sums."""
    return np.zeros((2, min(size, LARGEST_BLOCK) + 2 * LANES))


@inner
def _dot(values: ndarray, place: int, length: int, panel: ndarray, ahead: int) -> float:
    """values[place : place + length] · panel[0]. It prefetches the values that lie `ahead` of these."""
    result, whole = spread(0.0), group_of(length)
    for j in range(0, whole, LANES):
        prefetch(values, place + j + ahead)
        result += load_some(values, place + j, LANES) * load(panel, 0, j)
    prefetch(values, place + whole + ahead)
    return total(result + load_some(values, place + whole, length - whole) * load(panel, 0, whole))


@inner
def _add_column(values: ndarray, place: int, length: int, weight: float, panel: ndarray, ahead: int) -> None:
    """panel[1] += weight · values[place : place + length].

    It runs downward, as a solve meets the columns, so that the processor sees one stream of reads.
    """
    whole = group_of(length)
    prefetch(values, place + whole + ahead)
    add_to(panel, 1, whole, weight * load_some(values, place + whole, length - whole))
    for j in range(whole - LANES, -1, -LANES):
        prefetch(values, place + j + ahead)
        add_to(panel, 1, j, weight * load_some(values, place + j, LANES))


@inner
def _four_starts(place: int, length: int) -> tuple[int, int, int, int]:
    """Where four columns start, if the first is at `place` and has `length` entries above its diagonal."""
    return place, place + length + 1, place + 2 * length + 3, place + 3 * length + 6


@inner
def _fetch_four(values: ndarray, place: int) -> None:
    for k in range(4):
        prefetch(values, place + k * LANES)


@inner
def _four_dots(values: ndarray, place: int, length: int, panel: ndarray, ahead: int) -> tuple:
    """`_dot` for the first `length` entries of four columns, whose sums do not wait for each other."""
    (a, b, c, d), whole = _four_starts(place, length), group_of(length)
    p = q = r = s = spread(0.0)
    for j in range(0, whole, LANES):
        _fetch_four(values, place + 4 * j + ahead)
        known = load(panel, 0, j)
        p, q = p + load_some(values, a + j, LANES) * known, q + load_some(values, b + j, LANES) * known
        r, s = r + load_some(values, c + j, LANES) * known, s + load_some(values, d + j, LANES) * known
    _fetch_four(values, place + 4 * whole + ahead)
    known, rest = load(panel, 0, whole), length - whole
    p, q = p + load_some(values, a + whole, rest) * known, q + load_some(values, b + whole, rest) * known
    r, s = r + load_some(values, c + whole, rest) * known, s + load_some(values, d + whole, rest) * known
    return total(p), total(q), total(r), total(s)


@inner
def _add_four(values: ndarray, place: int, length: int, weights: tuple, panel: ndarray, ahead: int) -> None:
    """`_add_column` for the first `length` entries of four columns, which share each store."""
    starts, whole = _four_starts(place, length), group_of(length)
    _fetch_four(values, place + 4 * whole + ahead)
    add_to(panel, 1, whole, _combined(values, starts, whole, length - whole, weights))
    for j in range(whole - LANES, -1, -LANES):
        _fetch_four(values, place + 4 * j + ahead)
        add_to(panel, 1, j, _combined(values, starts, j, np.int64(LANES), weights))


@inner
def _combined(values: ndarray, starts: tuple, j: int, count: int, weights: tuple) -> Any:
    (a, b, c, d), (p, q, r, s) = starts, weights
    first = p * load_some(values, a + j, count) + q * load_some(values, b + j, count)
    return first + r * load_some(values, c + j, count) + s * load_some(values, d + j, count)


@inner
def _triangle(values: ndarray, place: int, length: int) -> tuple:
    """What four columns have after their first `length` entries: one more entry, two, three and four."""
    a, b, c, d = _four_starts(place + length, length)
    return (
        _at(values, a),
        (_at(values, b), _at(values, b + 1)),
        (_at(values, c), _at(values, c + 1), _at(values, c + 2)),
        (_at(values, d), _at(values, d + 1), _at(values, d + 2), _at(values, d + 3)),
    )


@inner
def _at(values: ndarray, place: int) -> float:
    return np.float64(values[np.uint64(place)])


@inner
def _four_of(panel: ndarray, row: int, start: int) -> tuple:
    return (
        entry(panel, row, start),
        entry(panel, row, start + 1),
        entry(panel, row, start + 2),
        entry(panel, row, start + 3),
    )


@inner
def _put_four(vector: ndarray, start: int, numbers: tuple) -> None:
    for k in range(4):
        vector[np.uint64(start + k)] = numbers[k]


@inner
def _gather(pattern: Pattern, supernode: int, vector: ndarray, panel: ndarray) -> int:
    """The supernode's rows of the vector, into the panel's first row. Returns the number of parents."""
    start, first = pattern.parent_start[supernode], pattern.first[supernode]
    parents = pattern.parent_start[supernode + 1] - start
    for i in range(parents):
        panel[0, i] = vector[pattern.parents[np.uint64(start + i)]]
    for c in range(pattern.first[supernode + 1] - first):
        panel[0, parents + c] = vector[first + c]
    return parents


@inner
def _scatter_parents(pattern: Pattern, supernode: int, panel: ndarray, sign: float, out: ndarray) -> None:
    start = pattern.parent_start[supernode]
    for i in range(pattern.parent_start[supernode + 1] - start):
        out[pattern.parents[np.uint64(start + i)]] += sign * entry(panel, 1, i)


@inner
def look_ahead(pattern: Pattern, sequence: ndarray, values: ndarray, step: int, forward: bool) -> None:
    """Prefetch the pattern and the values of the supernodes that a solve will meet some steps later."""
    leap, last = _STEPS_EARLY if forward else -_STEPS_EARLY, len(sequence) - 1
    soon, later = sequence[min(max(step + leap, 0), last)], sequence[min(max(step + 3 * leap, 0), last)]
    prefetch(pattern.first, later)
    prefetch(pattern.parent_start, later)
    prefetch(pattern.value_start, later)
    for place in range(pattern.parent_start[soon], pattern.parent_start[soon + 1] + 2 * LANES, 2 * LANES):
        prefetch(pattern.parents, place)
    start, stop = pattern.value_start[soon], pattern.value_start[soon + 1]
    for offset in range(0, min(stop - start, _FIRST_VALUES) + LANES, LANES):
        prefetch(values, start + offset if forward else stop - offset)


@inner
def _clear_sums(panel: ndarray, size: int) -> None:
    for j in range(0, size, LANES):
        store(panel, 1, j, spread(0.0))


@compiled
def _multiply(
    pattern: Pattern,
    start: int,
    stop: int,
    values: ndarray,
    vector: ndarray,
    kind: int,
    out: ndarray,
    panel: ndarray,
) -> None:
    for supernode in range(start, stop):
        first, place = pattern.first[supernode], pattern.value_start[supernode]
        width = pattern.first[supernode + 1] - first
        parents = pattern.parent_start[supernode + 1] - pattern.parent_start[supernode]
        if kind != PRODUCT:
            _gather(pattern, supernode, vector, panel)
        _clear_sums(panel, parents + width)
        for column in range(first, first + (width & -4), 4):
            length = parents + column - first
            a, b, c, d = _triangle(values, place, length)
            if kind == PRODUCT:
                p, q, r, s = (
                    _at(vector, column),
                    _at(vector, column + 1),
                    _at(vector, column + 2),
                    _at(vector, column + 3),
                )
            else:
                (p, q, r, s), x = _four_dots(values, place, length, panel, _AHEAD), _four_of(panel, 0, length)
                p, q = p + a * x[0], q + b[0] * x[0] + b[1] * x[1]
                r += c[0] * x[0] + c[1] * x[1] + c[2] * x[2]
                s += d[0] * x[0] + d[1] * x[1] + d[2] * x[2] + d[3] * x[3]
            if kind == TRANSPOSED_PRODUCT:
                _put_four(out, column, (p, q, r, s))
            else:
                _add_four(values, place, length, (p, q, r, s), panel, _AHEAD)
                own = (
                    a * p + b[0] * q + c[0] * r + d[0] * s,
                    b[1] * q + c[1] * r + d[1] * s,
                    c[2] * r + d[2] * s,
                    d[3] * s,
                )
                for k in range(4):
                    out[np.uint64(column + k)] += own[k]
            place += 4 * length + 10
        for column in range(first + (width & -4), first + width):
            length = parents + column - first + 1
            weight = vector[column] if kind == PRODUCT else _dot(values, place, length, panel, _AHEAD)
            if kind == TRANSPOSED_PRODUCT:
                out[column] = weight
            else:
                _add_column(values, place, length, weight, panel, _AHEAD)
            place += length
        if kind != TRANSPOSED_PRODUCT:
            _scatter_parents(pattern, supernode, panel, 1.0, out)
            for k in range(width):
                out[first + k] += entry(panel, 1, parents + k)


@compiled
def _solve_transposed(
    pattern: Pattern, sequence: ndarray, values: ndarray, x: ndarray, panel: ndarray
) -> None:
    for step, supernode in enumerate(sequence):
        look_ahead(pattern, sequence, values, step, np.bool_(True))
        first, place = pattern.first[supernode], pattern.value_start[supernode]
        width, end = pattern.first[supernode + 1] - first, pattern.value_start[supernode + 1]
        lead = min(end - place, _AHEAD)
        leap = pattern.value_start[sequence[min(step + 1, len(sequence) - 1)]] - end + lead
        parents = _gather(pattern, supernode, x, panel)
        for length in range(parents, parents + (width & -4), 4):
            ahead = lead if place + lead < end else leap
            known, (a, b, c, d) = (
                _four_dots(values, place, length, panel, ahead),
                _triangle(values, place, length),
            )
            p, q, r, s = _four_of(panel, 0, length)
            p = (p - known[0]) * (1.0 / a)
            q = (q - known[1] - b[0] * p) * (1.0 / b[1])
            r = (r - known[2] - c[0] * p - c[1] * q) * (1.0 / c[2])
            s = (s - known[3] - d[0] * p - d[1] * q - d[2] * r) * (1.0 / d[3])
            _put_four(panel[0], length, (p, q, r, s))
            _put_four(x, first + length - parents, (p, q, r, s))
            place += 4 * length + 10
        for length in range(parents + (width & -4), parents + width):
            rest = entry(panel, 0, length) - _dot(values, place, length, panel, leap)
            panel[0, length] = x[first + length - parents] = rest * (1.0 / _at(values, place + length))
            place += length + 1


@compiled
def _solve(pattern: Pattern, sequence: ndarray, values: ndarray, x: ndarray, panel: ndarray) -> None:
    for step in range(len(sequence) - 1, -1, -1):
        look_ahead(pattern, sequence, values, step, np.bool_(False))
        supernode = sequence[step]
        first, place = pattern.first[supernode], pattern.value_start[supernode + 1]
        width, end = pattern.first[supernode + 1] - first, pattern.value_start[supernode]
        parents = pattern.parent_start[supernode + 1] - pattern.parent_start[supernode]
        lead = min(place - end, _AHEAD)
        leap = pattern.value_start[sequence[max(step - 1, 0)] + 1] - end - lead
        _clear_sums(panel, parents + width)
        for length in range(parents + width - 1, parents + (width & -4) - 1, -1):
            ahead = -lead if place - lead > end else leap
            place -= length + 1
            column = first + length - parents
            x[column] = solved = (x[column] - entry(panel, 1, length)) * (1.0 / _at(values, place + length))
            _add_column(values, place, length, solved, panel, ahead)
        for length in range(parents + (width & -4) - 4, parents - 1, -4):
            ahead = -lead if place - lead > end else leap
            place -= 4 * length + 10
            column = first + length - parents
            known, (a, b, c, d) = _four_of(panel, 1, length), _triangle(values, place, length)
            s = (_at(x, column + 3) - known[3]) * (1.0 / d[3])
            r = (_at(x, column + 2) - known[2] - d[2] * s) * (1.0 / c[2])
            q = (_at(x, column + 1) - known[1] - d[1] * s - c[1] * r) * (1.0 / b[1])
            p = (_at(x, column) - known[0] - d[0] * s - c[0] * r - b[0] * q) * (1.0 / a)
            _put_four(x, column, (p, q, r, s))
            _add_four(values, place, length, (p, q, r, s), panel, ahead)
        _scatter_parents(pattern, supernode, panel, -1.0, x)
