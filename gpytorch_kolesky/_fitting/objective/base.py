"""What the objectives share: coordinates, priors, plans, and the two kinds of information."""

import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from numpy import ndarray
from torch import Tensor

from ..._errors import ConvergenceError, NotFiniteError
from ..._gpytorch.wrappers import VecchiaKernel
from ..._kernels.structure import Member
from ..._regression.neighbours.arrangement import Arrangement, arrange
from ..._regression.neighbours.plans import PlanCache
from ..parameters import Coordinates, Parameter, Snapshot, parameters_of
from ..trend import find_trend
from .information import DenseSketch, LatentSketch, VecchiaSketch
from .marginal import Forward, Marginal
from .systems import Density, SampledDensity, VecchiaDensity, exact_density

# What a step too far may raise.
FAILURES = (NanError, NotPSDError, ConvergenceError, torch.linalg.LinAlgError)
# The information costs a call of `forward` for each parameter, and L-BFGS needs about as many steps.
_MOST_SCORED = 64
_FINEST, _COARSEST = 1e-5, 0.1  # steps of differences
# Entries of the blocks that are sampled: some hundred blocks to steer by, and thousands for standard errors.
_ROUGH, _PRECISE = 2**18, 2**22
FELT = 1e-2  # information: with less, a whole unit is within a tenth of a standard error
CHEAP = 800  # rows, up to which every step is by dense algebra, as in GPyTorch
_SUBSET = 1000  # rows, to steer by where there is neither a sparse factor nor room for a dense one


@dataclass(frozen=True)
class Evaluation:
    """An objective at one point. Its `value` is the `log_likelihood` plus the priors' log density."""

    point: ndarray
    value: float
    gradient: ndarray
    log_likelihood: float
    state: Snapshot
    trend_gram: ndarray | None  # the information about the trend's weights, if they are profiled out


