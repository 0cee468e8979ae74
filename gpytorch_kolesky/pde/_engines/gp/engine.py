"""The paper's method behind the engines' interface."""

import copy
import functools
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from numpy import ndarray
from torch import Tensor

from ...._differential import D
from ...._posterior.conditioning import reported
from ..._problem.blocks import INSIDE
from ..._problem.collocation.assembly import extended
from ..._problem.collocation.coefficients import require_continuous_coefficients
from ..._problem.collocation.copies import equation_at_fluxes
from ..._problem.collocation.metric import natural_metric
from ..._problem.collocation.space import CollocationSpace, FunctionSpace
from ..._problem.collocation.system import Evaluation, System
from ..._problem.placement import Placement
from ..._problem.problem import Problem
from ..base import Assessment, Defects, Discretization, Engine, State, Uncertainty
from ..newton import Stopping
from .defaults import default_priors, metric_for, operator_sizes
from .error.correction import correction, estimate_error, local_errors
from .error.defects import DefectMeter
from .gauss_newton import GaussNewton, LeastNorm, UnsuitedPrior, recent_weights
from .interpolation import kriging_of_values, resampler
from .kernels import agree, checked
from .linear.adjoint import Adjoint
from .linear.linear_system import LinearSystem, linearize
from .linear.measurements import PCG_REMEDY, Measurements
from .space import GaussianSpace
from .start import fitted_to_data, unmeasured
from .uncertainty import Posterior

_RETREATS = 3  # shorter and rougher default kernels, to fall back on
# In prior deviations, a draw below which the state is determined; and the least that defect correction
# finds of one that is discretization error.
_OPEN, _SEEN = 1e-3, 0.25
_EFFORT = 0.1  # the share of the points that get check points, for each step of a run
_MOST_STARS = 20_000  # of check points, whose weights are kept for the whole run


class GaussianEngine(Engine):
    """Kriging under a Gaussian process on sparse inverse-Cholesky factors, in near-linear time."""

    name, compares, budgets = "gp", False, (20_000, 60_000, 40_000)

    def discretize(self, problem: Problem, placement: Placement | None) -> Discretization:
        return _Discretization(problem, placement, self)

    def interpolant(self, space: CollocationSpace) -> GaussianSpace:
        inner = space.points[space.stages == INSIDE]
        return kriging_of_values(space, natural_metric(inner if len(inner) else space.points, None))

    def interpolated(self, space: FunctionSpace, lost: Tensor, values: Tensor) -> Uncertainty:
        assert isinstance(space, GaussianSpace)
        return Posterior.of(Measurements.of_all_rows(space), values)

    def extended(self, points: ndarray, values: Tensor, x: Tensor) -> Tensor:
        return resampler(points, natural_metric(points, None), x)(values)


class _Discretization(Discretization):
    """With the best default priors. After `UnsuitedPrior` it goes on with shorter and rougher ones.

    Attributes:
        meter: measures the defects of a run's stages.
        recent: the weights of the last few responses in a run, among which the next one starts.
    """

    meter: DefectMeter | None = None
    recent: Tensor | None = None

    @torch.no_grad()
    def __init__(self, problem: Problem, placement: Placement | None, engine: Engine) -> None:
        system, unknowns = problem.collocated(placement), problem.unknowns
        self.start = problem.start.latent(system, engine)
        sizes = operator_sizes(system, evaluation := system.evaluate(self.start))
        metric = metric_for(system, unknowns, sizes, is_laid=placement is not None)
        require_continuous_coefficients(system, metric)
        if copies := equation_at_fluxes(system, evaluation, metric, resampler):
            system = extended(system, unknowns, copies)
            self.start = problem.start.latent(system, engine)
        self._problem, self._engine, self.placement = problem, engine, placement
        self._priors = functools.partial(
            default_priors,
            system,
            unknowns,
            problem.sparsity,
            sizes,
            metric,
            even_spacing=placement.spacing if placement else None,
        )
        self._space = self._priors(0)
        self.system = system.with_space(self._space)
        blurs = any(
            kernel is None and self._space.is_blurring(f) for f, kernel in enumerate(unknowns.kernels)
        )
        self._retreats = range(2 - blurs, 1 + _RETREATS * (None in unknowns.kernels))

    def solve(self, system: System, start: Tensor, stopping: Stopping, earlier: State | None = None) -> State:
        last = (
            earlier.least_norm
            if isinstance(earlier, GaussianState) and earlier.priors is self._space
            else None
        )
        while True:
            system = system.with_space(self._space)
            try:
                found = GaussNewton(system, self._space, self._fitted(system, start), stopping, last).run(
                    stopping.max_steps
                )
            except UnsuitedPrior:
                if not self._retreats:
                    raise
                retreat, self._retreats = self._retreats[0], self._retreats[1:]
                self._space, self.meter, self.recent, last = self._priors(retreat), None, None, None
                continue
            common = found.space, system.with_space(found.space), found.latent
            return GaussianState(*common, found.linear.is_linear, found.report, found, self, self._space)

    @torch.no_grad()
    def rebound(self, problem: Problem) -> Discretization | None:
        """The default priors stay as they are, with their factors. The user's must be the same."""
        if (
            system := problem.in_form_of(self.system, self.placement)
        ) is None or problem.sparsity != self._problem.sparsity:
            return None
        for new, old, prior in zip(
            problem.unknowns.kernels, self._problem.unknowns.kernels, self._space.priors, strict=True
        ):
            if type(new) is not type(old) or (
                isinstance(new, Kernel)
                and not agree(checked(new, system.space.points), prior.kernel, system.space.points)
            ):
                return None
        other = copy.copy(self)
        other._problem, other.system, other.meter, other.recent = problem, system, None, None
        other.start = problem.start.latent(system, self._engine)
        system.require_sound(evaluation := system.evaluate(other.start), system.slopes(evaluation)[0])
        require_continuous_coefficients(system, self._space.metric)
        return other

    def _fitted(self, system: System, start: Tensor) -> Tensor:
        """The start of a nonlinear inverse problem, moved to its data. Any other stays as it is."""
        fields, kernels = self._problem.start.open_fields, self._problem.unknowns.kernels
        unknown = unmeasured(system, [f for f in fields if not isinstance(kernels[f], Kernel)])
        if start is not self.start or not unknown or system.slopes(system.evaluate(start))[1]:
            return start
        return fitted_to_data(system, self._space, start, fields, unknown)

    def carried(self, space: FunctionSpace, latent: Tensor) -> Tensor:
        def evaluate(number: int, x: Tensor, operator: D) -> Tensor:
            return space.evaluator(number, x, [operator])(latent)[:, 0]

        rows = enumerate(self._space.fields)
        return torch.cat([own.read(self._space.points, functools.partial(evaluate, f)) for f, own in rows])


