"""Where a solve begins: from `initial=` to latent rows."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.optimize import brentq
from torch import Tensor

from .._checks import require_finite
from .._kernels.autodiff import differentiate
from ._engines.base import Engine
from ._problem.blocks import INSIDE
from ._problem.collocation.rows import FieldRows
from ._problem.collocation.space import CollocationSpace
from ._problem.collocation.system import System
from ._problem.conditions import per_point
from ._problem.devices import across_devices
from ._problem.fields import Unknowns
from ._problem.problem import Earlier
from ._solution.solution import Solution

_MAGNITUDES = 10.0 ** np.arange(-12, 27, 2)  # where a level is looked for, outward from zero
_FLAT = 1e-3  # the ratio of a residual at the first two of those, which is 1e-2 unless its slope vanishes


class Guess:
    """The start of a steady solve, from `initial=`. Zero is no natural default in kelvin or pascal, so a
    field without a guess starts at the level of its data; or at zero, if the user gave its kernel and so its
    mean."""

    def __init__(self, unknowns: Unknowns, initial: Any) -> None:
        self._unknowns, self._parts = unknowns, [*map(_bare, by_field(unknowns.names, initial))]
        self.open_fields = [number for number, part in enumerate(self._parts) if part is None]
        self._levelled = [f for f in self.open_fields if not isinstance(unknowns.kernels[f], Kernel)]

    def latent(self, system: System, engine: Engine) -> Tensor:
        return at_levels(system, latent_of(system.space, self._parts, system.blocks[0].x), self._levelled)

    def earlier(self, dim: int) -> Earlier | None:
        first = self._parts[0]
        is_whole = all(
            isinstance(own, Solution) and own._space is first._space and own._numbers == [number]
            for number, own in enumerate(self._parts)
        )
        if not (
            is_whole and first._space.points.shape[1] == dim and len(first._space.fields) == len(self._parts)
        ):
            return None
        return Earlier(first._space, first._latent, Guess(self._unknowns, None))


def _bare(part: Any) -> Any:
    """A solution without its graph and its own start, so that a sweep's last does not keep all the others."""
    if not isinstance(part, Solution):
        return part
    return Solution(part._uncertainty, part._latent.detach(), part.report, part._field)


def latent_of(space: CollocationSpace, parts: list[Any], like: Tensor) -> Tensor:
    """The latent rows, (rows, 1), of fields that are the `parts` from `by_field`. Functions get points of
    the dtype and the device of `like`."""
    latent = torch.cat(
        [rows_of(space, field, own, like) for field, own in zip(space.fields, parts, strict=True)]
    )
    require_finite(latent, "initial and its derivatives at the points")
    return latent[:, None]


def by_field(names: tuple[str, ...], initial: Any) -> list[Any]:
    """What `initial` gives for each field, or None."""
    if isinstance(initial, Solution) and len(initial._space.names) > 1 and initial._field is None:
        initial = {name: initial[name] for name in initial._space.names}
    if isinstance(initial, dict):
        if unknown := [name for name in initial if name not in names]:
            raise ValueError(f"initial has the unknown fields {unknown}. The fields are {list(names)}.")
        return [initial.get(name) for name in names] or [None]
    if len(names) <= 1 or initial is None:
        return [initial] * max(len(names), 1)
    if callable(initial) and not isinstance(initial, Solution):
        return [lambda x, i=i: _listed(initial(x), names)[i] for i in range(len(names))]
    return _listed(initial, names)


def _listed(parts: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(parts, dict) and set(parts) == set(names):
        return [parts[name] for name in names]
    if not isinstance(parts, list | tuple) or len(parts) != len(names):
        raise ValueError(
            f"initial must have one entry for each of the fields {list(names)}, as a dict or a list."
        )
    return list(parts)


def rows_of(space: CollocationSpace, field: FieldRows, initial: Any, like: Tensor) -> Tensor:
    """One field's rows, (rows,), from a number, a torch function of x, a solution, or None for zero."""
    points, weights = torch.from_numpy(space.points), torch.from_numpy(field.weights)
    if isinstance(initial, Solution):
        if initial._space.points.shape[1] != points.shape[1]:
            raise ValueError("initial is a solution in another dimension than these points.")
        if (own := initial._own_rows(space.points, field)) is not None:
            return own
        return field.read(space.points, initial._evaluate)
    if not callable(initial):
        if np.ndim(initial.detach() if isinstance(initial, Tensor) else initial):
            raise TypeError(
                "initial must be a number, a torch function of x or a solution, since its derivatives are "
                "needed. To start from values at points, pass pde.solve([pde.Observations(x, values)])."
            )
        return per_point(0.0 if initial is None else initial, points[:1], "initial") * weights[:, 0]

    def function(x: Tensor) -> Tensor:
        values = per_point(across_devices(initial)(x.to(like)), x, "The result of initial")
        if x.requires_grad and not values.requires_grad and (values != values[0]).any():
            raise ValueError(
                "Autograd cannot differentiate the starting guess. Write initial in torch, without numpy or "
                "detach."
            )
        return values

    return (differentiate(function, points, field.partials)[field.point_of_row] * weights).sum(1)


@torch.no_grad()
def at_levels(system: System, latent: Tensor, fields: Sequence[int]) -> Tensor:
    """These fields at the constants that meet, in the mean, the conditions which read their values alone:
    the boundary's and the observations if there are any, and otherwise the equation. A constant is 1."""
    for number in fields:
        unit, is_constant = system.space.unit(number), system.space.fields[number].is_constant
        of_unit, given = system.read(unit), system.read(latent)
        valued = [{term.field for term in own if not term.order} for own in system.terms]
        readers = [i for i, own in enumerate(valued) if own == {number}]
        outer = [i for i in readers if system.blocks[i].stage != INSIDE and system.blocks[i].pairs is None]
        levels, counts = [], []
        for i in outer or ([] if is_constant else [i for i in readers if system.blocks[i].stage == INSIDE]):
            for output in range(system.outputs[i]):
                mean = functools.partial(_mean_residual, system, i, output, given[i], of_unit[i])
                level = -mean(0.0) if system.blocks[i].is_linear else _root(mean)
                if level == 0 and outer and abs(mean(_MAGNITUDES[0])) < _FLAT * abs(mean(_MAGNITUDES[1])):
                    level = 1.0  # as for radiation into 0 K, where Newton's method could not start
                if level is not None:
                    levels.append(level)
                    counts.append(len(system.points[i]))
        latent = latent + unit * (float(np.average(levels, weights=counts)) if levels else float(is_constant))
    return latent


def _mean_residual(
    system: System, block: int, output: int, terms: Tensor, of_unit: Tensor, level: float
) -> float:
    return float(system.call(block, terms + level * of_unit)[output].mean())


def _root(function: Callable[[float], float]) -> float | None:
    """A root of the function: the first that is found outward from zero, a positive one before a negative
    one."""

    def bounded(level: float) -> float:
        return float(np.nan_to_num(function(level)).clip(-1e150, 1e150))

    if (at_zero := function(0.0)) == 0:
        return 0.0
    last = {1: (0.0, at_zero), -1: (0.0, at_zero)}
    for magnitude in _MAGNITUDES:
        for sign, (before, value) in list(last.items()):
            last[sign] = sign * magnitude, function(sign * magnitude)
            if np.sign(value) * np.sign(last[sign][1]) <= 0:
                return brentq(bounded, before, sign * magnitude, xtol=math.ulp(0), disp=False)
    return None
