"""GPyTorch's `LeaveOneOutPseudoLikelihood` on the sparse factor, by a look at the call stack.

It asks for a Cholesky factor L, makes an identity of L's shape, and then reads only the diagonal of A⁻¹ and
A⁻¹ times the residuals. There is no hook, and the identity alone takes quadratic memory. So that one caller
gets a stand-in for L whose shape is empty. Should the look ever fail, it gets the true, dense factor.
"""

import functools
import sys
from typing import Any

import numpy as np
import torch
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from torch import Tensor

from ..._kernels.structure import Member
from ..._operators.definite import is_large
from ..._regression.neighbours.precision import VecchiaPrecision


def is_for_leave_one_out(matrix: Any) -> bool:
    """To be called from the `cholesky` of a noisy kernel matrix."""
    is_sparse = matrix.kernel._is_approximate and matrix.noise.shape[-1] == 1 and is_large(matrix.shape[-1])
    return is_sparse and sys._getframe(2).f_code is LeaveOneOutPseudoLikelihood.forward.__code__


class Inverse:
    """A⁻¹, in the guise of A's Cholesky factor."""

    shape = torch.Size((0, 0))

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._precisions = {member: self._precision(member) for member in np.ndindex(*matrix._distinct())}

    def _precision(self, member: Member) -> VecchiaPrecision:
        wrapper, problem = self._matrix.kernel, self._matrix.problem(member)
        return VecchiaPrecision(
            problem, wrapper._plans.get(problem, functools.partial(wrapper._plan, problem))
        )

    def _cholesky_solve(self, vectors: Tensor, upper: bool = False) -> Any:
        """A⁻¹ · vectors; for the empty identity, A⁻¹ itself."""
        if not vectors.numel():
            return self
        return self._matrix._over_columns(lambda member, own: self._precisions[member].times(own), vectors)

    def diagonal(self, dim1: int, dim2: int) -> Tensor:
        matrix, diagonals = self._matrix, torch.stack([each.diagonal() for each in self._precisions.values()])
        return diagonals.reshape(*matrix._distinct(), -1).expand(matrix.shape[:-1]).to(matrix.dtype)
