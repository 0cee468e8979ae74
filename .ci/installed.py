"""An installed copy, with no extras, solves a PDE and fits a model."""

from pathlib import Path

import gpytorch
import torch

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

folder = Path(gk.__file__).parent
assert "site-packages" in folder.parts and (folder / "py.typed").exists(), folder

points = pde.Ball([0, 0], 1).grid(0.1)
solution = pde.solve(
    [pde.Interior(points.interior, lambda u, x: u.laplacian() + 4), pde.Dirichlet(points.boundary, 0)]
)
assert abs(solution([[0.0, 0.0]]) - 1) < 1e-3


class Model(gpytorch.models.ExactGP):
    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))


torch.manual_seed(0)
x = torch.rand(1000, 1)
model = Model(x, torch.sin(9 * x[:, 0]) + 0.1 * torch.randn(1000), gpytorch.likelihoods.GaussianLikelihood())
model.kernel = gk.VecchiaKernel(gk.MaternKernel())
mll, adam = (
    gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
    torch.optim.Adam(model.parameters(), 0.2),
)
for _ in range(60):
    adam.zero_grad()
    (-mll(model(x), model.train_targets)).backward()
    adam.step()
assert abs(model.eval()(torch.tensor([[0.5]])).mean + 0.9775) < 0.06
print(f"The copy in {folder} solves a PDE and fits a model.")
