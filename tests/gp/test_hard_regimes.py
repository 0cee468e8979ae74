"""Where an approximation or a tolerance is at its limit: the answer is right, or there is a warning."""

import re

import pytest
import torch
from support import WRAPPERS, assert_predicts_like

import gpytorch_kolesky as gk
from benchmarks.common import Model, draw, prediction_errors, regression, rms, scaled


def estimate_in(caught):
    return float(re.search(r"roughly ([\d.]+)", str(caught.pop(gk.AccuracyWarning).message))[1])


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(("nu", "noise", "count"), [(None, 1e-6, 50), (None, 1e-8, 50), (2.5, 1e-8, 600)])
def test_variances_far_below_the_prior(wrapper, nu, noise, count):
    scale = 1e4  # lifts the variances above GPyTorch's floor
    reference = regression(1500, scaled(nu).initialize(outputscale=scale), scale * noise, dim=1)
    _, errors = prediction_errors(reference.wrapped(wrapper), reference, torch.rand(count, 1))
    assert rms(errors) < 0.08


@pytest.mark.parametrize(("dim", "lengthscale", "noise"), [(10, 1.2, 1e-3), (3, 0.3, 1e-6)])
def test_weak_screening_is_overcome_or_reported_with_its_size(dim, lengthscale, noise, request):
    reference, x = regression(1000, scaled(None, lengthscale), noise, dim), torch.rand(100, dim)
    assert_predicts_like(reference.wrapped(gk.VecchiaKernel), reference, x, deviations=1e-3, variance=1e-3)
    request.getfixturevalue("iterative")
    with pytest.warns(gk.AccuracyWarning, match="screen poorly") as caught:
        errors, _ = prediction_errors(
            reference.wrapped(gk.VecchiaKernel, rank=0, sparsity=gk.Neighbors(6)), reference, x
        )
    assert 0.4 < estimate_in(caught) / rms(errors) < 2.5


@pytest.mark.parametrize(("dim", "nu"), [(1, None), (2, 2.5), (3, 1.5)])
@pytest.mark.filterwarnings("error::gpytorch_kolesky.AccuracyWarning")
def test_good_screening_is_not_reported(dim, nu):
    reference = regression(1000, scaled(nu), 1e-3, dim)
    assert_predicts_like(reference.wrapped(gk.VecchiaKernel), reference, torch.rand(100, dim))


def test_targets_far_larger_than_the_model_expects(request):
    """Errors in posterior standard deviations grow with the targets, though the neighbours screen well."""
    x = 10 * torch.rand(1560, 2)
    y = 290 + 30 * x[:, 0].sin() * (x[:, 1] > 5) + 3 * torch.randn(len(x))
    reference, x = Model(x[60:], y[60:], scaled(2.5, 1.5)), x[:60]
    assert_predicts_like(reference.wrapped(gk.VecchiaKernel), reference, x, deviations=1e-3, variance=1e-3)
    request.getfixturevalue("iterative")
    assert_predicts_like(reference.wrapped(gk.VecchiaKernel, rank=0), reference, x)


@pytest.mark.filterwarnings("error::gpytorch_kolesky.AccuracyWarning")
@pytest.mark.slow
def test_a_forecast_that_needs_more_neighbours_than_the_data_do():
    """A rough term acts as noise on a trend, which then only all the data together can carry forward."""
    kernel, x = scaled(None, 1000.0).initialize(outputscale=25.0) + scaled(0.5, 1.0), torch.arange(2500.0)
    reference, ahead = Model(x, draw(kernel, x, 0.1), kernel, 0.1), torch.arange(2700.0, 3300, 10)
    model = reference.wrapped(gk.VecchiaKernel)
    assert_predicts_like(model, reference, x[::50] + 0.5)
    with pytest.warns(gk.AccuracyWarning, match="variances may differ") as caught:
        errors, excess = prediction_errors(model, reference, ahead)
    assert rms(errors) < 0.5 and 0.6 < estimate_in(caught) / 100 / excess.max() < 1.6
    # Farther from what the model expects, the means' error passes half a deviation too.
    model.set_train_data(targets=12 * reference.train_targets)
    reference.set_train_data(targets=12 * reference.train_targets)
    with pytest.warns(gk.AccuracyWarning, match="(means|variances may) differ") as caught:
        errors, _ = prediction_errors(model, reference, ahead)
    assert "means differ" in str(caught[0].message) and 0.6 < estimate_in(caught) / rms(errors) < 1.6