class Objective:
    """The log density of a model's targets and priors, as a function of a point.

    The trainable parameters are of three kinds: the `trend`'s linear coefficients; the few `coordinates`
    that Fisher scoring moves; and `weights`, such as a network's, which are too many for it.
    """

    is_exact = False  # whether the densities are the exact GP's, not the Vecchia approximation's
    shortfall = 0.0  # roughly how many nats the concluding log likelihood is below the exact GP's
    thinning = 1  # the Vecchia densities are estimated from one block in this many
    is_dense = False  # whether they come from Cholesky's factorization
    is_refined = False  # whether the search goes on after `refine`, with that likelihood's own information
    _trend_gram: ndarray | None = None  # of the last pass

    def __init__(self, forward: Forward, marginal: Marginal) -> None:
        self.forward, self.model = forward, forward.model
        free = [each for each in parameters_of(self.model) if each.raw.requires_grad]
        self.trend = find_trend(self.model, free, marginal.mean.flatten(), marginal.matrix)
        scored, self.weights = _few_and_many(self.model, [p for p in free if p not in self.trend.parameters])
        self.coordinates = Coordinates(scored)
        self.rows, self.size = marginal.rows, marginal.mean.numel()
        self.wrapper = marginal.matrix.kernel if marginal.has_factor else None
        self.arrangements: dict[Member, Arrangement] = {}
        self._plans, self._may_have_rank = PlanCache(), True
        self._systems: dict[Member, Any] = {}  # that replace the training loss after `refine`
        self.passes = 0
        # For each coordinate, the length of a step that changes the model thoroughly.
        self.units = self._lengths = np.ones(0)

    def marginal(self) -> Marginal:
        """The Gaussian model whose information serves."""
        raise NotImplementedError

    def log_likelihood(self) -> tuple[Tensor, Callable[[], None]]:
        """With its graph; and what to do to the model once the gradient has been taken."""
        raise NotImplementedError

    def stand_in(self) -> Callable[[float], Marginal]:
        """A Gaussian model of the data by which to choose a start, for a share of noise that it may need."""
        return lambda _: self.marginal()

    def stages(self) -> Iterator[bool]:
        """Set up each method in turn, from the cheapest, and say whether it is the last."""
        raise NotImplementedError

    def refine(self) -> bool:
        """After the last stage: turn to a likelihood that is nearer the exact one, if there is one."""
        return False

    def conclude(self, end: Evaluation, rough: ndarray) -> ndarray:
        """The information about the `coordinates` and then the weights of the trend's basis, at the end of
        the search. That had the `rough` one."""
        raise NotImplementedError

    @property
    def is_bounded(self) -> ndarray:
        return self.coordinates.is_bounded

    def point(self) -> ndarray:
        return self.coordinates.point()

    def move_to(self, point: ndarray) -> None:
        self.coordinates.move_to(point)

    def gradient(self, value: Tensor) -> ndarray:
        return self.coordinates.gradient(value)

    def return_to(self, evaluation: Evaluation) -> None:
        evaluation.state.restore()

    def log_prior(self) -> Tensor:
        total = torch.zeros((), dtype=torch.float64)
        for name, module, prior, closure, _ in self.model.named_priors():
            try:
                total = total + prior.log_prob(closure(module)).sum()
            except ValueError as error:
                raise NotFiniteError(
                    f"A parameter is outside the support of the prior {name}. Start it inside, and keep it "
                    "there by a constraint."
                ) from error
        return total

    def evaluate(self, point: ndarray) -> Evaluation:
        self.move_to(point)
        self.passes += 1
        log_likelihood, finish = self.log_likelihood()
        value = log_likelihood + self.log_prior()
        gradient = self.gradient(value)
        if not (value.isfinite() and np.isfinite(gradient).all()):
            raise NotFiniteError(
                "The log likelihood, a prior or their gradient is NaN or infinite. Check the inputs, and "
                "that each parameter starts where its prior allows."
            )
        finish()
        values = value.item(), gradient, log_likelihood.item()
        return Evaluation(self.point(), *values, Snapshot(self.model), self._trend_gram)

    def try_at(self, point: ndarray) -> Evaluation | None:
        """None where the model breaks down. What it says of a point that may be given up goes unheard."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.evaluate(point)
        except FAILURES:
            return None

    def renew(self) -> bool:
        """Choose new neighbours if the parameters have outgrown the old ones, and say whether they had."""
        if self.wrapper is None or self.is_dense:
            return False
        wrapper, marginal, before = self.wrapper, self.marginal(), dict(self.arrangements)
        is_own = isinstance(wrapper, VecchiaKernel)
        sparsity = wrapper._sparsity if is_own and not wrapper._is_default else None
        rank = (wrapper._rank if is_own else None) if self._may_have_rank else 0
        for member in marginal.members:
            problem = marginal.problem(member)
            make = functools.partial(arrange, problem, sparsity, rank, is_reported=False)
            self.arrangements[member] = self._plans.get(problem, make)
        return not self.is_exact and any(
            each is not before.get(key) for key, each in self.arrangements.items()
        )

    def density(self, marginal: Marginal, member: Member, vectors: Tensor) -> Density:
        """Of one member, by the present method."""
        if self.is_exact:
            return exact_density(marginal, member, vectors, self.is_dense)
        if self.thinning > 1:
            return SampledDensity(marginal.problem(member), vectors, self.arrangements[member], self.thinning)
        return VecchiaDensity(marginal, member, vectors, self.arrangements[member])

    def densities(self, marginal: Marginal, vectors: Tensor) -> list[Density]:
        """Of each member, for its share of the vectors, (members · rows, k)."""
        return list(
            map(functools.partial(self.density, marginal), marginal.members, vectors.split(self.rows))
        )

    @torch.no_grad()
    def gram(self, marginal: Marginal, vectors: Tensor) -> ndarray:
        """VᵀA⁻¹V for the columns V, (members · rows, k)."""
        return torch.stack([each.gram for each in self.densities(marginal, vectors)]).sum(0).cpu().numpy()

    def _sketch(self, marginal: Marginal, member: Member, design: Tensor, is_precise: bool) -> Any:
        if self.is_dense:
            return DenseSketch(marginal, member, design, None)
        if self.wrapper is None:
            rows = np.sort(np.random.default_rng(0).permutation(self.rows)[:_SUBSET])
            return DenseSketch(marginal, member, design, rows)
        entries = _PRECISE if is_precise else _ROUGH
        if self.is_refined and member in self._systems:
            return LatentSketch(marginal, member, self._systems[member], design, entries)
        return VecchiaSketch(marginal, member, self.arrangements[member], entries)

    def _steps(self, relative: float = _FINEST) -> ndarray:
        """For the differences by each of the `coordinates`: this share of the length that it is felt over."""
        point, is_bounded = self.coordinates.point(), self.coordinates.is_bounded
        lengths = (
            self._lengths if len(self._lengths) else np.where(is_bounded | (point == 0), 1.0, np.abs(point))
        )
        return np.minimum(relative * lengths[: len(point)], np.where(is_bounded, _COARSEST, np.inf))

    @torch.no_grad()
    def _gaussian_information(self, design: Tensor, is_precise: bool) -> tuple[Marginal, ndarray, Tensor]:
        """The marginal; its covariance's information about the `coordinates`; and its mean's Jacobian."""
        base, point, here = self.marginal(), self.coordinates.point(), Snapshot(self.model)
        sketches = [
            self._sketch(base, member, own, is_precise)
            for member, own in zip(base.members, design.split(self.rows), strict=True)
        ]
        # A difference errs by its step, and by the rounding over its step. The root balances the two.
        rounding = max(sketch.rounding for sketch in sketches)
        steps = self._steps(float(np.clip(rounding**0.5, _FINEST, _COARSEST)))
        responses, jacobian = [], base.mean.new_zeros(self.size, len(point))
        for j, (step, shift) in enumerate(zip(steps, np.diag(steps), strict=True)):
            self.coordinates.move_to(point + shift)
            moved = self.marginal()
            responses.append(torch.cat([sketch.response(moved) for sketch in sketches]) / step)
            jacobian[:, j] = (moved.mean - base.mean).flatten() / step
        here.restore()
        stacked = torch.stack(responses) if responses else jacobian.new_zeros(0, 0)
        return base, (stacked @ stacked.T).cpu().numpy(), jacobian

    def _prior_information(self) -> ndarray:
        """The priors' curvature in the `coordinates`, as far as it is positive."""
        point, here = self.coordinates.point(), Snapshot(self.model)
        if not (len(point) and (prior := self.log_prior()).requires_grad):
            return np.zeros((len(point), len(point)))
        gradient, steps, falls = self.coordinates.gradient(prior), self._steps(), []
        for shift in np.diag(steps):
            self.coordinates.move_to(point + shift)
            try:
                falls.append(steps * (gradient - self.coordinates.gradient(self.log_prior())))
            except NotFiniteError:  # at the edge of its support
                falls.append(0 * steps)
        here.restore()
        values, vectors = np.linalg.eigh((np.array(falls) + np.array(falls).T) / 2)
        return (vectors * values.clip(0)) @ vectors.T / np.outer(steps, steps)

    def _fisher_information(self, is_precise: bool) -> ndarray:
        raise NotImplementedError

    def information(self, is_precise: bool = False) -> ndarray:
        """The Fisher information at the present point, plus the priors' curvature. It also sets `units`."""
        with warnings.catch_warnings(action="ignore"):
            information, count = self._fisher_information(is_precise), len(self.coordinates)
            information[:count, :count] += self._prior_information()
        # Over a step of `natural` each row's distribution moves by about its own width.
        diagonal, point = information.diagonal(), self.point()
        self.informed_at = point
        natural = np.sqrt(self.size / np.where(diagonal > 0, diagonal, self.size / np.maximum(point**2, 1)))
        self._lengths = np.where((diagonal > 0) | ~self.is_bounded, natural, np.inf)
        self.units = np.where(self.is_bounded, np.minimum(1.0, 10 * natural), natural)
        return information

    def observed_information(self, end: Evaluation, expected: ndarray, count: int) -> ndarray:
        """Minus the Hessian, from differences of the gradient along the first `count` coordinates.

        The rest stays as `expected`. The directions are conjugate under that, so that the error along a
        ridge is not that of the far greater curvature across it.
        """
        is_felt = expected.diagonal() * self.units**2 > FELT
        moving = np.flatnonzero(is_felt[:count])
        if not len(moving):
            return expected
        own, scales = np.ix_(moving, moving), np.sqrt(expected.diagonal()[moving])
        values, vectors = np.linalg.eigh(expected[own] / np.outer(scales, scales))
        # Half a standard error is well above the gradient's noise, unless it is too long to be quadratic.
        steps = vectors / np.sqrt(np.maximum(values, 1e-12)) / scales[:, None] / 2
        steps /= np.maximum(1.0, np.abs(steps / self.units[moving, None]).max(0) / 0.05)
        falls = []
        for step in steps.T:
            point = end.point.copy()
            point[moving] += step
            with warnings.catch_warnings(action="ignore"):
                falls.append(end.gradient - self.evaluate(point).gradient)
        self.return_to(end)
        lines = np.linalg.solve(steps.T, np.array(falls))
        observed, weak = expected.copy(), np.flatnonzero(~is_felt)
        observed[moving], observed[:, moving] = lines, lines.T
        observed[own] = (lines[:, moving] + lines[:, moving].T) / 2
        observed[weak], observed[:, weak] = expected[weak], expected[:, weak]
        return observed


def _few_and_many(model: Any, parameters: list[Parameter]) -> tuple[list[Parameter], list[Parameter]]:
    """Those for Fisher scoring, and the rest: a network's weights, and then the largest tensors."""
    if sum(each.raw.numel() for each in parameters) <= _MOST_SCORED:
        return parameters, []
    of_gpytorch = {
        id(raw)
        for module in model.modules()
        if hasattr(module, "_constraints")
        for raw in module.parameters(recurse=False)
    }
    candidates = sorted(
        (each for each in parameters if id(each.raw) in of_gpytorch), key=lambda p: p.raw.numel()
    )
    totals = np.cumsum([each.raw.numel() for each in candidates])
    few = [each for each, total in zip(candidates, totals, strict=True) if total <= _MOST_SCORED]
    return [each for each in parameters if each in few], [each for each in parameters if each not in few]
