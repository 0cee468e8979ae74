import math

import pytest
import second_device
import torch
from support import ROOT, run_python

from benchmarks.common import SQUARE, cubic, error_of, matern, rms, wave, wave_gradient
from gpytorch_kolesky import D, pde
from gpytorch_kolesky.pde._engines.gp.linear import adjoint

POINTS = SQUARE.grid(0.05)
QUERY = torch.rand(50, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def coupled(*extra, residual=None, kernel=None):
    def pair(u, v, x):
        return [
            u.laplacian() + v.value,
            v.laplacian() + u.value * v.value + 169 * wave(x) - 13 * wave(x) ** 2,
        ]

    conditions = [
        pde.Dirichlet(POINTS.boundary, wave, field="u"),
        pde.Dirichlet(POINTS.boundary, lambda x: 13 * wave(x), field="v"),
    ]
    return pde.solve(
        [pde.Interior(POINTS.interior, residual or pair), *conditions, *extra],
        kernel=kernel or {"u": None, "v": matern(3.5, 0.6)},
    )


def test_each_field_has_values_derivatives_variance_and_a_plot():
    solution = coupled()
    assert error_of(solution["u"], wave) < 3e-4
    assert rms(solution["v"](QUERY, D(1)) / 13 - wave_gradient(QUERY)[:, 1]) < 3e-3
    assert solution["v"].variance(POINTS.boundary[:3]).max() < 1e-3 * solution["v"].variance(QUERY).max()
    assert solution["v"].plot().collections


def test_readings_stand_in_for_boundary_conditions():
    x = torch.rand(150, 2)
    readings = pde.Observations(x, wave(x) + 1e-2 * torch.randn(150), noise=1e-4)
    solution = pde.solve([pde.Interior(POINTS.interior, lambda u, x: u.laplacian() + 13 * wave(x)), readings])
    scores = (solution(QUERY) - wave(QUERY)) / solution.variance(QUERY).sqrt()
    assert error_of(solution, wave) < 0.7 * error_of(pde.solve([readings]), wave)
    assert 0.3 < rms(scores) < 2


def assert_matches_differences(loss, value=1.0, tolerance=2e-3):
    parameter = torch.tensor(value, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(parameter), parameter)
    with torch.no_grad():
        expected = (loss(parameter * 1.001) - loss(parameter * 0.999)) / (0.002 * value)
    torch.testing.assert_close(gradient, expected, rtol=tolerance, atol=0)


def test_the_gradient_by_boundary_data_and_of_a_derivative():
    def loss(a):
        b = POINTS.boundary
        conditions = [
            pde.Dirichlet(b[b[:, 0] == 0], lambda x: a * torch.cos(2 * math.pi * x[:, 1]) / 10),
            pde.Neumann(b[b[:, 0] == 1], [1, 0], a**2),
        ]
        conditions += [pde.Periodic(b[b[:, 1] == 0][1:], b[b[:, 1] == 1][1:])]
        return pde.solve(
            [pde.Interior(POINTS.interior, lambda u, x: u.laplacian() - u.value**3), *conditions]
        )(QUERY, D(0)).sum()

    assert_matches_differences(loss)


@pytest.mark.parametrize("adjoint_tolerance", [adjoint._TOLERANCE, 1e-13])
def test_the_gradient_has_six_digits_however_far_its_solve_runs(adjoint_tolerance, monkeypatch):
    monkeypatch.setattr(adjoint, "_TOLERANCE", adjoint_tolerance)
    points, c = SQUARE.grid(0.02), torch.tensor(0.7, requires_grad=True)

    def loss(c):
        return cubic(points, c, tolerance=1e-10, estimate=False)(QUERY).square().sum()

    expected = (loss(0.7003) - loss(0.6997)) / 0.0006
    torch.testing.assert_close(*torch.autograd.grad(loss(c), c), expected, rtol=2e-6, atol=0)


def test_the_gradient_by_a_networks_weights():
    network = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    weights = dict(network.named_parameters())

    def loss(scale):
        def residual(u, x):
            own = {name: scale * weight for name, weight in weights.items()}
            return u.laplacian() - 5 * torch.func.functional_call(network, own, u.value[:, None])[:, 0]

        return pde.solve([pde.Interior(POINTS.interior, residual), pde.Dirichlet(POINTS.boundary, wave)])(
            QUERY
        ).sum()

    assert_matches_differences(loss)
    loss(1.0).backward()
    assert all(weight.grad.abs().sum() > 0 for weight in weights.values())


@pytest.mark.parametrize("changed", ["coefficient", "values", "noise"])
def test_gradients_in_an_inverse_problem(changed):
    x = torch.rand(30, 2)

    def loss(a):
        factors = {"coefficient": 1.0, "values": 1.0, "noise": 1.0, changed: a}
        equation = pde.Interior(
            POINTS.interior,
            lambda u, k, x: factors["coefficient"] * u.laplacian() + 10 * k.value.exp() * wave(x),
        )
        readings = pde.Observations(x, factors["values"] * wave(x), noise=1e-3 * factors["noise"], field="u")
        conditions = [equation, readings, pde.Dirichlet(POINTS.boundary, wave, field="u")]
        return (
            pde.solve(conditions, kernel={"u": matern(3.5, 0.6), "k": matern(3.5, 1.0)}, tolerance=1e-10)[
                "k"
            ](QUERY)
            .square()
            .sum()
        )

    assert_matches_differences(loss, tolerance=5e-3)


def test_the_gradient_through_time():
    line = pde.Box([0], [1]).grid(0.02)

    def loss(a):
        states = pde.evolve(
            lambda u, x, t: 0.1 * a * u.d(0, 0) - u.value * u.d(0),
            line.interior,
            lambda t: [pde.Dirichlet(line.boundary, a * t**2)],
            initial=lambda x: a * torch.sin(math.pi * x[:, 0]),
            times=[0.1, 0.3],
            dt=0.05,
            kernel=matern(3.5, 0.5),
        )
        return sum(state(line.interior).square().sum() for state in states)

    assert_matches_differences(loss)


def test_no_graph_unless_something_requires_a_gradient():
    solution = cubic(POINTS, kernel=matern(3.5, 0.6))
    assert not solution(QUERY).requires_grad
    assert not solution.variance(QUERY).requires_grad


def test_unsupported_gradients_raise():
    c = torch.tensor(1.0, requires_grad=True)
    solution = cubic(POINTS, c)
    with pytest.raises(NotImplementedError, match="variance"):
        solution.variance(QUERY[:2]).sum().backward()
    (gradient,) = torch.autograd.grad(solution(QUERY).square().sum(), c, create_graph=True)
    with pytest.raises(RuntimeError, match="twice"):
        torch.autograd.grad(gradient, c)
    moved = pde.solve([pde.Dirichlet(POINTS.boundary * c, 1.0)])
    with pytest.raises(NotImplementedError, match="points"):
        moved(POINTS.boundary).sum().backward()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: coupled(pde.Dirichlet([[0, 0]], 0, field="w")), r"'w'.*\['u', 'v'\]"),
        (lambda: coupled(pde.Dirichlet([[0, 0]], 0)), "field="),
        (lambda: coupled(residual=lambda u, x: u.value), r"3 arguments, \(u, v, x\)"),
        (lambda: coupled()["w"], r"\['u', 'v'\]"),
        (lambda: coupled()(QUERY), "Choose one"),
        (lambda: pde.solve([pde.Dirichlet([0], 0, field="u")], kernel=dict.fromkeys("uv")), "'v'"),
        (lambda: pde.Observations(QUERY, torch.rand(49)), r"\(50,\)"),
        (lambda: pde.Observations(QUERY, [1.0]), "50 points"),
        (lambda: pde.Observations(QUERY, torch.rand(50), noise=-1), "negative"),
    ],
)
def test_mistakes(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


@pytest.mark.slow
@pytest.mark.skipif(not second_device.is_available(), reason="this torch cannot pose as a second device")
def test_points_and_parameters_on_a_second_device():
    run_python("tests/pde/on_a_second_device.py", PYTHONPATH=f"{ROOT}:{ROOT / 'tests'}")
