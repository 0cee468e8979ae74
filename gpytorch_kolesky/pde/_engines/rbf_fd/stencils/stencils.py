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
from .splines import Spline, kriging_weights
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
        patches = self._patches(x)
        found = kriging_weights(self.spline, patches, x, np.arange(len(x)), (*partials, None))
        *matrices, roughness = (self._sparse(own, patches.unknowns) for own in found)
        return matrices, roughness

    def evaluate(self, x: Tensor, partials: Sequence[Partial], latent: Tensor) -> Tensor:
        """(m, partials, k) at x, (m, d), from k columns of the latent rows, by the nearest point's patch."""
        unknowns, x = times(self.reading, latent), x.double()
        result = unknowns.new_zeros(len(x), len(partials), unknowns.shape[1])
        nearest = self._nearest(x.detach().numpy(), partials)
        for rows in np.array_split(np.argsort(nearest), 1 + len(x) * len(partials) // _AT_ONCE):
            patches, patch_of = self._patches_of(nearest[rows])
            weights = _Weights.apply(x[rows], self.spline, patches, patch_of, tuple(partials))
            if weights.requires_grad:
                result[rows] = weights.transpose(0, 1) @ unknowns[patches.unknowns[patch_of]]
            else:
                matrices = (self._sparse(own, patches.unknowns[patch_of]) for own in weights.numpy())
                result[rows] = torch.stack([times(own, unknowns) for own in matrices], 1)
        return result

    def interpolation(self, x: ndarray, partials: Sequence[Partial]) -> sparse.csr_array:
        """`evaluate` as a matrix from the unknowns, (m · partials, unknowns), for when it is used many
        times."""
        patches, patch_of = self._patches_of(self._nearest(x, partials))
        found = kriging_weights(self.spline, patches, x, patch_of, tuple(partials)).swapaxes(0, 1)
        return self._sparse(
            found.reshape(-1, found.shape[2]), patches.unknowns[patch_of.repeat(len(partials))]
        )

    def _sparse(self, weights: ndarray, unknowns: ndarray) -> sparse.csr_array:
        """The matrix whose rows have these weights, (m, k), on these unknowns, (m, k), which are padded."""
        is_real = unknowns >= 0
        entries = weights[is_real], unknowns[is_real], offsets(is_real.sum(1)).astype(unknowns.dtype)
        return sparse.csr_array(entries, (len(weights), len(self.point_of)))

    def _nearest(self, x: ndarray, partials: Sequence[Partial]) -> ndarray:
        """(m,): the point whose patch gives these derivatives at each of x."""
        if max(map(len, partials)) > self.spline.degree:
            raise ValueError(
                f"This field has derivatives up to order {self.spline.degree}. For higher ones, solve with a "
                "smoother kernel of your own."
            )
        return self._visible.nearest(x, 1)[:, 0]

    def _patches_of(self, points: ndarray) -> tuple[Patches, ndarray]:
        """The distinct patches around some of the points, and each one's number among them."""
        centres, patch_of = np.unique(points, return_inverse=True)
        return self._patches(self.points[centres]), patch_of

    def _patches(self, x: ndarray) -> Patches:
        """The patches around x."""
        near = self._visible.nearest(x, self.spline.size)
        if len(self.point_of) > len(self.points):
            counts = np.where(near >= 0, np.diff(self.starts)[near], 0)
            is_real = np.arange(counts.sum(1).max(initial=1)) < counts.sum(1, keepdims=True)
            unknowns = ranges(self.starts[near].ravel(), counts.ravel())
            near = np.full(is_real.shape, -1, np.int32)
            near[is_real] = unknowns
        return Patches(*map(np.ascontiguousarray, (x, near, self.points[self.point_of], self.directions)))


class _Weights(torch.autograd.Function):
    """`kriging_weights` as a function of x. Its derivatives are the weights of higher derivatives."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        spline: Spline,
        patches: Patches,
        patch_of: ndarray,
        partials: tuple[Partial, ...],
    ) -> Tensor:
        ctx.save_for_backward(x)
        ctx.others, ctx.partials = (spline, patches, patch_of), partials
        return torch.from_numpy(kriging_weights(spline, patches, x.detach().numpy(), patch_of, partials))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x,) = ctx.saved_tensors
        higher = (tuple((*own, axis) for own in ctx.partials) for axis in range(x.shape[1]))
        by_axis = [(grad * _Weights.apply(x, *ctx.others, own)).sum((0, 2)) for own in higher]
        return torch.stack(by_axis, 1), None, None, None, None


def scaled_rows(factors: ndarray, rows: sparse.csr_array) -> sparse.csr_array:
    """diag(factors) @ rows."""
    rows = rows.tocsr()
    entries = rows.data * np.repeat(np.asarray(factors, float), np.diff(rows.indptr))
    rows = sparse.csr_array((entries, rows.indices.copy(), rows.indptr.copy()), rows.shape)
    rows.eliminate_zeros()
    return rows
