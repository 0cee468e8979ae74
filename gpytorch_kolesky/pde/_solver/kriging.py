"""Conditioning on measurements when the prior has a trend with flat coefficients: universal kriging.

With z = Hβ + g and B = AH, the weights γ and the coefficients β solve

    (AKAᵀ + Σ)γ + Bβ = y,    Bᵀγ = 0.

The trend stays outside the factors. pCG runs on the first block alone, with a preconditioner whose results
all meet the constraint, and β is then the least-squares fit to what is left of y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._factor.loops.sweeps import SOLVE, TRANSPOSED_SOLVE
from ..._factor.pcg import Iterates, Tighten, pcg
from ..._posterior.conditioning import Conditioning, Preconditioner, reported
from .reduced_factor import ReducedFactor

_FACTORING = 25  # iterations, which cost about as much as a new factor
_ALIKE = 1e-11  # starts that differ by less differ by rounding
_FREE = 1e-9  # a trend is free if the measurements' terms cancel on it to this share of their sizes


class Trends(NamedTuple):
    """The trends that the measurements determine, and those that they leave free.

    Attributes:
        basis: H, (latent rows, determined), orthonormal in the mean over each field's points.
        measured: B = AH.
        free: (latent rows, free), likewise.
        free_part: (latent rows, free), whose transpose gives the free coefficients of any z.
    """

    basis: Tensor
    measured: Tensor
    free: Tensor
    free_part: Tensor


def split_trends(basis: Tensor, dual: Tensor, measured: Tensor, sizes: Tensor, row_sizes: Tensor) -> Trends:
    """From H, the dual basis, B = AH, the sizes |A||H| of its terms, and the sizes of A's rows."""
    column_sizes = (sizes / row_sizes).norm(dim=0).numpy()
    column_sizes[column_sizes == 0] = 1.0
    _, singular, directions = np.linalg.svd(np.linalg.qr((measured / row_sizes).numpy() / column_sizes, "r"))
    rank = int((singular > _FREE).sum())
    if rank == basis.shape[1]:
        return Trends(basis, measured, basis[:, :0], dual[:, :0])
    # Rounding must not mix a determined trend, which may be weakly determined, into a free one.
    null = np.where(np.abs(directions[rank:]) > _FREE, directions[rank:], 0.0) / column_sizes
    turned = torch.from_numpy(np.linalg.qr(null.T, "complete")[0])
    free, fixed = turned.tensor_split([len(null)], 1)
    return Trends(basis @ fixed, measured @ fixed, basis @ free, dual @ free)


class LastingPreconditioner(Preconditioner):
    """One that later measurements, if they resemble its own, may borrow.

    Attributes:
        iterations: the most that a solve for its own measurements took.
        lends: False once it, or one before it, served a borrower badly. Rows that are mostly values make a
            factor sensitive to the least change.
    """

    iterations, lends = 0, True


