import math
import re
import types

import numpy as np
import pytest
import torch
from gpytorch import kernels

import gpytorch_kolesky as gk
from benchmarks.common import SQUARE, cubic, error_of, matern, relative, rms, scaled, wave, wave_gradient
from gpytorch_kolesky import D, pde

COARSE = SQUARE.grid(0.05)


def flux(points, chosen=slice(None)):
    x, normal = points.boundary[chosen], points.normal[chosen]
    return pde.Neumann(x, normal, (wave_gradient(x) * normal).sum(1))


def poisson(points):
    return pde.Interior(points.interior, lambda u, x: u.laplacian() + 13 * wave(x))


@pytest.mark.parametrize(("nu", "rate"), [(2.5, 1.7), (3.5, 3.0)])
def test_convergence_rate(nu, rate):
    errors = [
        error_of(cubic(SQUARE.grid(h), kernel=matern(nu, 0.5), sparsity=gk.Radius(4.0)), wave)
        for h in (1 / 20, 1 / 40)
    ]
    assert math.log2(errors[0] / errors[1]) > rate


@pytest.mark.parametrize("sparsity", [gk.Radius(4.0, derivatives="last", k=1), gk.Neighbors(60)])
def test_other_sparsities(sparsity):
    assert error_of(cubic(SQUARE.grid(0.025), kernel=matern(3.5), sparsity=sparsity), wave) < 2e-4


def test_the_solution_and_its_variance_equal_the_dense_posterior():
    points, base, x = SQUARE.grid(1 / 14), matern(3.5), torch.rand(600, 2)
    kernel = gk.MeasurementKernel(base, [D(), gk.laplacian(2), D(0)])
    rows = torch.cat([kernel.measure(points.interior, gk.laplacian(2)), kernel.measure(points.boundary, D())])
    data = torch.cat([-13 * wave(points.interior), wave(points.boundary)])
    solution = pde.solve(
        [poisson(points), pde.Dirichlet(points.boundary, wave)], kernel=base, sparsity=gk.Radius(6.0)
    )
    for operator in (D(), D(0)):
        with torch.no_grad():
            query = kernel.measure(x, operator)
            cross = kernel(rows, query).to_dense()
            weights = torch.linalg.solve(kernel(rows).to_dense(), cross)
            variance = kernel(query, diag=True) - (cross * weights).sum(0)
        assert rms((solution(x, operator) - data @ weights) / variance.sqrt()) < 0.05
        assert rms(solution.variance(x[:20], operator) / variance[:20] - 1) < 0.05
        assert rms(solution.variance(x, operator) / variance - 1) < 0.1


@pytest.mark.parametrize("is_periodic", [False, True])
def test_on_a_line_the_factors_are_exact(is_periodic):
    """Beside the sparse factors with every entry."""
    line, x = pde.Box(0, 1).grid(1 / 40), torch.rand(30, 1)

    def equations(u, v, x):
        return [u.d(0, 0) - u.value**3 + v.value, v.d(0, 0) - 30 * v.value + torch.sin(2 * math.pi * x[:, 0])]

    ends = [pde.Periodic([0], [1], field="v") if is_periodic else pde.Dirichlet([0, 1], 0, field="v")]
    conditions = [pde.Interior(line.interior, equations), pde.Dirichlet([0, 1], 0, field="u"), *ends]
    options = {"kernel": {"u": scaled(3.5) + matern(2.5, 0.1), "v": matern(4.5)}, "estimate": False}
    exact, dense = (pde.solve(conditions, sparsity=each, **options) for each in (None, gk.Neighbors(50)))
    assert max(exact.report.cg_iterations) == 1
    for name in "uv":
        assert relative(exact[name](x), dense[name](x)) < 1e-6
        assert relative(exact[name].variance(x), dense[name].variance(x)) < 1e-3


