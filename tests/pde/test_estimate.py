"""The estimate of the error, against true errors, and the warnings that it raises."""

import math
import warnings

import numpy as np
import pytest
import torch

import gpytorch_kolesky as gk
from benchmarks.common import SQUARE, cubic, error_of, matern, wave
from benchmarks.known.__main__ import run
from gpytorch_kolesky import pde
from gpytorch_kolesky.pde._time.stepper import Stepper

POINTS, LINE = SQUARE.grid(0.05), pde.Box(0, 1).grid(0.02)
ENDS = [pde.Dirichlet(LINE.boundary, 0.0)]
QUICK = [
    "driven_duct",
    "pin_fin",
    "heat_spreader",
    "seasons_in_the_soil",
    "rail_on_ballast",
    "eccentric_cable",
    "double_layer",
    "microchannel",
    "rate_constant",
    "graded_coating",
    "ringing_circuit",
    "technetium_generator",
    "radiator_fin",
]


@pytest.mark.parametrize("resolution", ["good", "poor"])
@pytest.mark.parametrize("name", QUICK)
def test_known_solutions(name, resolution):
    found = run(name, resolution)
    assert not found.fault and found.is_estimated_well, found
    assert resolution == "poor" or found.error < 1e-2


def test_an_asked_accuracy_and_no_estimate():
    error = cubic(POINTS).report.error
    assert cubic(POINTS, accuracy=2 * error).report.error == error
    with pytest.warns(gk.AccuracyWarning, match="not resolved"):
        cubic(POINTS, accuracy=error / 2)
    assert cubic(POINTS, kernel=matern(3.5, 0.05), estimate=False).report.error is None


def spike(x):
    return torch.exp(-(((x[:, 0] - 0.525) / 0.007) ** 2))


@pytest.mark.parametrize("kind", ["value", "flux", "round", "source"])
def test_data_that_hide_between_the_points(kind):
    points = pde.Ball([0, 0], 1).grid(0.1) if kind == "round" else POINTS
    edge, source = points.boundary, (lambda x: 1e3 * spike(x)) if kind == "source" else (lambda x: 0)
    top = edge[:, 1] == 1
    conditions = [pde.Dirichlet(edge, lambda x: x[:, 0] + (kind == "value") * 5 * spike(x))]
    if kind == "flux":
        conditions = [
            pde.Dirichlet(edge[~top], lambda x: x[:, 0]),
            pde.Neumann(edge[top], [0, 1], lambda x: 50 * spike(x)),
        ]
    if kind == "round":
        angles = 2 * math.pi * torch.arange(60) / 60
        ripples = lambda x: x[:, 0] + torch.sin(30 * torch.atan2(x[:, 1], x[:, 0]))  # noqa: E731
        conditions = [pde.Dirichlet(torch.stack([angles.cos(), angles.sin()], 1), ripples)]
    with pytest.warns(gk.AccuracyWarning, match="not resolved"):
        pde.solve([pde.Interior(points.interior, lambda u, x: u.laplacian() + source(x)), *conditions])


def test_a_function_whose_closure_changed_is_not_called_again():
    edge = POINTS.boundary
    sides = [pde.Dirichlet(edge[edge[:, 0] == level], lambda x: level + 0 * x[:, 0]) for level in (0, 1)]  # noqa: B023
    rest = pde.Dirichlet(edge[edge[:, 0] % 1 > 0], lambda x: x[:, 0])
    assert (
        pde.solve([pde.Interior(POINTS.interior, lambda u, x: u.laplacian()), *sides, rest]).report.error
        < 1e-8
    )


@pytest.mark.parametrize(("lengthscale", "sparsity"), [(1.0, gk.Neighbors(12)), (30.0, None)])
def test_a_kernel_too_long_for_the_detail_is_not_trusted_to_check_itself(lengthscale, sparsity):
    line = pde.Box(0, 1).grid(1 / 400)

    def front(x):
        return torch.tanh(100 * (x[:, 0] - 0.4))

    equation = pde.Interior(line.interior, lambda u, x: u.d(0, 0) + 2e4 * front(x) * (1 - front(x) ** 2))
    with pytest.warns(gk.AccuracyWarning, match="try the default"):
        pde.solve(
            [equation, pde.Dirichlet(line.boundary, front)],
            kernel=matern(3.5, lengthscale),
            sparsity=sparsity,
        )


@pytest.mark.parametrize("kernel", [None, matern(3.5, 0.6)])
@pytest.mark.parametrize("outflow", [0.0, 0.245])
def test_fluxes_that_do_not_balance(kernel, outflow):
    square = SQUARE.grid(0.04)
    is_corner = (square.boundary % 1 == 0).all(1)
    flux = pde.Neumann(square.boundary[~is_corner], square.normal[~is_corner], -outflow)
    with pytest.warns(gk.AccuracyWarning, match="no solution"):
        pde.solve([pde.Interior(square.interior, lambda u, x: u.laplacian() + 1), flux], kernel=kernel)


@pytest.mark.parametrize("kernel", [None, matern(3.5, 0.6)])
def test_observations_that_contradict_the_equation(kernel):
    sensors = torch.rand(20, 2)
    readings = pde.Observations(sensors, wave(sensors) + 0.3 * torch.randn(20), noise=1e-4)
    equation = pde.Interior(POINTS.interior, lambda u, x: u.laplacian() + 13 * wave(x))
    with pytest.warns(gk.AccuracyWarning, match="observations are missed by far more than their noise"):
        pde.solve([equation, pde.Dirichlet(POINTS.boundary, wave), readings], kernel=kernel)


