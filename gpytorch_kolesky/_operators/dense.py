"""The dense Cholesky factor of a noisy kernel matrix, kept in the memory of one matrix."""

from typing import Any

import torch
from torch import Tensor

from .._factor.covariance import Covariance
from .._factor.product import kernel_matrix, kernel_matrix_grad, upper_triangle
from .._gradients import first_order_only
from .definite import dense_cholesky


@torch.no_grad()
def noisy_matrix(covariance: Covariance, noise: Tensor) -> Tensor:
    """K + diag(noise), without a gradient."""
    matrix = kernel_matrix(covariance, covariance)
    matrix.diagonal().add_(noise)
    return matrix


class DenseFactor:
    """LLᵀ = A = K + diag(noise). Vectors are float64 columns, (rows, k).

    L itself has no gradient: `whiten` and `solve` are differentiable by their vectors alone.
    """

    def __init__(self, covariance: Covariance, noise: Tensor, matrix: Tensor | None = None) -> None:
        """`matrix` is A, if the caller has it. It is overwritten."""
        self._covariance, self._noise = covariance, noise
        if matrix is None:
            matrix = upper_triangle(covariance)
            matrix.diagonal().add_(noise.detach())
        # Transposed, it is in LAPACK's order and needs no copy.
        self._root = matrix.T
        del matrix
        failure = torch.zeros((), dtype=torch.int32, device=noise.device)
        torch.linalg.cholesky_ex(self._root, out=(self._root, failure))
        if failure or not self._root.diagonal().isfinite().all():
            del self._root
            self._root = dense_cholesky(noisy_matrix(covariance, noise))

    def whiten(self, vectors: Tensor) -> Tensor:
        """L⁻¹ vectors."""
        return torch.linalg.solve_triangular(self._root, vectors, upper=False)

    def solve(self, vectors: Tensor) -> Tensor:
        # `torch.cholesky_solve` would copy L.
        return torch.linalg.solve_triangular(self._root.T, self.whiten(vectors), upper=True)

    def quadratic_and_logdet(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """vᵀA⁻¹v for each column v, and log det A; differentiable by the noise and the kernel too."""
        return _Density.apply(self._root, self._covariance, vectors, self._noise, *self._covariance.tensors)


class _Density(torch.autograd.Function):
    """By A, the gradients are −ααᵀ for α = A⁻¹v, and A⁻¹: far less work than autograd through L."""

    @staticmethod
    def forward(
        ctx: Any, root: Tensor, covariance: Covariance, vectors: Tensor, noise: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, Tensor]:
        white = torch.linalg.solve_triangular(root, vectors, upper=False)
        ctx.covariance = covariance
        ctx.save_for_backward(root, white, vectors, noise, *tensors)
        return white.square().sum(0), 2 * root.diagonal().log().sum()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, quadratic_grad: Tensor, logdet_grad: Tensor) -> tuple[Tensor | None, ...]:
        root, white, _, _, *tensors = ctx.saved_tensors
        solved = torch.linalg.solve_triangular(root.T, white, upper=True)
        weighted = solved * quadratic_grad
        if not any(ctx.needs_input_grad[3:]):
            return None, None, 2 * weighted, None, *(None for _ in tensors)
        grad = torch.cholesky_inverse(root) if logdet_grad else torch.zeros_like(root)
        grad.addmm_(weighted, solved.T, beta=float(logdet_grad), alpha=-1)
        covariance = ctx.covariance.with_tensors(*tensors)
        sides = kernel_matrix_grad(covariance, covariance, grad)
        pairs = zip(sides[: len(tensors)], sides[len(tensors) :], strict=True)
        tensors_grad = (a if b is None else b if a is None else a + b for a, b in pairs)
        return None, None, 2 * weighted, grad.diagonal().clone(), *tensors_grad
