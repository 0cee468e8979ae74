"""Solving a steady problem."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import as_number
from .._errors import ConvergenceError
from .._sparsity.options import Sparsity
from ._accuracy.estimate import Estimate, estimate_error, has_equation
from ._accuracy.messages import FOR_POINTS, TOLERABLE, warn_of_error, warn_of_missed_observations
from ._direct.errors import Judged
from ._direct.newton import carried, newton, with_graph
from ._problem.conditions import Condition, as_conditions
from ._refinement.loop import ACCURACY
from ._refinement.methods import Placing, Solvers, to_accuracy
from ._refinement.placement import is_on_places
from ._setup.collocation import Unknowns
from ._setup.defaults import Refinement
from ._setup.discretization import discretizations
from ._setup.initial import by_field, latent_of
from ._setup.start import at_levels, fitted_to_data, unmeasured
from ._setup.stencilled import stencilled
from ._solution.solution import Solution, solution_of
from ._solution.variance import ErrorDraws
from ._solver.adjoint import differentiable
from ._solver.gauss_newton import Result, Stopping, UnsuitedPrior, gauss_newton
from ._solver.system import System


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
) -> Solution:
    """Find the most likely function, under a Gaussian process, that meets the conditions at their points.

    An elliptic problem on domains is solved by local kriging instead, on points that crowd where it is
    singular. The solution is differentiable in every tensor that the residuals, values and observations use.

    Args:
        conditions: the equation, as `Interior`, and any boundary conditions and observations; on points, or
            on domains and parts of their boundaries.
        kernel: a GPyTorch kernel, or for a system a dict from each field's name to its kernel. None chooses
            a prior that has no units: a Matérn kernel and a polynomial trend, scaled to the field and the
            axes. `Constant()` makes the field one unknown number. The prior is held fixed: no gradient
            reaches its parameters.
        sparsity: `Radius(rho)` or `Neighbors(count)`. A larger one is more accurate and slower.
        initial: where Gauss–Newton starts: a number, a torch function of x or an earlier solution; for a
            system, a dict of those. The default is the constant that meets the boundary data
            in the mean, or zero for a field whose kernel is given.
        tolerance: on the residual at the points, relative to the data.
        max_steps: of Gauss–Newton.
        accuracy: the `report.error` to reach on domains, by default 1e-3; the solver places and refines
            points until it does. On given points, the one above which to warn, by default 1%.
        estimate: False skips the error's estimate, and so its warning.

    Raises:
        ConvergenceError: with the `report`, if the tolerance is not met.

    Warns:
        AccuracyWarning: if the estimated error is above `accuracy`, the problem seems to have no solution,
            or observations are missed by far more than their noise.
    """
    stopping = Stopping(tolerance, max_steps)
    accuracy = None if accuracy is None else as_number(accuracy, "accuracy", above=0)
    listed, unknowns = as_conditions(conditions), Unknowns.of(kernel)

    with outside_inference_mode():
        if is_on_places(listed):
            require_estimate(estimate)
            return _on_domains(listed, unknowns, sparsity, initial, stopping, accuracy or ACCURACY)
        result = solved(listed, unknowns, sparsity, initial, stopping)
        found = estimate_error(result)[0] if estimate and has_equation(result) else None
        return _reported(result, found, accuracy or TOLERABLE, FOR_POINTS, 0.0 if estimate else None)


def _reported(
    result: Result, found: Estimate | None, limit: float, remedy: str, otherwise: float | None = None
) -> Solution:
    if not warn_of_missed_observations(result) and found:
        warn_of_error(result, found, limit, remedy=remedy)
    report = dataclasses.replace(result.report, error=found.error if found else otherwise)
    return solution_of(result.linear.measurements, differentiable(result, keep_preconditioner=True), report)


def _on_domains(
    conditions: list[Condition],
    unknowns: Unknowns,
    sparsity: Any,
    initial: Any,
    stopping: Stopping,
    accuracy: float,
) -> Solution:
    """A nonlinear problem starts each round from the last solution."""

    def on_stencils(on_points: Placing, refinement: Refinement, last: Any) -> tuple[Any, list[Judged]]:
        system, scheme, latent = stencilled(
            on_points(conditions), unknowns, _guess(unknowns, initial), refinement
        )
        is_first = last is None or last.is_linear
        found = newton(
            system,
            scheme,
            scheme.reading @ latent[:, 0].numpy() if is_first else carried(last, scheme),
            stopping,
        )
        return found, [Judged(found)]

    def under_prior(on_points: Placing, refinement: Refinement, last: Any) -> tuple[Any, Estimate]:
        start = initial
        if last is not None and not last.linear.is_linear:
            start = solution_of(last.linear.measurements, last.latent, last.report)
        result = solved(on_points(conditions), unknowns, sparsity, start, stopping, refinement)
        return result, estimate_error(result)[0]

    result, found, errors, remedy = to_accuracy(
        conditions, unknowns, accuracy, Solvers(on_stencils, under_prior)
    )
    if isinstance(result, Result):
        return _reported(result, found, accuracy, remedy)
    warn_of_error(result, found, accuracy, remedy=remedy)
    report = dataclasses.replace(result.report, error=found.error)
    return Solution(ErrorDraws(result.system.space, errors[0].draws), with_graph(result), report)


def require_estimate(estimate: bool) -> None:
    if not estimate:
        raise ValueError(
            "On a domain the estimate places the points. To turn it off, pass points: domain.grid(h)."
        )


@torch.no_grad()
def solved(
    conditions: Sequence[Condition],
    unknowns: Unknowns,
    sparsity: Any,
    initial: Any,
    stopping: Stopping,
    refinement: Refinement | None = None,
) -> Result:
    parts, guess = by_field(unknowns.names, initial), _guess(unknowns, initial)
    open_fields = _open_fields(unknowns, parts)
    for system in discretizations(conditions, unknowns, sparsity, guess, refinement):
        try:
            start = guess(system)
            if (unknown := unmeasured(system, open_fields)) and not system.slopes(system.evaluate(start))[1]:
                start = fitted_to_data(
                    system, start, [f for f, part in enumerate(parts) if part is None], unknown
                )
            return gauss_newton(system, start, stopping)
        except UnsuitedPrior as stalled:
            failure = ConvergenceError(str(stalled), report=stalled.report)
    raise failure


def _open_fields(unknowns: Unknowns, parts: list[Any]) -> list[int]:
    """Those with no start. A kernel that the user gives has mean zero, so its field starts there."""
    return [f for f, part in enumerate(parts) if part is None and not isinstance(unknowns.kernels[f], Kernel)]


def _guess(unknowns: Unknowns, initial: Any) -> Callable[[System], Tensor]:
    parts = by_field(unknowns.names, initial)
    return lambda system: at_levels(
        system, latent_of(system.space, parts, system.blocks[0].x), _open_fields(unknowns, parts)
    )
