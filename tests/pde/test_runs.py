"""Runs against closed forms: events in the data, stiff starts, vanishing diffusion and constraints."""

import math

import pytest
import torch
from scipy.special import exp1

import gpytorch_kolesky as gk
from benchmarks.known import in_time
from gpytorch_kolesky import pde

pytestmark = pytest.mark.filterwarnings("error::gpytorch_kolesky.AccuracyWarning")
ROD = pde.Box([0], [1])
COLD_ENDS = [pde.Dirichlet(ROD.boundary(), 0.0)]


def mode(x):
    return torch.sin(math.pi * x[:, 0])


def error_of(state, truth, lower=0.0, upper=1.0):
    x = torch.linspace(lower, upper, 1001, dtype=torch.float64)[:, None]
    return float((state(x).detach() - truth(x)).square().mean().sqrt() / truth(x).std())


def heated(power, end, **options):
    """A rod whose one mode decays at the rate 1/end."""

    def rate(u, x, t):
        return u.d(0, 0) / (math.pi**2 * end) + power(t) * mode(x)

    return pde.evolve(rate, ROD, COLD_ENDS, initial=0.0, times=[end], **options)[0]


@pytest.mark.parametrize("dt", [None, 50.0])
def test_a_heater_that_is_on_for_a_thousandth_of_the_run_is_seen(dt):
    end = heated(lambda t: 1.0 if 871.3 <= t < 872.3 else 0.0, 1000.0, dt=dt)
    rise = 1000 * (math.exp(-0.1277) - math.exp(-0.1287))
    assert error_of(end, lambda x: rise * mode(x)) < 1e-3


def test_a_uniform_temperature_is_not_refined_while_it_waits_for_its_heater():
    ends = [pde.Dirichlet(ROD.boundary(), 293.0)]
    before, after = pde.evolve(
        lambda u, x, t: u.d(0, 0) / math.pi**2 + (t > 1.5) * mode(x), ROD, ends, initial=293.0, times=[1, 2]
    )
    assert len(before.points) < 400
    assert error_of(after, lambda x: 293 + (1 - math.exp(-0.5)) * mode(x)) < 1e-3


@pytest.mark.slow
def test_a_smooth_burst_is_seen():
    end = heated(lambda t: torch.exp(-(((t - 80) / 0.2) ** 2)), 100.0, accuracy=1e-2)
    assert error_of(end, lambda x: 0.2 * math.pi**0.5 * math.exp(-0.2) * mode(x)) < 1e-2


@pytest.mark.slow
def test_a_square_wave_raises_no_alarm():
    end = heated(lambda t: float(t % 2 < 1), 9.5)
    rise = sum(9.5 * (math.exp((on + 1) / 9.5 - 1) - math.exp(on / 9.5 - 1)) for on in range(0, 9, 2))
    assert error_of(end, lambda x: rise * mode(x)) < 1e-3


@pytest.mark.slow
def test_a_pump_that_starts_at_once():
    """Theis' drawdown, on a logarithmic radius, where the rates span twelve decades."""
    aquifer = pde.Box([-5], [9])
    well = aquifer.boundary(lambda s: s[:, 0] < 0)
    conditions = [pde.Neumann(well, value=1.0), pde.Dirichlet(aquifer.boundary() - well, 0.0)]
    (end,) = pde.evolve(
        lambda h, s, t: torch.exp(-2 * s[:, 0]) * h.d(0, 0), aquifer, conditions, initial=0.0, times=[1e5]
    )
    assert (
        error_of(end, lambda s: torch.from_numpy(exp1(torch.exp(2 * s[:, 0]).numpy() / 4e5)) / 2, -5, 9)
        < 1e-3
    )


@pytest.mark.slow
def test_a_front_enters_dry_ground_and_its_gradient_is_right():
    """u = c·max(c·k·t − x, 0) solves u_t = (k·u·u_x)_x. The inlet is held at that of c = k = 1."""

    def wetted(k, **options):
        def inlet(t):
            return [pde.Dirichlet(ROD.boundary(), lambda x: (t - x[:, 0]).clamp(min=0))]

        return pde.evolve(
            lambda u, x, t: k * u.diffusion(u), ROD, inlet, initial=0.0, times=[0.5], **options
        )[0]

    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    end = wetted(k, accuracy=3e-2, dt=0.025)
    assert error_of(end, lambda x: (0.5 - x[:, 0]).clamp(min=0)) < 1e-2
    end([[0.25]]).sum().backward()
    assert k.grad == pytest.approx(0.125, rel=1e-2)  # of 1/2 − x/√k


