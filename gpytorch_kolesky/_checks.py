"""Checks of arguments, shared by every entry point."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._errors import NotFiniteError


def as_real(values: Any, name: str) -> Tensor:
    """A floating-point tensor. Tensors and arrays keep their precision; the rest becomes float64."""
    if not isinstance(values, Tensor):
        try:
            # A copy, because torch refuses arrays with negative strides.
            values = torch.from_numpy(np.array(values))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array or a rectangular list of numbers, "
                f"but got a {type(values).__name__} that is not."
            ) from error
    if values.is_complex():
        raise TypeError(f"{name} must be real, but is complex. Treat the real and imaginary parts apart.")
    return values if values.is_floating_point() else values.double()


def require_finite(values: Tensor, name: str) -> None:
    """Raise `NotFiniteError`, with the first bad index, if the tensor holds NaN or an infinity."""
    if not values.numel() or math.isfinite(values.detach().abs().max()):
        return
    bad = (~torch.isfinite(values)).nonzero()
    where = f", the first at index {tuple(bad[0].tolist())}" if values.dim() else ""
    raise NotFiniteError(
        f"{name} must be finite, but {len(bad)} of its entries are NaN or infinite{where}. "
        "Remove or replace them."
    )


def as_points(x: Any, name: str = "x", *, batched: bool = False, allow_empty: bool = False) -> Tensor:
    """Finite points of shape (n, d), or (..., n, d) if `batched`. A vector is n points on a line."""
    points = as_real(x, name)
    if points.dim() == 1:
        points = points.unsqueeze(-1)
    if points.dim() < 2 or (points.dim() > 2 and not batched) or points.shape[-1] == 0:
        raise ValueError(f"{name} must have shape (n, d), one row per point, but has {tuple(points.shape)}.")
    if points.numel() == 0 and not allow_empty:
        raise ValueError(f"{name} is empty. Pass at least one point.")
    require_finite(points, name)
    return points


def as_number(value: Any, name: str, *, above: float | None = None, least: float | None = None) -> float:
    """A finite number, greater than `above` and no less than `least`."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {type(value).__name__}.")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {number}.")
    if above is not None and number <= above:
        bound = "positive" if above == 0 else f"greater than {above:g}"
        raise ValueError(f"{name} must be {bound}, but is {number:g}.")
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least:g}, but is {number:g}.")
    return number


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """An integer of at least `least`. Booleans and floats are refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)
