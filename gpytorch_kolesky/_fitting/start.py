"""Starting values from the data, so that a fit takes the same path in any units."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean
from numpy import ndarray
from torch import Tensor

from .._kernels.measurement import MeasurementKernel
from .._kernels.structure import Axes, active_axes, children
from .._operators.definite import cholesky_quadratic_and_logdet
from .objective.base import FAILURES, Objective
from .objective.marginal import Marginal
from .parameters import Parameter, Snapshot

# Candidates are compared on clusters of rows, which show the long range and the short one alike.
_CLUSTERS, _CLUSTER_SIZE = 64, 5
_NOISE_SHARES = (0.5, 0.02)
_RATIO = 4  # between the lengthscales that are tried, and between those of like kernels in a sum
_CLEARLY_WORSE = 0.1  # nats for each row: a tenth in the predictions' deviations
_MARGIN = 0.1  # of a bound, by which a start stays inside it
_SCALES = ("raw_outputscale", "raw_variance", "raw_constant")


class Guess(NamedTuple):
    """A parameter's value is `base` times the candidate's length, signal and noise, each to its power."""

    parameter: Parameter
    base: Tensor | float
    powers: tuple[float, float, float]
    is_unset: bool  # whether the parameter is still at GPyTorch's default, which knows no units


_LENGTH, _SIGNAL, _ROOT, _NOISE, _FIXED = (1, 0, 0), (0, 1, 0), (0, 0.5, 0), (0, 0, 1), (0, 0, 0)


@torch.no_grad()
def choose_start(objective: Objective, overrules: bool) -> None:
    """Set the parameters that are at their defaults. If it `overrules`, others too, if clearly worse."""
    marginal = objective.stand_in()
    with warnings.catch_warnings(action="ignore"):
        _centre_constant(objective, marginal(1.0))
        first, basis = marginal(1.0), objective.trend.basis
        residuals = first.residuals - basis @ (basis.T @ first.residuals)
        residuals = objective.forward.unflattened(residuals.reshape(first.mean.shape))
        x = _kernel_inputs(objective, first)
        guesses = list(_Reader(objective, x, residuals).guesses())
        rows = _clustered_rows(x, objective.forward.is_observed)
        judge = _Judge(objective, marginal, rows, objective.forward.flattened(residuals))
        # From the data's extent down to their spacing.
        lengths = float(_RATIO) ** -np.arange(2 + math.log(len(x), _RATIO) // x.shape[1])
        given = Snapshot(objective.model)
        score, chosen = judge.best([each for each in guesses if each.is_unset], lengths)
        if overrules and not all(each.is_unset for each in guesses):
            given.restore()
            other_score, other = judge.best(
                [each for each in guesses if each.is_unset or any(each.powers)], lengths
            )
            chosen = (
                other
                if other_score > score + _CLEARLY_WORSE * objective.size / objective.rows * len(rows)
                else chosen
            )
    chosen.restore()


class _Judge:
    """Scores candidates by the exact density of a few rows' residuals, and the priors."""

    def __init__(
        self, objective: Objective, marginal: Callable[[float], Marginal], rows: ndarray, residuals: Tensor
    ) -> None:
        self._objective, self._marginal, self._rows = objective, marginal, rows
        self._residuals = residuals[..., objective.forward.is_observed][..., rows, None]

    def best(self, guesses: list[Guess], lengths: ndarray) -> tuple[float, Snapshot]:
        varies = np.any([_FIXED, *(each.powers for each in guesses)], 0)
        best = -math.inf, Snapshot(self._objective.model)
        shares = _NOISE_SHARES if varies.any() else _NOISE_SHARES[:1]
        for length, share in itertools.product(lengths if varies[0] else [1.0], shares):
            scale = 1.0
            for _ in range(1 + varies[1:].any()):  # once more, with the scale that is then most likely
                factors = np.array([length, scale * (1 - share), scale * share])
                for each in guesses:
                    each.parameter.assign(each.base * float(np.prod(factors**each.powers)), _MARGIN)
                try:
                    score, scale = self._score(share)
                except FAILURES:
                    break
                best = (score, Snapshot(self._objective.model)) if score > best[0] else best
        return best

    def _score(self, share: float) -> tuple[float, float]:
        """The log density, and the factor by which the covariance is too small."""
        marginal, quadratic, logdet = self._marginal(share), 0.0, 0.0
        for member in marginal.members:
            root = torch.linalg.cholesky(marginal.block(member, self._rows))
            own = cholesky_quadratic_and_logdet(root, self._residuals[member])
            quadratic, logdet = quadratic + own[0].item(), logdet + own[1].item()
        prior = self._objective.log_prior().item() * len(self._rows) / marginal.rows
        return prior - (quadratic + logdet) / 2, quadratic / self._residuals.numel()


