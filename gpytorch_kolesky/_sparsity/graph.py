"""Finding the most similar earlier points when all that can be asked is the similarity of two points.

Coarse points are searched exhaustively. A finer point starts from a few guesses, and then tries the parents
and the children of the best points that it knows, until those bring nothing new. Whatever the coarse points
have found, such as the far side of the date line or last year's season, is so handed down to the fine ones.
The time is near-linear, and the result is close to the exact one without being it.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._compiled.jit import compiled, inner
from .._compiled.threads import equal_costs, in_parallel

_EXHAUSTIVE = 6144  # points; up to here dense products beat the walk
_LANDMARKS = 128  # the coarsest points, which every walk tries in case its guesses are useless
_CHILDREN = 16  # tried of each point
_STEPS = 8  # of a walk, at the most
_ENTRIES_AT_ONCE = 2**22


class Similarity(Protocol):
    """A measure of how alike queries and points are. It is never negative.

    Both are known by their numbers, and the points are numbered from coarse to fine.
    """

    def to_first(self, queries: ndarray, count: int) -> Tensor:
        """(queries, count): the similarity of each query to each of the first `count` points."""

    def in_pairs(self, queries: ndarray, points: ndarray) -> ndarray:
        """[i, j] is the similarity of queries[i] to points[i, j]. Rows of `points` may end in −1s."""


class Best(NamedTuple):
    """Each query's most similar points so far, best first, and their similarities: both (queries, count).

    A row ends in −1s where there are too few points.
    """

    points: ndarray
    scores: ndarray

    @classmethod
    def empty(cls, queries: int, count: int) -> "Best":
        return cls(np.full((queries, count), -1, np.int32), np.full((queries, count), -1.0))


class Graph(NamedTuple):
    """A directed nearest-neighbour graph: each point's parents, and the points that have it as one."""

    parents: ndarray  # (points, count), padded with −1
    child_start: ndarray
    children: ndarray  # in increasing order for each point

    @classmethod
    def of(cls, parents: ndarray) -> "Graph":
        start = np.cumsum(np.bincount(parents.ravel() + 1, minlength=len(parents) + 1))
        graph = cls(parents, start - start[0], np.empty(start[-1] - start[0], np.int32))
        _list_children(graph, graph.child_start.copy())
        return graph


@compiled
def _list_children(graph: Graph, cursors: ndarray) -> None:
    for point in range(len(graph.parents)):
        for parent in graph.parents[point]:
            if parent >= 0:
                graph.children[cursors[parent]] = point
                cursors[parent] += 1


