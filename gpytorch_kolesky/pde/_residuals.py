"""Calling a block's residual: finding what it reads, and checking what it returns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._differential import D, require_axes, terms_of
from ._conditions import Block
from ._fields import FieldValues


class Reading(NamedTuple):
    field: int
    operator: D

    @property
    def order(self) -> int:
        return max(map(len, terms_of(self.operator)))


def call(block: Block, fields: int, read: Callable[[Reading], Tensor], x: Tensor | None = None) -> Tensor:
    """The block's residuals, (equations, n), in float64 on the CPU."""
    x = block.x if x is None else x

    def reader(field: int, operator: D) -> Tensor:
        # Copies, so that a residual may work in place.
        return read(Reading(field, operator)).to(x.device).clone()

    views = [FieldValues(functools.partial(reader, field), x.shape[1]) for field in range(fields)]
    return stacked(block.residual(views, x.detach().clone()), len(x), f"The residual of {block.label}")


def stacked(result: object, count: int, name: str) -> Tensor:
    outputs: list[Any] = list(result) if isinstance(result, list | tuple) else [result]
    for output in outputs or [None]:
        if not isinstance(output, Tensor) or output.is_complex():
            raise TypeError(
                f"{name} must return a real tensor or a list of them, but returned {type(output).__name__}."
            )
        if output.shape != (count,):
            raise ValueError(
                f"{name} must return shape ({count},), one value for each point, but returned "
                f"{tuple(output.shape)}. Use x[:, 0], not x[:, :1]; return several equations as a list."
            )
    return torch.stack([output.to("cpu", torch.float64) for output in outputs])


def readings_of(block: Block, fields: int) -> tuple[Reading, ...]:
    """What the residual reads, from one trial call."""
    found: dict[Reading, None] = {}

    def read(reading: Reading) -> Tensor:
        require_axes(terms_of(reading.operator), block.x.shape[1])
        found[reading] = None
        return torch.zeros(len(block.x), dtype=torch.float64)

    call(block, fields, read)
    if not found:
        raise ValueError(
            f"The residual of {block.label} reads nothing of the unknown, such as u.value or u.d(0)."
        )
    return tuple(found)


def lookup(block: Block, readings: tuple[Reading, ...], values: Tensor) -> Callable[[Reading], Tensor]:
    """Reads from `values`, (readings, n)."""
    known = dict(zip(readings, values.unbind(0), strict=True))

    def read(reading: Reading) -> Tensor:
        if reading not in known:
            raise ValueError(
                f"The residual of {block.label} now reads {reading.operator}, which it did not on its first "
                "call. It must read the same derivatives every time; choose between them with torch.where."
            )
        return known[reading]

    return read


def describe(point: Tensor) -> str:
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in point.tolist())})"
