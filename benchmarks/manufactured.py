"""Manufactured solutions: SymPy puts a chosen solution into an operator, which gives the source."""

from collections.abc import Callable
from typing import Any

import sympy
import torch
from torch import Tensor

AXES, T = sympy.symbols("x y z", real=True), sympy.Symbol("t", real=True)
X, Y, Z = AXES
_FUNCTIONS = {name: getattr(torch, name) for name in ("sin", "cos", "tanh", "exp", "log", "atan2", "erf")}
_FUNCTIONS |= {"sqrt": lambda value: value**0.5, "Heaviside": lambda value, _=None: (value >= 0).double()}


class Symbolic:
    """An expression that an operator reads as it reads a field."""

    def __init__(self, value: Any, dim: int) -> None:
        self.value, self._dim = sympy.sympify(value), dim

    def d(self, *axes: int) -> Any:
        return self.value.diff(*(AXES[axis] for axis in axes))

    def laplacian(self) -> Any:
        return sum(self.d(axis, axis) for axis in range(self._dim))


def in_torch(expression: Any, dim: int) -> Callable[..., Tensor]:
    """A function of the points x, (n, dim), and perhaps of t."""
    function = sympy.lambdify([*AXES[:dim], T], sympy.N(expression), [_FUNCTIONS], cse=True)
    return lambda x, t=0.0: function(*x.T, torch.as_tensor(t, dtype=x.dtype)) + torch.zeros_like(x[:, 0])


def flux_condition(truth: Any, dim: int, transfer: float = 0.0) -> Callable[..., Tensor]:
    """The residual of ∂u/∂n + transfer·u = g that the truth meets, of u, x, the normals and perhaps t."""
    value, slopes = in_torch(truth, dim), [in_torch(sympy.diff(truth, axis), dim) for axis in AXES[:dim]]

    def residual(u: Any, x: Tensor, normal: Tensor, t: Any = 0.0) -> Tensor:
        flux = sum(normal[:, i] * (u.d(i) - slope(x, t)) for i, slope in enumerate(slopes))
        return flux + transfer * (u.value - value(x, t)) if transfer else flux

    return residual
