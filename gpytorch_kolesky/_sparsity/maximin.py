"""The exact maximin order: each point is the farthest from those before it."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._checks import as_count, as_points
from .._compiled.jit import compiled, inner
from .._memory import require_memory
from .tree import Tree, build_tree, is_leaf, nearest, over_nodes, squared_distance, squared_gap

# Distances on a grid tie up to rounding, and rounding must not break the ties.
TIE = 1 + 1e-10
_PICKED = -1.0
_WORK_BETWEEN_INTERRUPTS = 10**7


def maximin(x: Any, *, k: int = 1, given: Any = None) -> tuple[Tensor, Tensor]:
    """Order points from coarse to fine: each is the farthest from its k-th nearest earlier point.

    Args:
        x: points, (n, d).
        k: which neighbour measures the distance. 1 is the classical order.
        given: points, (m, d), that count as earlier than all of `x`.

    Returns:
        `order`, (n,) indices into `x`, and `lengthscales`, (n,): the distance from `x[order[i]]` to its
        k-th nearest earlier point, infinite while there are fewer than k. They are detached.
    """
    points, k = as_points(x), as_count(k, "k")
    earlier = points[:0] if given is None else as_points(given, "given", allow_empty=True)
    if len(earlier) and earlier.shape[1] != points.shape[1]:
        raise ValueError(
            f"x has dimension {points.shape[1]} and given has {earlier.shape[1]}; they must agree."
        )
    array, earlier_array = (p.detach().double().cpu().numpy() for p in (points, earlier))
    canonical = np.lexsort(array.T[::-1])  # ties then break the same way in whatever order the points came
    tree = build_tree(array[canonical])
    order, lengthscales = order_tree(tree, k, earlier_array)
    if torch.is_grad_enabled() and (points.requires_grad or earlier.requires_grad):
        message = "The lengthscales of maximin have no gradient by the points. Pass `x.detach()`."
        warnings.warn(message, stacklevel=2)
    indices = torch.from_numpy(canonical[tree.source[order]])
    return indices.to(points.device), torch.from_numpy(lengthscales).to(points)


class _Progress(NamedTuple):
    distances: ndarray  # (n, k) squared, to the nearest picked points, farthest first; column 0 is the key
    largest: ndarray  # the largest key under each node
    order: ndarray
    keys: ndarray
    visited: ndarray


def order_tree(tree: Tree, k: int, given: ndarray) -> tuple[ndarray, ndarray]:
    """The order, as positions in the tree, and the lengthscales along it."""
    count = len(tree.points)
    k = min(k, count + len(given))
    require_memory(8 * count * k, f"The order with k = {k}", "Use a small k, such as 1 or 3.")
    distances = np.full((count, k), np.inf)
    if len(given):
        given_tree = build_tree(given)
        found, _ = nearest(given_tree, tree.points, k)
        for column, neighbours in enumerate(found.T[::-1]):
            squared = np.square(given_tree.points[neighbours] - tree.points).sum(1)
            distances[:, column] = np.where(neighbours < 0, np.inf, squared)
        first = -1
    else:
        offsets = np.square(tree.points - tree.points.mean(0)).sum(1)
        first = int(np.argmax(offsets <= offsets.min() + (TIE - 1) * offsets.max()))
    largest = over_nodes(tree, distances[:, 0], np.maximum)
    progress = _Progress(
        distances, largest, np.empty(count, np.int64), np.empty(count), np.empty(len(largest), np.int64)
    )
    done = 0
    while done < count:
        done = _advance(tree, progress, done, first)
    return progress.order, np.sqrt(progress.keys)


@compiled
def _advance(tree: Tree, progress: _Progress, done: int, first: int) -> int:
    work = 0
    while done < len(progress.order) and work < _WORK_BETWEEN_INTERRUPTS:
        point = first if done == 0 and first >= 0 else _farthest(tree, progress)
        progress.order[done], progress.keys[done] = point, progress.distances[point, 0]
        progress.distances[point, 0] = _PICKED
        work += _lower_keys(tree, progress, point) * tree.points.shape[1]
        done += 1
    return done


@inner
def _farthest(tree: Tree, progress: _Progress) -> int:
    node, enough = 1, progress.largest[1] / TIE
    while not is_leaf(tree, node):
        node = 2 * node + (progress.largest[2 * node] < enough)
    point = tree.spans[node, 0]
    while progress.distances[point, 0] < enough:
        point += 1
    return point


@inner
def _lower_keys(tree: Tree, progress: _Progress, picked: int) -> int:
    """Lower the distances of the points near the newly ordered one. Returns the number of nodes visited."""
    distances, largest, visited = progress.distances, progress.largest, progress.visited
    visited[0], count, cursor = 1, 1, 0
    while cursor < count:
        node = visited[cursor]
        cursor += 1
        if is_leaf(tree, node):
            most = _PICKED
            for i in range(tree.spans[node, 0], tree.spans[node, 1]):
                distance = squared_distance(tree.points, i, tree.points, picked)
                if distance < distances[i, 0]:
                    place = 0
                    while place + 1 < distances.shape[1] and distances[i, place + 1] > distance:
                        distances[i, place] = distances[i, place + 1]
                        place += 1
                    distances[i, place] = distance
                most = max(most, distances[i, 0])
            largest[node] = most
            continue
        for child in range(2 * node, 2 * node + 2):
            holds_picked = tree.spans[child, 0] <= picked < tree.spans[child, 1]
            if holds_picked or squared_gap(tree, child, tree.points, picked) < largest[child]:
                visited[count] = child
                count += 1
    for cursor in range(count - 1, -1, -1):
        node = visited[cursor]
        if not is_leaf(tree, node):
            largest[node] = max(largest[2 * node], largest[2 * node + 1])
    return count


def order_in_stages(tree: Tree, stages: ndarray, k: int) -> tuple[ndarray, ndarray]:
    """Each point's rank and lengthscale, when every stage is ordered given the stages before it."""
    ranks, lengthscales, done = np.empty(len(stages), np.int64), np.empty(len(stages)), 0
    for stage in np.flatnonzero(np.bincount(stages)):
        members = np.flatnonzero(stages == stage)
        own = tree if len(members) == len(stages) else build_tree(tree.points[members])
        order, scales = order_tree(own, k, tree.points[stages < stage])
        order = order if own is tree else members[own.source[order]]
        ranks[order], lengthscales[order] = done + np.arange(len(order)), scales
        done += len(order)
    return ranks, lengthscales
