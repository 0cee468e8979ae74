"""From latent rows to new rows anywhere: each new point is one more supernode at the end of the factor."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._compiled.threads import offsets
from .._factor.columns import kl_columns
from .._factor.covariance import Covariance, index_on
from .._factor.loops.sweeps import SOLVE, TRANSPOSED_SOLVE
from .._factor.product import kernel_product
from .._factor.remainder import Remainder
from .._factor.sparse_cholesky import Columns, Factor
from .._sparsity.maximin import order_tree
from .._sparsity.pattern import pack, ranges
from .._sparsity.plan import Plan, distinct_rows, inverse_permutation
from .._sparsity.tree import Tree, build_tree, nearest, ranks_in

# A row may have no variance at all, as a slope along an axis that the kernel ignores. This gives it a pivot.
LEAST_NOISE = 1e-140
# The spacings of coarse neighbours, in units of the distance that the nearest reach: 12 levels at most.
_FINEST, _COARSEST = 1 / 256, 16
_USUAL_LEVELS = 6  # among evenly scattered points in the plane
_ENTRIES_AT_ONCE = 2**22  # 32 MB for each array of a chunk

Parents = tuple[
    ndarray, ndarray
]  # the known rows that each new point is given, joined; and how many each has


class Query(NamedTuple):
    """New rows at m points."""

    covariance: Covariance  # `outputs` consecutive rows for each point
    points: ndarray  # in the latent points' metric
    proxies: Any = None  # a covariance with one row for each point, where neighbours follow the kernel

    @property
    def outputs(self) -> int:
        return len(self.covariance) // max(len(self.points), 1)

    def take(self, chosen: ndarray) -> "Query":
        rows = (self.outputs * chosen[:, None] + np.arange(self.outputs)).ravel()
        return Query(
            self.covariance.take(rows), self.points[chosen], self.proxies and self.proxies.take(chosen)
        )


class Weights(NamedTuple):
    """B by rows, as `PosteriorFactor.variances_of` takes it: every point's first output, then the second."""

    start: ndarray
    rows: ndarray
    values: Tensor


