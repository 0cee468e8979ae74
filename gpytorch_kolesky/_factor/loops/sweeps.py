"""Compiled products and triangular solves with a packed factor.

For one vector, a supernode's rows are gathered once and its columns swept as a dense panel. For many
vectors, the lanes run across the vectors.
"""

import functools

import numpy as np
from numpy import ndarray

from ..._compiled.dense import group_of
from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import LANES, add_to, entry, load, load_some, prefetch, spread, store, total
from ..._compiled.threads import in_parallel
from ..._sparsity.pattern import LARGEST_BLOCK, Pattern

# What a sweep computes. PRECISION is U Uᵀ, which reads each panel once for both products.
PRODUCT, TRANSPOSED_PRODUCT, SOLVE, TRANSPOSED_SOLVE, PRECISION = range(5)
_AHEAD = 512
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
def _scatter_parents(pattern: Pattern, supernode: int, panel: ndarray, out: ndarray) -> None:
    start = pattern.parent_start[supernode]
    for i in range(pattern.parent_start[supernode + 1] - start):
        out[pattern.parents[np.uint64(start + i)]] += entry(panel, 1, i)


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
        for c in range(width):
            weight = (
                vector[first + c] if kind == PRODUCT else _dot(values, place, parents + c + 1, panel, _AHEAD)
            )
            if kind == TRANSPOSED_PRODUCT:
                out[first + c] = weight
            else:
                _add_column(values, place, parents + c + 1, weight, panel, _AHEAD)
            place += parents + c + 1
        if kind != TRANSPOSED_PRODUCT:
            _scatter_parents(pattern, supernode, panel, out)
            for c in range(width):
                out[first + c] += entry(panel, 1, parents + c)


@compiled
def _solve_transposed(
    pattern: Pattern, sequence: ndarray, values: ndarray, x: ndarray, panel: ndarray
) -> None:
    for step, supernode in enumerate(sequence):
        look_ahead(pattern, sequence, values, step, np.bool_(True))
        first, place = pattern.first[supernode], pattern.value_start[supernode]
        ahead = pattern.value_start[sequence[min(step + 1, len(sequence) - 1)]] - place
        parents = _gather(pattern, supernode, x, panel)
        for c in range(pattern.first[supernode + 1] - first):
            # The parents' share waits for no earlier column, so the processor can run ahead on it.
            rest = x[first + c] - _dot(values, place, parents, panel, ahead)
            place += parents
            prefetch(values, place + c + ahead)
            for own in range(c):
                rest -= values[np.uint64(place + own)] * x[np.uint64(first + own)]
            x[first + c] = rest * (1.0 / values[place + c])
            place += c + 1


@compiled
def _solve(pattern: Pattern, sequence: ndarray, values: ndarray, x: ndarray, panel: ndarray) -> None:
    for step in range(len(sequence) - 1, -1, -1):
        look_ahead(pattern, sequence, values, step, np.bool_(False))
        supernode = sequence[step]
        first, place = pattern.first[supernode], pattern.value_start[supernode + 1]
        parents = pattern.parent_start[supernode + 1] - pattern.parent_start[supernode]
        ahead = pattern.value_start[sequence[max(step - 1, 0)] + 1] - place
        _clear_sums(panel, parents)
        for c in range(pattern.first[supernode + 1] - first - 1, -1, -1):
            place -= parents + c + 1
            solved = x[first + c] * (1.0 / values[place + parents + c])
            x[first + c] = solved
            prefetch(values, place + parents + c + ahead)
            for own in range(c):
                x[np.uint64(first + own)] -= solved * values[np.uint64(place + parents + own)]
            _add_column(values, place, parents, -solved, panel, ahead)
        _scatter_parents(pattern, supernode, panel, x)
