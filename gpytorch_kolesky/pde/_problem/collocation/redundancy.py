"""Which residuals become equations. Where conditions meet, some only repeat others, or contradict them."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .cloud import middle_length
from .system import System

_DEPENDENT = 1e-9  # what is left of a unit row that other rows span
_COPY_DEPENDENT = 1e-5  # the same for a copy of the equation, which may degenerate on the boundary
_CONTRADICTION = 1e-5  # of the largest datum; float32 data differ by less


class Independent(NamedTuple):
    """A largest set of linearly independent residuals, as indices into a system's."""

    kept: ndarray  # the single ones, then the first halves of periodic pairs, then the second halves
    pairs: int
    unmet: ndarray  # those left out that the kept ones do not imply
    is_flat: ndarray  # a mask: the derivative vanishes


def independent_rows(system: System, coefficients: list[ndarray], targets: ndarray) -> Independent:
    """The independent ones among linear equations with these `coefficients`, by field (residuals,
    partials), and these right sides, (residuals,)."""
    space, point = system.space, system.point_of_residual
    weights, sizes = np.hstack(coefficients), np.concatenate(space.partial_sizes(middle_length))
    norms = np.sqrt(np.square(weights) @ np.square(sizes))
    is_flat = norms == 0
    if not (system.has_meetings or is_flat.any()):
        return Independent(np.arange(len(point)), 0, point[:0], is_flat)
    rows = np.column_stack([weights * sizes, targets]) / np.where(is_flat, 1.0, norms)[:, None]
    is_paired = system.by_residual([block.pairs is not None for block in system.blocks])
    is_linear = system.by_residual([block.is_linear for block in system.blocks])
    is_copy = system.by_residual([block.copy_of is not None for block in system.blocks])
    corners = [np.zeros(len(b.x), bool) if b.corners is None else b.corners for b in system.blocks]
    may_yield = is_copy | np.concatenate(
        [np.tile(own, n) for own, n in zip(corners, system.outputs, strict=True)]
    )
    is_exact = ~is_paired & (system.noise.detach().numpy() == 0)
    is_shared = np.bincount(point[is_exact], minlength=len(space.points))[point] > 1
    shared = np.flatnonzero(is_exact & is_shared & ~is_flat)
    shared = shared[np.lexsort((~is_linear[shared], is_copy[shared], point[shared]))]
    least = np.where(is_copy[shared], _COPY_DEPENDENT, _DEPENDENT)
    is_dependent, mismatch = _eliminate(rows[shared], point[shared], least)
    is_kept = ~is_paired & ~is_flat & ~(is_copy & _repeats_across_a_period(system, coefficients))
    is_kept[shared[is_dependent]] = False
    limit = _CONTRADICTION * np.abs(rows[~is_flat, -1]).max(initial=0.0)
    pairs, implied = _independent_pairs(system)
    unmet = [
        shared[is_dependent & ~may_yield[shared] & (np.abs(mismatch) > limit)],
        np.flatnonzero(is_flat & ~is_copy & (targets != 0)),
        _unequal_pairs(system, implied, rows[:, -1], limit),
    ]
    kept = np.concatenate([np.flatnonzero(is_kept), *pairs])
    return Independent(kept, pairs.shape[1], np.concatenate(unmet), is_flat)


