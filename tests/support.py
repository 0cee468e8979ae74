"""Models and dense oracles that many tests share."""

import contextlib
import copy
import os
import subprocess
import sys
from pathlib import Path

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

ROOT = Path(__file__).parents[1]
WRAPPERS = [gk.PreconditionedKernel, gk.VecchiaKernel]


def matern(nu=2.5, lengthscale=0.3, **options):
    kernel = RBFKernel(**options) if nu is None else gk.MaternKernel(nu, **options)
    return kernel.initialize(lengthscale=torch.as_tensor(lengthscale))


def scaled(*args, **options):
    return ScaleKernel(matern(*args, **options), batch_shape=options.get("batch_shape")).initialize(outputscale=1.0)


def rms(values):
    return values.square().mean().sqrt().item()


def relative(values, reference):
    return ((values - reference).norm() / reference.norm()).item()


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, noise=0.01, *, mean=None, likelihood=None, features=None):
        if likelihood is None:
            likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
            likelihood.noise = noise
        super().__init__(x, y, likelihood)
        self.covar_module, self.features = kernel, features or torch.nn.Identity()
        self.mean_module = mean or gpytorch.means.ConstantMean()

    def forward(self, x):
        x = self.features(x)
        is_multitask = isinstance(self.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
        return (MultitaskMultivariateNormal if is_multitask else MultivariateNormal)(self.mean_module(x), self.covar_module(x))

    def loss(self):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        return -mll(self(*self.train_inputs), self.train_targets).sum()

    def gradient(self):
        return torch.cat([part.flatten() for part in torch.autograd.grad(self.loss(), list(self.parameters()))])

    def fit(self, iterations=20):
        optimizer = torch.optim.LBFGS(self.parameters(), max_iter=iterations, line_search_fn="strong_wolfe")

        def closure():
            optimizer.zero_grad()
            loss = self.loss()
            loss.backward()
            return loss

        optimizer.step(closure)
        return self

    def wrapped(self, wrapper, **options):
        twin = copy.deepcopy(self)
        twin.covar_module = wrapper(twin.covar_module, **options)
        return twin.train()


def dense():
    """Stock GPyTorch by Cholesky: the oracle."""
    return gpytorch.settings.max_cholesky_size(10**6)


def draw(kernel, x, noise=0.01):
    with torch.no_grad():
        matrix = kernel(x).to_dense()
        root = torch.linalg.cholesky(matrix + noise * torch.eye(matrix.shape[-1]))
        return (root @ torch.randn(*matrix.shape[:-1], 1))[..., 0]


def regression(n=900, kernel=None, noise=0.01, dim=2):
    kernel, x = kernel or scaled(1.5), torch.rand(n, dim)
    return Model(x, draw(kernel, x, noise), kernel, noise)


def predict(model, x, context=contextlib.nullcontext):
    with torch.no_grad(), context():
        prediction = model.eval()(x)
        return prediction.mean, prediction.variance


def assert_predicts_like(model, reference, x, *, reference_x=None, deviations=0.1, variance=0.15):
    mean, var = predict(model, x)
    true_mean, true_var = predict(reference, x if reference_x is None else reference_x, dense)
    assert mean.shape == true_mean.shape
    errors = rms((mean - true_mean) / true_var.sqrt()), rms(var / true_var - 1)
    assert errors[0] < deviations and errors[1] < variance, errors


def run_python(*arguments, timeout=240, **environment):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env={**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}", **environment},
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result


SQUARE = pde.Box([0, 0], [1, 1])


def wave(x):
    """A solution with −Δu = 13u."""
    return torch.sin(2 * x[:, 0] + 1) * torch.cos(3 * x[:, 1])


def wave_gradient(x):
    a, b = 2 * x[:, 0] + 1, 3 * x[:, 1]
    return torch.stack([2 * a.cos() * b.cos(), -3 * a.sin() * b.sin()], 1)


def cubic(points, c=1.0, **options):
    """−cΔu + u³ = f, whose solution is `wave` for c = 1."""
    equation = pde.Interior(points.interior, lambda u, x: -c * u.laplacian() + u.value**3 - 13 * wave(x) - wave(x) ** 3)
    return pde.solve([equation, pde.Dirichlet(points.boundary, wave)], **options)


def error_of(solution, truth, dim=2):
    x = torch.rand(1000, dim)
    return rms(solution(x) - truth(x))
