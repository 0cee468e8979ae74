"""Trends, constants, starts, and the equation at flux conditions."""

import math

import pytest
import torch

import gpytorch_kolesky as gk
from benchmarks.common import SQUARE, error_of, rms, wave, wave_gradient
from gpytorch_kolesky import D, pde

POINTS, LINE = SQUARE.grid(0.05), pde.Box(0, 1).grid(0.02)
FLUX = pde.Neumann(POINTS.boundary, POINTS.normal, (wave_gradient(POINTS.boundary) * POINTS.normal).sum(1))


def test_a_weakly_cooled_rod_in_kelvin():
    points = pde.Ball([0, 0], 0.02).grid(0.002)
    n = points.normal
    cooling = pde.Boundary(
        points.boundary, lambda T, x: 200 * (n[:, 0] * T.d(0) + n[:, 1] * T.d(1)) + 10 * (T.value - 293.15)
    )
    rod = pde.solve([pde.Interior(points.interior, lambda T, x: T.diffusion(200.0) + 1e5), cooling])
    assert abs(rod([[0.0, 0.0]]) - 393.2) < 1e-6


def test_the_mean_and_the_variance_equal_dense_universal_kriging():
    points, x, sensors = SQUARE.grid(0.125), torch.rand(30, 2), torch.rand(25, 2)
    data = 300 + wave(sensors) + 1e-2 * torch.randn(25)
    equation = pde.Interior(points.interior, lambda u, x: u.laplacian() + 13 * wave(x))
    readings = pde.Observations(sensors, data, noise=1e-4)
    solution = pde.solve([equation, readings], sparsity=gk.Radius(6.0), estimate=False)
    field = solution._space.priors[0]
    kernel = gk.MeasurementKernel(field.kernel, [D(), gk.laplacian(2)])
    rows = torch.cat([kernel.measure(points.interior, gk.laplacian(2)), kernel.measure(sensors, D())])
    query, inner = kernel.measure(x, D()), len(points.interior)

    def quadratics(x):
        return torch.cat([x[:, :1] ** 0, x, x.prod(1, keepdim=True), x**2], 1)

    trend = torch.cat([torch.tensor([0.0, 0, 0, 0, 2, 2]).expand(inner, -1), quadratics(sensors)])
    noise = torch.cat([torch.zeros(inner), torch.full((25,), 1e-4)])
    matrix = field.scale**2 * kernel(rows).to_dense() + noise.diag()
    bordered = torch.cat([torch.cat([matrix, trend], 1), torch.cat([trend.T, torch.zeros(6, 6)], 1)])
    cross = torch.cat([field.scale**2 * kernel(rows, query).to_dense(), quadratics(x).T])
    weights = torch.linalg.solve(bordered, cross)
    variance = field.scale**2 - (weights * cross).sum(0)
    mean = torch.cat([-13 * wave(points.interior), data]) @ weights[:-6]
    assert rms((solution(x) - mean) / variance.sqrt()) < 0.02
    assert rms(solution.variance(x) / variance - 1) < 0.02
    assert rms(solution.variance(x.repeat(20, 1))[:30] / variance - 1) < 0.1


@pytest.mark.parametrize("initial", [None, 5.0])
def test_a_free_constant_keeps_the_starts_mean(initial):
    equation = pde.Interior(POINTS.interior, lambda u, x: u.laplacian() + 13 * wave(x))
    solution, x = pde.solve([equation, FLUX], initial=initial), torch.cat([POINTS.interior, POINTS.boundary])
    assert rms(solution(x) - (wave(x) - wave(x).mean() + (initial or 0))) < 1e-4


def test_the_equation_reaches_a_flux_boundary_though_it_holds_data():
    source = 14 * wave(POINTS.interior)
    solution = pde.solve([pde.Interior(POINTS.interior, lambda u, x: u.value - u.laplacian() - source), FLUX])
    assert error_of(solution, wave) < 1.5e-4
    edge = POINTS.boundary
    assert rms(solution(edge, gk.laplacian(2)) + 13 * wave(edge)) < 2e-2


