"""Splitting a problem's fields into its state and its unknowns, and the forward problem that remains."""

import copy
import functools
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy import ndarray
from scipy.stats import qmc
from torch import Tensor

from ..._differential import D
from ..._kernels.autodiff import recording
from .._engines.base import State
from .._geometry import Nodes
from .._problem.blocks import INSIDE, ResidualBlock, Term
from .._problem.collocation.rows import rows_of_values
from .._problem.collocation.space import CollocationSpace
from .._problem.conditions import Boundary, Condition, Interior, bounds_of, can_bind
from .._problem.fields import Constant, FieldValues, Unknowns
from .._solution.solution import Solution
from .._start import rows_of
from .._time.rate import Rate
from .statistics.priors import Spectrum
from .statistics.series import Cosines, Series

_GUESSED_TERMS = 256  # of a series that is fitted to a starting guess


def _traced(condition: Condition, unknowns: Unknowns) -> tuple[ResidualBlock, tuple[Term, ...], int]:
    """An equation's block, the terms that it reads and its outputs. On a place, three trial points stand
    in."""
    if condition._place is not None:
        x = np.array([[3, 1], [2, 2], [1, 3]]) / 4 @ bounds_of(condition._place)
        condition = condition._on(Nodes(x, np.ones_like(x), np.ones(3), np.zeros(3, bool)), None)
    block = condition._block(unknowns.names, [0] * len(unknowns.kernels))
    return block, *block.trace(len(unknowns.kernels))


def _bounds(condition: Condition) -> ndarray:
    return (
        condition._x.detach().cpu().double().numpy()
        if condition._place is None
        else bounds_of(condition._place)
    )


