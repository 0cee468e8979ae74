"""Kalman's recursions along a line, compiled. `_factor.markov` says what they compute.

Each process's states are one group of lanes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..._compiled.jit import compiled, inner
from ..._compiled.lanes import LANES, add_to, entry, load, spread, store, total


class Steps(NamedTuple):
    """How the states change on the way to each point from the one before. Lines are by point, then process.

    Attributes:
        columns, rows: (lines, 2·LANES). The transition is constant along its diagonals, so its j-th column,
            or row, is the group of lanes that starts at LANES − j.
        renewed: (lines, 2·LANES). Entry (i, j) of the noise is renewed[i + j] times the stationary one.
        stationary: (processes·depth, LANES), the states' covariances.
        processes, depth: how many there are, and the longest state.
    """

    columns: ndarray
    rows: ndarray
    renewed: ndarray
    stationary: ndarray
    processes: int
    depth: int


class Rows(NamedTuple):
    """Point p has the rows order[start[p]:start[p + 1]]. Row i reads `readings[i]`·states; given the rows
    before it, it has the deviation `deviations[i]`, and its innovation moves the states by `gains[i]`."""

    start: ndarray
    order: ndarray
    readings: ndarray
    gains: ndarray
    deviations: ndarray


def new_states(steps: Steps, count: int) -> ndarray:
    return np.zeros((count, steps.processes * LANES))


@inner
def _move(steps: Steps, point: int, forward: bool, states: ndarray) -> None:
    """The transition, or else its transpose, applied to each row."""
    transition = steps.columns if forward else steps.rows
    for row in range(len(states)):
        for process in range(steps.processes):
            line, moved = point * steps.processes + process, spread(0.0)
            for j in range(steps.depth):
                moved += entry(states, row, process * LANES + j) * load(transition, line, LANES - j)
            store(states, row, process * LANES, moved)


@inner
def _move_matrix(steps: Steps, point: int, forward: bool, matrix: ndarray) -> None:
    """The same from both sides."""
    for process in range(steps.processes):
        line = point * steps.processes + process
        for done in range(steps.depth):
            row = process * steps.depth + (done if forward else steps.depth - 1 - done)
            for j in range(0, matrix.shape[1], LANES):
                moved = spread(0.0)
                for k in range(steps.depth - done):
                    moved += entry(steps.rows, line, LANES + k) * load(
                        matrix, row + k if forward else row - k, j
                    )
                store(matrix, row, j, moved)
    _move(steps, point, forward, matrix)


@inner
def _multiply(steps: Steps, matrix: ndarray, vectors: ndarray, i: int, out: ndarray, j: int) -> float:
    """out[j] = matrix·vectors[i], for a symmetric matrix. Returns the quadratic form."""
    form = spread(0.0)
    for other in range(steps.processes):
        product = spread(0.0)
        for process in range(steps.processes):
            for k in range(steps.depth):
                row = load(matrix, process * steps.depth + k, other * LANES)
                product += entry(vectors, i, process * LANES + k) * row
        store(out, j, other * LANES, product)
        form += product * load(vectors, i, other * LANES)
    return total(form)


@inner
def _add_outer(steps: Steps, matrix: ndarray, weight: float, a: ndarray, i: int, b: ndarray, j: int) -> None:
    """matrix += weight·a[i]·b[j]ᵀ."""
    for process in range(steps.processes):
        for k in range(steps.depth):
            left = weight * entry(a, i, process * LANES + k)
            for other in range(steps.processes):
                add_to(matrix, process * steps.depth + k, other * LANES, left * load(b, j, other * LANES))


@compiled
def filter_rows(steps: Steps, rows: Rows, noise: ndarray, covariance: ndarray) -> None:
    """Fills the gains and the deviations. `covariance` is scratch: a row of states for each state."""
    for point in range(len(rows.start) - 1):
        _move_matrix(steps, point, np.bool_(True), covariance)
        for process in range(steps.processes):
            for k in range(steps.depth):
                row, shares = (
                    process * steps.depth + k,
                    load(steps.renewed, point * steps.processes + process, k),
                )
                add_to(covariance, row, process * LANES, shares * load(steps.stationary, row, 0))
        for place in range(rows.start[point], rows.start[point + 1]):
            i = rows.order[place]
            variance = max(_multiply(steps, covariance, rows.readings, i, rows.gains, i), 0.0) + noise[i]
            _add_outer(steps, covariance, -1.0 / variance, rows.gains, i, rows.gains, i)
            rows.deviations[i] = deviation = math.sqrt(variance)
            for j in range(0, steps.processes * LANES, LANES):
                store(rows.gains, i, j, (1.0 / deviation) * load(rows.gains, i, j))


@compiled
def sweep_rows(steps: Steps, rows: Rows, forward: bool, inverts: bool, x: ndarray, states: ndarray) -> None:
    """In place on x, (rows, k): L or L⁻¹ if `forward`, and otherwise their transposes, where LLᵀ = K."""
    points = len(rows.start) - 1
    read, fed = (rows.readings, rows.gains) if forward else (rows.gains, rows.readings)
    for done in range(points):
        point = done if forward else points - 1 - done
        if done:
            _move(steps, point if forward else point + 1, forward, states)
        first, stop = rows.start[point], rows.start[point + 1]
        for place in range(stop - first):
            i = rows.order[first + place if forward else stop - 1 - place]
            deviation = rows.deviations[i]
            for column in range(x.shape[1]):
                expected, given = spread(0.0), entry(x, i, column)
                for process in range(steps.processes):
                    expected += load(read, i, process * LANES) * load(states, column, process * LANES)
                if inverts:
                    x[i, column] = given = (given - total(expected)) * (1.0 / deviation)
                else:
                    x[i, column] = deviation * given + total(expected)
                for process in range(steps.processes):
                    add_to(states, column, process * LANES, given * load(fed, i, process * LANES))


@compiled
def fill_precisions(steps: Steps, rows: Rows, information: ndarray, work: ndarray, out: ndarray) -> None:
    """The diagonal of K⁻¹. `information`, scratch, is what the later rows know of the states."""
    zero = np.int64(0)
    for point in range(len(rows.start) - 2, -1, -1):
        for place in range(rows.start[point + 1] - 1, rows.start[point] - 1, -1):
            i = rows.order[place]
            inverse = 1.0 / rows.deviations[i]
            out[i] = (1.0 + max(_multiply(steps, information, rows.gains, i, work, zero), 0.0)) * inverse**2
            _add_outer(steps, information, -inverse, rows.readings, i, work, zero)
            _add_outer(steps, information, -inverse, work, zero, rows.readings, i)
            _add_outer(steps, information, out[i], rows.readings, i, rows.readings, i)
        _move_matrix(steps, point, np.bool_(False), information)
