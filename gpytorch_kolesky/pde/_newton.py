"""Gauss–Newton: each step conditions the prior on the linearized equations."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import as_count, as_number
from .._errors import ConvergenceError
from .._gp.conditioning import Conditioning
from ._equations import Equations, Evaluation, times
from ._linearized import REMEDY, Linearized
from ._selection import Pieces, Selection

_LOOSEST = 1e-3
_SHORTEST_STEP = 2.0**-12
_NONLINEAR_REMEDY = (
    "Check that the problem has a solution; start nearer to it with initial=, for example from the solution "
    "of a milder problem; or use more points."
)


@dataclass(frozen=True)
class Report:
    """How a solve went.

    Attributes:
        converged: whether the tolerance was met.
        steps: the number of Gauss–Newton steps.
        cg_iterations: the pCG iterations of each step.
        residual: the equations' last residual at the points, relative to their data, in the
            preconditioner's norm.
    """

    converged: bool
    steps: int
    cg_iterations: list[int]
    residual: float


@dataclass(frozen=True)
class Stopping:
    tolerance: float
    max_steps: int

    def __post_init__(self) -> None:
        as_number(self.tolerance, "tolerance", above=0)
        as_count(self.max_steps, "max_steps")


class Step(NamedTuple):
    """The linear problem at an iterate."""

    selection: Selection
    conditioning: Conditioning
    preconditioned_for: Linearized
    data: Tensor  # what the measurements must equal
    is_linear: bool

    def of_equations(self, pieces: Tensor) -> Tensor:
        return times(self.selection.linearized.joins, pieces[self.selection.kept, None])

    def norm(self, residual: Tensor) -> float:
        energy = float((residual * self.conditioning.precondition(residual)).sum())
        return math.sqrt(abs(energy)) if math.isfinite(energy) else math.inf


class Outcome(NamedTuple):
    latent: Tensor
    weights: Tensor  # by piece: latent = K·(the pieces' Jacobian)ᵀ·weights
    evaluation: Evaluation
    pieces: Pieces
    step: Step
    report: Report


def linearize(
    pieces: Pieces, latent: Tensor, evaluation: Evaluation, last: Step | None, *, is_first: bool
) -> Step | None:
    """None if the residuals' derivatives are not finite, or all vanish."""
    equations = pieces.equations
    slopes, is_linear = equations.slopes(evaluation)
    if is_first:
        equations.require_sound(evaluation, slopes)
    jacobian = equations.jacobian(slopes)
    if not (np.isfinite(jacobian.data).all() and jacobian.data.any()):
        return None
    targets = times(jacobian, latent)[:, 0] - evaluation.pieces.detach()
    selection = pieces.select(jacobian, targets.numpy())
    if len(certain := selection.unmet[pieces.is_linear[selection.unmet]]):
        raise pieces.contradiction(certain)
    linearized = selection.linearized
    if last is not None and last.preconditioned_for.resembles(linearized):
        preconditioner, made_for = last.conditioning.precondition, last.preconditioned_for
    else:
        preconditioner, made_for = (
            linearized.preconditioner(last.conditioning.precondition.level if last else 0),
            linearized,
        )
    data = times(linearized.joins, targets[selection.kept, None])
    return Step(selection, linearized.conditioning(preconditioner), made_for, data, is_linear)


