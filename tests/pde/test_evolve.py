import math

import pytest
import torch

import gpytorch_kolesky as gk
from benchmarks.common import SQUARE, error_of, wave
from gpytorch_kolesky import pde
from gpytorch_kolesky.pde._engines.gp import space as _space

LINE = pde.Box([0], [1]).grid(0.01)
ENDS = [pde.Dirichlet(LINE.boundary, 0.0)]


def bump(x):
    return torch.sin(math.pi * x[:, 0])


def heat(**options):
    return pde.evolve(
        lambda u, x, t: u.d(0, 0),
        LINE.interior,
        ENDS,
        **{"initial": bump, "times": [0.1], "dt": 0.01, **options},
    )


def test_any_times():
    times = [0, 0.013, 0.013, 0.1]
    for time, state in zip(times, heat(times=times, dt=0.002), strict=True):
        assert error_of(state, lambda x, t=time: math.exp(-(math.pi**2) * t) * bump(x), 1) < 3e-5
        assert 0 <= state.variance([0.505]) < 1e-6


def test_a_run_continues_from_a_state():
    halfway, end = heat(times=[0.05, 0.1])
    assert error_of(heat(initial=halfway, times=[0.05])[0], end, 1) < 1e-6


def test_coefficients_and_boundaries_that_change_in_time(monkeypatch):
    built, of = [], _space.Factor.compact
    monkeypatch.setattr(
        _space.Factor,
        "compact",
        lambda covariance, *rest: built.append(len(covariance)) or of(covariance, *rest),
    )
    points = SQUARE.grid(0.04)
    (state,) = pde.evolve(
        lambda u, x, t: torch.cos(t) * u.laplacian() / 13,
        points.interior,
        lambda t: [pde.Dirichlet(points.boundary, lambda x: math.exp(-math.sin(t)) * wave(x))],
        initial=wave,
        times=[1.0],
        dt=0.05,
    )
    assert error_of(state, lambda x: math.exp(-math.sin(1)) * wave(x)) < 1e-4
    assert built.count(max(built)) == 1  # the prior's factor serves every step


def test_a_reaction_diffusion_pair_is_second_order_in_time():
    def rates(u, v, x, t):
        a, b = bump(x) * torch.cos(3 * t), bump(x) * torch.sin(3 * t)
        return [
            0.1 * (u.d(0, 0) + math.pi**2 * a) - 3 * v.value - u.value * v.value**2 + a * b**2,
            0.2 * (v.d(0, 0) + math.pi**2 * b) + 3 * u.value + u.value * v.value**2 - a * b**2,
        ]

    errors = []
    for dt in (0.1, 0.05, 0.025):
        ends = [pde.Dirichlet(LINE.boundary, 0, field=name) for name in "uv"]
        (state,) = pde.evolve(
            rates,
            LINE.interior,
            ends,
            initial={"u": bump, "v": 0},
            times=[1],
            dt=dt,
            kernel={"u": None, "v": None},
            accuracy=0.05,
        )
        errors.append(
            error_of(state["u"], lambda x: math.cos(3) * bump(x), 1)
            + error_of(state["v"], lambda x: math.sin(3) * bump(x), 1)
        )
    assert [round(math.log2(errors[i] / errors[i + 1]), 1) for i in (0, 1)] == [2.0, 2.0]


def test_a_field_without_a_rate():
    conditions = [
        pde.Interior(LINE.interior, lambda u, w, x: w.value - u.d(0, 0)),
        pde.Dirichlet(LINE.boundary, 0, field="u"),
    ]
    initial = {"u": bump, "w": lambda x: -(math.pi**2) * bump(x)}
    (state,) = pde.evolve(
        lambda u, w, x, t: [w.value, None],
        LINE.interior,
        conditions,
        initial=initial,
        times=[0.1],
        dt=0.01,
        kernel=dict.fromkeys("uw"),
    )
    assert error_of(state["u"], heat()[0], 1) < 1e-5


def test_a_blow_up_raises_with_the_states_so_far():
    with pytest.raises(gk.ConvergenceError, match="blow up") as caught:
        insulated = [pde.Neumann(LINE.boundary, LINE.normal, 0)]
        pde.evolve(
            lambda u, x, t: u.d(0, 0) + u.value**2,
            LINE.interior,
            insulated,
            initial=1.0,
            times=[0.5, 2],
            dt=0.02,
        )
    assert 0.9 < caught.value.time < 1
    (state,) = caught.value.states
    assert abs(state([0.3]) - 2) < 2e-3


def test_an_unresolved_front_warns():
    points = pde.Box([-1], [1]).grid(0.01)
    with pytest.warns(gk.AccuracyWarning, match="by t = "):
        ends = [pde.Dirichlet(points.boundary, 0)]
        pde.evolve(
            lambda u, x, t: 1e-3 * u.d(0, 0) - u.value * u.d(0),
            points.interior,
            ends,
            initial=lambda x: -bump(x),
            times=[0.44],
            dt=0.02,
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"times": []}, "times"),
        ({"times": [0.2, 0.1]}, "increasing"),
        ({"times": [-1]}, "from 0"),
        ({"initial": None}, "initial"),
        ({"initial": torch.ones(7)}, r"interior points.*\(99,\)"),
        ({"initial": lambda x: torch.exp(1j * x[:, 0])}, "split u = a"),
        ({"accuracy": -1}, "accuracy must be positive"),
        ({"kernel": {"u": None, "v": None}}, "4 arguments"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        heat(**change)


def test_a_moving_boundary_is_refused():
    with pytest.raises(ValueError, match="points"):
        pde.evolve(
            lambda u, x, t: u.d(0, 0),
            LINE.interior,
            lambda t: [pde.Dirichlet([0, 1 + float(t)], 0)],
            initial=bump,
            times=[1],
            dt=0.5,
        )
