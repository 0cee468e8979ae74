"""Values in one place and slopes everywhere: a surface from a few heights and many gradients."""

import argparse

import matplotlib.pyplot as plt
import torch

import gpytorch_kolesky as gk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=5000, help="slopes")
size = parser.parse_args().size
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


def surface(x):
    return torch.sin(7 * x[:, 0] + 3 * x[:, 1] ** 2) * torch.cos(5 * x[:, 1])


kernel = gk.MeasurementKernel(gk.MaternKernel(nu=2.5), [gk.D(), gk.D(0), gk.D(1)])
heights, slopes, angle = 0.3 * torch.rand(20, 2), torch.rand(size, 2), 2 * torch.pi * torch.rand(size)
direction = torch.stack([angle.cos(), angle.sin()], 1)  # each slope is measured along its own direction
rows = torch.cat(
    [kernel.measure(heights, gk.D()), kernel.measure(slopes, torch.cat([torch.zeros(size, 1), direction], 1))]
)
y = torch.cat([surface(heights), torch.func.jvp(surface, (slopes,), (direction,))[1]]) + 0.05 * torch.randn(
    len(rows)
)

model = gk.GP(rows, y, kernel=kernel)
print(gk.fit(model))
grid = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 60)])
prediction = model.predict(kernel.measure(grid, gk.D()))
error = (prediction.mean - surface(grid)).square().mean().sqrt()
print(f"RMS error of the surface: {error:.4f}; predicted: {prediction.variance.mean().sqrt():.4f}")

figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for panel, values, label in zip(
    panels, [prediction.mean, prediction.stddev], ["mean", "standard deviation"], strict=True
):
    figure.colorbar(panel.tricontourf(*grid.T, values, 30), label=label)
    panel.plot(*heights.T, "k.")
figure.savefig("derivatives.png")
