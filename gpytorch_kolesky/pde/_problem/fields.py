"""What a residual function sees of an unknown field."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._differential import D, laplacian
from ..._kernels.autodiff import differentiate
from ..._kernels.measurement import gradient_partials
from ..._kernels.structure import require_kernel
from .devices import across_devices

# A run reads the same few operators thousands of times.
_partial, _laplacian = functools.lru_cache(256, typed=True)(D), functools.cache(laplacian)
JUMP_REMEDY = (
    "If k jumps, give each material a field of its own, and join them by a Boundary that equates their "
    "values and their fluxes."
)


class FieldValues:
    """A field at a condition's points. Each term that it gives is a float64 tensor of shape (n,)."""

    def __init__(
        self, read: Callable[[D], Tensor], x: Tensor, coefficients: list[Callable] | None = None
    ) -> None:
        """The functions that `diffusion` is given are added to `coefficients`."""
        self._read, self._x, self._coefficients = read, x, [] if coefficients is None else coefficients

    @property
    def value(self) -> Tensor:
        return self._read(_partial())

    def d(self, *axes: int) -> Tensor:
        """A partial derivative: `u.d(0, 1)` is ∂₀∂₁u."""
        return self._read(_partial(*axes))

    def laplacian(self) -> Tensor:
        return self._read(_laplacian(self._x.shape[1]))

    def diffusion(self, k: Any) -> Tensor:
        """∇·(k∇u), where k is a number, a smooth torch function of x, or another field."""
        dim = self._x.shape[1]
        if isinstance(k, FieldValues):
            value, gradient = k.value, [k.d(axis) for axis in range(dim)]
        elif callable(k):
            self._coefficients.append(k)
            value, *gradient = with_gradient(k, self._x).unbind(1)
        elif isinstance(k, Tensor | np.ndarray) and math.prod(k.shape) > 1:
            raise TypeError(
                "u.diffusion(k) needs the gradient of k, so k must be a number, a torch function of x or a "
                "field, not values at the points."
            )
        else:
            return self.laplacian() * k
        return sum((part * self.d(axis) for axis, part in enumerate(gradient)), value * self.laplacian())


def with_gradient(k: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """A coefficient k and its gradient at the points x, (n, d), as (n, 1 + d)."""

    def checked(at: Tensor) -> Tensor:
        values = torch.as_tensor(across_devices(k)(at)).to(at.device)
        if values.shape not in ((), (len(at),)):
            raise ValueError(
                f"The k of u.diffusion(k) must return shape ({len(at)},), but returned {tuple(values.shape)}."
            )
        if not values.requires_grad and (values != values.flatten()[0]).any():
            raise ValueError(
                "Autograd finds no gradient of the k of u.diffusion(k), although k varies. Write it in "
                "torch. " + JUMP_REMEDY
            )
        return values.expand(len(at))

    return differentiate(checked, x.detach(), gradient_partials(x.shape[1]))


class Constant:
    """In place of a field's kernel: the field is one unknown number, of any magnitude.

    A residual reads it as `k.value`, and `solution["k"](x)` gives it at any x.
    """

    def __repr__(self) -> str:
        return "Constant()"


def field_number(names: tuple[str, ...], field: str | None, what: str) -> int:
    """Which of the fields is meant. `names` is empty for the one field of a scalar problem."""
    if field is None:
        if len(names) > 1:
            raise ValueError(f"There are several fields, so {what} needs field=, one of {list(names)}.")
        return 0
    if field not in names:
        known = (
            f"The fields are {list(names)}" if names else "Name the fields with kernel={name: kernel, ...}"
        )
        raise ValueError(f"Unknown field {field!r} in {what}. {known}.")
    return names.index(field)


class Unknowns(NamedTuple):
    """The fields' names, none for a scalar problem, and what the user gave for each."""

    names: tuple[str, ...]
    kernels: list[Kernel | Constant | None]

    @classmethod
    def of(cls, kernel: Any) -> "Unknowns":
        """From the argument `kernel=`: a kernel, None, or a dict of those and of `Constant`s by field."""
        if isinstance(kernel, dict) and not (kernel and all(isinstance(name, str) for name in kernel)):
            raise TypeError('A dict of kernels needs names as keys, as in {"u": kernel, "v": None}.')
        own = cls(tuple(kernel), list(kernel.values())) if isinstance(kernel, dict) else cls((), [kernel])
        for each in own.kernels:
            if each is Constant:
                raise TypeError("An unknown number is pde.Constant(), with the parentheses.")
            if each is not None and not isinstance(each, Constant):
                require_kernel(each)
        if all(isinstance(each, Constant) for each in own.kernels):
            raise ValueError('A Constant needs a field beside it, as in {"u": None, "k": pde.Constant()}.')
        return own