def _repeats_across_a_period(system: System, coefficients: list[ndarray]) -> ndarray:
    """A mask of the residuals, on the first side of a periodic pair, that read only what the pair equates.

    Such a one, as the rate of a field that only reacts, follows from its twin on the other side.
    """
    is_paired = np.zeros((len(coefficients), len(system.space.points)), bool)
    for block, own in zip(system.blocks, system.points, strict=True):
        if block.pairs is not None:
            is_paired[block.pairs, own[: len(own) // 2]] = True
    repeats = np.ones(len(system.point_of_residual), bool)
    for weights, field, order, paired in zip(
        coefficients, system.space.fields, system.orders, is_paired, strict=True
    ):
        is_equated = paired[system.point_of_residual, None] & [
            len(own) < max(order, 1) for own in field.partials
        ]
        repeats &= ((weights == 0) | is_equated).all(1)
    return repeats


def contradiction(system: System, unmet: ndarray) -> ValueError:
    """The error for residuals that the kept ones contradict. It names the first one's point and its
    conditions."""
    point = system.point_of_residual
    there = np.unique(system.block_of_residual[point == point[unmet[0]]])
    labels = " and ".join(
        f"{system.blocks[number].label} (condition {number})"
        for number in there
        if not system.blocks[number].copy_of
    )
    return ValueError(
        f"Conditions contradict each other at {len(np.unique(point[unmet]))} points, the first at "
        f"{system.where(unmet[0])}, in {labels}. Make their values agree there, or leave the point out of "
        "one."
    )


def _independent_pairs(system: System) -> tuple[ndarray, ndarray]:
    """(2, count) residuals: the periodic pairs that form a forest, and those that close a cycle."""
    parent: dict[tuple, tuple] = {}

    def root(node: tuple) -> tuple:
        while node in parent:
            node = parent[node]
        return node

    if any(block.pairs is not None for block in system.blocks):
        for block, own in zip(system.blocks, system.points, strict=True):
            if block.fixes is not None:  # all prescribed values are joined, through the data
                parent |= {((block.fixes,), point): () for point in own.tolist()}
    pairs: dict[bool, list[tuple[int, int]]] = {True: [], False: []}
    for number, (block, own) in enumerate(zip(system.blocks, system.points, strict=True)):
        half = len(own) // 2
        for order in range(system.outputs[number] if block.pairs is not None else 0):
            quantity = (block.pairs, number, order) if order else (block.pairs,)
            sides = zip(own[:half].tolist(), own[half:].tolist(), strict=True)
            for residual, (x, y) in enumerate(sides, system.starts[number] + order * len(own)):
                a, b = root((quantity, x)), root((quantity, y))
                pairs[a != b].append((residual, residual + half))
                if a != b:
                    parent[max(a, b)] = min(a, b)
    forest, cycles = (np.array(pairs[key], np.int64).reshape(-1, 2).T for key in (True, False))
    return forest, cycles


def _unequal_pairs(system: System, implied: ndarray, data: ndarray, limit: float) -> ndarray:
    """Periodic pairs whose two values are prescribed, and differ."""
    unequal, point = [], system.point_of_residual
    for first, second in implied.T:
        field = system.blocks[system.block_of_residual[first]].pairs
        fixes = system.by_residual([block.fixes == field for block in system.blocks])
        a, b = (data[fixes & (point == point[residual])] for residual in (first, second))
        if len(a) and len(b) and abs(a[0] - b[0]) > limit:
            unequal.append(first)
    return np.array(unequal, np.int64)


def _eliminate(rows: ndarray, points: ndarray, least: ndarray) -> tuple[ndarray, ndarray]:
    """Gram–Schmidt within each run of equal points, carrying along the last column, which is the data.

    Returns which rows depend on earlier ones, and what is left of each row's datum.
    """
    rows, waiting = rows.copy(), np.arange(len(rows))
    is_dependent = np.zeros(len(rows), bool)
    while len(waiting):
        is_pivot = np.diff(points[waiting], prepend=-1) != 0
        pivots = rows[waiting[is_pivot]][np.cumsum(is_pivot)[~is_pivot] - 1]
        waiting = waiting[~is_pivot]
        shares = (rows[waiting, :-1] * pivots[:, :-1]).sum(1) / np.square(pivots[:, :-1]).sum(1)
        rows[waiting] -= shares[:, None] * pivots
        is_dependent[waiting] = np.square(rows[waiting, :-1]).sum(1) < least[waiting] ** 2
        waiting = waiting[~is_dependent[waiting]]
    return is_dependent, rows[:, -1]
