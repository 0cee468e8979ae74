"""The coefficients on which a model's mean depends linearly, and the design matrix that they multiply."""

from collections.abc import Sequence
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .parameters import Parameter

# A column counts as a combination of others if less than this share of its length is left beside them.
# It is well above the rounding, and low enough for the square of a date to count beside the date.
COLLINEAR = 1e-12


class Trend:
    """Xβ, for the design X, (rows, coefficients), and the `parameters` that hold β.

    All algebra is done on the orthonormal `basis` Q of X's columns, which no change of a covariate's units
    or offset affects. Moving by Qc changes β by `to_coefficients` @ c.
    """

    def __init__(self, parameters: Sequence[Parameter], design: Tensor) -> None:
        self.parameters = list(parameters)
        lengths = design.norm(dim=0)
        lengths = torch.where(lengths > 0, lengths, 1.0)
        left, singular, right = torch.linalg.svd(design / lengths, full_matrices=False)
        kept = singular > COLLINEAR
        self.basis = left[:, kept]
        self.to_coefficients = right[kept].T / singular[kept] / lengths[:, None]
        self._to_weights = singular[kept, None] * right[kept] * lengths
        # (coefficients,): true for those that others can stand in for.
        self.is_redundant = right[kept].square().sum(0) < 1 - COLLINEAR**0.5

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def split(self, vector: Tensor) -> list[tuple[Parameter, Tensor]]:
        """Each parameter with its part of a vector over the coefficients."""
        parts = vector.split([each.raw.numel() for each in self.parameters])
        return [
            (each, part.reshape(each.raw.shape)) for each, part in zip(self.parameters, parts, strict=True)
        ]

    def weights(self) -> Tensor:
        """The c for which Xβ = Qc."""
        parts = [each.raw.detach().flatten() for each in self.parameters]
        return self._to_weights @ torch.cat([self.basis.new_zeros(0), *parts])

    @torch.no_grad()
    def move_by(self, weights: Tensor) -> None:
        """Add `basis @ weights` to the mean."""
        for each, change in self.split(self.to_coefficients @ weights):
            each.raw.add_(change)


def find_trend(model: Any, free: Sequence[Parameter], mean: Tensor, covariance: LinearOperator) -> Trend:
    """Of those `free` parameters that enter only the mean, linearly, and have no constraint or prior.

    The mean, (rows,), and the covariance carry their graphs, from which all of this is read.
    """
    others = [
        *covariance.representation(),
        *(closure(module) for _, module, _, closure, _ in model.named_priors()),
    ]
    total = sum(each.sum() for each in others if each.requires_grad)
    linear = [
        each
        for each in free
        if each.constraint is None and _slope(total, each) is None and _is_linear(mean, each)
    ]
    # The gradient of mean·v by a coefficient is its column times v, so its own gradient by v is the column.
    probe = torch.zeros_like(mean, requires_grad=True)
    columns = [
        torch.autograd.grad(entry, probe, retain_graph=True)[0]
        for each in linear
        for entry in torch.autograd.grad(mean @ probe, each.raw, create_graph=True)[0].flatten()
    ]
    return Trend(linear, torch.stack(columns, 1) if columns else mean.new_zeros(len(mean), 0))


def _slope(total: Any, parameter: Parameter, create_graph: bool = False) -> Tensor | None:
    if not getattr(total, "requires_grad", False):
        return None
    return torch.autograd.grad(
        total, parameter.raw, retain_graph=True, create_graph=create_graph, allow_unused=True
    )[0]


def _is_linear(mean: Tensor, parameter: Parameter) -> bool:
    """Whether the mean's derivative by it depends on no trainable parameter."""
    try:
        slope = _slope(mean.sum(), parameter, create_graph=True)
    except RuntimeError:  # an operation with no second derivative
        return False
    return slope is not None and not slope.requires_grad
