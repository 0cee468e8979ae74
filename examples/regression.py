"""An ordinary GPyTorch model, for the other examples to import."""

import gpytorch


class Regression(gpytorch.models.ExactGP):
    def __init__(self, x, y, mean, kernel, likelihood=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x):
        mean, covariance = self.mean_module(x), self.covar_module(x)
        if mean.dim() > 1:
            return gpytorch.distributions.MultitaskMultivariateNormal(mean, covariance)
        return gpytorch.distributions.MultivariateNormal(mean, covariance)
