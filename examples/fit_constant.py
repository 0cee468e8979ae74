"""Fitting the diffusivity c of −cΔu + u³ = f to readings, with torch.optim through the solver."""

import matplotlib.pyplot as plt
import torch

from gpytorch_kolesky import pde

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


def truth(x):
    return torch.sin(torch.pi * x).prod(1)


points = pde.Box([0, 0], [1, 1]).grid(0.04)
f = 0.3 * 2 * torch.pi**2 * truth(points.interior) + truth(points.interior) ** 3  # so c is 0.3
sensors = torch.rand(30, 2)
readings = truth(sensors) + 0.002 * torch.randn(30)

log_c = torch.zeros((), requires_grad=True)
optimizer = torch.optim.LBFGS([log_c], max_iter=15, line_search_fn="strong_wolfe")
history = []


def closure():
    optimizer.zero_grad()
    equation = pde.Interior(points.interior, lambda u, x: -log_c.exp() * u.laplacian() + u.value**3 - f)
    solution = pde.solve([equation, pde.Dirichlet(points.boundary, 0.0)])
    loss = (solution(sensors) - readings).square().mean()
    loss.backward()
    history.append(log_c.exp().item())
    return loss


optimizer.step(closure)
c = log_c.exp().item()
print(f"c = {c:.4f} after {len(history)} solves; it is truly 0.3")
plt.plot(history, "o-")
plt.axhline(0.3, color="gray")
plt.gca().set(xlabel="solve", ylabel="c")
plt.savefig("fit_constant.png")
