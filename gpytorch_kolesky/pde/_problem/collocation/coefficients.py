"""Refusing a jump in the k of `u.diffusion(k)`.

Autograd sees no gradient at a jump. The equation would then hold at every point and between them, and yet
the solution would carry a different flux on either side, which no estimate of the error could notice.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..blocks import INSIDE, describe
from ..fields import JUMP_REMEDY, with_gradient
from .cloud import neighbours
from .system import System

_JUMP = 5e-3  # of k; a smaller one changes the solution by less than an error that is warned of
_SUSPECTS = 64  # pairs of neighbours
_HALVINGS = 7  # a change within a hundredth of a spacing is a jump, however it is written


def require_continuous_coefficients(system: System, metric: ndarray) -> None:
    """Raise ValueError if the k of some `u.diffusion(k)` jumps between two neighbouring points."""
    for block, terms in zip(system.blocks, system.terms, strict=True):
        found: list[Callable] = []
        if block.stage == INSIDE and len(block.x) > 1 and any(term.order == 1 for term in terms):
            block.trace(len(system.space.fields), found)
        if found:
            x = block.x.detach().cpu().double()
            points = (x - x[0]).numpy() * metric
            near = neighbours(points, points, 2 * x.shape[1] + 1)[:, 1:]
            pairs = torch.from_numpy(np.stack(np.broadcast_arrays(np.arange(len(x))[:, None], near))).flatten(
                1
            )
            for k in found:
                _require_continuous(functools.partial(_on_device, k, block.x.device), x, pairs)


def _on_device(k: Callable, device: torch.device, x: Tensor) -> Tensor:
    return with_gradient(k, x.to(device)).cpu()


def _require_continuous(k: Callable[[Tensor], Tensor], x: Tensor, pairs: Tensor) -> None:
    """Bisect the `pairs`, (2, m), of the points x whose change of k its gradient explains least, and raise
    if that change stays. `k` gives values and gradients, (n, 1 + d)."""

    def unexplained(ends: Tensor, values: Tensor) -> Tensor:
        """Of the change along segments (2, m, d), what the gradient does not account for."""
        change = values[1, :, 0] - values[0, :, 0] - (values[..., 1:].mean(0) * (ends[1] - ends[0])).sum(1)
        return (change.abs() / values[..., 0].abs().amax(0)).nan_to_num(0.0, 0.0)

    values = k(x)
    suspects = pairs[:, unexplained(x[pairs], values[pairs]).argsort(descending=True)[:_SUSPECTS]]
    ends, values = x[suspects], values[suspects]
    first = unexplained(ends, values)
    if first.max() < _JUMP:
        return
    for _ in range(_HALVINGS):
        middle = ends.mean(0)
        found = k(middle)
        left = torch.stack([ends[0], middle]), torch.stack([values[0], found])
        right = torch.stack([middle, ends[1]]), torch.stack([found, values[1]])
        is_left = (unexplained(*left) > unexplained(*right))[:, None]
        ends, values = (torch.where(is_left, *halves) for halves in zip(left, right, strict=True))
    # A kink's share would have halved each time, and a k that falls to zero has no jump in its own values.
    changes, scale = (
        (values[1, :, 0] - values[0, :, 0]).abs(),
        k(x[suspects].flatten(0, 1))[:, 0].abs().reshape(2, -1).amax(0),
    )
    is_jump = (unexplained(ends, values) > torch.clamp(first / 2, min=_JUMP)) & (changes > first * scale / 2)
    if is_jump.any():
        raise ValueError(f"The k of u.diffusion(k) jumps at {describe(ends[0, is_jump][0])}. {JUMP_REMEDY}")
