"""Fifty generated problems in time, with manufactured solutions: each must be within three times the asked
accuracy, or warn.

Run it as `python -m benchmarks.known.in_time [seeds]`.
"""

import random
import sys
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import sympy
import torch
from sympy import Heaviside, cos, exp, sin, tanh

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

from ..manufactured import Symbolic, T, X, Y, flux_condition, in_torch

COUNT, ALLOWED = 50, 3.0
LINE, SQUARE, DISC = pde.Box(0, 1), pde.Box([0, 0], [1, 1]), pde.Ball([0.5, 0.5], 0.5)
KINDS = ("smooth", "switched", "burst", "front", "system")


class Generated(NamedTuple):
    """u_t = operator(u) + f up to t = 1, for the f that the `truths`, one for each field, solve."""

    label: str
    domain: Any
    dim: int
    truths: list[Any]
    operator: Callable[..., list[Any]]
    has_flux: bool
    accuracy: float


def generated(seed: int) -> Generated:
    """The kinds take turns. One problem in five is in the plane, and every coefficient is drawn."""
    draw, kind, dim = random.Random(seed), KINDS[seed % 5], 1 + (seed // 5 % 5 == 4)
    uniform, along = draw.uniform, X if dim == 1 else 0.8 * X + 0.6 * Y

    def shape() -> Any:
        return sin(uniform(2, 9 / dim) * X + uniform(0, 3)) * (cos(uniform(1, 4) * Y) if dim == 2 else 1)

    def after(start: float) -> Any:
        """A response to a source that jumps at this time."""
        return Heaviside(T - start) * (1 - exp(-uniform(3, 20) * Heaviside(T - start) * (T - start)))

    truth, start = shape() * cos(uniform(0, 6) * T) + shape() * exp(-T) / 2, uniform(0.2, 0.9)
    if kind == "switched":  # on, and off again after 0.2% to 10% of the run
        length = 10 ** uniform(-2.7, -1)
        truth += (
            shape()
            * ((T - start) * Heaviside(T - start) - (T - start - length) * Heaviside(T - start - length))
            / length
        )
    elif kind == "burst":
        truth += shape() * tanh((T - start) / 10 ** uniform(-2.7, -1.5))
    elif kind == "front":
        truth = tanh((along - 0.2 - uniform(0.3, 0.6) * T) / 10 ** uniform(-2 + (dim - 1) * 0.8, -1))
    truths = [truth, shape() * after(start) + shape()] if kind == "system" else [truth]
    diffusivity, speed, cubic = 10 ** uniform(-2.5, 0), draw.choice([0, uniform(-1, 1)]), draw.choice([0, 1])
    slope, exchange = draw.choice([0, 0, 0.3]), 10 ** uniform(0, 3)

    def operator(*fields: Any) -> list[Any]:
        rates = []
        for u in fields:
            rate = diffusivity * u.laplacian() - speed * u.d(0) if speed else diffusivity * u.laplacian()
            if slope:  # the diffusivity times 1 + slope·u²
                squares = sum(u.d(axis) ** 2 for axis in range(dim))
                rate = rate + diffusivity * slope * u.value * (u.value * u.laplacian() + 2 * squares)
            rates.append(rate - u.value**3 if cubic else rate)
        if len(fields) == 1:
            return rates
        u, v = fields
        return [rates[0] + exchange * (v.value - u.value), rates[1] + u.value * (1 - v.value**2)]

    domain, accuracy = LINE if dim == 1 else draw.choice([SQUARE, DISC]), draw.choice([1e-2, 1e-3])
    return Generated(f"{kind}, {dim}-D", domain, dim, truths, operator, draw.random() < 0.4, accuracy)


def run(seed: int) -> tuple[float, float, bool]:
    """The true error and the estimate, each over the asked accuracy; and whether it warned."""
    label, domain, dim, truths, operator, has_flux, accuracy = generated(seed)
    names, rates = "uv"[: len(truths)], operator(*(Symbolic(own, dim) for own in truths))
    changes = [own.diff(T).replace(sympy.DiracDelta, lambda *_: 0) for own in truths]  # each is continuous
    sources = [in_torch(change - rate, dim) for change, rate in zip(changes, rates, strict=True)]
    exact, flux = [in_torch(own, dim) for own in truths], flux_condition(truths[0], dim, 1.0)

    def rate(*arguments: Any) -> list[Any]:
        *fields, x, t = arguments
        return [own + source(x, t) for own, source in zip(operator(*fields), sources, strict=True)]

    def conditions(t: Any) -> list[Any]:
        held = [
            pde.Dirichlet(domain.boundary(), lambda x, own=own: own(x, t), field=name)
            for name, own in zip(names, exact, strict=True)
        ]
        cooled = pde.Boundary(domain.boundary(), lambda u, x, normal: flux(u, x, normal, t))
        return [cooled] if has_flux and len(names) == 1 else held

    start, options = time.process_time(), {"kernel": dict.fromkeys(names), "accuracy": accuracy}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gk.AccuracyWarning)
        (end,) = pde.evolve(
            rate, domain, conditions, initial=dict(zip(names, exact, strict=True)), times=[1.0], **options
        )
    seconds, warned = time.process_time() - start, any(item.category is gk.AccuracyWarning for item in caught)
    x = domain.sample(2000).interior
    error = max(
        float((end[name](x) - own(x, 1.0)).square().mean().sqrt() / own(x, 1.0).std())
        for name, own in zip(names, exact, strict=True)
    )
    print(
        f"{seed:2} {label:14} {accuracy:.0e} {error:8.1e} {end.report.error:8.1e} {len(end.points):7,} "
        f"{seconds:5.1f} s{' warns' * warned}",
        flush=True,
    )
    return error / accuracy, end.report.error / accuracy, warned


def main() -> None:
    torch.set_default_dtype(torch.float64)
    print(f"{'problem':17} asked    error estimate  points")
    runs = [run(seed) for seed in [*map(int, sys.argv[1:])] or range(COUNT)]
    silent, ratios = [error for error, _, warned in runs if not warned], sorted(b / a for a, b, _ in runs)
    print(f"\n{len(runs)} runs; {len(runs) - len(silent)} warn; {time.process_time():.0f} s")
    print(f"  error over accuracy, with no warning: median {median(silent):.2g}, worst {max(silent):.2g}")
    print(f"  estimate over error: {ratios[0]:.2g} to {ratios[-1]:.2g}, median {median(ratios):.2g}")
    sys.exit(max(silent) > ALLOWED)


if __name__ == "__main__":
    main()
