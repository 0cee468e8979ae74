"""From a GPyTorch prior and its targets to EP's fixed point, for each member of a batch."""

import collections
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._errors import NotFiniteError, warn
from .._gpytorch.matrices.kernel import KernelMatrix
from .._gpytorch.matrices.noisy import NoisyKernelMatrix
from .._gpytorch.matrices.wrapped import WrappedMatrix, operand_of
from .._gpytorch.wrappers import VecchiaKernel
from .._kernels.structure import Member, pick
from .._memory import require_memory
from .._operators.definite import is_large
from .._regression.neighbours.arrangement import Arrangement, arrange
from .._regression.neighbours.plans import PlanCache
from .._regression.problem import Problem
from .._sparsity.options import Neighbors
from .dense import DensePrior
from .density import LogDensity
from .propagation import Sweep, propagate
from .sparse import Fill, SparsePrior, report_screening, with_nugget

_VARIANCE_ERRORS = 0.02, 0.003  # RMS, in a cache that is not fine and in one that is
_FELT = 5e-4  # in the loss for each row, which is to stay within 1e-3; the estimate is low by up to a half
# The nugget, over a site's variance. So much more noise moves the evidence of n rows by √(n/2) times this.
_FELT_BLUR, _REPORTED_BLUR = 1e-3, 0.03
_DENSE_COPIES = 8  # of an n × n matrix, that a step of dense EP holds at its peak


class Approximation(NamedTuple):
    """EP's fixed point row by row: float64, in the targets' shape, and NaN where a target is missing."""

    pseudo_targets: Tensor  # the sites, as the Gaussian data that give the same posterior
    pseudo_noise: Tensor
    mean: Tensor  # of the latent value, given all the data
    variance: Tensor
    cavity_mean: Tensor  # given all but the row's own target
    cavity_variance: Tensor
    log_density: Tensor  # of the target, given all the others


def _observed_rows(targets: Tensor) -> Tensor:
    """The rows of the targets, (members, rows), that no member lacks."""
    is_missing = targets.isnan().any(0)
    if is_missing.any() and settings.observation_nan_policy.value() == "ignore":
        raise NotFiniteError(
            f"The target in row {int(is_missing.nonzero()[0])} is NaN. To leave NaN targets out, train and "
            'predict inside `with gpytorch.settings.observation_nan_policy("mask"):`.'
        )
    if is_missing.all():
        raise ValueError("Every target is NaN, so there is nothing to learn from.")
    return (~is_missing).nonzero()[:, 0]


