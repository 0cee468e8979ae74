"""The incomplete Cholesky factorization VVᵀ ≈ UUᵀ + W, and its reverse-mode derivative.

Columns are eliminated from fine to coarse. What is left after each step is the coarser columns' own UUᵀ plus
the *information* D that the data give about those rows. At first D = W. A step sets

    vⱼ = (uⱼⱼ uⱼ + dⱼ) / √(uⱼⱼ² + dⱼⱼ),    D ← D + uⱼuⱼᵀ − vⱼvⱼᵀ.

Under a smooth kernel those two products agree to ten digits, so the loops work with δ = v − u instead.

Every entry of U's pattern is kept, and any other where |dᵢⱼ| > drop · √(dᵢᵢdⱼⱼ). Given the rows t of a
constant function, what is dropped moves to entries that stay, so that VVᵀt = (UUᵀ + W)t: *modified*
incomplete Cholesky. Data on derivatives say nothing of a constant, so coarse pivots would else be negative.

Rows are numbered by their step, so a column's parents have higher numbers than it has.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..._compiled.jit import compiled, inner
from ..._memory import require_memory
from ..._sparsity.pattern import Pattern

_STEPS_AT_ONCE = 2**13  # between chances for Ctrl-C


class Inputs(NamedTuple):
    """U in its own slots, and the rest by step."""

    pattern: Pattern
    values: ndarray
    slots: ndarray  # of each step
    steps: ndarray  # of each slot
    supernodes: ndarray  # of each step
    constant: ndarray  # t
    anchors: ndarray  # the step that holds the function's value at each step's point; −1 for none


class Eliminated(NamedTuple):
    """Column j has the rows parents[start[j]:start[j + 1]], in rising order, and then its diagonal."""

    start: ndarray
    parents: ndarray
    values: ndarray  # V; column j begins at start[j] + j
    changes: ndarray  # V − U


class _Work(NamedTuple):
    diagonal: ndarray  # of D
    moved: ndarray  # each row's dropped entries times t
    prior: ndarray  # uⱼ, scattered
    information: ndarray  # dⱼ, scattered
    is_listed: ndarray
    listed: ndarray
    # The finished columns that have an entry in row j are a linked list from waiting[j], through following.
    waiting: ndarray
    following: ndarray
    cursors: ndarray  # where in `parents` each finished column has that entry


def eliminate(
    inputs: Inputs, precisions: ndarray, drop: float, kept: Pattern | None = None
) -> tuple[Eliminated, int]:
    """V for W = diag(precisions), and how many pivots had to be mended. `kept` has more entries to keep."""
    size = len(precisions)
    work = _Work(
        precisions.copy(),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size, np.uint8),
        np.empty(size + 1, np.uint32),
        np.full(size, -1),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )
    start, done, mended = np.zeros(size + 1, np.int64), 0, 0
    forced = (0 * start, np.empty(0, np.uint32)) if kept is None else (kept.parent_start, kept.parents)
    room = (2 * inputs.pattern.nnz if kept is None else kept.nnz) + 2 * size
    out = Eliminated(start, np.empty(room, np.uint32), np.empty(room), np.empty(room))
    while done < size:
        if start[done] + size > room:
            room += room // 2
            require_memory(20 * room, "The posterior's factor", "Use fewer neighbors, or fewer data.")
            _resize(out, room, room)
        done, count = _eliminate(inputs, *forced, drop, done, min(done + _STEPS_AT_ONCE, size), work, out)
        mended += count
    _resize(out, start[-1], start[-1] + size)
    return out, mended


def _resize(out: Eliminated, parents: int, values: int) -> None:
    """In place, so that the operating system moves pages and copies nothing."""
    for array, length in (out.parents, parents), (out.values, values), (out.changes, values):
        array.resize(length, refcheck=False)


@inner
def _prior_column(inputs: Inputs, step: int, rows: ndarray) -> tuple[int, int]:
    """Lists the steps of this column's parents in U. Returns their number, and where its values begin."""
    pattern, supernode = inputs.pattern, inputs.supernodes[step]
    first, start = pattern.first[supernode], pattern.parent_start[supernode]
    own, parents = inputs.slots[step] - first, pattern.parent_start[supernode + 1] - start
    for i in range(parents):
        rows[i] = inputs.steps[pattern.parents[np.uint64(start + i)]]
    for i in range(own):
        rows[parents + i] = inputs.steps[first + i]
    return parents + own, pattern.value_start[supernode] + own * parents + own * (own + 1) // 2


@inner
def _list(work: _Work, row: int, count: int) -> int:
    """Adds the row to the first `count` listed, if it is new. A branch here would be mispredicted."""
    work.listed[np.uint64(count)] = row
    count += 1 - np.int64(work.is_listed[row])  # type: ignore[assignment]
    work.is_listed[row] = 1
    return count


