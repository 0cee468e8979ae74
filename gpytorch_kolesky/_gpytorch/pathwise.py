"""BoTorch's pathwise samples with no dense factor. Imported only once the user has imported BoTorch.

By Matheron's rule a posterior path is a prior path f plus the posterior mean for the targets y − f(X) − ε,
where ε is a draw of the noise. BoTorch finds that mean by dense Cholesky; here it is the wrapper's own.
"""

from typing import Any

import torch
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import get_input_transform, get_train_inputs, get_train_targets
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._checks import require_finite
from .._operators.definite import is_large
from .conditioned import Conditioned
from .detached import guard_for
from .matrices.noisy import NoisyKernelMatrix
from .stand_in import StandIn


class UpdatePath(SamplePath):
    """Posterior means as a function of points, (..., m, d), which broadcast against the samples' shape."""

    def __init__(self, model: Any, points: Tensor, conditioned: Conditioned) -> None:
        super().__init__()
        self.kernel, self.input_transform = model.covar_module, get_input_transform(model)
        self.output_transform = None
        self.is_ensemble, self.ensemble_as_batch = is_ensemble(model), False
        self._points, self._conditioned = points, conditioned

    def forward(self, x: Tensor) -> Tensor:
        x = x.unsqueeze(-3) if self.is_ensemble and not self.ensemble_as_batch else x
        require_finite(x, "The points of a path")
        cross = self.kernel(x, self._points).evaluate_kernel()
        batch = torch.broadcast_shapes(cross.x1.shape[:-2], self._conditioned.batch)
        means = self._conditioned.mean(cross.x1.expand(*batch, *cross.x1.shape[-2:]))
        return guard_for(cross.x1, cross.x2, (cross.scale, *cross.parameters))(means.to(x.dtype))

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self.ensemble_as_batch = ensemble_as_batch


def register_update() -> None:
    """BoTorch chooses the update by the model's class alone, so ours hands on whatever is not for it."""
    stock = GaussianUpdate.dispatch(ExactGP, _GaussianLikelihoodBase)

    @GaussianUpdate.register(ExactGP, _GaussianLikelihoodBase)
    def update(model: Any, likelihood: Any, **arguments: Any) -> SamplePath:
        kernel = getattr(model, "covar_module", None)
        is_ours = kernel is not None and any(isinstance(module, StandIn) for module in kernel.modules())
        return (is_ours and _update(model, likelihood, **arguments)) or stock(model, likelihood, **arguments)


@torch.no_grad()
def _update(
    model: Any,
    likelihood: Any,
    *,
    sample_values: Tensor,
    target_values: Tensor | None = None,
    points: Tensor | None = None,
    noise_covariance: Any = None,
    scale_tril: Any = None,
) -> UpdatePath | None:
    """With the arguments of BoTorch's `gaussian_update`. None where its dense way is cheap, or is needed."""
    points = get_train_inputs(model, transformed=True)[0] if points is None else points
    noise = likelihood.noise_covar(shape=points.shape[:-1]) if noise_covariance is None else noise_covariance
    if scale_tril is not None or not isinstance(noise, DiagLinearOperator) or not is_large(points.shape[-2]):
        return None
    noisy = model.covar_module(points).evaluate_kernel() + noise
    if not isinstance(noisy, NoisyKernelMatrix):
        return None
    targets = get_train_targets(model, transformed=True) if target_values is None else target_values
    errors = targets - sample_values - noise.diagonal().sqrt() * torch.randn_like(sample_values)
    is_seen = errors.new_ones(errors.shape[-1], dtype=torch.bool)
    return UpdatePath(model, points, Conditioned(noisy.detach().clone(), errors.double(), is_seen))
