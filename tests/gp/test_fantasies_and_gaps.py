"""Fantasies with a noise of their own, and targets that are missing, against the textbook's formulas."""

import pickle

import pytest
import torch
from gpytorch import likelihoods, means, settings
from support import WRAPPERS

import gpytorch_kolesky as gk
from benchmarks.common import Model, gradient_model, scaled

pytestmark = pytest.mark.parametrize("wrapper", WRAPPERS)


def textbook(kernel, x, y, noise, queries):
    cross = kernel(queries, x).to_dense()
    weights = torch.linalg.solve(kernel(x).to_dense() + torch.diag_embed(noise), cross.mT).mT
    return (weights @ y[..., None])[..., 0], kernel(queries, diag=True) - (weights * cross).sum(-1)


def assert_predicts(model, queries, expected):
    result = model.eval()(queries)
    for ours, theirs in zip((result.mean, result.variance), expected, strict=True):
        torch.testing.assert_close(ours, theirs.expand_as(ours), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_fantasies_keep_their_noise_through_generations_and_pickles(wrapper, batch):
    x, y, kernel, queries = torch.rand(36, 2), torch.randn(36), scaled(1.5), torch.rand(5, 2)
    y, noise = y.repeat(*batch, 1), torch.full((*batch, 36), 0.3)
    y[..., 30:], noise[..., 30:32], noise[..., 34:] = torch.randn(*batch, 6), torch.rand(*batch, 2) / 100, 2.0
    model = Model(x[:30], y.reshape(-1, 36)[0, :30], wrapper(kernel), 0.3).eval()
    for stop, is_given in [(32, True), (34, False), (36, True)]:
        model(queries)
        new = slice(stop - 2, stop)
        options = {"noise": noise[..., new]} if is_given else {}
        model = model.get_fantasy_model(x[new].expand(*batch, 2, 2), y[..., new], **options)
        expected = textbook(kernel, x[:stop], y[..., :stop], noise[..., :stop], queries)
        assert_predicts(model, queries, expected)
    assert_predicts(pickle.loads(pickle.dumps(model)), queries, expected)


def test_a_fantasy_is_differentiable_in_its_noise(wrapper):
    x, y, kernel, queries = torch.rand(22, 2), torch.randn(22), scaled(1.5), torch.rand(5, 2)
    noise, model = torch.tensor([0.01, 0.5], requires_grad=True), Model(x[:20], y[:20], wrapper(kernel), 0.3)
    model.eval()(queries)
    result = model.get_fantasy_model(x[20:], y[20:], noise=noise)(queries)
    mean, variance = textbook(kernel, x, y, torch.cat([torch.full((20,), 0.3), noise]), queries)
    ours, theirs = (
        torch.autograd.grad(total.sum(), noise) for total in (result.mean + result.variance, mean + variance)
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("noise", "message"), [([0.1, 0.1, 0.1], "one variance each"), ([0.1, -1.0], "cannot be negative")]
)
def test_a_fantasy_with_a_bad_noise_is_refused(wrapper, noise, message):
    model = Model(torch.rand(9, 2), torch.randn(9), wrapper(scaled(1.5))).eval()
    before = model(queries := torch.rand(2, 2))
    with pytest.raises(ValueError, match=message):
        model.get_fantasy_model(queries, torch.zeros(2), noise=torch.tensor(noise))
    assert_predicts(model, queries, (before.mean, before.variance))


def test_a_multitask_fantasy_says_that_it_takes_no_noise(wrapper):
    x = torch.rand(5, 1)
    model = gradient_model(x, torch.randn(5, 2), wrapper(gk.GradKernel(scaled()))).eval()
    model(x / 2)
    with pytest.warns(gk.AccuracyWarning, match="ignores the `noise`"):
        model.get_fantasy_model(x[:1] / 2, torch.zeros(1, 2), noise=torch.ones(1, 2))


@pytest.mark.parametrize("own_batch", [(), (3,)])
def test_fill_leaves_out_other_rows_in_each_member(wrapper, own_batch):
    x, y, queries, batch = torch.rand(30, 2), torch.randn(3, 30), torch.rand(3, 5, 2), torch.Size(own_batch)
    kernel, likelihood = scaled(1.5, batch_shape=batch), likelihoods.GaussianLikelihood(batch_shape=batch)
    model = Model(x, y, wrapper(kernel), mean=means.ZeroMean(), likelihood=likelihood.initialize(noise=0.1))
    for _ in range(2):  # the second time, other rows are missing from the same tensor
        y.normal_()[:2][torch.rand(2, 30) < 0.3] = torch.nan
        parts = [
            textbook(scaled(1.5), x[seen], own[seen], torch.full((int(seen.sum()),), 0.1), points)
            for own, seen, points in zip(y, ~y.isnan(), queries, strict=True)
        ]
        with settings.observation_nan_policy("fill"):
            assert_predicts(model, queries, map(torch.stack, zip(*parts, strict=True)))
