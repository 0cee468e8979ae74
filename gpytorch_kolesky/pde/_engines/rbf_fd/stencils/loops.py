"""The compiled loop that kriges in one patch after another."""

import math
from typing import Any, NamedTuple

from numpy import ndarray

from ....._compiled.dense import clear, padded
from ....._compiled.jit import compiled, inner
from ....._compiled.lanes import LANES, add_to, entry, load, spread, sqrt, store, total
from ....._compiled.lu import eliminate, solve_transposed

AT_ONCE = 8  # right sides, whose solves then do not wait for each other
_TINY = 1e-40  # a squared distance at which the kernel's derivatives vanish, and yet can be evaluated
# The rows of a patch's table, which has a column for each unknown: its place; its weights on the value and on
# the gradient; the way from it to a point; and the first two for the patch that was factored last. Powers of
# that distance follow.
_PLACE, _WEIGHT, _WAY, _FACTORED, ROWS = 0, 3, 7, 10, 17
_SAME = 1e-12  # the distance between two patches that differ by rounding alone


class Patches(NamedTuple):
    """b patches of unknowns, each a value or a slope.

    Attributes:
        centres: (b, d).
        starts: (b + 1,), where each one's `unknowns` begin.
        unknowns: patch after patch.
        places: (all unknowns, d).
        directions: (all unknowns, d), of the slopes; zero for a value.
    """

    centres: ndarray
    starts: ndarray
    unknowns: ndarray
    places: ndarray
    directions: ndarray


class Derivatives(NamedTuple):
    """A spline with t monomials, and p derivatives of it.

    Attributes:
        power: m.
        monomials: (t, d), the exponents.
        precisions: (t,), of their coefficients.
        orders: (p,); −1 for the roughness.
        terms: a row for each term c·w·r^(m − 2k)·xᵉ of a derivative's covariance with an unknown: which
            derivative, which of the unknown's weights w, k, and the d exponents e.
        factors: each term's c.
        of_trend: (p, t), the factor of each monomial's derivative.
        exponents: (p, t, d), and its exponents.
    """

    power: int
    monomials: ndarray
    precisions: ndarray
    orders: ndarray
    terms: ndarray
    factors: ndarray
    of_trend: ndarray
    exponents: ndarray


