"""From the inputs of a kernel to its rows: their covariance, and where they lie."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy import ndarray
from torch import Tensor

from .._differential import D
from .._kernels.layout import derivative_part, is_local, layout_of, metric_of, outputs_per_input
from .._kernels.measurement import MeasurementKernel
from .._kernels.structure import Member, in_float64
from .._sparsity.plan import Layout
from .covariance import Covariance, amplitude_of, covariance_of


@dataclass(frozen=True)
class RowMaker:
    """Turns inputs, (n, d), into the t·n rows of scale · k(x, x), for one member of the kernel's batch."""

    kernel: Kernel  # a float64 twin
    member: Member
    scale: Tensor
    centre: Tensor  # (d,) subtracted from the inputs, to keep their digits
    has_value_column: bool = False  # the kernel has an operator D() more than the inputs have columns for

    @functools.cached_property
    def metric(self) -> ndarray:
        """(d,): a weight for each column of the inputs, under which near means correlated."""
        return metric_of(self.kernel, len(self.centre), self.member)

    @functools.cached_property
    def is_local(self) -> bool:
        """Whether the kernel is known to fall with the distance under `metric`."""
        return is_local(self.kernel, len(self.centre))

    @functools.cached_property
    def _derivative_part(self) -> Kernel | None:
        return (derivative_part(self.kernel, tuple(range(len(self.centre)))) or (None,))[0]

    def _padded(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, (0, len(self.centre) - x.shape[1])) if self.has_value_column else x

    def covariance(self, x: Tensor) -> Covariance:
        """The rows at the inputs x, (n, d)."""
        covariance = covariance_of(self.kernel, self._padded(x), centre=self.centre, member=self.member)
        is_unscaled = not self.scale.requires_grad and bool(self.scale == 1)
        return (
            covariance if is_unscaled else covariance.mixed(amplitude_of(self.scale.double()).reshape(1, 1))
        )

    def layout(self, x: Tensor) -> Layout:
        """Where the rows at the inputs x lie, and which of them are values."""
        return layout_of(self.kernel, self._padded(x).detach() - self._shift, self.metric)

    @functools.cached_property
    def _shift(self) -> Tensor:
        """Centring keeps digits when coordinates are far from zero. It must spare the coefficients."""
        return self.centre * torch.as_tensor(self.metric > 0, device=self.centre.device)

    def with_values(self) -> Self:
        """A maker for which `values_at` works, if the kernel is a `MeasurementKernel`, perhaps scaled."""
        if self.has_value_column or self._derivative_part is None:
            return self
        twin = in_float64(self.kernel)
        part, _ = derivative_part(twin, tuple(range(len(self.centre)))) or (None, None)
        enclosing = [
            module
            for module in twin.modules()
            if isinstance(module, Kernel) and part in list(module.modules())
        ]
        is_plain = all(module.active_dims is None and not hasattr(module, "kernels") for module in enclosing)
        if not (isinstance(part, MeasurementKernel) and is_plain):
            return self
        part.operators = (*part.operators, D())
        return replace(
            self, kernel=twin, centre=torch.nn.functional.pad(self.centre, (0, 1)), has_value_column=True
        )

    def values_at(self, x: Tensor) -> Covariance | None:
        """The function's own value at each input's point, if the kernel has such rows."""
        part = self._derivative_part
        if self.has_value_column and part is not None:
            coefficients = x.new_zeros(len(x), len(part.operators))
            coefficients[:, -1] = 1
            return self.covariance(
                torch.cat([x[:, : len(self.centre) - len(part.operators)], coefficients], 1)
            )
        if part is None or isinstance(part, MeasurementKernel):
            return None
        return self.covariance(x).take(np.arange(len(x)) * outputs_per_input(self.kernel, x))

    def proxies(self, x: Tensor) -> Covariance:
        """One row for each input, by which to compare inputs: the function's value, or its first output."""
        if (values := self.values_at(x)) is None:
            values = self.covariance(x)
        return (
            values if len(values) == len(x) else values.take(np.arange(0, len(values), len(values) // len(x)))
        )
