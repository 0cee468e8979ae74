"""The tilted densities of EP, p(yᵢ | f) N(f; mᵢ, vᵢ) / Zᵢ: their normalizers and moments, row by row.

Probit labels have closed forms. Every other likelihood is integrated by adaptive Clenshaw–Curtis quadrature
in the logarithm's domain, which finds the narrow peak of a large count, the kink of Laplace's density, the
step of a sharp constraint and both modes of an outlier.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import warn
from .._gradients import first_order_only
from .density import LogDensity, is_probit

_NODES = 17  # of a panel; every other one makes the coarser rule that estimates its error
_TOLERANCE = 1e-6  # of the coarser rule, relative to Z. Where the density is smooth the finer has its square
_REACH, _NEGLIGIBLE = 7.0, 23.0  # deviations, and the fall of a logarithm: a Gaussian has 1e-10 left there
_MOST_HALVINGS, _MOST_PANELS = 48, 128  # float64 has no finer panels; a row that needs more is noise
_ROWS_AT_ONCE = 2**15
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Moments(NamedTuple):
    """Of each row's tilted density."""

    log_normalizer: Tensor
    mean: Tensor
    variance: Tensor
    third: Tensor  # central, as is the fourth
    fourth: Tensor


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes x on [−1, 1], and weights (7, nodes): for the powers 0 to 4 of x, then the errors of 0 and 1."""
    nodes, weights = np.cos(np.linspace(np.pi, 0, _NODES)), np.zeros((2, _NODES))
    for step in (1, 2):
        basis = np.polynomial.legendre.legvander(nodes[::step], _NODES // step - (step == 1))
        weights[step - 1, ::step] = 2 * np.linalg.inv(basis)[0]
    powers = nodes ** np.arange(5)[:, None]
    return nodes, np.vstack([weights[0] * powers, (weights[0] - weights[1]) * powers[:2]])


class _Panels(NamedTuple):
    """Intervals middle ± half, each of the row `owner`."""

    owner: Tensor
    middle: Tensor
    half: Tensor

    def take(self, chosen: Tensor | slice) -> "_Panels":
        return _Panels(*(each[chosen] if isinstance(chosen, slice) else each.take(chosen) for each in self))

    def halved(self) -> "_Panels":
        half = self.half / 2
        return _Panels(
            self.owner.repeat(2), torch.cat([self.middle - half, self.middle + half]), half.repeat(2)
        )

    def nodes(self) -> Tensor:
        return torch.addcmul(self.middle, self.half, self.half.new_tensor(_rule()[0])[:, None])


def _joined(parts: list[_Panels]) -> _Panels:
    return _Panels(*map(torch.cat, zip(*parts, strict=True)))


@dataclass(frozen=True)
class _Integrand:
    """p(y | f) exp(−(f − mean)² / 2 variance) for some of the density's `rows`."""

    density: LogDensity
    rows: Tensor
    mean: Tensor
    variance: Tensor

    def log_at(self, nodes: Tensor, owner: Tensor) -> Tensor:
        squares = (nodes - self.mean.take(owner)).square_()
        logs = torch.addcmul(
            self.density(nodes, self.rows.take(owner)), squares, -0.5 / self.variance.take(owner)
        )
        return logs.nan_to_num_(-math.inf, -math.inf, -math.inf)

    def ends(self, centre: Tensor) -> Tensor:
        """(2, rows): beyond these the integrand is negligible. A large count lies far out in the cavity."""
        owner = torch.arange(len(centre), device=centre.device)
        places = torch.stack([centre, self.mean, self.density.targets[self.rows]])
        highest = (logs := self.log_at(places, owner)).amax(0)
        inner = torch.stack(torch.where(logs > highest - _NEGLIGIBLE, places, centre).aminmax(dim=0))
        reach = _REACH * self.variance.sqrt() * inner.new_tensor([[-1.0], [1.0]])
        for _ in range(_MOST_HALVINGS):
            logs = self.log_at(inner[:, owner] + reach[:, owner], owner)
            highest = torch.maximum(highest, logs.amax(0))
            is_short = logs > highest - _NEGLIGIBLE
            reach[:, owner] *= 1 + is_short
            if not (is_open := is_short.any(0)).any():
                break
            owner, highest = owner[is_open], highest[is_open]
        return inner + reach

    def first_panels(self, centre: Tensor, deviation: Tensor) -> _Panels:
        """Cut where the mass is expected, and at the target, where a likelihood of residuals has its peak."""
        low, high = self.ends(centre)
        cuts = torch.addcmul(centre, deviation, centre.new_tensor([[-_REACH], [-2.5], [0], [2.5], [_REACH]]))
        is_useful = (cuts - centre).abs() < torch.minimum(centre - low, high - centre) / 2
        cuts = torch.vstack([low, torch.where(is_useful, cuts, low), self.density.targets[self.rows], high])
        cuts = cuts.clamp(low, high).T.sort().values
        half = cuts.diff() / 2
        owner, place = half.nonzero().T
        half = half[owner, place]
        return _Panels(owner, cuts[owner, place] + half, half)

    def sums(self, panels: _Panels) -> Tensor:
        """(8, panels): the logarithm of a scale, then the rule's seven sums in units of that."""
        result, weights = panels.half.new_empty(8, len(panels.half)), panels.half.new_tensor(_rule()[1])
        for chosen in self.density.batches(panels.owner):
            part = panels.take(chosen)
            logs = self.log_at(part.nodes(), part.owner)
            peak = logs.amax(0).clamp_min_(-1e300)
            values = logs.sub_(peak).clamp_min_(-300).exp_()  # subnormal numbers are slow
            result[0, chosen], result[1:, chosen] = peak + part.half.log(), weights @ values
        return result

    def integrate(self, centre: Tensor, deviation: Tensor) -> tuple[Moments, _Panels]:
        """Halve panels until each one's error is a negligible share of its row's integral."""
        panels = self.first_panels(centre, deviation)
        sums, done, done_sums = self.sums(panels), [], []
        for halvings_left in range(_MOST_HALVINGS, -1, -1):
            owner = panels.owner
            share = _shares(owner, sums, len(centre))[0]
            # Far panels weigh more in the variance than in Z.
            lever = 1 + ((panels.middle - centre.take(owner)) / deviation.take(owner)).square() / _REACH**2
            errors = share * (sums[6].abs() + sums[7].abs())
            has_room = (owner.bincount().take(owner) < _MOST_PANELS) & bool(halvings_left)
            is_coarse = (errors * lever > _TOLERANCE) & has_room
            if ((errors > math.sqrt(_TOLERANCE)) & ~has_room).any():
                warn(
                    f"The integrals of {type(self.density.likelihood).__name__} over the latent value did "
                    "not converge. Compute its log_prob in float64, in a form that keeps a tail's digits."
                )
            coarse = is_coarse.nonzero()[:, 0]
            is_open = (
                torch.zeros_like(centre, dtype=torch.bool).index_fill_(0, owner[coarse], True).take(owner)
            )
            finished, kept = (~is_open).nonzero()[:, 0], (is_open & ~is_coarse).nonzero()[:, 0]
            done.append(panels.take(finished))
            done_sums.append(sums.index_select(1, finished))
            if len(finished) == len(owner):
                break
            halves = panels.take(coarse).halved()
            panels, sums = (
                _joined([panels.take(kept), halves]),
                torch.cat([sums.index_select(1, kept), self.sums(halves)], 1),
            )
        return self._moments(panels := _joined(done), torch.cat(done_sums, 1)), panels

    def _moments(self, panels: _Panels, sums: Tensor) -> Moments:
        share, log_total = _shares(panels.owner, sums, len(self.rows))
        self.density.refuse(self.rows[~(log_total > -1e299)])

        def total(values: Tensor) -> Tensor:
            return torch.zeros_like(self.mean).index_add_(0, panels.owner, values)

        local = []  # each panel's moments about its middle
        for power in range(5):
            local.append(share * sums[1 + power])
            share = share * panels.half
        mean = total(panels.middle * local[0] + local[1])
        offset, central = panels.middle - mean.take(panels.owner), []
        while len(local) > 1:  # each pass moves one more power to the row's mean
            local = [torch.addcmul(higher, offset, lower) for lower, higher in itertools.pairwise(local)]
            central.append(total(local[0]))
        return Moments(log_total - self.variance.log() / 2 - _LOG_ROOT_TWO_PI, mean, *central[1:])


