"""Recovering the coefficient a of −∇·(a∇u) = 1 from 400 noisy readings of u. Needs scikit-fem."""

import matplotlib.pyplot as plt
import numpy as np
import skfem
import torch
from skfem.helpers import dot, grad

from gpytorch_kolesky import pde


def coefficient(x, y):
    return 2 * np.cosh(np.sin(2 * np.pi * x) + np.sin(2 * np.pi * y))


# The readings come from another method: finite elements.
basis = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementTriP2())
stiffness = skfem.BilinearForm(lambda u, v, w: coefficient(*w.x) * dot(grad(u), grad(v))).assemble(basis)
truth = skfem.solve(
    *skfem.condense(stiffness, skfem.LinearForm(lambda v, w: v).assemble(basis), D=basis.get_dofs())
)
random = np.random.default_rng(0)
sensors = random.random((400, 2))
readings = basis.probes(sensors.T) @ truth + 1e-4 * random.standard_normal(400)


def darcy(u, log_a, x):
    return log_a.value.exp() * (u.laplacian() + log_a.d(0) * u.d(0) + log_a.d(1) * u.d(1)) + 1


points = pde.Box([0, 0], [1, 1]).grid(0.02)
solution = pde.solve(
    [
        pde.Interior(points.interior, darcy),
        pde.Dirichlet(points.boundary, 0.0, field="u"),
        pde.Observations(sensors, readings, noise=None, field="u"),
    ],
    kernel={"u": None, "log a": None},
)

x = random.random((2000, 2))
pairs = (solution["u"](x), basis.probes(x.T) @ truth), (solution["log a"](x).exp(), coefficient(*x.T))
u_error, a_error = (torch.dist(ours, torch.tensor(true)) / np.linalg.norm(true) for ours, true in pairs)
print(f"Relative error of u: {u_error:.2%}; of a: {a_error:.1%}")
print(f"The noise is {solution.report.noise[0] ** 0.5:.2e}, truly 1e-4")
print(f"log a at the centre: {solution['log a']([[0.5, 0.5]]).item():.2f}", end=" ± ")
print(f"{solution['log a'].variance([[0.5, 0.5]]).sqrt().item():.2f}, truly {np.log(2):.2f}")

figure, panels = plt.subplots(1, 4, figsize=(17, 3.6), layout="constrained")
solution["u"].plot(ax=panels[0]).plot(*sensors.T, "k.", markersize=2)
solution["log a"].plot(ax=panels[1])
figure.colorbar(panels[2].tricontourf(*x.T, np.log(coefficient(*x.T)), 30), label="true log a")
deviation = solution["log a"].variance(x).sqrt()
figure.colorbar(panels[3].tricontourf(*x.T, deviation, 30), label="standard deviation of log a")
figure.savefig("darcy.png")
