"""One field's unknowns, and the sparse weights that give its derivatives from them."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from scipy.spatial import KDTree
from torch import Tensor

from ....._compiled.threads import offsets
from ....._differential import Partial
from ....._sparsity.pattern import ranges
from ...._products import times
from .screens import Screens
from .splines import Patches, Spline, covariances, kriging_matrices

_AT_ONCE = 2**19  # entries of the patches' matrices, which then stay in the cache
# Of the way to the next point. On a lattice many neighbours tie, and rounding must not choose among them.
_OFF_CENTRE = np.array([1.0, 0.618, 0.303]) * 1e-4
_TWIN = 0.15  # of the spacing
_DIGITS = 9  # to which two patches are the same, as most are on a lattice
Weights = tuple[list[sparse.csr_array], sparse.csr_array]


class _Group(NamedTuple):
    """Some of the patches that were asked for, of which equal ones share a matrix.

    Attributes:
        members: (b,), which.
        unknowns: (b, k), padded with −1.
        radii: (b,).
        scales: (b, k), from the unknowns to those of the patch of radius 1.
        kind: (b,), each one's number among the `distinct`.
    """

    members: ndarray
    unknowns: ndarray
    radii: ndarray
    scales: ndarray
    kind: ndarray
    distinct: Patches


@dataclass(frozen=True, eq=False)
class Stencils:
    """The unknowns are a field's value at each point and, on the boundary, its slopes across that.

    Attributes:
        spline: what the patches interpolate with.
        points: (n, d).
        point_of: (unknowns,), in increasing order. A point's first unknown is its value.
        directions: (unknowns, d), of the slopes; zero for a value.
        screens: no patch reaches through these.
        reading: (unknowns, the field's latent rows).
    """

    spline: Spline
    points: ndarray
    point_of: ndarray
    directions: ndarray
    screens: Screens
    reading: sparse.csr_array

    @classmethod
    def through(cls, points: ndarray, splines: Sequence[Spline]) -> "Stencils":
        """For values at scattered points, (n, d), that all see each other. `splines` are by dimension."""
        count, screens = len(points), Screens(points[:0], points[:0], np.zeros(0))
        identity = sparse.eye_array(count, format="csr")
        return cls(splines[points.shape[1] - 1], points, np.arange(count), 0 * points, screens, identity)

    @functools.cached_property
    def starts(self) -> ndarray:
        """Where each point's unknowns begin."""
        return offsets(np.bincount(self.point_of))

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def is_like(self, other: "Stencils") -> bool:
        """Whether they have the same weights, as a velocity's components do."""
        own, theirs = ((each.points, each.point_of, each.directions, *each.screens) for each in (self, other))
        return self.spline == other.spline and all(map(np.array_equal, own, theirs))

    def of_values(self, value_rows: ndarray) -> "Stencils":
        """These stencils without the slopes, for latent rows that are only the `value_rows` of the present
        ones."""
        reading, directions = self.reading[self.starts[:-1]][:, value_rows], np.zeros_like(self.points)
        return replace(self, point_of=np.arange(len(self.points)), directions=directions, reading=reading)

    def weights(self, x: ndarray, partials: Sequence[Partial]) -> Weights:
        """Matrices (m, unknowns) for these derivatives at x, (m, d); and one for the roughness there: the
        nearest point's value less what the rest of the patch predicts."""
        rows, columns, entries = [], [], []
        for group in self._groups(x):
            centres, size = torch.zeros_like(group.distinct.x[:, 0]), group.unknowns.shape[1]
            wanted = [covariances(self.spline, group.distinct, centres, partial) for partial in partials]
            wanted.append(torch.eye(wanted[0].shape[1], dtype=torch.float64)[0].expand_as(wanted[0]))
            found = torch.linalg.solve(kriging_matrices(self.spline, group.distinct), torch.stack(wanted, 2))
            found = found[:, :size].numpy()[group.kind] * group.scales[..., None]
            found[..., -1] /= found[:, :1, -1]
            found[..., :-1] /= group.radii[:, None, None] ** [len(partial) for partial in partials]
            is_real = group.unknowns >= 0
            rows.append(np.repeat(group.members, is_real.sum(1)))
            columns.append(group.unknowns[is_real])
            entries.append(found[is_real])
        places, shape = (np.concatenate(rows), np.concatenate(columns)), (len(x), len(self.point_of))
        *matrices, roughness = (sparse.csr_array((own, places), shape) for own in np.concatenate(entries).T)
        return matrices, roughness

    def evaluate(self, x: Tensor, partials: Sequence[Partial], latent: Tensor) -> Tensor:
        """(m, partials, k) at x, (m, d), from k columns of the latent rows, by the nearest point's patch."""
        unknowns = times(self.reading, latent)
        result = unknowns.new_zeros(len(x), len(partials), unknowns.shape[1])
        for group, runs in self._readings(x.double(), partials):
            factors, pivots = torch.linalg.lu_factor(kriging_matrices(self.spline, group.distinct))
            data = unknowns[group.unknowns] * torch.from_numpy(group.scales)[..., None]
            data = torch.nn.functional.pad(data, (0, 0, 0, factors.shape[1] - data.shape[1]))
            coefficients = torch.linalg.lu_solve(factors[group.kind], pivots[group.kind], data)
            for rows, own, read in runs:
                result[rows] = read @ coefficients[own]
        return result

    def interpolation(self, x: ndarray, partials: Sequence[Partial]) -> sparse.csr_array:
        """`evaluate` as a matrix from the unknowns, (m · partials, unknowns), for when it is used many
        times."""
        rows, columns, entries = [], [], []
        for group, runs in self._readings(torch.from_numpy(x), partials):
            factors, pivots = torch.linalg.lu_factor(kriging_matrices(self.spline, group.distinct))
            for at, own, read in runs:
                found = torch.linalg.lu_solve(factors[group.kind[own]], pivots[group.kind[own]], read.mT)
                found = found[:, : group.unknowns.shape[1]].numpy() * group.scales[own, :, None]
                is_real = group.unknowns[own] >= 0
                rows.append(
                    (len(partials) * at.repeat(is_real.sum(1))[:, None] + np.arange(len(partials))).ravel()
                )
                columns.append(group.unknowns[own][is_real].repeat(len(partials)))
                entries.append(found[is_real].ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array(
            (np.concatenate(entries), places), (len(x) * len(partials), len(self.point_of))
        )

    def _readings(
        self, x: Tensor, partials: Sequence[Partial]
    ) -> Iterator[tuple[_Group, Iterator[tuple[ndarray, ndarray, Tensor]]]]:
        """The patches of the points nearest to x, in groups. With each come runs of: some of x, their patches
        in the group, and their derivatives' covariances with those, (rows, partials, k + terms)."""
        if max(map(len, partials)) > self.spline.degree:
            raise ValueError(
                f"This field has derivatives up to order {self.spline.degree}. For higher ones, solve with a "
                "smoother kernel of your own."
            )
        nearest = self._neighbours(x.detach().numpy(), 1)[:, 0]
        centres, patch_of = np.unique(nearest, return_inverse=True)
        by_patch, first = np.argsort(patch_of), offsets(np.bincount(patch_of))

        def runs(group: _Group) -> Iterator[tuple[ndarray, ndarray, Tensor]]:
            counts = np.diff(first)[group.members]
            pairs = by_patch[ranges(first[group.members], counts)], np.repeat(np.arange(len(counts)), counts)
            for rows, own in np.array_split(
                np.stack(pairs), 1 + counts.sum() * group.unknowns.shape[1] ** 2 // (8 * _AT_ONCE), 1
            ):
                radii, patches = (
                    torch.from_numpy(group.radii[own, None]),
                    group.distinct.take(group.kind[own]),
                )
                at = (x[rows] - torch.from_numpy(self.points[nearest[rows]])) / radii
                yield (
                    rows,
                    own,
                    torch.stack(
                        [
                            covariances(self.spline, patches, at, each) / radii ** len(each)
                            for each in partials
                        ],
                        1,
                    ),
                )

        return ((group, runs(group)) for group in self._groups(self.points[centres]))

    @functools.cached_property
    def _crowding(self) -> tuple[ndarray, ndarray]:
        """By point: the spacing around it, and its twin across a slit, or −1."""
        distances, near = self._tree.query(
            self.points, range(2, 2 + min(4 * self.points.shape[1], len(self.points) - 1))
        )
        spacings = distances.mean(1)
        return spacings, np.where(distances[:, 0] < _TWIN * spacings, near[:, 0], -1)

    def _neighbours(self, x: ndarray, count: int) -> ndarray:
        """(m, count or fewer): the nearest points that each of x sees, nearest first, padded with −1.

        Distances are in spacings, or a patch where the spacing changes would lie all on the finer side.
        """
        spacings, twins = self._crowding
        own = spacings[self._tree.query(x)[1], None]
        searched = range(1, 1 + min(2 * count + 4, len(self.points)))
        distances, near = self._tree.query(
            x + own * _OFF_CENTRE[: x.shape[1]], searched, workers=torch.get_num_threads()
        )
        is_hidden = self.screens.hide(x, self.points[near])
        is_hidden[is_hidden.all(1)] = False  # in the gap itself
        # Both sides of a slit are seen from beyond its tip, and together they would fix a huge slope.
        for row in np.flatnonzero(((twins[near] >= 0) & ~is_hidden).sum(1) > 1):
            is_hidden[row] |= np.tril((twins[near[row], None] == near[row]) & ~is_hidden[row]).any(1)
        ranks = np.where(is_hidden, np.inf, distances / (own + spacings[near] * (count > 1)))
        chosen = np.argsort(ranks, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(np.where(is_hidden, -1, near), chosen, 1)

    def _groups(self, x: ndarray) -> Iterator[_Group]:
        """The patches around x, in groups of about one size."""
        near = self._neighbours(x, self.spline.size)
        counts = np.where(near >= 0, np.diff(self.starts)[near], 0)
        ways = (self.points[near] - x[:, None]) * (near >= 0)[..., None]
        radii = np.linalg.norm(ways, axis=2).max(1)
        sizes, ways = counts.sum(1), ways / radii[:, None, None]
        # A random combination of all that a patch's matrix depends on tells the kinds apart.
        marks = np.add.reduceat(self.directions @ np.sqrt([2, 3, 5])[: x.shape[1]] + 7, self.starts[:-1])
        features = np.dstack([ways, marks[near] * (near >= 0)]).reshape(len(x), -1).round(_DIGITS)
        keys = (features * np.random.default_rng(0).random(features.shape[1])).sum(1)
        order = np.lexsort((keys, sizes))
        for members in np.array_split(order, 1 + int(np.square(sizes).sum()) // _AT_ONCE):
            is_real = np.arange(sizes[members].max()) < sizes[members, None]
            unknowns = np.full(is_real.shape, -1)
            unknowns[is_real] = ranges(self.starts[near[members]].ravel(), counts[members].ravel())
            _, examples, kind = np.unique(keys[members], return_index=True, return_inverse=True)
            is_slope = np.any(self.directions[unknowns], axis=2)
            own, real, centres = unknowns[examples], is_real[examples, :, None], members[examples]
            places = (self.points[self.point_of[own]] - x[centres, None]) / radii[centres, None, None]
            weights = np.dstack([~is_slope[examples], self.directions[own]])
            distinct = Patches(
                *(torch.from_numpy(np.ascontiguousarray(each * real)) for each in (places, weights))
            )
            scales = np.where(is_slope, radii[members, None], 1.0) * is_real
            yield _Group(members, unknowns, radii[members], scales, kind, distinct)


def scaled_rows(factors: ndarray, rows: sparse.csr_array) -> sparse.csr_array:
    """diag(factors) @ rows."""
    rows = sparse.csr_array(rows, dtype=float, copy=True)
    rows.data *= np.repeat(factors, np.diff(rows.indptr))
    rows.eliminate_zeros()
    return rows
