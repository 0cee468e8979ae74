"""TR-BDF2: a step of second order that damps whatever it cannot resolve.

A step has two implicit stages, Yᵢ = Kᵢ + h·f(Yᵢ), with the same h = γ·dt and so the same preconditioner. Kᵢ
is the state plus multiples of earlier rates. A stage's rate is read off as (Yᵢ − Kᵢ)/h, so only values pass
from stage to stage. The first step has no earlier rate, and is the two-stage SDIRK method, which damps alike.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import ConvergenceError
from .._engines.adjoint import differentiable
from .._engines.base import Discretization, State
from .._engines.newton import LinearSolverError, Stopping
from .._problem.blocks import ResidualBlock
from .._problem.collocation.system import System
from .._problem.conditions import Condition
from .rate import Rate

GAMMA = 1 - math.sqrt(0.5)
_WEIGHT = math.sqrt(2) / 4
_LARGEST_GROWTH = 8  # of a step over the last; beyond it, that one's rate holds too much of its solve's error


class Tableau(NamedTuple):
    """In shares of dt: the two stages' times, and for each the weights in K on the rates before it, of which
    the first is the rate at the step's start."""

    times: tuple[float, float]
    known: tuple[tuple[float, ...], tuple[float, ...]]


TR_BDF2 = Tableau((2 * GAMMA, 1.0), ((GAMMA,), (_WEIGHT, _WEIGHT)))
SDIRK = Tableau((GAMMA, 1.0), ((0.0,), (0.0, 1 - GAMMA)))
_EMBEDDED = ((4 * _WEIGHT - 1) / 3, -1 / 3, 2 * GAMMA / 3)  # TR-BDF2 less its third-order companion
# SDIRK's local error over dt³: times J³u for u′ = Ju, and times g″/2 for u′ = g(t).
_LINEAR_ERROR, _QUADRATURE_ERROR = 0.0404, 0.0202


class Moment(NamedTuple):
    """Attributes:
    time: t.
    latent: the fields' rows, with their graph.
    rate: their rate of change.
    step: the length of the step that led here; zero at the start.
    earlier: the last stage, which lends its factors to the next; None at the start.
    """

    time: float
    latent: Tensor
    rate: Tensor
    step: float
    earlier: State | None


class Step(NamedTuple):
    """What the error's estimate needs of a step.

    Its local error is what the linearized stages make of `perturbations`, latent rows added to each one's K.
    That filters the error, which would otherwise overstate whatever is stiff.
    """

    start: Moment
    state: Moment
    tableau: Tableau
    stages: list[State]
    perturbations: tuple[Tensor, Tensor]


def combined(start: Tensor, step: float, weights: Sequence[float], rates: Sequence[Tensor]) -> Tensor:
    return sum((step * weight * rate for weight, rate in zip(weights, rates, strict=True) if weight), start)


def as_time(time: float) -> Tensor:
    return torch.tensor(time, dtype=torch.float64)


class Stepper:
    """Steps a discretization whose first block is the rate's.

    `conditions` gives the rate and then the others at a time. Unless those `vary`, it is called only once.
    """

    def __init__(
        self,
        discretization: Discretization,
        conditions: Callable[[Tensor], list[Condition]],
        stopping: Stopping,
        *,
        vary: bool,
    ) -> None:
        self.discretization, self.system, self._stopping = discretization, discretization.system, stopping
        self._conditions, self._vary = conditions, vary
        self._first_blocks = [block for block in self.system.blocks[1:] if block.copy_of is None]
        rate = self._placed(as_time(0.0))[0]
        assert isinstance(rate, Rate)
        rate._block(self.system.space.names, self.system.orders)  # which finds the fields that have a rate
        self.rate = rate

    def _placed(self, time: Tensor) -> list[Condition]:
        placement = self.discretization.placement
        return placement.on_points(self._conditions(time)) if placement else self._conditions(time)

    def start(self, time: float, latent: Tensor) -> Moment:
        """A state with no earlier rate: the initial one, or one after a jump in the data or on new points."""
        return Moment(time, latent, torch.zeros_like(latent), 0.0, None)

    def advance(self, state: Moment, stop: float) -> Step:
        step = stop - state.time
        tableau = TR_BDF2 if step <= _LARGEST_GROWTH * state.step else SDIRK
        rates, stages, latent, earlier = [state.rate], [], state.latent, state.earlier
        for share, weights in zip(tableau.times, tableau.known, strict=True):
            time, known = (
                as_time(stop if share == 1 else state.time + share * step),
                combined(state.latent, step, weights, rates),
            )
            blocks = [self.rate.stage(time, GAMMA * step), *self.other_blocks(time)]
            guesses = [latent.detach()]
            if tableau is TR_BDF2:  # with the rate extrapolated to this stage
                ahead = rates[0] + (rates[-1] - rates[0]) / tableau.times[0]
                guesses.insert(0, (known + GAMMA * step * ahead).detach())
            # The last stage's system has the fields' scales, and has cached its layout.
            system = earlier.system if earlier else self.system
            result = self._solved(system.with_blocks(blocks, known, step), guesses, earlier)
            earlier, latent = result, differentiable(result, is_kept_long=True)
            rates.append((latent - known) / (GAMMA * step))
            stages.append(result)
        with torch.no_grad():
            zero = torch.zeros_like(latent)
            if tableau is TR_BDF2:
                perturbations = zero, combined(zero, step, _EMBEDDED, rates)
            else:  # a perturbation of the first stage comes out multiplied by (1 − γ)·dt·J
                linear = _LINEAR_ERROR * step * (rates[2] - rates[1]) / (1 - GAMMA) ** 2
                perturbations = linear, _QUADRATURE_ERROR * self._curvature_in_time(state, step)
        return Step(state, Moment(stop, latent, rates[-1], step, earlier), tableau, stages, perturbations)

    def _curvature_in_time(self, state: Moment, step: float) -> Tensor:
        """dt³/2 times the rate's second derivative by t, with the state held fixed."""
        (residuals, rows), curvature = self.system.evolving, torch.zeros_like(state.latent)
        for share, weight in (0.0, 2.0), (0.5, -4.0), (1.0, 2.0):
            stage = self.rate.stage(as_time(state.time + share * step), step)
            system = self.system.with_blocks([stage, *self._first_blocks], state.latent, step)
            curvature[rows, 0] -= weight * torch.from_numpy(
                system.residuals(state.latent[:, 0].detach().numpy())[0][residuals]
            )
        return curvature.nan_to_num(0.0, 0.0, 0.0)

    def _solved(self, system: System, guesses: list[Tensor], earlier: State | None) -> State:
        for guess in guesses[:-1]:
            try:
                return self.discretization.solve(system, guess, self._stopping, earlier)
            except LinearSolverError:
                raise
            except ConvergenceError:  # in a stiff transient, an extrapolation may leave the equation's domain
                continue
        return self.discretization.solve(system, guesses[-1], self._stopping, earlier)

    def other_blocks(self, time: Tensor) -> list[ResidualBlock]:
        first, system = self._first_blocks, self.system
        if not self._vary:
            return first
        blocks = [condition._block(system.space.names, system.orders) for condition in self._placed(time)[1:]]
        if len(blocks) != len(first) or not all(
            a.label == b.label and torch.equal(a.x, b.x) for a, b in zip(blocks, first, strict=True)
        ):
            raise ValueError(
                f"The conditions at t = {float(time):g} differ in kind or in points from those at t = 0. "
                "Only their values may change; to move a boundary, call evolve again from the last state."
            )
        return blocks