@pytest.mark.parametrize("is_periodic", [False, True])
def test_transport_with_a_trend_takes_few_iterations(is_periodic):
    """One vector at a time takes several hundred."""
    points = SQUARE.grid(1 / 36)
    b = points.boundary

    def truth(x):
        return torch.sin(2 * math.pi * x[:, 1] - 3 * x[:, 0])

    def residual(u, x):
        return u.d(0) + 1.5 / math.pi * u.d(1) - 1e-3 * (u.laplacian() + (9 + 4 * math.pi**2) * truth(x))

    walls = [pde.Dirichlet(b[b[:, 0] % 1 == 0] if is_periodic else b, truth)]
    sides = [pde.Periodic(b[b[:, 1] == 0], b[b[:, 1] == 1])] * is_periodic
    solution = pde.solve([pde.Interior(points.interior, residual), *walls, *sides], estimate=False)
    assert error_of(solution, truth) < 1e-3 and 25 < max(solution.report.cg_iterations) < 80


def test_autograd_by_the_points_gives_the_derivative():
    x = torch.rand(100, 2, requires_grad=True)
    assert rms(torch.autograd.grad(cubic(COARSE)(x).sum(), x)[0] - wave_gradient(x)) < 3e-3


def test_conditions_meet_at_corners():
    points = SQUARE.grid(0.025)
    b = points.boundary

    def radiation(u, x):
        return u.d(1) + u.value**3 - wave_gradient(x)[:, 1] - wave(x) ** 3

    conditions = [pde.Dirichlet(b[b[:, axis] == 0], wave) for axis in (0, 1)]
    conditions += [flux(points, b[:, 0] == 1), pde.Boundary(b[b[:, 1] == 1], radiation)]
    assert error_of(pde.solve([poisson(points), *conditions]), wave) < 2e-4


def test_doubly_periodic_and_a_channel():
    points = SQUARE.grid(1 / 60)
    b = points.boundary

    def truth(x):
        return torch.sin(2 * math.pi * x[:, 0] + 1) * torch.cos(2 * math.pi * x[:, 1] + 0.3)

    equation = pde.Interior(
        points.interior, lambda u, x: u.value - u.laplacian() - (1 + 8 * math.pi**2) * truth(x)
    )
    across, along = (pde.Periodic(b[b[:, axis] == 0], b[b[:, axis] == 1]) for axis in (0, 1))
    assert error_of(pde.solve([equation, across, along]), truth) < 1e-3
    assert error_of(pde.solve([equation, across, pde.Dirichlet(b[b[:, 1] % 1 == 0], truth)]), truth) < 1e-3


def test_fourth_order_with_a_variable_coefficient():
    points = SQUARE.grid(1 / 30)

    def plate(u, x):
        return (1 + x[:, 0]) * (u.d(0, 0, 0, 0) + 2 * u.d(0, 0, 1, 1) + u.d(1, 1, 1, 1) - 169 * wave(x))

    assert (
        error_of(
            pde.solve(
                [pde.Interior(points.interior, plate), pde.Dirichlet(points.boundary, wave), flux(points)]
            ),
            wave,
        )
        < 1e-4
    )


def test_a_periodic_fourth_order_equation_matches_three_derivatives():
    points = pde.Box([0], [1]).grid(0.01)

    def truth(x):
        return torch.sin(2 * math.pi * x[:, 0] + 1)

    equation = pde.Interior(
        points.interior, lambda u, x: u.d(0, 0, 0, 0) + 1e3 * u.value - (1e3 + 16 * math.pi**4) * truth(x)
    )
    assert error_of(pde.solve([equation, pde.Periodic([0.0], [1.0])]), truth, 1) < 1e-4


def test_a_fine_line_keeps_a_long_lengthscale():
    points = pde.Box([0], [1]).grid(1e-4)
    solution = pde.solve(
        [
            pde.Interior(points.interior, lambda u, x: u.d(0, 0) + u.value),
            pde.Dirichlet(points.boundary, torch.sin),
        ]
    )
    assert error_of(solution, lambda x: x[:, 0].sin(), 1) < 1e-6