def _shares(owner: Tensor, sums: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Each panel's scale over its row's integral, and the logarithm of each row's integral."""
    highest = sums.new_full((rows,), -math.inf).scatter_reduce_(0, owner, sums[0], "amax")
    scales = (sums[0] - highest.take(owner)).clamp_min_(-300).exp_()
    totals = torch.zeros_like(highest).index_add_(0, owner, scales * sums[1])
    return scales / totals.take(owner), highest + totals.log()


def _probit_moments(labels: Tensor, mean: Tensor, variance: Tensor) -> Moments:
    """Z = Φ(z), and the cumulants are those of the cavity plus derivatives of log Φ."""
    slope = (2 * labels - 1) * (1 + variance).rsqrt()
    z, step = slope * mean, slope * variance
    first = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    second = (-first * (z + first)).clamp(-1, 0)
    third = -second * (z + first) - first * (1 + second)
    fourth = -third * (z + 2 * first) - 2 * second * (1 + second)
    spread = variance + step**2 * second
    return Moments(
        torch.special.log_ndtr(z),
        mean + step * first,
        spread,
        step**3 * third,
        step**4 * fourth + 3 * spread**2,
    )


class Tilted:
    """The tilted densities of some `rows`, (n,), under the cavities N(mean, variance).

    `guess` holds the means and variances that they are expected to have, and only saves time.
    """

    @torch.no_grad()
    def __init__(
        self, density: LogDensity, rows: Tensor, mean: Tensor, variance: Tensor, guess: tuple[Tensor, Tensor]
    ) -> None:
        self.density, self.cavity = density, (mean.detach(), variance.detach())
        self._parts: list[tuple[slice, _Integrand, _Panels]] = []
        if is_probit(density.likelihood):
            self.moments = _probit_moments(density.targets[rows], *self.cavity)
            return
        size, found = _ROWS_AT_ONCE if density.is_row_blind else len(rows), []
        for own in (slice(start, start + size) for start in range(0, len(rows), size)):
            integrand = _Integrand(density, rows[own], mean[own].detach(), variance[own].detach())
            moments, panels = integrand.integrate(guess[0][own], guess[1][own].sqrt())
            found.append(moments)
            if density.parameters:
                self._parts.append((own, integrand, panels))
        self.moments = Moments(*map(torch.cat, zip(*found, strict=True)))

    def attached(self, mean: Tensor, variance: Tensor, *, to_likelihood: bool = True) -> tuple[Tensor, ...]:
        """log Z, the mean and the variance, as functions of the same cavities and of the likelihood."""
        return _Attach.apply(self, mean, variance, *(self.density.parameters if to_likelihood else ()))

    def parameter_gradients(self, constant: Tensor, linear: Tensor, quadratic: Tensor) -> list[Tensor]:
        """Σᵢ E[(constant + linear·d + quadratic·d²) ∇ log p(yᵢ | f)], where d = f − the tilted mean."""
        totals = [torch.zeros_like(each, dtype=torch.float64) for each in self.density.parameters]
        log_totals = self.moments.log_normalizer + self.cavity[1].log() / 2 + _LOG_ROOT_TWO_PI
        by_row = torch.stack([log_totals, self.moments.mean, constant, linear, quadratic])
        for own, integrand, panels in self._parts:
            for part in map(panels.take, self.density.batches(panels.owner)):
                log_total, mean, a, b, c = by_row[:, own][:, part.owner]
                nodes = part.nodes()
                weights = (integrand.log_at(nodes, part.owner) - log_total).exp_() * part.half
                # Where the density is nil its gradient may be NaN, so those nodes move to the mean.
                nodes = torch.where(weights > 1e-30, nodes, mean)
                weights *= nodes.new_tensor(_rule()[1][0])[:, None] * (
                    a + (nodes - mean) * (b + (nodes - mean) * c)
                )
                with torch.enable_grad():
                    logs = self.density(nodes, integrand.rows[part.owner])
                if logs.requires_grad:
                    found = torch.autograd.grad(
                        logs, self.density.parameters, weights, True, materialize_grads=True
                    )
                    totals = [total + each for total, each in zip(totals, found, strict=True)]
        return totals


class _Attach(torch.autograd.Function):
    """A tilted expectation changes by its covariance with the change of the integrand's logarithm."""

    @staticmethod
    def forward(ctx: Any, tilted: Tilted, mean: Tensor, variance: Tensor, *parameters: Tensor) -> Any:
        ctx.tilted = tilted
        ctx.save_for_backward(mean, variance, *parameters)
        return tuple(each.clone() for each in tilted.moments[:3])

    @staticmethod
    @first_order_only
    def backward(ctx: Any, by_log: Tensor, by_mean: Tensor, by_variance: Tensor) -> tuple[Tensor | None, ...]:
        (cavity_mean, cavity_variance), (_, mean, variance, third, fourth) = (
            ctx.tilted.cavity,
            ctx.tilted.moments,
        )
        offset = mean - cavity_mean
        # By the coefficients of f − cavity_mean and of its square in the logarithm.
        linear = by_log * offset + by_mean * variance + by_variance * third
        quadratic = by_log * (variance - offset**2) + by_mean * third + by_variance * (fourth - variance**2)
        quadratic = quadratic + 2 * offset * linear
        by_parameters = (
            ctx.tilted.parameter_gradients(by_log - by_variance * variance, by_mean, by_variance)
            if len(ctx.saved_tensors) > 2
            else ()
        )
        by_cavity_variance = (quadratic / cavity_variance - by_log) / (2 * cavity_variance)
        return None, linear / cavity_variance, by_cavity_variance, *by_parameters
