"""The paper's studies, redrawn in output/paper.png, with their numbers. Run: python -m benchmarks.paper"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import gpytorch_kolesky as gk
from gpytorch_kolesky import D

from . import equations
from .common import SQUARE, error_of, matern, rms, timed

LAPLACIAN = gk.laplacian(2)


def measurements(nu, spacing):
    """Values at all points of a grid, then Laplacians at its interior."""
    kernel, points = gk.MeasurementKernel(matern(nu), [D(), LAPLACIAN]), SQUARE.grid(spacing)
    values = kernel.measure(torch.cat([points.boundary, points.interior]), D())
    return kernel, values, kernel.measure(points.interior, LAPLACIAN)


def draw(axes, title, xlabel, curves, scale="loglog"):
    """`curves` maps a label to {x: y}."""
    print(f"{title}, by {xlabel}")
    for label, curve in curves.items():
        getattr(axes, scale)(list(curve), list(curve.values()), ".-", label=label)
        shown = list(curve.items())[:: max(1, len(curve) // 6)]
        print(f"  {label}: " + ", ".join(f"{x}: {y:.2g}" for x, y in shown), flush=True)
    axes.set(title=title, xlabel=xlabel)
    axes.legend(fontsize=8)


def screening(panels):
    kernel, values, laplacians = measurements(2.5, 0.02)
    coarse = values[gk.maximin(values[:, :2])[0][:1000]]
    centre = torch.tensor([[0.5, 0.5]])
    cases = {
        "A value after coarser values": coarse,
        "A value after all Laplacians": torch.cat([laplacians, kernel.measure(centre, D())]),
        "A Laplacian after all values": torch.cat([values, kernel.measure(centre, LAPLACIAN)]),
    }
    for title, rows in cases.items():
        column = torch.linalg.solve(kernel(rows).to_dense(), torch.eye(len(rows))[-1])
        axes = next(panels)
        plt.colorbar(
            axes.scatter(*rows[:, :2].T, c=(column / column[-1].sqrt()).abs().log10(), s=12, vmin=-6),
            label="log₁₀ |U|",
        )
        axes.set_title(title)


def divergence(panels):
    curves = {}
    for nu in (2.5, 3.5, 4.5):
        kernel, *parts = measurements(nu, 0.05)
        exact = gk.factorize(kernel, rows := torch.cat(parts), sparsity=gk.Radius(1e3)).logdet()
        for name, options in {"ours": {}, "Algorithm 1": {"derivatives": "last", "k": 1}}.items():
            factors = {
                rho: gk.factorize(kernel, rows, sparsity=gk.Radius(rho, **options)) for rho in (2, 3, 4, 5, 6)
            }
            curves[f"ν = {nu}, {name}"] = {
                rho: max(float(k.logdet() - exact) / 2, 1e-6) for rho, k in factors.items()
            }
    draw(next(panels), "KL divergence, 21²", "ρ", curves, "semilogy")


def factorization_time(panels):
    def seconds(nu, size):
        kernel, *parts = measurements(nu, 1 / (size - 1))
        return timed(lambda: gk.factorize(kernel, torch.cat(parts), sparsity=gk.Radius(3.0)), 2)[0]

    curves = {
        f"ν = {nu}": {size**2: seconds(nu, size) for size in (51, 101, 201, 401)} for nu in (2.5, 3.5, 4.5)
    }
    draw(next(panels), "Seconds to factorize, ρ = 3", "points", curves)


def residuals(size, rho):
    """Of pCG on the last step's system, from zero."""
    solution = equations.elliptic(size, nu=2.5, rho=rho, estimate=False)()
    conditioning = solution._uncertainty.conditioning
    return conditioning.iterate(conditioning.measure(solution._latent), 2**-26).history


def cg_history(panels):
    curves = {
        f"{size}², ρ = {rho}": dict(enumerate(residuals(size, rho)))
        for size, rho in [(51, 4), (101, 4), (201, 4), (201, 3), (201, 2)]
    }
    print("pCG iterations to 2⁻²⁶:", {label: len(curve) - 1 for label, curve in curves.items()})
    draw(next(panels), "pCG residual, ν = 5/2", "iterations", curves, "semilogy")


def errors_and_times(panels, title, xlabel, solvers, truth):
    """`solvers` maps a label to {x: function}. Solves that fail to converge are left out."""
    errors, times = {label: {} for label in solvers}, {label: {} for label in solvers}
    for label, curve in solvers.items():
        for x, solve in curve.items():
            try:
                times[label][x], solution = timed(solve, 1)
                errors[label][x] = error_of(solution, truth)
            except gk.ConvergenceError as error:
                print(f"  {label} at {x}: {error}")
    scale = "semilogy" if xlabel == "ρ" else "loglog"
    draw(next(panels), f"{title}: RMS error", xlabel, errors, scale)
    draw(next(panels), f"{title}: seconds", xlabel, times, scale)


def solves(panels):
    smoothnesses, sizes = (2.5, 3.5, 4.5), (26, 51, 101, 201)
    by_rho = {
        f"ν = {nu}": {rho: equations.elliptic(101, nu, rho=rho) for rho in (2, 3, 4, 6)}
        for nu in smoothnesses
    }
    errors_and_times(panels, "Elliptic, 101²", "ρ", by_rho, equations.elliptic_truth)
    by_size = {f"ν = {nu}": {n**2: equations.elliptic(n, nu, rho=4) for n in sizes} for nu in smoothnesses}
    errors_and_times(panels, "Elliptic, ρ = 4", "points", by_size, equations.elliptic_truth)
    by_size = {f"ρ = {rho}": {n**2: equations.monge_ampere(n, rho=rho) for n in sizes} for rho in (2, 3, 4)}
    errors_and_times(panels, "Monge–Ampère, ν = 5/2", "points", by_size, equations.monge_ampere_truth)


def burgers_table():
    print("| N | Δt | RMS | Worst | Seconds |\n|---|---|---|---|---|")
    for dt in (0.02, 0.005):
        for size in (1000, 2000, 4000):
            seconds, state = timed(lambda n=size, dt=dt: equations.burgers(n, dt), 1)
            errors = equations.burgers_errors(state, size)
            print(
                f"| {size} | {dt} | {rms(errors):.2e} | {errors.abs().max():.2e} | {seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_grad_enabled(False)
    warnings.simplefilter("once", gk.AccuracyWarning)
    equations.elliptic(31)()  # compiles, or loads
    figure, grid = plt.subplots(4, 3, figsize=(14, 15), layout="constrained")
    all_panels = iter(grid.flat)
    for study in (screening, divergence, factorization_time, cg_history, solves):
        study(all_panels)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/paper.png", dpi=80)
    burgers_table()
