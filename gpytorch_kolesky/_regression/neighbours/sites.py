"""Ordering the data, and finding neighbours, by the kernel's own distance."""

import functools
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._factor.covariance import index_on
from ..._factor.remainder import LowRank, Remainder
from ..._sparsity.graph import Graph, Guess, earlier_neighbours, exhaustive, walk
from ..._sparsity.pattern import pack, ranges, spread_over_rows
from ..._sparsity.plan import Plan, inverse_permutation
from ..._sparsity.tree import Tree, build_tree, nearest, ranks_in
from .repeats import Merged

_FOR_ORDER = 8  # neighbours that the search keeps while it looks for the nearest one
_EXHAUSTIVE = 2**15  # sites; up to here a walk to hundreds of neighbours is no faster than trying all


class Explained:
    """The similarity of a row q to a row p is the variance that p explains of it: R(q, p)² / R(p, p)."""

    def __init__(self, queries: Remainder, points: Remainder) -> None:
        self._queries, self._points = queries, points
        self._precisions = points.diagonal().clamp_min(1e-300).reciprocal()

    def to_first(self, queries: ndarray, count: int) -> Tensor:
        points = self._points if count == len(self._points) else self._points.take(np.arange(count))
        return self._queries.take(queries).against(points).square_().mul_(self._precisions[:count])

    def in_pairs(self, queries: ndarray, points: ndarray) -> ndarray:
        entries = self._queries.in_pairs(queries, self._points, points)
        return np.square(entries) * self._precisions.cpu().numpy()[points]


def guesses_from(points: ndarray) -> Guess:
    """A `Guess` that starts each point's search from its nearest earlier points in space."""

    def guess(start: int, stop: int, count: int) -> tuple[ndarray, ndarray]:
        tree = build_tree(points[:stop])
        positions = np.flatnonzero(tree.source >= start)
        own = tree.source[positions]
        found, _ = nearest(tree, tree.points[positions], count, ranks=ranks_in(tree, tree.source), before=own)
        return own, np.where(found < 0, -1, tree.source[found])

    return guess


class Sites:
    """The supernodes of a plan of `Neighbors`, each the rows at one point, numbered from coarse to fine.

    Sites are compared by their *proxies*: the function's value there, or its first output.
    """

    def __init__(self, data: Merged, plan: Plan, part: LowRank | None = None) -> None:
        self._data, self._plan, self._part = data, plan, part
        self.examples = plan.rows[plan.pattern.first[plan.sequence]]  # the first row of each
        self._points = data.layout.points[self.examples]

    def __len__(self) -> int:
        return len(self.examples)

    @functools.cached_property
    def proxies(self) -> Remainder:
        data, index = self._data, index_on(self.examples, self._data.noise.device)
        with torch.inference_mode(False), torch.no_grad():
            covariance = data.problem.maker.proxies(data.x[index])
            shares = data.noise[index] / data.covariance.take(self.examples).diagonal().clamp_min(1e-300)
            return Remainder.of(covariance, shares * covariance.diagonal(), self._part)

    @functools.cached_property
    def _tree(self) -> Tree:
        return build_tree(self._points)

    def rows_at(self, sites: ndarray) -> tuple[ndarray, ndarray]:
        """The rows at each line of sites, which may hold −1s, joined; and how many each line has."""
        plan = self._plan
        supernodes = plan.sequence[sites]
        counts = np.where(sites >= 0, plan.pattern.widths[supernodes], 0)
        return plan.rows[ranges(plan.pattern.first[supernodes].ravel(), counts.ravel())], counts.sum(1)

    def _in_order(self, order: ndarray) -> "Sites":
        return Sites(self._data, replace(self._plan, sequence=self._plan.sequence[order]), self._part)

    @torch.no_grad()
    def by_kernel(self, count: int, pivots: ndarray) -> Plan:
        """A plan with the pivots first, where each site gets the `count` earlier ones that explain most."""
        plan, stages = self._plan, 1 + ~self._data.layout.is_value[self.examples]  # values screen derivatives
        owners = np.repeat(inverse_permutation(plan.sequence), plan.pattern.widths)[plan.slots[pivots]]
        keys = np.arange(len(self), dtype=float) if self._data.problem.maker.is_local else self._nearness()
        stages[owners], keys[owners[::-1]] = 0, np.arange(len(owners))[::-1]
        ordered = self._in_order(np.lexsort([keys, stages]))
        count = max(1, min(count, len(self) - 1))
        found = earlier_neighbours(
            Explained(ordered.proxies, ordered.proxies), len(self), count, guesses_from(ordered._points)
        ).points
        sequence = ordered._plan.sequence
        found = found[inverse_permutation(sequence)]
        pattern = pack(np.arange(len(self) + 1), (found >= 0).sum(1), sequence[found[found >= 0]])
        return Plan(spread_over_rows(pattern, plan.pattern.first), plan.rows, sequence)

    def _nearness(self) -> ndarray:
        """Each site's squared correlation with its nearest earlier one.

        Sorted by this, as in the maximin order, no site is nearer to an earlier one than its own key allows.
        """
        plain = Remainder.of(
            self._data.problem.maker.proxies(self._data.x[index_on(self.examples, self._data.x.device)])
        )
        best = earlier_neighbours(Explained(plain, plain), len(self), _FOR_ORDER, guesses_from(self._points))
        return best.scores[:, 0] / plain.diagonal().clamp_min(1e-300).cpu().numpy()

    @functools.cached_property
    def _graph(self) -> Graph:
        pattern, sites = self._plan.pattern, inverse_permutation(self._plan.sequence)
        owners = np.repeat(np.arange(len(self)), pattern.widths)[pattern.parents]
        is_first = pattern.first[owners] == pattern.parents
        children = np.repeat(np.arange(len(self)), np.diff(pattern.parent_start))[is_first]
        counts = np.bincount(children, minlength=len(self))
        parents = np.full((len(self), counts.max()), -1, np.int32)
        parents[sites[children], ranges(0 * counts, counts)] = sites[owners[is_first]]
        return Graph.of(parents)

    def nearest_in_space(self, points: ndarray, count: int) -> ndarray:
        return self._tree.source[nearest(self._tree, points, min(count, len(self)))[0]]

    @torch.no_grad()
    def nearest_to(self, proxies: Remainder, points: ndarray, count: int) -> ndarray:
        """(points, count): the sites that best explain new points, best first."""
        queries, before = np.arange(len(points)), np.full(len(points), len(self))
        is_local, count = self._data.problem.maker.is_local, min(count, len(self))
        if not is_local and len(self) <= _EXHAUSTIVE:
            return exhaustive(Explained(proxies, self.proxies), queries, before, count).points
        near = self.nearest_in_space(points, count)
        return (
            near
            if is_local
            else walk(Explained(proxies, self.proxies), self._graph, queries, before, near).points
        )
