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
from ._linearized import REMEDY, Preconditioner
from ._selection import Pieces, Selection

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
    preconditioner: Preconditioner
    data: Tensor  # what the measurements must equal
    is_linear: bool

    def of_equations(self, pieces: Tensor) -> Tensor:
        return times(self.selection.linearized.joins, pieces[self.selection.kept, None])

    def norm(self, residual: Tensor) -> float:
        energy = float((residual * self.preconditioner(residual)).sum())
        return math.sqrt(abs(energy)) if math.isfinite(energy) else math.inf


class Outcome(NamedTuple):
    latent: Tensor
    weights: Tensor  # by piece: latent = K·(the pieces' Jacobian)ᵀ·weights
    evaluation: Evaluation
    pieces: Pieces
    step: Step
    report: Report


def linearize(
    pieces: Pieces, latent: Tensor, evaluation: Evaluation, preconditioner: Preconditioner | None, *, is_first: bool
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
    if preconditioner is None or not preconditioner.serves(linearized):
        preconditioner = Preconditioner(linearized, preconditioner)
    data = times(linearized.joins, targets[selection.kept, None])
    return Step(selection, linearized.conditioning(preconditioner), preconditioner, data, is_linear)


@torch.no_grad()
def gauss_newton(equations: Equations, latent: Tensor, stopping: Stopping, earlier: Outcome | None = None) -> Outcome:
    """From the latent rows of a guess. `earlier` solved a similar problem on the same space."""
    evaluation = equations.evaluate(latent)
    pieces = Pieces(equations, evaluation)
    preconditioner, weights = None, torch.zeros(len(pieces.point), 1, dtype=torch.float64)
    if earlier is not None and earlier.weights.shape == weights.shape:
        preconditioner, weights = earlier.step.preconditioner, earlier.weights
    iterations: list[int] = []
    residual = movement = math.inf

    def failure(cause: str, remedy: str) -> ConvergenceError:
        report = Report(False, len(iterations), iterations, residual)
        return ConvergenceError(f"The solve did not converge: {cause}. {remedy}", report=report)

    while len(iterations) < stopping.max_steps:
        step = linearize(pieces, latent, evaluation, preconditioner, is_first=not iterations)
        if step is None:
            raise failure("the residuals' derivatives vanish or are not finite", _NONLINEAR_REMEDY)
        conditioning, preconditioner, kept = step.conditioning, step.preconditioner, step.selection.kept
        own_weights = weights[kept[: len(step.data)]]
        scale = step.norm(step.data) or 1.0
        misfit = step.of_equations(evaluation.pieces) + conditioning.noise * own_weights
        residual = step.norm(misfit) / scale

        # Early steps are solved loosely, since the linearization is itself still wrong.
        wanted = stopping.tolerance if step.is_linear else max(stopping.tolerance, min(1e-3, 1e-2 * residual**2))
        start, left, distance = _warm_start(step, own_weights, scale)
        iterates = conditioning.iterate(left, wanted * scale / distance if distance else 1.0)
        iterations.append(iterates.iterations)
        if not iterates.converged:
            residual = iterates.residual * distance / scale
            raise failure(f"pCG reached a residual of {residual:.1e} in {iterates.iterations} iterations", REMEDY)
        new_weights = start + iterates.solution
        direction = conditioning.latent(new_weights) - latent
        predicted = conditioning.measure(direction) + conditioning.noise * (new_weights - own_weights)

        length = 1.0
        while True:
            trial = equations.evaluate(latent + length * direction)
            trial_weights = own_weights.lerp(new_weights, length)
            trial_misfit = step.of_equations(trial.pieces) + conditioning.noise * trial_weights
            # What the linearization missed. The true residual also holds the solves' rounding error.
            defect = 0.0 if step.is_linear else step.norm(trial_misfit - misfit - length * predicted) / scale
            if defect <= max(0.9 * length * residual, 1e-2):
                break
            length /= 2
            if length < _SHORTEST_STEP:
                raise failure(f"no step reduces the residual below {residual:.1e}", _NONLINEAR_REMEDY)
        latent, evaluation = latent + length * direction, trial
        weights = torch.zeros_like(weights)
        weights[kept] = times(step.selection.linearized.joins.T, trial_weights)
        movement = _movement(equations, direction, latent)
        if DEBUG:
            print(f"res {residual:.1e} dist {distance/scale:.1e} want {wanted:.1e} its {iterates.iterations} len {length} defect {defect:.1e} move {movement:.1e} scale {scale:.1e}")
        residual = (1 - length) * residual + defect + iterates.residual * distance / scale

        # With data, many fields meet the equations, and the most likely one is found only when steps end.
        has_settled = step.is_linear or not pieces.noise.any() or movement <= math.sqrt(stopping.tolerance)
        if length == 1 and residual <= 10 * stopping.tolerance and has_settled:
            unmet = step.selection.unmet
            if not len(unmet):
                return Outcome(latent, weights, evaluation, pieces, step, Report(True, len(iterations), iterations, residual))
            if step.is_linear or movement <= stopping.tolerance:
                if not step.selection.is_flat[unmet[0]]:
                    raise pieces.contradiction(unmet)
                raise failure(f"the residual's derivative vanishes at {pieces.where(unmet[0])}", _NONLINEAR_REMEDY)
    raise failure(
        f"the residual is {residual:.1e} and the last step's size {movement:.1e} after {len(iterations)} steps",
        "Raise max_steps. " + _NONLINEAR_REMEDY,
    )


DEBUG = False


def _warm_start(step: Step, weights: Tensor, scale: float) -> tuple[Tensor, Tensor, float]:
    """The last weights if they beat zero: the start, its residual, and that residual's norm."""
    if weights.any():
        left = step.data - step.conditioning.multiply(weights)
        if (distance := step.norm(left)) < scale:
            return weights, left, distance
    return torch.zeros_like(weights), step.data, scale


def _movement(equations: Equations, direction: Tensor, latent: Tensor) -> float:
    """The step's largest change in a field's values, relative to the largest of them."""
    movements = []
    for field, start in zip(equations.space.fields, equations.space.starts, strict=False):
        values = start + np.flatnonzero(np.diff(field.point_of_row, prepend=-1))
        movements.append(float(direction[values].abs().max() / latent[values].abs().max().clamp_min(1e-300)))
    return max(movements)
