"""Linear measurements of the latent rows: what a Gauss–Newton step, and a solution, is conditioned on."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._problem.collocation.trend import Trends, split_trends
from ...._products import times
from ..space import GaussianSpace
from .kriging import Kriging
from .preconditioner import LastingPreconditioner, ProjectedPreconditioner
from .reduced_factor import ReducedFactor

PCG_REMEDY = "Try a larger Radius, or a kernel with a shorter lengthscale or a smaller nu."
_STALE = 0.1  # a row's relative change, beyond which the preconditioner is factored anew
_SAME = 1e-9  # the same for a preconditioner that has proved sensitive: rounding
_COARSE = 0.1  # of the domain's width: the coarse length at which rows are compared


@dataclass(frozen=True, eq=False)
class Measurements:
    """y = Az + noise, where A = joins·jacobian.

    Each row of the Jacobian lies at one point. A periodic equation has two, so it is the sum of two rows:
    equation i is row i, and the rows left over add to the last equations.

    Attributes:
        space: the fields, whose latent rows are z.
        jacobian: (rows, latent rows).
        point_of_row: (rows,).
        noise: the variances, (equations,).
    """

    space: GaussianSpace
    jacobian: sparse.csr_array
    point_of_row: ndarray
    noise: ndarray

    @classmethod
    def of_all_rows(cls, space: GaussianSpace) -> "Measurements":
        """Every latent row is known, as in an initial state."""
        points = np.concatenate([field.point_of_row for field in space.fields])
        return cls(space, sparse.eye_array(len(points), format="csr"), points, np.zeros(len(points)))

    @property
    def pairs(self) -> int:
        return len(self.point_of_row) - len(self.noise)

    @functools.cached_property
    def joins(self) -> sparse.csr_array:
        """(equations, rows): sums the two rows of each periodic equation."""
        rows, count = np.arange(len(self.point_of_row)), len(self.noise)
        equations = np.where(rows < count, rows, rows - self.pairs)
        return sparse.csr_array((np.ones(len(rows)), (equations, rows)), shape=(count, len(rows)))

    @functools.cached_property
    def coefficients(self) -> list[ndarray]:
        return self.space.coefficients(self.jacobian)

    def preconditioner(self, level: int = 0) -> "RowsPreconditioner":
        return RowsPreconditioner(self, level)

    def resembles(self, other: "Measurements", change: float = _STALE) -> bool:
        """Whether one preconditioner serves both: their rows are alike on fine and coarse scales."""
        if not (
            np.array_equal(self.point_of_row, other.point_of_row) and np.array_equal(self.noise, other.noise)
        ):
            return False
        old, new = np.hstack(self.coefficients), np.hstack(other.coefficients)
        for length in (lambda cloud: cloud.spacing, lambda cloud: _COARSE * cloud.width):
            before, now = (np.concatenate(each.space.partial_sizes(length)) for each in (self, other))
            moved = np.square(new * (now / before) - old) @ np.square(before)
            if (moved > change**2 * (np.square(old) @ np.square(before))).any():
                return False
        return True

    @functools.cached_property
    def design(self) -> sparse.csr_array:
        """A, (equations, latent rows)."""
        return self.joins @ self.jacobian if self.pairs else self.jacobian

    @functools.cached_property
    def row_sizes(self) -> Tensor:
        """(equations, 1): the size of each equation's terms, on fields of their own scales."""
        sizes = self.space.row_sizes(self.coefficients)
        return torch.from_numpy(self.joins @ sizes if self.pairs else sizes)[:, None]

    @functools.cached_property
    def trends(self) -> Trends:
        basis, dual = self.space.trends
        if not basis.shape[1]:
            return Trends(basis, basis.new_zeros(len(self.noise), 0), basis, dual)
        sizes = times(abs(self.design), basis.abs())
        return split_trends(basis, dual, times(self.design, basis), sizes, self.row_sizes)

    def conditioning(self, earlier: Any = None) -> Kriging:
        """What conditions the prior on these measurements. `earlier` is the preconditioner of others,
        which is borrowed if it serves."""
        if earlier is not None and earlier.serves(self):
            base, own = earlier, self.preconditioner
        else:
            base, own = self.preconditioner(earlier.level if earlier else 0), None
            if earlier is not None:
                base.lends, base.needs_block = earlier.lends, earlier.needs_block
        return Kriging(
            self.space.prior,
            functools.partial(times, self.design),
            functools.partial(times, self.design.T),
            torch.from_numpy(self.noise)[:, None],
            ProjectedPreconditioner(base, self.trends.measured, own),
            PCG_REMEDY,
            self.trends,
        )


class RowsPreconditioner(LastingPreconditioner):
    """The reduced factor of some measurements, which knows those and so which others it serves."""

    def __init__(self, rows: Measurements, level: int) -> None:
        self.measurements = rows
        arguments = rows.space, rows.coefficients, rows.point_of_row, rows.noise
        super().__init__(functools.partial(ReducedFactor, *arguments), level)

    def serves(self, rows: Measurements) -> bool:
        """Whether other measurements may borrow this. An exact factor is not lent: a new one costs less
        than the comparison."""
        assert isinstance(self.current, ReducedFactor)
        return not self.current.is_exact and self.measurements.resembles(
            rows, _STALE if self.lends else _SAME
        )
