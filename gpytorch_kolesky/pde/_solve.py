"""Solving a steady problem."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .._checks import as_number
from .._sparsity.options import Sparsity
from ._adapt.loop import ACCURACY
from ._adapt.messages import FOR_POINTS, TOLERABLE, warn_of_error, warn_of_missed_observations
from ._adapt.rounds import Refinement
from ._engines.adjoint import differentiable
from ._engines.base import Assessment, Discretization, Engine, State, choose
from ._engines.estimate import Estimate
from ._engines.gp.engine import GaussianEngine
from ._engines.newton import Stopping
from ._engines.rbf_fd.engine import RbfFdEngine
from ._problem.blocks import INSIDE
from ._problem.conditions import Condition, as_conditions
from ._problem.fields import Unknowns
from ._problem.placement import Placement
from ._problem.problem import Problem
from ._solution.solution import Solution
from ._start import Guess

ENGINES = (RbfFdEngine(), GaussianEngine())  # the first that suits a problem runs


@contextlib.contextmanager
def outside_inference_mode() -> Iterator[None]:
    """The solver needs autograd for its Jacobians, and what it keeps must serve later calls too."""
    wants_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wants_graph):
        yield


def solve(
    conditions: Sequence[Condition],
    *,
    kernel: Any = None,
    sparsity: Sparsity | None = None,
    initial: Any = None,
    tolerance: float = 1e-7,
    max_steps: int = 50,
    accuracy: float | None = None,
    estimate: bool = True,
    method: str | None = None,
) -> Solution:
    """Find the function that meets the conditions, and estimate its error.

    An elliptic problem on domains is solved by RBF-FD, on points that crowd where it is singular. Any other
    gets the most likely function under a Gaussian process. The solution is differentiable in every tensor
    that the residuals, values and observations use.

    Args:
        conditions: the equation, as `Interior`, and any boundary conditions and observations; on points, or
            on domains and parts of their boundaries.
        kernel: a GPyTorch kernel, or for a system a dict from each field's name to its kernel. None chooses a
            prior that has no units: a Matérn kernel and a polynomial trend, scaled to the field and the axes.
            `Constant()` makes the field one unknown number. The prior is held fixed: no gradient reaches its
            parameters.
        sparsity: `Radius(rho)` or `Neighbors(count)`. A larger one is more accurate and slower.
        initial: where Gauss–Newton starts: a number, a torch function of x or an earlier solution; for a
            system, a dict of those. The default is the constant that meets the boundary data in the mean, or
            zero for a field whose kernel is given.
        tolerance: on the residual at the points, relative to the data.
        max_steps: of Gauss–Newton.
        accuracy: the `report.error` to reach on domains, by default 1e-3; the solver places and refines
            points until it does. On given points, the one above which to warn, by default 1%.
        estimate: False skips the error's estimate, and so its warning.
        method: "gp" or "rbf-fd" forces that engine, or raises ValueError with the reason why it cannot serve.

    Raises:
        ConvergenceError: with the `report`, if the tolerance is not met.

    Warns:
        AccuracyWarning: if the estimated error is above `accuracy`, the problem seems to have no solution, or
            observations are missed by far more than their noise.
    """
    stopping = Stopping(tolerance, max_steps)
    accuracy = None if accuracy is None else as_number(accuracy, "accuracy", above=0)
    unknowns = Unknowns.of(kernel)
    problem = Problem(as_conditions(conditions), unknowns, Guess(unknowns, initial), sparsity)
    with outside_inference_mode():
        if problem.is_on_domains:
            require_estimate(estimate)
            limit, rounds = accuracy or ACCURACY, _Rounds(problem, stopping)
            (state, found), _, remedy = Refinement(problem, ENGINES, method).to_accuracy(rounds.solve, limit)
        else:
            limit, remedy = accuracy or TOLERABLE, FOR_POINTS
            discretization = choose(ENGINES, method, problem, None)[0].discretize(problem, None)
            state = discretization.solve(discretization.system, discretization.start, stopping)
            has_equation = any(block.stage == INSIDE for block in state.system.blocks)
            found = (
                state.assess(None) if estimate and has_equation else Assessment(Estimate(0.0, 0, np.zeros(0)))
            )
        if not warn_of_missed_observations(state):
            warn_of_error(state, found.estimate, limit, remedy=remedy)
        report = dataclasses.replace(state.report, error=found.estimate.error if estimate else None)
        return Solution(state.uncertainty(found.draws), problem.guarded(differentiable(state)), report)


class _Rounds:
    """Solves a steady problem on ever finer points. A nonlinear one starts from its last solution."""

    def __init__(self, problem: Problem, stopping: Stopping) -> None:
        self._problem, self._stopping = problem, stopping
        self._last: State | None = None

    def solve(
        self, engine: Engine, placements: list[Placement]
    ) -> tuple[tuple[State, Assessment], State, Assessment]:
        *coarser, state = [self._solved(engine.discretize(self._problem, own)) for own in placements]
        found = state.assess(coarser[0] if coarser else None)
        return (state, found), state, found

    def _solved(self, on: Discretization) -> State:
        last = self._last
        start = on.start if last is None or last.is_linear else on.carried(last.space, last.latent)
        self._last = on.solve(on.system, start, self._stopping)
        return self._last


def require_estimate(estimate: bool) -> None:
    if not estimate:
        raise ValueError(
            "On a domain the estimate places the points. To turn it off, pass points: domain.grid(h)."
        )
