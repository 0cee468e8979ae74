"""A jet engine's thrust from 100 rows of a table, with their gradients and without."""

import argparse
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import torch
from regression import Regression

import gpytorch_kolesky as gk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="smt/examples/b777_engine from github.com/SMTorg/smt")
parser.add_argument("--seed", type=int, default=0, help="chooses the rows")
options = parser.parse_args()
torch.set_default_dtype(torch.float64)
torch.manual_seed(options.seed)

inputs, outputs, slopes = (
    torch.tensor(np.loadtxt(options.folder / f"b777_engine_{name}.dat"))
    for name in ("inputs", "outputs", "derivs")
)
width, thrust = inputs.amax(0) - inputs.amin(0), outputs[:, 0]
x = (inputs - inputs.amin(0)) / width
y = torch.column_stack([thrust - thrust.mean(), slopes[:, :3] * width]) / thrust.std()
train, test = torch.randperm(len(x)).tensor_split([100])


def matern():
    return gpytorch.kernels.ScaleKernel(gk.MaternKernel(nu=2.5, ard_num_dims=3))


# The table is free of noise, so that stays fixed at a trace.
positive = gpytorch.constraints.Positive()
by_task = gpytorch.likelihoods.MultitaskGaussianLikelihood(
    4, has_global_noise=False, noise_constraint=positive
)
single = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive)
by_task.task_noises, single.noise = torch.full((4,), 1e-6), 1e-6
models = {
    "with gradients": Regression(
        x[train],
        y[train],
        gpytorch.means.ConstantMeanGrad(),
        gk.VecchiaKernel(gk.GradKernel(matern())),
        by_task.requires_grad_(False),
    ),
    "values only": Regression(
        x[train],
        y[train, 0],
        gpytorch.means.ConstantMean(),
        gk.VecchiaKernel(matern()),
        single.requires_grad_(False),
    ),
}
errors = {}
for name, model in models.items():
    gk.fit(model)
    with torch.no_grad():
        misses = model(x[test]).mean.reshape(len(test), -1)[:, 0] - y[test, 0]
    errors[name] = misses.square().mean().sqrt()
    print(f"{name}: RMS error {errors[name]:.4f} of thrust's standard deviation")
    plt.plot(thrust[test], misses, ".", markersize=3, label=name)

plt.gca().set(xlabel="thrust", ylabel="error, in standard deviations")
plt.legend()
plt.savefig("engine.png")
