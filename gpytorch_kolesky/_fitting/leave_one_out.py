"""`leave_one_out`: each row predicted from all the others, without fitting again."""

import math
import types
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._gpytorch.matrices.wrapped import operand_of
from .._gpytorch.wrappers import VecchiaKernel
from .._kernels.structure import Member, pick
from .._memory import require_memory
from .._operators.definite import dense_cholesky
from .objective.marginal import Forward, Marginal, is_gaussian, require_data
from .objective.systems import dense_limit


@dataclass(frozen=True)
class LeaveOneOut:
    """What `leave_one_out` found: float64 tensors in the targets' shape, with NaN at a missing target.

    Attributes:
        mean, variance: of each row's latent value, given the targets of all other rows.
        log_density: of each row's target, given the same.
    """

    mean: Tensor
    variance: Tensor
    log_density: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        """As a plain namespace, so that a pickle holds no private name."""
        return types.SimpleNamespace, (), vars(self)


@torch.no_grad()
def leave_one_out(model: Any) -> LeaveOneOut:
    """Leave-one-out cross-validation, in near-linear time. All parameters stay as they are.

    For Gaussian data it is exact up to 4,096 rows, and beyond as accurate as `VecchiaKernel`'s predictions.
    For other data it gives the cavities of expectation propagation.

    Args:
        model: a `GP`, or any `ExactGP` or `LatentGP` with its training data, in either mode.

    Returns:
        A result with the `mean` and `variance` of each row's latent value given all other targets, and the
        `log_density` of its target. Each has the targets' shape. The sum of the last compares models.
    """
    require_data(model, "leave_one_out")
    if not is_gaussian(model):
        found = model._approximation()
        return LeaveOneOut(found.cavity_mean, found.cavity_variance, found.log_density)
    forward = Forward(model)
    marginal = forward.marginal()
    latent = forward.observed(prior := forward.prior(), prior.lazy_covariance_matrix, model.train_targets)
    members = [_of_member(marginal, latent, member) for member in marginal.members]
    mean, variance, miss, spread = torch.stack(members, 1).reshape(4, *marginal.mean.shape)
    log_density = -(miss.square() / spread + (2 * math.pi * spread).log()) / 2
    return LeaveOneOut(*map(forward.unflattened, (marginal.mean + mean, variance.clamp_min(0), log_density)))


def _of_member(marginal: Marginal, latent: Marginal, member: Member) -> Tensor:
    """(4, rows): the latent mean, less the prior's, and variance; the target's error, and its variance."""
    residuals = (marginal.targets - marginal.mean)[member]
    is_sparse = marginal.has_factor and latent.has_factor and marginal.matrix.noise.shape[-1] == 1
    if is_sparse and marginal.rows > dense_limit(wrapper := marginal.matrix.kernel):
        wrapper = wrapper if isinstance(wrapper, VecchiaKernel) else VecchiaKernel(wrapper.kernel)
        problem = marginal.problem(member)
        means, variance = wrapper._posterior(problem, residuals[:, None]).leave_one_out()
        own = latent.problem(member).noise  # a diagonal that `forward` adds
        return torch.stack([means[:, 0], variance + own, residuals - means[:, 0], variance + problem.noise])
    remedy = "Wrap the whole kernel in VecchiaKernel, and use noise that is independent between tasks."
    require_memory(40 * marginal.rows**2, f"Leaving each of {marginal.rows:,} rows out densely", remedy)
    precision = torch.cholesky_inverse(dense_cholesky(marginal.block(member)))
    weights, spread = precision @ residuals, 1 / precision.diagonal()
    # The latent value is the target less its noise, of which the other rows tell if the noise is correlated.
    noise = marginal.block(member) - pick(operand_of(latent.matrix).to_dense().double(), member, 2)
    gain = noise @ precision
    kept, miss = 1 - gain.diagonal(), weights * spread
    mean = residuals - gain @ residuals - kept * miss
    variance = noise.diagonal() - (gain * noise).sum(1) + kept.square() * spread
    return torch.stack([mean, variance, miss, spread])
