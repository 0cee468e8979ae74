"""PDE solves whose points or parameters are on a second device give the CPU's values and gradients."""

import second_device
import torch

from gpytorch_kolesky import pde

DEVICE = second_device.install()
torch.set_default_dtype(torch.float64)
SQUARE, LINE = pde.Box([0, 0], [1, 1]), pde.Box(0, 1)


def steady(interior, boundary, c):
    equation = pde.Interior(
        interior, lambda u, x: u.diffusion(lambda x: c[0] + x[:, 0]) - c[1] * u.value**3 + 1
    )
    return pde.solve([equation, pde.Dirichlet(boundary, lambda x: c[1] * x[:, 1])], accuracy=1e-2)


def on_given_points(c):
    points = SQUARE.grid(0.1)
    return steady(points.interior.to(c.device), points.boundary.to(c.device), c)


def on_a_domain(c):
    return steady(SQUARE, SQUARE.boundary(), c)


def in_time(c):
    ends, options = [pde.Dirichlet(LINE.boundary(), 0.0)], {"times": [0.02], "dt": 0.01, "accuracy": 1e-2}
    return pde.evolve(
        lambda u, x, t: c[0] * u.d(0, 0),
        LINE,
        ends,
        initial=lambda x: c[1] * (torch.pi * x[:, 0]).sin(),
        **options,
    )[0]


for solved in on_given_points, on_a_domain, in_time:
    results = []
    for device in "cpu", DEVICE:
        c = torch.tensor([1.5, 0.7]).to(device).requires_grad_()
        solution = solved(c)
        values = solution(torch.full((2, solution.points.shape[1]), 0.4).to(device))
        assert values.device == c.device
        results.append((values.detach().cpu(), torch.autograd.grad(values.sum(), c)[0].cpu()))
    torch.testing.assert_close(*results)
    assert results[0][1].all()