def _centre_constant(objective: Objective, marginal: Marginal) -> None:
    """A constant with a prior or a constraint is no part of the trend, so nothing else would start it."""
    constants = [each.raw_constant for each in objective.model.modules() if isinstance(each, ConstantMean)]
    for each in objective.coordinates.parameters:
        if any(each.raw is raw for raw in constants) and not each.raw.any():
            each.assign(each.value + marginal.residuals.mean(), _MARGIN)


def _kernel_inputs(objective: Objective, marginal: Marginal) -> Tensor:
    """(inputs, d): those of the first member, as the outermost kernel sees them."""
    matrix = marginal.matrix.gram if marginal.has_factor else objective.forward.prior().lazy_covariance_matrix
    x = matrix.x1 if hasattr(matrix, "x1") else objective.forward.likelihood_inputs()[0]
    return x.reshape(-1, *x.shape[-2:])[0].double()


def _clustered_rows(x: Tensor, is_observed: Tensor) -> ndarray:
    """Some of the observed rows, numbered among those."""
    outputs, is_chosen = len(is_observed) // len(x), torch.ones_like(is_observed)
    if len(is_observed) > _CLUSTERS * _CLUSTER_SIZE and outputs * len(x) == len(is_observed):
        candidates = is_observed.reshape(len(x), outputs).any(1).nonzero()[:, 0]
        points = ((x - x.mean(0)) / x.std(0)).nan_to_num(0, 0, 0)[candidates]
        # Ties, as on a grid, must not be broken by rounding, which depends on the units.
        random = np.random.default_rng(0)
        points = points + 1e-6 * x.new_tensor(random.random(points.shape))
        centres = points[random.permutation(len(points))[: max(2, _CLUSTERS // outputs)]]
        near = torch.cdist(centres, points).topk(min(_CLUSTER_SIZE, len(points)), largest=False).indices
        is_near = is_observed.new_zeros(len(x)).index_fill(0, candidates[near.flatten()], True)
        is_chosen = is_near.repeat_interleave(outputs)
    return np.flatnonzero(is_chosen[is_observed].cpu().numpy())[: 2 * _CLUSTERS * _CLUSTER_SIZE]


class _Reader:
    """Finds the parameters that have units, by GPyTorch's names for them, and the data's scale for each."""

    def __init__(self, objective: Objective, x: Tensor, residuals: Tensor) -> None:
        self._objective, self._x = objective, x
        self._free = {id(each.raw): each for each in objective.coordinates.parameters}
        # (..., rows of an input, tasks)
        self._residuals = residuals if len(objective.forward.event_shape) > 1 else residuals[..., None]
        variances = self._residuals.square().nanmean(-2)
        self._variances = torch.where(variances > 0, variances, 1.0)
        self._seen: list[tuple[type, Axes]] = []

    def _guess(self, module: Any, name: str, base: Any, powers: Any, unset_with: str = "") -> Iterator[Guess]:
        if (parameter := self._free.get(id(raw := module._parameters.get(name)))) is None:
            return
        base = torch.as_tensor(base, dtype=torch.float64, device=raw.device)
        base = base if base.dim() <= raw.dim() else base.flatten(0, -raw.dim() - 1).mean(0)
        if all(size in (1, own) for size, own in zip(base.shape[::-1], raw.shape[::-1], strict=False)):
            yield Guess(parameter, base, powers, not getattr(module, unset_with or name).any())

    def guesses(self) -> Iterator[Guess]:
        model = self._objective.model
        for module in model.likelihood.modules():
            yield from self._guess(
                module, "raw_noise", self._variances.amin(-1, True) / self._parts(module), _NOISE
            )
            yield from self._guess(module, "raw_task_noises", self._variances, _NOISE)
        found = [each for each in model.modules() if isinstance(each, Kernel)]
        inner = {id(child) for each in found for child in each.modules() if child is not each}
        outermost = [each for each in found if id(each) not in inner]
        matrix = self._objective.forward.prior().lazy_covariance_matrix
        every = tuple(range(self._x.shape[1]))
        is_scaled = any(map(has_scale, outermost))
        for kernel in outermost:
            # A matrix that holds its inputs holds only the active columns.
            is_cut = hasattr(matrix, "x1") or hasattr(matrix, "gram")
            if is_cut or kernel.active_dims is None or kernel.active_dims.max() < len(every):
                variance = self._variances[..., 0] if has_scale(kernel) or not is_scaled else None
                yield from self._of_kernel(kernel, every if is_cut else active_axes(kernel, every), variance)

    @staticmethod
    def _parts(module: Any) -> int:
        return 1 + hasattr(module, "raw_task_noises")

    def _of_kernel(self, kernel: Kernel, axes: Axes, variance: Tensor | None) -> Iterator[Guess]:
        """`variance` is what this kernel should explain, or None if another's scale sees to that."""
        axes = axes[: -len(kernel.operators)] if isinstance(kernel, MeasurementKernel) else axes
        x, powers = self._x[:, list(axes)], _FIXED if variance is None else _SIGNAL
        wanted = torch.ones_like(self._variances[..., 0]) if variance is None else variance
        yield from self._of_lengths(kernel, axes, x)
        yield from self._guess(kernel, "raw_outputscale", wanted, powers)
        yield from self._guess(kernel, "raw_constant", wanted[..., None], powers)
        if isinstance(kernel, kernels.LinearKernel):
            squares = x.square().mean(0).clamp_min(1e-100)
            squares = len(axes) * squares if kernel.raw_variance.shape[-1] > 1 else squares.sum()
            yield from self._guess(kernel, "raw_variance", wanted[..., None, None] / squares, powers)
        if isinstance(kernel, kernels.IndexKernel):
            yield from self._of_tasks(kernel, wanted, variance is not None)
        if any(id(kernel._parameters.get(name)) in self._free for name in _SCALES):
            variance = None
        inside = list(children(kernel, axes))
        is_sum = isinstance(kernel, kernels.AdditiveKernel | kernels.LCMKernel)
        # In a product, one factor carries the scale: one that has a ScaleKernel, or else the tasks'.
        carrier = max(inside, key=lambda child: has_scale(child[0]) + has_scale(child[0], True), default=None)
        for child in inside:
            share = variance if is_sum or child is carrier else None
            yield from self._of_kernel(*child, share / len(inside) if is_sum and share is not None else share)

    def _of_lengths(self, kernel: Kernel, axes: Axes, x: Tensor) -> Iterator[Guess]:
        spreads = x.std(0).nan_to_num(0)
        spreads = torch.where(spreads > 0, spreads, 1.0)
        if "raw_period_length" in kernel._parameters:  # its lengthscale has no units
            residuals = self._residuals.reshape(-1, *self._residuals.shape[-2:])[0, :, 0]
            if len(residuals) == len(x):
                periods = x.new_tensor([_period(each, residuals) for each in x.T])
                periods = periods / 2 if isinstance(kernel, kernels.CosineKernel) else periods
                periods = periods if kernel.raw_period_length.shape[-1] > 1 else periods.mean()
                yield from self._guess(kernel, "raw_period_length", periods, _FIXED)
        elif kernel.has_lengthscale:
            # Like kernels that began alike would stay alike.
            like = sum(own == axes for _, own in self._seen)
            self._seen.append((type(kernel), axes))
            lengths = (
                spreads * math.sqrt(len(axes)) if kernel.raw_lengthscale.shape[-1] > 1 else x.std(0).norm()
            )
            yield from self._guess(kernel, "raw_lengthscale", 2 * lengths * _RATIO ** (2 * like), _LENGTH)

    def _of_tasks(self, kernel: Kernel, variance: Tensor, is_scale: bool) -> Iterator[Guess]:
        """Half of each task's variance is its own, and half lies along the tasks' principal components."""
        tasks, rank = kernel.covar_factor.shape[-2:]
        residuals = self._residuals.nan_to_num(0) / self._variances[..., None, :].sqrt()
        if residuals.shape[-1] == tasks:
            ratios, correlations = self._variances / self._variances[..., :1], residuals.mT @ residuals
        else:
            ratios, correlations = variance.new_ones(tasks), 1 + torch.eye(tasks).to(variance)
        values, vectors = torch.linalg.eigh(correlations / correlations.diagonal(0, -2, -1).mean())
        halves = variance[..., None] * ratios / 2
        factor = (
            halves[..., None].sqrt() * (vectors * values[..., None, :].clamp_min(0.01).sqrt())[..., -rank:]
        )
        yield from self._guess(kernel, "raw_var", halves, _SIGNAL if is_scale else _FIXED)
        yield from self._guess(kernel, "covar_factor", factor, _ROOT if is_scale else _FIXED, "raw_var")


def has_scale(kernel: Kernel, or_tasks: bool = False) -> bool:
    """Whether any kernel inside it has a parameter that scales it."""
    names = (*_SCALES, "raw_var") if or_tasks else _SCALES
    return any(name in each._parameters for each in kernel.modules() for name in names)


def _period(places: Tensor, residuals: Tensor) -> float:
    """Of the highest peak of the periodogram, once the residuals are binned and a slow trend is removed."""
    x, values = (each[residuals.isfinite()].cpu().numpy() for each in (places, residuals))
    if not (span := np.ptp(x)) > 0 or len(np.unique(x)) < 8:
        return float(span or 1)
    values = values - np.polynomial.Polynomial.fit(x, values, 3)(x)
    bins, padding = 8 * len(x), 16
    power = np.abs(np.fft.rfft(np.histogram(x, bins, weights=values)[0], padding * bins))
    # From two cycles in all, to two points in a cycle.
    return float(
        span * padding / (2 * padding + power[2 * padding : padding * len(np.unique(x)) // 2].argmax())
    )
