"""A model's parameters as one vector of coordinates in which a step means the same in any units."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

# Distances from a bound, as shares of the bound: the least at which differences still see a value move,
# and that within which the value is linear in exp(±u).
_LEAST_GAP, _CLOSE = 1e-10, 1e-2


@dataclass(frozen=True, eq=False)
class Parameter:
    """A raw tensor and its constraint.

    A value v between the bounds a and b has the coordinate log(v − a) − log(b − v), less the term of any
    bound that is infinite. So a change of units shifts the coordinate, where it would bend GPyTorch's
    softplus. A value without bounds is its own coordinate.
    """

    name: str  # as in `named_parameters`, without "raw_"
    raw: Tensor
    constraint: Any

    @property
    def value(self) -> Tensor:
        return self.raw if self.constraint is None else self.constraint.transform(self.raw)

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """Each of the raw tensor's shape, in float64."""
        ends = (-math.inf, math.inf) if self.constraint is None else self.constraint
        lower, upper = (torch.as_tensor(end, dtype=torch.float64, device=self.raw.device) for end in ends)
        return lower.expand(self.raw.shape), upper.expand(self.raw.shape)

    @torch.no_grad()
    def assign(self, value: Tensor | float, margin: float = _LEAST_GAP) -> None:
        """Take this value, or the nearest one that is inside the bounds by this share of them."""
        value = self._inside(torch.as_tensor(value, dtype=torch.float64, device=self.raw.device), margin)
        self.raw.copy_(value if self.constraint is None else self.constraint.inverse_transform(value))

    def _inside(self, value: Tensor, margin: float = _LEAST_GAP) -> Tensor:
        lower, upper = self.bounds
        sizes = (end.abs().minimum(upper - lower).nan_to_num(posinf=0) for end in (lower, upper))
        return value.clamp(lower + margin * next(sizes) + 1e-300, upper - margin * next(sizes) - 1e-300)

    def sides(self) -> Tensor:
        """1 where a value is close above its lower bound, −1 where close below its upper one, and else 0."""
        value = self.value.detach().double()
        return (self._inside(value, _CLOSE) - value).sign()

    def _gaps(self) -> tuple[Tensor, Tensor, Tensor]:
        (lower, upper), value = self.bounds, self._inside(self.value.detach().double())
        return value, value - lower, upper - value

    def is_bounded(self) -> Tensor:
        lower, upper = self.bounds
        return lower.isfinite() | upper.isfinite()

    def coordinates(self) -> Tensor:
        value, below, above = self._gaps()
        logs = below.log().nan_to_num(posinf=0) - above.log().nan_to_num(posinf=0)
        return torch.where(self.is_bounded(), logs, value)

    def move_to(self, coordinates: Tensor) -> None:
        lower, upper = self.bounds
        from_lower = torch.where(
            upper.isfinite(), lower + (upper - lower) * coordinates.sigmoid(), lower + coordinates.exp()
        )
        from_upper = torch.where(upper.isfinite(), upper - (-coordinates).exp(), coordinates)
        self.assign(torch.where(lower.isfinite(), from_lower, from_upper))

    def slopes(self) -> Tensor:
        """The derivative of each value by its coordinate."""
        _, below, above = self._gaps()
        return torch.where(self.is_bounded(), 1 / (1 / below + 1 / above), 1.0)

    def by_coordinates(self, by_raw: Tensor | None) -> Tensor:
        """A gradient by the coordinates, from that by the raw tensor."""
        if by_raw is None:
            return torch.zeros_like(self.raw, dtype=torch.float64)
        (stretch,) = torch.autograd.grad(self.value.sum(), self.raw)
        return torch.where(stretch != 0, by_raw * (self.slopes() / stretch), 0.0)


def parameters_of(model: Any) -> list[Parameter]:
    """All of them, the frozen ones too."""
    found = []
    for name, raw, constraint in model.named_parameters_and_constraints():
        path, dot, own = name.rpartition(".")
        found.append(Parameter(path + dot + own.removeprefix("raw_"), raw, constraint))
    return found


class Coordinates:
    """Some parameters' coordinates, flattened and joined into a *point*."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = list(parameters)
        self.is_bounded = _joined([each.is_bounded() for each in parameters]).astype(bool)

    def __len__(self) -> int:
        return len(self.is_bounded)

    def point(self) -> ndarray:
        return _joined([each.coordinates() for each in self.parameters])

    def sides(self) -> ndarray:
        return _joined([each.sides() for each in self.parameters])

    def slopes(self) -> ndarray:
        return _joined([each.slopes() for each in self.parameters])

    def split(self, vector: ndarray) -> Iterator[tuple[Parameter, Tensor]]:
        """Each parameter with its part of the vector, in its own shape."""
        parts = torch.tensor(vector).split([each.raw.numel() for each in self.parameters])
        for each, part in zip(self.parameters, parts, strict=True):
            yield each, part.reshape(each.raw.shape).to(each.raw.device)

    def move_to(self, point: ndarray) -> None:
        for each, coordinates in self.split(point):
            each.move_to(coordinates)

    def gradient(self, value: Tensor) -> ndarray:
        """Of a number that was computed from the parameters. Their `grad` stays as it is."""
        raws = [each.raw for each in self.parameters]
        if not (raws and value.requires_grad):
            return np.zeros(len(self))
        by_raw = torch.autograd.grad(value, raws, allow_unused=True)
        return _joined(
            [each.by_coordinates(part) for each, part in zip(self.parameters, by_raw, strict=True)]
        )


def _joined(tensors: list[Tensor]) -> ndarray:
    return np.concatenate([np.zeros(0), *(each.detach().cpu().numpy().ravel() for each in tensors)])


class Snapshot:
    """The values that a model's trainable parameters have now."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._values = [(raw, raw.detach().clone()) for raw in model.parameters() if raw.requires_grad]

    @torch.no_grad()
    def restore(self) -> None:
        for raw, value in self._values:
            raw.copy_(value)


@contextlib.contextmanager
def in_double_precision(model: Any) -> Iterator[None]:
    """For the time being, all of the model's tensors and its data are float64.

    The last steps of a fit gain a thousandth of a nat, which float32 cannot see in a sum over many rows.
    """
    with contextlib.ExitStack() as undo:
        for raw in model.parameters():
            if raw.is_floating_point() and raw.dtype != torch.float64:
                undo.callback(_cast, raw, raw.dtype)
                _cast(raw, torch.float64)
        for module in model.modules():
            for holder in (vars(module), module._buffers):
                for name, held in list(holder.items()):
                    if (doubled := _doubled(held)) is not held:
                        undo.callback(_put_back, holder, name, held, doubled)
                        holder[name] = doubled
        yield


def _cast(raw: Tensor, dtype: torch.dtype) -> None:
    raw.data = raw.data.to(dtype)


def _doubled(held: Any) -> Any:
    if type(held) in (tuple, list):
        parts = [_doubled(each) for each in held]
        return held if all(a is b for a, b in zip(parts, held, strict=True)) else type(held)(parts)
    return held.double() if type(held) is Tensor and held.is_floating_point() else held


def _put_back(holder: dict[str, Any], name: str, original: Any, doubled: Any) -> None:
    """The original, unless `forward` has changed the tensor, as it does running statistics."""
    now = holder.get(name)
    has_changed = (
        isinstance(original, Tensor) and isinstance(now, Tensor) and (now is not doubled or now._version)
    )
    holder[name] = now.to(original.dtype) if has_changed else original  # type: ignore[union-attr]
