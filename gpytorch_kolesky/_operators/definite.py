"""A positive definite operator that solves for itself, whatever GPyTorch's settings would choose."""

from typing import Any

import torch
from linear_operator import LinearOperator, settings
from linear_operator.operators import TriangularLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._errors import NotDefiniteError, warn
from .._gradients import first_order_only
from .._kernels.structure import Member
from .base import MemberwiseOperator
from .deferred import deferred_cholesky

_ALWAYS_CHEAP = 800  # rows; GPyTorch's own default limit for dense algebra


def is_large(rows: int) -> bool:
    """Whether dense algebra on this many rows is worth a warning."""
    return rows > max(settings.max_cholesky_size.value(), _ALWAYS_CHEAP)


def dense_cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, with GPyTorch's jitter and its errors where there is none."""
    return psd_safe_cholesky(matrix)


def cholesky_quadratic_and_logdet(root: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """vᵀK⁻¹v for each column v, and log det K, from the lower Cholesky factor of K."""
    white = torch.linalg.solve_triangular(root, vectors, upper=False)
    return white.square().sum(0), 2 * root.diagonal().log().sum()


class _InverseRoot(torch.autograd.Function):
    """A^(−1/2) for symmetric positive definite matrices A, (..., n, n), from A = Q diag(r²) Qᵀ.

    In the basis Q the derivative multiplies each entry by −1 / (rᵢ rⱼ (rᵢ + rⱼ)). Unlike autograd through
    the eigenvectors, that holds where eigenvalues coincide.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, basis = torch.linalg.eigh(matrix)
        if not (values > 0).all():
            raise NotDefiniteError("The matrix is singular, so it has no inverse root. Add noise or jitter.")
        ctx.save_for_backward(values.sqrt(), basis, matrix)
        return basis * values.rsqrt()[..., None, :] @ basis.mT

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor]:
        roots, basis, _ = ctx.saved_tensors
        a, b = roots[..., :, None], roots[..., None, :]
        return (-basis @ (basis.mT @ grad @ basis / (a * b * (a + b))) @ basis.mT,)


class DefiniteOperator(MemberwiseOperator):
    """A batch of positive definite matrices K, with solves and log-determinants of its own."""

    def _solve_member(self, member: Member, vectors: Tensor) -> Tensor:
        """K⁻¹·vectors for one member, and float64 vectors (n, k)."""
        raise NotImplementedError

    def _quadratic_and_logdet(
        self, member: Member, vectors: Tensor, logdet: bool
    ) -> tuple[Tensor, Tensor | None]:
        """vᵀK⁻¹v for each column, and log det K if asked for."""
        raise NotImplementedError

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        if num_tridiag:
            return super()._solve(rhs, preconditioner, num_tridiag)
        return self.solve(rhs)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solved = self._over_columns(self._solve_member, right_tensor)
        return solved if left_tensor is None else left_tensor @ solved

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        nothing = torch.zeros(self.shape[-1], 0, dtype=self.dtype, device=self.device)
        vectors = nothing if inv_quad_rhs is None else inv_quad_rhs
        logdets = []

        def quadratic(member: Member, columns: Tensor) -> Tensor:
            result, member_logdet = self._quadratic_and_logdet(member, columns, logdet)
            logdets.append(result.new_zeros(()) if member_logdet is None else member_logdet)
            return result[None]

        quadratics = self._over_columns(quadratic, vectors[:, None] if vectors.dim() == 1 else vectors)[
            ..., 0, :
        ]
        joined = torch.stack(logdets).reshape(self._distinct()).expand(self.batch_shape).to(self.dtype)
        return quadratics.sum(-1) if reduce_inv_quad else quadratics, joined

    def sqrt_inv_matmul(self, rhs: Tensor, lhs: Tensor | None = None) -> Any:
        """K^(−1/2)·rhs by the symmetric root; with `lhs`, lhs·K^(−1/2)·rhs and diag(lhs·K⁻¹·lhsᵀ)."""
        if is_large(self.shape[-1]):
            return self._sqrt_inv_matmul_by_quadrature(rhs, lhs)
        root = _InverseRoot.apply(self.double()._dense()).to(torch.promote_types(self.dtype, rhs.dtype))
        if lhs is None:
            return root @ rhs.to(root)
        white = lhs.to(root) @ root
        return white @ rhs.to(root), white.square().sum(-1)

    def _sqrt_inv_matmul_by_quadrature(self, rhs: Tensor, lhs: Tensor | None) -> Any:
        return super().sqrt_inv_matmul(rhs, lhs)

    def _defers_cholesky(self) -> bool:
        """Whether a Cholesky factor is probably wanted only for `log_prob`, and so can wait."""
        return settings.fast_computations.log_prob.off()

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        dense = deferred_cholesky(self) if self._defers_cholesky() else self._dense_cholesky()
        factor = TriangularLinearOperator(dense)
        return factor.mT if upper else factor

    def _dense(self) -> Tensor:
        """The dense matrix for our own algebra: `to_dense`, but with no warning that the factor is lost."""
        return self.to_dense()

    def _dense_cholesky(self) -> Tensor:
        self._require_room_for_dense()
        if is_large(self.shape[-1]):
            warn(
                f"A dense Cholesky factor of {self.shape[-1]:,} rows was asked for, which takes cubic time. "
                "Prefer solve, logdet and inv_quad_logdet; to accept it, raise settings.max_cholesky_size.",
                PerformanceWarning,
            )
        return dense_cholesky(self.double()._dense()).to(self.dtype)
