"""Gradients through a solve, by the adjoint of its optimality conditions.

At the solution z = KAᵀγ and F(z, θ) + Σγ = 0, where A is F's Jacobian and Σ the noise. For a gradient v by
z, one solve gives λ = (AKAᵀ + Σ)⁻¹AKv and w = K(v − Aᵀλ). The gradient by θ is then that of
−λᵀ(F + Σγ) + wᵀAᵀγ, which autograd takes through the user's own residuals.
"""

from typing import Any

import torch
from torch import Tensor

from .._errors import warn
from .._gradients import first_order_only, refusing_gradient
from .._kernels.autodiff import recording
from ._equations import Equations, Evaluation, times
from ._linearized import Linearized
from ._newton import Outcome
from ._step import linearize

_TOLERANCE = 1e-7
_CURVATURE_TOLERANCE = 1e-4
_MOST_CORRECTIONS = 30


class _Adjoint:
    def __init__(self, outcome: Outcome, keep_preconditioner: bool) -> None:
        step = outcome.step
        if not step.is_linear:  # the last step was linearized just before the solution, not at it
            step = linearize(outcome.pieces, outcome.latent, outcome.evaluation, step, is_first=False) or step
        self.equations: Equations = outcome.pieces.equations
        self.evaluation: Evaluation = outcome.evaluation
        self.linearized: Linearized = step.selection.linearized
        self.preconditioner = step.conditioning.precondition if keep_preconditioner else None
        self.kept, self.weights = step.selection.kept, outcome.weights
        # Where the equations alone fix the solution, w is as small as the discretization error.
        self.feels_curvature = not step.is_linear and bool(self.linearized.noise.any())

    def solve(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients by the pieces and by Aᵀγ."""
        conditioning = self.linearized.conditioning(self.preconditioner)
        multipliers, free, source = torch.zeros_like(conditioning.noise), torch.zeros_like(grad), grad
        for _ in range(_MOST_CORRECTIONS):
            smoothed = conditioning.prior.covariance(source)
            part = conditioning.weights(conditioning.measure(smoothed), _TOLERANCE)
            free_part = smoothed - conditioning.latent(part)
            multipliers, free = multipliers + part, free + free_part
            if (
                not self.feels_curvature
                or (source * free_part).sum().abs() <= _CURVATURE_TOLERANCE**2 * (grad * free).sum().abs()
            ):
                break
            source = self._curvature(free_part)
        else:
            warn("The adjoint's corrections for curvature did not converge, so this gradient is approximate.")
        by_piece = torch.zeros_like(self.weights)
        by_piece[self.kept] = -times(self.linearized.joins.T, multipliers)
        return by_piece[:, 0], free

    def _curvature(self, direction: Tensor) -> Tensor:
        """How Aᵀγ changes along a direction of z: the term that Gauss–Newton leaves out."""
        with recording():
            pulled = self.equations.pull_back(self.evaluation, self.weights)
            by_reading = torch.autograd.grad(
                pulled, self.evaluation.readings, direction, retain_graph=True, materialize_grads=True
            )
        return self.equations.to_latent(by_reading)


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


def differentiable(outcome: Outcome, *, keep_preconditioner: bool) -> Tensor:
    """The latent rows, joined to the graph of whatever the residuals use."""
    latent, equations, noise = outcome.latent, outcome.pieces.equations, outcome.pieces.noise
    if not torch.is_grad_enabled():
        return latent
    noises = [block.noise for block in equations.blocks if block.noise is not None]
    if outcome.evaluation.has_parameters or any(each.requires_grad for each in noises):
        misfit = outcome.evaluation.pieces + noise * outcome.weights[:, 0]
        pulled = equations.pull_back(outcome.evaluation, outcome.weights)
        latent = _Solved.apply(_Adjoint(outcome, keep_preconditioner), latent, misfit, pulled)
    message = "A solution has no gradient by its conditions' points. Detach them."
    return refusing_gradient(latent, [block.x for block in equations.blocks], message)
