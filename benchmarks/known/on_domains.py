"""The error's estimate on domains: problems with known solutions, each at two asked accuracies.

Run it as `python -m benchmarks.known.on_domains [names]`.
"""

import sys
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import torch
from sympy import atan2, cos, exp, log, pi, sin, sqrt, tanh

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

from ..domains.problems import L_SHAPE, SLIT, scattered
from ..manufactured import AXES, Symbolic, X, Y, Z, flux_condition, in_torch

ACCURACIES = (1e-2, 1e-3)
LINE, SQUARE, CUBE, DISC = (
    pde.Box(0, 1),
    pde.Box([0, 0], [1, 1]),
    pde.Box([0] * 3, [1] * 3),
    pde.Ball([0, 0], 1),
)
R = sqrt(X**2 + Y**2)
CORNER = atan2(X - Y, -X - Y) + 3 * pi / 4  # the angle from the L-shape's upper inward side


class Case(NamedTuple):
    """operator(u, x) = f on a domain, for the f that `truth` solves. Where `is_flux` holds, the boundary has
    the truth's ∂u/∂n + transfer·u; elsewhere its value."""

    domain: Any
    truth: Any
    operator: Callable[..., Any] = lambda u, x: u.laplacian()
    is_flux: Callable[..., Any] | None = None
    transfer: float = 0.0
    is_homogeneous: bool = False  # f = 0, which spares evaluating a singular expression for it


def inward(x):
    return (x[:, 0] > -1e-9) & (x[:, 1] > -1e-9) & (x.amax(1) < 1 - 1e-9)


CASES = {
    "reacting_layer": Case(LINE, exp(-200 * X) + X, lambda u, x: u.d(0, 0) - 4e4 * u.value),
    "outflow_layer": Case(LINE, X - exp(300 * (X - 1)), lambda u, x: u.d(0, 0) / 300 - u.d(0)),
    "standing_shock": Case(
        LINE, -tanh(50 * (X - 0.5)), lambda u, x: u.d(0, 0) / 100 - u.value * u.d(0) - u.value
    ),
    "short_waves": Case(LINE, sin(40 * X), lambda u, x: u.d(0, 0) + 1600 * u.value, lambda x: x[:, 0] > 0.5),
    "cubic_reaction": Case(SQUARE, sin(5 * X) * cos(3 * Y), lambda u, x: u.laplacian() - u.value**3),
    "helmholtz": Case(SQUARE, sin(12 * X + 9 * Y), lambda u, x: u.laplacian() + 225 * u.value),
    "peak": Case(SQUARE, exp(-1000 * ((X - 0.51) ** 2 + (Y - 0.117) ** 2))),
    "front": Case(SQUARE, tanh(30 * (sqrt((X + 0.1) ** 2 + (Y + 0.2) ** 2) - 0.8))),
    "corner_layers": Case(
        SQUARE,
        X * Y * (1 - exp(40 * (X - 1))) * (1 - exp(40 * (Y - 1))),
        lambda u, x: u.laplacian() / 40 - u.d(0) - u.d(1),
    ),
    "graded_conductor": Case(
        SQUARE,
        log(1 + 30 * X) * cos(2 * Y),
        lambda u, x: (1 + 30 * x[0]) * u.laplacian() + 30 * u.d(0),
        lambda x: x[:, 1] < 1e-9,
    ),
    "tilted_laminate": Case(
        SQUARE,
        sin(3 * X + Y) * exp(Y),
        lambda u, x: u.d(0, 0) + 1.6 * u.d(0, 1) + u.d(1, 1),
        lambda x: x[:, 0] > 1 - 1e-9,
    ),
    "warm_conductor": Case(
        DISC,
        1 + cos(2 * X) * exp(Y),
        lambda u, x: u.value * u.laplacian() + 4 * u.laplacian() + u.d(0) ** 2 + u.d(1) ** 2,
    ),
    "cooled_disc": Case(DISC, exp(2 * X) * cos(2 * Y) - R**2, is_flux=lambda x: x[:, 0] > -2, transfer=0.5),
    "well": Case(DISC - pde.Ball([0, 0], 0.01), log(R), is_homogeneous=True),
    "flow_past_a_disc": Case(
        pde.Box([-3, -2], [3, 2]) - DISC,
        X + X / R**2,
        is_flux=lambda x: x.norm(dim=1) < 1.5,
        is_homogeneous=True,
    ),
    "thin_fin": Case(
        pde.Box([0, 0], [1, 0.03]), exp(-4 * X) * cos(4 * Y), is_flux=lambda x: x[:, 0] > 1e-9, transfer=0.25
    ),
    "l_shape": Case(pde.Polygon(L_SHAPE), R ** (2 / 3) * sin(2 * CORNER / 3), is_homogeneous=True),
    "insulated_corner": Case(
        pde.Polygon(L_SHAPE), R ** (2 / 3) * cos(2 * CORNER / 3), is_flux=inward, is_homogeneous=True
    ),
    "mixed_corner": Case(
        pde.Polygon(L_SHAPE),
        R ** (1 / 3) * sin(CORNER / 3),
        is_flux=lambda x: inward(x) & (x[:, 1] < 1e-9),
        is_homogeneous=True,
    ),
    "slit": Case(pde.Polygon(SLIT), sqrt(R) * cos(atan2(-Y, -X) / 2), is_homogeneous=True),
    "electrode_edge": Case(
        pde.Box([-1, 0], [1, 1]),
        sqrt(R) * cos(atan2(Y, X) / 2),
        is_flux=lambda x: (x[:, 1] < 1e-9) & (x[:, 0] > 0),
        is_homogeneous=True,
    ),
    "cube": Case(CUBE, sin(3 * X) * cos(2 * Y) * exp(Z), is_flux=lambda x: x[:, 2] > 1 - 1e-9),
    "charge_near_a_ball": Case(
        pde.Ball([0, 0, 0], 1), 1 / sqrt((X - 1.5) ** 2 + Y**2 + Z**2), is_homogeneous=True
    ),
    "reacting_pellet": Case(
        pde.Ball([0, 0, 0], 1),
        exp(3 * X) + Y * Z,
        lambda u, x: u.laplacian() - 9 * u.value,
        lambda x: x[:, 0] > -2,
        5.0,
    ),
}


