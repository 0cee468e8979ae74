"""LatentGP with an unwrapped kernel, against sampling, closed forms and finite differences."""

import copy
import io
import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch import likelihoods, settings
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import gpytorch_kolesky as gk
from benchmarks import common
from benchmarks.common import predict, scaled
from benchmarks.latent import Model, simulated
from gpytorch_kolesky._latent import propagation

pytestmark = pytest.mark.filterwarnings("error::gpytorch_kolesky.AccuracyWarning")

LIKELIHOODS = {
    "bernoulli": lambda n: likelihoods.BernoulliLikelihood(),
    "softplus poisson": lambda n: likelihoods.PoissonLikelihood(),
    "softplus negative binomial": lambda n: likelihoods.NegativeBinomialLikelihood(),
    "beta": lambda n: likelihoods.BetaLikelihood().initialize(scale=10.0),
    "student": lambda n: likelihoods.StudentTLikelihood().initialize(noise=0.1, deg_free=3.0),
    "laplace": lambda n: likelihoods.LaplaceLikelihood().initialize(noise=0.1),
    "poisson": lambda n: gk.PoissonLikelihood(),
    "negative binomial": lambda n: gk.NegativeBinomialLikelihood(),
    "gamma": lambda n: gk.GammaLikelihood().initialize(shape=2.0),
    "binomial": lambda n: gk.BinomialLikelihood(torch.arange(n) % 7),
    "mixed": lambda n: gk.MixedLikelihood(
        [likelihoods.GaussianLikelihood(), likelihoods.BernoulliLikelihood(), gk.GammaLikelihood()],
        torch.arange(n) % 3,
    ),
}


class Normal(likelihoods.Likelihood):
    """Gaussian, but not known to be: EP is then exact."""

    def __init__(self, noise):
        super().__init__()
        self.log_noise = torch.nn.Parameter(torch.tensor(math.log(noise)))

    def forward(self, f, weights=1.0):
        return torch.distributions.Normal(f, (self.log_noise.exp() / weights).sqrt())


def finite_differences(model, function, step=1e-4):
    start, slopes = parameters_to_vector(model.parameters()).detach(), []
    for move in step * torch.eye(len(start)):
        values = []
        for point in (start + move, start - move, start):
            vector_to_parameters(point, model.parameters())
            values.append(function().item())
        slopes.append((values[0] - values[1]) / (2 * step))
    return torch.tensor(slopes)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_matches_importance_sampling(name):
    model = simulated(LIKELIHOODS[name](8), 8, dim=1)
    found, x, y = model._approximation(), model.train_inputs[0], model.train_targets
    with torch.no_grad():
        prior = torch.distributions.MultivariateNormal(torch.zeros(8), model.covar_module(x).to_dense())
        precision = prior.precision_matrix + torch.diag(1 / found.pseudo_noise)
        proposal = torch.distributions.MultivariateNormal(found.mean, precision_matrix=precision / 1.7)
        f = proposal.sample((100_000,))
        logs = prior.log_prob(f) + model.likelihood(f).log_prob(y).sum(1) - proposal.log_prob(f)
    weights = logs.softmax(0)
    mean = weights @ f
    variance = weights @ (f - mean).square()
    assert -8 * model.loss().item() == pytest.approx(logs.logsumexp(0).item() - math.log(len(f)), abs=0.04)
    assert ((found.mean - mean) / variance.sqrt()).abs().max() < 0.04
    assert (found.variance / variance - 1).abs().max() < (0.2 if name == "student" else 0.05)


@pytest.mark.parametrize("name", ["bernoulli", "student", "beta", "negative binomial", "mixed"])
def test_gradient_is_the_loss_s_own(name):
    model = simulated(LIKELIHOODS[name](40), 40)
    torch.testing.assert_close(model.gradient(), finite_differences(model, model.loss), rtol=2e-3, atol=2e-5)


