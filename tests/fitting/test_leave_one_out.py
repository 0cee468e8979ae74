"""`leave_one_out`, against conditioning on the other rows one by one."""

import gpytorch
import numpy as np
import pytest
import torch
from support import WRAPPERS

import gpytorch_kolesky as gk
from benchmarks.common import Model, dense, draw, regression, scaled


@torch.no_grad()
def by_definition(model, rows):
    """The latent mean and variance, and the target's log density, at these of the flattened rows."""
    prior, y = model.train()(*model.train_inputs), model.train_targets.flatten()
    latent, noisy, found = prior.covariance_matrix, model.likelihood(prior).covariance_matrix, []
    for row in rows:
        rest = y.isfinite() & (torch.arange(len(y)) != row)
        weights = torch.linalg.solve(
            noisy[rest][:, rest], torch.stack([latent[rest, row], noisy[rest, row]], 1)
        )
        mean, target = prior.loc[row] + (y - prior.loc)[rest] @ weights
        spread = noisy[row, row] - noisy[row, rest] @ weights[:, 1]
        density = torch.distributions.Normal(target, spread.sqrt()).log_prob(y[row])
        found.append([mean, latent[row, row] - latent[row, rest] @ weights[:, 0], density])
    return torch.tensor(found).T


def stacked(result, rows):
    return torch.stack([each.flatten()[rows] for each in (result.mean, result.variance, result.log_density)])


@pytest.mark.parametrize("wrapper", [None, *WRAPPERS])
def test_few_rows_are_exact_and_missing_targets_are_skipped(wrapper):
    model, rows = regression(60), [0, 7, 59]
    model.mean_module.constant, model.train_targets[5] = 0.7, torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        found = gk.leave_one_out(model.wrapped(wrapper) if wrapper else model)
    torch.testing.assert_close(stacked(found, rows), by_definition(model, rows), atol=1e-6, rtol=1e-5)
    assert stacked(found, 5).isnan().all() and model.training


def test_tasks_with_correlated_noise():
    kernel = gpytorch.kernels.MultitaskKernel(scaled(1.5), 2)
    mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, rank=1)
    model = Model(torch.rand(30, 2), torch.randn(30, 2), kernel, mean=mean, likelihood=likelihood)
    found = gk.leave_one_out(model)
    assert found.mean.shape == (30, 2)
    torch.testing.assert_close(stacked(found, [0, 1, 33]), by_definition(model, [0, 1, 33]))


@pytest.mark.parametrize(("noise", "copies"), [(1e-4, 1), (1.0, 1), (0.1, 2)])
@pytest.mark.slow
def test_many_rows_are_near_dense_algebra(noise, copies, iterative):
    x, kernel = torch.rand(900 // copies, 2).repeat(copies, 1), scaled(1.5)
    model = Model(x, draw(kernel, x, noise), kernel, noise)
    with dense():
        exact = gk.leave_one_out(model)
    found = gk.leave_one_out(model.wrapped(gk.VecchiaKernel))
    assert 0 < ((found.mean - exact.mean) / exact.variance.sqrt()).abs().max() < 0.1
    torch.testing.assert_close(found.variance, exact.variance, rtol=0.03, atol=0)
    assert abs((found.log_density - exact.log_density).mean()) < 1e-3


def test_counts_against_a_model_without_the_row():
    x = torch.rand(60, 1)
    y = torch.poisson((2 + torch.sin(6 * x[:, 0])).exp())
    model = gk.GP(x, y, likelihood="poisson")
    found = gk.leave_one_out(model)
    model.set_train_data(x[1:], y[1:], strict=False)
    expected = model.eval()(x[:1])
    assert abs(found.mean[0] - expected.mean) < 0.05 * expected.stddev
    np.testing.assert_allclose(
        found.variance[0], expected.variance.item(), rtol=0.1
    )  # a cavity keeps the other sites


@pytest.mark.parametrize(("rank", "copies"), [(None, 1), (30, 2)])
def test_gpytorchs_pseudo_likelihood_and_its_gradient(rank, copies, monkeypatch):
    x, kernel = torch.rand(900 // copies, 2).repeat(copies, 1), scaled(1.5, 0.1)
    exact = Model(x, draw(kernel, x, 0.03), scaled(1.5, 0.15), 0.05)
    found = []
    for model in (exact, exact.wrapped(gk.VecchiaKernel, rank=rank)):
        value = gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model)(
            model(x), model.train_targets
        )
        gradient = torch.autograd.grad(value, list(model.parameters()))
        found.append(torch.cat([each.flatten() for each in (value, *gradient)]))
        # The dense factor must not be asked for.
        monkeypatch.setattr("gpytorch_kolesky._operators.definite.dense_cholesky", None)
    torch.testing.assert_close(*found, atol=3e-3, rtol=0.03)
