"""CPU times of small runs and of repeated solves, at the default accuracy, beside py-pde's.

Run it as `python -m benchmarks.domains.speed`; with `--alone` it needs no peer, and runs on release 0.2 too.
"""

import inspect
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from scipy.interpolate import RegularGridInterpolator

from gpytorch_kolesky import pde

ACCURACY, REPEATS = 1e-3, 3
ALONG = torch.linspace(-19.5, 29.5, 500, dtype=torch.float64)[:, None]
ACROSS = 0.02 + 0.96 * torch.rand(1000, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def front(x: torch.Tensor, t: Any) -> torch.Tensor:
    """Ablowitz and Zeppetella's travelling wave of Fisher's equation."""
    return (1 + torch.exp(x[:, 0] / math.sqrt(6) - 5 * t / 6)) ** -2


def warmed(x: torch.Tensor) -> torch.Tensor:
    """A unit square under a unit source at t = 0.1, by its Fourier series."""
    k = math.pi * torch.arange(1, 200, 2, dtype=x.dtype)
    rates = k[:, None] ** 2 + k**2
    weights = 16 / torch.outer(k, k) * (1 - torch.exp(-0.1 * rates)) / rates
    return (torch.sin(x[:, :1] * k) @ weights * torch.sin(x[:, 1:] * k)).sum(1)


def fisher() -> torch.Tensor:
    line = pde.Box([-20], [30])
    (end,) = pde.evolve(
        lambda u, x, t: u.d(0, 0) + u.value * (1 - u.value),
        line,
        lambda t: [pde.Dirichlet(line.boundary(), lambda x: front(x, t))],
        initial=lambda x: front(x, 0.0),
        times=[8.0],
    )
    return end(ALONG)


def heat() -> torch.Tensor:
    square = pde.Box([0, 0], [1, 1])
    cold = [pde.Dirichlet(square.boundary(), 0.0)]
    return pde.evolve(lambda u, x, t: u.laplacian() + 1, square, cold, initial=0.0, times=[0.1])[0](ACROSS)


def l_shape(decay: float = 1.0, **options: Any) -> pde.Solution:
    shape = pde.Box([-1, -1], [1, 1]) - pde.Box([0, 0], [1, 1])
    equation = pde.Interior(shape, lambda u, x: -u.laplacian() + decay * u.value - 1)
    return pde.solve([equation, pde.Dirichlet(shape.boundary(), 0.0)], **options)


def by_py_pde(name: str, cells: int) -> torch.Tensor:
    """Finite differences under SciPy's adaptive Runge–Kutta, uncompiled: compiling takes far longer."""
    import pde as peer

    is_front = name == "fisher"
    grid = peer.CartesianGrid([(-20, 30)] if is_front else [(0, 1)] * 2, cells)
    sides = {"x-": {"value": 1.0}, "x+": {"value": 0.0}} if is_front else {"value": 0.0}

    class Equation(peer.PDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            return state.laplace(sides) + (state * (1 - state) if is_front else 1)

    start = peer.ScalarField(grid, front(torch.tensor(grid.cell_coords), 0.0).numpy() if is_front else 0.0)
    options = {"solver": "scipy", "backend": "numpy", "tracker": None, "rtol": 1e-5, "atol": 1e-8}
    end = Equation().solve(start, t_range=8.0 if is_front else 0.1, **options)

    between = RegularGridInterpolator(
        grid.axes_coords, end.data, "cubic", bounds_error=False, fill_value=None
    )
    return torch.tensor(between((ALONG if is_front else ACROSS).numpy()))


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The least CPU time of a few calls, and the result."""
    seconds = []
    for _ in range(REPEATS):
        start, result = time.process_time(), work(*arguments, **options)
        seconds.append(time.process_time() - start)
    return min(seconds), result


def main() -> None:
    torch.set_default_dtype(torch.float64)
    seconds, first = timed(l_shape)
    print(f"L-shape: {seconds:.2f} s, {len(first.points):,} points", flush=True)
    for option in sorted({"initial", "like"} & set(inspect.signature(pde.solve).parameters)):
        print(f"  another coefficient, with {option}=: {timed(l_shape, 1.1, **{option: first})[0]:.3f} s")
    for work, truth in (fisher, front(ALONG, 8.0)), (heat, warmed(ACROSS)):

        def error_of(found: torch.Tensor, truth: torch.Tensor = truth) -> float:
            return float((found - truth).square().mean().sqrt() / truth.std())

        seconds, found = timed(work)
        print(f"{work.__name__}: {seconds:.2f} s, error {error_of(found):.1e}", flush=True)
        for cells in [] if "--alone" in sys.argv else (round(16 * 2 ** (step / 2)) for step in range(12)):
            seconds, found = timed(by_py_pde, work.__name__, cells)
            if error_of(found) < ACCURACY:  # The truth stops it, at no cost in time.
                print(f"  py-pde, {cells} cells along an axis: {seconds:.2f} s, error {error_of(found):.1e}")
                break


if __name__ == "__main__":
    main()
