"""Expectation propagation: the sweeps, the evidence, and exact gradients through their fixed point.

Each row's likelihood is stood in for by a Gaussian site exp(νg − τg²/2) in g = f − the prior's mean. A sweep
takes every site out of its row's marginal, which leaves the cavity, and renews all sites at once so that
cavity × site has the mean and variance of cavity × likelihood. Sites are stacked as (2, n): τ, then ν.

A likelihood that is not log-concave can ask for τ < 0. That is cut to 0, and the mean alone is matched, so
the sites are always Gaussian data and the posterior is always proper.
"""

import collections
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._errors import NotFiniteError, warn
from .._gradients import first_order_only
from .dense import Marginals, Prior
from .density import LogDensity
from .tilted import Tilted

MOST_SWEEPS = 200
_DAMPING, _LEAST_DAMPING = 0.8, 0.1
_MEMORY = 5  # sweeps that Anderson's extrapolation combines
# Settled sweeps also move by less than this share of the first one's move, so that the small steps of a line
# search or a finite difference are resolved; but a move below the quadrature's noise is always enough.
_REDUCTION, _NOISE = 1e-2, 1e-6
_ROUNDING = 1e-13  # the least share of a marginal's precision that can be told from its site's
_STEP = 1e-5  # of finite differences, in posterior deviations
_ADJOINT_TOLERANCE = 1e-3
_CUT = 1e-4  # of the cavity's precision: a site's below minus this was cut, and is not the quadrature's noise
_LEAST_PRECISION = 1e-10  # of the marginal's, for a site to be written as a datum


class _Anderson:
    """Anderson's extrapolation of a damped iteration x ← x + damping · residual (Walker and Ni, 2011)."""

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

    @classmethod
    @torch.no_grad()
    def at(
        cls, prior: Prior, prior_mean: Tensor, density: LogDensity, rows: Tensor, sites: Tensor
    ) -> "Sweep":
        marginals = prior.given(*sites)
        # A row of no variance, such as a linear kernel's at the origin, is as good as one of very little.
        variance = marginals.variance.clamp_min(_ROUNDING * marginals.variance.mean())
        marginals = marginals._replace(variance=variance)
        cavities = _cavities(sites, marginals.mean, variance)
        if not all(each.isfinite().all() for each in (*cavities, prior_mean, *density.parameters)):
            raise NotFiniteError(
                "The latent GP's mean or variance is not finite. Check the parameters for NaN."
            )
        guess = prior_mean + marginals.mean, variance
        tilted = Tilted(density, rows, prior_mean + cavities[0], cavities[1], guess)
        return cls(prior, prior_mean, sites, marginals, cavities, tilted)

    def residual(self) -> Tensor:
        moments = self.tilted.moments
        return _matching(self.cavities, moments.mean - self.prior_mean, moments.variance) - self.sites

    def scaled(self, change: Tensor) -> Tensor:
        """How far a change of each site alone would move its own marginal, in deviations, (2n,)."""
        mean, variance = self.marginals[:2]
        return torch.cat([change[0] * variance / 2, (change[1] - mean * change[0]) * variance.sqrt()])

    def distance_to(self, other: "Sweep") -> float:
        """The largest move of a marginal's mean or deviation, in deviations."""
        deviation = self.marginals.variance.sqrt()
        moves = other.marginals.mean - self.marginals.mean, other.marginals.variance.sqrt() - deviation
        return max(float((move / deviation).abs().max()) for move in moves)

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
        if torch.is_grad_enabled() and (self.tilted.moments.variance > (1 + _CUT) * self.cavities[1]).any():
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
    sweep, anderson = Sweep.at(prior, prior_mean, density, rows, sites), _Anderson()
    tolerance, moved, before = prior.tolerance, 0.0, torch.inf
    for count in range(MOST_SWEEPS):
        with torch.no_grad():
            residual = sweep.residual()
        scaled = sweep.scaled(residual)
        error, size = max(float(scaled.abs().max()), moved), float(scaled.norm())
        if count == 1:
            tolerance = min(tolerance, max(_REDUCTION * moved, _NOISE))
        if count and error <= tolerance:
            return sweep
        if size > before:
            anderson.forget()
        if error > 1:
            anderson.forget()
        before = size
        sites = anderson.step(sweep.sites, residual, sweep.scaled)
        cut = sites[0].clamp_max(0.0)
        sites -= torch.stack([cut, cut * sweep.marginals.mean])
        previous, sweep = sweep, Sweep.at(prior, prior_mean, density, rows, sites)
        moved = sweep.distance_to(previous)
    if error > prior.tolerance:
        warn(f"Expectation propagation did not settle in {MOST_SWEEPS} sweeps: {error:.1g}")
    return sweep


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
