"""The covariance of predictions, of which only what is asked for is computed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..._kernels.structure import Member, pick
from ..._operators.base import number_at
from ..._operators.batches import at_positions, distinct_shape, map_groups
from ..._operators.definite import DefiniteOperator, cholesky_quadratic_and_logdet

_ROWS_AT_ONCE = 64  # of small covariances that are computed together


class PosteriorCovariance(DefiniteOperator):
    """At the points x, (..., m, d), plus diag(noise). `numbers` picks each member's posterior.

    Every result passes through `guard`, which refuses gradients that it would get wrong. linear_operator's
    own functions differentiate only by the arguments, not by what the posteriors were made from. So
    `witness` may hold zeros of the batch's shape, whose gradient raises if a part would be lost.
    """

    def __init__(
        self,
        x: Tensor,
        noise: Tensor,
        numbers: Tensor,
        *witness: Tensor,
        posteriors: tuple[Any, ...],
        guard: Callable[[Tensor], Tensor],
        dtype: torch.dtype,
    ) -> None:
        super().__init__(x, noise, numbers, *witness, posteriors=posteriors, guard=guard, dtype=dtype)
        self._x, self._noise, self._numbers, self._posteriors = x, noise, numbers, posteriors
        self._guard = guard

    def _by_posterior(self, compute: Callable[[Any, Tensor], Tensor]) -> Tensor:
        """`compute(posterior, points (members, m, d))`, of shape (members, ...), over the whole batch."""
        needed = distinct_shape((self._x, 2), (self._numbers, 0))
        x = self._x[tuple(slice(size) for size in needed)]

        def of_group(member: Member, positions: np.ndarray) -> Tensor:
            return compute(
                self._posteriors[number_at(self._numbers, member)], at_positions(x, 2, needed, positions)
            )

        return map_groups(distinct_shape((self._numbers, 0)), needed, of_group)

    @functools.cached_property
    def _variances(self) -> Tensor:
        # Cached with its graph, whatever mode the first reader is in.
        with torch.inference_mode(False), torch.enable_grad():
            return self._by_posterior(
                lambda posterior, x: posterior.variance(x.flatten(0, 1)).unflatten(0, (len(x), -1))
            )

    @functools.cached_property
    def _matrix(self) -> Tensor:
        self._require_room_for_dense()
        rows = self.shape[-1]

        def together(posterior: Any, x: Tensor) -> Tensor:
            if rows <= _ROWS_AT_ONCE and (shortcut := getattr(posterior, "covariances", None)):
                blocks = shortcut(x)
            else:
                identity = torch.eye(len(x) * rows, dtype=torch.float64, device=x.device)
                joint = posterior.covariance_times(x.flatten(0, 1), identity).reshape(
                    len(x), rows, len(x), rows
                )
                blocks = joint.diagonal(dim1=0, dim2=2).movedim(-1, 0)
            return (blocks + blocks.mT) / 2

        def in_parts(posterior: Any, x: Tensor) -> Tensor:
            return torch.cat([together(posterior, part) for part in x.split(max(1, _ROWS_AT_ONCE // rows))])

        with torch.inference_mode(False), torch.enable_grad():
            latent = self._variances[..., None] if rows == 1 else self._by_posterior(in_parts)
            return self._guard(latent + torch.diag_embed(self._noise.double()))

    def _diagonal(self) -> Tensor:
        return self._guard(self._variances + self._noise).to(self.dtype)

    def to_dense(self) -> Tensor:
        return self._matrix.to(self.dtype)

    def _multiply(self, member: Member, vectors: Tensor) -> Tensor:
        if vectors.shape[1] >= len(vectors) or len(vectors) <= _ROWS_AT_ONCE:
            return pick(self._matrix, member, 2) @ vectors
        posterior = self._posteriors[number_at(self._numbers, member)]
        noise = pick(self._noise, member, 1)[:, None]
        return self._guard(posterior.covariance_times(pick(self._x, member, 2), vectors) + noise * vectors)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        if not all(posterior.has_samples for posterior in self._posteriors):
            return super().zero_mean_mvn_samples(num_samples)
        samples = [
            self._posteriors[int(self._numbers[member])].samples(self._x[member], num_samples).T
            for member in np.ndindex(*self.batch_shape)
        ]
        latent = torch.stack(samples, 1).reshape(num_samples, *self.shape[:-1])
        return (latent + self._noise.sqrt() * torch.randn_like(latent) if self._noise.any() else latent).to(
            self.dtype
        )

    def _dense_cholesky(self) -> Tensor:
        return self._root.to(self.dtype)

    @functools.cached_property
    def _root(self) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            return psd_safe_cholesky(self._matrix)

    def _defers_cholesky(self) -> bool:
        return False

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _solve_member(self, member: Member, vectors: Tensor) -> Tensor:
        return torch.cholesky_solve(vectors, pick(self._root, member, 2))

    def _quadratic_and_logdet(self, member: Member, vectors: Tensor, logdet: bool) -> tuple[Tensor, Tensor]:
        return cholesky_quadratic_and_logdet(pick(self._root, member, 2), vectors)

    def _distinct(self) -> torch.Size:
        return distinct_shape((self._x, 2), (self._noise, 1), (self._numbers, 0))

    def _size(self) -> torch.Size:
        return torch.Size((*self._noise.shape, self._noise.shape[-1]))

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def __add__(self, other: Any) -> LinearOperator:
        if not isinstance(other, DiagLinearOperator):
            return super().__add__(other)
        noise = self._noise + other.diagonal()
        x, _, *others = self._expand_batch(noise.shape[:-1])._args
        return self._replaced(x, noise, *others)
