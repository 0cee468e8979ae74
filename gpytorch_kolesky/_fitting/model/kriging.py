"""Universal kriging: the posterior of a GP whose trend has unknown coefficients, under a flat prior."""

from typing import Any

import torch
from torch import Tensor

from ..._factor.reading import fingerprint
from ..._gpytorch.matrices.noisy import NoisyKernelMatrix
from ..objective.systems import accurate_gram


class UniversalKriging:
    """The posterior at rows (m, ·), whose first `dim` columns are the kernel's inputs and the rest a design.

    With the design X, the cross-covariance K* and A = K + noise, the covariance for known coefficients gains
    R (XᵀA⁻¹X)⁻¹ Rᵀ, where R = X* − K*A⁻¹X (Rasmussen and Williams, 2006, section 2.7).
    """

    def __init__(self, noisy: NoisyKernelMatrix, residuals: Tensor, design: Tensor, dim: int) -> None:
        lengths = design.norm(dim=0)
        self._is_used, self._dim = lengths > 0, dim
        # An orthonormal basis, in the residuals' units, so that the posterior's checks see the residuals.
        basis, root = torch.linalg.qr(design[:, self._is_used] / lengths[self._is_used])
        scale = noisy.gram.diagonal().mean().sqrt()
        self._to_basis = scale * torch.linalg.inv(root) / lengths[self._is_used, None]
        self._state = [each.clone() for each in _state_of(noisy, residuals, design)]
        problem = noisy.problem((), targets=residuals[:, None])
        self._posterior = noisy.kernel._posterior(problem, torch.column_stack([residuals, scale * basis]))
        gram = accurate_gram(noisy.kernel, problem, scale * basis, self._posterior)
        self._whitener = torch.linalg.inv(torch.linalg.cholesky(gram)).T

    def is_for(self, noisy: NoisyKernelMatrix, residuals: Tensor, design: Tensor) -> bool:
        """Whether it predicts as a new one from these arguments would."""
        state = _state_of(noisy, residuals, design)
        return len(state) == len(self._state) and all(
            a.device == b.device and torch.equal(a, b) for a, b in zip(state, self._state, strict=True)
        )

    def mean_and_spread(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The kriged residual, (m,), and S, (m, k), where the coefficients add SSᵀ to the covariance."""
        kriged = self._posterior.mean(rows[:, : self._dim])
        own = rows[:, self._dim :][:, self._is_used] @ self._to_basis
        return kriged[:, 0], (own - kriged[:, 1:]) @ self._whitener

    def with_spread(self) -> "_WithSpread":
        """A posterior whose inputs are the kernel's, followed by S."""
        return _WithSpread(self._posterior, self._dim)


def _state_of(noisy: NoisyKernelMatrix, *data: Tensor) -> list[Tensor]:
    """All tensors that a prediction depends on, and a few of the kernel's values for what none holds."""
    gram = noisy.gram
    return [*data, *noisy.tensors_of(()), fingerprint(gram.source.twin, gram.x1, gram.x1)]


class _WithSpread:
    def __init__(self, posterior: Any, dim: int) -> None:
        self._posterior, self._dim, self.has_samples = posterior, dim, posterior.has_samples

    def variance(self, rows: Tensor) -> Tensor:
        return self._posterior.variance(rows[:, : self._dim]) + rows[:, self._dim :].square().sum(1)

    def covariance_times(self, rows: Tensor, vectors: Tensor) -> Tensor:
        spread = rows[:, self._dim :]
        return self._posterior.covariance_times(rows[:, : self._dim], vectors) + spread @ (spread.T @ vectors)

    def samples(self, rows: Tensor, count: int) -> Tensor:
        spread = rows[:, self._dim :]
        return (
            self._posterior.samples(rows[:, : self._dim], count)
            + spread @ spread.new_empty(spread.shape[1], count).normal_()
        )
