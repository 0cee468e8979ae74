"""Conditioning on measurements when the prior has a trend with flat coefficients: universal kriging.

With z = Hβ + g and B = AH, the weights γ and the coefficients β solve

    (AKAᵀ + Σ)γ + Bβ = y,    Bᵀγ = 0.

The trend stays outside the factors. pCG runs on the first block alone, with a preconditioner whose results
all meet the constraint, and β is then the least-squares fit to what is left of y.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....._factor.loops.sweeps import SOLVE, TRANSPOSED_SOLVE
from ....._factor.pcg import Iterates, Tighten, block_pcg, pcg
from ....._posterior.conditioning import ITERATION_LIMIT, WIDEST, Conditioning, reported
from ...._problem.collocation.trend import Trends
from .preconditioner import ProjectedPreconditioner

_FACTORING = 25  # iterations, which cost about as much as a new factor
# pCG, and then the block, give way once they are on course for more iterations than this.
_PATIENCE, _BLOCK_PATIENCE = 100, 200
_BLOCK = 16  # vectors. An iteration with them costs about four with one
_ALIKE = 1e-11  # starts that differ by less differ by rounding


@dataclass(frozen=True)
class Kriging(Conditioning):
    """Universal kriging on measurements y = Az + noise. A solution has no part along a free trend: it is
    orthogonal to those, in the mean over the points."""

    precondition: ProjectedPreconditioner
    trends: Trends

    def detrended(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """r − Bβ, and the β that makes it least."""
        fitted = self.precondition.fit(residuals)
        return (residuals - self.trends.measured @ fitted if len(fitted) else residuals), fitted

    def _without_trend(self, residuals: Tensor) -> Tensor:
        if not self.trends.basis.shape[1]:
            return residuals
        return torch.addmm(residuals, self.trends.measured, self.precondition.dual.T @ residuals, alpha=-1)

    def iterate(
        self,
        rhs: Tensor,
        tolerance: float,
        start: Tensor | None = None,
        tighten: Tighten | None = None,
    ) -> Iterates:
        """The weights γ for right sides y, (equations, k), by pCG. It begins at the best combination of
        the columns of `start`, such as earlier time steps' weights."""
        rhs = self.detrended(rhs)[0]
        if start is not None:
            start = start - self.precondition.dual @ (self.trends.measured.T @ start)
        if start is not None and start.shape[1] > 1:
            white = self.precondition.factor.whiten(
                torch.cat([self._without_trend(self.multiply(start)), rhs], 1)
            )
            products, targets = white.tensor_split([start.shape[1]], 1)
            norms = products.norm(dim=0).clamp_min(torch.finfo(torch.float64).tiny ** 0.5)
            start = (
                start / norms @ torch.linalg.lstsq(products / norms, targets, _ALIKE, driver="gelsd").solution
            )
        start = None if start is None else start.expand_as(rhs)
        history: list[float] = []
        for method in self._methods(rhs):
            found = method(tolerance=tolerance, start=start, tighten=tighten)
            history = history[:-1] + found.history
            if found.converged or not (math.isfinite(found.residual) or self.precondition.own):
                break
            start = found.solution.nan_to_num(0.0, 0.0, 0.0)
        if self.precondition.own is None:
            self.precondition.base.iterations = max(self.precondition.base.iterations, len(history) - 1)
        return found._replace(history=history)

    def _methods(self, rhs: Tensor) -> Iterator[Callable[..., Iterates]]:
        """Ever stronger Krylov methods, each for when the last has proved slow. Later solves begin where
        this ends."""
        precondition = self.precondition
        plain = functools.partial(pcg, self.multiply, precondition, rhs, project=self._without_trend)

        def block(**options: Any) -> Iterates:
            companions = precondition.factor.draws(max(_BLOCK - rhs.shape[1], 0))
            return block_pcg(
                self.multiply, precondition, rhs, companions, project=self._without_trend, **options
            )

        if precondition.own is not None:
            method = block if precondition.base.needs_block else plain
            yield functools.partial(method, limit=_FACTORING + 2 * precondition.base.iterations)
            precondition.stop_borrowing()
        while True:
            if not precondition.base.needs_block:
                yield functools.partial(plain, limit=_PATIENCE, is_hasty=True)
            precondition.base.needs_block = True
            yield functools.partial(block, limit=_BLOCK_PATIENCE, is_hasty=True)
            precondition.base.needs_block = False
            if precondition.level >= WIDEST or not precondition.widen():
                break
        yield functools.partial(plain, limit=ITERATION_LIMIT)

    def solve(self, rhs: Tensor, tolerance: float, start: Tensor | None = None) -> tuple[Iterates, Tensor]:
        """The weights γ and the latent rows z for right sides y. An exact factor needs pCG only to mend
        its rounding."""
        if self.precondition.factor.is_exact:
            rest, fitted = self.detrended(rhs)
            white = self.precondition.split(rest)[0]
            start, norms = self.precondition.factor.whiten_transposed(white), white.norm(dim=0)
            latent = self.latent(start)
            unsolved, more = self.precondition.split(rest - self.measure(latent) - self.noise * start)
            residual = float(torch.where(norms == 0, 0.0, unsolved.norm(dim=0) / norms).max())
            if residual <= tolerance:
                found = Iterates(start, True, [1.0, residual], norms, [], [])
                return found, self._with_trend(latent, fitted + more)
        found = self.iterate(rhs, tolerance, start)
        return found, self.estimate(rhs, found.solution)

    def estimate(self, rhs: Tensor, weights: Tensor) -> Tensor:
        """The latent rows z = Hβ + KAᵀγ, from right sides y and their weights γ."""
        latent = self.latent(weights)
        rest, fitted = self.detrended(rhs)  # first, so that an offset's rounding does not spoil the rest
        if len(fitted):
            fitted = fitted + self.precondition.fit(rest - self.measure(latent) - self.noise * weights)
        return self._with_trend(latent, fitted)

    def _with_trend(self, latent: Tensor, fitted: Tensor) -> Tensor:
        return self.without_free(torch.addmm(latent, self.trends.basis, fitted) if len(fitted) else latent)

    def without_free(self, latent: Tensor) -> Tensor:
        free, part = self.trends.free, self.trends.free_part
        return latent - free @ (part.T @ latent) if free.shape[1] else latent

    def transposed(self, functionals: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """The transpose of y ↦ z, on functionals f of z: the weights w on y, and the part f − Aᵀw of f
        that the measurements miss."""
        functionals = functionals - self.trends.free_part @ (self.trends.free.T @ functionals)
        weights = self.precondition.with_moments(self.trends.basis.T @ functionals)
        rhs = self.measure(self.prior.covariance(functionals - self.spread(weights))) - self.noise * weights
        weights = weights + reported(self.iterate(rhs, tolerance), tolerance, self.remedy).solution
        return weights, functionals - self.spread(weights)

    def error_of(self, white: Tensor, white_noise: Tensor, tolerance: float) -> Tensor:
        latent = self.prior.apply(white, TRANSPOSED_SOLVE)
        rhs = self.measure(latent) + self.noise.sqrt() * white_noise
        weights = reported(self.iterate(rhs, tolerance), tolerance, self.remedy).solution
        return self.without_free(latent) - self.estimate(rhs, weights)

    def error_root(self, functionals: Tensor, tolerance: float) -> Tensor:
        weights, missed = self.transposed(functionals, tolerance)
        return torch.cat([self.prior.apply(missed, SOLVE), -self.noise.sqrt() * weights])