@inner
def _wait(out: Eliminated, work: _Work, column: int, cursor: int) -> None:
    """Puts a finished column on the list of the row that it has at `cursor`."""
    if cursor < out.start[column + 1]:
        row = out.parents[cursor]
        work.cursors[column], work.following[column] = cursor, work.waiting[row]
        work.waiting[row] = column


@inner
def _gather_information(out: Eliminated, work: _Work, step: int, count: int) -> int:
    """Sums dⱼ over the finer columns that have row j, and lists its rows."""
    column = work.waiting[step]
    while column >= 0:
        cursor, following = work.cursors[column], work.following[column]
        change = out.changes[cursor + column]
        prior = out.values[cursor + column] - change
        for place in range(cursor + 1, out.start[column + 1]):
            row, at = out.parents[np.uint64(place)], np.uint64(place + column)
            work.information[row] -= prior * out.changes[at] + change * out.values[at]
            count = _list(work, row, count)
        _wait(out, work, column, cursor + 1)
        column = following
    return count


@inner
def _room_at_anchor(inputs: Inputs, work: _Work, step: int) -> float:
    """dᵢᵢdⱼⱼtᵢ² for row j and its anchor i: the scale of what may move to the entry between them."""
    anchor = inputs.anchors[step]
    if anchor < 0:
        return math.inf
    return abs(work.diagonal[step] * work.diagonal[anchor]) * inputs.constant[anchor] ** 2


@inner
def _drop_small(inputs: Inputs, work: _Work, step: int, fixed: int, count: int, drop: float) -> int:
    """Of the listed rows beyond the first `fixed`. Returns how many rows are left."""
    constant, kept, moved = inputs.constant, fixed, 0.0
    own, room = abs(work.diagonal[step]), _room_at_anchor(inputs, work, step)
    for i in range(fixed, count):
        row = work.listed[np.uint64(i)]
        entry = work.information[row]
        square = (entry / drop) ** 2
        is_kept = (square > own * abs(work.diagonal[row])) | (square * constant[row] ** 2 > room)
        if constant[step] != 0:  # it must be small where it moves to, as well as where it is
            is_kept |= square * constant[step] ** 2 > _room_at_anchor(inputs, work, row)
        dropped = entry * (1.0 - is_kept)
        work.listed[np.uint64(kept)], work.is_listed[row], work.information[row] = row, 0, entry - dropped
        work.moved[row] += dropped * constant[step]
        moved += dropped * constant[row]
        kept += is_kept
    work.moved[step] += moved
    return kept


@inner
def _sort_into(out: ndarray, start: int, rows: ndarray, count: int) -> None:
    """Each row's place is the number of lower ones. That vectorizes, and is fastest for so few."""
    for i in range(count):
        row, place = rows[i], np.int32(0)
        for k in range(count):
            place = np.int32(place + np.int32(rows[np.uint64(k)] < row))
        out[start + place] = row


@compiled
def _eliminate(
    inputs: Inputs,
    forced_start: ndarray,
    forced: ndarray,
    drop: float,
    first: int,
    last: int,
    work: _Work,
    out: Eliminated,
) -> tuple[int, int]:
    """Stops early if `out` might overflow. Returns the next step, and the number of mended pivots."""
    mended = 0
    for step in range(first, last):
        start = out.start[step]
        if start + len(inputs.slots) > len(out.parents):
            return step, mended
        fixed, place = _prior_column(inputs, step, work.listed)
        prior_pivot = inputs.values[place + fixed]
        for i in range(fixed):
            work.prior[work.listed[i]], work.is_listed[work.listed[i]] = inputs.values[place + i], 1
        for i in range(forced_start[step], forced_start[step + 1]):
            fixed = _list(work, forced[i], fixed)
        count = _gather_information(out, work, step, fixed)
        count = _drop_small(inputs, work, step, fixed, count, drop)

        own, anchor = work.diagonal[step], inputs.anchors[step]
        if anchor == step:
            own += work.moved[step] / inputs.constant[step]
        elif anchor >= 0:
            work.information[anchor] += work.moved[step] / inputs.constant[anchor]
        if own < -0.5 * prior_pivot**2:  # exact elimination never leaves less than the prior's precision
            own, mended = -own, mended + 1
        pivot = math.sqrt(prior_pivot**2 + own)
        pivot_change, scale = own / (prior_pivot + pivot), 1.0 / pivot

        _sort_into(out.parents, start, work.listed, count)
        for i in range(start, start + count):
            row = out.parents[np.uint64(i)]
            prior = work.prior[row]
            change = (work.information[row] - prior * pivot_change) * scale
            out.values[np.uint64(i + step)], out.changes[np.uint64(i + step)] = prior + change, change
            work.diagonal[row] -= change * (2 * prior + change)
            work.prior[row], work.information[row], work.is_listed[row] = 0.0, 0.0, 0
        out.values[start + count + step], out.changes[start + count + step] = pivot, pivot_change
        out.start[step + 1] = start + count
        _wait(out, work, step, start)
    return last, mended


