"""Expectation propagation: the sweeps, the evidence, and exact gradients through their fixed point.

Each row's likelihood is stood in for by a Gaussian site exp(νg − τg²/2) in g = f − the prior's mean. A sweep
takes every site out of its row's marginal, which leaves the cavity, and renews all sites at once so that
cavity × site has the mean and variance of cavity × likelihood. Sites are stacked as (2, n): τ, then ν.

A likelihood that is not log-concave can ask for τ < 0. That is cut to 0, and the mean alone is matched, so
the sites are always Gaussian data and the posterior is always proper.
"""

import collections
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._errors import NotFiniteError, warn
from .._gradients import first_order_only
from .dense import Marginals, Prior
from .density import LogDensity
from .tilted import Tilted

MOST_SWEEPS = 100
_DAMPING, _LEAST_DAMPING, _CUTBACK = 0.8, 0.05, 0.7
_LEAST_SHARE = 1e-2  # of a marginal's precision; a site that was cut has none, and still moves the mean
_WORST_OVER_TYPICAL = 10  # how much more than the tolerance one row may move
_WORTH_A_WARNING = 1e-3  # deviations
_MEMORY = 5  # sweeps that Anderson's extrapolation combines
# Settled sweeps also move by less than this share of the first one's move, so that the small steps of a line
# search or a finite difference are resolved; but a move below the quadrature's noise is always enough.
_REDUCTION, _NOISE = 0.03, 1e-6
_ROUNDING = 1e-13  # the least share of a marginal's precision that can be told from its site's
_STEP = 1e-5  # of finite differences, in posterior deviations
_ADJOINT_TOLERANCE = 1e-3
_CUT = 1e-4  # of the cavity's precision: a site's below minus this was cut, and is not the quadrature's noise
_LEAST_PRECISION = 1e-10  # of the marginal's, for a site to be written as a datum


class _Anderson:
    """Anderson's extrapolation of a damped iteration x ← x + damping · residual."""

    def __init__(self) -> None:
        self.damping = _DAMPING
        self._history: collections.deque[tuple[Tensor, Tensor]] = collections.deque(maxlen=_MEMORY + 1)

    def forget(self) -> None:
        self._history.clear()

    def step(self, x: Tensor, residual: Tensor, scaled: Callable[[Tensor], Tensor]) -> Tensor:
        """The next iterate. `scaled` turns a residual into a vector that has no units."""
        result = x + self.damping * residual
        if self._history:
            changes = torch.stack([scaled(residual - earlier) for _, earlier in self._history])
            gram = changes @ changes.T
            gram.diagonal().mul_(1 + 1e-8).add_(1e-300)
            weights = torch.linalg.solve_ex(gram, changes @ scaled(residual)).result.nan_to_num(0.0, 0.0, 0.0)
            for weight, (earlier_x, earlier) in zip(weights, self._history, strict=True):
                result -= weight * (x - earlier_x + self.damping * (residual - earlier))
        self._history.append((x, residual))
        return result


def _positive(variances: Tensor) -> Tensor:
    """A row of no variance, such as a linear kernel's at the origin, is as good as one of very little."""
    return torch.where(variances > 0, variances, _ROUNDING * variances.mean() + 1e-100)


