"""All of a problem's residuals as one function of the latent rows, and its Jacobian by autograd.

A *piece* is one residual at one point. An equation is one piece, or for a periodic pair the sum of two.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from torch import Tensor

from .._compiled.threads import offsets
from .._kernels.autodiff import depends_on_more, recording
from ._collocation import Collocation
from ._conditions import Block
from ._residuals import call, describe, lookup


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Any, vectors: Tensor) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(matrix @ vectors.detach().numpy())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, times(ctx.matrix.T, grad)


def times(matrix: Any, vectors: Tensor) -> Tensor:
    """A scipy matrix times a tensor."""
    if vectors.requires_grad:
        return _SparseProduct.apply(matrix, vectors)
    return torch.from_numpy(matrix @ vectors.numpy())


class Evaluation(NamedTuple):
    """The residuals at one iterate, with their graph."""

    readings: list[Tensor]  # leaves, (readings, n) by block
    residuals: list[Tensor]  # (outputs, n) by block

    @property
    def pieces(self) -> Tensor:
        return torch.cat([residual.flatten() for residual in self.residuals])

    @property
    def has_parameters(self) -> bool:
        return depends_on_more(self.residuals, self.readings)


class Equations:
    def __init__(self, collocation: Collocation, blocks: Sequence[Block]) -> None:
        self.collocation, self.space, self.blocks = collocation, collocation.space, blocks
        self._shapes = [
            (len(r), len(p)) for r, p in zip(collocation.readings, collocation.points, strict=True)
        ]
        self._starts = offsets(np.prod(self._shapes, 1))

    def read(self, latent: Tensor) -> list[Tensor]:
        flat = times(self.collocation.reader, latent).flatten().tensor_split(self._starts[1:-1].tolist())
        return [part.reshape(shape) for part, shape in zip(flat, self._shapes, strict=True)]

    def call(self, number: int, readings: Tensor, x: Tensor | None = None) -> Tensor:
        block = self.blocks[number]
        return call(
            block, len(self.space.fields), lookup(block, self.collocation.readings[number], readings), x
        )

    def evaluate(self, latent: Tensor) -> Evaluation:
        with recording():
            readings = [part.clone().requires_grad_() for part in self.read(latent.detach())]
            return Evaluation(readings, [self.call(number, own) for number, own in enumerate(readings)])

    def pull_back(self, evaluation: Evaluation, weights: Tensor) -> Tensor:
        """(The pieces' Jacobian)ᵀ·weights, with a graph."""
        with recording():
            by_reading = torch.autograd.grad(
                evaluation.pieces,
                evaluation.readings,
                weights.flatten(),
                create_graph=True,
                materialize_grads=True,
            )
            return self.to_latent(by_reading)

    def to_latent(self, by_reading: Sequence[Tensor]) -> Tensor:
        return times(self.collocation.reader.T, torch.cat([part.flatten() for part in by_reading])[:, None])

    def slopes(self, evaluation: Evaluation) -> tuple[list[Tensor], bool]:
        """By block, each piece's derivative by its own point's readings, (outputs, readings, n); and
        whether they are constants."""
        slopes, is_linear = [], True
        with recording():
            for block, readings, residuals in zip(self.blocks, *evaluation, strict=True):
                if not residuals.requires_grad:
                    raise ValueError(
                        f"Autograd cannot follow the residual of {block.label} back to the unknown. "
                        "Write it in torch, without numpy, detach or no_grad."
                    )
                own = torch.stack(
                    [_gradient(residual, readings, torch.ones_like(residual)) for residual in residuals]
                )
                is_linear &= block.is_linear or not own.requires_grad
                slopes.append(own.detach())
        return slopes, is_linear

    def jacobian(self, slopes: Sequence[Tensor]) -> sparse.csr_array:
        """Of the pieces by the latent rows."""
        data, columns, counts = [], [], []
        for own, start in zip(slopes, self._starts, strict=False):
            outputs, readings, count = own.shape
            data.append(own.mT.flatten().numpy())
            columns.append(
                np.tile((start + np.arange(readings * count).reshape(readings, count).T).ravel(), outputs)
            )
            counts.append(np.full(outputs * count, readings))
        pointers = offsets(np.concatenate(counts))
        shape = (len(pointers) - 1, self._starts[-1])
        return (
            sparse.csr_array((np.concatenate(data), np.concatenate(columns), pointers), shape)
            @ self.collocation.reader
        )

    def require_sound(self, evaluation: Evaluation, slopes: Sequence[Tensor]) -> None:
        """At the start: the residuals are finite, and treat each point on its own."""
        generator = torch.Generator().manual_seed(0)
        for block, readings, residuals, own in zip(self.blocks, *evaluation, slopes, strict=True):
            is_bad = ~(torch.isfinite(residuals).all(0) & torch.isfinite(own).all(0).all(0))
            if is_bad.any():
                raise ValueError(
                    f"The residual of {block.label} or its derivative is NaN or infinite at "
                    f"{int(is_bad.sum())} points, the first at {describe(block.x[is_bad][0])}. Check its "
                    "data; if it is undefined at the starting guess, which is zero by default, pass another "
                    "as initial=."
                )
            if block.is_linear:
                continue
            with recording():
                weights = torch.rand(residuals.shape, generator=generator, dtype=torch.float64)
                actual = _gradient(residuals, readings, weights).detach()
            expected, size = ((part * weights[:, None]).sum(0) for part in (own, own.abs()))
            if ((actual - expected).abs() > 1e-4 * size.amax(1, keepdim=True)).any():
                raise ValueError(
                    f"The residual of {block.label} mixes the unknown at different points, as a mean or a "
                    "sum would. Each point's residual may depend on that point alone."
                )


def _gradient(outputs: Tensor, readings: Tensor, weights: Tensor) -> Tensor:
    (gradient,) = torch.autograd.grad(outputs, readings, weights, create_graph=True, allow_unused=True)
    return torch.zeros_like(readings) if gradient is None else gradient
