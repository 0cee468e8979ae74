"""The exact GP's choice between a dense factor, a stored matrix and products, against dense Cholesky."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, settings

import gpytorch_kolesky as gk
from benchmarks.common import Model, dense, matern, predict, regression, relative, scaled
from gpytorch_kolesky import D
from gpytorch_kolesky._factor.covariance import centre_of, covariance_of, dense_forward
from gpytorch_kolesky._factor.product import ProductByPoints
from gpytorch_kolesky._regression import costs, exact


@pytest.fixture
def made(monkeypatch):
    """In order: "dense" for each factor, "stored" for each stored matrix, and each preconditioner's rank."""
    events = []

    def watch(name, describe):
        original = getattr(exact, name)

        def watched(*args):
            events.append(describe(*args))
            return original(*args)

        monkeypatch.setattr(exact, name, watched)

    factorize = exact.ExactSystem._factorize
    monkeypatch.setattr(exact.ExactSystem, "_factorize", lambda own: (events.append("dense"), factorize(own)))
    watch("noisy_matrix", lambda *_: "stored")
    watch("LowRankPlusSparse", lambda *args: args[-1])
    return events


@pytest.fixture
def no_room(monkeypatch):
    monkeypatch.setattr(exact, "fits", lambda _: False)


@pytest.mark.parametrize(
    "kernel", [kernels.PeriodicKernel() * kernels.RQKernel(), kernels.PiecewisePolynomialKernel()]
)
def test_a_thousand_points_are_factored(kernel, made):
    reference, x = regression(1000, kernel.double()), torch.rand(70, 2)
    model, results = reference.wrapped(gk.PreconditionedKernel), []
    for own in (model, reference):
        with dense() if own is reference else settings.debug(True):
            results.append((own.loss(), own.gradient(), predict(own, x), own(x).covariance_matrix))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-7)
    assert set(made) == {"dense"}


def test_a_preconditioner_dearer_than_a_factor_is_never_made(made):
    x = torch.rand(130, 20)  # each neighbour brings 21 rows to a block
    y = torch.cat([x.sin().sum(1, keepdim=True), x.cos()], 1).flatten()
    kernel = gk.MeasurementKernel(matern(2.5, 3.0), operators := [D(), *map(D, range(20))])
    rows = kernel.measure(x.repeat_interleave(21, 0), torch.eye(len(operators)).repeat(len(x), 1))
    mean, _ = predict(Model(rows, y, gk.PreconditionedKernel(kernel), 1e-4), rows[:5])
    torch.testing.assert_close(mean, y[:5], rtol=0, atol=1e-2)
    assert made == ["dense"]


def test_means_iterate_and_many_variances_factor(made):
    x = torch.rand(5500, 2)
    model = Model(x, torch.sin(6 * x).prod(1), gk.PreconditionedKernel(scaled(1.5)), 0.01)
    few = predict(model, x[:3] + 0.01)
    assert made == [100]
    many = predict(model, x[:400] + 0.01)
    assert made[1:] == ["dense"]
    torch.testing.assert_close([part[:3] for part in many], few, rtol=1e-4, atol=1e-6)


def test_a_matrix_that_is_dear_to_evaluate_is_stored(made):
    class Own(gpytorch.kernels.MaternKernel):
        def forward(self, x1, x2, **params):
            return 2 * super().forward(x1, x2, **params)

    reference, x = regression(300, Own(nu=1.5)), torch.rand(5, 2)
    with gpytorch.settings.max_cholesky_size(0):
        ours = predict(reference.wrapped(gk.PreconditionedKernel), x)
    with dense():
        torch.testing.assert_close(ours, predict(reference, x), rtol=1e-4, atol=1e-6)
    assert "stored" in made and "dense" not in made


def test_slow_iterations_give_way_to_a_factor(made, monkeypatch):
    usual = costs.Costs.dense
    monkeypatch.setattr(costs.Costs, "dense", lambda *args: 20 * usual(*args))  # as for a larger problem
    reference, x = regression(1200, scaled(None, 1.0), 1e-6, 6), torch.rand(5, 6)
    model = reference.wrapped(gk.PreconditionedKernel, sparsity=gk.Neighbors(1), rank=0)
    with dense():
        expected = reference.loss(), predict(reference, x)
    torch.testing.assert_close((model.loss(), predict(model, x)), expected, rtol=1e-5, atol=1e-6)
    assert made == 2 * [0, "dense"]


def test_without_room_slow_iterations_raise_the_rank(made, no_room):
    reference, x = regression(1200, scaled(None, 1.0), 1e-6, 6), torch.rand(5, 6)
    model = reference.wrapped(gk.PreconditionedKernel, sparsity=gk.Neighbors(1))
    with dense():
        expected = reference.loss(), predict(reference, x)
    torch.testing.assert_close((model.loss(), predict(model, x)), expected, rtol=2e-3, atol=1e-5)
    assert made == 2 * [100, 600]


def test_large_data_stores_nothing_quadratic():
    assert costs.fits(1000**2) and not costs.fits(17_000**2)


@pytest.mark.parametrize(
    "setting", [settings.max_cholesky_size(0), settings.cg_tolerance(1e-6), settings.num_trace_samples(5)]
)
def test_a_setting_of_cg_keeps_cg(setting, made):
    with setting:
        regression().wrapped(gk.PreconditionedKernel).loss()
    assert "dense" not in made


@pytest.mark.parametrize("size", [800, 50])
def test_gradients_of_predictions_by_everything(size):
    reference, results = regression(200), []
    x = torch.rand(4, 2, requires_grad=True)
    for own in (reference.wrapped(gk.PreconditionedKernel), reference):
        with (
            settings.detach_test_caches(False),
            dense() if own is reference else settings.max_cholesky_size(size),
        ):
            prediction = own.eval()(x)
            value = prediction.mean.sum() + 30 * prediction.variance.sum()
            results.append(torch.autograd.grad(value, [x, *own.parameters()]))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gk.GradKernel(matern() + kernels.RQKernel(active_dims=[1]) + kernels.LinearKernel()),
        lambda: kernels.LCMKernel([matern() * kernels.PeriodicKernel(), matern(0.7)], 3),
        lambda: gk.MeasurementKernel(matern(), [D(), gk.laplacian(2)]),
    ],
)
def test_products_by_points(make):
    kernel, x = make(), torch.rand(30, 2).repeat(2, 1)
    x = kernel.measure(x, torch.randn(60, 2)) if isinstance(kernel, gk.MeasurementKernel) else x
    matrix = dense_forward(kernel, x, x)
    product, vectors = (
        ProductByPoints.of(covariance_of(kernel, x, centre=centre_of(x))),
        torch.randn(len(matrix), 2),
    )
    assert product.points == 30 and relative(product(vectors), matrix @ vectors) < 1e-9