def test_a_sampled_domain_with_a_hole():
    domain = pde.Polygon([[0, 0], [1, 0], [1.2, 1], [0.1, 0.8]]) - pde.Ball([0.5, 0.4], 0.2)
    points, x = domain.sample(2000), domain.sample(300, seed=1).interior
    on_hole = (points.boundary - torch.tensor([0.5, 0.4])).norm(dim=1) < 0.21
    solution = pde.solve(
        [poisson(points), flux(points, on_hole), pde.Dirichlet(points.boundary[~on_hole], wave)]
    )
    assert rms(solution(x) - wave(x)) < 1e-4


def test_the_line_search_tames_a_stiff_nonlinearity():
    def truth(x):
        return 10 * wave(x)

    equation = pde.Interior(
        COARSE.interior, lambda u, x: u.value.sinh() - u.laplacian() - 13 * truth(x) - truth(x).sinh()
    )
    assert error_of(pde.solve([equation, pde.Dirichlet(COARSE.boundary, truth)]), truth) < 5e-3


@pytest.mark.parametrize(
    "positive_part", [lambda u: u.clamp(min=0.1), lambda u: torch.where(u > 0.1, u, 0.1)]
)
def test_a_piecewise_linear_equation_is_not_taken_for_a_linear_one(positive_part):
    def residual(u, x):
        return u.laplacian() + 13 * wave(x) - 20 * (positive_part(u.value) - positive_part(wave(x)))

    solution = pde.solve([pde.Interior(COARSE.interior, residual), pde.Dirichlet(COARSE.boundary, wave)])
    assert error_of(solution, wave) < 3e-4


def test_a_start_from_an_earlier_solution_or_a_function_saves_steps():
    fine = SQUARE.grid(0.03)
    cold = cubic(fine)
    for initial in (cubic(COARSE), wave):
        warm = cubic(fine, initial=initial)
        assert warm.report.steps < cold.report.steps == len(cold.report.cg_iterations)
        assert error_of(warm, cold) < 1e-5


@pytest.mark.slow
def test_a_kernel_without_closed_forms():
    points = pde.Box([0], [1]).grid(0.05)
    equation = pde.Interior(points.interior, lambda u, x: u.d(0, 0) - u.value)
    solution = pde.solve(
        [equation, pde.Dirichlet(points.boundary, torch.exp)], kernel=matern(3.5, 1.0) * kernels.RQKernel()
    )
    assert error_of(solution, lambda x: x[:, 0].exp(), 1) < 1e-4


@pytest.mark.parametrize(
    ("unit", "origin", "size"), [(3e3, [550_000.0, 7_820_000.0], 1e6), (1e-9, [0.0, 0.0], 1e-12)]
)
def test_units_do_not_matter(unit, origin, size):
    origin, x = torch.tensor(origin), torch.rand(100, 2)
    points = pde.Box(origin, origin + unit).grid(0.05 * unit)

    def truth(x):
        return size * wave((x - origin) / unit)

    moved = pde.solve(
        [
            pde.Interior(points.interior, lambda u, x: u.laplacian() + 13 * truth(x) / unit**2),
            pde.Dirichlet(points.boundary, truth),
        ]
    )
    clean = pde.solve([poisson(COARSE), pde.Dirichlet(COARSE.boundary, wave)])
    assert rms(moved(origin + unit * x) / size - clean(x)) < 0.2 * error_of(clean, wave)


def test_axes_of_different_scale_with_ard():
    stretch = torch.tensor([1e3, 1e-2])

    def residual(u, x):
        return u.d(0, 0) * stretch[0] ** 2 + u.d(1, 1) * stretch[1] ** 2 + 13 * wave(x / stretch)

    conditions = [
        pde.Interior(COARSE.interior * stretch, residual),
        pde.Dirichlet(COARSE.boundary * stretch, wave(COARSE.boundary)),
    ]
    solution = pde.solve(conditions, kernel=matern(3.5, 0.6 * stretch, ard_num_dims=2))
    assert error_of(lambda x: solution(x * stretch), wave) < 2e-4


