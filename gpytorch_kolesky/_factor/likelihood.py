"""The quadratic form and the log-determinant of a factor, without keeping the factor for other uses."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._gradients import first_order_only
from .._sparsity.pattern import Pattern
from . import nugget
from .columns import kl_columns, require_rows
from .covariance import Covariance, RadialCovariance
from .loops import likelihood as likelihood_compiled
from .loops.block import Matrix
from .loops.interleaved.columns import serves
from .loops.program import Program
from .loops.sweeps import TRANSPOSED_PRODUCT
from .sparse_cholesky import Columns


def _matrix(features: Tensor, noise: Tensor, targets: Tensor) -> Matrix:
    return Matrix.of(features, noise, noise.new_zeros(len(noise), 0), targets)


class _Terms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, pattern: Pattern, for_gradient: bool, *parts: Tensor) -> Tensor:
        terms = likelihood_compiled.terms(program, _matrix(*parts), pattern, for_gradient)
        nugget.report(terms.nuggets)
        ctx.program, ctx.pattern = program, pattern
        ctx.save_for_backward(*parts, *map(torch.from_numpy, terms))
        return parts[0].new_tensor([np.square(terms.white).sum(), 2 * np.log(terms.deviations).sum()])

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        features, noise, targets, *kept = ctx.saved_tensors
        terms = likelihood_compiled.Terms(*(part.numpy() for part in kept))
        features_grad, noise_grad, _, targets_grad = likelihood_compiled.terms_grad(
            ctx.program,
            _matrix(features, noise, targets),
            ctx.pattern,
            terms,
            (float(grad[0]), float(grad[1])),
        )
        return None, None, None, features_grad, noise_grad, targets_grad


def likelihood_terms(
    covariance: Covariance, pattern: Pattern, noise: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor]:
    """yᵀUUᵀy for each of the vectors, (slots, k), and −log det UUᵀ, from the pattern's columns alone."""
    # Interleaved blocks are factored twice in less time than single ones are once.
    if (
        isinstance(covariance, RadialCovariance)
        and vectors.shape[1] == 1
        and not serves(covariance, pattern, 0)
    ):
        require_rows(covariance, pattern, noise, vectors)
        parts = covariance.features, noise, vectors[:, 0]
        for_gradient = torch.is_grad_enabled() and any(part.requires_grad for part in parts)
        both = _Terms.apply(covariance.program, pattern, for_gradient, *parts)
        return both[:1], both[1]
    white, logdet = whitened(covariance, pattern, noise, vectors)
    return white.square().sum(0), logdet


def whitened(
    covariance: Covariance, pattern: Pattern, noise: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor]:
    """Uᵀy for each of the vectors, (slots, k), and −log det UUᵀ, from the pattern's columns alone."""
    values = kl_columns(covariance, pattern, noise)
    columns = Columns(pattern, values, np.arange(len(pattern.widths)))
    return columns.apply(vectors, TRANSPOSED_PRODUCT), columns.logdet()
