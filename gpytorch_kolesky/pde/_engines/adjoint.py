"""Gradients through a solve, by the implicit function theorem: dz = −F′(z)⁻¹ ∂F/∂θ dθ.

The backward pass is one transposed solve, after which autograd goes on through the user's own residuals.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._gradients import first_order_only, refusing_gradient
from .base import State


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, adjoint: Callable, latent: Tensor, *stationary: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        ctx.save_for_backward(stationary[0])
        return latent.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.adjoint(grad)


def differentiable(state: State, *, is_kept_long: bool = False) -> Tensor:
    """The state's latent rows, (rows, 1), joined to the graph of whatever its residuals use."""
    latent = state.latent
    if not torch.is_grad_enabled():
        return latent
    if stationary := state.stationarity():
        latent = _Solved.apply(state.adjoint(is_kept_long=is_kept_long), latent, *stationary)
    message = "A solution has no gradient by its conditions' points. Detach them."
    return refusing_gradient(latent, [block.x for block in state.system.blocks], message)
