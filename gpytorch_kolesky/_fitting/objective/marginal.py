"""The Gaussian distribution of a model's training targets, at the parameters that it has now."""

import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from linear_operator import LinearOperator
from linear_operator.operators import MaskedLinearOperator
from numpy import ndarray
from torch import Tensor

from ..._errors import NotFiniteError
from ..._factor.covariance import RadialCovariance, index_on
from ..._factor.remainder import Remainder
from ..._gpytorch.matrices.kernel import KernelMatrix
from ..._gpytorch.matrices.noisy import NoisyKernelMatrix
from ..._gpytorch.matrices.wrapped import WrappedMatrix, operand_of
from ..._gpytorch.wrappers import PreconditionedKernel
from ..._kernels.structure import Member, pick
from ..._regression.neighbours.repeats import Merged, Repeats
from ..._regression.problem import Problem


def require_data(model: Any, function: str) -> None:
    if not isinstance(model, ExactGP):
        raise TypeError(
            f"{function} takes a GP, an ExactGP or a LatentGP, but got a {type(model).__name__}. For a "
            "marginal likelihood, pass its `model`; for labels or counts, use a LatentGP."
        )
    if model.train_inputs is None or model.train_targets is None or not model.train_targets.numel():
        raise ValueError("The model has no training data. Give it some by `set_train_data`.")


def is_gaussian(model: ExactGP) -> bool:
    return getattr(model, "_is_gaussian", True)


class Forward:
    """Runs a model on its own training data.

    An unwrapped kernel is put inside a `PreconditionedKernel` on the way, and the model is not changed. It is
    the same GP, but GPyTorch's own likelihood is too rough to search with: it is random for many rows, and
    has jitter in a product of kernels.
    """

    def __init__(self, model: Any) -> None:
        self.model, self._wrapper = model, None
        prior = self.prior()
        self._wrapper = _wrapper_for(prior.lazy_covariance_matrix)
        self._is_interleaved = getattr(prior, "_interleaved", True)
        self.event_shape, targets = prior.event_shape, model.train_targets
        if targets.shape[targets.dim() - len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"The targets have shape {tuple(targets.shape)}, but the model's rows need "
                f"{tuple(self.event_shape)}. Give one target for each row."
            )
        self.is_observed = _observed_rows(self.flattened(targets))

    def prior(self) -> MultivariateNormal:
        prior = self.model._get_train_prior_distribution(self.model.train_inputs)
        if self._wrapper is None:
            return prior
        lazy = prior.lazy_covariance_matrix
        return with_covariance(prior, self._wrapper.forward(lazy.x1, lazy.x2, **lazy.params))

    def likelihood_inputs(self) -> list[Tensor]:
        """What a likelihood whose noise depends on the inputs is given. BoTorch transforms them first."""
        is_raw = self.model.training and hasattr(self.model, "transform_inputs")
        return [self.model.transform_inputs(x) if is_raw else x for x in self.model.train_inputs]

    def flattened(self, values: Tensor) -> Tensor:
        """(..., rows), in the covariance's order, from values in the targets' shape."""
        return (values if self._is_interleaved else values.mT).flatten(-len(self.event_shape))

    def unflattened(self, values: Tensor) -> Tensor:
        """In the targets' shape, with NaN where they are missing, from (..., observed rows)."""
        full = values.new_full((*values.shape[:-1], len(self.is_observed)), torch.nan)
        full[..., self.is_observed] = values
        if self._is_interleaved:
            return full.unflatten(-1, self.event_shape)
        return full.unflatten(-1, self.event_shape[::-1]).mT

    def marginal(self) -> "Marginal":
        """Under the model's own Gaussian likelihood."""
        prior = self.prior()
        noisy = self.model.likelihood(prior, *self.likelihood_inputs())
        return self.observed(prior, noisy.lazy_covariance_matrix, self.model.train_targets)

    def observed(self, prior: MultivariateNormal, noisy: LinearOperator, targets: Tensor) -> "Marginal":
        """Of targets with the prior's mean and the covariance `noisy`."""
        mask, mean, targets = self.is_observed, prior.loc, self.flattened(targets)
        batch = torch.broadcast_shapes(noisy.batch_shape, mean.shape[:-1], targets.shape[:-1])
        noisy = noisy.add_jitter(0.0) if isinstance(noisy, KernelMatrix) else noisy
        noisy = noisy if noisy.batch_shape == batch else noisy._expand_batch(batch)
        if not mask.all():
            noisy = (
                noisy.masked(mask)
                if isinstance(noisy, WrappedMatrix)
                else MaskedLinearOperator(noisy, mask, mask)
            )
            mean, targets = mean[..., mask], targets[..., mask]
        mean, targets = (each.double().expand(*batch, -1) for each in (mean, targets))
        return Marginal(mean, noisy, targets)