def test_a_constant_that_the_noise_leaves_open():
    conditions = [
        pde.Interior(LINE.interior, lambda c, k, t: c.d(0) + k.value * c.value),
        pde.Dirichlet([0.0], 1.0, field="c"),
        pde.Observations([0.3, 0.8], [0.7, 0.5], noise=0.05**2, field="c"),
    ]
    with pytest.warns(gk.AccuracyWarning, match="leave a constant uncertain"):
        pde.solve(conditions, kernel={"c": None, "k": pde.Constant()})


def test_a_field_that_vanishes_raises_no_alarm():
    def stokes(u, v, p, x):
        return [
            1e-3 * u.laplacian() - p.d(0) + torch.cos(3 * x[:, 1]),
            1e-3 * v.laplacian() - p.d(1),
            u.d(0) + v.d(1),
        ]

    points, profile = SQUARE.grid(1 / 14), lambda x: torch.cos(3 * x[:, 1]) / 9e-3
    walls = [pde.Dirichlet(points.boundary, profile, field="u"), pde.Dirichlet(points.boundary, 0, field="v")]
    flow = pde.solve([pde.Interior(points.interior, stokes), *walls], kernel=dict.fromkeys("uvp"))
    assert error_of(flow["u"], profile) < 1e-2


def heat(initial, end, **options):
    return pde.evolve(
        lambda u, x, t: u.d(0, 0), LINE.interior, ENDS, initial=initial, times=[end], **options
    )[0]


def series(initial, end):
    x, k = (torch.arange(20_000) + 0.5)[:, None] / 20_000, math.pi * torch.arange(1, 80)
    weights = 2 * (torch.as_tensor(initial(x))[:, None] * torch.sin(k * x)).mean(0) * torch.exp(-(k**2) * end)
    return lambda x: torch.sin(k * x) @ weights


def true_error(state, truth):
    return error_of(state, truth, 1) / float(truth(LINE.interior).std())


STATES = {
    "step": lambda x: torch.where(x[:, 0] < 0.5, 1.0, 0.0),
    "step off the points": lambda x: x[:, 0] < 0.313,
    "kink": lambda x: 0.5 - (x[:, 0] - 0.5).abs(),
    "numpy": lambda x: np.interp(x.numpy()[:, 0], [0, 0.2, 1], [0, 1, 0]),
    "against the boundary": lambda x: torch.ones(len(x)),
}


@pytest.mark.parametrize("name", STATES)
def test_rough_initial_states(name):
    state = heat(STATES[name], 0.05, dt=0.005)
    error = true_error(state, series(STATES[name], 0.05))
    assert error < 4e-3 and error / 3 < state.report.error < 10 * error


def test_values_at_the_points_as_a_state_and_their_gradient():
    values = torch.sin(math.pi * LINE.interior[:, 0]).requires_grad_()
    middle = heat(values, 0.05, dt=0.01)([0.5])
    assert abs(middle - math.exp(-0.05 * math.pi**2)) < 2e-4
    assert abs(torch.autograd.grad(middle, values)[0] @ values - middle) < 1e-5


@pytest.mark.parametrize("accuracy", [None, 1e-4])
def test_steps_are_chosen_for_the_accuracy(accuracy):
    def pulse(t):
        return torch.exp(-(((t - 0.3) / 0.05) ** 2))

    bump = lambda x: torch.sin(math.pi * x[:, 0])  # noqa: E731
    (state,) = pde.evolve(
        lambda u, x, t: u.d(0, 0) + (math.pi**2 * (1 + pulse(t)) - 800 * (t - 0.3) * pulse(t)) * bump(x),
        LINE.interior,
        ENDS,
        initial=bump,
        times=[0.36],
        accuracy=accuracy,
    )
    error = true_error(state, lambda x: (1 + pulse(torch.tensor(0.36))) * bump(x))
    assert max(error, state.report.error) < (accuracy or 1e-3) < 30 * state.report.error


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("cause", ["decay", "source"])
def test_a_given_step_is_kept_and_its_error_is_seen(steps, cause, monkeypatch):
    stops, advance = [], Stepper.advance
    monkeypatch.setattr(Stepper, "advance", lambda *own: stops.append(own[2]) or advance(*own))

    def rate(u, x, t):
        return (
            u.d(0, 0)
            if cause == "decay"
            else 1e-3 * u.d(0, 0) + torch.cos(25 * t) * torch.sin(math.pi * x[:, 0])
        )

    start = (lambda x: torch.sin(math.pi * x[:, 0])) if cause == "decay" else 0.0
    with pytest.warns(gk.AccuracyWarning, match="smaller dt"):
        pde.evolve(rate, LINE.interior, ENDS, initial=start, times=[0.3], dt=0.3 / steps)
    assert stops == pytest.approx([0.3 * (i + 1) / steps for i in range(steps)])


@pytest.mark.slow
def test_a_blow_up_with_chosen_steps_raises():
    insulated = [pde.Neumann([0.0, 1.0], [-1.0, 1.0], 0)]
    with (
        pytest.raises(gk.ConvergenceError, match="blow up") as caught,
        warnings.catch_warnings(action="error"),
    ):
        pde.evolve(
            lambda u, x, t: u.d(0, 0) + u.value**2,
            torch.linspace(0.1, 0.9, 9),
            insulated,
            initial=1.0,
            times=[2],
            accuracy=0.1,
        )
    assert 0.9 < caught.value.time < 1.01
