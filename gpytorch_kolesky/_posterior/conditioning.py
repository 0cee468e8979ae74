"""Conditioning on linear measurements with noise: the paper's Algorithm 3, for regression and PDEs alike.

Latent rows z have the covariance K of noise-free factors, and we see y = Az + noise. Noise weakens the
screening that sparse factors rely on, so a factor of AKAᵀ + noise serves only as the preconditioner.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._errors import warn
from .._factor.loops.sweeps import SOLVE, TRANSPOSED_SOLVE
from .._factor.markov import MarkovFactor
from .._factor.pcg import Iterates, LinearMap, Tighten, differentiable_solve, pcg
from .._factor.sparse_cholesky import Factor
from .._memory import TooLargeError

# Iterations before a preconditioner widens: about what the wider one costs to build.
_PATIENCE = (120, 360)
WIDEST, ITERATION_LIMIT = len(_PATIENCE), 1500


class Prior:
    """Independent fields, with their latent rows one after another. Each has a factor, and a scale that
    multiplies its standard deviation."""

    def __init__(self, factors: Sequence[Factor | MarkovFactor], scales: Sequence[float]) -> None:
        self.factors, self._scales = factors, scales
        self.starts = [0, *itertools.accumulate(map(len, factors))]

    def apply(self, vectors: Tensor, *solves: int) -> Tensor:
        """The solves with U or Uᵀ, one after another."""
        parts = vectors.tensor_split(self.starts[1:-1])
        results = [
            factor.apply(part, *solves) * scale ** len(solves)
            for factor, scale, part in zip(self.factors, self._scales, parts, strict=True)
        ]
        return results[0] if len(results) == 1 else torch.cat(results)

    def covariance(self, vectors: Tensor) -> Tensor:
        return self.apply(vectors, SOLVE, TRANSPOSED_SOLVE)


class Preconditioner:
    """A factor of the measurements' covariance, which widens its pattern whenever pCG proves slow.

    Equations of transport and dense data screen badly. The pattern here changes the speed, not the answer.
    """

    def __init__(self, build: Callable[[int], LinearMap], level: int = 0) -> None:
        self._build, self.level, self.current = build, level, build(level)

    def __call__(self, residuals: Tensor) -> Tensor:
        return self.current(residuals)

    def widen(self) -> bool:
        try:
            with torch.inference_mode(False), torch.no_grad():
                self.current = self._build(self.level + 1)
        except TooLargeError:
            return False
        self.level += 1
        return True


@dataclass(frozen=True)
class Conditioning:
    """Vectors are float64 columns."""

    prior: Prior
    measure: LinearMap  # A
    spread: LinearMap  # Aᵀ
    noise: Tensor  # (measurements, 1)
    precondition: Preconditioner
    remedy: str

    def latent(self, weights: Tensor) -> Tensor:
        return self.prior.covariance(self.spread(weights))

    def multiply(self, weights: Tensor) -> Tensor:
        return torch.addcmul(self.measure(self.latent(weights)), self.noise, weights)

    def iterate(
        self,
        rhs: Tensor,
        tolerance: float,
        start: Tensor | None = None,
        tighten: Tighten | None = None,
    ) -> Iterates:
        history: list[float] = []
        can_widen = True
        while True:
            can_widen = can_widen and self.precondition.level < WIDEST
            limit = _PATIENCE[self.precondition.level] if can_widen else ITERATION_LIMIT
            iterates = pcg(
                self.multiply,
                self.precondition,
                rhs,
                tolerance=tolerance,
                limit=limit,
                start=start,
                tighten=tighten,
            )
            history = history[:-1] + iterates.history
            if iterates.converged or not can_widen or not math.isfinite(iterates.residual):
                return iterates._replace(history=history)
            start = iterates.solution
            # Unless, at this rate, another round is likely to finish.
            if not min(iterates.history) ** 2 / iterates.history[0] < tolerance:
                can_widen = self.precondition.widen()

    def weights(self, rhs: Tensor, tolerance: float) -> Tensor:
        """(AKAᵀ + noise)⁻¹ rhs."""

        def solve(vectors: Tensor) -> Tensor:
            return reported(self.iterate(vectors, tolerance), tolerance, self.remedy).solution

        has_grad = self.noise.requires_grad or any(
            isinstance(factor, Factor) and factor.values.requires_grad for factor in self.prior.factors
        )
        return differentiable_solve(solve, self.multiply, rhs, matrix_has_grad=has_grad)

    def error_of(self, white: Tensor, white_noise: Tensor, tolerance: float) -> Tensor:
        """z minus its estimate, for these standard normal draws: a draw from the centred posterior."""
        latent = self.prior.apply(white, TRANSPOSED_SOLVE)
        return latent - self.latent(
            self.weights(self.measure(latent) + self.noise.sqrt() * white_noise, tolerance)
        )

    def error_root(self, functionals: Tensor, tolerance: float) -> Tensor:
        """The transpose of `error_of`: R, where RᵀR is the posterior covariance of functionalsᵀz.

        Unlike prior minus explained covariance, this cannot cancel to a negative number, and its error is
        the square of the solve's.
        """
        weights = self.weights(self.measure(self.prior.covariance(functionals)), tolerance)
        return torch.cat(
            [self.prior.apply(functionals - self.spread(weights), SOLVE), -self.noise.sqrt() * weights]
        )


def solved(
    multiply: LinearMap, precondition: LinearMap, rhs: Tensor, tolerance: float, remedy: str, **options: Any
) -> Tensor:
    """The solution by `pcg`, with a warning that names the `remedy` if it falls short."""
    iterates = pcg(multiply, precondition, rhs, tolerance=tolerance, limit=ITERATION_LIMIT, **options)
    return reported(iterates, tolerance, remedy).solution


def reported(iterates: Iterates, tolerance: float, remedy: str) -> Iterates:
    if not iterates.converged:
        warn(
            f"Conjugate gradients stopped after {iterates.iterations} iterations at a relative residual of "
            f"{iterates.residual:.1e}, short of the tolerance {tolerance:.1e}. {remedy}"
        )
    return iterates
