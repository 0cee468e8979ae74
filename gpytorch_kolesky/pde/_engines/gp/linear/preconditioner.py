"""The reduced factor as pCG's preconditioner: kept from one system to the next, and blind to the trend."""

from collections.abc import Callable

import torch
from torch import Tensor

from ....._posterior.conditioning import Preconditioner
from .reduced_factor import ReducedFactor


class LastingPreconditioner(Preconditioner):
    """A preconditioner that later measurements, if they resemble its own, may borrow.

    Attributes:
        iterations: the most that a solve for its own measurements took.
        lends: False once it, or one before it, served a borrower badly. Rows that are mostly values make a
            factor sensitive to the least change.
        needs_block: whether it, or one before it, left so many small eigenvalues that `block_pcg` paid.
    """

    iterations, lends, needs_block = 0, True, False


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
        borrowed, self.base, self.own = self.base, self.own(self.level), None
        self.base.lends, self.base.needs_block = False, borrowed.needs_block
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
