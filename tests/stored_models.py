"""Models that are stored with each release. Pickles name this module, so its classes must stay.

`python tests/stored_models.py FOLDER`, with a release on the path, writes that release's fixtures.
"""

import functools
import sys
from pathlib import Path

import gpytorch
import torch
from gpytorch import distributions, kernels, likelihoods, means

import gpytorch_kolesky as gk


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, mean, kernel, jitter=0.0):
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module, self.jitter = mean, kernel, jitter

    def forward(self, x):
        mean, covariance = self.mean_module(x), self.covar_module(x)
        normal = (
            distributions.MultitaskMultivariateNormal if mean.dim() > 1 else distributions.MultivariateNormal
        )
        return normal(mean, covariance.add_jitter(self.jitter) if self.jitter else covariance)


def _base():
    base = gk.MaternKernel(2.5, ard_num_dims=2).initialize(lengthscale=torch.tensor([0.4, 0.7]))
    return kernels.ScaleKernel(base).initialize(outputscale=2.0)


def measurements(wrap):
    kernel = gk.MeasurementKernel(_base(), [gk.D(), gk.D(0) + 2 * gk.D(1)])
    rows = torch.cat([kernel.measure(torch.rand(30, 2), operator) for operator in kernel.operators])
    mean = gk.MeasurementMean(means.ConstantMean().initialize(constant=0.3), kernel.operators)
    likelihood = likelihoods.GaussianLikelihood().initialize(noise=0.05)
    return Model(rows, rows[:, 0].sin(), likelihood, mean, wrap(kernel, sparsity=gk.Neighbors(12)))


def gradients(wrap):
    x, likelihood = torch.rand(20, 2), likelihoods.MultitaskGaussianLikelihood(3)
    kernel = wrap(gk.GradKernel(_base()), sparsity=gk.Radius(2.5, k=2))
    return Model(x, torch.column_stack([x.prod(1), x.flip(1)]), likelihood, means.ConstantMeanGrad(), kernel)


def plain(wrap, jitter=0.0):
    x, likelihood = torch.rand(40, 2), likelihoods.GaussianLikelihood().initialize(noise=0.05)
    return Model(x, x.sum(1).sin(), likelihood, means.ConstantMean(), wrap(_base()), jitter)


def jittered(wrap):
    return plain(wrap, 0.01)


def low_rank(wrap):
    return plain(functools.partial(wrap, sparsity=gk.Neighbors(20), rank=6))


def learned_nu(wrap):
    base = kernels.ScaleKernel(gk.MaternKernel(1.2, learn_nu=True).initialize(lengthscale=0.3))
    return plain(lambda _: wrap(base, sparsity=gk.Neighbors(20)))


MODELS = {make.__name__: make for make in (measurements, gradients, plain, jittered, low_rank, learned_nu)}
WRAPPERS = {"exact": gk.PreconditionedKernel, "vecchia": gk.VecchiaKernel}


def loss(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return -mll(model(*model.train_inputs), model.train_targets)


@torch.no_grad()
def prediction(model):
    x = model.train_inputs[0][::9].clone()
    x[:, :2] += 0.03
    result = model.eval()(x)
    return result.mean, result.variance


@torch.no_grad()
def fantasy(model):
    return model.get_fantasy_model(model.train_inputs[0][:2] + 0.1, model.train_targets[:2] + 0.2)


@torch.no_grad()
def algebra(matrix):
    vectors = torch.linspace(0, 1, matrix.shape[-1], dtype=matrix.dtype)[:, None]
    return matrix @ vectors, matrix.solve(vectors), matrix.logdet(), matrix.factor.order, matrix.factor.nnz


def write(folder):
    torch.set_default_dtype(torch.float64)
    numbers = {}
    for name, make in MODELS.items():
        for kind, wrap in WRAPPERS.items():
            torch.manual_seed(0)
            model, stem = make(wrap), f"{name}-{kind}"
            (value := loss(model)).backward()
            torch.save(model.state_dict(), folder / f"{stem}-state.pt")
            torch.save(model, folder / f"{stem}-training.pt")
            numbers[stem] = {"loss": value.detach(), "prediction": prediction(model)}
            torch.save(model, folder / f"{stem}-predicted.pt")
            if name in ("plain", "low_rank"):
                numbers[stem]["fantasy"] = prediction(child := fantasy(model))
                torch.save(child, folder / f"{stem}-fantasy.pt")
    for name, batch in {"operator": (), "operators": (2,)}.items():
        x = torch.rand(*batch, 40, 2)
        matrix = gk.factorize(_base(), x, noise=0.1, sparsity=gk.Neighbors(5))
        numbers[name] = algebra(matrix)
        torch.save({"matrix": matrix, "plan": matrix.plan, "x": x, "kernel": _base()}, folder / f"{name}.pt")
    torch.save(numbers, folder / "numbers.pt")


if __name__ == "__main__":
    import stored_models

    stored_models.write(Path(sys.argv[1]))
