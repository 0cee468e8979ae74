"""One field's unknowns, and the sparse weights that give its derivatives from them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ....._compiled.threads import offsets
from ....._differential import Partial
from ....._sparsity.pattern import ranges
from ...._products import times
from .loops import Patches
from .screens import Screens
from .splines import Readings, Spline, kriging_weights
from .visible import VisiblePoints

_AT_ONCE = 2**14  # derivatives at points, whose weights then stay in the cache
Weights = tuple[list[sparse.csr_array], sparse.csr_array]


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
    def _visible(self) -> VisiblePoints:
        return VisiblePoints(self.points, self.screens)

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
        is_own = np.array_equal(x, self.points)
        patches = self._patches(x, self._near if is_own else self._visible.nearest(x, self.spline.size))
        pointers = patches.starts.astype(patches.unknowns.dtype)
        readings = Readings(patches, np.arange(len(x)), pointers, patches.unknowns)
        *matrices, roughness = map(
            readings.matrix, kriging_weights(self.spline, readings, x, (*partials, None))
        )
        return matrices, roughness

    def evaluate(self, x: Tensor, partials: Sequence[Partial], latent: Tensor) -> Tensor:
        """(m, partials, k) at x, (m, d), from k columns of the latent rows, by the nearest point's patch."""
        unknowns, x = times(self.reading, latent), x.double()
        result = unknowns.new_zeros(len(x), len(partials), unknowns.shape[1])
        nearest = self._nearest(x.detach().numpy(), partials)
        for rows in np.array_split(np.argsort(nearest), 1 + len(x) * len(partials) // _AT_ONCE):
            readings = self._readings(nearest[rows])
            weights = _Weights.apply(x[rows], self.spline, readings, tuple(partials))
            if weights.requires_grad:
                terms = weights.T[..., None] * unknowns[readings.unknowns, None]
                result[rows] = _sums(readings, terms.flatten(1)).unflatten(1, result.shape[1:])
            else:
                result[rows] = torch.stack(
                    [times(readings.matrix(own), unknowns) for own in weights.numpy()], 1
                )
        return result

    def interpolation(self, x: ndarray, partials: Sequence[Partial]) -> sparse.csr_array:
        """`evaluate` as a matrix from the unknowns, (partials · m, unknowns), for when it is used many
        times."""
        readings = self._readings(self._nearest(x, partials))
        found = kriging_weights(self.spline, readings, x, tuple(partials))
        return sparse.vstack([readings.matrix(own) for own in found], "csr")

    def _nearest(self, x: ndarray, partials: Sequence[Partial]) -> ndarray:
        """(m,): the point whose patch gives these derivatives at each of x."""
        if max(map(len, partials)) > self.spline.degree:
            raise ValueError(
                f"This field has derivatives up to order {self.spline.degree}. For higher ones, solve with a "
                "smoother kernel of your own."
            )
        return self._visible.nearest(x, 1)[:, 0]

    @functools.cached_property
    def _near(self) -> ndarray:
        """(n, size): the points of each point's own patch, padded with −1."""
        return self._visible.nearest(self.points, self.spline.size)

    def _readings(self, points: ndarray) -> Readings:
        """From the patches around these of the points, which may repeat."""
        centres, patch_of = np.unique(points, return_inverse=True)
        x, is_known = self.points[centres], "_near" in vars(self)
        near = self._near[centres] if is_known else self._visible.nearest(x, self.spline.size)
        return Readings.of(self._patches(x, near), patch_of)

    def _patches(self, centres: ndarray, near: ndarray) -> Patches:
        counts = np.where(near >= 0, np.diff(self.starts)[near], 0)
        unknowns = ranges(self.starts[near].ravel(), counts.ravel()).astype(np.int32)
        arrays = centres, offsets(counts.sum(1)), unknowns, self.points[self.point_of], self.directions
        return Patches(*map(np.ascontiguousarray, arrays))


class _Weights(torch.autograd.Function):
    """`kriging_weights` as a function of x. Its derivatives are the weights of higher derivatives."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, spline: Spline, readings: Readings, partials: tuple[Partial, ...]
    ) -> Tensor:
        ctx.save_for_backward(x)
        ctx.spline, ctx.readings, ctx.partials = spline, readings, partials
        return torch.from_numpy(kriging_weights(spline, readings, x.detach().numpy(), partials))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x,) = ctx.saved_tensors
        higher = (tuple((*own, axis) for own in ctx.partials) for axis in range(x.shape[1]))
        by_axis = [(grad * _Weights.apply(x, ctx.spline, ctx.readings, own)).sum(0) for own in higher]
        return _sums(ctx.readings, torch.stack(by_axis, 1)), None, None, None


def _sums(readings: Readings, entries: Tensor) -> Tensor:
    """(m, k): the sum of each point's entries, (entries, k)."""
    count = len(entries)
    return times(
        sparse.csr_array(
            (np.ones(count), np.arange(count), readings.pointers), (len(readings.patch_of), count)
        ),
        entries,
    )


def scaled_rows(factors: ndarray, rows: sparse.csr_array) -> sparse.csr_array:
    """diag(factors) @ rows."""
    rows = rows.tocsr()
    entries = rows.data * np.repeat(np.asarray(factors, float), np.diff(rows.indptr))
    rows = sparse.csr_array((entries, rows.indices.copy(), rows.indptr.copy()), rows.shape)
    rows.eliminate_zeros()
    return rows
