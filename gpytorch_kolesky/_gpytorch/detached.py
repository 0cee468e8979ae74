"""Gradients of predictions whose training caches are detached, as they are by default.

Gradients by the test points are then right, and those by the hyperparameters or the training data would lack
a part. So asking for one raises. A plain `backward()` asks for everything: it raises only if there is nothing
else to want.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from .._kernels.autodiff import leaves_of


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, has_other_use: bool, like: Tensor, *causes: Tensor) -> Tensor:
        ctx.has_other_use = has_other_use
        return like.new_zeros(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, ...]:
        is_plain_backward = torch.autograd._is_checkpoint_valid()
        if not (ctx.has_other_use and is_plain_backward):
            raise NotImplementedError(
                "A prediction's gradient by the hyperparameters, learned features or the training data needs "
                "the graph of the training data. Predict inside `with "
                "gpytorch.settings.detach_test_caches(False):`."
            )
        return (None,) * len(ctx.needs_input_grad)


def guard_for(
    test: Tensor,
    train: Tensor,
    hyperparameters: Sequence[Tensor],
    derived: Sequence[Tensor] = (),
    data: Sequence[Tensor] = (),
) -> Callable[[Tensor], Tensor]:
    """A function that returns a prediction's tensor, with a gradient that is right or raises.

    `test` and `train` are the kernel's inputs, cut from one tensor, and `hyperparameters` its own tensors.
    `derived` are the training rows' mean and noise, and `data` the model's training inputs and targets.
    """
    if not torch.is_grad_enabled():
        return lambda result: result
    leaves = leaves_of([test])
    # A network's weights move the training inputs too; test points that are learned do not.
    weights = _moving(train, [leaf for leaf in leaves if isinstance(leaf, Parameter)])
    # Training points that are also the test points count as the latter: their slopes are what is meant.
    given = leaves_of(data)
    given = _without(given, _moving(test, given))
    others = _without([leaf for leaf in leaves_of(derived) if isinstance(leaf, Parameter)], leaves)
    causes = [*weights, *given, *others, *(tensor for tensor in hyperparameters if tensor.requires_grad)]
    has_other_use = bool(_without(leaves, causes))

    def guard(result: Tensor) -> Tensor:
        if not (causes and result.requires_grad):
            return result
        return result + _Guard.apply(has_other_use, result.detach(), *causes)

    return guard


def _without(tensors: Sequence[Tensor], excluded: Sequence[Tensor]) -> list[Tensor]:
    return [tensor for tensor in tensors if all(tensor is not other for other in excluded)]


def _moving(tensor: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """Those of the leaves by which the tensor has a gradient that is not zero."""
    if not (leaves and tensor.requires_grad):
        return []
    signs = torch.arange(1, tensor.numel() + 1, dtype=tensor.dtype, device=tensor.device).sin()
    moves = torch.autograd.grad(tensor, leaves, signs.reshape(tensor.shape), True, materialize_grads=True)
    return [leaf for leaf, move in zip(leaves, moves, strict=True) if move.any()]
