"""Unknowns from readings, against closed forms and dense linear algebra."""

import math
import pickle
import runpy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

import gpytorch_kolesky as gk
from benchmarks.common import SQUARE, matern, rms, wave, wave_gradient
from benchmarks.inference import generated
from gpytorch_kolesky import D, pde
from gpytorch_kolesky.pde._inference.statistics.regression import Group, Regression, noise_group

LINE = pde.Box(0, 1)
GRID = LINE.grid(0.02)
X = torch.linspace(0.05, 0.95, 19, dtype=torch.float64)[:, None]
FIELDS = {"u": None, "k": pde.Constant()}


class near:
    """As `pytest.approx`, for numbers that may be tensors."""

    def __init__(self, expected, **tolerance):
        self.expected = pytest.approx(self.plain(expected), **tolerance)

    @staticmethod
    def plain(value):
        return torch.as_tensor(value).flatten().tolist()

    def __eq__(self, found):
        return self.plain(found) == self.expected

    def __repr__(self):
        return repr(self.expected)


def parabola(x):
    return x[:, 0] * (1 - x[:, 0]) / 2


def rod(*readings, on=LINE, **options):
    """k u″ + 1 = 0 with cold ends, so that u is the parabola over k."""
    interior, ends = (LINE, LINE.boundary()) if on is LINE else (GRID.interior, GRID.boundary)
    equation = pde.Interior(interior, lambda u, k, x: k.value * u.d(0, 0) + 1)
    return pde.solve(
        [equation, pde.Dirichlet(ends, 0.0, field="u"), *readings], **{"kernel": FIELDS, **options}
    )


def source(values, noise, kernel=None, **options):
    equation = pde.Interior(GRID.interior, lambda u, f, x: u.d(0, 0) + f.value)
    readings = pde.Observations(X, values, noise=noise, field="u")
    return pde.solve(
        [equation, pde.Dirichlet(GRID.boundary, 0.0, field="u"), readings],
        kernel={"u": None, "f": kernel},
        **options,
    )


@given(st.integers(3, 30), st.integers(1, 20), st.integers(0, 2), st.integers(0, 99))
def test_the_regression_is_dense_universal_kriging(count, width, levels, seed):
    random = torch.Generator().manual_seed(seed)
    whole, variances = (
        torch.randn(count, levels + width + 1, generator=random),
        torch.rand(width, generator=random),
    )
    flat, design, y = whole.tensor_split([levels, -1], 1)
    prior = Group(lambda _: variances.numpy(), torch.zeros(0).numpy(), torch.zeros(0, 0).numpy(), False)
    regression = Regression([whole], levels, [prior, noise_group(0.5, is_learned=False)])
    at = regression.given(regression.centre)
    precision = whole[:, :-1].T @ whole[:, :-1] / 1.5 + torch.cat([torch.zeros(levels), 1 / variances]).diag()
    torch.testing.assert_close(regression.covariance(at), precision.inverse())
    torch.testing.assert_close(regression.mean(at), precision.inverse() @ whole[:, :-1].T @ y[:, 0] / 1.5)
    wide = 1e8 * flat @ flat.T + design * variances @ design.T + 1.5 * torch.eye(count)
    density = torch.distributions.MultivariateNormal(torch.zeros(count), wide).log_prob(y[:, 0])
    assert at.log_evidence == near(density + levels * math.log(2 * math.pi * 1e8) / 2, abs=1e-3)


@pytest.mark.parametrize(("on", "method"), [(LINE, "rbf-fd"), (GRID, "gp")])
def test_a_constant_has_least_squares_value_and_cramer_raos_deviation(on, method):
    values = parabola(X) / 2 + 1e-3 * torch.randn(19)
    found = rod(pde.Observations(X, values, noise=1e-6, field="u"), on=on)
    k = parabola(X).square().sum() / (parabola(X) @ values)
    deviation = 1e-3 * k**2 / parabola(X).norm()
    assert abs(found["k"]([0.5]) - k) < deviation / 10
    assert found["k"].variance([0.5]).sqrt() == near(deviation, rel=0.02)
    torch.testing.assert_close(
        found["u"].variance(X).sqrt(), parabola(X) * deviation / k**2, rtol=0.02, atol=0
    )
    assert found.report.method == method and found.report.noise == (1e-6,)


