"""Fits and optimizes under BoTorch's settings, beside its stock model."""

import sys
import warnings

import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.warnings import PerformanceWarning

import gpytorch_kolesky as gk
from benchmarks.common import scaled

warnings.simplefilter("error", PerformanceWarning)
warnings.simplefilter("error", gk.AccuracyWarning)
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
wrapper, peak = getattr(gk, sys.argv[1]), torch.tensor([0.3, 0.7])


def fitted(n, wrap, **options):
    x = torch.rand(n, 2, generator=torch.Generator().manual_seed(1))
    y = torch.exp(-20 * (x - peak).square().sum(1)) + 0.05 * torch.sin(1e4 * x[:, 0])
    model = SingleTaskGP(x, y[:, None], covar_module=wrap(scaled(2.5, [0.5, 0.5], ard_num_dims=2)))
    fit_gpytorch_mll(
        ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"options": options}
    )
    return model


model, stock, x = fitted(200, wrapper), fitted(200, lambda kernel: kernel), torch.rand(6, 3, 2)
ours, theirs = model.posterior(x), stock.posterior(x)
assert ((ours.mean - theirs.mean).abs() < 0.5 * theirs.variance.sqrt()).all()
assert (ours.variance / theirs.variance - 1).abs().max() < 0.25
for acquisition, q in [(LogExpectedImprovement(model, 0.9), 1), (qLogExpectedImprovement(model, 0.9), 2)]:
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]])
    best, _ = optimize_acqf(acquisition, bounds, q=q, num_restarts=2, raw_samples=32, options={"maxiter": 20})
    assert (best - peak).norm(dim=1).min() < 0.1, best

# Above BoTorch's 4,096 rows, where a dense factor would raise the warning.
large = fitted(4200, wrapper, maxiter=3)
assert abs(large.posterior(peak[None]).mean.item() - 1) < 0.03