def conditions_of(case: Case, dim: int) -> list[Any]:
    source = in_torch(0 if case.is_homogeneous else case.operator(Symbolic(case.truth, dim), AXES), dim)
    conditions = [pde.Interior(case.domain, lambda u, x: case.operator(u, x.T) - source(x))]
    held = case.domain.boundary()
    if case.is_flux:
        part = case.domain.boundary(case.is_flux)
        conditions.append(pde.Boundary(part, flux_condition(case.truth, dim, case.transfer)))
        if case.is_flux(case.domain.sample(500).boundary).all():
            return conditions
        held = held - part
    return [*conditions, pde.Dirichlet(held, in_torch(case.truth, dim))]


def run(name: str, accuracy: float) -> tuple[float, float, bool]:
    """The true error, the estimate, and whether it warned."""
    x = scattered((case := CASES[name]).domain)[:4000]
    truth, conditions, start = (
        in_torch(case.truth, x.shape[1])(x),
        conditions_of(case, x.shape[1]),
        time.process_time(),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gk.AccuracyWarning)
        solution = pde.solve(conditions, accuracy=accuracy)
    seconds, warned = time.process_time() - start, any(item.category is gk.AccuracyWarning for item in caught)
    error, estimate = float((solution(x) - truth).square().mean().sqrt() / truth.std()), solution.report.error
    print(
        f"{name:20} {accuracy:.0e} {error:8.1e} {estimate:8.1e} {estimate / error:7.2g} "
        f"{len(solution.points):7,} {seconds:5.1f} s{' warns' * warned}",
        flush=True,
    )
    return error, estimate, warned


def main() -> None:
    torch.set_default_dtype(torch.float64)
    print(f"{'problem':20} asked    error estimate   ratio  points")
    runs = [(asked, *run(name, asked)) for name in sys.argv[1:] or CASES for asked in ACCURACIES]
    ratios = sorted(estimate / error for _, error, estimate, _ in runs)
    print(f"\n{len(runs)} runs; {sum(warned for *_, warned in runs)} warn; {time.process_time():.0f} s")
    print(
        f"  above the asked accuracy with no warning: {sum(e > asked and not w for asked, e, _, w in runs)}"
    )
    print(f"  estimate between 1/3 and 10 times the error: {sum(1 / 3 <= ratio <= 10 for ratio in ratios)}")
    print(f"  estimate over error: {ratios[0]:.2g} to {ratios[-1]:.2g}, median {median(ratios):.2g}")
    print(f"  asked accuracy over error, median: {median(asked / error for asked, error, *_ in runs):.2g}")


if __name__ == "__main__":
    main()
