"""The paper's Monge–Ampère equation, det D²u = f on the unit square."""

import argparse

import matplotlib.pyplot as plt
import torch

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=101, help="points along a side")
parser.add_argument("--nu", type=float, default=3.5, help="the paper has 2.5")
options = parser.parse_args()


def truth(x):
    return torch.exp((x - 0.5).square().sum(1) / 2)


def residual(u, x):
    return u.d(0, 0) * u.d(1, 1) - u.d(0, 1) ** 2 - truth(x) ** 2 * (1 + 2 * truth(x).log())


points = pde.Box([0, 0], [1, 1]).grid(1 / (options.size - 1))
solution = pde.solve(
    [pde.Interior(points.interior, residual), pde.Dirichlet(points.boundary, truth)],
    kernel=gk.MaternKernel(nu=options.nu).initialize(lengthscale=0.3),
    initial=lambda x: x.square().sum(1) / 2,  # a convex start picks the convex solution
)

between = torch.rand(5000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
error = (solution(between) - truth(between)).square().mean().sqrt()
print(f"RMS error: {error:.1e} after {solution.report.steps} steps")
solution.plot().set_title("det D²u = f")
plt.savefig("monge_ampere.png")
