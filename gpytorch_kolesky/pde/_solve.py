"""Solving a steady problem."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .._checks import as_number
from .._sparsity.options import Sparsity
from ._adapt.loop import ACCURACY, solved, to_accuracy
from ._adapt.messages import TOLERABLE, warn_of_error
from ._adapt.resolution import Resolution
from ._engines.adjoint import differentiable
from ._engines.gp.engine import GaussianEngine
from ._engines.newton import Stopping
from ._engines.rbf_fd.engine import RbfFdEngine
from ._inference.joint import solve_jointly
from ._inference.solutions import infer_steady
from ._problem.conditions import Condition, Observations, as_conditions
from ._problem.fields import Unknowns
from ._problem.problem import Problem
from ._solution.extent import covers
from ._solution.solution import Solution
from ._start import Guess, by_field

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
    like: Solution | None = None,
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
        like: a solution of a similar problem on the same domains or points. The solve reuses its points,
            stencils or plans, and starts from it; it still refines if that is needed.

    Raises:
        ConvergenceError: with the `report`, if the tolerance is not met.

    Warns:
        AccuracyWarning: if the estimated error is above `accuracy`, the problem seems to have no solution, or
            observations contradict a given noise or kernel, or leave unknowns open.
    """
    stopping = Stopping(tolerance, max_steps)
    accuracy = None if accuracy is None else as_number(accuracy, "accuracy", above=0)
    unknowns = Unknowns.of(kernel)
    whole = require_like(like, unknowns)
    initial = whole if initial is None else initial
    problem = Problem(as_conditions(conditions), unknowns, Guess(unknowns, initial), sparsity)
    limit = accuracy or (ACCURACY if problem.is_on_domains else TOLERABLE)
    require_estimate(estimate, problem)
    readings = [own for own in problem.conditions if isinstance(own, Observations)]
    if any(own._times is not None for own in readings):
        raise ValueError("Observations with t= belong to evolve. In solve, time can be an axis of x.")
    first = functools.partial(first_resolution, method=method, like=like, accuracy=limit, guess=initial)
    with outside_inference_mode():
        if readings:
            inferred = infer_steady(problem, by_field(unknowns.names, initial), first, stopping, limit)
            return inferred or solve_jointly(problem, first, stopping, limit, estimate)
        if estimate:
            found, remedy = to_accuracy(first(problem), stopping, limit)
            warn_of_error(found.state, found.assessment.estimate, limit, remedy=remedy)
        else:
            found = solved(first(problem), stopping, estimate=False)
        report = dataclasses.replace(found.state.report, error=found.error if estimate else None)
        latent = problem.guarded(differentiable(found.state))
        solution = Solution(found.state.uncertainty(found.assessment.draws), latent, report)
    solution._resolution = found.resolution
    return solution


def require_like(like: Any, unknowns: Unknowns) -> Solution | None:
    """The argument `like=`, as a solution with all its fields."""
    if like is None:
        return None
    if not isinstance(like, Solution):
        raise TypeError(
            f"like must be a solution, but is {type(like).__name__}. Of evolve's list, pass one state."
        )
    if like._space.names != unknowns.names:
        raise ValueError(f"like has other fields than this problem, {list(like._space.names)}. Leave it out.")
    return Solution(like._uncertainty, like._latent.detach(), like.report)


def first_resolution(
    problem: Problem, method: Any, like: Solution | None, accuracy: float, guess: Any = None
) -> Resolution:
    """The points to begin on: those of `like` with all that was built on them, or else its spacing, or
    new."""
    if like is None:
        earlier = guess._resolution if isinstance(guess, Solution) else None
        return Resolution.first(problem, ENGINES, method, accuracy, earlier)
    if like._resolution and (reused := like._resolution.serving(problem, method)):
        return reused.for_data([problem.conditions], accuracy)
    resolution = Resolution.first(problem, ENGINES, method, accuracy)
    x = resolution.some_points()
    if (
        x.shape[1] != like._space.points.shape[1]
        or not np.any(
            [covers(like._space, f, x) for f, own in enumerate(like._space.fields) if not own.is_constant], 0
        ).all()
    ):
        raise ValueError("like was solved on another domain, so its points cannot serve. Leave it out.")
    return resolution.spaced_as(like._space)


def require_estimate(estimate: bool, problem: Problem) -> None:
    if problem.is_on_domains and not estimate:
        raise ValueError(
            "On a domain the estimate places the points. To turn it off, pass points: domain.grid(h)."
        )
