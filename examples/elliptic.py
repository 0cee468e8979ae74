"""The paper's nonlinear elliptic equation, −Δu + u³ = f on the unit square."""

import argparse

import matplotlib.pyplot as plt
import torch

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=101, help="points along a side")
size = parser.parse_args().size


def series(x, power):
    """Σ kᵖᵒʷᵉʳ sin(kπx) sin(kπy). The solution has power −6."""
    k = torch.arange(1, 601, dtype=x.dtype)
    return (torch.sin(torch.pi * k * x[:, :1]) * torch.sin(torch.pi * k * x[:, 1:])) @ k**power


points = pde.Box([0, 0], [1, 1]).grid(1 / (size - 1))
f = 2 * torch.pi**2 * series(points.interior, -4) + series(points.interior, -6) ** 3
solution = pde.solve(
    [
        pde.Interior(points.interior, lambda u, x: -u.laplacian() + u.value**3 - f),
        pde.Dirichlet(points.boundary, 0.0),
    ],
    kernel=gk.MaternKernel(nu=3.5).initialize(lengthscale=0.3),
    sparsity=gk.Radius(3.0),
)

torch.manual_seed(0)
between = torch.rand(5000, 2, dtype=torch.float64)
error = (solution(between) - series(between, -6)).square().mean().sqrt()
print(f"RMS error between the points: {error:.1e}; pCG iterations: {solution.report.cg_iterations}")
solution.plot().set_title("−Δu + u³ = f")
plt.savefig("elliptic.png")
print("Saved elliptic.png")
