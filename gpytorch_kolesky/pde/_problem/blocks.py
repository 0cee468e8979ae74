"""A condition as the solver sees it: a function that gives residuals at points."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..._differential import D, require_axes, terms_of
from .fields import FieldValues

# The stages of the maximin order. Boundary data and observations screen the equation, so they come first.
BOUNDARY, INSIDE = 0, 1

SPLIT = (
    "Fields are real, so split u = a + ib into two: pass kernel={'a': None, 'b': None}, write "
    "z = torch.complex(a.value, b.value) and likewise for the derivatives, and return [r.real, r.imag] for a "
    "complex result r. Give each part its own data, as in Dirichlet(x, g.real, field='a')."
)


class Term(NamedTuple):
    """What a residual reads at each of its points: a linear operator applied to a field, such as Δu."""

    field: int
    operator: D

    @property
    def order(self) -> int:
        return max(map(len, terms_of(self.operator)))


@dataclass(frozen=True)
class ResidualBlock:
    """The residuals of one condition: `outputs` of them at each of n points.

    Attributes:
        label: the condition's name, for messages.
        x: the points, (n, d).
        residual: maps the fields and x to a tensor (n,) or a list of them.
        stage: `BOUNDARY` or `INSIDE`.
        noise: the variances of observations, (n,). None where the residuals must vanish.
        is_linear: whether the residuals are known, before any call, to be linear in the fields.
        fixes: the field whose values it prescribes.
        pairs: the field that it makes periodic. The residuals at points i and n/2 + i add to one equation.
        corners: a mask of the points where the solver made conditions meet, and one may overrule another.
        elsewhere: gives the residual for other points than x, if that is another function and exists.
        evolves: for a time step, the field of each output. The system subtracts its known part.
        copy_of: for a block that the solver added, the number of the original and what moves that here.
    """

    label: str
    x: Tensor
    residual: Callable[[Sequence[FieldValues], Tensor], Any]
    stage: int
    noise: Tensor | None = None
    is_linear: bool = False
    fixes: int | None = None
    pairs: int | None = None
    corners: ndarray | None = None
    elsewhere: Callable[[], Callable[[Sequence[FieldValues], Tensor], Any] | None] | None = None
    evolves: tuple[int, ...] = ()
    copy_of: tuple[int, Callable[["ResidualBlock"], "ResidualBlock"]] | None = None

    def trace(self, fields: int, coefficients: list[Callable] | None = None) -> tuple[tuple[Term, ...], int]:
        """The terms that the residual reads and the number of its outputs, from one trial call.

        The functions that it passes to `u.diffusion` are added to `coefficients`.
        """
        found: dict[Term, None] = {}

        def read(term: Term) -> Tensor:
            require_axes(terms_of(term.operator), self.x.shape[1])
            found[term] = None
            return torch.zeros(len(self.x), dtype=torch.float64)

        outputs = len(self._call(fields, read, self.x, coefficients))
        if not found:
            raise ValueError(
                f"The residual of {self.label} reads nothing of the unknown, such as u.value or u.d(0)."
            )
        return tuple(found), outputs

    def __call__(
        self, fields: int, terms: Sequence[Term], values: Tensor | Sequence[Tensor], x: Tensor | None = None
    ) -> Tensor:
        """The residuals, (outputs, n), in float64 on the CPU, from the terms' values, (terms, n), at the
        block's points or at x."""
        known = dict(zip(terms, values.unbind(0) if isinstance(values, Tensor) else values, strict=True))

        def read(term: Term) -> Tensor:
            if (found := known.get(term)) is None:
                raise ValueError(
                    f"The residual of {self.label} now reads {term.operator}, which it did not on its first "
                    "call. It must read the same derivatives every time; choose between them with "
                    "torch.where."
                )
            return found

        return self._call(fields, read, self.x if x is None else x)

    def _call(
        self,
        fields: int,
        read: Callable[[Term], Tensor],
        x: Tensor,
        coefficients: list[Callable] | None = None,
    ) -> Tensor:
        """The residuals, (outputs, n), where `read` gives each term's values at the points x."""
        device = x.device

        def reader(field: int, operator: D) -> Tensor:
            # Copies, so that a residual may work in place.
            return read(Term(field, operator)).to(device, copy=True)

        views = [FieldValues(functools.partial(reader, field), x, coefficients) for field in range(fields)]
        outputs = as_outputs(
            self.residual(views, x.detach().clone()), x.shape[0], f"The residual of {self.label}"
        )
        outputs = [output.to("cpu", torch.float64) for output in outputs]
        return torch.stack(outputs) if len(outputs) > 1 else outputs[0].unsqueeze(0)


def as_outputs(result: object, count: int, name: str) -> list[Tensor]:
    """What a user's function returned, as real tensors (count,). `name` is for its errors."""
    outputs: list[Any] = list(result) if isinstance(result, list | tuple) else [result]
    for output in outputs or [None]:
        if isinstance(output, Tensor) and output.is_complex():
            raise TypeError(f"{name} is complex. {SPLIT}")
        if not isinstance(output, Tensor):
            raise TypeError(
                f"{name} must return a real tensor or a list of them, but returned {type(output).__name__}."
            )
        if output.shape != (count,):
            raise ValueError(
                f"{name} must return shape ({count},), one value for each point, but returned "
                f"{tuple(output.shape)}. Use x[:, 0], not x[:, :1]; return several equations as a list."
            )
    return outputs


def describe(point: Any) -> str:
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in point.tolist())})"
