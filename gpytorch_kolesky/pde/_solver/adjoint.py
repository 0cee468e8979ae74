"""Gradients through a solve, by the adjoint of its optimality conditions.

At the solution z = KAᵀγ and F(z, θ) + Σγ = 0, where A is F's Jacobian and Σ the noise. For a gradient v by
z, one solve gives λ = (AKAᵀ + Σ)⁻¹AKv and w = K(v − Aᵀλ). The gradient by θ is then that of
−λᵀ(F + Σγ) + wᵀAᵀγ, which autograd takes through the user's own residuals.
"""

from typing import Any

import torch
from torch import Tensor

from ..._errors import warn
from ..._gradients import first_order_only, refusing_gradient
from ..._kernels.autodiff import recording
from .._products import times
from .gauss_newton import Result
from .linear_system import jacobian_at, linearize

_TOLERANCE = 1e-9  # of the adjoint's solves, whose residual understates the gradient's error a thousandfold
_CURVATURE_TOLERANCE = 1e-4  # the relative size of the last correction for curvature
_MOST_CORRECTIONS = 30


class _Adjoint:
    def __init__(self, result: Result, keep_preconditioner: bool) -> None:
        self.system, self.evaluation, self.weights = result.system, result.evaluation, result.weights
        linear = result.linear
        if not linear.is_linear:  # the last step was linearized just before the solution, not at it
            jacobian, _ = jacobian_at(self.system, self.evaluation)
            if jacobian is not None:
                linear = linearize(self.system, result.latent, self.evaluation, (jacobian, False), linear)
        self.measurements, self.kept = linear.measurements, linear.kept
        self.preconditioner = linear.conditioning.precondition.base if keep_preconditioner else None
        # Where the equations alone fix the solution, w is as small as the discretization error.
        self.feels_curvature = not linear.is_linear and bool(self.measurements.noise.any())

    def solve(self, grad: Tensor) -> tuple[Tensor, Tensor]:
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


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, adjoint: _Adjoint, latent: Tensor, misfit: Tensor, pulled: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        ctx.save_for_backward(misfit)
        return latent.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.adjoint.solve(grad)


def differentiable(result: Result, *, keep_preconditioner: bool) -> Tensor:
    """The latent rows, joined to the graph of whatever the residuals use."""
    latent, system = result.latent, result.system
    if not torch.is_grad_enabled():
        return latent
    noises = [block.noise for block in system.blocks if block.noise is not None]
    if result.evaluation.has_parameters or any(each.requires_grad for each in noises):
        misfit = result.evaluation.flat + system.noise * result.weights[:, 0]
        pulled = system.pull_back(result.evaluation, result.weights)
        latent = _Solved.apply(_Adjoint(result, keep_preconditioner), latent, misfit, pulled)
    message = "A solution has no gradient by its conditions' points. Detach them."
    return refusing_gradient(latent, [block.x for block in system.blocks], message)
