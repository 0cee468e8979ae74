"""A rod's diffusivity and its first temperatures, from six thermometers that were switched on late."""

import math

import matplotlib.pyplot as plt
import torch

from gpytorch_kolesky import pde

LENGTH, DIFFUSIVITY, ROOM = 0.5, 9.7e-5, 293.0  # aluminium, in metres, seconds and kelvin


def truth(x, t):
    waves = math.pi / LENGTH * torch.arange(1, 5)
    decays = torch.exp(-DIFFUSIVITY * waves**2 * torch.as_tensor(t).reshape(-1, 1))
    return ROOM + (torch.sin(x.reshape(-1, 1) * waves) * decays) @ torch.tensor([40.0, 20, -12, 6])


torch.manual_seed(0)
x, t = torch.cartesian_prod(torch.linspace(0.05, 0.45, 6), torch.arange(30.0, 600, 15)).T
readings, rod = truth(x, t) + 0.3 * torch.randn(len(x)), pde.Box(0, LENGTH)
times = [0.0, 100.0, 400.0]
states = pde.evolve(
    lambda T, k, x, t: [k.value * T.d(0, 0), None],
    rod,
    [
        pde.Dirichlet(rod.boundary(), ROOM, field="T"),
        pde.Observations(x, readings, t=t, noise=None, field="T"),
    ],
    kernel={"T": None, "k": pde.Constant()},
    initial={"T": None, "k": 3e-5},
    times=times,
)
k, deviation = states[0]["k"]([0.0]).item(), states[0]["k"].variance([0.0]).sqrt().item()
print(f"The diffusivity is {k:.3e} ± {deviation:.1e}, truly {DIFFUSIVITY}")

figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
along = torch.linspace(0, LENGTH, 200)
for time, state in zip(times, states, strict=True):
    mean, width = state["T"](along), 1.96 * state["T"].variance(along).sqrt()
    axes.fill_between(along, mean - width, mean + width, alpha=0.6, label=f"t = {time:.0f} s, 95% interval")
    axes.plot(along, truth(along, time), "k:", linewidth=1)
axes.set(xlabel="x, m", ylabel="T, K", title="The first reading is at 30 s. The truth is dotted")
axes.legend()
figure.savefig("cooling_rod.png")
