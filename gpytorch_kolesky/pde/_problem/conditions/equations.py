"""Conditions whose residual the user writes."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from numpy import ndarray
from torch import Tensor

from ..._geometry import Nodes
from ..blocks import BOUNDARY, INSIDE, ResidualBlock
from ..devices import across_devices
from ..fields import FieldValues
from .base import Condition, can_bind, require_arguments


class _Equation(Condition):
    _stage: int
    _normal: Tensor | None = None

    def __init__(self, x: Any, residual: Callable[..., Any], *, field: str | None = None) -> None:
        super().__init__(x, field)
        if not callable(residual):
            raise TypeError(
                f"The residual of {self._label} must be a function, such as lambda u, x: u.laplacian()."
            )
        self._residual = residual

    def _block(self, names: tuple[str, ...], orders: Sequence[int]) -> ResidualBlock:
        numbers = range(max(len(names), 1)) if self._field is None else [self._field_number(names)]
        arguments = [*(names[number] if names else "u" for number in numbers), "x"]
        label, normal = f"The residual of {self._label}", self._normal
        # A parameter with a default is the user's own, as in lambda u, x, k=k.
        if normal is not None and can_bind(self._residual, arguments):
            normal = None
        require_arguments(self._residual, arguments if normal is None else [*arguments, "normal"], label)

        function = across_devices(self._residual)

        def residual(fields: Sequence[FieldValues], x: Tensor) -> Any:
            return function(*(fields[i] for i in numbers), x, *([] if normal is None else [normal.clone()]))

        return ResidualBlock(self._label, self._x, residual, self._stage, corners=self._corners)


class Interior(_Equation):
    """The equation: `residual(u, x)` is zero at the points x, (n, d), or throughout a domain.

    The residual is plain torch code that treats each point on its own. It reads `u.value`, `u.d(0, 1)`,
    `u.laplacian()` and `u.diffusion(k)`, and returns a tensor of shape (n,) or a list of them. In a system it
    takes one argument for each field and then x, or only the field that `field` names.
    """

    _stage = INSIDE


class Boundary(_Equation):
    """Any boundary condition, such as Robin's or a nonlinear one, or one that joins two materials' fields.

    The residual is as for `Interior`. On a part of a boundary it may take the outward normals, (n, d), last.
    """

    _stage = BOUNDARY

    def __init__(self, x: Any, residual: Callable[..., Any], *, field: str | None = None) -> None:
        super().__init__(x, residual, field=field)
        self._require_part()

    def _on(self, nodes: Nodes, shift: ndarray | None) -> Self:
        placed = super()._on(nodes, shift)
        placed._normal = torch.from_numpy(nodes.normal)
        return placed
