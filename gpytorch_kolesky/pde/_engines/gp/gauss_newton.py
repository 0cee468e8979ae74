"""The paper's Algorithm 3: Gauss–Newton, whose every step conditions the prior on the linearized equations.

It minimizes zᵀK⁻¹z subject to F(z) = 0; a noisy residual adds F²/Σ to the objective instead. At the minimum
z = KAᵀγ and F(z) + Σγ = 0, where A = F′(z) and γ are the Lagrange multipliers, called weights here.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...._factor import nugget
from ..._problem.collocation.influence import influence_of
from ..._problem.collocation.redundancy import contradiction
from ..._problem.collocation.system import Evaluation, System
from ..newton import LinearSolverError, Newton, Stopping
from ..report import Report
from .linear.linear_system import LinearSystem, linearize
from .linear.measurements import PCG_REMEDY, Measurements
from .scales import balanced_scales, first_scales, needs_scales, revised_scales
from .space import GaussianSpace

_FORCING = 0.1  # an early step is solved to this times the residual's square, which keeps Newton's rate
_DECREASE = 0.9  # of the residual that a step removes, the share that its nonlinearity may put back
_HARMLESS_DEFECT = 1e-2  # an inverse problem must leave the equations a little to move along them
_HARMLESS_BLUR = 1e-3  # the bound; the error is ten to a thousand times smaller
_RECENT = 8  # time stages; their weights cost one sweep together
_REVISIONS = 8  # of the scales, so that they cannot cycle
# The residuals' own rounding swamps the nonlinearity of a step below both of these.
_TINY_STEP, _TINY_IN_TOLERANCES = 1e-6, 100
_SMOOTH_NORM = 300  # the norm of a smooth solution's data, over the solution's amplitude
_TIGHTEST = 1e-3  # of the tolerance: rounding allows pCG no more
_VANISHING = 1e-3  # a field this much smaller than another has no relative change of its own


class UnsuitedPrior(LinearSolverError):
    """pCG did not converge, or a default kernel blurs the solution. Another prior may cure that."""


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


class LeastNorm(NamedTuple):
    """The function of least norm that meets the equations.

    Attributes:
        latent: z, (latent rows, 1).
        weights: γ, (residuals, 1).
        evaluation: F(z), with its graph.
        space: the prior, with the scales that were found.
        linear: the last step's linear system.
        report: how it went.
        blur: a pessimistic bound on the relative error that the nugget causes. Zero if no kernel blurs.
        recent: (residuals, k), the weights of the last few time stages. Over smooth steps they span the next.
        sizes: each field's largest in the run so far, which its scale must allow for.
    """

    latent: Tensor
    weights: Tensor
    evaluation: Evaluation
    space: GaussianSpace
    linear: LinearSystem
    report: Report
    blur: float
    recent: Tensor
    sizes: ndarray


def recent_weights(space: GaussianSpace, earlier: Tensor | None, weights: Tensor) -> Tensor:
    """The weights to start the next solve among. On a line pCG needs too few iterations to repay several."""
    if earlier is None or space.points.shape[1] == 1:
        return weights
    return torch.cat([earlier, weights], 1)[:, -_RECENT:]


class GaussNewton(Newton[_Step, LeastNorm]):
    """The iteration from the latent rows `start`. It also finds the scales of the default priors.

    `earlier` solves a similar system on the same points, and lends its scales, preconditioner and weights.
    """

    def __init__(
        self,
        system: System,
        space: GaussianSpace,
        start: Tensor,
        stopping: Stopping,
        earlier: LeastNorm | None = None,
    ) -> None:
        self._system, self._stopping, self._earlier = system, stopping, earlier
        self._use(earlier.space if earlier else space)
        weights = earlier.weights if earlier else torch.zeros(system.starts[-1], 1, dtype=torch.float64)
        self._at = _Iterate(start, weights, system.evaluate(start))
        self._sizes = earlier.sizes if earlier else space.sizes(start)
        self._has_noise, self._iterations = bool(system.noise.any()), list[int]()
        self._revisions = _REVISIONS if needs_scales(space, self._has_noise) else 0
        self._solved_for: Measurements | None = None  # the rows of the last full solve
        self._is_near = False  # whether one more step on the same linearization will meet the goal

    def _use(self, space: GaussianSpace) -> None:
        self._space, self._system = space, self._system.with_space(space)

    def report(self, converged: bool) -> Report:
        return Report(converged, self.steps, self._iterations, self.residual)

    def _linearize(self) -> None:
        at, earlier = self._at, self._earlier
        jacobian, is_linear = self._system.linearized(at.evaluation)
        if jacobian is None:
            raise self.failure("the residuals' derivatives vanish or are not finite")
        self._influence = influence_of(self._system, jacobian) if self._revisions else None
        if self._influence and not self.steps and earlier is None:
            scales = first_scales(self._system, self._space, self._influence, at.latent, at.evaluation.flat)
            self._use(self._space.rescaled(scales))
        last = self._linear if self.steps else earlier.linear if earlier else None
        self._linear: LinearSystem = linearize(
            self._system, self._space, at.latent, at.evaluation, (jacobian, is_linear), last
        )

    def aim(self) -> None:
        if not self._is_near:
            self._linearize()
        # Once the rows have stopped changing, the last solve's norm is still least, and a correction will do.
        solved_for, at = None if self._has_noise else self._solved_for, self._at
        self._is_correction = self._is_near or (
            solved_for is not None and solved_for.resembles(self._linear.measurements)
        )
        starts = self._earlier.recent if self._earlier and not self.steps else at.weights
        self._direction = direction = _direction(
            self._linear, at, self._stopping, None if self._is_correction else starts
        )
        self._iterations.append(direction.iterations)
        self.steps, self.residual = (
            self.steps + 1,
            direction.residual if direction.converged else direction.unsolved,
        )
        if not direction.converged:
            cause = f"pCG reached a residual of {self.residual:.1e} in {direction.iterations} iterations"
            raise self.failure(cause, PCG_REMEDY, UnsuitedPrior)
        self._movement = _movement(self._space, direction.latent, at.latent + direction.latent)

    def trial(self, length: float) -> _Step | None:
        """A step is short enough if its linearization holds."""
        linear, at, direction = self._linear, self._at, self._direction
        noise, latent = linear.conditioning.noise, at.latent + length * direction.latent
        weights, trial = (
            linear.own_weights(at.weights) + length * direction.weights,
            self._system.evaluate(latent),
        )
        is_tiny = self._movement <= min(_TINY_IN_TOLERANCES * self._stopping.tolerance, _TINY_STEP)
        is_exact = is_tiny or (linear.is_linear and linear.describes(latent, trial))
        misfit, defect = linear.of_equations(trial.flat[:, None]) + noise * weights, 0.0
        if not is_exact:  # What the linearization missed. The true residual also holds the solves' rounding.
            predicted = linear.conditioning.measure(direction.latent) + noise * direction.weights
            defect = linear.norm(misfit - direction.misfit - length * predicted) / direction.data_norm
        # That norm weighs fine detail most, which the next step repairs cheaply if the plain one has fallen.
        if defect <= max(_DECREASE * length * direction.residual, _HARMLESS_DEFECT) or (
            not noise.any()
            and linear.plain_norm(misfit) <= (1 - length / 2) * linear.plain_norm(direction.misfit)
        ):
            residual = (1 - length) * direction.residual + defect + direction.unsolved
            return _Step(_Iterate(latent, linear.of_residuals(weights), trial), length, residual, is_exact)
        return None

    def advance(self, step: _Step) -> LeastNorm | None:
        linear, direction = self._linear, self._direction
        self._at, self.residual, self._is_near = step.iterate, step.residual, False
        if step.length < 1 or not self._is_correction:
            self._solved_for = None if step.length < 1 else linear.measurements
        if (scales := self._revised_scales(step)) is not None:
            self._use(self._space.rescaled(scales))
            self._revisions -= 1
        if scales is not None or step.length < 1:
            return None
        goal = _goal(self._stopping, self._space.amplitude(step.iterate.latent), direction.data_norm)
        # With noise, many fields meet the equations, and the most likely one is found only when steps end.
        has_settled = (
            step.is_exact or not self._has_noise or self._movement <= math.sqrt(self._stopping.tolerance)
        )
        if step.residual > goal or not has_settled:
            # Such a step gains twice the factor that the last one did.
            self._is_near = 2 * step.residual**2 < goal * direction.residual and not (
                self._has_noise or len(linear.unmet)
            )
            return None
        if not len(linear.unmet):
            return self._result()
        if step.is_exact and linear.is_flat[linear.unmet[0]]:
            raise self.failure(f"the residual's derivative vanishes at {self._system.where(linear.unmet[0])}")
        if step.is_exact:
            raise contradiction(self._system, linear.unmet)
        return None

    def _revised_scales(self, step: _Step) -> ndarray | None:
        """The default priors' scales after this step; None if the present ones will do."""
        space, latent = self._space, step.iterate.latent
        if self._influence is None or self.steps >= self._stopping.max_steps:
            return None
        if step.length < 1:  # A field whose scale is far too small strains the step, and so keeps it short.
            aimed = space.sizes(latent + (1 - step.length) * self._direction.latent)
            return balanced_scales(space, self._influence, aimed)
        sizes = np.maximum(space.sizes(latent), self._sizes if self._earlier else 0.0)
        return revised_scales(space, self._influence, sizes)

    def _result(self) -> LeastNorm:
        space, at = self._space, self._at
        blurring = [prior for number, prior in enumerate(space.priors) if space.is_blurring(number)]
        blur = math.sqrt(nugget.FIRST) * self._direction.data_norm / (space.amplitude(at.latent) or math.inf)
        if blur > _HARMLESS_BLUR and any(prior.degree is not None for prior in blurring):
            raise self.failure("the default kernel blurs the solution's detail", PCG_REMEDY, UnsuitedPrior)
        recent = recent_weights(space, self._earlier.recent if self._earlier else None, at.weights)
        sizes = np.maximum(self._sizes, space.sizes(at.latent))
        return LeastNorm(*at, space, self._linear, self.report(True), blur * bool(blurring), recent, sizes)