def _batch_shape(prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> torch.Size:
    event = prior.event_shape
    if targets.shape[-len(event) :] != event:
        raise ValueError(
            f"The targets have shape {tuple(targets.shape)}, but the model's rows need {tuple(event)}. Give "
            "one target for each row, with no trailing dimension of 1."
        )
    if not getattr(prior, "_interleaved", True):
        raise ValueError("A LatentGP needs a MultitaskMultivariateNormal with interleaved=True.")
    return torch.broadcast_shapes(prior.batch_shape, targets.shape[: -len(event)])


def _require_room_for_dense(rows: int) -> None:
    what = f"Dense expectation propagation on {rows:,} rows"
    require_memory(_DENSE_COPIES * 8 * rows**2, what, "Wrap the whole kernel in VecchiaKernel.")


class Cache:
    """The sparse factors' patterns, for each member of a batch. They can always be made again.

    One that `is_fine` has twice the neighbours and more entries, for reading the marginals themselves. The
    evidence and the sites hardly feel their errors. They do where the data are `precise`, so those members
    get twice the default neighbours and the least nugget.
    """

    def __init__(self, *, is_fine: bool = False) -> None:
        self.plans, self.is_fine, self.precise = PlanCache(), is_fine, set[Member]()
        self.fills: dict[Member, Fill] = collections.defaultdict(lambda: Fill(_VARIANCE_ERRORS[is_fine]))


class FixedPoints:
    """EP, run to its fixed point for a prior on the training rows and their targets.

    Args:
        prior: what the model's `forward` returned.
        likelihood, targets, arguments: the data; `arguments` holds the likelihood's args and kwargs.
        start: sites from an earlier run, as `sites` has them, or None.
        cache: what the sparse factors keep between steps.

    Attributes:
        evidence: EP's log p(y), in the batch's shape, with its graph.
        sites: (members, 2, rows), in the latent value itself, so that they outlast a change of its mean.
    """

    def __init__(
        self,
        prior: MultivariateNormal,
        likelihood: Any,
        targets: Tensor,
        arguments: tuple[tuple[Any, ...], dict[str, Any]],
        start: Tensor | None,
        cache: Cache,
    ) -> None:
        batch, size = _batch_shape(prior, targets, likelihood), prior.event_shape.numel()
        self._shape, self._cache = (*batch, *prior.event_shape), cache
        targets = targets.expand(self._shape)
        self._observed = _observed_rows(targets.reshape(-1, size))
        means = prior.loc.double().expand(*batch, size).reshape(-1, size)
        self._density = LogDensity(likelihood, targets, *arguments)
        self._density.require_support(means.flatten())
        lazy = prior.lazy_covariance_matrix
        kernels = lazy.kernel.modules() if isinstance(lazy, LazyEvaluatedKernelTensor) else ()
        if not any(isinstance(kernel, VecchiaKernel) for kernel in kernels):
            _require_room_for_dense(size)  # before GPyTorch makes the matrix
        self._matrix = lazy.evaluate_kernel()
        self.sites = means.new_zeros(len(means), 2, size)
        start = start.to(self.sites) if start is not None and start.shape == self.sites.shape else self.sites
        self._sweeps, evidences = [], []
        for number, member in enumerate(np.ndindex(*batch)):
            mean, (precisions, shifts) = means[number, self._observed], start[number][:, self._observed]
            centred = torch.stack([precisions, shifts - precisions * mean.detach()])
            sweep, evidence = self._run(member, mean, number * size + self._observed, centred)
            precisions, shifts = sweep.sites * sweep.is_settled  # else the next step starts afresh
            self.sites[number][:, self._observed] = torch.stack(
                [precisions, shifts + precisions * mean.detach()]
            )
            self._sweeps.append(sweep)
            evidences.append(evidence)
        self.evidence = torch.stack(evidences).reshape(batch)

    def _run(self, member: Member, mean: Tensor, rows: Tensor, sites: Tensor) -> tuple[Sweep, Tensor]:
        """One member's fixed point and evidence."""
        if (given := self._sparse_problem(member)) is None:
            sweep = propagate(self._dense_prior(member), mean, self._density, rows, sites)
            return sweep, sweep.evidence()
        wrapper, is_precise, runs = self._matrix.kernel, member in self._cache.precise, []
        problem, sparsity = with_nugget(given, is_precise), wrapper._sparsity
        may_widen = wrapper._is_default and given.maker.is_local
        if (self._cache.is_fine or (is_precise and may_widen)) and isinstance(sparsity, Neighbors):
            sparsity = Neighbors(2 * sparsity.count)

        def make() -> Arrangement:
            # Repeats that `forward` gave a diagonal have latent values of their own.
            return arrange(problem, sparsity, wrapper._rank, merges=not given.noise.any(), is_reported=False)

        def terms(plan: Callable[[], Arrangement]) -> tuple[Tensor, Tensor]:
            """The evidence as a Gaussian's quadratic form and log-determinant, to compare plans by."""
            prior = SparsePrior(problem, plan(), self._cache.fills[member])
            sweep = propagate(prior, mean, self._density, rows, sites)
            report_screening(problem, plan(), sweep)
            runs.append((sweep, sweep.evidence(), prior.error_given(sweep.sites[0])))
            return mean.new_zeros(1), -2 * runs[-1][1]

        self._cache.plans.density(problem, make, terms)
        sweep, evidence, error = runs.pop()
        blur = float(((problem.noise - given.noise) / (given.noise + 1 / sweep.sites[0])).detach().mean())
        if not is_precise and (blur > _FELT_BLUR or (may_widen and error > _FELT)):
            self._cache.plans = PlanCache()
            self._cache.precise.add(member)
            del runs[:], evidence
            return self._run(member, mean, rows, sweep.sites * sweep.is_settled)
        if blur > _REPORTED_BLUR:
            warn(
                f"These data are too precise for the sparse factor beside the kernel's variance: its nugget "
                f"adds {blur:.1g} of their own variance, so the loss and the fit may be off. Centre the "
                "latent values by a mean, use a rougher kernel, or leave the kernel unwrapped."
            )
        return sweep, evidence

    def _sparse_problem(self, member: Member) -> Problem | None:
        """The observed rows, with any diagonal that `forward` added. None where dense algebra is to serve."""
        matrix, size = self._matrix, len(self._observed)
        matrix = matrix.add_jitter(0.0) if isinstance(matrix, KernelMatrix) else matrix
        if not isinstance(matrix, NoisyKernelMatrix) or size <= settings.max_cholesky_size.value():
            return None
        if not isinstance(matrix.kernel, VecchiaKernel) or matrix.noise.shape[-1] > 1:
            return None
        problem = matrix.problem(member)
        return (
            problem if size == matrix.shape[-1] else replace(problem, observed=self._observed.cpu().numpy())
        )

    def _dense_prior(self, member: Member) -> DensePrior:
        size = len(self._observed)
        if isinstance(self._matrix, WrappedMatrix) and is_large(size):
            warn(
                f"Expectation propagation on these {size:,} rows is dense, in cubic time. For near-linear "
                "time put VecchiaKernel around the whole kernel, and let `forward` only scale it or add a "
                "diagonal.",
                PerformanceWarning,
            )
        _require_room_for_dense(size)
        covariance = pick(operand_of(self._matrix).to_dense(), member, 2)
        if size < len(covariance):
            covariance = covariance[self._observed][:, self._observed]
        return DensePrior(covariance)

    def approximation(self) -> Approximation:
        """Only the pseudo-data have a graph."""

        def of_member(sweep: Sweep) -> Tensor:
            (mean, variance), logs = sweep.marginals[:2], sweep.tilted.moments.log_normalizer
            parts = (
                *sweep.pseudo_data(),
                sweep.prior_mean.detach() + mean,
                variance,
                *sweep.tilted.cavity,
                logs,
            )
            every = mean.new_full((len(parts), self.sites.shape[-1]), torch.nan)
            return every.index_copy(1, self._observed, torch.stack(parts))

        return Approximation(*torch.stack(list(map(of_member, self._sweeps)), 1).reshape(-1, *self._shape))
