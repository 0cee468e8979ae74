"""Conditions that give a field's values or fluxes, exactly or with noise."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...._checks import as_real, require_finite
from ...._differential import D, as_operators, combine, require_axes, terms_of
from ..._geometry import Domain, Nodes, Part
from ..blocks import BOUNDARY, ResidualBlock
from ..devices import across_devices
from ..fields import FieldValues
from .base import Condition, bounds_of, is_complex, per_point


class _Prescribed(Condition):
    """A linear operator of one field equals given values."""

    _function: Callable[[Tensor], Any] | None = None  # that gave the values, if one did

    def _prescribe(self, value: Any) -> None:
        if self._place is None:
            self._value, self._function = (
                self._per_point(value, "The value"),
                value if callable(value) else None,
            )
        elif (
            callable(value) or is_complex(value) or as_real(value, f"The value of {self._label}").numel() == 1
        ):
            self._wanted = value
        else:
            raise ValueError(
                f"The solver chooses the points on a part, so the value of {self._label} there must be a "
                "number or a function of x."
            )

    def _on(self, nodes: Nodes, shift: ndarray | None) -> Self:
        placed = super()._on(nodes, shift)
        placed._prescribe(self._wanted)
        return placed

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def _prescribing(
        self, operator: Callable[[Sequence[FieldValues]], Tensor], fixes: int | None = None
    ) -> ResidualBlock:
        def elsewhere() -> Callable[[Sequence[FieldValues], Tensor], Tensor] | None:
            function = self._function
            # A closure's variables may have changed since it gave the values.
            if function is None or not torch.equal(self._per_point(function, "The value"), self._value):
                return None
            return lambda fields, x: operator(fields) - per_point(across_devices(function)(x), x, "The value")

        return ResidualBlock(
            self._label,
            self._x,
            lambda fields, _: operator(fields) - self._value,
            BOUNDARY,
            is_linear=True,
            fixes=fixes,
            corners=self._corners,
            elsewhere=functools.cache(elsewhere),
        )


class Dirichlet(_Prescribed):
    """u = value at the points x, (n, d), or on a part of a boundary.

    `value` is a number, a function of x or, for given points, a tensor (n,).
    """

    def __init__(self, x: Any, value: Any, *, field: str | None = None) -> None:
        super().__init__(x, field)
        self._require_part()
        self._prescribe(value)

    def _block(self, names: tuple[str, ...], orders: Sequence[int]) -> ResidualBlock:
        own = self._field_number(names)
        return self._prescribing(lambda fields: fields[own].value, fixes=own)


class Neumann(_Prescribed):
    """normal·∇u = value at the points x, (n, d), or on a part of a boundary.

    `normal` has shape (n, d) or (d,), and is used as given. A part knows its own.
    `value` is as for `Dirichlet`.
    """

    def __init__(self, x: Any, normal: Any = None, value: Any = None, *, field: str | None = None) -> None:
        super().__init__(x, field)
        self._require_part()
        if value is None or (normal is None) != (self._place is not None):
            raise TypeError(
                "Write Neumann(points, normal, value) for points, and Neumann(part, value=value) for a part "
                "of a boundary, which knows its normals."
            )
        if self._place is None:
            self._orient(normal)
        self._prescribe(value)

    def _on(self, nodes: Nodes, shift: ndarray | None) -> Self:
        placed = super()._on(nodes, shift)
        placed._orient(nodes.normal)
        return placed

    def _orient(self, normal: Any) -> None:
        count, dim = self._x.shape
        normal = as_real(normal, "The normal of Neumann").to(self._x.device, torch.float64)
        normal = normal.reshape(-1, 1) if dim == 1 and normal.dim() < 2 else normal
        if normal.shape not in ((dim,), (1, dim), (count, dim)):
            raise ValueError(
                f"The normal of Neumann must have shape ({count}, {dim}), but has {tuple(normal.shape)}."
            )
        require_finite(normal, "The normal of Neumann")
        if not normal.any(-1).all():
            raise ValueError(
                "A normal of Neumann is zero. Pass outward unit vectors, such as `points.normal`."
            )
        self._normal = normal.expand(count, dim)

    def _block(self, names: tuple[str, ...], orders: Sequence[int]) -> ResidualBlock:
        own, axes = self._field_number(names), range(self._x.shape[1])
        return self._prescribing(
            lambda fields: (torch.stack([fields[own].d(axis) for axis in axes], 1) * self._normal).sum(1)
        )


class Observations(Condition):
    """Noisy readings of a field, anywhere in the domain.

    Args:
        x: the points, (n, d); or a list of n domains and parts, whose means were read.
        values: the readings, (n,).
        noise: their variance in their own units squared, a number or (n,). None learns one number.
        field: which one was read, in a system.
        operator: what was read of it, such as `D(0)`; by default its value.
        t: in `evolve`, the time of each reading, a number or (n,).
    """

    _regions: Sequence[Domain | Part] = ()
    _operator, _times, _is_learned = None, None, False

    def __init__(
        self,
        x: Any,
        values: Any,
        *,
        noise: Any = 1e-6,
        field: str | None = None,
        operator: D | None = None,
        t: Any = None,
    ) -> None:
        if isinstance(x, Domain | Part):
            raise TypeError(
                "Observations are made at points, (n, d). For means over domains or parts, pass a list of "
                "those."
            )
        if isinstance(x, list | tuple) and any(isinstance(each, Domain | Part) for each in x):
            if callable(values) or not all(isinstance(each, Domain | Part) for each in x):
                raise TypeError(
                    "Means over regions need a list of only domains and parts, and a value for each."
                )
            self._regions, x = list(x), np.array([bounds_of(each).mean(0) for each in x])
        super().__init__(x, field)
        self._is_learned, self._values = noise is None, self._per_point(values, "The values")
        self._noise = self._per_point(0.0 if noise is None else noise, "The noise")
        if len(self._x) > 1 and not callable(values) and as_real(values, "values").shape == (1,):
            raise ValueError(f"Observations has {len(self._x)} points but 1 value. Pass one for each point.")
        if (self._noise < 0).any():
            raise ValueError("The noise of Observations is a variance and cannot be negative.")
        if operator is not None:
            self._operator = terms_of(as_operators([operator])[0])  # as plain values, for pickles
            require_axes(self._operator, self._x.shape[1])
        if t is not None:
            self._times = self._per_point(t, "The time t")
            if (self._times < 0).any() or self._times.requires_grad:
                raise ValueError("The times t of Observations must be from 0 on, and can have no gradient.")

    @property
    def _read(self) -> D:
        return D() if self._operator is None else combine(self._operator.items())

    def _with_noise(self, noise: Tensor) -> Self:
        return self._with(_noise=noise)

    def _block(self, names: tuple[str, ...], orders: Sequence[int]) -> ResidualBlock:
        own, operator = self._field_number(names), self._read
        return ResidualBlock(
            self._label,
            self._x,
            lambda fields, _: fields[own]._read(operator) - self._values,
            BOUNDARY,
            self._noise,
            is_linear=True,
        )
