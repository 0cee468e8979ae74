"""Damped Newton on a scheme, and gradients through it.

A step is judged by the correction that would follow it with the same factors (Deuflhard's natural
monotonicity), which does not depend on the equations' units.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._differential import D
from ..._errors import ConvergenceError
from ..._gradients import first_order_only, refusing_gradient
from .._solver.gauss_newton import Stopping
from .._solver.linear_system import jacobian_at
from .._solver.report import Report
from .._solver.system import Evaluation, System
from .linear import Linearized
from .scheme import Scheme

_REUSABLE = 0.25  # the contraction below which a step with old factors is worth more than new ones
_SHORTEST_STEP = 2.0**-40  # from 3 K, the first step of a radiating body overshoots a billionfold
_REMEDY = (
    "Check that the problem has a solution; or start nearer to it with initial=, for example from the "
    "solution of a milder problem."
)


class Solved(NamedTuple):
    """Attributes:
    latent: z, (latent rows, 1).
    sources: the strengths of those that balance the data, if constants are free.
    evaluation: F(z), with its graph.
    system: F.
    linear: the last factors.
    is_linear: whether they are of F′ at any z.
    """

    latent: Tensor
    sources: ndarray
    evaluation: Evaluation
    system: System
    linear: Linearized
    is_linear: bool
    report: Report


class _Iterate(NamedTuple):
    """The unknowns and then the balancing sources; their latent rows; and F there."""

    state: ndarray
    latent: Tensor
    evaluation: Evaluation


class _Step(NamedTuple):
    """Where a step led, the correction that would follow it, and that one's size and share of the step's."""

    iterate: _Iterate
    length: float
    following: ndarray
    change: float
    contraction: float


@torch.no_grad()
def newton(
    system: System, scheme: Scheme, unknowns: ndarray, stopping: Stopping, earlier: Linearized | None = None
) -> Solved:
    """From a guess at the unknowns, and perhaps with the factors of a similar system."""
    at, linear, direction = _iterate(system, scheme, unknowns), earlier, None
    steps, change, is_linear = 0, np.inf, False

    def failure(cause: str, remedy: str = _REMEDY) -> ConvergenceError:
        report = Report(False, steps, [0] * steps, change)
        return ConvergenceError(f"The solve did not converge: {cause}. {remedy}", report=report)

    while steps < stopping.max_steps:
        is_fresh = linear is None
        if linear is None:
            jacobian, is_linear = jacobian_at(system, at.evaluation)
            if jacobian is None:
                raise failure("the residuals' derivatives vanish or are not finite")
            linear, direction = Linearized(scheme, system, jacobian), None
        if direction is None:
            at = at._replace(state=np.r_[at.state[: len(unknowns)], np.zeros(linear.free.shape[1])])
            direction = -linear.lu.solve(linear.misfit(at.evaluation, at.state))
        step = _step(system, linear, at, direction, 1.0)
        if step.change <= stopping.tolerance or linear.is_rounding(
            step.iterate.evaluation, step.iterate.state
        ):
            state, latent, evaluation = step.iterate
            report = Report(True, steps + 1, [0] * (steps + 1), step.change)
            return Solved(
                latent, state[len(unknowns) :], evaluation, system, linear, is_linear and not steps, report
            )
        while is_fresh and not step.contraction <= 1 - step.length / 4:
            if step.length < _SHORTEST_STEP:
                raise failure("no step brings the solution nearer")
            step = _step(system, linear, at, direction, step.length / 2)
        if step.contraction < 1:
            at, direction, change, steps = step.iterate, step.following, step.change, steps + 1
        if not (step.length == 1 and step.contraction <= _REUSABLE):
            linear = None
    raise failure(f"after {steps} steps the next one's size is {change:.1e}", "Raise max_steps. " + _REMEDY)


def _iterate(system: System, scheme: Scheme, state: ndarray) -> _Iterate:
    latent = torch.from_numpy(scheme.expansion @ state[: len(scheme.points), None])
    return _Iterate(state, latent, system.evaluate(latent))


@np.errstate(over="ignore", invalid="ignore")
def _step(system: System, linear: Linearized, at: _Iterate, direction: ndarray, length: float) -> _Step:
    scheme = linear.scheme
    trial = _iterate(system, scheme, at.state + length * direction)
    following = -linear.lu.solve(linear.misfit(trial.evaluation, trial.state))
    sizes = np.maximum(system.space.sizes(at.latent), system.space.sizes(trial.latent))
    sizes = np.maximum(sizes, linear.influence.least_sizes(sizes)).clip(np.finfo(float).tiny)[scheme.fields]
    before, after = (
        math.sqrt(scheme.volumes @ np.square(own[: len(sizes)] / sizes)) for own in (direction, following)
    )
    return _Step(trial, length, following, after, after / (before or 1.0))


def carried(solved: Solved, scheme: Scheme) -> ndarray:
    """The solution, as the unknowns of a scheme on other points."""
    parts = []
    for number, stencils in enumerate(scheme.space.stencils):
        x, directions = torch.from_numpy(stencils.points[stencils.point_of]), stencils.directions
        operators = [D(), *(D(axis) for axis in range(x.shape[1]) if directions.any())]
        found = solved.system.space.evaluator(number, x, operators)(solved.latent)[..., 0].numpy()
        parts.append((found * np.c_[~directions.any(1), directions][:, : len(operators)]).sum(1))
    return np.concatenate(parts)


def _at_solution(solved: Solved) -> Linearized:
    jacobian = None if solved.is_linear else jacobian_at(solved.system, solved.evaluation)[0]
    return solved.linear if jacobian is None else Linearized(solved.linear.scheme, solved.system, jacobian)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: Solved, residuals: Tensor) -> Tensor:
        ctx.solved = solved
        ctx.save_for_backward(residuals)
        return solved.latent.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        linear = _at_solution(ctx.solved)
        pulled = np.pad(linear.scheme.expansion.T @ grad[:, 0].numpy(), (0, linear.free.shape[1]))
        return None, -torch.from_numpy(linear.by_residual(linear.lu.solve(pulled, transposed=True)))


def with_graph(solved: Solved) -> Tensor:
    """The latent rows, joined to the graph of whatever the residuals use."""
    latent = solved.latent
    if not torch.is_grad_enabled():
        return latent
    if solved.evaluation.has_parameters:
        latent = _Differentiable.apply(solved, solved.evaluation.flat)
    message = "A solution has no gradient by its conditions' points. Detach them."
    return refusing_gradient(latent, [block.x for block in solved.system.blocks], message)