@pytest.mark.parametrize("noise", [1e-8, 0.1, 1e4])
def test_is_exact_for_a_gaussian_in_disguise(noise):
    exact, x = common.regression(60, noise=noise), torch.rand(9, 2)
    model = Model(*exact.train_inputs, exact.train_targets, Normal(noise), exact.covar_module)
    assert model.loss().item() == pytest.approx(exact.loss().item(), abs=1e-6)
    torch.testing.assert_close(model.gradient()[1:], exact.gradient()[1:], rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(predict(model, x), predict(exact, x), rtol=1e-5, atol=1e-6)


def test_with_a_gaussian_likelihood_it_is_the_gaussian_model():
    exact, x = common.regression(60), torch.rand(9, 2)
    model = Model(*exact.train_inputs, exact.train_targets, exact.likelihood, exact.covar_module)
    assert model.loss() == exact.loss() and model.state_dict().keys() == exact.state_dict().keys()
    torch.testing.assert_close(predict(model, x), predict(exact, x), rtol=0, atol=0)


def test_the_likelihoods_arguments_reach_predictions():
    exact, x = common.regression(30, noise=0.025), torch.rand(9, 2)
    model = Model(*exact.train_inputs, exact.train_targets, Normal(0.1), exact.covar_module)

    mll = gk.LatentMarginalLogLikelihood(model.likelihood, model)
    mll(model(*model.train_inputs), model.train_targets, weights=torch.full((30,), 4.0))
    torch.testing.assert_close(predict(model, x), predict(exact, x))


def test_cavities_leave_one_out():
    model = simulated(gk.PoissonLikelihood(), 50)
    (x,), y, found = model.train_inputs, model.train_targets, model._approximation()
    others = Model(x[1:], y[1:], model.likelihood, model.covar_module).eval()(x[:1])
    ours = found.cavity_mean[0], found.cavity_variance[0], found.log_density[0]
    theirs = others.mean[0], others.variance[0], model.likelihood.log_marginal(y[:1], others)[0]
    torch.testing.assert_close(ours, theirs, rtol=0.05, atol=0.02)


@pytest.mark.parametrize("name", ["bernoulli", pytest.param("student", marks=pytest.mark.slow)])
def test_predictions_are_differentiable(name):
    model, x = simulated(LIKELIHOODS[name](30), 30).eval(), torch.rand(3, 2, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: (model(x).mean, model(x).variance), x)

    def summary():
        return (prediction := model(x)).mean.sum() + prediction.variance.sum()

    with settings.detach_test_caches(False):
        gradient = parameters_to_vector(torch.autograd.grad(summary(), list(model.parameters())))
    torch.testing.assert_close(gradient, finite_differences(model, summary, 1e-3), rtol=5e-3, atol=1e-3)


def test_sites_start_warm(monkeypatch):
    model, calls, at = simulated(likelihoods.BernoulliLikelihood()), [], propagation.Sweep.at
    monkeypatch.setattr(propagation.Sweep, "at", lambda *args: calls.append(1) or at(*args))
    cold, sweeps = model.loss(), len(calls)
    assert model.loss().item() == pytest.approx(cold.item(), abs=1e-10)
    assert sweeps > 4 and len(calls) == sweeps + 2


def test_unsettled_sweeps_warn(monkeypatch):
    monkeypatch.setattr(propagation, "MOST_SWEEPS", 2)
    with pytest.warns(gk.AccuracyWarning, match="did not settle"):
        simulated(likelihoods.BernoulliLikelihood()).loss()


def test_state_dicts_pickles_and_copies_predict_alike():
    model, x = simulated(LIKELIHOODS["student"](50), 50).fit(3), torch.rand(9, 2)
    wanted, file = predict(model, x), io.BytesIO()
    fresh = Model(*model.train_inputs, model.train_targets, likelihoods.StudentTLikelihood(), scaled(1.5))
    predict(fresh, x)
    fresh.load_state_dict(model.state_dict())
    torch.save(model, file)
    assert b"_latent" not in file.getvalue()
    for twin in (fresh, copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        torch.testing.assert_close(predict(twin, x), wanted, rtol=0, atol=0)
        assert twin.train().loss().isfinite()


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.covar_module.initialize(outputscale=3.0),
        lambda model: setattr(model.covar_module.base_kernel, "nu", 0.5),
        lambda model: model.likelihood.trials.add_(2),
        lambda model: model.train_targets.zero_(),
    ],
)
def test_a_change_in_eval_mode_is_seen(change):
    model, x = simulated(LIKELIHOODS["binomial"](30), 30), torch.rand(9, 2)
    predict(model, x)
    change(model)
    torch.testing.assert_close(predict(model, x), predict(copy.deepcopy(model), x))


def test_missing_targets_are_left_out():
    whole, x = simulated(gk.GammaLikelihood(), 40), torch.rand(9, 2)
    y = whole.train_targets.clone()
    y[:10] = math.nan
    model = Model(*whole.train_inputs, y, whole.likelihood, whole.covar_module)
    part = Model(whole.train_inputs[0][10:], y[10:], whole.likelihood, whole.covar_module)
    with pytest.raises(ValueError, match=r"row 0 is NaN.*mask"):
        model.loss()
    with settings.observation_nan_policy("mask"):
        torch.testing.assert_close(40 * model.gradient(), 30 * part.gradient())
        torch.testing.assert_close(predict(model, x), predict(part, x))


