"""The sweeps for several vectors at once, which lie along the lanes."""

import numpy as np
from numpy import ndarray

from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import LANES, add_to, load, load_some, prefetch, scratch, spread, store, total
from ..._compiled.threads import equal_costs, in_parallel
from ..._sparsity.pattern import Pattern
from .sweeps import PRECISION, PRODUCT, SOLVE, TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE, look_ahead, sweep_one

_VECTORS_AT_ONCE = 32


def sweep(pattern: Pattern, sequence: ndarray, values: ndarray, vectors: ndarray, kind: int) -> ndarray:
    """The product or solve `kind` for vectors (slots, k). Solves take the supernodes in `sequence`."""
    if not vectors.shape[1]:
        return vectors.copy()
    if vectors.shape[1] <= 2:
        swept = [sweep_one(pattern, sequence, values, np.ascontiguousarray(own), kind) for own in vectors.T]
        return swept[0][:, None] if len(swept) == 1 else np.column_stack(swept)
    if kind == PRECISION:
        vectors, kind = _sweep_many(pattern, sequence, values, vectors, TRANSPOSED_PRODUCT), PRODUCT
    return _sweep_many(pattern, sequence, values, vectors, kind)


def _sweep_many(pattern: Pattern, sequence: ndarray, values: ndarray, vectors: ndarray, kind: int) -> ndarray:
    size, count = vectors.shape
    result = np.empty((size, count))
    is_solve = kind in (SOLVE, TRANSPOSED_SOLVE)
    supernodes = sequence if is_solve else np.arange(len(pattern.first) - 1)

    loop = _gather_many if kind in (TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE) else _scatter_many

    def sweep_groups(start: int, stop: int) -> None:
        for first in range(start * LANES, min(stop * LANES, count), _VECTORS_AT_ONCE):
            own = slice(first, min(first + _VECTORS_AT_ONCE, stop * LANES, count))
            width = own.stop - first
            x = scratch(size, width)
            x[:size, :width] = vectors[:, own]
            out = x if is_solve else scratch(size, width)
            loop(pattern, supernodes, values, x, out, width, is_solve)
            result[:, own] = out[:size, :width]

    # One chunk for each thread, so that each reads the factor as few times as it can.
    groups = -(-count // LANES)
    in_parallel(
        lambda start, stop, _: sweep_groups(start, stop),
        equal_costs(groups, min(pattern.nnz, 1e7 / groups)),
        tuple,
    )
    return result


@inner
def _four_columns(pattern: Pattern, supernode: int, column: int) -> tuple[int, int, int, int]:
    """Where this column's values start, and those of the next three. They share each parent's row."""
    c = column - pattern.first[supernode]
    parents = pattern.parent_start[supernode + 1] - pattern.parent_start[supernode]
    start, length = pattern.value_start[supernode] + c * parents + c * (c + 1) // 2, parents + c + 1
    return start, start + length, start + 2 * length + 1, start + 3 * length + 3


@compiled
def _gather_many(
    pattern: Pattern, supernodes: ndarray, values: ndarray, x: ndarray, out: ndarray, width: int, solve: bool
) -> None:
    """Uᵀx, or in place U⁻ᵀx: each column's dot product with its parents, and then with its own rows."""
    sign = -1.0 if solve else 1.0
    for step, supernode in enumerate(supernodes):
        look_ahead(pattern, supernodes, values, step, np.bool_(True))
        # The columns are streams too short for the processor to foresee, so we fetch the next supernode's.
        following = supernodes[min(step + 1, len(supernodes) - 1)]
        ahead = pattern.value_start[following] - pattern.value_start[supernode]
        first, last = pattern.first[supernode], pattern.first[supernode + 1]
        parents = pattern.parents[pattern.parent_start[supernode] : pattern.parent_start[supernode + 1]]
        grouped = last - (last - first) % 4
        for column in range(first, grouped, 4):
            a, b, c, d = _four_columns(pattern, supernode, column)
            for j in range(0, width, LANES):
                p = q = r = s = spread(0.0)
                for i in range(len(parents)):
                    prefetch(values, a + ahead + 4 * i)
                    known = load(x, parents[np.uint64(i)], j)
                    p, q = p + values[np.uint64(a + i)] * known, q + values[np.uint64(b + i)] * known
                    r, s = r + values[np.uint64(c + i)] * known, s + values[np.uint64(d + i)] * known
                for k, part in enumerate((p, q, r, s)):
                    add_to(out, column + k, j, sign * part)
        for column in range(first, last):
            start = _four_columns(pattern, supernode, column)[0]
            own = start + len(parents) - first
            for j in range(0, width, LANES):
                p = q = spread(0.0)
                for i in range(len(parents) if column >= grouped else 0):
                    prefetch(values, start + ahead + i)
                    p, q = q, p + values[np.uint64(start + i)] * load(x, parents[np.uint64(i)], j)
                for row in range(first, column):
                    p, q = q, p + values[np.uint64(own + row)] * load(x, row, j)
                if solve:
                    store(out, column, j, (load(x, column, j) - p - q) * (1.0 / values[own + column]))
                else:
                    add_to(out, column, j, p + q + values[own + column] * load(x, column, j))


@compiled
def _scatter_many(
    pattern: Pattern, supernodes: ndarray, values: ndarray, x: ndarray, out: ndarray, width: int, solve: bool
) -> None:
    """Ux, or in place U⁻¹x: each column's multiple goes to its own rows, and then to its parents."""
    sign = -1.0 if solve else 1.0
    for step in range(len(supernodes) - 1, -1, -1):
        look_ahead(pattern, supernodes, values, step, np.bool_(False))
        supernode = supernodes[step]
        ahead = pattern.value_start[supernodes[max(step - 1, 0)]] - pattern.value_start[supernode]
        first, last = pattern.first[supernode], pattern.first[supernode + 1]
        parents = pattern.parents[pattern.parent_start[supernode] : pattern.parent_start[supernode + 1]]
        grouped = last - (last - first) % 4
        for column in range(last - 1, first - 1, -1):
            start = _four_columns(pattern, supernode, column)[0]
            own = start + len(parents) - first
            prefetch(values, own + column + ahead)
            for j in range(0, width, LANES):
                if solve:
                    store(out, column, j, load(x, column, j) * (1.0 / values[own + column]))
                else:
                    add_to(out, column, j, load(x, column, j) * values[own + column])
                weight = sign * load(x, column, j)
                for row in range(first, column):
                    add_to(out, row, j, values[np.uint64(own + row)] * weight)
                for i in range(len(parents) if column >= grouped else 0):
                    prefetch(values, start + ahead + i)
                    add_to(out, parents[np.uint64(i)], j, values[np.uint64(start + i)] * weight)
        for column in range(first, grouped, 4):
            a, b, c, d = _four_columns(pattern, supernode, column)
            for j in range(0, width, LANES):
                p, q = sign * load(x, column, j), sign * load(x, column + 1, j)
                r, s = sign * load(x, column + 2, j), sign * load(x, column + 3, j)
                for i in range(len(parents)):
                    prefetch(values, a + ahead + 4 * i)
                    part = values[np.uint64(a + i)] * p + values[np.uint64(b + i)] * q
                    add_to(
                        out,
                        parents[np.uint64(i)],
                        j,
                        part + values[np.uint64(c + i)] * r + values[np.uint64(d + i)] * s,
                    )


def sampled_outer(pattern: Pattern, by_row: ndarray, by_column: ndarray) -> ndarray:
    """The entries of by_row·by_columnᵀ that lie in the pattern, packed."""
    out = np.empty(pattern.nnz)
    in_parallel(
        lambda start, stop, _: _sampled_outer(pattern, start, stop, by_row, by_column, out),
        pattern.value_start,
        tuple,
    )
    return out


@compiled
def _sampled_outer(
    pattern: Pattern, start: int, stop: int, by_row: ndarray, by_column: ndarray, out: ndarray
) -> None:
    for supernode in range(start, stop):
        first, place = pattern.first[supernode], pattern.value_start[supernode]
        parent_start = pattern.parent_start[supernode]
        parents = pattern.parent_start[supernode + 1] - parent_start
        for column in range(first, pattern.first[supernode + 1]):
            for i in range(parents + column - first + 1):
                row = np.int64(pattern.parents[parent_start + i]) if i < parents else first + i - parents
                value, count = spread(0.0), by_row.shape[1]
                for k in range(0, count, LANES):
                    own = load_some(by_row, row * count + k, count - k)
                    value += own * load_some(by_column, column * count + k, count - k)
                out[place] = total(value)
                place += 1
