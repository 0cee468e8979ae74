"""The user's rate as a condition: the implicit part of one stage of a time step."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._problem.blocks import INSIDE, ResidualBlock, as_outputs
from .._problem.conditions import Condition, require_arguments
from .._problem.fields import FieldValues


class Rate(Condition):
    """u − h·rate(u, x, t), for each field that has a rate. The system subtracts what is known.

    As a plain condition, at the given `time`, h is the `span` of the whole run, which shows how far the
    equation carries information.
    """

    def __init__(self, x: Any, rate: Callable[..., Any], span: float, time: Tensor) -> None:
        super().__init__(x, None)
        self._label, self._rate, self._span, self._time = "the rate", rate, span, time
        self._evolves: tuple[int, ...] = ()

    def at(self, time: Tensor) -> "Rate":
        return self._with(_time=time)

    def _block(self, names: tuple[str, ...], orders: Sequence[int]) -> ResidualBlock:
        require_arguments(self._rate, [*(names or ["u"]), "x", "t"], "The rate")
        block = self.stage(self._time, self._span)
        block.trace(max(len(names), 1))  # which finds the fields that have a rate
        return dataclasses.replace(block, evolves=self._evolves)

    def stage(self, time: Tensor, step: float) -> ResidualBlock:
        def residual(fields: Sequence[FieldValues], x: Tensor) -> list[Tensor]:
            result = self._rate(
                *fields, x, time if type(time) is not Tensor else time.to(x.device, copy=True)
            )
            rates = list(result) if isinstance(result, list | tuple) else [result]
            if len(rates) != len(fields):
                raise ValueError(
                    f"The rate must return one tensor for each of {len(fields)} fields, not {len(rates)}."
                )
            self._evolves = tuple(number for number, rate in enumerate(rates) if rate is not None)
            checked = as_outputs([rates[number] for number in self._evolves], x.shape[0], "The rate")
            return [
                torch.sub(fields[f].value, rate.to(x.device), alpha=step)
                for f, rate in zip(self._evolves, checked, strict=True)
            ]

        return ResidualBlock(self._label, self._x, residual, INSIDE, evolves=self._evolves)