@dataclass(frozen=True)
class Interpolation:
    """New rows = B·(latent rows) + a remainder that is independent of those rows."""

    used: ndarray  # the latent rows in B's columns
    joint: Remainder  # those rows, then the new rows
    columns: Columns

    def _solve(self, latent: Tensor | None, new: Tensor | None, kind: int) -> tuple[Tensor, ...]:
        like = next(part for part in (latent, new) if part is not None)
        latent = like.new_zeros(len(self.used), like.shape[1]) if latent is None else latent
        new = like.new_zeros(len(self.joint) - len(self.used), like.shape[1]) if new is None else new
        return self.columns.apply(torch.cat([latent, new]), kind).tensor_split([len(self.used)])

    def of(self, latent: Tensor) -> Tensor:
        """B times columns of all latent rows."""
        return self.of_used(latent[index_on(self.used, latent.device)].double())

    def of_used(self, used: Tensor) -> Tensor:
        """B times columns of the used rows."""
        return self._solve(used, None, TRANSPOSED_SOLVE)[1]

    def remainder_covariance_times(self, vectors: Tensor) -> Tensor:
        """The remainder is (new rows) − B·(used rows), so the kernel gives its covariance exactly."""
        contrast = torch.cat([-self.transposed(vectors), vectors])
        covariance, noise, low_rank = self.joint.covariance, self.joint.noise, self.joint.low_rank
        product = kernel_product(covariance, covariance, contrast) + noise[:, None] * contrast
        used, new = (product - low_rank @ (low_rank.T @ contrast)).tensor_split([len(self.used)])
        return new - self.of_used(used)

    def remainder_covariances(self, transposed: Tensor, groups: int) -> Tensor:
        """(groups, rows, rows), within equal groups of consecutive points, from Bᵀ, (used rows, new rows).

        Each group meets only its own parents, so the cost is linear in the groups. There is no low-rank part.
        """
        pattern, device, blocks = self.columns.pattern, transposed.device, []
        edges, size = pattern.parent_start[:: len(pattern.widths) // groups], transposed.shape[1] // groups
        identity = torch.eye(size, dtype=transposed.dtype, device=device)
        for group, columns in enumerate(transposed.split(size, 1)):
            parents = np.unique(pattern.parents[edges[group] : edges[group + 1]])
            rows = self.joint.take(np.append(parents, len(self.used) + group * size + np.arange(size)))
            contrast = torch.cat([-columns[index_on(parents, device)], identity])
            product = (
                kernel_product(rows.covariance, rows.covariance, contrast) + rows.noise[:, None] * contrast
            )
            blocks.append(contrast.T @ product)
        return torch.stack(blocks)

    def weights(self) -> "Weights":
        """B's entries, if the supernodes are of one width and have no new parents."""
        pattern, values = self.columns.pattern, self.columns.values
        counts, width = np.diff(pattern.parent_start), int(pattern.widths[0])
        point = index_on(np.repeat(np.arange(len(counts)), counts), values.device)
        by_output: list[Tensor] = []
        for c in range(width):  # forward substitution through each point's own triangle
            first = pattern.value_start[:-1] + c * counts + c * (c + 1) // 2
            own = values[index_on((first + counts)[:, None] + np.arange(c + 1), values.device)]
            rest = values.index_select(0, index_on(ranges(first, counts), values.device))
            for k, earlier in enumerate(by_output):
                rest = rest + own[:, k].index_select(0, point) * earlier
            by_output.append(-rest / own[:, c].index_select(0, point))
        rows = np.tile(self.used.astype(np.uint32)[pattern.parents], width)
        return Weights(offsets(np.tile(counts, width)), rows, torch.cat(by_output))

    def transposed(self, new: Tensor) -> Tensor:
        """Bᵀ times columns of new rows, on the used rows."""
        return self._solve(None, new, SOLVE)[0]

    def appended_to(self, factor: Factor, places: ndarray) -> Factor:
        """The factor of all latent rows with the new rows' columns after its own.

        `places` gives each latent row, and then each new row, its number in the result.
        """
        plan, own, size = factor.plan, self.columns.pattern, len(factor)
        new = np.arange(size, size + len(self.joint) - len(self.used))
        parents = np.concatenate([plan.slots[self.used], new]).astype(np.uint32)[own.parents]
        pattern = pack(
            offsets(np.concatenate([plan.pattern.widths, own.widths])),
            np.concatenate([np.diff(plan.pattern.parent_start), np.diff(own.parent_start)]),
            np.concatenate([plan.pattern.parents, parents]),
        )
        sequence = np.concatenate([plan.sequence, len(plan.sequence) + self.columns.sequence])
        joined = Plan(pattern, places[np.concatenate([plan.rows, new])], sequence)
        return Factor(joined, torch.cat([factor.values, self.columns.values]))

    def remainder(self, white: Tensor) -> Tensor:
        """The remainder for these standard normal draws."""
        return self._solve(None, white, TRANSPOSED_SOLVE)[1]

    def remainder_variance(self) -> Tensor:
        """Of each new row, if supernodes have no new parents."""
        widths, values = self.columns.pattern.widths, self.columns.values
        units = torch.eye(int(widths.max()), dtype=values.dtype, device=values.device)
        return self.remainder(units[index_on(ranges(0 * widths, widths), values.device)]).square().sum(1)


def appended(
    known: Remainder,
    new: Remainder,
    widths: ndarray,
    parents: ndarray,
    counts: ndarray,
    *,
    earlier: ndarray | None = None,
    sequence: ndarray | None = None,
) -> Interpolation:
    """New rows in supernodes of these `widths`, each given its `counts` of the known rows in `parents`.

    Each line of `earlier`, padded with −1, names new supernodes that are given too, and come before it in
    the `sequence`.
    """
    is_used = np.zeros(len(known), bool)
    is_used[parents] = True
    used, parents = np.flatnonzero(is_used), np.cumsum(is_used)[parents] - 1
    first = len(used) + offsets(widths)
    if earlier is not None:
        sizes = np.where(earlier < 0, 0, widths[earlier])
        more = sizes.sum(1)
        joined, starts = np.empty(len(parents) + more.sum(), np.int64), offsets(counts + more)[:-1]
        joined[ranges(starts, counts)] = parents
        joined[ranges(starts + counts, more)] = ranges(first[earlier].ravel(), sizes.ravel())
        parents, counts = joined, counts + more
    pattern, joint = pack(first, counts, parents), known.take(used).followed_by(new)
    values = kl_columns(joint.covariance, pattern, joint.noise.clamp_min(LEAST_NOISE), joint.low_rank)
    return Interpolation(
        used, joint, Columns(pattern, values, np.arange(len(widths)) if sequence is None else sequence)
    )


class Interpolator:
    """Conditions each new point on its nearest latent points, and on ever coarser ones beyond those.

    In a gap or beside a cluster the nearest points all lie on one side; the coarser ones surround it. Each
    level has twice the spacing of the last, from that of the nearest points on, and adds its `coarse` nearest
    beyond those found so far. A point's result never depends on which other points are asked for.
    """

    def __init__(
        self,
        covariance: Covariance,
        points: ndarray | tuple[Tree, ndarray],
        noise: Tensor | None,
        near: int,
        coarse: int,
        order: ndarray | None = None,
    ) -> None:
        """`points` are each row's; or the tree of the distinct ones, and each row's index into those.

        `order` lists the rows from coarse to fine. Only coarse neighbours need it.
        """
        self.known, self.near, self.coarse = Remainder.of(covariance, noise), near, coarse
        if isinstance(points, ndarray):
            examples, point_of_row = distinct_rows(points)
            points = build_tree(points[examples]), point_of_row
        self.tree, point_of_row = points
        position_of_row = inverse_permutation(self.tree.source)[point_of_row]
        self._rows = np.argsort(position_of_row, kind="stable")
        self._row_start = offsets(np.bincount(position_of_row))
        if coarse:
            assert order is not None
            self._order_by_spacing(np.unique(position_of_row[order], return_index=True)[1])

    def _order_by_spacing(self, places: ndarray) -> None:
        """A point's spacing is its distance from those with lower `places`."""
        squares = nearest(self.tree, self.tree.points, 1, ranks=ranks_in(self.tree, places), before=places)[1]
        self._spacings, order = np.sqrt(squares), np.argsort(-squares, kind="stable")
        self._ranks, self._rising = (
            ranks_in(self.tree, inverse_permutation(order)),
            self._spacings[order[::-1]],
        )

    def varied(self, near: int, noise_share: float) -> "Interpolator":
        """One on the same points, with this many near neighbours and this share of the noise."""
        other = copy.copy(self)
        other.near, other.known = near, replace(self.known, noise=noise_share * self.known.noise)
        return other

    def scaled(self, near: float, coarse: float) -> "Interpolator":
        """One on the same points, with so many times the near and the coarse neighbours."""
        other = copy.copy(self)
        other.near, other.coarse = math.ceil(near * self.near), math.ceil(coarse * self.coarse)
        return other

    def entries_at_a_point(self, outputs: int) -> float:
        """About how many entries of B a point with so many new rows has."""
        rows_each = len(self._rows) / len(self.tree.points)
        return (self.near + _USUAL_LEVELS * self.coarse) * rows_each * outputs

    def points_at_once(self, outputs: int) -> int:
        return max(1, int(_ENTRIES_AT_ONCE / self.entries_at_a_point(outputs)))

    def _neighbours(self, points: ndarray) -> ndarray:
        """(points, count) positions in the tree, padded with −1."""
        total = len(self.tree.points)
        if total <= self.near + 2 * self.coarse:
            return np.tile(np.arange(total), (len(points), 1))
        found, reach = nearest(self.tree, points, self.near)
        if not self.coarse:
            return found
        levels, distance = [found], np.sqrt(reach)
        spacing = np.maximum(2 * np.median(self._spacings[found], axis=1), distance * _FINEST)
        while (is_open := (spacing < _COARSEST * distance) & (reach < np.inf)).any():
            before = is_open * (total - np.searchsorted(self._rising, spacing))
            found, reach = nearest(
                self.tree, points, self.coarse, ranks=self._ranks, before=before, beyond=reach
            )
            levels.append(found)
            spacing = 2 * spacing
        return np.concatenate(levels, 1)

    def parents_of(self, points: ndarray) -> Parents:
        """The latent rows around each point, its nearest first."""
        positions = self._neighbours(points)
        counts = np.where(positions >= 0, np.diff(self._row_start)[positions], 0)
        return self._rows[ranges(self._row_start[positions].ravel(), counts.ravel())], counts.sum(1)

    def at(
        self, query: Query, parents: Parents | None = None, noise: Tensor | None = None, **jointly: ndarray
    ) -> Interpolation:
        """Each new point given its `parents`, by default `parents_of` it. The new rows may have `noise`."""
        widths, new = np.full(len(query.points), query.outputs), Remainder.of(query.covariance, noise)
        return appended(self.known, new, widths, *(parents or self.parents_of(query.points)), **jointly)

    def jointly_at(
        self, query: Query, parents: Parents | None = None, noise: Tensor | None = None
    ) -> Interpolation:
        """New points also condition on each other, from coarse to fine: its remainders are correlated."""
        tree = build_tree(query.points)
        sequence = tree.source[order_tree(tree, 1, self.tree.points)[0]]
        ranks = inverse_permutation(sequence)
        found, _ = nearest(
            tree, query.points, self.near, ranks=ranks_in(tree, ranks[tree.source]), before=ranks
        )
        earlier = np.where(found < 0, -1, tree.source[found])
        return self.at(query, parents, noise, earlier=earlier, sequence=sequence)
