"""The linearization of a `System` at one iterate."""

import math
from typing import NamedTuple

import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._problem.collocation.redundancy import contradiction, independent_rows
from ...._problem.collocation.system import Evaluation, System
from ...._products import times
from ..space import GaussianSpace
from .kriging import Kriging
from .measurements import Measurements

# A residual that differs from its linearization by less than these shares of its own terms' sizes and of the
# mean size differs by rounding, even if it was computed in float32.
_OWN_ROUNDING, _MEAN_ROUNDING = 1e-6, 1e-12


class LinearSystem(NamedTuple):
    """(AKAᵀ + Σ)γ = y, where A = F′(z₀) and y = Az₀ − F(z₀), on the independent residuals. Then z = KAᵀγ,
    plus the trend.

    Attributes:
        measurements: A and Σ.
        conditioning: what solves it.
        data: y, (equations, 1).
        kept: the residual behind each row of A.
        unmet: the residuals left out that the kept ones do not imply.
        is_flat: by residual, whether its derivative vanishes.
        is_linear: whether A is a constant, as far as autograd sees.
    """

    measurements: Measurements
    conditioning: Kriging
    data: Tensor
    kept: ndarray
    unmet: ndarray
    is_flat: ndarray
    is_linear: bool

    @property
    def _keeps_all(self) -> bool:
        return len(self.data) == len(self.is_flat)

    def of_equations(self, residuals: Tensor) -> Tensor:
        """(equations, k) from (residuals, k)."""
        return residuals if self._keeps_all else times(self.measurements.joins, residuals[self.kept])

    def of_residuals(self, weights: Tensor) -> Tensor:
        """The transpose of `of_equations`."""
        if self._keeps_all:
            return weights
        result = torch.zeros(len(self.is_flat), weights.shape[1], dtype=torch.float64)
        result[self.kept] = times(self.measurements.joins.T, weights)
        return result

    def own_weights(self, by_residual: Tensor) -> Tensor:
        """The inverse of `of_residuals`."""
        return by_residual if self._keeps_all else by_residual[self.kept[: len(self.data)]]

    def norms(self, residual: Tensor) -> tuple[float, float]:
        """The size, in the prior's standard deviations, of the field that would cause this residual: that of
        its part beyond the trend, √(rᵀUUᵀr), and that of its trend."""
        beyond, fitted = (float(part.norm()) for part in self.conditioning.precondition.split(residual))
        return (beyond, fitted) if math.isfinite(beyond) else (math.inf, math.inf)

    def norm(self, residual: Tensor) -> float:
        return math.hypot(*self.norms(residual))

    def plain_norm(self, residual: Tensor) -> float:
        """The Euclidean norm, with each equation divided by the size of its row."""
        return float((residual / self.measurements.row_sizes).norm())

    def describes(self, latent: Tensor, evaluation: Evaluation) -> bool:
        """Whether the residuals at these latent rows are, to rounding, this linear system's."""
        rows = self.measurements
        sizes = times(rows.joins, times(abs(rows.jacobian), latent.abs())) + self.data.abs()
        missed = self.of_equations(evaluation.flat[:, None]) - self.conditioning.measure(latent) + self.data
        return bool((missed.abs() <= _OWN_ROUNDING * sizes + _MEAN_ROUNDING * sizes.mean()).all())


def linearize(
    system: System,
    space: GaussianSpace,
    latent: Tensor,
    evaluation: Evaluation,
    derivative: tuple[sparse.csr_array, bool],
    last: LinearSystem | None,
) -> LinearSystem:
    """The linear system at latent rows where F is `evaluation` and `System.linearized` gives `derivative`.
    `last` may lend its preconditioner."""
    jacobian, is_linear = derivative
    targets = times(jacobian, latent) - evaluation.flat.detach()[:, None]
    noise = system.noise.detach().numpy()
    rows = Measurements(space, jacobian, system.point_of_residual, noise)
    kept, pairs, unmet, is_flat = independent_rows(system, rows.coefficients, targets[:, 0].numpy())
    if len(certain := unmet[[system.blocks[i].is_linear for i in system.block_of_residual[unmet]]]):
        raise contradiction(system, certain)
    if len(kept) - pairs < len(noise):
        noise = noise[kept[: len(kept) - pairs]]
        rows = Measurements(space, jacobian[kept], system.point_of_residual[kept], noise)
        targets = times(rows.joins, targets[kept])
    conditioning = rows.conditioning(last.conditioning.precondition.base if last else None)
    return LinearSystem(rows, conditioning, targets, kept, unmet, is_flat, is_linear)