@pytest.mark.parametrize("times_r", [0, 1])
def test_the_axis_of_a_cylinder_gets_no_equation(times_r):
    equation = pde.Interior(
        LINE.interior, lambda u, r: r[:, 0] ** times_r * (u.d(0, 0) + u.d(0) / r[:, 0] + u.value)
    )
    solution = pde.solve(
        [equation, pde.Neumann([0.0], [-1.0], 0.0), pde.Dirichlet([1.0], torch.special.bessel_j0)]
    )
    assert error_of(solution, lambda r: torch.special.bessel_j0(r[:, 0]), 1) < 1e-6


def test_a_source_that_jumps_at_an_interface_is_read_from_each_side():
    left, right = pde.Box(0, 1).grid(0.05), pde.Box(1, 3).grid(0.05)
    source = lambda x: torch.where(x[:, 0] < 1, 2e3, 0.0)  # noqa: E731
    walls = pde.solve(
        [
            pde.Interior(left.interior, lambda a, x: a.d(0, 0) + source(x), field="a"),
            pde.Interior(right.interior, lambda b, x: 1e3 * b.d(0, 0) + source(x), field="b"),
            pde.Boundary([1.0], lambda a, b, x: [a.value - b.value, a.d(0) - 1e3 * b.d(0)]),
            pde.Neumann([0.0], [-1.0], 0.0, field="a"),
            pde.Dirichlet([3.0], 300.0, field="b"),
        ],
        kernel={"a": None, "b": None},
    )
    assert abs(walls["a"]([0.0]) - 1304) < 1e-4 and abs(walls["b"]([2.0]) - 302) < 1e-6
    with pytest.warns(gk.AccuracyWarning, match="far from every point"):
        walls["a"]([2.5])


@pytest.mark.parametrize("space", [0.0, 3.0, 300.0])
def test_radiation_needs_no_starting_guess(space):
    wall = pde.solve(
        [
            pde.Interior(LINE.interior, lambda T, x: 20 * T.d(0, 0) + 1e4),
            pde.Neumann([0.0], [-1.0], 0.0),
            pde.Boundary([1.0], lambda T, x: 20 * T.d(0) + 5.67e-8 * (T.value**4 - space**4)),
        ]
    )
    assert abs(wall([1.0]) - (1e4 / 5.67e-8 + space**4) ** 0.25) < 1e-3


def test_a_sharp_front_on_a_fine_line_gets_a_shorter_kernel():
    line = pde.Box(0, 1).grid(1 / 3000)

    def front(x):
        return torch.tanh(600 * (x[:, 0] - 0.4))

    equation = pde.Interior(line.interior, lambda u, x: u.d(0, 0) + 72e4 * front(x) * (1 - front(x) ** 2))
    assert error_of(pde.solve([equation, pde.Dirichlet(line.boundary, front)]), front, 1) < 1e-3


def heated(k, form=lambda k: k, reading=1.0):
    sensors = torch.tensor([[0.3, 0.2], [0.6, 0.9], [0.4, 0.1]])
    return pde.solve(
        [
            pde.Interior(
                POINTS.interior, lambda u, c, x: form(c.value) * u.laplacian() + 13 * form(k) * wave(x)
            ),
            pde.Dirichlet(POINTS.boundary, lambda x: 300 + wave(x), field="u"),
            pde.Observations(sensors, 300 + reading * wave(sensors), noise=1e-8, field="u"),
        ],
        kernel={"u": None, "c": pde.Constant()},
    )


@pytest.mark.parametrize(
    ("k", "form"), [(1e-9, lambda k: k), (2e11, lambda k: k), (1e-6, lambda k: 1 / k), (-3.0, lambda k: k)]
)
def test_a_constant_of_any_magnitude(k, form):
    found, x = heated(k, form)["c"], torch.rand(3, 2)
    assert (found(x) / k - 1).abs().max() < 3e-4
    assert not found(x, D(0)).any() and not found.variance(x, D(0)).any()
    assert 3e-5 < found.variance(x).sqrt().max() / abs(k) < 5e-3