def _goal(stopping: Stopping, amplitude: float, data_norm: float) -> float:
    """The relative residual to reach. Its norm bounds the error of the values, but sharp features make the
    data's norm far larger than the values, and then the goal must follow the values instead."""
    return stopping.tolerance * min(max(_SMOOTH_NORM * amplitude / data_norm, _TIGHTEST), 1.0)


def _direction(linear: LinearSystem, at: _Iterate, stopping: Stopping, starts: Tensor | None) -> _Direction:
    """The Gauss–Newton step from `at`. A trend that the linear system leaves free stays as it is.

    pCG begins at the best combination of the weights `starts`, (residuals, k). Without them it solves only
    for a correction.
    """
    conditioning, weights = linear.conditioning, linear.own_weights(at.weights)
    amplitude = linear.measurements.space.amplitude(at.latent)
    misfit = linear.of_equations(at.evaluation.flat[:, None]) + conditioning.noise * weights
    (beyond_trend, _), misfit_norms = linear.norms(linear.data), linear.norms(misfit)
    # The trend may explain all the data. Their offset must not count, so the amplitude stands for it.
    data_norm = max(beyond_trend, amplitude, _TIGHTEST * misfit_norms[1]) or 1.0
    residual = math.hypot(*misfit_norms) / data_norm
    # Before the first solve, nothing says that the solution is small.
    wanted = _goal(stopping, amplitude if at.weights.any() else max(amplitude, data_norm), data_norm) / 2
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


def _movement(space: GaussianSpace, direction: Tensor, latent: Tensor) -> float:
    """The step's largest change in a field's values, relative to the field's size."""
    changes = [float(own.abs().max()) for own in space.values_of(direction)]
    sizes = np.maximum(space.sizes(latent), _VANISHING * space.amplitude(latent) * space.deviations)
    return float((changes / np.maximum(sizes, np.finfo(float).tiny ** 0.5)).max())
