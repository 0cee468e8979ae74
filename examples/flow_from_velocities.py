"""The viscosity and the pressure of a flow, from 500 noisy velocities and no boundary conditions."""

import math

import matplotlib.pyplot as plt
import torch

from gpytorch_kolesky import pde

# Kovasznay's flow behind a grid solves the Navier–Stokes equations, here for the viscosity 0.025.
torch.manual_seed(0)
rate, x = 20 - math.hypot(20, 2 * math.pi), torch.rand(500, 2).double() * torch.tensor([1.5, 1]) - 0.5
wave = torch.exp(rate * x[:, 0] + 2j * math.pi * x[:, 1])
u, v = (own + 0.01 * torch.randn(500) for own in (1 - wave.real, rate / (2 * math.pi) * wave.imag))


def navier_stokes(u, v, p, nu, x):
    momentum = [
        u.value * w.d(0) + v.value * w.d(1) + p.d(i) - nu.value * w.laplacian() for i, w in enumerate((u, v))
    ]
    return [*momentum, u.d(0) + v.d(1)]


points = pde.Box([-0.5, -0.5], [1, 0.5]).grid(0.05)
flow = pde.solve(
    [
        pde.Interior(torch.cat([points.interior, points.boundary]), navier_stokes),
        pde.Observations(x, u, noise=None, field="u"),
        pde.Observations(x, v, noise=None, field="v"),
    ],
    kernel={"u": None, "v": None, "p": None, "nu": pde.Constant()},
)
viscosity, deviation = flow["nu"](x[:1]).item(), flow["nu"].variance(x[:1]).sqrt().item()
print(f"The viscosity is {viscosity:.5f} ± {deviation:.5f}, truly 0.025")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
left.quiver(*x.T, u, v)
left.set(title="The readings", aspect="equal")
flow["p"].plot(ax=right).set_title("The pressure, which nothing measured")
figure.savefig("flow_from_velocities.png")
