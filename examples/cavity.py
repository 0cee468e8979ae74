"""Steady Navier–Stokes in a lid-driven cavity, in velocity (u, v) and pressure p."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch

from gpytorch_kolesky import pde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, help="points along a side; by default the solver places them")
parser.add_argument("--reference", help="ref/lid_driven_a8.dat from github.com/i207M/PINNacle (Hao et al.)")
options = parser.parse_args()


def navier_stokes(u, v, p, x):
    return [
        u.value * u.d(0) + v.value * u.d(1) + p.d(0) - 0.01 * u.laplacian(),
        u.value * v.d(0) + v.value * v.d(1) + p.d(1) - 0.01 * v.laplacian(),
        u.d(0) + v.d(1),
    ]


inside = pde.Box([0, 0], [1, 1])
walls = inside.boundary()
if options.size:
    points = inside.grid(1 / (options.size - 1))
    inside, walls = points.interior, points.boundary
flow = pde.solve(
    [
        pde.Interior(inside, navier_stokes),
        pde.Dirichlet(walls, lambda x: 8 * x[:, 0] * (1 - x[:, 0]) * (x[:, 1] == 1), field="u"),
        pde.Dirichlet(walls, 0.0, field="v"),
        pde.Dirichlet([[0.0, 0.0]], 0.0, field="p"),
    ],
    kernel={"u": None, "v": None, "p": None},
    accuracy=1e-2,
)
print(flow.report)

if options.reference:
    table = torch.tensor(np.loadtxt(options.reference, comments="%", encoding="utf8"))
    velocity = torch.stack([flow[name](table[:, :2]) for name in "uv"], 1)
    error = (velocity - table[:, 2:4]).norm() / table[:, 2:4].norm()
    print(f"Velocity against COMSOL: {error:.2%}")

figure, panels = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for name, panel in zip("uvp", panels, strict=True):
    flow[name].plot(ax=panel)
line = torch.linspace(0, 1, 60, dtype=torch.float64)
u, v = (flow[name](torch.cartesian_prod(line, line)).reshape(60, 60).T.numpy() for name in "uv")
panels[0].streamplot(line.numpy(), line.numpy(), u, v, color="white", linewidth=0.6)
figure.savefig("cavity.png")