class ProjectedPreconditioner(Preconditioner):
    """r ↦ U(I − QQᵀ)Uᵀr, where UᵀB = QR. It ignores any part of r that a trend explains.

    If `base` is borrowed, `own` makes the one to take its place.
    """

    def __init__(
        self,
        base: LastingPreconditioner,
        measured: Tensor,
        own: Callable[[int], LastingPreconditioner] | None,
    ) -> None:
        self.base, self._measured, self.own = base, measured, own
        self._project()

    def stop_borrowing(self) -> None:
        assert self.own is not None
        self.base, self.own = self.own(self.level), None
        self.base.lends = False
        self._project()

    def _project(self) -> None:
        assert isinstance(self.base.current, ReducedFactor)
        self.factor, self.level = self.base.current, self.base.level
        self._q, self._r, self.dual = self._measured, self._measured[:0], self._measured
        if self._measured.shape[1]:
            self._q, self._r = torch.linalg.qr(self.factor.whiten(self._measured))
            self.dual = self.with_moments(torch.eye(len(self._r), dtype=torch.float64))

    def widen(self) -> bool:
        has_widened = self.base.level > self.level or self.base.widen()
        self._project()
        return has_widened

    def __call__(self, residuals: Tensor) -> Tensor:
        if not len(self._r):
            return self.factor(residuals)
        white = self.factor.whiten(residuals)
        return self.factor.whiten_transposed(torch.addmm(white, self._q, self._q.T @ white, alpha=-1))

    def split(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Uᵀ(r − Bβ), and the coefficients β that leave the least of it."""
        white = self.factor.whiten(residuals)
        if not len(self._r):
            return white, residuals[:0]
        along = self._q.T @ white
        fitted = torch.linalg.solve_triangular(self._r, along, upper=True)
        return torch.addmm(white, self._q, along, alpha=-1), fitted

    def fit(self, residuals: Tensor) -> Tensor:
        return self.split(residuals)[1] if len(self._r) else residuals[:0]

    def with_moments(self, moments: Tensor) -> Tensor:
        """Weights γ with Bᵀγ = moments."""
        if not len(self._r):
            return self._measured @ moments
        white = self._q @ torch.linalg.solve_triangular(self._r.T, moments, upper=False)
        return self.factor.whiten_transposed(white)


@dataclass(frozen=True)
class Kriging(Conditioning):
    """A solution has no part along a free trend: it is orthogonal to them, in the mean over the points."""

    precondition: ProjectedPreconditioner
    trends: Trends

    def detrended(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """r − Bβ, and the β that makes it least."""
        fitted = self.precondition.fit(residuals)
        return (residuals - self.trends.measured @ fitted if len(fitted) else residuals), fitted

    def multiply(self, weights: Tensor) -> Tensor:
        """Less its trend, or pCG's residual would gather one, whose rounding would stop it."""
        product = super().multiply(weights)
        if not self.trends.basis.shape[1]:
            return product
        return torch.addmm(product, self.trends.measured, self.precondition.dual.T @ product, alpha=-1)

    def iterate(
        self,
        rhs: Tensor,
        tolerance: float,
        start: Tensor | None = None,
        tighten: Tighten | None = None,
    ) -> Iterates:
        """pCG begins at the best combination of the columns of `start`, such as earlier time steps'
        weights."""
        rhs = self.detrended(rhs)[0]
        if start is not None:
            start = start - self.precondition.dual @ (self.trends.measured.T @ start)
        if start is not None and start.shape[1] > 1:
            white = self.precondition.factor.whiten(torch.cat([self.multiply(start), rhs], 1))
            products, targets = white.tensor_split([start.shape[1]], 1)
            norms = products.norm(dim=0).clamp_min(torch.finfo(torch.float64).tiny ** 0.5)
            start = (
                start / norms @ torch.linalg.lstsq(products / norms, targets, _ALIKE, driver="gelsd").solution
            )
        start = None if start is None else start.expand_as(rhs)
        if self.precondition.own is None:
            found = super().iterate(rhs, tolerance, start, tighten)
            self.precondition.base.iterations = max(self.precondition.base.iterations, found.iterations)
            return found
        limit = _FACTORING + 2 * self.precondition.base.iterations
        first = pcg(
            self.multiply,
            self.precondition,
            rhs,
            tolerance=tolerance,
            limit=limit,
            start=start,
            tighten=tighten,
        )
        if first.converged:
            return first
        self.precondition.stop_borrowing()
        found = super().iterate(rhs, tolerance, first.solution.nan_to_num(0.0, 0.0, 0.0), tighten)
        return found._replace(history=first.history[:-1] + found.history)

    def solve(self, rhs: Tensor, tolerance: float, start: Tensor | None = None) -> tuple[Iterates, Tensor]:
        """The weights for y, and z. An exact factor needs pCG only to mend its rounding."""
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
        """z, from y and its weights."""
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
