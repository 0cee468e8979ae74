"""The tilted moments, against SciPy's quadrature of SciPy's densities."""

import numpy as np
import pytest
import torch
from gpytorch import likelihoods
from gpytorch.distributions import MultivariateNormal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import gpytorch_kolesky as gk
from gpytorch_kolesky._latent.density import LogDensity
from gpytorch_kolesky._latent.tilted import Tilted


class Sharp(likelihoods.Likelihood):
    """A user's own, and nearly a step."""

    def forward(self, f):
        return torch.distributions.Bernoulli(logits=1e3 * f)


def student(noise):
    return likelihoods.StudentTLikelihood().initialize(noise=noise, deg_free=3.0)


def beta(y, f):
    scale = np.log1p(np.e)
    return stats.beta.logpdf(y, 1 + scale * special.expit(f), 1 + scale * special.expit(-f))


# The likelihood, SciPy's log density, and for each target where that has a feature, and how wide.
CASES = {
    "probit": (likelihoods.BernoulliLikelihood, lambda y, f: special.log_ndtr((2 * y - 1) * f), {0: (0, 1)}),
    "step": (Sharp, lambda y, f: special.log_expit(1e3 * f), {1: (0, 1e-3)}),
    "poisson": (
        gk.PoissonLikelihood,
        lambda y, f: stats.poisson.logpmf(y, np.exp(f)),
        {0: (0, 1), 3: (1, 0.5), 100000: (11.5, 3e-3)},
    ),
    "softplus": (
        likelihoods.PoissonLikelihood,
        lambda y, f: stats.poisson.logpmf(y, np.logaddexp(0, f)),
        {0: (0, 1), 12: (12, 3)},
    ),
    "negative binomial": (
        lambda: gk.NegativeBinomialLikelihood().initialize(dispersion=0.25),
        lambda y, f: stats.nbinom.logpmf(y, 4, special.expit(np.log(4) - f)),
        {0: (0, 1), 500: (6, 0.5)},
    ),
    "gamma": (
        lambda: gk.GammaLikelihood().initialize(shape=3.0),
        lambda y, f: stats.gamma.logpdf(y, 3, scale=np.exp(f) / 3),
        {1e-3: (-7, 0.5), 40: (4, 0.5)},
    ),
    "binomial": (
        lambda: gk.BinomialLikelihood(50),
        lambda y, f: np.log(special.comb(50, y)) + y * special.log_ndtr(f) + (50 - y) * special.log_ndtr(-f),
        {0: (-2, 0.3), 20: (0, 0.2)},
    ),
    "student": (
        lambda: student(1e-4),
        lambda y, f: stats.t.logpdf(y, 3, f, 0.01),
        {2: (2, 0.01), 1e4: (0, 1)},
    ),
    "laplace": (
        lambda: likelihoods.LaplaceLikelihood().initialize(noise=0.04),
        lambda y, f: -np.abs(y - f) / 0.2 - np.log(0.4),
        {0.3: (0.3, 0.2), 9: (9, 0.2)},
    ),
    "beta": (likelihoods.BetaLikelihood, beta, {0.02: (0, 1), 0.6: (0, 1)}),
}


def moments(likelihood, y, mean, variance):
    y, mean, variance = (
        torch.as_tensor(each, dtype=torch.float64).reshape(-1) for each in (y, mean, variance)
    )
    return Tilted(LogDensity(likelihood, y, (), {}), torch.arange(len(y)), mean, variance, (mean, variance))


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=4)
@given(mean=st.floats(-4, 4), log_deviation=st.floats(-1.5, 1.5))
def test_moments_match_scipy(name, mean, log_deviation):
    make, log_density, targets = CASES[name]
    deviation = 10**log_deviation
    for y, (place, width) in targets.items():
        ours = [float(each) for each in moments(make(), y, mean, deviation**2).moments]
        spread, steps = np.sqrt(ours[2]), np.sinh(np.linspace(-7, 7, 20001))
        f = np.unique([place + width * steps, mean + deviation * steps / 20, ours[1] + spread * steps / 20])
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_density(y, f) + stats.norm.logpdf(f, mean, deviation), nan=-np.inf)
        weights = np.exp(logs - logs.max())
        total = integrate.trapezoid(weights, f)
        powers = [
            integrate.trapezoid(weights * ((f - ours[1]) / spread) ** k, f) / total for k in (1, 2, 3, 4)
        ]
        assert ours[0] == pytest.approx(logs.max() + np.log(total), abs=1e-5)
        assert powers[:2] == pytest.approx([0, 1], abs=2e-5)
        assert powers[2:] == pytest.approx([ours[3] / spread**3, ours[4] / spread**4], rel=1e-2, abs=1e-3)


def test_gradients_match_finite_differences():
    likelihood, y = student(0.1), torch.tensor([0.1, 2.0, -30.0])

    def of(mean, variance, raw_noise):
        return moments(likelihood, y, mean, variance).attached(mean, variance)

    mean, variance = torch.tensor([0.5, 0.0, 1.0]), torch.tensor([2.0, 0.3, 1.0])
    inputs = mean.requires_grad_(), variance.requires_grad_(), likelihood.raw_noise
    assert torch.autograd.gradcheck(of, inputs, eps=1e-4, atol=1e-5)


def test_rows_of_a_users_likelihood_are_integrated_as_our_own_are():
    class Own(gk.PoissonLikelihood):
        pass

    y, mean, variance = torch.poisson(10 ** (6 * torch.rand(50) - 2)), torch.randn(50), torch.rand(50) * 9
    ours, theirs = (moments(each, y, mean, variance).moments for each in (gk.PoissonLikelihood(), Own()))
    torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-8)


def test_log_marginal_scores_a_large_count():
    prediction = MultivariateNormal(torch.tensor([11.0]), torch.tensor([[0.25]]))
    score = gk.PoissonLikelihood().log_marginal(torch.tensor([100000]), prediction)
    # So large a count tells its rate, whose density is log-normal.
    assert score.item() == pytest.approx(stats.lognorm.logpdf(1e5, 0.5, scale=np.exp(11)), abs=1e-3)