def test_a_batch_is_its_members():
    x, y, shape = torch.rand(30, 2), torch.rand(2, 30) + 0.1, torch.tensor([[1.0], [5.0]])
    likelihood = gk.GammaLikelihood(batch_shape=(2,)).initialize(shape=shape)
    model = Model(x, y, likelihood, scaled(1.5, batch_shape=torch.Size([2])))
    members = [Model(x, y[i], gk.GammaLikelihood().initialize(shape=shape[i]), scaled(1.5)) for i in range(2)]
    torch.testing.assert_close(model.loss(), members[0].loss() + members[1].loss())
    torch.testing.assert_close(model.gradient()[1], members[1].gradient()[0])
    torch.testing.assert_close([each[1] for each in predict(model, x[:5])], list(predict(members[1], x[:5])))


def test_a_fantasy_is_the_model_of_all_the_data():
    whole, new = simulated(gk.PoissonLikelihood(), 30), torch.rand(9, 2)
    (x,), y = whole.train_inputs, whole.train_targets
    part = Model(x[:25], y[:25], whole.likelihood, whole.covar_module).eval()
    torch.testing.assert_close(predict(part.get_fantasy_model(x[25:], y[25:]), new), predict(whole, new))
    assert len(part.train_targets) == 25


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("bernoulli", -1),
        ("poisson", 2.5),
        ("softplus poisson", -1),
        ("gamma", 0),
        ("beta", 1),
        ("binomial", 5),
        ("student", math.inf),
        ("mixed", 2),
    ],
)
def test_an_impossible_target_is_named(name, target):
    model = simulated(LIKELIHOODS[name](12), 12)
    model.train_targets[4] = target
    for call in (model.loss, lambda: predict(model, torch.rand(2, 2))):
        with pytest.raises(ValueError, match="row 4 is"):
            call()


def test_a_support_may_move_with_the_latent_value():
    class Rounded(likelihoods.Likelihood):
        def forward(self, f):
            return torch.distributions.Uniform(f - 0.5, f + 0.5)

    model = Model(torch.zeros(1, 1), torch.tensor([9.0]), Rounded(), scaled())
    assert -model.loss().item() == pytest.approx(torch.special.log_ndtr(torch.tensor(-8.5)).item(), abs=1e-3)


def test_scoring_a_prediction_leaves_the_model_as_it_was():
    model, x = simulated(Normal(0.1), 30), torch.rand(5, 2)
    before = predict(model, x)
    gk.LatentMarginalLogLikelihood(model.likelihood, model)(
        model(x), torch.zeros(5), weights=torch.ones(5) * 9
    )
    torch.testing.assert_close(predict(model, x), before)


@pytest.mark.parametrize(
    ("rows", "likelihood", "message"),
    [
        ((5, 1), likelihoods.BernoulliLikelihood, "trailing dimension"),
        ((5,), lambda: likelihoods.BernoulliLikelihood, "an instance"),
        ((5,), lambda: likelihoods.SoftmaxLikelihood(num_classes=3, mixing_weights=False), "Dirichlet"),
        ((5,), lambda: gk.BinomialLikelihood([1, 2]), "one for each row"),
        ((5,), lambda: gk.BinomialLikelihood([1, 2.5]), "2.5 in row 1"),
        ((5,), lambda: gk.MixedLikelihood([gk.PoissonLikelihood()], [0, 0, 1, 0, 0]), "counts from 0"),
        ((10**6,), likelihoods.BernoulliLikelihood, "Wrap the whole kernel"),
    ],
)
def test_misuse_names_the_remedy(rows, likelihood, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Model(torch.rand(rows[0], 1), torch.ones(rows), likelihood(), scaled()).loss()


def test_priors_count():
    model, prior = simulated(gk.GammaLikelihood(), 20), gpytorch.priors.GammaPrior(2.0, 1.0)
    other = Model(
        *model.train_inputs, model.train_targets, gk.GammaLikelihood(shape_prior=prior), scaled(1.5)
    )
    other = pickle.loads(pickle.dumps(other))
    torch.testing.assert_close(20 * (model.loss() - other.loss()), prior.log_prob(other.likelihood.shape[0]))
