"""The radius pattern, with supernodes.

Points are grouped as in the paper's appendix A. Each supernode then takes the place of its last member in
the order, so that its columns are consecutive and a triangular solve can treat them as one dense panel.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._compiled.jit import compiled, inner
from .._compiled.threads import equal_costs, in_parallel, offsets
from .maximin import TIE
from .options import Radius
from .pattern import Pattern, pack, require_fit
from .tree import STACK_SIZE, Ranks, Tree, nearest, ranks_in, squared_distance, within

_FAR = 1e100  # stands for an infinite radius, and can be squared
_LEADERS_BETWEEN_INTERRUPTS = 2048


class _Groups(NamedTuple):
    leaders: ndarray
    first: ndarray
    members: ndarray
    slots: ndarray  # the inverse of `members`


def refuse_if_dense(tree: Tree, radius: Radius) -> None:
    """Estimate the pattern from a few points, since in many dimensions even the order is slow."""
    count = len(tree.points)
    if count < 4096:
        return
    sample = tree.points[np.linspace(0, count - 1, 16).astype(int)]
    _, finest = nearest(tree, sample, min(radius.k + 1, count))
    thinned = tree.points[:: max(1, count // 50_000)]
    reaches = min(radius.rho, _FAR) ** 2 * finest
    shares = [
        np.mean(np.square(thinned - x).sum(1) <= reach) for x, reach in zip(sample, reaches, strict=True)
    ]
    near = count * float(np.median(shares))
    require_fit(count * near / 2, near)


def radius_pattern(
    tree: Tree, ranks: ndarray, lengthscales: ndarray, stages: ndarray, radius: Radius
) -> tuple[Pattern, ndarray, ndarray]:
    """The pattern, the tree's point in each of its slots, and each supernode's rank."""
    count = len(ranks)
    reach = np.minimum(min(radius.rho, _FAR) * TIE * np.minimum(lengthscales, _FAR), _FAR)

    def new_state() -> tuple[ndarray, ndarray]:
        return np.empty(STACK_SIZE, np.int64), np.empty(count, np.int64)

    leader_of = np.arange(count)
    if radius.aggregation > 1:
        leader_of[:] = -1
        fine_to_coarse, original, state = np.argsort(-ranks), ranks_in(tree, ranks), new_state()
        alike = _Alike(reach, lengthscales, stages, radius.aggregation * TIE)
        for start in range(0, count, _LEADERS_BETWEEN_INTERRUPTS):
            candidates = fine_to_coarse[start : start + _LEADERS_BETWEEN_INTERRUPTS]
            _group(tree, original, alike, candidates, leader_of, *state)
    members = np.lexsort((ranks, leader_of))
    slots = np.empty(count, np.int64)
    slots[members] = np.arange(count)
    leaders, widths = np.unique(leader_of, return_counts=True)
    groups, moved = _Groups(leaders, offsets(widths), members, slots), ranks_in(tree, ranks[leader_of])

    counts = np.zeros(len(leaders), np.int64)
    costs = equal_costs(len(leaders), 500.0 * 3 ** min(tree.points.shape[1], 8) * count / len(leaders))

    def scan(starts: ndarray, out: ndarray) -> None:
        in_parallel(
            lambda start, stop, state: _list_parents(
                tree, moved, reach, groups, start, stop, counts, starts, out, *state
            ),
            costs,
            new_state,
        )

    scan(counts, np.empty(0, np.uint32))
    pattern = pack(groups.first, counts, np.empty(0, np.uint32))
    pattern = pattern._replace(parents=np.empty(pattern.parent_start[-1], np.uint32))
    scan(pattern.parent_start, pattern.parents)
    return pattern, members, ranks[leaders]


class _Alike(NamedTuple):
    reach: ndarray
    lengthscales: ndarray
    stages: ndarray
    aggregation: float


@inner
def _kept(tree: Tree, reach: ndarray, i: int, j: int) -> bool:
    limit = min(reach[i], reach[j])
    return squared_distance(tree.points, i, tree.points, j) <= limit * limit


@compiled
def _group(
    tree: Tree,
    ranks: Ranks,
    alike: _Alike,
    candidates: ndarray,
    leader_of: ndarray,
    stack: ndarray,
    near: ndarray,
) -> None:
    for leader in candidates:
        if leader_of[leader] >= 0:
            continue
        leader_of[leader] = leader
        coarsest = alike.aggregation * alike.lengthscales[leader]
        for place in range(
            within(tree, ranks, leader, alike.reach[leader], ranks.of_point[leader], stack, near)
        ):
            i = near[place]
            is_free = leader_of[i] < 0 and alike.stages[i] == alike.stages[leader]
            if is_free and alike.lengthscales[i] <= coarsest and _kept(tree, alike.reach, i, leader):
                leader_of[i] = leader


@compiled
def _list_parents(
    tree: Tree,
    ranks: Ranks,
    reach: ndarray,
    groups: _Groups,
    start: int,
    stop: int,
    counts: ndarray,
    starts: ndarray,
    out: ndarray,
    stack: ndarray,
    near: ndarray,
) -> None:
    """Count the earlier points that any member keeps, and list them too unless `out` is empty."""
    for supernode in range(start, stop):
        leader, radius, count = groups.leaders[supernode], 0.0, 0
        for slot in range(groups.first[supernode], groups.first[supernode + 1]):
            member = groups.members[slot]
            offset = np.sqrt(squared_distance(tree.points, member, tree.points, leader))
            radius = max(radius, offset + reach[member])
        for place in range(within(tree, ranks, leader, radius * TIE, ranks.of_point[leader], stack, near)):
            for slot in range(groups.first[supernode], groups.first[supernode + 1]):
                if _kept(tree, reach, near[place], groups.members[slot]):
                    if len(out):
                        out[starts[supernode] + count] = groups.slots[near[place]]
                    count += 1
                    break
        counts[supernode] = count