@pytest.mark.slow
def test_a_mound_spreads_as_barenblatts():
    def mound(x, t):
        return t**-0.25 * (0.2 - x[:, 0] ** 2 / (12 * t**0.5)).clamp(min=0).sqrt()

    line = pde.Box([-2], [2])
    (end,) = pde.evolve(
        lambda u, x, t: 3 * u.value**2 * u.d(0, 0) + 6 * u.value * u.d(0) ** 2,
        line,
        [pde.Neumann(line.boundary(), value=0.0)],
        initial=lambda x: mound(x, 0.1),
        times=[0.9],
        accuracy=3e-2,
    )
    assert error_of(end, lambda x: mound(x, 1.0), -2, 2) < 3e-2


@pytest.mark.slow
def test_a_pulse_is_carried_in_from_an_inlet():
    def truth(x, t):
        return torch.exp(-30 * (x[:, 0] - t + 0.4) ** 2 - x[:, 0])

    inlet = ROD.boundary(lambda x: x[:, 0] < 0.5)
    (end,) = pde.evolve(
        lambda u, x, t: -u.d(0) - u.value,
        ROD,
        lambda t: [pde.Dirichlet(inlet, lambda x: truth(x, t))],
        initial=lambda x: truth(x, 0.0),
        times=[1.0],
    )
    assert error_of(end, lambda x: truth(x, 1.0)) < 1e-3


def test_a_failure_without_growth_is_no_blow_up():
    line = ROD.grid(0.1)
    with pytest.raises(gk.ConvergenceError, match="failed") as caught:
        pde.evolve(
            lambda u, x, t: u.d(0, 0) - 50 * u.value**3,
            line.interior,
            [pde.Dirichlet(line.boundary, 0.0)],
            initial=mode,
            times=[1.0],
            dt=0.5,
            max_steps=1,
        )
    assert "blow up" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_generated_problem_is_within_three_times_the_accuracy(seed):
    error, _, warned = in_time.run(seed)
    assert error < in_time.ALLOWED
    assert not warned


@pytest.mark.parametrize("kind", [pytest.param("field", marks=pytest.mark.slow), "potential"])
def test_a_constraint_with_a_free_constant(kind):
    """A plasma's oscillation, with Gauss's law for the field; or its screening, with Poisson's equation."""
    ring, names = pde.Box([0], [2 * math.pi]), "nuE" if kind == "field" else "nV"
    if kind == "field":
        where, ends, amplitude = ring.grid(math.pi / 16).interior, ([0.0], [2 * math.pi]), math.cos(2.5)
        rate, law = lambda n, u, e, x, t: [-u.d(0), -e.value, None], lambda n, u, e, x: e.d(0) + n.value - 1
    else:
        where, ends = ring, (ring.boundary(lambda x: x[:, 0] < 1), ring.boundary(lambda x: x[:, 0] > 1))
        rate, law = (
            lambda n, v, x, t: [(n.d(0, 0) + v.d(0, 0)) / 5, None],
            lambda n, v, x: v.d(0, 0) + n.value - 1,
        )
        amplitude = math.exp(-1)
    (end,) = pde.evolve(
        rate,
        where,
        [pde.Interior(where, law), *(pde.Periodic(*ends, field=name) for name in names)],
        initial=dict.fromkeys(names, 0.0) | {"n": lambda x: 1 + 0.1 * x[:, 0].sin()},
        times=[2.5],
        kernel=dict.fromkeys(names),
        accuracy=3e-3,
    )
    assert error_of(end["n"], lambda x: 1 + 0.1 * amplitude * x[:, 0].sin(), 0, 2 * math.pi) < 3e-3


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_periodic_solute_that_sticks_to_its_bed(dim):
    box = pde.Box([0] * dim, [1] * dim)

    def wave(x):
        return torch.sin(2 * math.pi * x + 0.3).prod(1)

    def side(axis, at):
        return box.boundary(lambda x: (x[:, axis] - at).abs() < 1e-9)

    (end,) = pde.evolve(
        lambda u, v, x, t: [0.02 * u.laplacian() - u.value + v.value, u.value - v.value],
        box,
        [pde.Periodic(side(axis, 0), side(axis, 1), field=name) for name in "uv" for axis in range(dim)],
        initial={"u": wave, "v": 0.0},
        times=[1.0],
        kernel={"u": None, "v": None},
        accuracy=3e-3,
    )
    x = torch.rand(300, dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    truth = torch.matrix_exp(x.new_tensor([[-1 - 0.08 * dim * math.pi**2, 1], [1, -1]]))[1, 0] * wave(x)
    assert end.report.method == "rbf-fd"
    assert (end["v"](x) - truth).square().mean().sqrt() < 3e-3 * truth.std()
