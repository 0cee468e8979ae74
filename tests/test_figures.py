"""The documented accuracy holds. The slowest cases run smaller here than in the benchmarks."""

import math

import pytest
import torch

from benchmarks import accuracy, equations, paper
from benchmarks.common import error_of, rms


@pytest.mark.parametrize("seed", range(3))
def test_kl_divergence_falls_with_rho(seed):
    torch.manual_seed(seed)
    kl = accuracy.kl_divergence()
    assert kl["rho 2"] > 2 * kl["rho 3"] > 6 * kl["rho 5"] > 0


def test_pcg_takes_no_more_iterations_than_in_the_paper():
    residuals = paper.residuals(51, 4)
    assert residuals[-1] < 2**-26 and len(residuals) <= 40


@pytest.mark.slow
def test_preconditioned_iterations():
    assert max(accuracy.cg_in_two_dimensions().values()) <= 20
    eight = accuracy.cg_in_eight_dimensions()
    assert 2 * eight["ours"] <= eight["stock"]


@pytest.mark.parametrize(
    ("name", "size", "limits"),
    [
        ("exact_gp", 2500, {"loss": 2e-3, "gradient": 0.05, "worst mean": 0.02, "worst variance": 0.02}),
        (
            "vecchia_with_gradients",
            None,
            {"loss": 0.05, "means": 0.1, "variances": 0.15, "alone or in a batch": 0.1},
        ),
        ("vecchia_on_a_track", 1000, {"means": 0.3, "variances": 0.15}),
        ("elliptic_on_a_grid", None, {"error": 2e-6, "most iterations": 40}),
        ("elliptic_on_random_points", None, {"error": 2e-5, "most iterations": 40}),
        ("neumann", None, {"error": 2e-4, "gradient": 2e-3}),
        ("advection", 51, {"error": 1e-4, "most iterations": 100}),
        ("poisson_in_three_dimensions", None, {"error": 2e-4}),
        ("adjoint", None, {"against central differences": 2e-3}),
    ],
)
def test_figures(name, size, limits):
    figures = getattr(accuracy, name)(*([size] if size else []))
    assert all(figures[key] <= limit for key, limit in limits.items()), figures


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit"), [("four_holes", 5e-4), ("burgers_shock", 1e-4), ("allen_cahn", 1e-3)]
)
def test_against_published_data(data, name, limit):
    assert getattr(accuracy, name)(data)["error"] <= limit


def test_the_l_shape_warns_of_its_corner(data):
    warning = accuracy.l_shape(data)["warning"]
    place = warning.split("near (")[1].split(")")[0]
    assert math.hypot(*map(float, place.split(","))) < 0.05


@pytest.mark.filterwarnings("ignore:The solution is not resolved")  # on the coarse grid
def test_monge_ampere_converges_with_the_papers_kernel():
    errors = [error_of(equations.monge_ampere(size)(), equations.monge_ampere_truth) for size in (26, 51)]
    assert errors[0] / errors[1] > 3


def test_a_long_smooth_kernel_raises_no_false_alarm():
    """The defects are rough and their effect is tiny, so a loose solve overstates it a thousandfold."""
    solution = equations.elliptic(41, 5.5, 1.0)()
    assert solution.report.error < 30 * error_of(solution, equations.elliptic_truth)


def test_inexact_solves_do_not_move_a_shock():
    """The solution is odd, and so is the discretization's error. What is even comes from the solver."""
    errors = equations.burgers_errors(equations.burgers(2000), 2000)
    assert (errors + errors.flip(0)).abs().max() < 0.1 * errors.abs().max()


@pytest.mark.slow
def test_burgers_is_second_order_in_time():
    errors = [rms(equations.burgers_errors(equations.burgers(4000, dt), 4000)) for dt in (0.04, 0.02)]
    assert errors[1] <= 7.5e-5
    assert 3 < errors[0] / errors[1] < 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "options", "limits"),
    [(1000, {"kernel": None, "sparsity": None}, (1.729e-4, 1.075e-3)), (2000, {}, (6.111e-5, 2.745e-4))],
)
def test_burgers_reaches_the_papers_table(size, options, limits):
    errors = equations.burgers_errors(equations.burgers(size, **options), size)
    assert rms(errors) <= limits[0] and errors.abs().max() <= limits[1]
