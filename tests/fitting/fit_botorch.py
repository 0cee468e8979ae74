"""`fit` reaches the maximum that BoTorch's own fit does, or a higher one."""

import copy

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_kolesky as gk


def objective(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets).sum().item()


torch.manual_seed(0)
x = 100 * torch.rand(40, 3, dtype=torch.float64)
y = 1e3 * (torch.sin(x[:, :2] / 20) + 0.1 * torch.randn(40, 2))
for targets, variances in [(y[:, :1], None), (y, None), (y[:, :1], torch.full_like(y[:, :1], 1e4))]:
    ours = SingleTaskGP(x, targets, variances, input_transform=Normalize(3))
    theirs = copy.deepcopy(ours)
    assert gk.fit(ours).converged
    fit_gpytorch_mll(ExactMarginalLogLikelihood(theirs.likelihood, theirs))
    torch.testing.assert_close(ours.posterior(x + 1).mean, theirs.posterior(x + 1).mean, rtol=0, atol=3)
    assert gk.leave_one_out(ours).mean.shape == ours.train_targets.shape
    assert objective(ours) > objective(theirs) - 1e-4

models = ModelListGP(*(SingleTaskGP(x / 100, each[:, None]) for each in y.T))
assert gk.fit(models).converged and models.posterior(x / 100).mean.shape == (40, 2)