@torch.no_grad()
def gauss_newton(
    equations: Equations, latent: Tensor, stopping: Stopping, earlier: Outcome | None = None
) -> Outcome:
    """From the latent rows of a guess. `earlier` solved a similar problem on the same space."""
    evaluation = equations.evaluate(latent)
    pieces = Pieces(equations, evaluation)
    step, weights = None, torch.zeros(len(pieces.point), 1, dtype=torch.float64)
    if earlier is not None and earlier.weights.shape == weights.shape:
        step, weights = earlier.step, earlier.weights
    iterations: list[int] = []
    residual = movement = math.inf
    anchor: Linearized | None = None  # the rows of the last full solve

    def failure(cause: str, remedy: str) -> ConvergenceError:
        report = Report(False, len(iterations), iterations, residual)
        return ConvergenceError(f"The solve did not converge: {cause}. {remedy}", report=report)

    while len(iterations) < stopping.max_steps:
        step = linearize(pieces, latent, evaluation, step, is_first=not iterations)
        if step is None:
            raise failure("the residuals' derivatives vanish or are not finite", _NONLINEAR_REMEDY)
        conditioning, kept = step.conditioning, step.selection.kept
        own_weights = weights[kept[: len(step.data)]]
        scale = step.norm(step.data) or 1.0
        misfit = step.of_equations(evaluation.pieces) + conditioning.noise * own_weights
        residual = step.norm(misfit) / scale

        # Early steps are solved loosely, since the linearization is itself still wrong.
        final = _goal(stopping, equations.space.amplitude(latent) or math.inf, scale) / 2
        wanted = final if step.is_linear else max(final, min(_LOOSEST, 1e-2 * residual**2))
        # Once the rows have stopped changing, the last solve's norm is still least, and a correction will do.
        is_correction = (
            anchor is not None and not pieces.noise.any() and anchor.resembles(step.selection.linearized)
        )
        if is_correction:
            iterates = conditioning.iterate(-misfit, wanted / max(residual, wanted))
        else:
            iterates, anchor = conditioning.iterate(step.data, wanted, own_weights), step.selection.linearized
        left = iterates.residual * (residual if is_correction else 1.0)
        iterations.append(iterates.iterations)
        if not iterates.converged:
            residual = left
            raise failure(
                f"pCG reached a residual of {residual:.1e} in {iterates.iterations} iterations", REMEDY
            )
        new_weights = iterates.solution + (own_weights if is_correction else 0.0)
        direction = conditioning.latent(iterates.solution) - (0.0 if is_correction else latent)
        predicted = conditioning.measure(direction) + conditioning.noise * (new_weights - own_weights)

        length, movement = 1.0, _movement(equations, direction, latent + direction)
        # The residuals' own rounding would swamp the defect of so small a step.
        is_exact = step.is_linear or movement <= min(100 * stopping.tolerance, 1e-6)
        while True:
            trial = equations.evaluate(latent + length * direction)
            trial_weights = own_weights.lerp(new_weights, length)
            trial_misfit = step.of_equations(trial.pieces) + conditioning.noise * trial_weights
            # What the linearization missed. The true residual also holds the solves' rounding error.
            defect = 0.0 if is_exact else step.norm(trial_misfit - misfit - length * predicted) / scale
            if defect <= max(0.9 * length * residual, 1e-2):
                break
            length /= 2
            if length < _SHORTEST_STEP:
                raise failure(f"no step reduces the residual below {residual:.1e}", _NONLINEAR_REMEDY)
        latent, evaluation = latent + length * direction, trial
        weights = torch.zeros_like(weights)
        weights[kept] = times(step.selection.linearized.joins.T, trial_weights)
        residual = (1 - length) * residual + defect + left
        anchor = anchor if length == 1 else None

        # With data, many fields meet the equations, and the most likely one is found only when steps end.
        has_settled = step.is_linear or not pieces.noise.any() or movement <= math.sqrt(stopping.tolerance)
        if (
            length == 1
            and residual <= _goal(stopping, equations.space.amplitude(latent), scale)
            and has_settled
        ):
            unmet = step.selection.unmet
            if not len(unmet):
                return Outcome(
                    latent,
                    weights,
                    evaluation,
                    pieces,
                    step,
                    Report(True, len(iterations), iterations, residual),
                )
            if is_exact:
                if not step.selection.is_flat[unmet[0]]:
                    raise pieces.contradiction(unmet)
                raise failure(
                    f"the residual's derivative vanishes at {pieces.where(unmet[0])}", _NONLINEAR_REMEDY
                )
    raise failure(
        f"the residual is {residual:.1e} and the last step's size {movement:.1e} after {len(iterations)} "
        "steps",
        "Raise max_steps. " + _NONLINEAR_REMEDY,
    )


def _goal(stopping: Stopping, amplitude: float, scale: float) -> float:
    """The residual's norm bounds the error of the values. Sharp features make the data's norm, `scale`,
    far larger than the values, and then the goal must follow the values instead."""
    return stopping.tolerance * min(max(300 * amplitude / scale, 1e-3), 1.0)


def _movement(equations: Equations, direction: Tensor, latent: Tensor) -> float:
    """The step's largest change in a field's values, relative to the largest of them."""
    pairs = zip(equations.space.values_of(direction), equations.space.values_of(latent), strict=True)
    changes, sizes = zip(
        *((float(change.abs().max()), float(value.abs().max())) for change, value in pairs), strict=True
    )
    movements = [
        change / max(size, 1e-3 * max(sizes), 1e-300) for change, size in zip(changes, sizes, strict=True)
    ]
    return max(movements)