def test_each_set_learns_its_own_noise_from_values_slopes_and_means():
    x, cells = torch.rand(300, 1), [pde.Box(i / 4, (i + 1) / 4) for i in range(4)]
    means = torch.tensor([5.0, 11, 11, 5]) / 96
    errors = 1e-3 * torch.randn(300), 2e-2 * torch.randn(300)
    found = rod(
        pde.Observations(x, parabola(x) / 3 + errors[0], noise=None, field="u"),
        pde.Observations(x, (0.5 - x[:, 0]) / 3 + errors[1], noise=None, field="u", operator=D(0)),
        pde.Observations(cells, means / 3, noise=1e-8, field="u"),
    )
    assert found.report.noise == near([*(rms(own) ** 2 for own in errors), 1e-8], rel=0.02)
    information = (parabola(x).square().sum() / rms(errors[0]) ** 2 + means.square().sum() / 1e-8) / 3**4
    assert found["k"].variance([0.5]) == near(1 / information, rel=0.05)
    assert abs(found["k"]([0.5]) - 3) < 3 / information.sqrt()


def test_a_source_under_a_given_kernel_is_the_dense_gaussian_process():
    nodes, kernel = (torch.arange(1000.0)[:, None] + 0.5) / 1000, matern(2.5, 0.3)
    green, prior = (
        torch.minimum(X, nodes.T) * (1 - torch.maximum(X, nodes.T)) / 1000,
        kernel(nodes).to_dense().detach(),
    )
    values = green @ torch.sin(5 * nodes[:, 0]) + 1e-3 * torch.randn(19)
    covariance, cross = green @ prior @ green.T + 1e-6 * torch.eye(19), green @ prior[:, ::50]
    posterior = prior[::50, ::50] - cross.T @ torch.linalg.solve(covariance, cross)
    found, at = source(values, 1e-6, kernel), nodes[::50]
    assert (
        (found["f"](at) - values @ torch.linalg.solve(covariance, cross)).abs()
        < 0.03 * posterior.diag().sqrt()
    ).all()
    torch.testing.assert_close(found["f"].variance(at), posterior.diag(), rtol=0.03, atol=0)
    density = torch.distributions.MultivariateNormal(torch.zeros(19), covariance).log_prob(values)
    assert found.report.log_evidence == near(density, abs=0.05)
    torch.testing.assert_close(
        found["f"].sample(at, 20_000).T.cov(), posterior, atol=0.05 * posterior.max(), rtol=0
    )
    total = (
        prior.sum() - (green @ prior).sum(1) @ torch.linalg.solve(covariance, (green @ prior).sum(1))
    ) / 1e6
    assert found["f"].integrate(LINE).variance == near(total, rel=0.03)
    # What leaves by the ends is what the source gives, whatever that is.
    assert found.integrate(LINE.boundary(), lambda u, f, x, n: -n[:, 0] * u.d(0)).variance == near(
        total, rel=0.1
    )


def test_values_variances_and_draws_survive_saving(tmp_path):
    found = source(parabola(X) + X[:, 0] * parabola(X) + 1e-3 * torch.randn(19), None)
    found.save(tmp_path / "found.pt")
    for twin in pde.load(tmp_path / "found.pt"), pickle.loads(pickle.dumps(found)):
        assert twin.report == found.report
        for name in "uf":
            results = [
                (own(X), own.variance(X, D(0)), torch.manual_seed(0) and own.sample(X, 3))
                for own in (twin[name], found[name])
            ]
            torch.testing.assert_close(*results)
    assert b"gpytorch_kolesky.pde._" not in pickle.dumps(found)