@compiled
def krige(
    patches: Patches,
    spline: Derivatives,
    x: ndarray,
    by_patch: ndarray,
    first: ndarray,
    pointers: ndarray,
    start: int,
    stop: int,
    upper: ndarray,
    lower: ndarray,
    sides: ndarray,
    spare: ndarray,
    table: ndarray,
    order: ndarray,
    out: ndarray,
) -> None:
    """Fill `out[:, pointers[i] : pointers[i + 1]]` for each x[i] of the patches start:stop. Those of patch b
    are `by_patch[first[b] : first[b + 1]]`. Each patch is scaled to the radius 1."""
    wanted, factored = len(spline.orders), 0
    together = max(AT_ONCE // wanted, 1)
    for b in range(start, stop):
        size, radius, has_slopes = _gather(patches, b, table)
        whole = size + len(spline.monomials)
        if size != factored or not _is_factored(table, size):  # On a lattice most patches are like the last.
            _fill_matrix(spline, table, size, has_slopes, upper)
            eliminate(upper, lower, order, whole)
            factored = size
            for row in range(_WAY):
                for j in range(0, size, LANES):
                    store(table, _FACTORED + row, j, load(table, row, j))
        for begin in range(first[b], first[b + 1], together):
            count = min(together, first[b + 1] - begin)
            clear(sides, count * wanted, whole)
            for q in range(count):
                for axis in range(x.shape[1]):
                    spare[0, axis] = (x[by_patch[begin + q], axis] - patches.centres[b, axis]) / radius
                _fill_sides(spline, table, size, has_slopes, spare, sides, q * wanted)
            solve_transposed(upper, lower, order, whole, sides, spare, count * wanted)
            for side in range(count * wanted):
                row, number = by_patch[begin + side // wanted], side % wanted
                scale = 1.0 / (
                    sides[side, 0] if spline.orders[number] < 0 else radius ** spline.orders[number]
                )
                for i in range(size):
                    out[number, pointers[row] + i] = (
                        scale * sides[side, i] * (1.0 if table[_WEIGHT, i] else radius)
                    )


@inner
def _gather(patches: Patches, b: int, table: ndarray) -> tuple[int, float, bool]:
    """Put a patch's places and weights in the table. Returns its size, its radius, and whether it has
    slopes."""
    size, dim, largest, has_slopes = 0, patches.centres.shape[1], 0.0, False
    clear(table, _WAY, patches.starts[b + 1] - patches.starts[b])
    for unknown in patches.unknowns[patches.starts[b] : patches.starts[b + 1]]:
        squared, is_slope = 0.0, False
        for axis in range(dim):
            table[_PLACE + axis, size] = way = patches.places[unknown, axis] - patches.centres[b, axis]
            table[_WEIGHT + 1 + axis, size] = patches.directions[unknown, axis]
            squared, is_slope = squared + way * way, is_slope or patches.directions[unknown, axis] != 0
        table[_WEIGHT, size] = 0.0 if is_slope else 1.0
        size, largest, has_slopes = size + 1, max(largest, squared), has_slopes or is_slope
    radius = math.sqrt(largest) if largest else 1.0
    for axis in range(dim):
        for j in range(0, size, LANES):
            store(table, _PLACE + axis, j, load(table, _PLACE + axis, j) / radius)
    return size, radius, has_slopes


@inner
def _is_factored(table: ndarray, size: int) -> bool:
    squared = spread(0.0)
    for row in range(_WAY):
        for j in range(0, size, LANES):
            change = load(table, row, j) - load(table, _FACTORED + row, j)
            squared += change * change
    return total(squared) < _SAME**2


@inner
def _sign(power: int) -> float:
    """Of rᵐ, which makes it a covariance."""
    return 1.0 if power % 4 == 3 else -1.0


@inner
def _raised(base: Any, exponent: int) -> Any:
    result = spread(1.0)
    for _ in range(exponent):
        result *= base
    return result


@inner
def _fill_matrix(spline: Derivatives, table: ndarray, size: int, has_slopes: bool, out: ndarray) -> None:
    """The unknowns' generalized covariance, bordered by their monomials."""
    power, (terms, dim) = spline.power, spline.monomials.shape
    clear(out, size + terms, padded(size + terms + 1))
    for j in range(0, size, LANES):
        for i in range(size):
            squared, own, other, both = spread(_TINY), spread(0.0), spread(0.0), spread(0.0)
            for axis in range(dim):
                way = entry(table, _PLACE + axis, i) - load(table, _PLACE + axis, j)
                squared += way * way
                if has_slopes:
                    mine, theirs = entry(table, _WEIGHT + 1 + axis, i), load(table, _WEIGHT + 1 + axis, j)
                    own, other, both = own + mine * way, other - theirs * way, both + mine * theirs
            mine, theirs = entry(table, _WEIGHT, i), load(table, _WEIGHT, j)
            value = mine * theirs * squared
            if has_slopes:
                value += float(power) * (
                    own * theirs + other * mine - both + (power - 2.0) * own * other / squared
                )
            store(out, i, j, _sign(power) * value * sqrt(squared) * _raised(squared, power // 2 - 1))
        for term in range(terms):
            value, found = spread(1.0), load(table, _WEIGHT, j)
            for axis in range(dim):  # by the product rule
                degree = spline.monomials[term, axis]
                if degree:
                    place = load(table, _PLACE + axis, j)
                    below = _raised(place, degree - 1)
                    found = (
                        found * place + value * float(degree) * load(table, _WEIGHT + 1 + axis, j)
                    ) * below
                    value *= place * below
            store(out, size + term, j, found)
    for term in range(terms):
        out[size + term, size + term] = -spline.precisions[term]
        for i in range(size):
            out[i, size + term] = entry(out, size + term, i)


@inner
def _fill_sides(
    spline: Derivatives, table: ndarray, size: int, has_slopes: bool, at: ndarray, out: ndarray, first: int
) -> None:
    """From row `first` of `out`: each derivative's covariances at the point `at[0]`, and then its
    monomials."""
    (terms, dim), deepest = spline.monomials.shape, 0
    for order in spline.orders:
        deepest = max(deepest, order + has_slopes)
    for j in range(0, size, LANES):
        squared = spread(_TINY)
        for axis in range(dim):
            way = entry(at, 0, axis) - load(table, _PLACE + axis, j)
            store(table, _WAY + axis, j, way)
            squared += way * way
        profile, inverse = (
            _sign(spline.power) * sqrt(squared) * _raised(squared, spline.power // 2),
            1.0 / squared,
        )
        for k in range(deepest + 1):
            store(table, ROWS + k, j, profile)
            profile *= inverse
        for t in range(len(spline.terms)):
            number, weight, k = spline.terms[t, 0], spline.terms[t, 1], spline.terms[t, 2]
            if has_slopes or not weight:
                value = spline.factors[t] * load(table, _WEIGHT + weight, j) * load(table, ROWS + k, j)
                for axis in range(dim):
                    value *= _raised(load(table, _WAY + axis, j), spline.terms[t, 3 + axis])
                add_to(out, first + number, j, value)
    for number in range(len(spline.orders)):
        if spline.orders[number] < 0:
            out[first + number, 0] = 1.0
        for term in range(terms):
            monomial = spline.of_trend[number, term]
            for axis in range(dim if monomial else 0):
                for _ in range(spline.exponents[number, term, axis]):
                    monomial *= entry(at, 0, axis)
            out[first + number, size + term] = monomial