CLOUDS = {
    "float32": lambda x: x.float(),
    "arrays": lambda x: x.numpy(),
    "lists": lambda x: x.tolist(),
    "strided": lambda x: x.T.contiguous().T,
    "repeats": lambda x: x.repeat(3, 1),
    "near repeats": lambda x: torch.cat([x, x[::3] + 1e-8]),
    "clusters": lambda x: torch.cat([x, x[:2].repeat(20, 1) + 1e-4 * torch.rand(40, 2)]),
}


@pytest.mark.parametrize("name", CLOUDS)
def test_ordinary_clouds(name):
    convert, x = CLOUDS[name], torch.rand(100, 2)
    solution = cubic(
        types.SimpleNamespace(interior=convert(COARSE.interior), boundary=convert(COARSE.boundary))
    )
    values = solution(convert(x))[:100]
    assert values.dtype == (torch.float32 if name == "float32" else torch.float64)
    assert rms(values - wave(x)) < 3e-4


def test_integer_points_a_few_points_and_zero_data():
    line = pde.solve([pde.Interior(np.arange(1, 30), lambda u, x: u.d(0, 0)), pde.Dirichlet([0, 30], [0, 3])])
    torch.testing.assert_close(line([10, 15]), torch.tensor([1.0, 1.5]), atol=1e-3, rtol=0)
    for count in (1, 2, 3):
        x = torch.rand(count, 2)
        torch.testing.assert_close(pde.solve([pde.Dirichlet(x, wave)])(x), wave(x))
    nothing = pde.solve(
        [
            pde.Interior(COARSE.interior, lambda u, x: u.laplacian() - u.value**3),
            pde.Dirichlet(COARSE.boundary, 0),
        ]
    )
    assert not nothing(COARSE.interior).any()


def test_a_residual_that_computes_in_float32():
    def residual(u, x):
        return u.value.float() ** 3 - u.laplacian() - 13 * wave(x) - wave(x) ** 3

    points = SQUARE.grid(0.02)
    assert (
        error_of(
            pde.solve([pde.Interior(points.interior, residual), pde.Dirichlet(points.boundary, wave)]), wave
        )
        < 1e-4
    )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd(mode):
    with mode():
        points, c = SQUARE.grid(0.05), torch.ones(1)
        solution = cubic(points, c, kernel=matern(3.5, 0.6), initial=wave)
        assert error_of(solution, wave) < 3e-4
        assert solution.variance(points.interior[:3]).gt(0).all()
    x = torch.rand(3, 2, requires_grad=True)
    assert torch.autograd.grad(solution(x).sum(), x)[0].isfinite().all()


def warned_place(caught):
    return torch.tensor(
        [float(part) for part in re.search(r"near \((.*?)\)", str(caught[0].message))[1].split(",")]
    )


@pytest.mark.parametrize("source", [lambda x: 1.0, None])
def test_a_re_entrant_corner_is_pointed_at(source):
    points = (pde.Box([-1, -1], [1, 1]) - pde.Box([0, 0], [1, 1])).grid(0.05)
    held = torch.ones(
        len(points.interior)
    )  # data for these points only, which cannot be evaluated between them
    equation = pde.Interior(points.interior, lambda u, x: u.laplacian() + (source(x) if source else held))
    with pytest.warns(gk.AccuracyWarning, match="not resolved") as caught:
        pde.solve([equation, pde.Dirichlet(points.boundary, 0)])
    assert warned_place(caught).norm() < 0.1
    assert caught[0].filename == __file__


def test_other_unresolved_solutions_warn():
    with pytest.warns(gk.AccuracyWarning, match="not resolved"):
        cubic(COARSE, kernel=matern(3.5, 0.05))
    line = pde.Box([0], [1]).grid(0.02)
    with pytest.warns(gk.AccuracyWarning) as caught:
        pde.solve(
            [
                pde.Interior(line.interior, lambda u, x: u.d(0) - 0.005 * u.d(0, 0)),
                pde.Dirichlet([0, 1], [0, 1]),
            ]
        )
    assert warned_place(caught) > 0.9
    with pytest.warns(gk.AccuracyWarning, match="far from every point"):
        cubic(COARSE)([[3.0, 0.5]])