@pytest.mark.parametrize(("stated", "message"), [(1e-8, "missed by far more"), (1e-4, "scatter far less")])
def test_a_wrong_noise_is_kept_and_the_better_one_is_named(stated, message):
    errors = 1e-3 * torch.randn(19)
    with pytest.warns(gk.AccuracyWarning, match=message) as caught:
        found = rod(pde.Observations(X, parabola(X) + errors, noise=stated, field="u"))
    assert float(str(caught[0].message).split("noise=")[1].split(". ")[0]) == near(rms(errors) ** 2, rel=0.25)
    assert found.report.noise == (stated,)


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_a_kernel_of_the_wrong_scale_is_named(size):
    with pytest.warns(gk.AccuracyWarning, match="contradict the kernel of 'f'"):
        source(
            size * (torch.sin(2 * math.pi * X[:, 0]) / 40 + 1e-4 * torch.randn(19)),
            (1e-4 * size) ** 2,
            matern(2.5, 0.3),
        )


def test_constants_that_the_readings_cannot_tell_apart_are_named():
    conditions = [
        pde.Interior(LINE, lambda u, k, q, x: k.value * u.d(0, 0) + q.value),
        pde.Dirichlet(LINE.boundary(), 0.0, field="u"),
        pde.Observations(X, parabola(X) / 2 + 1e-3 * torch.randn(19), field="u"),
    ]
    with pytest.warns(gk.AccuracyWarning, match=r"cannot tell the levels of \['k', 'q'\] apart"):
        found = pde.solve(conditions, kernel={**FIELDS, "q": pde.Constant()})
    assert found["k"].variance([0.5]).sqrt() > 10 * found["k"]([0.5]).abs()


def test_a_failure_carries_the_best_solution():
    with pytest.raises(gk.ConvergenceError, match="max_steps") as caught:
        rod(pde.Observations(X, parabola(X) / 2, field="u"), max_steps=1)
    (best,) = caught.value.states
    assert not best.report.converged and abs(best["k"]([0.5]) - 2) < 0.5


def test_a_reading_costs_no_accuracy():
    equation, x = pde.Interior(SQUARE, lambda u, x: u.laplacian() + 13 * wave(x)), torch.rand(200, 2)
    conditions = [equation, pde.Dirichlet(SQUARE.boundary(), wave)]
    found = pde.solve([*conditions, pde.Observations(x[:1], wave, noise=1e-4)])
    torch.testing.assert_close(found(x), pde.solve(conditions)(x))
    assert found.report.method == "rbf-fd"


@pytest.mark.parametrize("on_domain", [False, True])
def test_readings_stand_in_for_one_side_and_their_noise_is_learned(on_domain):
    points, x, errors = SQUARE.grid(0.0625), torch.rand(120, 2), 1e-2 * torch.randn(120)
    sides = (
        SQUARE.boundary(lambda x: x[:, 0] < 1 - 1e-9)
        if on_domain
        else points.boundary[points.boundary[:, 0] < 1]
    )
    equation = pde.Interior(
        SQUARE if on_domain else points.interior, lambda u, x: u.laplacian() + 13 * wave(x)
    )
    found = pde.solve(
        [equation, pde.Dirichlet(sides, wave), pde.Observations(x, wave(x) + errors, noise=None)],
        accuracy=1e-2,
    )
    assert found.report.noise[0] == near(rms(errors) ** 2, rel=0.3)
    query = torch.rand(100, 2) * torch.tensor([0.5, 1]) + torch.tensor([0.5, 0])
    assert 0.3 < rms((found(query) - wave(query)) / found.variance(query).sqrt()) < 2
    assert math.isfinite(found.report.log_evidence)


