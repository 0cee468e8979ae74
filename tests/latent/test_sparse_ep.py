"""LatentGP through VecchiaKernel, against the same model with the kernel unwrapped."""

import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import LinearKernel, ScaleKernel
from gpytorch.likelihoods import BernoulliLikelihood, LaplaceLikelihood, StudentTLikelihood
from linear_operator.utils.warnings import PerformanceWarning
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import gpytorch_kolesky as gk
from benchmarks.common import draw, matern, predict, scaled
from benchmarks.latent import Model, errors_beside_dense, held_out, simulated

pytestmark = [
    pytest.mark.filterwarnings("error::gpytorch_kolesky.AccuracyWarning"),
    pytest.mark.usefixtures("iterative"),
]
slow = pytest.mark.slow


def student(noise=0.1):
    return StudentTLikelihood().initialize(noise=noise, deg_free=3.0)


def groups(n):
    x = torch.cat([torch.rand(n, 2), torch.randint(12, (n, 1))], 1)
    kernel = scaled(1.5, 0.2, active_dims=[0, 1]) + scaled(None, 0.01, active_dims=[2])
    return simulated(BernoulliLikelihood(), kernel=kernel, x=x)


def gradients(n):
    x, kernel, likelihood = (
        torch.rand(n // 3, 2),
        ScaleKernel(gk.GradKernel(matern(2.5, 0.4))),
        LaplaceLikelihood(),
    )
    with torch.no_grad():
        y = likelihood(draw(kernel, x, 1e-8)).sample().reshape(-1, 3)
    return Model(x, y, likelihood, kernel, gpytorch.means.ConstantMeanGrad())


def monotone(n):
    is_slope = torch.arange(n) % 2
    x = torch.cat([torch.rand(n, 2), 1 - is_slope[:, None], is_slope[:, None]], 1)
    kernel = ScaleKernel(gk.MeasurementKernel(matern(2.5, 0.5), [gk.D(), gk.D(0)]))
    likelihood = gk.MixedLikelihood(
        [gpytorch.likelihoods.GaussianLikelihood(), BernoulliLikelihood()], is_slope
    )
    y = torch.where(is_slope == 1, 1.0, x[:, 0] + 0.5 * torch.randn(n))
    return Model(x, y, likelihood, kernel, gpytorch.means.ZeroMean())


def missing(n):
    model = simulated(gk.NegativeBinomialLikelihood(), n)
    model.train_targets[::3] = math.nan
    return model


CASES = {
    "labels": lambda n: simulated(BernoulliLikelihood(), n),
    "outliers": lambda n: simulated(student(), n),
    "smooth": lambda n: simulated(gk.PoissonLikelihood(), n, scaled(None, 0.3)),
    "repeats": lambda n: simulated(gk.GammaLikelihood(), x=torch.rand(n // 4, 2).repeat(4, 1)),
    "sphere": lambda n: simulated(gk.PoissonLikelihood(), x=torch.nn.functional.normalize(torch.randn(n, 3))),
    "eight dimensions": lambda n: simulated(BernoulliLikelihood(), n, scaled(2.5, 1.0), dim=8),
    "trend": lambda n: simulated(BernoulliLikelihood(), n, scaled(1.5, 0.1) + LinearKernel()),
    "groups": groups,
    "gradients": gradients,
    "monotone": monotone,
    "missing": missing,
}


@pytest.mark.parametrize(
    "name",
    [name if name in ("labels", "smooth", "repeats") else pytest.param(name, marks=slow) for name in CASES],
)
def test_matches_dense(name):
    model = CASES[name](300)
    x = model.train_inputs[0][:20].clone()
    x[:, :2] += 0.02
    with settings.observation_nan_policy("mask"):
        errors = errors_beside_dense(model, x)
    assert all(error < limit for error, limit in zip(errors, (1e-3, 0.05, 0.05, 0.03), strict=True)), errors


@slow
def test_matches_dense_on_two_thousand_labels():
    model = simulated(BernoulliLikelihood(), 2000, scaled(1.5, 0.1).initialize(outputscale=4.0))
    errors = errors_beside_dense(model, torch.rand(500, 2))
    assert all(error < limit for error, limit in zip(errors, (1e-3, 0.05, 0.05, 0.03), strict=True)), errors


@slow
def test_matches_dense_on_large_counts():
    """They nearly fix the latent values, so the loss feels the neighbours' own error."""
    x = torch.rand(1500, 2)
    model = Model(x, torch.poisson(1e5 * wave(x).exp()), gk.PoissonLikelihood(), scaled(2.5, 0.2))
    errors = errors_beside_dense(model, torch.rand(200, 2))
    assert all(error < limit for error, limit in zip(errors, (3e-3, 0.01, 0.3, 0.03), strict=True)), errors


@slow
def test_large_counts_do_not_feel_the_nugget_unless_it_warns():
    x, kernel = torch.rand(600, 2), scaled(2.5, 3.0).initialize(outputscale=100.0)
    model = Model(x, torch.poisson(1e5 * wave(x).exp()), gk.PoissonLikelihood(), kernel)
    assert abs(model.wrapped(gk.VecchiaKernel).loss() - model.loss()) < 1e-3
    model.set_train_data(targets=torch.poisson(1e8 * wave(x).exp()))
    with pytest.warns(gk.AccuracyWarning, match="too precise"):
        model.wrapped(gk.VecchiaKernel).loss()


@pytest.mark.parametrize("rank", [0, 20])
@slow
def test_gradient_is_the_loss_s_own_where_sites_are_cut(rank):
    model = simulated(student(0.01), 200).wrapped(gk.VecchiaKernel, sparsity=gk.Neighbors(8), rank=rank)
    model.loss()
    start, gradient, losses = parameters_to_vector(model.parameters()).detach(), model.gradient(), []
    assert (model._sites[0, 0] < 1e-3).any()
    for move in 1e-3 * torch.cat([torch.eye(len(start)), -torch.eye(len(start))]):
        vector_to_parameters(start + move, model.parameters())
        model.loss()
        losses.append(model.loss().item())
    up, down = torch.tensor(losses).chunk(2)
    torch.testing.assert_close(gradient, (up - down) / 2e-3, rtol=5e-3, atol=5e-5)


@slow
def test_cavities_match_dense():
    model = simulated(BernoulliLikelihood(), 800, scaled(2.5, 0.2).initialize(outputscale=9.0))
    ours, exact = model.wrapped(gk.VecchiaKernel)._approximation(), model._approximation()
    assert ((ours.cavity_mean - exact.cavity_mean) / exact.cavity_variance.sqrt()).abs().max() < 0.05
    assert (ours.cavity_variance / exact.cavity_variance - 1).abs().max() < 0.03


def test_a_diagonal_from_forward_parts_repeats():
    class Overdispersed(Model):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(
                self.mean_module(x), self.covar_module(x).add_jitter(0.3)
            )

    x = torch.rand(60, 2).repeat(2, 1)
    model = Overdispersed(x, torch.poisson(torch.full((120,), 3.0)), gk.PoissonLikelihood(), scaled(1.5))
    assert max(errors_beside_dense(model, torch.rand(9, 2))) < 0.02


def wave(x):
    return torch.sin(6 * x[:, 0])


HARD = {  # the likelihood, the targets, the prior's variance, and what the latent mean must satisfy
    "separated": (BernoulliLikelihood, lambda x: x[:, 0] > 0.5, 1e4, lambda f, x: f * (x[:, 0] - 0.5) > -0.1),
    "all ones": (BernoulliLikelihood, lambda x: torch.ones(len(x)), 100.0, lambda f, x: f > 3),
    "all zeros": (gk.PoissonLikelihood, lambda x: torch.zeros(len(x)), 100.0, lambda f, x: f < -4),
    "large counts": (
        gk.PoissonLikelihood,
        lambda x: torch.poisson(1e5 * wave(x).exp()),
        1.0,
        lambda f, x: (f - math.log(1e5) - wave(x)).abs() < 0.1,
    ),
    "gross outliers": (
        lambda: student(1e-3),
        lambda x: wave(x) + 0.03 * torch.randn(len(x)) + 1e6 * (torch.arange(len(x)) % 10 == 0),
        1.0,
        lambda f, x: (f - wave(x)).abs() < 0.2,
    ),
}


@slow
@pytest.mark.parametrize("is_wrapped", [False, True])
@pytest.mark.parametrize("name", HARD)
def test_hard_data_give_a_sensible_answer(name, is_wrapped):
    (likelihood, targets, variance, holds), x = HARD[name], torch.rand(400, 2)
    model = Model(x, targets(x), likelihood(), scaled(1.5, 0.7).initialize(outputscale=variance))
    model, new = model.wrapped(gk.VecchiaKernel) if is_wrapped else model, 0.1 + 0.8 * torch.rand(50, 2)
    assert model.gradient().isfinite().all()
    mean, variances = predict(model, new)
    assert holds(mean, new).all() and ((variances > 0) & (variances < variance)).all()


@slow
def test_training_recovers_the_likelihoods_parameter():
    likelihood = gk.NegativeBinomialLikelihood().initialize(dispersion=0.2)
    x = torch.rand(1500, 2)
    with torch.no_grad():
        y = likelihood(2 + draw(scaled(1.5, 0.3), x, 1e-8)).sample()
    model = Model(x, y, gk.NegativeBinomialLikelihood(), gk.VecchiaKernel(scaled(1.5, 0.7))).fit(30)
    assert model.likelihood.dispersion.item() == pytest.approx(0.2, rel=0.2)


@slow
@pytest.mark.parametrize("likelihood", [BernoulliLikelihood, gk.PoissonLikelihood, student])
def test_intervals_cover_the_latent_function(likelihood):
    covered, kernel = [], scaled(1.5, 0.1).initialize(outputscale=3.0)
    for _ in range(20):
        x = torch.rand(500, 2)
        f = draw(kernel, x, 1e-8)
        model = Model(x[:300], likelihood()(f[:300]).sample(), likelihood(), gk.VecchiaKernel(kernel))
        mean, variance = predict(model, x[300:])
        covered.append(((mean - f[300:]).abs() < 1.96 * variance.sqrt()).double().mean().item())
    assert 0.93 < sum(covered) / 20 < 0.97 and min(covered) > 0.8


def test_float32_predictions_are_differentiable_and_survive_a_pickle():
    model, x = simulated(gk.PoissonLikelihood(), 150).wrapped(gk.VecchiaKernel), torch.rand(5, 2)
    slopes = []
    for each, at in ((model, x), (pickle.loads(pickle.dumps(model)).float(), x.float())):
        assert each.loss().dtype == at.dtype
        prediction = each.eval()(at.requires_grad_())
        slopes.append(torch.autograd.grad(prediction.mean.sum() + prediction.variance.sum(), at)[0].double())
        assert each.likelihood(prediction).mean.dtype == at.dtype
        x = x.detach()
    torch.testing.assert_close(*slopes, rtol=1e-2, atol=1e-3)


def test_the_loss_is_the_same_in_inference_mode():
    model = simulated(student(), 100).wrapped(gk.VecchiaKernel)
    with torch.inference_mode():
        loss = model.loss().item()
    assert model.loss().item() == pytest.approx(loss, abs=1e-5) and model.gradient().isfinite().all()


def test_poor_screening_warns():
    model = simulated(gk.BinomialLikelihood(1000), 200, scaled(None, 1.0), dim=6)
    with pytest.warns(gk.AccuracyWarning, match="screen poorly"):
        model.wrapped(gk.VecchiaKernel, sparsity=gk.Neighbors(3), rank=0).loss()


def test_a_slow_way_is_reported(monkeypatch):
    monkeypatch.setattr("gpytorch_kolesky._latent.approximation.is_large", lambda rows: True)
    with pytest.warns(PerformanceWarning, match="is dense"):
        simulated(BernoulliLikelihood(), 60).wrapped(gk.PreconditionedKernel).loss()


@slow
@pytest.mark.parametrize(("name", "limit"), [("cloud mask", 0.156), ("tree counts", 0.4125)])
def test_public_data(name, limit, data):
    assert held_out(name, data)[0] < limit