def exhaustive(similarity: Similarity, queries: ndarray, before: ndarray, count: int) -> Best:
    """For each query i, the `count` most similar of the first before[i] points, by trying all."""
    best, size = Best.empty(len(queries), count), max(1, _ENTRIES_AT_ONCE // max(before.max(initial=0), 1))
    for part in (slice(start, start + size) for start in range(0, len(queries), size)):
        if not (stop := int(before[part].max())):
            continue
        scores, first = similarity.to_first(queries[part], stop).cpu(), int(before[part].min())
        is_later = torch.from_numpy(np.arange(first, stop) >= before[part, None])
        scores[:, first:].masked_fill_(is_later, -1.0)
        values, points = (each.numpy() for each in scores.topk(min(count, stop), 1))
        best.scores[part, : points.shape[1]] = values
        best.points[part, : points.shape[1]] = np.where(values < 0, -1, points)
    return best


def walk(similarity: Similarity, graph: Graph, queries: ndarray, before: ndarray, guesses: ndarray) -> Best:
    """For each query i, the most similar of the first before[i] points, by greedy search of the graph.

    The search starts from `guesses`, (queries, count), and finds as many points.
    """
    count, best = guesses.shape[1], Best.empty(*guesses.shape)
    depth = max(4, count // 4)  # the walk ends when it has gone on from each of this many best points
    width = -(-depth // 2) * (graph.parents.shape[1] + _CHILDREN)
    size = max(1, _ENTRIES_AT_ONCE // 4 // max(width, _LANDMARKS))
    for part in (slice(start, start + size) for start in range(0, len(queries), size)):
        own, found = queries[part], Best(*(each[part] for each in best))
        is_spent = np.zeros(found.points.shape, bool)
        _merge_all(found, is_spent, guesses[part], similarity.in_pairs(own, guesses[part]))
        _merge_all(found, is_spent, *exhaustive(similarity, own, np.minimum(before[part], _LANDMARKS), 2))
        for _ in range(_STEPS):
            trials = _trials(graph, found, is_spent[:, :depth], before[part], width)
            if (longest := int((trials >= 0).sum(1).max())) == 0:
                break
            _merge_all(found, is_spent, trials[:, :longest], similarity.in_pairs(own, trials[:, :longest]))
    return best


def earlier_neighbours(similarity: Similarity, size: int, count: int, guess: "Guess") -> Best:
    """For each of `size` points, the `count` most similar earlier ones: approximate nearest neighbours."""
    best, stop = Best.empty(size, count), min(size, _EXHAUSTIVE)
    best.points[:stop], best.scores[:stop] = exhaustive(similarity, np.arange(stop), np.arange(stop), count)
    while stop < size:
        queries, guesses = guess(stop, stop := min(2 * stop, size), count)
        best.points[queries] = guesses
        for _ in range(2):  # the second walk sees what the others of this level have found
            found = walk(similarity, Graph.of(best.points[:stop]), queries, queries, best.points[queries])
            best.points[queries], best.scores[queries] = found
    return best


class Guess(Protocol):
    """Where the search for some points' neighbours starts."""

    def __call__(self, start: int, stop: int, count: int) -> tuple[ndarray, ndarray]:
        """The points start:stop, with near ones together, and `count` earlier points for each."""


def _trials(graph: Graph, best: Best, is_spent: ndarray, before: ndarray, width: int) -> ndarray:
    trials = np.full((len(before), width), -1, np.int32)
    in_parallel(
        lambda start, stop, seen: _list_trials(graph, best, is_spent, before, start, stop, trials, seen),
        equal_costs(len(before), 5.0 * width),
        lambda: np.zeros(len(graph.parents), bool),
    )
    return trials


@compiled
def _list_trials(
    graph: Graph,
    best: Best,
    is_spent: ndarray,
    before: ndarray,
    start: int,
    stop: int,
    trials: ndarray,
    is_seen: ndarray,
) -> None:
    for query in range(start, stop):
        known, own, count, room = best.points[query], trials[query], 0, trials.shape[1]
        _mark(is_seen, known, True)
        for place in range(is_spent.shape[1]):
            point = known[place]
            if point < 0 or is_spent[query, place] or room < graph.parents.shape[1] + _CHILDREN:
                continue
            is_spent[query, place], room = True, room - graph.parents.shape[1] - _CHILDREN
            for parent in graph.parents[point]:
                count = _add_trial(parent, own, count, is_seen)
            first, last = graph.child_start[point], graph.child_start[point + 1]
            while last > first and graph.children[last - 1] >= before[query]:
                last -= 1
            # Half of them the finest that are allowed, and half from all levels, for longer strides.
            finest = max(first, last - _CHILDREN // 2)
            for child in range(finest, last):
                count = _add_trial(graph.children[child], own, count, is_seen)
            for child in range(first, finest, (finest - first) // (_CHILDREN // 2) + 1):
                count = _add_trial(graph.children[child], own, count, is_seen)
        _mark(is_seen, known, False)
        _mark(is_seen, own[:count], False)


@inner
def _mark(is_seen: ndarray, points: ndarray, value: bool) -> None:
    for point in points:
        if point >= 0:
            is_seen[point] = value


@inner
def _add_trial(point: int, trials: ndarray, count: int, is_seen: ndarray) -> int:
    if point < 0 or is_seen[point]:
        return count
    is_seen[point], trials[count] = True, point
    return count + 1


def _merge_all(best: Best, is_spent: ndarray, points: ndarray, scores: ndarray) -> None:
    arrays = np.ascontiguousarray(points, np.int32), np.ascontiguousarray(scores)
    in_parallel(
        lambda start, stop, _: _merge(best, is_spent, *arrays, start, stop),
        equal_costs(len(points), 5.0 * points.shape[1]),
        tuple,
    )


@compiled
def _merge(best: Best, is_spent: ndarray, points: ndarray, scores: ndarray, start: int, stop: int) -> None:
    last = best.points.shape[1] - 1
    for query in range(start, stop):
        known, marks = best.points[query], best.scores[query]
        for trial in range(points.shape[1]):
            point, score = points[query, trial], scores[query, trial]
            if point < 0 or not score > marks[last]:
                continue
            is_known = False
            for other in known:
                is_known |= other == point
            if is_known:
                continue
            place = last
            while place > 0 and marks[place - 1] < score:
                known[place], marks[place] = known[place - 1], marks[place - 1]
                is_spent[query, place] = is_spent[query, place - 1]
                place -= 1
            known[place], marks[place], is_spent[query, place] = point, score, False
