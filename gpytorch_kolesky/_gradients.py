"""Gradients that are not supported raise. They are never silently zero."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, result: Tensor, *causes: Tensor) -> Tensor:
        ctx.message = message
        return result.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise NotImplementedError(ctx.message)


def refusing_gradient(result: Tensor, causes: Sequence[Tensor], message: str) -> Tensor:
    """The result, but `backward` raises if it should have reached one of the causes."""
    causes = [cause for cause in causes if cause.requires_grad]
    return _Refuse.apply(message, result, *causes) if causes else result


def refuse_transforms() -> None:
    """Raise under tracing, forward mode and `torch.func`, to which our loops' results would be constants."""
    if torch.jit.is_tracing():
        raise NotImplementedError(
            "torch.jit.trace cannot record gpytorch-kolesky: the traced model would be wrong at new points. "
            "Store the model with torch.save, or trace it with the unwrapped kernel."
        )
    if forward_ad._current_level >= 0:
        raise NotImplementedError(
            "gpytorch-kolesky has no forward-mode derivatives, and would lose the tangents of dual tensors. "
            "Call it outside `dual_level`, and take gradients with torch.autograd.grad."
        )
    if torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "gpytorch-kolesky does not run under vmap or the other transforms of torch.func. Pass a batch of "
            "points, (..., n, d), and take gradients with torch.autograd.grad."
        )


def first_order_only(backward: Callable[..., tuple]) -> Callable[..., tuple]:
    """For a `backward` whose results cannot be differentiated again.

    torch's `once_differentiable` hangs its error on a dead end of the graph, which `autograd.grad` skips.
    """

    @functools.wraps(backward)
    def guarded(ctx: Any, *grads: Tensor) -> tuple:
        with torch.no_grad():
            results = backward(ctx, *grads)
        if not torch.is_grad_enabled():
            return results
        message = (
            "gpytorch-kolesky cannot differentiate twice through a factor or a solve. For higher derivatives "
            "by the points, ask for an operator such as D(0, 0)."
        )
        causes = [*grads, *ctx.saved_tensors]
        return tuple(
            None if result is None else refusing_gradient(result, causes, message) for result in results
        )

    return guarded
