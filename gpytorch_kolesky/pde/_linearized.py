"""One Gauss–Newton step's linear measurements, and the factor of their reduced kernel matrix."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from scipy.sparse.linalg import splu
from torch import Tensor

from .._factor.factor import Factor
from .._factor.sweeps_compiled import PRODUCT
from .._gp.conditioning import Conditioning
from .._sparsity.plan import Plan
from ._equations import times
from ._space import Space

ITERATION_LIMIT = 2000
REMEDY = "Try a larger Radius, or a kernel with a shorter lengthscale or a smaller nu."
_STALE = 0.1  # a row's relative change, beyond which the preconditioner is factored anew


@dataclass(frozen=True, eq=False)
class Linearized:
    """Equation i is piece i, for all i below `equations`; the pieces after those add to the last equations."""

    space: Space
    jacobian: sparse.csr_array  # of the pieces, by the latent rows
    point_of_piece: ndarray
    noise: ndarray  # by equation

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def of_values(cls, space: Space) -> "Linearized":
        """Every latent row is known, as in an initial state."""
        points = np.concatenate([field.point_of_row for field in space.fields])
        return cls(space, sparse.eye_array(len(points), format="csr"), points, np.zeros(len(points)))

    @property
    def pairs(self) -> int:
        return len(self.point_of_piece) - len(self.noise)

    @functools.cached_property
    def joins(self) -> sparse.csr_array:
        """From pieces to equations."""
        pieces, equations = np.arange(len(self.point_of_piece)), len(self.noise)
        rows = np.where(pieces < equations, pieces, pieces - self.pairs)
        return sparse.csr_array((np.ones(len(pieces)), (rows, pieces)), shape=(equations, len(pieces)))

    @functools.cached_property
    def coefficients(self) -> list[ndarray]:
        return coefficients_of(self.space, self.jacobian)

    def conditioning(self, preconditioner: "Preconditioner | None" = None) -> Conditioning:
        design = self.joins @ self.jacobian if self.pairs else self.jacobian
        return Conditioning(
            self.space.prior,
            functools.partial(times, design),
            functools.partial(times, design.T),
            torch.from_numpy(self.noise)[:, None],
            preconditioner or Preconditioner(self),
            ITERATION_LIMIT,
            REMEDY,
        )


def coefficients_of(space: Space, jacobian: sparse.csr_array) -> list[ndarray]:
    """By field, each piece's weights on the field's partials."""
    spans = zip(space.starts[:-1], space.starts[1:], strict=True)
    return [jacobian[:, start:stop] @ field.weights for field, (start, stop) in zip(space.fields, spans, strict=True)]


def at_scale(space: Space, coefficients: list[ndarray], length: float) -> ndarray:
    """The coefficients, as they weigh on a function that varies over this length."""
    orders = np.array([len(partial) for field in space.fields for partial in field.partials])
    return np.concatenate(coefficients, 1) * length ** -orders.astype(float)


class Preconditioner:
    """The paper's Algorithm 2: the sparse factor of the pieces' covariance, summed over the fields."""

    def __init__(self, linearized: Linearized, earlier: "Preconditioner | None" = None) -> None:
        self._made_for, space = linearized, linearized.space
        same_rows = earlier is not None and earlier._has_rows_of(linearized)
        plan: Plan = earlier._factor.plan if earlier and same_rows else space.plan.over_rows(linearized.point_of_piece)
        terms = [(i, field.partials, linearized.coefficients[i]) for i, field in enumerate(space.fields)]
        covariance = space.covariance(torch.from_numpy(space.points[linearized.point_of_piece]), terms)
        self._factor = Factor.of(covariance, plan, torch.from_numpy(np.pad(linearized.noise, (0, linearized.pairs))))
        if linearized.pairs:
            self._prepare_pairs()

    def _has_rows_of(self, other: Linearized) -> bool:
        own = self._made_for
        return own.space is other.space and own.pairs == other.pairs and np.array_equal(own.point_of_piece, other.point_of_piece)

    def serves(self, other: Linearized) -> bool:
        """Whether these measurements are near enough to ours, on the finest scale and on the coarsest."""
        space = other.space
        if not (self._has_rows_of(other) and np.array_equal(self._made_for.noise, other.noise)):
            return False
        for length in (float(np.median(space.spacings)), 0.1 * np.ptp(space.points, axis=0).max()):
            old, new = (at_scale(space, each.coefficients, length) for each in (self._made_for, other))
            if (np.square(new - old).sum(1) > _STALE**2 * np.square(old).sum(1)).any():
                return False
        return True

    def _prepare_pairs(self) -> None:
        """A pair's equation fixes only the sum of its pieces. Their difference is integrated out."""
        plan, pairs = self._factor.plan, self._made_for.pairs
        size = len(plan)
        rows, columns = (plan.rows[slots] for slots in plan.pattern.coordinates())
        is_paired = rows >= size - 2 * pairs
        place = rows[is_paired] - (size - 2 * pairs)
        values = self._factor.values.numpy()[is_paired] * np.where(place < pairs, 1.0, -1.0)
        free = sparse.csr_array((values, (place % pairs, columns[is_paired])), shape=(pairs, size))
        self._free = sparse.diags_array(1 / np.sqrt(free.power(2).sum(1))) @ free
        self._solve_free = splu((self._free @ self._free.T + 1e-15 * sparse.eye_array(pairs)).tocsc()).solve

    def __call__(self, residuals: Tensor) -> Tensor:
        pairs = self._made_for.pairs
        if not pairs:
            return self._factor.precision(residuals)
        white = self._factor.whiten(torch.cat([residuals, residuals.new_zeros(pairs, residuals.shape[1])])).numpy()
        for _ in range(2):  # twice, so that rounding cannot make the whole indefinite
            white = white - self._free.T @ self._solve_free(self._free @ white)
        return self._factor.apply(torch.from_numpy(white), PRODUCT)[:-pairs]