def test_the_evidence_of_a_joint_solve_is_the_dense_one():
    kernel, x = matern(2.5, 0.4), torch.rand(40, 1)
    values = torch.sin(4 * x[:, 0]) + 0.1 * torch.randn(40)
    found = pde.solve([pde.Observations(x, values, noise=1e-2)], kernel=kernel)
    prior = torch.distributions.MultivariateNormal(
        torch.zeros(40), kernel(x).to_dense().detach() + 1e-2 * torch.eye(40)
    )
    assert found.report.log_evidence == near(prior.log_prob(values), abs=1e-3)
    torch.testing.assert_close(found.sample(x[:5], 4000).var(0), found.variance(x[:5]), rtol=0.1, atol=0)


def test_gradients_reach_the_readings_and_the_equation():
    values, load = (
        (parabola(X) / 2 + 1e-3 * torch.randn(19)).requires_grad_(),
        torch.tensor(1.3, requires_grad=True),
    )
    equation = pde.Interior(LINE, lambda u, k, x: k.value * u.d(0, 0) + load)
    found = pde.solve(
        [equation, pde.Dirichlet(LINE.boundary(), 0.0, field="u"), pde.Observations(X, values, field="u")],
        kernel=FIELDS,
    )
    k = load * parabola(X).square().sum() / (parabola(X) @ values)
    for ours, closed in (found["k"]([0.5]), k), (found["u"]([0.5]) + load, load / k / 8 + load):
        gradients = [
            torch.autograd.grad(own.sum(), [values, load], retain_graph=True) for own in (ours, closed)
        ]
        torch.testing.assert_close(*gradients, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("method", ["rbf-fd", "gp"])
def test_integrals_and_fluxes_are_accurate_and_differentiable(method):
    disc, load = pde.Ball([0, 0], 1), torch.tensor(4.0, requires_grad=True)
    conditions = [
        pde.Interior(disc, lambda u, x: u.laplacian() + load + 13 * wave(x)),
        pde.Dirichlet(disc.boundary(), wave),
    ]
    found, plain = (pde.solve(conditions, method=method), lambda u, x: u.value - wave(x))
    volume = found.integrate(disc, plain)
    flux = found.integrate(
        disc.boundary(), lambda u, x, n: sum(n[:, i] * (u.d(i) - wave_gradient(x)[:, i]) for i in (0, 1))
    )
    assert volume.mean.item() == near(math.pi / 2, rel=1e-3) and flux.mean.item() == near(
        -4 * math.pi, rel=1e-3
    )
    assert torch.autograd.grad(volume.mean, load)[0] == near(math.pi / 8, rel=1e-3)
    assert 0 < volume.variance < 1e-5 and found.sample([[0.0, 0.5]], 7).shape == (7, 1)


def cooling(x, t, k=0.1):
    return torch.sin(math.pi * x[:, 0]) * torch.exp(-k * math.pi**2 * torch.as_tensor(t))


def test_a_constant_in_time_has_cramer_raos_deviation():
    x, t = torch.rand(60, 1), torch.rand(60)
    readings = pde.Observations(x, cooling(x, t) + 1e-2 * torch.randn(60), t=t, noise=1e-4, field="u")
    early, late = pde.evolve(
        lambda u, k, x, t: [k.value * u.d(0, 0), None],
        LINE,
        [pde.Dirichlet(LINE.boundary(), 0.0, field="u"), readings],
        kernel=FIELDS,
        initial={"u": lambda x: cooling(x, 0.0), "k": 0.3},
        times=[0.25, 0.5],
    )
    deviation = 1e-2 / (math.pi**2 * t * cooling(x, t)).norm()
    assert early["k"].variance([0.5]).sqrt() == near(deviation, rel=0.1)
    assert abs(late["k"]([0.5]) - 0.1) < 3 * deviation and late["k"]([0.5]) == early["k"]([0.5])
    slope = math.pi**2 * 0.5 * cooling(X[9:10], 0.5)
    assert late["u"].variance(X[9:10]).sqrt() == near(slope * deviation, rel=0.1)


def test_an_unknown_initial_state_is_conditioned_on_later_readings():
    def truth(x, t):
        return cooling(x, t) + 0.5 * cooling(2 * x, 4 * t)

    x, t = torch.rand(150, 1), 0.05 + torch.rand(150) / 2
    readings = pde.Observations(x, truth(x, t) + 1e-2 * torch.randn(150), t=t, noise=None)
    states = pde.evolve(
        lambda u, x, t: 0.1 * u.d(0, 0),
        LINE,
        [pde.Dirichlet(LINE.boundary(), 0.0), readings],
        initial=None,
        times=[0, 0.2],
    )
    for state, time, most in zip(states, (0.0, 0.2), (0.05, 0.005), strict=True):
        errors = state(X) - truth(X, time)
        assert rms(errors) < most and 0.2 < rms(errors / state.variance(X).sqrt()) < 2
    assert states[0].report.noise[0] == near(1e-4, rel=0.3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: rod(pde.Observations(X, 0.0, t=1.0, field="u")), "belong to evolve"),
        (lambda: rod(pde.Observations(100 * X, 0.0, field="u")), "outside the domain"),
        (lambda: pde.Observations([LINE, [0.5]], [0.0, 1.0]), "only domains and parts"),
        (lambda: pde.Observations(X, 0.0, t=-1.0), "from 0 on"),
        (lambda: pde.Observations(X, 0.0, operator=D(1)), "ax"),
        (
            lambda: pde.evolve(
                lambda u, x, t: u.value, X, [pde.Observations(X, 0.0)], initial=0.0, times=[1]
            ),
            "needs its time",
        ),
        (lambda: pde.solve([pde.Dirichlet(X, 1.0)]).integrate(X), "domain or a part"),
        (lambda: pde.solve([pde.Observations([LINE], [1.0])]), "determine the state"),
    ],
)
def test_mistakes(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable", "truth"),
    [("flow_from_velocities", "viscosity", 0.025), ("cooling_rod", "k", 9.7e-5)],
)
def test_an_example(name, variable, truth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    results = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert abs(results[variable] - truth) < 3 * results["deviation"] < 0.03 * truth


@pytest.mark.slow
def test_intervals_cover_over_generated_problems():
    runs = [generated(seed)[1] for seed in range(12)]
    assert sum(own.coverage for own in runs) > 0.9 * len(runs) and min(own.coverage for own in runs) >= 0.5
    assert sum(rms(own.deviations) > 3 * rms(own.errors) for own in runs) <= 2


def test_a_joint_solve_that_fails_points_to_evolve():
    x = torch.rand(60, 2)
    conditions = [
        pde.Interior(x, lambda u, k, x: u.d(1) + k.value * u.value * u.d(0)),
        pde.Observations(x, torch.tanh(50 * (0.5 - x[:, 0])), field="u"),
    ]
    with pytest.raises(gk.ConvergenceError, match="use evolve"):
        pde.solve(conditions, kernel=FIELDS, max_steps=1)


def test_an_inferred_solution_is_plotted_and_starts_another():
    values = parabola(X) + X[:, 0] * parabola(X) + 1e-3 * torch.randn(19)
    with torch.inference_mode():
        first = source(values, None)
    assert first["f"].plot().lines
    with pytest.warns(gk.AccuracyWarning, match="far from every point"):
        first["f"]([3.0])
    again = source(values, None, like=first)
    assert ((again["f"](X) - first["f"](X)).abs() < 0.3 * first["f"].variance(X).sqrt()).all()


def test_a_spare_condition_informs_the_unknown():
    readings = pde.Observations([0.3, 0.6], lambda x: parabola(x) / 2 + 1e-3, field="u")
    found = rod(pde.Neumann([0.0], [1.0], 0.25, field="u"), readings, on=GRID)
    assert abs(found["k"]([0.5]) - 2) < 1e-3  # the readings alone give 1.96