def test_the_gradient_of_a_constant_by_its_readings():
    reading = torch.tensor(1.0, requires_grad=True)
    (gradient,) = torch.autograd.grad(heated(50.0, reading=reading)["c"]([[0.5, 0.5]]), reading)
    above, below = (heated(50.0, reading=1 + step)["c"]([[0.5, 0.5]]) for step in (1e-5, -1e-5))
    torch.testing.assert_close(gradient, (above - below)[0] / 2e-5, rtol=2e-3, atol=0)


def test_a_constant_from_one_more_exact_condition():
    conditions = [
        pde.Interior(LINE.interior, lambda u, g, x: 1e-3 * u.d(0, 0) - g.value),
        pde.Dirichlet([0.0, 0.5, 1.0], [0.0, 2.0, 0.0], field="u"),
    ]
    assert abs(pde.solve(conditions, kernel={"u": None, "g": pde.Constant()})["g"]([0.1]) + 16e-3) < 1e-9


def test_diffusion_with_a_function_its_gradient_and_a_field():
    def solved(a):
        equation = pde.Interior(LINE.interior, lambda u, x: u.diffusion(lambda x: torch.exp(a * x[:, 0])))
        return pde.solve([equation, pde.Dirichlet(LINE.boundary, [0.0, 1.0])])([0.5])

    a = torch.tensor(2.0, requires_grad=True)
    found, true = solved(a), torch.sigmoid(a / 2)
    torch.testing.assert_close(found[0], true, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        *(torch.autograd.grad(each, a)[0] for each in (found, true)), atol=1e-5, rtol=0
    )
    conditions = [
        pde.Interior(LINE.interior, lambda u, k, x: [u.diffusion(k), k.value - torch.exp(2 * x[:, 0])]),
        pde.Dirichlet(LINE.boundary, [0.0, 1.0], field="u"),
    ]
    both = pde.solve(conditions, kernel={"u": None, "k": None})
    assert abs(both["u"]([0.5]) - true) < 1e-4


@pytest.mark.parametrize(
    ("k", "message"),
    [
        (lambda x: torch.where(x[:, 0] < 0.51, 1.0, 9.0), "field of its own"),
        (lambda x: torch.where(x[:, 0] < 0.51, 1 + x[:, 0], 9.0), r"jumps at \(0\.5"),
        (lambda x: x, r"shape \(49,\)"),
        (torch.ones(49), "not values at the points"),
    ],
)
def test_diffusion_refuses_what_it_cannot_differentiate(k, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pde.solve(
            [pde.Interior(LINE.interior, lambda u, x: u.diffusion(k)), pde.Dirichlet(LINE.boundary, [0, 1])]
        )


def test_a_kink_in_a_diffusivity_is_no_jump():
    equation = pde.Interior(LINE.interior, lambda u, x: u.diffusion(lambda x: 1 + (x[:, 0] - 0.51).abs()))
    solution = pde.solve([equation, pde.Dirichlet(LINE.boundary, [0, 1])])
    assert abs(solution([0.51]) - math.log(1.51) / math.log(1.51 * 1.49)) < 3e-3


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: pde.Dirichlet(LINE.boundary, 1j),
        lambda: pde.solve([pde.Interior(LINE.interior, lambda u, x: u.d(0, 0) + 1j * u.value)]),
    ],
)
def test_complex_values_are_shown_the_split(attempt):
    with pytest.raises(TypeError, match=r"split u = a \+ ib"):
        attempt()


def test_the_split_that_is_shown_works():
    def helmholtz(a, b, x):
        r = torch.complex(a.d(0, 0), b.d(0, 0)) - 2j * torch.complex(a.value, b.value)
        return [r.real, r.imag]

    g = torch.exp((1 + 1j) * LINE.boundary[:, 0])
    ends = [pde.Dirichlet(LINE.boundary, g.real, field="a"), pde.Dirichlet(LINE.boundary, g.imag, field="b")]
    solution = pde.solve([pde.Interior(LINE.interior, helmholtz), *ends], kernel={"a": None, "b": None})
    assert error_of(solution["b"], lambda x: x[:, 0].exp() * x[:, 0].sin(), 1) < 1e-6