def with_covariance(distribution: MultivariateNormal, covariance: LinearOperator) -> MultivariateNormal:
    if isinstance(distribution, MultitaskMultivariateNormal):
        return type(distribution)(distribution.mean, covariance, interleaved=distribution._interleaved)
    return type(distribution)(distribution.mean, covariance)


def _wrapper_for(covariance: LinearOperator) -> Any:
    if type(covariance) is not LazyEvaluatedKernelTensor or covariance.last_dim_is_batch:
        return None
    with warnings.catch_warnings(action="ignore"):  # their advice is for those who chose to wrap
        try:
            wrapper = PreconditionedKernel(covariance.kernel)
        except ValueError:  # there is a wrapper inside
            return None
        matrix = wrapper.forward(covariance.x1, covariance.x2, **covariance.params)
    return wrapper if isinstance(matrix, KernelMatrix) else None


def _observed_rows(targets: Tensor) -> Tensor:
    is_bad = targets.isinf() if settings.observation_nan_policy.value() == "mask" else ~targets.isfinite()
    if is_bad.any():
        raise NotFiniteError(
            f"{int(is_bad.sum())} of the targets are NaN or infinite, the first in row "
            f"{int(is_bad.nonzero()[0, -1])}. Remove them; or, to leave NaN targets out, work inside "
            '`with gpytorch.settings.observation_nan_policy("mask"):`.'
        )
    is_observed = ~targets.isnan().reshape(-1, targets.shape[-1]).any(0)
    if not is_observed.any():
        raise ValueError("The model has no targets but NaN, so there is nothing to learn from.")
    return is_observed


@dataclass(frozen=True)
class Marginal:
    """targets ~ N(mean, matrix), where the matrix, (..., rows, rows), includes the noise."""

    mean: Tensor  # (..., rows)
    matrix: Any
    targets: Tensor  # (..., rows)

    @property
    def rows(self) -> int:
        """Of one member of the batch."""
        return self.mean.shape[-1]

    @property
    def members(self) -> Iterator[Member]:
        return np.ndindex(*self.mean.shape[:-1])

    @property
    def residuals(self) -> Tensor:
        """(members · rows,)"""
        return (self.targets - self.mean).flatten()

    @property
    def has_factor(self) -> bool:
        """Whether the sparse factor can serve, and each member is a `Problem`."""
        return isinstance(self.matrix, NoisyKernelMatrix)

    def problem(self, member: Member) -> Problem:
        return self.matrix.problem(member)

    @functools.cached_property
    def _dense(self) -> Tensor:
        return operand_of(self.matrix).to_dense().double()

    @torch.no_grad()
    def block(self, member: Member, rows: ndarray | None = None) -> Tensor:
        """The matrix's entries among these rows, or all of them."""
        if rows is None or len(rows) == self.rows:
            whole = pick(self._dense, member, 2)
            return whole if rows is None else whole[rows][:, rows]
        if self.has_factor:
            return self.blocks(member, rows[None], None)[0]
        index = index_on(rows, self.mean.device)
        return operand_of(self.matrix)[(*member, index)][:, index].to_dense().double()

    @torch.no_grad()
    def blocks(self, member: Member, rows: ndarray, repeats: Repeats | None) -> Tensor:
        """(blocks, m, m): the entries among each line of `rows`, (blocks, m), after merging the repeats."""
        problem, index = self.problem(member), index_on(rows, self.mean.device)
        if (tasks := problem.noise_blocks.shape[-1]) == 1:
            data = Merged(problem, repeats)
            covariance, noise = data.covariance, torch.diag_embed(data.noise[index])
        else:  # the problem's own rows are whitened, by a matrix that depends on the parameters
            covariance = problem.maker.covariance(problem.x).take(problem.rows)
            own = index_on(problem.rows, index.device)[index]
            i, j = own[:, :, None], own[:, None]
            noise = problem.noise_blocks[i // tasks, i % tasks, j % tasks] * (i // tasks == j // tasks)
        if not isinstance(covariance, RadialCovariance):
            return torch.cat([covariance.blocks(part, covariance, part) for part in index.split(256)]) + noise
        whole = Remainder.of(covariance)
        entries = whole.in_pairs(rows.ravel(), whole, np.repeat(rows, rows.shape[1], 0))
        return torch.from_numpy(entries).reshape(noise.shape).add_(noise)
