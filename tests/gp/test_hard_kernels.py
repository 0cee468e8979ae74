"""VecchiaKernel where Euclidean neighbours fail, against dense Cholesky."""

import re

import pytest
import torch
from gpytorch import kernels, settings
from support import assert_predicts_like

import gpytorch_kolesky as gk
from benchmarks.common import (
    Model,
    dense,
    draw,
    matern,
    predict,
    prediction_errors,
    regression,
    relative,
    rms,
    scaled,
)
from benchmarks.hard_kernels import HARD
from gpytorch_kolesky._sparsity import graph

sparse = pytest.mark.usefixtures("iterative")  # or few data would get the dense posterior


def hard(name, n=1000, count=60):
    x, kernel = HARD[name](n + count)
    return Model(x[:n], draw(kernel, x[:n]), kernel), x[n:]


def assert_near_dense(reference, x, loss=0.02, error=0.15, **options):
    model = reference.wrapped(gk.VecchiaKernel, **options)
    with dense():
        assert abs(model.loss() - reference.loss()) < loss
    assert_predicts_like(model, reference, x, deviations=error, variance=error)


def pivots_of(model):
    model.loss()
    return max(len(entry.made.pivots) for entry in next(iter(model.covar_module._plans._entries.values())))


@sparse
@pytest.mark.parametrize("name", [name for name in HARD if name != "eight_dimensions"])
def test_the_defaults_are_near_dense_cholesky(name):
    assert_near_dense(*hard(name))


@sparse
@pytest.mark.parametrize("name", ["tasks", "seasons", "groups"])
def test_the_walk_is_as_good_as_trying_all(name, monkeypatch):
    monkeypatch.setattr(graph, "_EXHAUSTIVE", 150)
    monkeypatch.setattr("gpytorch_kolesky._regression.neighbours.sites._EXHAUSTIVE", 0)
    assert_near_dense(*hard(name))


@sparse
def test_a_seasonal_forecast():
    _, kernel = HARD["seasons"](1)
    x = torch.arange(1460.0)[:, None]
    assert_near_dense(Model(x, draw(kernel, x), kernel), torch.arange(1460.0, 1825, 7)[:, None])


def test_the_rank_is_zero_where_it_does_not_pay_and_follows_the_hyperparameters():
    assert pivots_of(regression(3000, scaled(1.5, 0.1), 0.1).wrapped(gk.VecchiaKernel)) == 0
    model = hard("smooth")[0].wrapped(gk.VecchiaKernel)
    model.covar_module.lengthscale = 0.05
    assert pivots_of(model) == 0
    model.covar_module.lengthscale = 0.4
    assert pivots_of(model) > 100


@pytest.mark.parametrize("sparsity", [gk.Neighbors(8), gk.Radius(2.0)])
@pytest.mark.filterwarnings("ignore::gpytorch_kolesky.AccuracyWarning")
def test_the_gradient_with_a_low_rank_part_is_that_of_the_loss(sparsity):
    reference = hard("groups", 300)[0]
    reference.train_inputs[0][:9] = reference.train_inputs[0][9:18]
    reference.train_targets = torch.stack([reference.train_targets, torch.randn(300)])
    model = reference.wrapped(gk.VecchiaKernel, sparsity=sparsity, rank=37)
    gradient, start = model.gradient(), torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    direction, losses = torch.randn_like(start), []
    for step in (1e-5, -1e-5):
        torch.nn.utils.vector_to_parameters(start + step * direction, model.parameters())
        losses.append(model.loss())
    assert pivots_of(model) == 37
    torch.testing.assert_close((losses[0] - losses[1]) / 2e-5, gradient @ direction, rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", ["groups", "space_and_time", "smooth"])
def test_a_poor_loss_is_reported_with_its_size_and_remedy(name):
    reference = hard(name, 1500)[0]
    with pytest.warns(gk.AccuracyWarning, match="Raise `rank`") as caught:
        loss = reference.wrapped(gk.VecchiaKernel, rank=0).loss()
    with dense():
        error = (loss - reference.loss()).item()
    assert 0.3 < float(re.search(r"roughly ([\d.]+)", str(caught[0].message))[1]) / error < 2


@sparse
@pytest.mark.parametrize("name", ["groups", "space_and_time"])
def test_a_poor_prediction_is_reported(name):
    reference, x = hard(name, 2000)
    model = reference.wrapped(gk.VecchiaKernel, sparsity=gk.Neighbors(8), rank=0)
    with pytest.warns(gk.AccuracyWarning, match="means differ"):
        errors, _ = prediction_errors(model, reference, x)
    assert rms(errors) > 0.5


@sparse
def test_kriging_gives_covariances_samples_and_gradients():
    reference, x = hard("groups", 900, 6)
    x[1:3] = x[0] + torch.tensor([[0.01, 0, 0], [0, 0.02, 0]])
    x.requires_grad_()
    with dense():
        expected = reference.eval()(x)
    model = reference.wrapped(gk.VecchiaKernel).eval()
    ours = model(x)
    assert relative(ours.covariance_matrix, expected.covariance_matrix) < 0.05
    assert relative(ours.sample(torch.Size([4000])).T.cov(), expected.covariance_matrix) < 0.12
    (gradient,) = torch.autograd.grad((ours.mean + 20 * ours.variance).sum(), x)
    step = torch.tensor([1e-7, 0, 0])
    ahead, behind = (predict(model, x + sign * step) for sign in (1, -1))
    assert relative(gradient[:, 0], (ahead[0] - behind[0] + 20 * (ahead[1] - behind[1])) / 2e-7) < 1e-3


@sparse
@pytest.mark.slow
def test_derivatives_under_a_sum_over_axes():
    base = matern(2.5, 0.3, active_dims=[0]) + matern(2.5, 0.5, active_dims=[1, 2])
    kernel = gk.MeasurementKernel(base, [gk.D(), gk.D(0), gk.D(1)])
    rows = torch.cat([kernel.measure(torch.rand(320, 3), each) for each in kernel.operators])
    rows = rows[torch.randperm(len(rows))]
    assert_near_dense(Model(rows[:900], draw(kernel, rows[:900]), kernel), rows[900:], loss=0.05)


def test_the_preconditioner_follows_the_kernel(cg_iterations, iterative):
    hard("tasks", 1500)[0].wrapped(gk.PreconditionedKernel).loss()
    assert 0 < max(cg_iterations) <= 8


@pytest.mark.parametrize(("lengthscale", "noise"), [(0.05, 0.01), (0.2, 0.1), (1.0, 3.0)])
@pytest.mark.slow
def test_variances_at_many_points(lengthscale, noise):
    x = torch.rand(3000, 2)
    x, kernel = x[(x - 0.5).norm(dim=1) > 0.15], kernels.ScaleKernel(matern(1.5, lengthscale))
    reference, test = Model(x, draw(kernel, x, noise), kernel, noise), torch.rand(600, 2)
    with settings.max_cholesky_size(0):
        variance = predict(reference.wrapped(gk.VecchiaKernel), test)[1]
    with dense():
        assert rms(variance / predict(reference, test)[1] - 1) < 0.01


def test_a_bad_rank_is_refused():
    with pytest.raises(ValueError, match="rank must be at least 0"):
        gk.VecchiaKernel(matern(), rank=-1)
