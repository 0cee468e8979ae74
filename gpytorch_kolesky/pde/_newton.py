"""Gauss–Newton: each step conditions the prior on the linearized equations."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import as_count, as_number
from .._errors import ConvergenceError
from ._equations import Equations, Evaluation, times
from ._linearized import REMEDY, Linearized
from ._selection import Pieces
from ._step import Step, linearize

_HARMLESS_DEFECT = 1e-2  # an inverse problem must leave the equations a little to move along them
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
    loosest: float = 1e-2  # the residual at which pCG may leave an early step

    def __post_init__(self) -> None:
        as_number(self.tolerance, "tolerance", above=0)
        as_count(self.max_steps, "max_steps")


class Outcome(NamedTuple):
    latent: Tensor
    weights: Tensor  # by piece: latent = K·(the pieces' Jacobian)ᵀ·weights
    evaluation: Evaluation
    pieces: Pieces
    step: Step
    report: Report


class _Proposal(NamedTuple):
    """Vectors by equation, and norms relative to `scale`."""

    weights: Tensor
    misfit: Tensor
    scale: float
    direction: Tensor  # of the latent rows
    weights_direction: Tensor
    unsolved: float  # what pCG left of the residual


class _Iteration:
    def __init__(
        self, equations: Equations, latent: Tensor, stopping: Stopping, earlier: Outcome | None
    ) -> None:
        self.equations, self.stopping, self.latent = equations, stopping, latent
        self.evaluation = equations.evaluate(latent)
        self.pieces = Pieces(equations, self.evaluation)
        self.step: Step | None = None
        self.weights = torch.zeros(len(self.pieces.point), 1, dtype=torch.float64)
        if earlier is not None and earlier.weights.shape == self.weights.shape:
            self.step, self.weights = earlier.step, earlier.weights
        self.iterations: list[int] = []
        self.residual = self.movement = math.inf
        self.has_data = bool(self.pieces.noise.any())
        self.anchor: Linearized | None = None  # the rows of the last full solve

    def report(self, converged: bool) -> Report:
        return Report(converged, len(self.iterations), self.iterations, self.residual)

    def failure(self, cause: str, remedy: str = _NONLINEAR_REMEDY) -> ConvergenceError:
        return ConvergenceError(f"The solve did not converge: {cause}. {remedy}", report=self.report(False))

    def advance(self) -> Outcome | None:
        """One step. The outcome, if it was the last."""
        step = self.step = linearize(
            self.pieces, self.latent, self.evaluation, self.step, is_first=not self.iterations
        )
        if step is None:
            raise self.failure("the residuals' derivatives vanish or are not finite")
        proposal = self._propose(step)
        length, is_exact = self._search(step, proposal)
        goal = _goal(self.stopping, self.equations.space.amplitude(self.latent), proposal.scale)
        # With data, many fields meet the equations, and the most likely one is found only when steps end.
        has_settled = is_exact or not self.has_data or self.movement <= math.sqrt(self.stopping.tolerance)
        if length < 1 or self.residual > goal or not has_settled:
            return None
        if not len(unmet := step.selection.unmet):
            return Outcome(self.latent, self.weights, self.evaluation, self.pieces, step, self.report(True))
        if not is_exact:
            return None
        if step.selection.is_flat[unmet[0]]:
            raise self.failure(f"the residual's derivative vanishes at {self.pieces.where(unmet[0])}")
        raise self.pieces.contradiction(unmet)

    def _propose(self, step: Step) -> _Proposal:
        conditioning, rows = step.conditioning, step.selection.linearized
        weights = self.weights[step.selection.kept[: len(step.data)]]
        scale = step.norm(step.data) or 1.0
        misfit = step.of_equations(self.evaluation.pieces) + conditioning.noise * weights
        self.residual = step.norm(misfit) / scale
        # Early steps are solved loosely, since the linearization is itself still wrong.
        final = _goal(self.stopping, self.equations.space.amplitude(self.latent) or math.inf, scale) / 2
        early = min(self.stopping.loosest, 0.1 * self.residual**2)
        wanted = final if step.is_linear else max(final, early)
        # Once the rows have stopped changing, the last solve's norm is still least, and a correction will do.
        if self.anchor is not None and not self.has_data and self.anchor.resembles(rows):
            iterates = conditioning.iterate(-misfit, wanted / max(self.residual, wanted))
            directions = conditioning.latent(iterates.solution), iterates.solution
            unsolved = iterates.residual * self.residual
        else:
            iterates, self.anchor = conditioning.iterate(step.data, wanted, weights), rows
            directions = conditioning.latent(iterates.solution) - self.latent, iterates.solution - weights
            unsolved = iterates.residual
        self.iterations.append(iterates.iterations)
        if not iterates.converged:
            self.residual = unsolved
            raise self.failure(
                f"pCG reached a residual of {unsolved:.1e} in {iterates.iterations} iterations", REMEDY
            )
        return _Proposal(weights, misfit, scale, *directions, unsolved)

    def _search(self, step: Step, proposal: _Proposal) -> tuple[float, bool]:
        """Halve the step until its linearization holds, and take it.

        Returns its length, and whether the linearization was exact.
        """
        noise, length = step.conditioning.noise, 1.0
        predicted = step.conditioning.measure(proposal.direction) + noise * proposal.weights_direction
        self.movement = _movement(self.equations, proposal.direction, self.latent + proposal.direction)
        # The residuals' own rounding would swamp the defect of so small a step.
        is_tiny = self.movement <= min(100 * self.stopping.tolerance, 1e-6)
        while length >= _SHORTEST_STEP:
            latent = self.latent + length * proposal.direction
            weights = proposal.weights + length * proposal.weights_direction
            trial = self.equations.evaluate(latent)
            is_exact = is_tiny or (step.is_linear and step.describes(latent, trial))
            # What the linearization missed. The true residual also holds the solves' rounding error.
            missed = step.of_equations(trial.pieces) + noise * weights - proposal.misfit - length * predicted
            defect = 0.0 if is_exact else step.norm(missed) / proposal.scale
            if defect <= max(0.9 * length * self.residual, _HARMLESS_DEFECT):
                self.latent, self.evaluation, self.weights = latent, trial, torch.zeros_like(self.weights)
                self.weights[step.selection.kept] = times(step.selection.linearized.joins.T, weights)
                self.residual = (1 - length) * self.residual + defect + proposal.unsolved
                self.anchor = self.anchor if length == 1 else None
                return length, is_exact
            length /= 2
        raise self.failure(f"no step reduces the residual below {self.residual:.1e}")


@torch.no_grad()
def gauss_newton(
    equations: Equations, latent: Tensor, stopping: Stopping, earlier: Outcome | None = None
) -> Outcome:
    """From the latent rows of a guess. `earlier` solved a similar problem on the same space."""
    iteration = _Iteration(equations, latent, stopping, earlier)
    for _ in range(stopping.max_steps):
        if (outcome := iteration.advance()) is not None:
            return outcome
    raise iteration.failure(
        f"after {stopping.max_steps} steps the residual is {iteration.residual:.1e} and the last step's size "
        f"{iteration.movement:.1e}",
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