def _cavities(sites: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of each marginal without its own site."""
    cavity_variance = variance / (1 - sites[0] * variance).clamp_min(_ROUNDING)
    return mean - cavity_variance * (sites[1] - sites[0] * mean), cavity_variance


def _matching(cavities: tuple[Tensor, Tensor], mean: Tensor, variance: Tensor) -> Tensor:
    """The sites that give the cavities this mean and, if that takes no negative precision, this variance."""
    precisions = (1 / variance - 1 / cavities[1]).clamp_min(0.0)
    return torch.stack([precisions, precisions * mean + (mean - cavities[0]) / cavities[1]])


@dataclass(frozen=True)
class Sweep:
    """EP's state at some `sites`, for the `rows` of a density under the prior N(prior_mean, K)."""

    prior: Prior
    prior_mean: Tensor
    sites: Tensor
    marginals: Marginals
    cavities: tuple[Tensor, Tensor]
    tilted: Tilted
    is_settled: bool = True

    @classmethod
    @torch.no_grad()
    def at(
        cls, prior: Prior, prior_mean: Tensor, density: LogDensity, rows: Tensor, sites: Tensor
    ) -> "Sweep":
        marginals = prior.given(*sites)
        marginals = marginals._replace(variance=(variance := _positive(marginals.variance)))
        cavities = _cavities(sites, marginals.mean, variance)
        guess = prior_mean + marginals.mean, variance
        tilted = Tilted(density, rows, prior_mean + cavities[0], cavities[1], guess)
        return cls(prior, prior_mean, sites, marginals, cavities, tilted)

    @torch.no_grad()
    def residual(self) -> Tensor:
        moments = self.tilted.moments
        return _matching(self.cavities, moments.mean - self.prior_mean, moments.variance) - self.sites

    def scaled(self, change: Tensor) -> Tensor:
        """How far a change of each site alone would move its own marginal, in deviations, (2n,)."""
        mean, variance = self.marginals[:2]
        return torch.cat([change[0] * variance / 2, (change[1] - mean * change[0]) * variance.sqrt()])

    def scaled_jointly(self, residual: Tensor) -> Callable[[Tensor], Tensor]:
        """As `scaled`, but where a site is one k-th of the precision, about k like it move together."""
        shares = (self.sites[0] + residual[0].clamp_min(0.0)) * self.marginals.variance
        weights = shares.clamp(_LEAST_SHARE, 1.0).rsqrt().repeat(2)
        return lambda change: weights * self.scaled(change)

    def distance_to(self, mean: Tensor, variance: Tensor) -> float:
        """How far these marginals' means or deviations are from ours, in deviations."""
        own = self.marginals
        return max(
            _size((mean - own.mean) / own.variance.sqrt()), _size((variance / own.variance).sqrt() - 1)
        )

    def _attached(self, sites: Tensor, *, to_model: bool = True) -> tuple[Tensor, Tensor]:
        """The evidence and the renewed sites, as functions of these same sites and of the model."""
        log_normalizer, mean, variance = _Given.apply(self, sites, *(self.prior.tensors if to_model else ()))
        prior_mean = self.prior_mean if to_model else self.prior_mean.detach()
        cavities = _cavities(sites, mean, variance)
        logs, *moments = self.tilted.attached(prior_mean + cavities[0], cavities[1], to_likelihood=to_model)
        evidence = log_normalizer + (logs - _log_site_normalizers(sites, mean, variance, cavities)).sum()
        return evidence, _matching(cavities, moments[0] - prior_mean, moments[1])

    def attached_sites(self) -> Tensor:
        """The sites as the function of the model that their being a fixed point makes them."""
        renewed = self._attached(self.sites)[1]
        return _FixedPoint.apply(self, renewed) if renewed.requires_grad else self.sites

    def evidence(self) -> Tensor:
        """EP's log p(y), with its gradient by the prior and by the likelihood."""
        is_cut = (self.tilted.moments.variance > (1 + _CUT) * self.cavities[1]).any()
        if is_cut and self.is_settled and torch.is_grad_enabled():
            return self._attached(self.attached_sites())[0]
        # With every moment matched the evidence is stationary in the sites and the cavities, which are held.
        logs = self.tilted.attached(self.prior_mean + self.cavities[0], self.cavities[1])[0]
        own = _log_site_normalizers(self.sites, self.marginals.mean, self.marginals.variance, self.cavities)
        return _Given.apply(self, self.sites, *self.prior.tensors)[0] + (logs - own).sum()

    def pseudo_data(self) -> tuple[Tensor, Tensor]:
        """The targets and the noise of the Gaussian regression that has this posterior."""
        sites = self.attached_sites() if torch.is_grad_enabled() else self.sites
        added = (_LEAST_PRECISION / self.marginals.variance - sites[0].detach()).clamp_min(0.0)
        noise = 1 / (sites[0] + added)
        return self.prior_mean + (sites[1] + added * self.marginals.mean) * noise, noise


def _log_site_normalizers(sites: Tensor, mean: Tensor, variance: Tensor, cavities: Any) -> Tensor:
    """log ∫ cavity × site, as its integrand at the marginal's mean over the marginal's density there."""
    at_mean = mean * (sites[1] - sites[0] * mean / 2) - (mean - cavities[0]).square() / (2 * cavities[1])
    return at_mean + (variance / cavities[1]).log() / 2


def propagate(prior: Prior, prior_mean: Tensor, density: LogDensity, rows: Tensor, sites: Tensor) -> Sweep:
    """Sweep from these sites until the marginals stand still, or warn."""
    if not all(each.isfinite().all() for each in (prior_mean, prior.variances, *density.parameters)):
        raise NotFiniteError(
            "The model's mean, kernel or likelihood is not finite. Check the parameters for NaN."
        )
    if not sites.any():  # then the cavities are the prior's own marginals
        mean, variance = prior_mean.detach(), _positive(prior.variances)
        moments = Tilted(density, rows, mean, variance, (mean, variance)).moments
        sites = _DAMPING * _matching(
            (torch.zeros_like(mean), variance), moments.mean - mean, moments.variance
        )
    sweep = Sweep.at(prior, prior_mean, density, rows, sites)
    anderson, tolerance, reach, moved, last = _Anderson(), prior.tolerance, 1.0, 0.0, None
    for count in range(MOST_SWEEPS + 1):
        residual = sweep.residual()
        error = max(_size(sweep.scaled(residual)), moved)
        if count == 1:
            tolerance = min(tolerance, max(_REDUCTION * moved, _NOISE))
        if count == MOST_SWEEPS or (count and error <= tolerance):
            break
        scaled = sweep.scaled_jointly(residual)
        # Extrapolation is trusted within a `reach` that shrinks, as the damping does, when a sweep fails.
        if last is not None and scaled(residual).norm() > scaled(last).norm():
            anderson.damping, reach = max(_CUTBACK * anderson.damping, _LEAST_DAMPING), _CUTBACK * reach
        else:
            anderson.damping = min(anderson.damping / _CUTBACK**0.5, _DAMPING)
        if moved > reach:
            anderson.forget()
        sites, last = anderson.step(sweep.sites, residual, scaled), residual
        cut, before = sites[0].clamp_max(0.0), sweep.marginals[:2]
        sites -= torch.stack([cut, cut * before[0]])
        del sweep, scaled  # it holds a gradient as large as the factor
        sweep = Sweep.at(prior, prior_mean, density, rows, sites)
        moved = sweep.distance_to(*before)
    if error > max(prior.tolerance, _WORTH_A_WARNING):
        warn(
            f"Expectation propagation did not settle in {MOST_SWEEPS} sweeps: the posterior still moves by "
            f"{error:.1g} of its deviations, and the loss and predictions are as uncertain. It may have "
            "several modes, as under a heavy-tailed likelihood with too little noise. Start with more noise, "
            "and with a mean and an outputscale that suit the targets."
        )
        return replace(sweep, is_settled=False)
    return sweep


def _size(moves: Tensor) -> float:
    """Their root mean square, or a share of the largest if that is more."""
    return max(float(moves.square().mean().sqrt()), float(moves.abs().max()) / _WORST_OVER_TYPICAL)


class _Given(torch.autograd.Function):
    """The log normalizer A, the means and the variances, as functions of the sites and the prior's tensors.

    The moments are derivatives of A by the sites. So a·∇mean + b·∇variance is the derivative of ∇A along the
    sites exp(a·g + b·(g − mean)²), which one finite difference gives for any prior.
    """

    @staticmethod
    def forward(ctx: Any, sweep: Sweep, sites: Tensor, *tensors: Tensor) -> Any:
        ctx.sweep = sweep
        ctx.save_for_backward(sites, *tensors)
        ctx.set_materialize_grads(False)
        marginals = sweep.marginals
        return marginals.log_normalizer.clone(), marginals.mean.clone(), marginals.variance.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, by_log: Any, by_mean: Any, by_variance: Any) -> tuple[Tensor | None, ...]:
        sweep, wants_prior = ctx.sweep, any(ctx.needs_input_grad[2:])
        mean = sweep.marginals.mean
        terms = [] if by_log is None else [(by_log, sweep.marginals)]
        if by_mean is not None or by_variance is not None:
            linear, quadratic = (torch.zeros_like(mean) if g is None else g for g in (by_mean, by_variance))
            direction = torch.stack([-2 * quadratic, linear - 2 * quadratic * mean])
            if size := float(sweep.scaled(direction).norm()):
                # No precision may fall below zero, so what would lower one is added to the other side.
                lowering = direction[0].clamp_max(0.0)
                back = -torch.stack([lowering, lowering * mean])
                for sign, change in ((1, direction + back), (-1, back)):
                    terms.append(
                        (sign * size / _STEP, sweep.prior.given(*(sweep.sites + _STEP / size * change)))
                    )
        totals = [torch.zeros_like(each) for each in ctx.saved_tensors]
        for weight, marginals in terms:
            totals[0] += weight * torch.stack([-(marginals.variance + marginals.mean**2) / 2, marginals.mean])
            for total, gradient in zip(
                totals[1:], marginals.gradients() if wants_prior else (), strict=False
            ):
                total += weight * gradient
        return None, *totals