class Elimination:
    """The unknowns of a problem with readings, as series that its residuals read like any data.

    Attributes:
        unknowns: all the user's fields.
        state: those that the equations determine.
        series: by field number, the coefficients and sources.
        initial_states: by field number, the states at t = 0 that are sought.
    """

    def __init__(self, unknowns: Unknowns, series: dict[int, Series]) -> None:
        self.unknowns, self.series, self.initial_states = unknowns, series, dict[int, Series]()
        self.state_numbers = [f for f in range(len(unknowns.kernels)) if f not in series]
        names = tuple(unknowns.names[f] for f in self.state_numbers) if unknowns.names else ()
        self.state = Unknowns(names, [unknowns.kernels[f] for f in self.state_numbers])
        self._tape: list[tuple[Series, D, Tensor, Tensor]] | None = None

    @classmethod
    def of(cls, conditions: Sequence[Condition], unknowns: Unknowns) -> "Elimination | None":
        """None if the conditions, which hold no readings, cannot be a forward problem of some of the fields.

        Each equation takes one field for the state: first those with a rate or a condition of their own, then
        those that it differentiates most, then those listed first.
        """
        count, equations = (
            len(unknowns.kernels),
            [own for own in conditions if isinstance(own, Interior | Boundary | Rate)],
        )
        traces = [_traced(own, unknowns) for own in equations]
        held = {own._field_number(unknowns.names) for own in conditions if own not in equations or own._field}
        held |= {field for block, _, _ in traces for field in block.evolves}
        inner: dict[Any, list[tuple[tuple[Term, ...], int]]] = {}
        for own, (block, terms, outputs) in zip(equations, traces, strict=True):
            if block.stage == INSIDE:
                inner.setdefault(own._place or _bounds(own).tobytes(), []).append((terms, outputs))
        state: set[int] = set()
        for together in inner.values():
            terms = tuple(
                term
                for own, _ in together
                for term in own
                if not isinstance(unknowns.kernels[term.field], Constant)
            )
            ranks = {
                t.field: (t.field not in held, -t.order, t.field)
                for t in sorted(terms, key=lambda t: t.order)
            }
            if (wanted := sum(outputs for _, outputs in together)) > len(ranks):
                return None
            state |= set(sorted(ranks, key=ranks.__getitem__)[:wanted])
        series = {}
        for number in sorted(set(range(count)) - state):
            boxes = [
                _bounds(own)
                for own, (_, terms, _) in zip(equations, traces, strict=True)
                if any(t.field == number for t in terms)
            ]
            if number in held or not boxes:
                return None
            corners, kernel = np.concatenate(boxes), unknowns.kernels[number]
            basis = Cosines.on(
                np.array([corners.min(0), corners.max(0)]), is_constant=isinstance(kernel, Constant)
            )
            series[number] = Series(
                unknowns.names[number],
                basis,
                kernel if isinstance(kernel, Kernel) and len(basis.wavenumbers) > 1 else None,
            )
        has_state = all(any(term.field in state for term in terms) for _, terms, _ in traces)
        return cls(unknowns, series) if state and has_state else None

    @property
    def sought(self) -> list[Series]:
        return [*self.series.values(), *self.initial_states.values()]

    def seek_initial_state(self, number: int, conditions: Sequence[Condition]) -> Series:
        corners = np.concatenate([_bounds(own) for own in conditions])
        basis, name = (
            Cosines.on(np.array([corners.min(0), corners.max(0)]), is_constant=False),
            (self.unknowns.names or ("u",))[number],
        )
        self.initial_states[number] = Series(name, basis, None, is_initial_state=True)
        return self.initial_states[number]

    def start_from(self, parts: Sequence[Any]) -> None:
        """Set the series from `initial`, by field. Without it a constant starts at 1 and a field at 0."""
        for number, series in self.series.items():
            basis, part = series.basis, parts[number]
            shares = qmc.Halton(len(basis.counts), scramble=False).random(
                1 if series.is_constant else 4 * _GUESSED_TERMS
            )
            x = basis.bounds[0] + shares * np.ptp(basis.bounds, axis=0)
            if isinstance(part, Solution):  # which means nothing in the box's empty parts
                x = part.points.numpy()[:: len(part.points) // len(x) + 1]
            rows = rows_of_values(np.arange(len(x)))
            values = rows_of(
                CollocationSpace((), x, np.zeros(len(x)), (rows,)), rows, part, torch.from_numpy(x)
            ).detach()
            series.is_guessed = part is not None
            if series.is_constant or not np.ptp(values.numpy()):
                series.set(values[:1] + (part is None and series.is_constant))
                continue
            variances = (spectrum := Spectrum(basis)).variances(spectrum.centre)
            series.extend(np.argsort(-variances, kind="stable")[:_GUESSED_TERMS])
            design, ridge = (
                basis.at(torch.from_numpy(x), D(), series.terms),
                np.r_[0.0, 1e-6 / variances[series.terms[1:]]],
            )
            series.set(
                torch.linalg.solve(
                    design.T @ design / len(x) + torch.from_numpy(ridge).diag(), design.T @ values / len(x)
                )
            )

    def forward(self, condition: Condition) -> Condition:
        """The condition on the state alone: its residual gets the unknowns from their series."""
        if not self.series or not isinstance(condition, Interior | Boundary | Rate) or condition._field:
            return condition
        other, count = copy.copy(condition), len(self.state_numbers)
        function = condition._rate if isinstance(condition, Rate) else condition._residual
        extra = not can_bind(function, [*self.unknowns.names, "x"]) or isinstance(
            condition, Rate
        )  # the normals, or t

        def on_state(*arguments: Any) -> Any:
            fields, at = list(arguments[:count]), arguments[count].detach().clone()
            for number, series in self.series.items():
                fields.insert(number, FieldValues(functools.partial(self._read, series, at), at))
            found = function(*fields, *arguments[count:])
            return [found[f] for f in self.state_numbers] if isinstance(condition, Rate) else found

        parameters = [
            inspect.Parameter(f"argument{i}", inspect.Parameter.POSITIONAL_ONLY)
            for i in range(count + 1 + extra)
        ]
        vars(on_state)["__signature__"] = inspect.Signature(parameters)
        vars(other)["_rate" if isinstance(condition, Rate) else "_residual"] = on_state
        return other

    def _read(self, series: Series, x: Tensor, operator: D) -> Tensor:
        values = series(x.cpu(), operator)
        if self._tape is not None:
            self._tape.append((series, operator, x.cpu(), values.requires_grad_()))
        return values.to(x.device, copy=True)

    def slopes(self, state: State) -> list["Slope"]:
        """∂F/∂θ at a state, as each residual's derivative by what it reads of the unknowns at its own
        point."""
        system, found = state.system, list[Slope]()
        for number, terms in enumerate(system.read(state.latent) if self.series else []):
            tape = self._tape = []
            try:
                with recording():
                    outputs = system.call(number, terms).unbind()
            finally:
                self._tape = None
            for i, output in enumerate(outputs):
                if tape and output.requires_grad:
                    leaves, start = [leaf for *_, leaf in tape], system.starts[number] + i * len(output)
                    slopes = torch.autograd.grad(
                        output, leaves, torch.ones_like(output), retain_graph=True, allow_unused=True
                    )
                    found += [
                        Slope(*read[:3], slice(start, start + len(output)), own)
                        for read, own in zip(tape, slopes, strict=True)
                        if own is not None
                    ]
        return found


class Slope(NamedTuple):
    """The derivative, (n,), of the residuals `rows` by an operator of a series at their points x."""

    series: Series
    operator: D
    x: Tensor
    rows: slice
    values: Tensor
