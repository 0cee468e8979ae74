"""Kernels and means of measurements: a point, and a differential operator applied there."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from .._checks import as_points, as_real, require_finite
from .._differential import D, Partial, as_operators, expand, require_axes
from .autodiff import differentiate
from .derivatives import combined_derivatives, mixed_derivatives
from .matern import result_dtype
from .structure import EnclosingKernel, active_axes, require_smoothness

_ANY_AXES = tuple(range(4096))  # the points' dimension is not known until they come


def split_rows(rows: Tensor, operators: tuple[D, ...]) -> tuple[Tensor, tuple[Partial, ...], Tensor]:
    """The points (..., n, d), the partials that the operators use, and their weights (..., n, partials)."""
    dim = rows.shape[-1] - len(operators)
    if dim < 1:
        raise ValueError(
            f"A row holds a point and {len(operators)} coefficients, but these have only {rows.shape[-1]} "
            "columns. Build rows with `kernel.measure(x, operator)`."
        )
    partials, weights = expand(operators)
    require_axes(partials, dim)
    return rows[..., :dim], partials, rows[..., dim:].double() @ torch.as_tensor(weights, device=rows.device)


class DerivativeKernel(EnclosingKernel):
    """A kernel of derivatives of the GP whose kernel is `base_kernel`, which must be smooth enough."""

    def __init__(self, base_kernel: Kernel, partials: tuple[Partial, ...], **kwargs: Any) -> None:
        super().__init__("base_kernel", base_kernel, **kwargs)
        if any(isinstance(module, DerivativeKernel) for module in base_kernel.modules()):
            raise ValueError(
                "base_kernel already takes derivatives. List all operators in one MeasurementKernel."
            )
        require_smoothness(base_kernel, active_axes(base_kernel, _ANY_AXES), partials)


class MeasurementKernel(DerivativeKernel):
    """The covariance of any mix of values and derivatives of a GP.

    Its inputs are rows of shape (n, d + len(operators)): a point, then a coefficient for each operator.
    `measure` builds them.

    Args:
        base_kernel: the kernel of the function itself.
        operators: the operators that rows combine, such as `[D(), D(0), D(1)]`.
        **kwargs: those of any GPyTorch kernel, such as `active_dims`.
    """

    def __init__(self, base_kernel: Kernel, operators: Iterable[D], **kwargs: Any) -> None:
        operators = as_operators(operators)
        super().__init__(base_kernel, expand(operators)[0], **kwargs)
        self.operators = operators

    def measure(self, x: Any, operator: Any) -> Tensor:
        """Rows that measure the points x, (..., n, d).

        `operator` is a combination of this kernel's operators, or their coefficients: (len(operators),),
        or (..., n, len(operators)) for another combination at each point.
        """
        points = as_points(x, batched=True, allow_empty=True)
        require_axes(expand(self.operators)[0], points.shape[-1])
        given = self._coefficients_of(operator) if isinstance(operator, D) else operator
        coefficients = as_real(given, "The coefficients").to(points)
        require_finite(coefficients, "The coefficients")
        shape = (*points.shape[:-1], len(self.operators))
        if coefficients.dim() == 0 or coefficients.shape != shape[-coefficients.dim() :]:
            raise ValueError(
                f"The coefficients must have shape {shape}, one per point and operator, "
                f"but have {tuple(coefficients.shape)}."
            )
        return torch.cat([points, coefficients.expand(shape)], -1)

    def _coefficients_of(self, operator: D) -> np.ndarray:
        if operator in self.operators:
            return np.eye(len(self.operators))[self.operators.index(operator)]
        _, weights = expand([*self.operators, operator])
        coefficients = np.linalg.lstsq(weights[:-1].T, weights[-1])[0]
        size = np.abs(weights[-1]).max()
        if np.abs(coefficients @ weights[:-1] - weights[-1]).max() > 1e-12 * size:
            raise ValueError(
                f"{operator} is not a combination of this kernel's operators {list(self.operators)}. "
                "Add it to them."
            )
        return np.where(np.abs(coefficients) * np.abs(weights[:-1]).max(1) < 1e-15 * size, 0.0, coefficients)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        points1, partials, weights1 = split_rows(x1, self.operators)
        points2, _, weights2 = split_rows(x2, self.operators)
        result = combined_derivatives(self.base_kernel, points1, points2, partials, weights1, weights2, diag)
        return result.to(result_dtype(self, x1))


def gradient_partials(dim: int) -> tuple[Partial, ...]:
    """The value and then each first derivative, in `dim` dimensions."""
    return ((), *((axis,) for axis in range(dim)))


class GradKernel(DerivativeKernel):
    """The covariance of a GP's value and whole gradient, laid out as in GPyTorch's `RBFKernelGrad`.

    Each point of dimension d has d + 1 consecutive rows: the value, then each partial derivative.

    Args:
        base_kernel: the kernel of the function itself.
        **kwargs: those of any GPyTorch kernel, such as `active_dims`.
    """

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        super().__init__(base_kernel, gradient_partials(64), **kwargs)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return x1.shape[-1] + 1

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        partials = gradient_partials(x1.shape[-1])
        table = mixed_derivatives(self.base_kernel, x1, x2, partials, diag)
        if diag:
            result = torch.stack([table[p, p] for p in partials], -1).flatten(-2)
        else:
            rows = [torch.stack([table[p, q] for q in partials], -1).flatten(-2) for p in partials]
            result = torch.stack(rows, -2).flatten(-3, -2)
        return result.to(result_dtype(self, x1))


class MeasurementMean(Mean):
    """The mean of the rows of a `MeasurementKernel`: each row's operator applied to a mean function.

    Args:
        base_mean: the mean of the function itself, which autograd differentiates.
        operators: the kernel's operators, in the same order.
    """

    def __init__(self, base_mean: Mean, operators: Iterable[D]) -> None:
        if not callable(base_mean):
            raise TypeError(
                f"base_mean must be a GPyTorch mean, such as ConstantMean(), but got {base_mean!r}."
            )
        super().__init__()
        self.base_mean = base_mean
        self.operators = as_operators(operators)

    def forward(self, rows: Tensor) -> Tensor:
        points, partials, weights = split_rows(rows, self.operators)
        # Each member of a batched mean needs points of its own to be differentiated by.
        batch = self.base_mean(points[..., :1, :]).shape[:-1]
        derivatives = differentiate(self.base_mean, points.expand(*batch, *points.shape[-2:]), partials)
        return (
            (derivatives * weights).sum(-1).to(rows.dtype if rows.is_floating_point() else derivatives.dtype)
        )