class _FixedPoint(torch.autograd.Function):
    """The sites s = T(s, model), from T(s held, model). Their adjoint w solves w = grad + (∂T/∂s)ᵀw."""

    @staticmethod
    def forward(ctx: Any, sweep: Sweep, renewed: Tensor) -> Tensor:
        ctx.sweep = sweep
        ctx.save_for_backward(renewed)
        return sweep.sites.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        sweep, anderson, adjoint = ctx.sweep, _Anderson(), grad
        mean, variance = sweep.marginals[:2]
        with torch.enable_grad():
            sites = sweep.sites.clone().requires_grad_()
            renewed = sweep._attached(sites, to_model=False)[1]

        def scaled(vector: Tensor) -> Tensor:
            """The norm that is dual to `Sweep.scaled`."""
            return torch.cat([2 * (vector[0] + mean * vector[1]) / variance, vector[1] / variance.sqrt()])

        for _ in range(MOST_SWEEPS):
            residual = grad + torch.autograd.grad(renewed, sites, adjoint, retain_graph=True)[0] - adjoint
            if scaled(residual).norm() <= _ADJOINT_TOLERANCE * scaled(grad).norm():
                return None, adjoint + residual
            adjoint = anderson.step(adjoint, residual, scaled)
        warn("The gradient through expectation propagation did not settle, so it may be inexact.")
        return None, adjoint
