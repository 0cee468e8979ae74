"""What all conditions share: their place, and the checks of their arguments."""

import inspect
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...._checks import as_points, as_real, require_finite
from ..._geometry import Domain, Nodes, Part
from ..blocks import SPLIT, ResidualBlock
from ..devices import across_devices
from ..fields import field_number


class Condition:
    """Something that the solution must meet at the points x, (n, d), or on a domain or a part of its
    boundary."""

    _place: Domain | Part | None = None
    _corners: ndarray | None = None  # a mask of the points that the solver put where conditions meet

    def __init__(self, x: Any, field: str | None) -> None:
        self._label, self._field = type(self).__name__, field
        if isinstance(x, Domain | Part):
            self._place = x
        else:
            self._x = as_points(x, f"The points of {self._label}")

    def _on(self, nodes: Nodes, shift: ndarray | None) -> Self:
        """The same condition on the points that the solver laid on its place."""
        return self._with(_place=None, _x=torch.from_numpy(nodes.x), _corners=nodes.corner)

    def _with(self, **changes: Any) -> Self:
        """A shallow copy with these attributes. A run makes thousands, and `copy.copy` is slow."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def _require_part(self) -> None:
        if isinstance(self._place, Domain):
            raise TypeError(f"{self._label} holds on a boundary. Pass domain.boundary(), not the domain.")

    def _block(self, names: tuple[str, ...], orders: Sequence[int]) -> ResidualBlock:
        """The residuals of this condition, for fields with these names. `orders` are the highest
        derivatives that the equation takes of each field."""
        raise NotImplementedError

    def _field_number(self, names: tuple[str, ...]) -> int:
        return field_number(names, self._field, self._label)

    def _per_point(self, values: Any, name: str) -> Tensor:
        return per_point(
            across_devices(values)(self._x) if callable(values) else values,
            self._x,
            f"{name} of {self._label}",
        )


def bounds_of(place: Domain | Part) -> ndarray:
    """(2, d): the corners of a box around a domain, or around the domains that a part bounds."""
    corners = np.concatenate(
        [own._region.bounds for own in (place._domains if isinstance(place, Part) else [place])]
    )
    return np.array([corners.min(0), corners.max(0)])


def is_complex(values: Any) -> bool:
    return (
        values.is_complex()
        if isinstance(values, Tensor)
        else isinstance(values, complex) or (isinstance(values, np.ndarray) and np.iscomplexobj(values))
    )


def per_point(values: Any, x: Tensor, name: str) -> Tensor:
    """(n,) float64, from a number or one value for each point."""
    if is_complex(values):
        raise TypeError(f"{name} must be real, but is complex. {SPLIT}")
    values = as_real(values, name).to(x.device, torch.float64)
    if values.shape not in ((), (1,), (len(x),), (len(x), 1)):
        raise ValueError(
            f"{name} must be a number or have shape ({len(x)},), one for each point, "
            f"but has shape {tuple(values.shape)}."
        )
    require_finite(values, name)
    return values.reshape(-1).expand(len(x))


def require_arguments(function: Any, names: Sequence[str], label: str) -> None:
    if not callable(function):
        raise TypeError(
            f"{label} must be a function of ({', '.join(names)}), but got {type(function).__name__}."
        )
    if not can_bind(function, names):
        raise TypeError(
            f"{label} must take {len(names)} arguments, ({', '.join(names)}), but takes "
            f"{inspect.signature(function)}."
        )


def can_bind(function: Any, names: Sequence[str]) -> bool:
    """Whether the function can be called with one positional argument for each of the names."""
    try:
        inspect.signature(function).bind(*names)
    except ValueError:  # some built-in functions have no signature
        return True
    except TypeError:
        return False
    return True


def as_conditions(conditions: Any) -> list[Condition]:
    listed = [conditions] if isinstance(conditions, Condition) else conditions
    if not isinstance(listed, list | tuple) or not all(isinstance(item, Condition) for item in listed):
        raise TypeError(
            "conditions must be a list of Interior, Dirichlet, Neumann, Boundary, Periodic and Observations, "
            f"but got {conditions!r}."
        )
    return list(listed)
