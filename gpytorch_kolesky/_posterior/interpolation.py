"""From latent rows to new rows anywhere: each new point is one more supernode at the end of the factor."""

import copy
import functools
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
from .._factor.sparse_cholesky import Columns
from .._sparsity.maximin import order_tree
from .._sparsity.pattern import pack, ranges
from .._sparsity.plan import distinct_rows, inverse_permutation
from .._sparsity.tree import Ranks, Tree, build_tree, nearest, ranks_in

# A row may have no variance at all, as a slope along an axis that the kernel ignores. This gives it a pivot.
LEAST_NOISE = 1e-140
_COARSENING = 4  # each level has a quarter of the points: twice the spacing in the plane
_COARSE_LEVELS = 6  # which reach 64 times as far as the nearest points do
_ENTRIES_AT_ONCE = 2**22  # 32 MB for each array of a chunk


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

    def joint_times(self, vectors: Tensor) -> Tensor:
        """The exact covariance of the joint rows times columns."""
        covariance, noise, low_rank = self.joint.covariance, self.joint.noise, self.joint.low_rank
        product = kernel_product(covariance, covariance, vectors) + noise[:, None] * vectors
        return product - low_rank @ (low_rank.T @ vectors)

    def transposed(self, new: Tensor) -> Tensor:
        """Bᵀ times columns of new rows, on the used rows."""
        return self._solve(None, new, SOLVE)[0]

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

    In a gap or beside a cluster the nearest points all lie on one side; the coarser ones surround it.
    So a point's result never depends on which other points are asked for.
    """

    def __init__(
        self,
        covariance: Covariance,
        points: ndarray | tuple[Tree, ndarray],
        noise: Tensor | None,
        near: int,
        coarse: int,
    ) -> None:
        """`points` are each row's; or the tree of the distinct ones, and each row's index into those."""
        self.known, self.near, self.coarse = Remainder.of(covariance, noise), near, coarse
        if isinstance(points, ndarray):
            examples, point_of_row = distinct_rows(points)
            points = build_tree(points[examples]), point_of_row
        self.tree, point_of_row = points
        position_of_row = inverse_permutation(self.tree.source)[point_of_row]
        self._rows = np.argsort(position_of_row, kind="stable")
        self._row_start = offsets(np.bincount(position_of_row))

    def varied(self, near: int, noise_share: float) -> "Interpolator":
        """One on the same points, which shares the tree."""
        other = copy.copy(self)
        other.near, other.known = near, replace(self.known, noise=noise_share * self.known.noise)
        return other

    @functools.cached_property
    def ranks(self) -> Ranks:
        """Of the points, in the maximin order."""
        order, _ = order_tree(self.tree, 1, self.tree.points[:0])
        return ranks_in(self.tree, inverse_permutation(order))

    def points_at_once(self, outputs: int) -> int:
        rows = (self.near + _COARSE_LEVELS * self.coarse) * len(self._rows) / len(self.tree.points)
        return max(1, int(_ENTRIES_AT_ONCE / (rows * outputs)))

    def _neighbours(self, points: ndarray) -> ndarray:
        """(points, count) positions in the tree, padded with −1."""
        total = len(self.tree.points)
        if total <= self.near + 2 * self.coarse:
            return np.tile(np.arange(total), (len(points), 1))
        found, reach = nearest(self.tree, points, self.near)
        levels = [found]
        for level in range(1, _COARSE_LEVELS + 1 if self.coarse else 0):
            if (before := total // _COARSENING**level) < 1:
                break
            found, reach = nearest(
                self.tree, points, self.coarse, ranks=self.ranks, before=before, beyond=reach
            )
            levels.append(found)
            if np.isinf(reach).all():
                break
        return np.concatenate(levels, 1)

    def parents_of(self, points: ndarray) -> tuple[ndarray, ndarray]:
        """The latent rows that each point is given, joined, and how many each has."""
        positions = self._neighbours(points)
        counts = np.where(positions >= 0, np.diff(self._row_start)[positions], 0)
        return self._rows[ranges(self._row_start[positions].ravel(), counts.ravel())], counts.sum(1)

    def at(self, query: Query, **jointly: ndarray) -> Interpolation:
        widths = np.full(len(query.points), query.outputs)
        return appended(
            self.known, Remainder.of(query.covariance), widths, *self.parents_of(query.points), **jointly
        )

    def jointly_at(self, query: Query) -> Interpolation:
        """New points also condition on each other, from coarse to fine: its remainders are correlated."""
        known = len(self.tree.points)
        tree, new_tree = (
            build_tree(np.concatenate([self.tree.points, query.points])),
            build_tree(query.points),
        )
        sequence = new_tree.source[order_tree(new_tree, 1, self.tree.points)[0]]
        ranks = np.concatenate([np.zeros(known, np.int64), 1 + inverse_permutation(sequence)])
        found, _ = nearest(
            tree, query.points, self.near, ranks=ranks_in(tree, ranks[tree.source]), before=ranks[known:]
        )
        earlier = np.where(found < 0, -1, np.maximum(tree.source[found] - known, -1))
        return self.at(query, earlier=earlier, sequence=sequence)
