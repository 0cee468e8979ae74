"""Inference through a PDE, with default kernels and the noise unknown. Readings come from other methods.

python -m benchmarks.inference [coverage] [darcy] [large] [burgers] [flow]
"""

import math
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import skfem
import torch
from skfem.helpers import dot, grad

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

SQUARE = pde.Box([0, 0], [1, 1])


class Found(NamedTuple):
    """An unknown's errors and standard deviations at some points, in units in which it is about 1."""

    errors: torch.Tensor
    deviations: torch.Tensor

    @classmethod
    def of(cls, solution: pde.Solution, x: np.ndarray, truth: np.ndarray, unit: float = 1.0) -> "Found":
        return cls((solution(x) - torch.tensor(truth)) / unit, solution.variance(x).sqrt() / unit)

    @property
    def coverage(self) -> float:
        return float((self.errors.abs() < 1.96 * self.deviations).double().mean())


def random_field(random: np.random.Generator, dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function on the unit cube: a few bumps, a draw from a Matérn prior, or a smoothed step."""
    kind, centres, widths = (
        random.integers(3),
        random.uniform(0.2, 0.8, (3, dim)),
        random.uniform(0.08, 0.25, 3),
    )
    heights, phases, nu = (
        random.normal(size=3),
        random.uniform(0, 2 * math.pi, 400),
        random.choice([1.5, 2.5, 4.5]),
    )
    waves = (
        random.normal(size=(400, dim))
        / np.sqrt(random.chisquare(2 * nu, (400, 1)) / (2 * nu))
        / (2 * widths[0])
    )
    return [
        lambda x: np.exp(-np.square(x[..., None, :] - centres).sum(-1) / (2 * widths**2)) @ heights,
        lambda x: np.cos(x @ waves.T + phases).sum(-1) / 400**0.5,
        lambda x: np.tanh((x - centres[0]) @ waves[0] / np.linalg.norm(waves[0]) / widths[0]) / 2,
    ][kind]


def finite_elements(dim: int, conductivity: Callable, source: Callable, refinements: int = 5) -> Callable:
    """The solution of −∇·(a∇u) = f with u = 0 around the unit cube, by quadratic elements."""
    mesh = skfem.MeshTri().refined(refinements) if dim == 2 else skfem.MeshLine().refined(9)
    basis = skfem.Basis(mesh, skfem.ElementTriP2() if dim == 2 else skfem.ElementLineP2())
    x = np.moveaxis(basis.global_coordinates().value, 0, -1)
    stiffness = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v))).assemble(
        basis, a=conductivity(x)
    )
    load = skfem.LinearForm(lambda v, w: w.f * v).assemble(basis, f=source(x))
    values = skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs()))
    return lambda at: np.concatenate(
        [basis.probes(own.T) @ values for own in np.array_split(at, len(at) // 500 + 1)]
    )


def generated(seed: int) -> tuple[str, Found]:
    """A source, a coefficient, two constants or an initial state, from 20 to 1,000 readings."""
    random, kind = (
        np.random.default_rng(seed),
        ("source", "coefficient", "constants", "initial state")[seed % 4],
    )
    dim = 1 if kind == "initial state" else 1 + seed // 4 % 2
    count, share = round(20 * 50 ** random.random()), 1e-3 * 300 ** random.random()
    length, size, offset = (
        10 ** random.uniform(-3, 3),
        10 ** random.uniform(-4, 4),
        random.choice([0.0, 300.0]),
    )
    field, sensors, x = random_field(random, dim), random.random((count, dim)), random.random((300, dim))
    domain, unit, label = (
        pde.Box([0] * dim, [length] * dim),
        size / length**2,
        f"{kind}, {dim}-D, {count} readings, {share:.1%}",
    )
    points = domain.grid(length / (100, 24)[dim - 1])
    inside, edge = (points.interior, points.boundary) if seed // 8 % 2 else (domain, domain.boundary())
    held = pde.Dirichlet(edge, size * offset, field="u")

    def readings(exact: np.ndarray, **options: np.ndarray) -> pde.Observations:
        values = size * (offset + exact + share * exact.std() * random.normal(size=count))
        return pde.Observations(length * sensors, values, noise=None, field="u", **options)

    def solved(residual: Callable, exact: Callable, **unknowns: pde.Constant | None) -> pde.Solution:
        return pde.solve(
            [pde.Interior(inside, residual), held, readings(exact(sensors))], kernel={"u": None, **unknowns}
        )

    if kind == "source":
        found = solved(
            lambda u, f, x: u.laplacian() + f.value,
            finite_elements(dim, lambda x: 1 + 0 * x[..., 0], field),
            f=None,
        )
        return label, Found.of(found["f"], length * x, unit * field(x), unit)
    if kind == "coefficient":

        def darcy(u, c, x):
            return c.value.exp() * (u.laplacian() + sum(c.d(i) * u.d(i) for i in range(dim))) + unit

        found = solved(
            darcy, finite_elements(dim, lambda x: np.exp(field(x)), lambda x: 1 + 0 * x[..., 0]), c=None
        )
        return label, Found.of(found["c"], length * x, field(x))
    if kind == "constants":
        k, slope = 10 ** random.uniform(-3, 3), random.uniform(2, 5)
        exact = finite_elements(dim, lambda x: 1 + 0 * x[..., 0], lambda x: 1 + slope * x[..., 0])

        def conduction(u, a, b, x):
            return a.value * u.laplacian() + k * unit * (1 + b.value * x[:, 0] / length)

        found = solved(conduction, exact, a=pde.Constant(), b=pde.Constant())
        parts = [
            Found.of(found[name], length * x[:1], np.array([value]), value)
            for name, value in (("a", k), ("b", slope))
        ]
        return label, Found(*map(torch.cat, zip(*parts, strict=True)))
    nodes, waves, t = (
        (np.arange(2000) + 0.5) / 2000,
        math.pi * np.arange(1, 200),
        random.uniform(0.05, 1, count),
    )
    modes = (np.sin(math.pi * nodes) * field(nodes[:, None])) @ np.sin(nodes[:, None] * waves) / 1000
    exact = (np.sin(sensors * waves) * np.exp(-0.02 * t[:, None] * waves**2)) @ modes
    (state,) = pde.evolve(
        lambda u, x, t: 0.02 * length**2 / 3600 * u.d(0, 0),
        inside,
        [held, readings(exact, t=3600 * t)],
        initial=None,
        times=[0.0],
        kernel={"u": None},
    )
    return label, Found.of(state, length * x, size * (offset + np.sin(x * waves) @ modes), size)


def coverage(seeds: range = range(30)) -> None:
    runs = []
    for seed in seeds:
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gk.AccuracyWarning)
            label, found = generated(seed)
        said = " ".join(str(own.message)[:70] for own in caught if own.category is gk.AccuracyWarning)
        error, deviation = (float(own.square().mean().sqrt()) for own in found)
        runs.append((found.coverage, deviation / error))
        print(
            f"{seed:2} {label:44} covers {found.coverage:4.0%}, error {error:.1e}, deviation {deviation:.1e}",
            end=" ",
        )
        print(f"{time.process_time() - start:4.1f} s {said}", flush=True)
    covered, ratios = np.array(runs).T
    print(f"Covered {covered.mean():.1%}; under 75% in {np.sum(covered < 0.75)} of {len(runs)}.", end=" ")
    print(f"Deviation over error: median {np.median(ratios):.2f}, above 3 in {np.sum(ratios > 3)}.")


def darcy(spacing: float = 0.02, count: int = 400, seed: int = 0) -> None:
    def log_a(x):
        return np.log(2 * np.cosh(np.sin(2 * np.pi * x).sum(-1)))

    def equation(u, c, x):
        return c.value.exp() * (u.laplacian() + c.d(0) * u.d(0) + c.d(1) * u.d(1)) + 1

    random, points = np.random.default_rng(seed), SQUARE.grid(spacing)
    sensors, x, errors = random.random((count, 2)), random.random((2000, 2)), 1e-4 * random.normal(size=count)
    values = finite_elements(2, lambda x: np.exp(log_a(x)), lambda x: 1 + 0 * x[..., 0], 6)(sensors) + errors
    conditions = [pde.Interior(points.interior, equation), pde.Dirichlet(points.boundary, 0.0, field="u")]
    start = time.process_time()
    found = pde.solve(
        [*conditions, pde.Observations(sensors, values, noise=None, field="u")], kernel={"u": None, "c": None}
    )
    seconds, a = time.process_time() - start, np.exp(log_a(x))
    error = np.linalg.norm(found["c"](x).exp().numpy() - a) / np.linalg.norm(a)
    print(
        f"Darcy on {len(found.points):,} points: a within {error:.1%},",
        f"{Found.of(found['c'], x, log_a(x)).coverage:.0%} covered;",
        end=" ",
    )
    print(
        f"noise {found.report.noise[0] ** 0.5:.3g} for {errors.std():.3g};",
        f"{found.report.steps} steps, {seconds:.0f} s,",
        end=" ",
    )
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


def large() -> None:
    darcy(0.005, 5000)


def burgers(seed: int = 0) -> None:
    """From 2,000 readings of Raissi's file, with 1% noise. The initial state is unknown."""
    file, random = (
        scipy.io.loadmat(Path(os.environ["KOLESKY_DATA"]) / "burgers_shock.mat"),
        np.random.default_rng(seed),
    )
    i, j = np.unravel_index(random.permutation(file["usol"].size)[:2000], file["usol"].shape)
    values, line, start = file["usol"].real[i, j], pde.Box(-1, 1), time.process_time()
    values = values + 0.01 * values.std() * random.normal(size=2000)
    (state,) = pde.evolve(
        lambda u, a, b, x, t: [b.value * u.d(0, 0) - a.value * u.value * u.d(0), None, None],
        line,
        [
            pde.Dirichlet(line.boundary(), 0.0, field="u"),
            pde.Observations(file["x"][i], values, t=file["t"][j, 0], noise=None, field="u"),
        ],
        kernel={"u": None, "a": pde.Constant(), "b": pde.Constant()},
        initial={"u": None, "a": 0.0, "b": 0.1},
        times=[0.99],
    )
    for name, truth in ("a", 1.0), ("b", 0.01 / math.pi):
        error, deviation = Found.of(state[name], np.zeros(1), np.array([truth]), truth)
        print(f"Burgers' {name}: off by {error.item():+.2%} ± {deviation.item():.2%};", end=" ")
    print(f"{state.report.steps} steps, {time.process_time() - start:.0f} s")


def flow(seed: int = 0) -> None:
    """The viscosity and the pressure of Kovasznay's flow from 500 velocities, with no boundary conditions."""
    random, rate = np.random.default_rng(seed), 20 - math.hypot(20, 2 * math.pi)
    x, points = random.random((500, 2)) * [1.5, 1] - 0.5, pde.Box([-0.5, -0.5], [1, 0.5]).grid(0.05)
    wave, start = np.exp(rate * x[:, 0] + 2j * math.pi * x[:, 1]), time.process_time()

    def navier_stokes(u, v, p, nu, x):
        momentum = [
            u.value * w.d(0) + v.value * w.d(1) + p.d(i) - nu.value * w.laplacian()
            for i, w in enumerate((u, v))
        ]
        return [*momentum, u.d(0) + v.d(1)]

    velocities = {"u": 1 - wave.real, "v": rate / (2 * math.pi) * wave.imag}
    readings = [
        pde.Observations(x, own + 0.01 * random.normal(size=500), noise=None, field=name)
        for name, own in velocities.items()
    ]
    equation = pde.Interior(torch.cat([points.interior, points.boundary]), navier_stokes)
    found = pde.solve([equation, *readings], kernel={**dict.fromkeys("uvp"), "nu": pde.Constant()})
    (error, deviation), pressure = (
        Found.of(found["nu"], x[:1], np.array([0.025]), 0.025),
        -(np.abs(wave) ** 2) / 2,
    )
    print(f"Kovasznay's viscosity: off by {error.item():+.2%} ± {deviation.item():.2%};", end=" ")
    print(
        f"pressure within {(found['p'](x).numpy() - pressure).std() / pressure.std():.1%};",
        f"{time.process_time() - start:.0f} s",
    )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for each in (coverage, darcy, large, burgers, flow):
        if each.__name__ in (sys.argv[1:] or [each.__name__]):
            each()
