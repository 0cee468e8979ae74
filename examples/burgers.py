"""The paper's Burgers equation, u_t + u u_x = 0.001 u_xx, against the Cole–Hopf formula."""

import argparse

import matplotlib.pyplot as plt
import torch

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=4000, help="grid intervals")
parser.add_argument("--dt", type=float, default=0.02)
options = parser.parse_args()
viscosity = 0.001

points = pde.Box([-1], [1]).grid(2 / options.size)
states = pde.evolve(
    lambda u, x, t: viscosity * u.d(0, 0) - u.value * u.d(0),
    points.interior,
    [pde.Dirichlet(points.boundary, 0.0)],
    initial=lambda x: -torch.sin(torch.pi * x[:, 0]),
    times=[0.0, 0.5, 1.0],
    dt=options.dt,
    kernel=gk.MaternKernel(nu=3.5).initialize(lengthscale=0.02),
    sparsity=gk.Radius(4.0),
)

# The formula's weights overflow unless they are normalized as logarithms.
shift = torch.linspace(-1.5, 1.5, 3001, dtype=torch.float64)
origin = torch.pi * (points.interior - shift)
weights = torch.softmax(-(origin.cos() / (2 * torch.pi) + shift**2 / 4) / viscosity, 1)
errors = states[-1](points.interior) + (weights * origin.sin()).sum(1)
error = errors.square().mean().sqrt()
print(f"At t = 1: RMS error {error:.2e}, worst {errors.abs().max():.2e}")

axes = plt.gca()
for state in states:
    state.plot(ax=axes)
axes.legend(["t = 0", "t = 0.5", "t = 1"])
plt.savefig("burgers.png")
