"""The choice of an engine, and what each promises through their one interface."""

import pytest
import torch

from benchmarks.common import SQUARE, error_of, matern, wave
from gpytorch_kolesky import pde
from gpytorch_kolesky.pde._adapt.placer import Placer
from gpytorch_kolesky.pde._engines.newton import Stopping
from gpytorch_kolesky.pde._problem.fields import Unknowns
from gpytorch_kolesky.pde._problem.problem import Problem
from gpytorch_kolesky.pde._solve import ENGINES
from gpytorch_kolesky.pde._start import Guess

GRID, LINE = SQUARE.grid(0.05), pde.Box(0, 1)


def cubic(interior, boundary, source=0.0):
    def equation(u, x):
        return u.laplacian() - u.value**3 + 13 * wave(x) + wave(x) ** 3 + source * x[:, 0]

    return [pde.Interior(interior, equation), pde.Dirichlet(boundary, wave)]


@pytest.mark.parametrize(
    ("on_domain", "method", "expected"), [(True, None, "rbf-fd"), (True, "gp", "gp"), (False, None, "gp")]
)
def test_the_report_names_the_engine(on_domain, method, expected):
    places = (SQUARE, SQUARE.boundary()) if on_domain else (GRID.interior, GRID.boundary)
    solution = pde.solve(cubic(*places), method=method)
    assert solution.report.method == expected and error_of(solution, wave) < 5e-4
    assert any(solution.report.cg_iterations) == (expected == "gp")


@pytest.mark.parametrize("method", ["gp", "rbf-fd"])
def test_either_engine_runs_in_time(method):
    ends, options = [pde.Dirichlet(LINE.boundary(), 0.0)], {"times": [0, 0.1], "method": method}
    start, end = pde.evolve(
        lambda u, x, t: u.d(0, 0), LINE, ends, initial=lambda x: (torch.pi * x[:, 0]).sin(), **options
    )
    assert start.report.method == end.report.method == method
    assert abs(end([0.5]) - torch.tensor(-0.1 * torch.pi**2).exp()) < 3e-4


@pytest.mark.parametrize(
    ("conditions", "options", "reason"),
    [
        (cubic(GRID.interior, GRID.boundary), {}, "stated on points"),
        (cubic(SQUARE, SQUARE.boundary()), {"kernel": matern(3.5)}, "kernel of your own"),
        ([pde.Interior(LINE, lambda u, x: u.d(0) - 1), pde.Dirichlet([0.0], 0.0)], {}, "not elliptic"),
        (cubic(SQUARE, SQUARE.boundary()), {"method": "fem"}, "one of .*'rbf-fd', 'gp'"),
    ],
)
def test_a_forced_engine_says_why_it_cannot_serve(conditions, options, reason):
    with pytest.raises(ValueError, match=reason):
        pde.solve(conditions, **{"method": "rbf-fd", **options})


@pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: engine.name)
def test_the_response_is_the_derivative_and_has_its_transpose(engine):
    def solved(source):
        unknowns, conditions = Unknowns.of(None), cubic(SQUARE, SQUARE.boundary(), source)
        placer = Placer(conditions)
        on = engine.discretize(
            Problem(conditions, unknowns, Guess(unknowns, None)),
            placer.placed(placer.first_grading(1e-3, False)),
        )
        return on.solve(on.system, on.start, Stopping(1e-10, 50))

    state, more, less = solved(0.0), solved(1e-2), solved(-1e-2)
    change = (more.system.evaluate(state.latent).flat - state.evaluation.flat).detach()[:, None]
    values = state.space.value_rows(0)
    found = state.response(-change, tolerance=1e-9)
    torch.testing.assert_close(found[values], (more.latent - less.latent)[values] / 2, rtol=0, atol=1e-8)
    weights = torch.zeros_like(found).index_fill(0, torch.from_numpy(values), 1.0)
    pulled = state.response(weights, transposed=True, tolerance=1e-9)
    torch.testing.assert_close((pulled * -change).sum(), (weights * found).sum(), rtol=1e-5, atol=0)


def test_a_tensor_that_shapes_the_domain_gets_no_wrong_gradient():
    radius = torch.tensor(1.0, requires_grad=True)
    disc = pde.Ball([0, 0], radius)
    conditions = [pde.Interior(disc, lambda u, x: u.laplacian() + 1), pde.Dirichlet(disc.boundary(), 0.0)]
    with pytest.raises(NotImplementedError):
        (pde.solve(conditions)([[0.0, 0.0]]).sum() + radius).backward()