def test_no_solution_raises_with_a_report():
    bratu = [
        pde.Interior(COARSE.interior, lambda u, x: u.laplacian() + 8 * u.value.exp()),
        pde.Dirichlet(COARSE.boundary, 0),
    ]
    with pytest.raises(gk.ConvergenceError, match="initial=") as caught:
        pde.solve(bratu)
    assert not caught.value.report.converged
    with pytest.raises(gk.ConvergenceError, match="max_steps") as caught:
        cubic(COARSE, max_steps=1)
    assert caught.value.report.steps == 1
    flat = pde.Interior(COARSE.interior, lambda u, x: u.d(0, 0) * u.d(1, 1) - 1)
    with pytest.raises(gk.ConvergenceError, match="initial="):
        pde.solve([flat, pde.Dirichlet(COARSE.boundary, 0)])


def solve_with(residual=lambda u, x: u.laplacian(), *extra, **options):
    return pde.solve(
        [pde.Interior(COARSE.interior, residual), pde.Dirichlet(COARSE.boundary, wave), *extra], **options
    )


def harmonic(u, x):
    return u.laplacian()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: solve_with(lambda u, x: u.value - x[:, :1]), r"shape \(361,\)"),
        (lambda: solve_with(lambda u, x: u.laplacian() + (x[:, 0] - 0.5).log()), "NaN"),
        (lambda: solve_with(lambda u, x: u.d(2)), "axis 2"),
        (lambda: solve_with(lambda u: u.value), "2 arguments"),
        (lambda: solve_with(lambda u, x: x[:, 0]), "reads nothing"),
        (lambda: solve_with(lambda u, x: u.laplacian().detach()), "Autograd"),
        (lambda: solve_with(lambda u, x: u.laplacian() + u.value.mean()), "different points"),
        (lambda: solve_with(lambda u, x: [u.value, 0.0]), "tensor"),
        (lambda: solve_with(kernel=matern(1.5)), "nu=2.5"),
        (lambda: solve_with(kernel=gk.MaternKernel(batch_shape=torch.Size([2]))), "batch"),
        (lambda: solve_with(sparsity=3), "Radius"),
        (lambda: solve_with(tolerance=0), "tolerance"),
        (lambda: solve_with(initial=torch.zeros(361)), "function of x"),
        (lambda: solve_with(initial=lambda x: x), "shape"),
        (lambda: solve_with(harmonic, pde.Dirichlet([[0.0, 0.0]], 5)), r"contradict.*\(0, 0\)"),
        (
            lambda: solve_with(harmonic, pde.Boundary([[1.0, 0.0]], lambda u, x: u.value - 5)),
            r"contradict.*\(1, 0\)",
        ),
        (lambda: solve_with(harmonic, pde.Periodic([[0.0, 0.0]], [[1.0, 0.0]])), "contradict"),
        (lambda: solve_with(harmonic, pde.Dirichlet([0.5], 0)), "dimension"),
        (lambda: pde.solve([]), "none"),
        (lambda: pde.solve([harmonic]), "list of Interior"),
        (lambda: pde.Dirichlet([[0.0, math.nan]], 0), "finite"),
        (lambda: pde.Dirichlet(COARSE.boundary, [1.0, 2.0]), r"shape \(80,\)"),
        (lambda: pde.Dirichlet(COARSE.boundary[:0], 0), "empty"),
        (lambda: pde.Neumann(COARSE.boundary, COARSE.normal[:5], 0), "normal"),
        (lambda: pde.Periodic(COARSE.boundary, COARSE.boundary[:5]), "pairs"),
        (lambda: solve_with()(torch.rand(4, 3)), r"\(n, 2\)"),
        (lambda: solve_with()(torch.rand(4, 2), D(0, 0, 0, 0, 0)), "nu=5.5"),
    ],
)
def test_mistakes(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
