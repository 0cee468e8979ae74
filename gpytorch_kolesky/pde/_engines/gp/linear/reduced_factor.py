"""The paper's Algorithm 2: the sparse factor of the reduced kernel matrix AKAᵀ + Σ, as a preconditioner."""

import functools

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from scipy.sparse.linalg import splu
from torch import Tensor

from ....._factor.loops.sweeps import PRODUCT, TRANSPOSED_SOLVE
from ....._factor.markov import MarkovFactor
from ....._factor.sparse_cholesky import Factor
from ..space import GaussianSpace

_REGULAR = 1e-15  # added to a unit diagonal, so that an LU factorization meets no zero pivot


class ReducedFactor:
    """r ↦ UUᵀr ≈ (AKAᵀ + Σ)⁻¹r.

    Each row of A is one linear operator at one point, summed over the fields, so it is a measurement like
    any other, and the plan of the points serves it. A periodic equation fixes only the sum of two rows, so
    their difference is integrated out.

    Args:
        coefficients: by field, each row's weights on the field's partials.
        noise: Σ's diagonal. Rows beyond it are the second halves of periodic pairs.
        level: how many times the pattern is widened.
    """

    def __init__(
        self, space: GaussianSpace, coefficients: list[ndarray], points: ndarray, noise: ndarray, level: int
    ) -> None:
        self._pairs = len(points) - len(noise)
        # A constant is all trend, which pCG never meets. It counts only in a row that reads nothing else.
        varying = [number for number, field in enumerate(space.fields) if not field.is_constant]
        is_alone = ~np.any([np.zeros(len(points)), *(coefficients[each].any(1) for each in varying)], 0)
        alone = sum(
            np.square(own[:, 0] * scale) for own, scale in zip(coefficients, space.scales, strict=True)
        )
        diagonal = np.pad(noise, (0, self._pairs)) + is_alone * alone
        self.factor: Factor | MarkovFactor
        if line := space.line(*varying):
            self.factor = line.factor(points, [space.scales[f] * coefficients[f] for f in varying], diagonal)
        else:
            terms = [(number, space.fields[number].partials, coefficients[number]) for number in varying]
            covariance = space.covariance(torch.from_numpy(space.points[points]), terms)
            plan = space.plan(space.cloud(), level).over_rows(points)
            self.factor = Factor.compact(covariance, plan, torch.from_numpy(diagonal))
        if self._pairs:
            self._differences = _whitened_differences(self.factor, self._pairs)
            gram = self._differences @ self._differences.T + _REGULAR * sparse.eye_array(self._pairs)
            self._solve = splu(gram.tocsc()).solve

    @property
    def is_exact(self) -> bool:
        return isinstance(self.factor, MarkovFactor)

    def __call__(self, residuals: Tensor) -> Tensor:
        if self._pairs:
            return self.whiten_transposed(self.whiten(residuals))
        return self.factor.precision(residuals)

    @functools.cached_property
    def diagonal(self) -> ndarray:
        """Of UUᵀ: the inverse of each equation's variance given all the others."""
        variances, count = 1 / self.factor.precision_diagonal(), len(self.factor) - self._pairs
        variances[count - self._pairs : count] += variances[count:]
        return 1 / variances[:count]

    def whiten(self, residuals: Tensor) -> Tensor:
        """Uᵀr."""
        if not self._pairs:
            return self.factor.whiten(residuals)
        return self._of_sums(self.factor.whiten(torch.nn.functional.pad(residuals, (0, 0, 0, self._pairs))))

    def whiten_transposed(self, white: Tensor) -> Tensor:
        """Uw."""
        if not self._pairs:
            return self.factor.apply(white, PRODUCT)
        return self.factor.apply(self._of_sums(white), PRODUCT)[: -self._pairs]

    def draws(self, count: int) -> Tensor:
        """(equations, count): residuals that are white noise once whitened. Always the same ones."""
        generator, equations = torch.Generator().manual_seed(0), len(self.factor) - self._pairs
        white = torch.randn(len(self.factor), count, generator=generator, dtype=torch.float64)
        rows = self.factor.apply(white, TRANSPOSED_SOLVE)
        rows[equations - self._pairs : equations] += rows[equations:]
        return rows[:equations]

    def _of_sums(self, white: Tensor) -> Tensor:
        """Less any part that the pairs' differences explain."""
        rest = white.numpy()
        for _ in range(2):  # twice, since the differences are nearly dependent
            rest = rest - self._differences.T @ self._solve(self._differences @ rest)
        return torch.from_numpy(rest)


def _whitened_differences(factor: Factor | MarkovFactor, pairs: int) -> sparse.csr_array:
    """(pairs, rows): Uᵀ times the difference of each pair's two rows, with unit length."""
    size = len(factor)
    first, second = (sparse.eye_array(pairs, size, k=size - k * pairs, format="csr") for k in (2, 1))
    differences = factor.whiten_sparse(first - second)
    return sparse.diags_array(1 / np.sqrt(differences.power(2).sum(1))) @ differences
