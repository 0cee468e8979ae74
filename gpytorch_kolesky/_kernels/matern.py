"""The Matérn kernel, up to the smoothness that fourth-order equations need."""

import functools
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .radial import profile, rate

SMOOTHNESSES = (0.5, 1.5, 2.5, 3.5, 4.5, 5.5)


class MaternKernel(Kernel):
    """The Matérn kernel with GPyTorch's scaling. It supports derivatives of order below `nu`.

    Args:
        nu: 0.5, 1.5, 2.5, 3.5, 4.5 or 5.5.
        **kwargs: those of any GPyTorch kernel, such as `ard_num_dims` and `batch_shape`.
    """

    has_lengthscale = True

    def __init__(self, nu: float = 2.5, **kwargs: Any) -> None:
        if nu not in SMOOTHNESSES:
            raise ValueError(f"nu must be one of {SMOOTHNESSES}, but is {nu!r}. Beyond those use RBFKernel.")
        super().__init__(**kwargs)
        self.nu = float(nu)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        scales = rate(self.nu) / self.lengthscale.double().expand(*self.lengthscale.shape[:-1], x1.shape[-1])

        def square_along(axis: int) -> Tensor:
            a, b, scale = x1[..., axis].double(), x2[..., axis].double(), scales[..., axis]
            return (
                (a - b) * scale if diag else (a[..., :, None] - b[..., None, :]) * scale[..., None]
            ).square()

        squares = map(square_along, range(x1.shape[-1]))  # one axis at a time, to spare memory
        if last_dim_is_batch:
            squared = torch.stack(list(squares), -2 if diag else -3)
        else:
            squared = functools.reduce(torch.add, squares)
        return profile(squared / 2, self.nu).to(result_dtype(self, x1))


def result_dtype(kernel: Kernel, x: Tensor) -> torch.dtype:
    """We compute in float64 and return the points' precision, or the kernel's for integer points."""
    return x.dtype if x.is_floating_point() else kernel.dtype
