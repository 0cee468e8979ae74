"""Calling a residual away from its own points, although it holds data for those points alone.

Users are told to compute an expensive source term once, outside the residual. The solver still needs the
equation at the points of flux conditions, and between the points to judge its error. There it interpolates
every tensor that has one entry for each of the residual's own points, as torch meets it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .blocks import ResidualBlock
from .fields import FieldValues


class _Resampling(TorchFunctionMode):
    def __init__(self, count: int, resample: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._count, self._resample = count, resample

    def _converted(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._converted, item))
        if isinstance(item, Tensor) and item.shape[:1] == (self._count,):
            return self._resample(item)
        return item

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._converted(item) for name, item in (kwargs or {}).items()}
        return function(*self._converted(args), **named)


def _runs(block: ResidualBlock, fields: int) -> bool:
    try:
        block.trace(fields)
    except Exception:  # It ran on its own points, so whatever it raises means that it needs them.
        return False
    return True


def mover(
    block: ResidualBlock, fields: int, x: Tensor, resample: Callable[[Tensor], Tensor] | None
) -> Callable[[ResidualBlock], ResidualBlock] | None:
    """What moves this block, or the same one at another time, to the points x. None if it cannot be moved.

    `resample` takes data from the block's points to x. There must be more or fewer of x than of those.
    """
    count = len(block.x)
    # Held data would broadcast against a single point, so the trial has at least two.
    trial = x[:1].expand(3 if count == 2 else 2, -1) if len(x) == 1 else x
    if _runs(dataclasses.replace(block, x=trial), fields):
        return lambda own: dataclasses.replace(own, x=x, corners=None)
    if resample is None:
        return None

    def move(own: ResidualBlock) -> ResidualBlock:
        def residual(views: Sequence[FieldValues], at: Tensor) -> Any:
            with _Resampling(count, resample):
                return own.residual(views, at)

        return dataclasses.replace(own, x=x, corners=None, residual=residual)

    return move if _runs(move(block), fields) else None
