"""The one condition that joins two points."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import torch
from numpy import ndarray
from torch import Tensor

from ...._checks import as_points
from ...._sparsity.plan import distinct_rows
from ..._geometry import Nodes, Part
from ..blocks import BOUNDARY, ResidualBlock
from ..fields import FieldValues
from .base import Condition


class Periodic(Condition):
    """The solution is the same at x[i] and at y[i], both (n, d).

    So are its derivatives along y[i] − x[i], up to one below the equation's order. x and y may also be two
    parts of a boundary that differ by a translation.
    """

    _image: Part | None = None

    def __init__(self, x: Any, y: Any, *, field: str | None = None) -> None:
        super().__init__(x, field)
        self._require_part()
        if isinstance(x, Part) != isinstance(y, Part):
            raise TypeError(
                "Periodic pairs two parts of a boundary, or two lists of points, but got one of each."
            )
        if isinstance(y, Part):
            self._image = y
        else:
            self._pair(y)

    def _on(self, nodes: Nodes, shift: ndarray | None) -> Self:
        rows, _ = distinct_rows(nodes.x)
        placed = super()._on(nodes._replace(x=nodes.x[rows], corner=nodes.corner[rows]), shift)
        placed._pair(placed._x + torch.from_numpy(shift))
        return placed

    def _pair(self, y: Any) -> None:
        y = as_points(y, "The points of Periodic")
        if y.shape != self._x.shape:
            raise ValueError(
                f"Periodic pairs points, but x is {tuple(self._x.shape)} and y is {tuple(y.shape)}."
            )
        shift = (y.double() - self._x.double()).detach()
        if not shift.any(1).all():
            raise ValueError("Periodic pairs a point with itself. Pass the two opposite sides as x and y.")
        self._direction = (shift / shift.norm(dim=1, keepdim=True)).repeat(2, 1)
        self._x = torch.cat([self._x, y])

    def _block(self, names: tuple[str, ...], orders: Sequence[int]) -> ResidualBlock:
        own, direction = self._field_number(names), self._direction
        sign = direction.new_tensor([1.0, -1.0]).repeat_interleave(len(direction) // 2)
        axes = [axis for axis in range(direction.shape[1]) if direction[:, axis].abs().max() > 1e-12]

        def along(field: FieldValues, order: int) -> Tensor:
            result = torch.zeros_like(sign)
            for partial in itertools.combinations_with_replacement(axes, order):
                ways = math.factorial(order) / math.prod(map(math.factorial, Counter(partial).values()))
                result = result + ways * direction[:, list(partial)].prod(1) * field.d(*partial)
            return sign * result

        def residual(fields: Sequence[FieldValues], _: Tensor) -> list[Tensor]:
            return [along(fields[own], order) for order in range(max(orders[own], 1))]

        return ResidualBlock(self._label, self._x, residual, BOUNDARY, is_linear=True, pairs=own)
