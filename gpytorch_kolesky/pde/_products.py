"""Products of SciPy's sparse matrices with tensors, which autograd can follow."""

from typing import Any

import torch
from torch import Tensor


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Any, vectors: Tensor) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(matrix @ vectors.detach().numpy())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, times(ctx.matrix.T, grad)


def times(matrix: Any, vectors: Tensor) -> Tensor:
    if vectors.requires_grad:
        return _SparseProduct.apply(matrix, vectors)
    return torch.from_numpy(matrix @ vectors.numpy())
