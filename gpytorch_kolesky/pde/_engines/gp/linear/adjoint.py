"""The adjoint of the optimality conditions of the function of least norm.

At the solution z = KAᵀγ and F(z, θ) + Σγ = 0, where A is F's Jacobian and Σ the noise. For a gradient v by
z, one solve gives λ = (AKAᵀ + Σ)⁻¹AKv and w = K(v − Aᵀλ). The gradient by θ is then that of
−λᵀ(F + Σγ) + wᵀAᵀγ.
"""

import torch
from torch import Tensor

from ....._errors import warn
from ....._kernels.autodiff import recording
from ...._problem.collocation.system import Evaluation, System
from ...._products import times
from .linear_system import LinearSystem

_TOLERANCE = 1e-9  # of the adjoint's solves, whose residual understates the gradient's error a thousandfold
_CURVATURE_TOLERANCE = 1e-4  # the relative size of the last correction for curvature
_MOST_CORRECTIONS = 30


class Adjoint:
    """The map from a gradient v by z to the gradients −λ by F + Σγ, (residuals,), and w by Aᵀγ, (latent
    rows, 1)."""

    def __init__(
        self,
        system: System,
        evaluation: Evaluation,
        weights: Tensor,
        linear: LinearSystem,
        is_kept_long: bool,
    ) -> None:
        """`linear` is linearized at the solution, whose multipliers γ are `weights`, (residuals, 1)."""
        self.system, self.evaluation, self.weights = system, evaluation, weights
        self.measurements, self.kept = linear.measurements, linear.kept
        self.preconditioner = None if is_kept_long else linear.conditioning.precondition.base
        # Where the equations alone fix the solution, w is as small as the discretization error.
        self.feels_curvature = not linear.is_linear and bool(self.measurements.noise.any())

    def __call__(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients by the residuals and by Aᵀγ."""
        conditioning = self.measurements.conditioning(self.preconditioner)
        multipliers, free, source = torch.zeros_like(conditioning.noise), torch.zeros_like(grad), grad
        for _ in range(_MOST_CORRECTIONS):
            part, missed = conditioning.transposed(source, _TOLERANCE)
            smoothed = conditioning.prior.covariance(missed)
            # With the trend that makes Aw = Σλ.
            _, fitted = conditioning.detrended(conditioning.noise * part - conditioning.measure(smoothed))
            free_part = smoothed + conditioning.trends.basis @ fitted
            multipliers, free = multipliers + part, free + free_part
            if (
                not self.feels_curvature
                or (source * free_part).sum().abs() <= _CURVATURE_TOLERANCE**2 * (grad * free).sum().abs()
            ):
                break
            source = self._curvature(free_part)
        else:
            warn("The adjoint's corrections for curvature did not converge, so this gradient is approximate.")
        by_residual = torch.zeros_like(self.weights)
        by_residual[self.kept] = -times(self.measurements.joins.T, multipliers)
        return by_residual[:, 0], free

    def _curvature(self, direction: Tensor) -> Tensor:
        """How Aᵀγ changes along a direction of z: the term that Gauss–Newton leaves out."""
        with recording():
            pulled = self.system.pull_back(self.evaluation, self.weights)
            by_term = torch.autograd.grad(
                pulled, self.evaluation.terms, direction, retain_graph=True, materialize_grads=True
            )
        return self.system.to_latent(by_term)