@dataclass(frozen=True, eq=False)
class GaussianState(State):
    """A state under a Gaussian process.

    Attributes:
        least_norm: what Gauss–Newton found.
        discretization: which keeps what the stages of a run share.
        priors: those that it was solved under, before their scales were found.
    """

    least_norm: LeastNorm
    discretization: _Discretization
    priors: GaussianSpace

    @functools.cached_property
    def evaluation(self) -> Evaluation:
        return self.least_norm.evaluation

    @functools.cached_property
    def _linearized(self) -> LinearSystem:
        """At the solution. The last step was linearized just before it."""
        last, space = self.least_norm.linear, self.least_norm.space
        jacobian = None if last.is_linear else self.system.linearized(self.evaluation)[0]
        if jacobian is None:
            return last
        return linearize(self.system, space, self.latent, self.evaluation, (jacobian, False), last)

    def response(self, rhs: Tensor, *, transposed: bool = False, tolerance: float | None = None) -> Tensor:
        if tolerance is None:
            linear, shared = self.least_norm.linear, self.discretization
            starts = None if shared.recent is None else linear.own_weights(shared.recent)
            latent, weights = correction(self.least_norm, linear.of_equations(rhs), starts, is_in_time=True)
            shared.recent = recent_weights(self.priors, shared.recent, linear.of_residuals(weights))
            return latent
        linear = self._linearized
        if transposed:
            return linear.of_residuals(linear.conditioning.transposed(rhs, tolerance)[0])
        found, latent = linear.conditioning.solve(linear.of_equations(rhs), tolerance)
        reported(found, tolerance, PCG_REMEDY)
        return latent

    def stationarity(self) -> list[Tensor]:
        """F + Σγ, and Aᵀγ."""
        system, weights = self.system, self.least_norm.weights
        if not (self.evaluation.has_parameters or system.noise.requires_grad):
            return []
        return [
            self.evaluation.flat + system.noise * weights[:, 0],
            system.pull_back(self.evaluation, weights),
        ]

    def adjoint(self, *, is_kept_long: bool) -> Adjoint:
        return Adjoint(self.system, self.evaluation, self.least_norm.weights, self._linearized, is_kept_long)

    def assess(
        self, coarser: State | None, least: ndarray | float = 0.0, past: Tensor | None = None
    ) -> Assessment:
        return estimate_error(self.system, self.least_norm)

    def uncertainty(self, draws: Tensor | None = None) -> Uncertainty:
        return Posterior.of(self.least_norm.linear.measurements, self.latent)

    @torch.no_grad()
    def open_directions(self) -> Tensor:
        """The free trends, and the largest of a few posterior draws unless that is mere discretization error.

        The draw meets the homogeneous equations at the points. If it meets them between the points too, so
        that defect correction finds little of it, it is a true solution of theirs.
        """
        found, space = self.least_norm, self.least_norm.space
        conditioning, random = found.linear.conditioning, torch.Generator().manual_seed(0)
        white = torch.randn(len(self.latent), 8, generator=random, dtype=torch.float64)
        draw = max(
            conditioning.error_of(white, 0 * conditioning.noise, 1e-6).split(1, 1), key=space.amplitude
        )
        if space.amplitude(draw) < _OPEN:
            return conditioning.trends.free
        draw *= 1e-3 * (space.amplitude(self.latent) or 1.0) / (space.amplitude(draw) or 1.0)
        meter = DefectMeter(self.system, found, _EFFORT, is_reused=False)
        before, after = (meter(self.system, found._replace(latent=self.latent + e)) for e in (0, draw))
        seen = correction(found, found.linear.of_equations(after.means - before.means))[0]
        is_open = space.amplitude(seen) < _SEEN * space.amplitude(draw)
        return torch.cat([conditioning.trends.free, draw[:, : int(is_open)]], 1)

    def defects(self, steps: int) -> Defects:
        shared = self.discretization
        if shared.meter is None:
            effort = min(_EFFORT * steps, _MOST_STARS / len(self.space.points))
            shared.meter = DefectMeter(self.system, self.least_norm, effort, is_reused=True)
        return shared.meter(self.system, self.least_norm)

    def between_points(self, defects: Defects) -> tuple[ndarray, ndarray]:
        return local_errors(self.least_norm, defects)
