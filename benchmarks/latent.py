"""LatentGP beside GPBoost."""

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from gpytorch_kolesky._latent.model import LatentGP, LatentMarginalLogLikelihood

from . import common


class Model(LatentGP):
    def __init__(self, x, y, likelihood, kernel, mean=None):
        super().__init__(x, y, likelihood)
        self.covar_module, self.mean_module = kernel, mean or gpytorch.means.ConstantMean()

    def forward(self, x):
        mean = self.mean_module(x)
        return (MultitaskMultivariateNormal if mean.dim() == x.dim() else MultivariateNormal)(
            mean, self.covar_module(x)
        )

    def loss(self):
        mll = LatentMarginalLogLikelihood(self.likelihood, self)
        return -mll(self(*self.train_inputs), self.train_targets).sum()

    gradient, fit, wrapped = common.Model.gradient, common.Model.fit, common.Model.wrapped


def simulated(likelihood, n=200, kernel=None, dim=2):
    """A model whose targets are drawn from itself."""
    kernel, x = kernel or common.scaled(1.5), torch.rand(n, dim)
    with torch.no_grad():
        return Model(x, likelihood(common.draw(kernel, x, 1e-8)).sample(), likelihood, kernel)
