"""A Gaussian prior given EP's sites: the interface, and its exact form by dense Cholesky."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._errors import NotDefiniteError


class Marginals(NamedTuple):
    """Of q(g) ∝ N(g; 0, K) Πᵢ exp(νᵢgᵢ − τᵢgᵢ²/2), for the sites' precisions τ ≥ 0 and shifts ν."""

    mean: Tensor
    variance: Tensor
    log_normalizer: Tensor  # of that product
    gradients: Callable[[], tuple[Tensor, ...]]  # of the log normalizer, by each of the prior's `tensors`


class Prior(Protocol):
    """N(0, K) on n rows, in float64."""

    tensors: tuple[Tensor, ...]  # all that K depends on, with their graph
    variances: Tensor  # K's diagonal, without a graph
    tolerance: float  # in posterior deviations: sweeps that move less have settled

    def given(self, precisions: Tensor, shifts: Tensor) -> Marginals: ...


def balanced_root(covariance: Tensor, roots: Tensor) -> Tensor:
    """The lower Cholesky factor of B = I + diag(roots) K diag(roots), whose eigenvalues are at least 1."""
    balanced = covariance * roots[..., :, None] * roots[..., None, :]
    balanced.diagonal(0, -2, -1).add_(1)
    root, failure = torch.linalg.cholesky_ex(balanced)
    if failure.any():
        raise NotDefiniteError(
            "The kernel's matrix is not positive definite to the precision of these data. Check that the "
            "hyperparameters are not NaN and the kernel is valid, and use float64."
        )
    return root


class DensePrior:
    """Any covariance K, (n, n), exactly, in cubic time."""

    tolerance = 1e-6

    def __init__(self, covariance: Tensor) -> None:
        self.tensors: tuple[Tensor, ...] = (covariance.double(),)
        self.variances = self.tensors[0].detach().diagonal()

    @torch.no_grad()
    def given(self, precisions: Tensor, shifts: Tensor) -> Marginals:
        (covariance,), roots = self.tensors, precisions.sqrt()
        root = balanced_root(covariance, roots)
        # Each formula has a form that divides by τ and one that subtracts from K. A site that outweighs the
        # prior takes the first, and the others the second, so that neither loses its digits.
        is_strong = precisions * covariance.diagonal() > 1
        weak_shifts = shifts.masked_fill(is_strong, 0.0)
        scaled = torch.where(is_strong, shifts / roots, 0.0) - roots * (covariance @ weak_shifts)
        weights = weak_shifts + roots * torch.cholesky_solve(scaled[:, None], root)[:, 0]  # K⁻¹ mean
        mean = torch.where(is_strong, (shifts - weights) / precisions, covariance @ weights)
        columns = (roots[:, None] * covariance).mul_(~is_strong)
        columns.diagonal().add_(is_strong)
        squares = torch.linalg.solve_triangular(root, columns, upper=False).square_().sum(0)
        variance = torch.where(is_strong, (1 - squares) / precisions, covariance.diagonal() - squares)

        def gradients() -> tuple[Tensor, ...]:
            inverse = torch.cholesky_inverse(root).mul_(roots).mul_(roots[:, None])
            return (inverse.addr_(weights, weights, beta=-0.5, alpha=0.5),)

        return Marginals(mean, variance, shifts @ mean / 2 - root.diagonal().log().sum(), gradients)
