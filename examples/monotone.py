"""A regression that is held monotone by probit rows on its derivative."""

import gpytorch
import matplotlib.pyplot as plt
import torch
from gpytorch.likelihoods import BernoulliLikelihood, GaussianLikelihood

import gpytorch_kolesky as gk

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


def truth(x):
    return torch.sigmoid(25 * (x - 0.3)) + torch.sigmoid(25 * (x - 0.75))


def rows(x, value=0.0, slope=0.0):
    """Each point, and its coefficients of f and of f′."""
    return torch.stack([x, torch.full_like(x, value), torch.full_like(x, slope)], 1)


class Model(gk.LatentGP):
    def __init__(self, x, y, likelihood):
        super().__init__(x, y, likelihood)
        kernel = gk.MeasurementKernel(gk.MaternKernel(2.5).initialize(lengthscale=0.3), [gk.D(), gk.D(0)])
        self.covar_module = gk.VecchiaKernel(gpytorch.kernels.ScaleKernel(kernel))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.covar_module(x))


x, checks, grid = torch.rand(60), torch.linspace(0, 1, 40), torch.linspace(0, 1, 300)
y = truth(x) + 0.25 * torch.randn(len(x))
free = Model(rows(x, value=1.0), y, GaussianLikelihood())
gk.fit(free)

# A label of 1 at the row 100·f′ has the probability Φ(100·f′), which is nearly a step at f′ = 0. The labels
# are no data, so the parameters stay as the readings set them.
inputs = torch.cat([rows(x, value=1.0), rows(checks, slope=100.0)])
likelihood = gk.MixedLikelihood([free.likelihood, BernoulliLikelihood()], index=inputs[:, 2] > 0)
held = Model(inputs, torch.cat([y, torch.ones(len(checks))]), likelihood)
held.covar_module = free.covar_module

errors, least_slopes = {}, {}
figure, panels = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", sharey=True)
for panel, (name, model) in zip(panels, {"free": free, "held monotone": held}.items(), strict=True):
    with torch.no_grad():
        prediction = model.eval()(rows(grid, value=1.0))
        least_slopes[name] = model(rows(grid, slope=1.0)).mean.min()
        panel.fill_between(grid, *prediction.confidence_region(), alpha=0.3)
    errors[name] = (prediction.mean - truth(grid)).square().mean().sqrt()
    print(f"{name}: RMS error {errors[name]:.3f}, least slope {least_slopes[name]:.2f}")
    panel.plot(grid, prediction.mean, grid, truth(grid), "k--", x, y, "k.")
    panel.set_title(name)
figure.savefig("monotone.png")
