"""The paper's Algorithm 3: Gauss–Newton, whose every step conditions the prior on the linearized equations.

It minimizes zᵀK⁻¹z subject to F(z) = 0; a noisy residual adds F²/Σ to the objective instead. At the minimum
z = KAᵀγ and F(z) + Σγ = 0, where A = F′(z) and γ are the Lagrange multipliers, called weights here.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._checks import as_count, as_number
from ..._errors import ConvergenceError
from ..._factor import nugget
from .._prior.space import FunctionSpace
from .linear_system import LinearSystem, jacobian_at, linearize
from .measurements import REMEDY, Measurements
from .redundancy import contradiction
from .report import Report
from .scales import balanced_scales, first_scales, influence_of, needs_scales, plausible_sizes, revised_scales
from .system import Evaluation, System

_FORCING = 0.1  # an early step is solved to this times the residual's square, which keeps Newton's rate
_DECREASE = 0.9  # of the residual that a step removes, the share that its nonlinearity may put back
_HARMLESS_DEFECT = 1e-2  # an inverse problem must leave the equations a little to move along them
_SHORTEST_STEP = 2.0**-40  # from 3 K, the first step of a radiating body overshoots a billionfold
_HARMLESS_BLUR = 1e-3  # the bound; the error is ten to a thousand times smaller
_REVISIONS = 8  # of the scales, so that they cannot cycle
# The residuals' own rounding swamps the nonlinearity of a step below both of these.
_TINY_STEP, _TINY_IN_TOLERANCES = 1e-6, 100
_SMOOTH_NORM = 300  # the norm of a smooth solution's data, over the solution's amplitude
_TIGHTEST = 1e-3  # of the tolerance: rounding allows pCG no more
_VANISHING = 1e-3  # a field this much smaller than another has no relative change of its own
_NONLINEAR_REMEDY = (
    "Check that the problem has a solution; start nearer to it with initial=, for example from the solution "
    "of a milder problem; or use more points."
)


class UnsuitedPrior(ConvergenceError):
    """pCG did not converge, or a default kernel blurs the solution. Another prior may cure that."""


@dataclass(frozen=True)
class Stopping:
    tolerance: float
    max_steps: int
    loosest: float = 1e-2  # the residual at which pCG may leave an early step

    def __post_init__(self) -> None:
        as_number(self.tolerance, "tolerance", above=0)
        as_count(self.max_steps, "max_steps")

    def goal(self, amplitude: float, data_norm: float) -> float:
        """The residual's norm bounds the error of the values. Sharp features make the data's norm far larger
        than the values, and then the goal must follow the values instead."""
        return self.tolerance * min(max(_SMOOTH_NORM * amplitude / data_norm, _TIGHTEST), 1.0)


class Result(NamedTuple):
    """A converged solve.

    Attributes:
        latent: z, (latent rows, 1).
        weights: γ, (residuals, 1).
        evaluation: F(z), with its graph.
        system: F.
        linear: the last step's linear system.
        report: how it went.
        blur: a pessimistic bound on the relative error that the nugget causes. Zero if no kernel blurs.
    """

    latent: Tensor
    weights: Tensor
    evaluation: Evaluation
    system: System
    linear: LinearSystem
    report: Report
    blur: float


class Earlier(NamedTuple):
    """What similar systems on the same points, as at earlier time steps, lend to a solve.

    Attributes:
        result: the last one's, for its scales and its preconditioner; or, on stencils, for its LU.
        weights: (residuals, k), those of the last few. Over smooth steps they span the next.
        sizes: each field's largest so far, which its scale must allow for although it is now smaller.
    """

    result: Any
    weights: Tensor
    sizes: ndarray


class _Iterate(NamedTuple):
    latent: Tensor
    weights: Tensor  # by residual
    evaluation: Evaluation


class _Direction(NamedTuple):
    """The solution of a linear system, less the iterate. Norms are relative to `data_norm`."""

    latent: Tensor
    weights: Tensor  # by equation, as is the misfit
    misfit: Tensor  # F(z) + Σγ at the iterate
    data_norm: float
    residual: float  # the misfit's norm
    unsolved: float  # what pCG left of it
    iterations: int
    converged: bool


class _Step(NamedTuple):
    iterate: _Iterate
    length: float
    residual: float
    is_exact: bool  # the linearization held, to rounding


@torch.no_grad()
def gauss_newton(
    system: System, latent: Tensor, stopping: Stopping, earlier: Earlier | None = None
) -> Result:
    """From the latent rows of a guess. It also finds the scales of the default priors."""
    weights = earlier.result.weights if earlier else torch.zeros(system.starts[-1], 1, dtype=torch.float64)
    iterate, linear = (
        _Iterate(latent, weights, system.evaluate(latent)),
        earlier.result.linear if earlier else None,
    )
    system = system if earlier is None else system.with_space(earlier.result.system.space)
    has_noise, residual, movement = bool(system.noise.any()), math.inf, math.inf
    iterations: list[int] = []
    revisions = _REVISIONS if needs_scales(system) else 0
    solved_for: Measurements | None = None  # the rows of the last full solve
    is_near = False  # whether one more step on the same linearization will meet the goal

    def failure(
        cause: str, remedy: str = _NONLINEAR_REMEDY, kind: type = ConvergenceError
    ) -> ConvergenceError:
        report = Report(False, len(iterations), iterations, residual)
        return kind(f"The solve did not converge: {cause}. {remedy}", report=report)

    for _ in range(stopping.max_steps):
        if linear is None or not is_near:
            jacobian, is_linear = jacobian_at(system, iterate.evaluation)
            if jacobian is None:
                raise failure("the residuals' derivatives vanish or are not finite")
            influence = influence_of(system, jacobian) if revisions else None
            if influence and not iterations and earlier is None:
                scales = first_scales(system, influence, latent, iterate.evaluation.flat)
                system = system.with_space(system.space.rescaled(scales))
            linear = linearize(system, iterate.latent, iterate.evaluation, (jacobian, is_linear), linear)
        # Once the rows have stopped changing, the last solve's norm is still least, and a correction will do.
        is_correction = is_near or (
            solved_for is not None and not has_noise and solved_for.resembles(linear.measurements)
        )
        starts = earlier.weights if earlier and not iterations else iterate.weights
        direction = _direction(linear, iterate, stopping, None if is_correction else starts)
        iterations.append(direction.iterations)
        residual = direction.residual if direction.converged else direction.unsolved
        if not direction.converged:
            cause = f"pCG reached a residual of {residual:.1e} in {iterations[-1]} iterations"
            raise failure(cause, REMEDY, UnsuitedPrior)
        movement = _movement(system.space, direction.latent, iterate.latent + direction.latent)
        is_tiny = movement <= min(_TINY_IN_TOLERANCES * stopping.tolerance, _TINY_STEP)
        if (step := _line_search(system, linear, iterate, direction, is_tiny=is_tiny)) is None:
            raise failure(f"no step reduces the residual below {residual:.1e}")
        iterate, residual, is_near = step.iterate, step.residual, False
        solved_for = None if step.length < 1 else solved_for if is_correction else linear.measurements
        if step.length < 1:
            # A field whose scale is far too small strains the step, and so keeps it short.
            aimed = system.space.sizes(iterate.latent + (1 - step.length) * direction.latent)
            if influence and (revised := balanced_scales(system.space, influence, aimed)) is not None:
                system, revisions = system.with_space(system.space.rescaled(revised)), revisions - 1
            continue
        if influence and len(iterations) < stopping.max_steps:
            sizes = np.maximum(system.space.sizes(iterate.latent), earlier.sizes if earlier else 0.0)
            sizes = plausible_sizes(linear, iterate.weights, sizes)
            if (revised := revised_scales(system.space, influence, sizes)) is not None:
                system, revisions = system.with_space(system.space.rescaled(revised)), revisions - 1
                continue

        goal = stopping.goal(system.space.amplitude(iterate.latent), direction.data_norm)
        # With noise, many fields meet the equations, and the most likely one is found only when steps end.
        has_settled = step.is_exact or not has_noise or movement <= math.sqrt(stopping.tolerance)
        if residual > goal or not has_settled:
            # Such a step gains twice the factor that the last one did.
            is_near = 2 * residual**2 < goal * direction.residual and not (has_noise or len(linear.unmet))
            continue
        if not len(linear.unmet):
            space, report = system.space, Report(True, len(iterations), iterations, residual)
            blurring = [field for number, field in enumerate(space.fields) if space.is_blurring(number)]
            blur = (
                math.sqrt(nugget.FIRST) * direction.data_norm / (space.amplitude(iterate.latent) or math.inf)
            )
            if blur > _HARMLESS_BLUR and any(field.degree >= 0 for field in blurring):
                raise failure("the default kernel blurs the solution's detail", REMEDY, UnsuitedPrior)
            return Result(*iterate, system, linear, report, blur * bool(blurring))
        if step.is_exact and linear.is_flat[linear.unmet[0]]:
            raise failure(f"the residual's derivative vanishes at {system.where(linear.unmet[0])}")
        if step.is_exact:
            raise contradiction(system, linear.unmet)
    raise failure(
        f"after {stopping.max_steps} steps the residual is {residual:.1e} and the last step's size "
        f"{movement:.1e}",
        "Raise max_steps. " + _NONLINEAR_REMEDY,
    )


def _direction(linear: LinearSystem, at: _Iterate, stopping: Stopping, starts: Tensor | None) -> _Direction:
    """A trend that the linear system leaves free stays as it is in the iterate.

    pCG begins among the weights `starts`. Without them, it solves only for a correction.
    """
    conditioning, weights = linear.conditioning, linear.own_weights(at.weights)
    amplitude = linear.measurements.space.amplitude(at.latent)
    misfit = linear.of_equations(at.evaluation.flat[:, None]) + conditioning.noise * weights
    (beyond_trend, _), misfit_norms = linear.norms(linear.data), linear.norms(misfit)
    # The trend may explain all the data. Their offset must not count, so the amplitude stands for it.
    data_norm = max(beyond_trend, amplitude, _TIGHTEST * misfit_norms[1]) or 1.0
    residual = math.hypot(*misfit_norms) / data_norm
    # Before the first solve, nothing says that the solution is small.
    wanted = stopping.goal(amplitude if at.weights.any() else max(amplitude, data_norm), data_norm) / 2
    if not linear.is_linear:  # early steps are solved loosely, since the linearization is itself still wrong
        wanted = max(wanted, min(stopping.loosest, _FORCING * residual**2))
    rhs, start, share = (
        (-misfit, None, misfit_norms[0])
        if starts is None
        else (linear.data, linear.own_weights(starts), beyond_trend)
    )
    share /= data_norm
    found, latent = conditioning.solve(rhs, wanted / max(share, wanted), start)
    if starts is None:
        changes = latent, found.solution
    else:
        changes = latent - conditioning.without_free(at.latent), found.solution - weights
    unsolved = found.residual * share
    return _Direction(*changes, misfit, data_norm, residual, unsolved, found.iterations, found.converged)


def _line_search(
    system: System, linear: LinearSystem, at: _Iterate, direction: _Direction, *, is_tiny: bool
) -> _Step | None:
    """Halve the step until its linearization holds. None if no length does."""
    noise, length = linear.conditioning.noise, 1.0
    predicted = linear.conditioning.measure(direction.latent) + noise * direction.weights
    while length >= _SHORTEST_STEP:
        latent = at.latent + length * direction.latent
        weights = linear.own_weights(at.weights) + length * direction.weights
        trial = system.evaluate(latent)
        is_exact = is_tiny or (linear.is_linear and linear.describes(latent, trial))
        # What the linearization missed. The true residual also holds the solves' rounding error.
        misfit = linear.of_equations(trial.flat[:, None]) + noise * weights
        missed = misfit - direction.misfit - length * predicted
        defect = 0.0 if is_exact else linear.norm(missed) / direction.data_norm
        # That norm weighs fine detail most, which the next step repairs cheaply if the plain one has fallen.
        if defect <= max(_DECREASE * length * direction.residual, _HARMLESS_DEFECT) or (
            not noise.any()
            and linear.plain_norm(misfit) <= (1 - length / 2) * linear.plain_norm(direction.misfit)
        ):
            residual = (1 - length) * direction.residual + defect + direction.unsolved
            return _Step(_Iterate(latent, linear.of_residuals(weights), trial), length, residual, is_exact)
        length /= 2
    return None


def _movement(space: FunctionSpace, direction: Tensor, latent: Tensor) -> float:
    """The step's largest change in a field's values, relative to the field's size."""
    changes = [float(own.abs().max()) for own in space.values_of(direction)]
    sizes = np.maximum(space.sizes(latent), _VANISHING * space.amplitude(latent) * space.deviations)
    return float((changes / np.maximum(sizes, np.finfo(float).tiny ** 0.5)).max())