def pull_back(inputs: Inputs, out: Eliminated, values_grad: ndarray) -> tuple[ndarray, ndarray]:
    """The gradients by U's values and by the precisions, from that by V's values, for a fixed pattern."""
    size = len(inputs.slots)
    grads, information_grad = (np.empty(len(inputs.values)), np.empty(size)), values_grad.copy()
    work = np.zeros(size), np.zeros((size, 4)), np.empty(size, np.uint32)
    for last in range(size, 0, -_STEPS_AT_ONCE):
        _pull_back(inputs, out, max(last - _STEPS_AT_ONCE, 0), last, information_grad, *work, *grads)
    return grads


@inner
def _spread_information_grad(
    out: Eliminated, step: int, grad: ndarray, constant: ndarray, moved_grad: ndarray, column: ndarray
) -> None:
    """Scatters v, δ, Gv and Gδ on this column's rows into the four entries of each row of `column`.

    G is the gradient by D, with its diagonal doubled. A dropped entry has that of where it moved, so G is
    thᵀ + htᵀ for h = `moved_grad`, plus what the coarser columns have left in `grad`.
    """
    start, stop = out.start[step], out.start[step + 1]
    tv = tc = hv = hc = 0.0
    for place in range(start, stop):
        row, value, change = out.parents[place], out.values[place + step], out.changes[place + step]
        column[row, 0], column[row, 1] = value, change
        tv, tc = tv + constant[row] * value, tc + constant[row] * change
        hv, hc = hv + moved_grad[row] * value, hc + moved_grad[row] * change
    for place in range(start, stop):
        row = out.parents[place]
        column[row, 2] = constant[row] * hv + moved_grad[row] * tv
        column[row, 3] = constant[row] * hc + moved_grad[row] * tc
    for place in range(start, stop):
        row = np.int64(out.parents[place])
        value, change, end = column[row, 0], column[row, 1], out.start[row + 1]
        by_value, by_change = 2 * grad[end + row] * value, 2 * grad[end + row] * change
        for below in range(out.start[row], end):  # rows that are not ours have v = δ = 0
            other, entry = out.parents[np.uint64(below)], grad[np.uint64(below + row)]
            by_value, by_change = by_value + entry * column[other, 0], by_change + entry * column[other, 1]
            column[other, 2] += entry * value
            column[other, 3] += entry * change
        column[row, 2] += by_value
        column[row, 3] += by_change


@compiled
def _pull_back(
    inputs: Inputs,
    out: Eliminated,
    first: int,
    last: int,
    grad: ndarray,
    moved_grad: ndarray,
    column: ndarray,
    rows: ndarray,
    prior_grad: ndarray,
    precisions_grad: ndarray,
) -> None:
    """Each column of `grad` comes as the gradient by V, and leaves as that by D, less thᵀ + htᵀ."""
    constant = inputs.constant
    for step in range(last - 1, first - 1, -1):
        _spread_information_grad(out, step, grad, constant, moved_grad, column)
        start, stop, anchor = out.start[step], out.start[step + 1], inputs.anchors[step]
        pivot, pivot_change = out.values[stop + step], out.changes[stop + step]
        scale, by_prior, pivot_grad, anchor_grad = 1.0 / pivot, 0.0, grad[stop + step], 0.0
        for place in range(start, stop):
            row = out.parents[place]
            value, change, value_grad = column[row, 0], column[row, 1], grad[place + step]
            entry_grad = (value_grad - column[row, 2]) * scale
            by_prior, pivot_grad = by_prior + entry_grad * (value - change), pivot_grad - entry_grad * change
            column[row, 3] = value_grad - column[row, 3] - entry_grad * pivot_change
            grad[place + step], column[row, 0], column[row, 1] = entry_grad, 0.0, 0.0
            anchor_grad = entry_grad if row == anchor else anchor_grad
        precisions_grad[step] = 0.5 * (pivot_grad - by_prior) * scale

        count, place = _prior_column(inputs, step, rows)
        for i in range(count):
            prior_grad[place + i] = column[rows[i], 3]
        prior_pivot = inputs.values[place + count]
        prior_grad[place + count] = (pivot_grad * prior_pivot + by_prior * pivot_change) * scale

        if anchor >= 0:
            moved_grad[step] = (precisions_grad[step] if anchor == step else anchor_grad) / constant[anchor]
        for place in range(start, stop):
            row = out.parents[place]
            grad[place + step] -= constant[row] * moved_grad[step] + constant[step] * moved_grad[row]
        grad[stop + step] = precisions_grad[step] - constant[step] * moved_grad[step]
