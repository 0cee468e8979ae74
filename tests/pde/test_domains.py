"""Problems stated on domains and parts of their boundaries, against closed forms."""

import math
import pickle

import pytest
import torch

import gpytorch_kolesky as gk
from benchmarks.common import SQUARE, matern, rms, wave, wave_gradient
from benchmarks.domains import problems
from gpytorch_kolesky import D, pde
from gpytorch_kolesky.pde._engines.rbf_fd import linear
from gpytorch_kolesky.pde._engines.rbf_fd.engine import RbfFdEngine

QUERY = torch.rand(3000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
HARMONIC = pde.Interior(SQUARE, lambda u, x: u.laplacian())
LEFT, RIGHT = (SQUARE.boundary(lambda x, at=at: (x[:, 0] - at).abs() < 1e-9) for at in (0, 1))


def assert_within(solution, truth, accuracy, x=QUERY):
    assert max(rms(solution(x) - truth(x)) / float(truth(x).std()), solution.report.error) <= accuracy


@pytest.mark.parametrize(
    "name", ["l_shape", "slit", "change_of_condition", "layer", "inclusion", "cantilever"]
)
def test_corners_materials_and_clamps(name):
    problem = getattr(problems, name)(None)
    solution = pde.solve(problem.conditions, kernel=problem.kernel, accuracy=problem.goal)
    found = problem.read(solution, problem.x[:3000])
    # For the cantilever, Timoshenko's deflection; the clamp changes it by 0.2%.
    truth = problem.truth[:3000] if problem.truth is not None else torch.tensor(-5.775e-5 * 1.0104)
    assert rms(found - truth) < problem.goal * (truth.std() if truth.dim() else truth.abs())
    assert solution.report.error <= problem.goal


def test_each_kind_of_condition_on_a_part():
    domain = SQUARE - pde.Ball([0.5, 0.5], 0.2)
    wall, hole = (
        domain.boundary(lambda x: x[:, 0] < 1e-9),
        domain.boundary(lambda x: (x - 0.5).norm(dim=1) < 0.3),
    )
    right = domain.boundary(lambda x: x[:, 0] > 1 - 1e-9)

    def robin(u, x, normal):
        return (
            sum(normal[:, i] * (u.d(i) - wave_gradient(x)[:, i]) for i in (0, 1)) + u.value**3 - wave(x) ** 3
        )

    solution = pde.solve(
        [
            pde.Interior(domain, lambda u, x: u.laplacian() + 13 * wave(x)),
            pde.Dirichlet(wall, wave),
            pde.Neumann(right, value=lambda x: wave_gradient(x)[:, 0]),
            pde.Boundary(hole, robin),
            pde.Boundary(
                domain.boundary() - wall - hole - right, lambda u, x: u.d(1) - wave_gradient(x)[:, 1]
            ),
        ]
    )
    assert_within(solution, wave, 1e-3, QUERY[domain.contains(QUERY)])


def test_periodic_parts():
    def truth(x):
        return torch.sin(2 * math.pi * x[:, 0] + 1) * torch.exp(-2 * math.pi * x[:, 1])

    sides = pde.Dirichlet(SQUARE.boundary() - LEFT - RIGHT, truth)
    assert_within(pde.solve([HARMONIC, pde.Periodic(LEFT, RIGHT), sides], accuracy=1e-4), truth, 1e-4)


def test_values_that_jump_at_a_corner():
    k = math.pi * torch.arange(1, 2000, 2)

    def truth(x):
        decay = ((-k * x[:, :1]).exp() - (k * (x[:, :1] - 2)).exp()) / (1 - (-2 * k).exp())
        return (4 / k * decay * torch.sin(k * x[:, 1:])).sum(1)

    solution = pde.solve([HARMONIC, pde.Dirichlet(LEFT, 1.0), pde.Dirichlet(SQUARE.boundary() - LEFT, 0.0)])
    assert_within(solution, truth, 1e-3, QUERY[QUERY[:, 0] > 0.003])


def test_a_source_far_narrower_than_the_first_grid():
    width, centre = 0.003, torch.tensor([0.4137, 0.6219])

    def truth(x):
        return x[:, 0] - 0.1 * torch.log((x - centre).square().sum(1) + width**2)

    def source(x):
        return 0.4 * width**2 / ((x - centre).square().sum(1) + width**2) ** 2

    equation = pde.Interior(SQUARE, lambda u, x: u.laplacian() + source(x))
    assert_within(pde.solve([equation, pde.Dirichlet(SQUARE.boundary(), truth)], accuracy=3e-3), truth, 3e-3)


def test_a_hidden_source_on_a_line():
    line, width = pde.Box(0, 1), 4e-4

    def truth(x):
        s = (x[:, 0] - 0.4137) / width
        return x[:, 0] + width * (s * torch.erf(s) + torch.exp(-s * s) / math.sqrt(math.pi))

    def equation(u, x):
        return u.d(0, 0) - 2 / (width * math.sqrt(math.pi)) * torch.exp(-(((x[:, 0] - 0.4137) / width) ** 2))

    solution = pde.solve([pde.Interior(line, equation), pde.Dirichlet(line.boundary(), truth)])
    assert_within(solution, truth, 1e-3, QUERY[:, :1])


def test_a_refined_solution_has_derivatives_variances_gradients_and_a_file(tmp_path):
    corner, c = problems.l_shape(None), torch.tensor(2.0, requires_grad=True)
    domain, mode = pde.Polygon(problems.L_SHAPE), problems.at(problems.corner_mode)
    solution = pde.solve([corner.conditions[0], pde.Dirichlet(domain.boundary(), lambda x: c**2 * mode(x))])
    x = torch.tensor([[-0.01, -0.02], [-0.3, 0.4], [0.1, -0.05]], requires_grad=True)
    (slopes,) = torch.autograd.grad(4 * mode(x).sum(), x)
    by_c, by_x = torch.autograd.grad(solution(x).sum(), [c, x])
    torch.testing.assert_close(by_c, solution(x).sum(), rtol=1e-4, atol=0)
    torch.testing.assert_close(by_x, slopes, rtol=0.03, atol=0.02)
    torch.testing.assert_close(solution(x, D(1)), slopes[:, 1], rtol=0.03, atol=0.02)
    x = x.detach()
    solution.save(tmp_path / "corner.pt")
    for twin in pde.load(tmp_path / "corner.pt"), pickle.loads(pickle.dumps(solution)):
        torch.testing.assert_close(twin(x), solution(x).detach())
        torch.testing.assert_close(twin.variance(x), solution.variance(x).detach())
    # On stencils the variance is the expected square of the error, so it is what the report says.
    deviation, values = solution.variance(corner.x[:3000]).mean().sqrt(), 4 * corner.truth[:3000, 0]
    assert rms(solution(corner.x[:3000]) - values) / 2 < deviation < 2 * solution.report.error * values.std()


def test_a_given_kernel_is_refined_evenly():
    conditions = [
        pde.Interior(SQUARE, lambda u, x: u.laplacian() + 13 * wave(x)),
        pde.Dirichlet(SQUARE.boundary(), wave),
    ]
    solution = pde.solve(conditions, kernel=matern(3.5, 0.5), accuracy=1e-4)
    assert_within(solution, wave, 1e-4)
    assert solution.report.method == "gp"


def test_an_accuracy_out_of_reach_warns_and_gives_the_best(monkeypatch):
    monkeypatch.setattr(RbfFdEngine, "budgets", (0, 1200, 0))
    conditions = [
        pde.Interior(SQUARE, lambda u, x: u.laplacian() + 13 * wave(x)),
        pde.Dirichlet(SQUARE.boundary(), wave),
    ]
    with pytest.warns(gk.AccuracyWarning, match="budget of 1,200 points"):
        assert_within(pde.solve(conditions, accuracy=1e-12), wave, 1e-4)


def test_time_on_a_domain():
    rod = pde.Box(0, 0.1)
    hot = rod.boundary(lambda x: x[:, 0] == 0)

    def truth(x, t=10.0):
        return 300 + t + x[:, 0] ** 2 / 2e-4 + 5 * math.exp(-0.2 * t) * torch.sin(math.sqrt(2e3) * x[:, 0])

    (state,) = pde.evolve(
        lambda T, x, t: 1e-4 * T.d(0, 0),
        rod,
        lambda t: [
            pde.Dirichlet(hot, 300 + t),
            pde.Dirichlet(rod.boundary() - hot, lambda x: truth(x, float(t))),
        ],
        initial=lambda x: truth(x, 0.0),
        times=[10.0],
    )
    assert_within(state, truth, 1e-3, 0.1 * QUERY[:, :1])


def test_the_error_of_a_moving_front_follows_the_front():
    """Fisher's wave leaves a stable state behind, where the first factors still saw an unstable one."""
    line, x = pde.Box([-20], [40]), torch.linspace(-20, 40, 500)[:, None]

    def truth(x, t):
        return (1 + torch.exp(x[:, 0] / math.sqrt(6) - 5 * t / 6)) ** -2

    (state,) = pde.evolve(
        lambda u, x, t: u.d(0, 0) + u.value * (1 - u.value),
        line,
        lambda t: [pde.Dirichlet(line.boundary(), lambda x: truth(x, t))],
        initial=lambda x: truth(x, 0.0),
        times=[10.0],
        dt=0.2,
        accuracy=1e-2,
    )
    error = (state(x) - truth(x, 10.0)).square().mean().sqrt() / truth(x, 10.0).std()
    assert error / 2 < state.report.error < 4 * error


def test_an_error_that_does_not_settle_on_old_factors_gets_new_ones(monkeypatch):
    line = pde.Box([0], [1])
    problem = lambda u, x, t: u.d(0, 0) - u.value**3, line, [pde.Dirichlet(line.boundary(), 0.0)]
    options = {"initial": lambda x: torch.sin(math.pi * x[:, 0]), "times": [0.02], "dt": 0.002}
    expected = pde.evolve(*problem, **options)[0].report.error
    monkeypatch.setattr(linear, "_MOST_CORRECTIONS", 1)
    assert pde.evolve(*problem, **options)[0].report.error == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: pde.solve([HARMONIC, pde.Dirichlet(SQUARE.boundary() - RIGHT, 0)]),
            r"No condition covers 25%.*\(1, ",
        ),
        (lambda: pde.solve([HARMONIC, pde.Dirichlet(LEFT & RIGHT, 0)]), "is empty"),
        (
            lambda: pde.solve([HARMONIC, pde.Dirichlet(SQUARE.boundary(), 0), pde.Dirichlet(LEFT, 1)]),
            "contradict",
        ),
        (lambda: pde.solve([HARMONIC, pde.Dirichlet(SQUARE.boundary(), 0)], estimate=False), "pass points"),
        (
            lambda: pde.solve([pde.Interior(QUERY, lambda u, x: u.value), pde.Dirichlet(LEFT, 0)]),
            "on a domain",
        ),
        (
            lambda: pde.solve([HARMONIC, pde.Boundary(SQUARE.boundary(), lambda u: u.value)]),
            r"\(u, x, normal\)",
        ),
        (lambda: pde.Dirichlet(SQUARE, 0), r"domain.boundary\(\)"),
        (lambda: pde.Dirichlet(LEFT, torch.ones(5)), "number or a function"),
        (lambda: pde.Neumann(LEFT, 0.0), "value=value"),
        (lambda: pde.Neumann(QUERY, value=0.0), "points, normal, value"),
        (lambda: pde.Observations(SQUARE, 0.0), "at points"),
        (lambda: pde.Periodic(LEFT, QUERY), "one of each"),
    ],
)
def test_mistakes(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


def test_a_boundary_layer_on_a_line():
    line, x = pde.Box(0, 1), 1 - QUERY[:, :1] ** 3

    def truth(x):
        return x[:, 0] - torch.exp((x[:, 0] - 1) / 1e-3)

    equation = pde.Interior(line, lambda u, x: u.d(0) - 1e-3 * u.d(0, 0) - 1)
    assert_within(pde.solve([equation, pde.Dirichlet(line.boundary(), 0.0)], accuracy=1e-4), truth, 1e-4, x)
