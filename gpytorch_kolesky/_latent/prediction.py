"""Prediction from EP's sites, which are Gaussian data with a noise of their own in each row."""

from typing import Any

import torch
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import DiagLinearOperator, MatmulLinearOperator
from torch import Tensor

from .._gpytorch.matrices.wrapped import WrappedMatrix
from .dense import balanced_root


class _SiteNoise:
    """What a prediction strategy asks of a Gaussian likelihood: the prior with this noise, (..., rows)."""

    def __init__(self, noise: Tensor) -> None:
        self._noise = noise

    def __call__(self, prior: Any, *inputs: Any) -> Any:
        return type(prior)(prior.mean, prior.lazy_covariance_matrix + DiagLinearOperator(self._noise))


class _DenseStrategy:
    """The exact posterior, by Cholesky in float64 at any size. GPyTorch's own would turn to inexact CG."""

    def __init__(self, prior: Any, targets: Tensor, noise: Tensor) -> None:
        self.train_shape, self.num_train = prior.event_shape, prior.event_shape.numel()
        self._roots = noise.rsqrt().masked_fill(targets.isnan(), 0.0)[..., None]
        self._root = balanced_root(prior.lazy_covariance_matrix.to_dense().double(), self._roots[..., 0])
        residuals = (targets.nan_to_num(0.0) - prior.loc)[..., None]
        self._weights = self._roots * torch.cholesky_solve(self._roots * residuals, self._root)

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        cross, dtype = to_dense(test_train_covar).double(), test_mean.dtype
        mean = test_mean + (cross @ self._weights)[..., 0].to(dtype)
        white = torch.linalg.solve_triangular(self._root, self._roots * cross.mT, upper=False).to(dtype)
        return mean, to_linear_operator(test_test_covar) + MatmulLinearOperator(white.mT, -white)


def strategy_for(inputs: Any, prior: Any, targets: Tensor, noise: Tensor) -> Any:
    """An `ExactGP`'s prediction strategy for pseudo-data, (..., *event shape), with NaN at missing rows."""
    flat_noise = noise.flatten(-len(prior.event_shape)).nan_to_num(1.0)
    matrix = prior.lazy_covariance_matrix.evaluate_kernel()
    if isinstance(matrix, WrappedMatrix):
        return matrix.kernel.prediction_strategy(inputs, prior, targets, _SiteNoise(flat_noise))
    return _DenseStrategy(prior, targets.reshape(flat_noise.shape), flat_noise)
