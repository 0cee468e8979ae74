"""`fit`, against dense maximum likelihood that shares no code with it."""

import copy
import math
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from hypothesis import given, settings
from hypothesis import strategies as st
from support import WRAPPERS, run_python

import gpytorch_kolesky as gk
from benchmarks.common import Model, dense, draw, scaled
from benchmarks.fitting.dense import Dense, field, flat, maximum, parameters_of


def plain(x, y, kernel=None, **options):
    """With all of GPyTorch's defaults."""
    kernel = kernel or kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=x.shape[-1]))
    return Model(x, y, kernel, **{"likelihood": likelihoods.GaussianLikelihood(), **options})


def sample(rows=100, dim=2, noise=0.1):
    x = torch.rand(rows, dim)
    return x, draw(scaled(1.5, 0.2), x, noise)


def assert_at_maximum(model):
    """L-BFGS on GPyTorch's own dense loss gains next to nothing."""
    model.train()
    with dense():
        before = model.loss().item()
        gained = before - model.fit(10).loss().item()
    assert gained * model.train_targets.numel() < 0.01


@pytest.mark.parametrize("reml", [False, True])
def test_estimates_errors_and_likelihood_are_the_dense_ones(reml):
    x, covariates, y = field(0, 200)
    fit, truth = gk.fit(gk.GP(x, y, covariates=covariates), reml=reml), maximum(x, covariates, y, reml)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(truth.log_likelihood, abs=1e-3)
    misses = flat(fit.estimates) - np.concatenate([truth.parameters, truth.coefficients])
    assert np.abs(misses / truth.errors()).max() < 0.03
    np.testing.assert_allclose(flat(fit.standard_errors), truth.errors(), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "lengthscale", "noise"), [(0, 0.1, 0.05), (1, 0.4, 2.0)])
def test_reml_on_2000_points(seed, lengthscale, noise):
    x, covariates, y = field(seed, 2000, lengthscale, noise)
    fit = gk.fit(gk.GP(x, y, covariates=covariates), reml=True)
    truth = Dense(x, covariates, y, parameters_of(fit), reml=True)
    assert truth.distances().max() < 0.1
    np.testing.assert_allclose(flat(fit.standard_errors), truth.errors(), rtol=0.1)


@pytest.mark.parametrize(
    ("copies", "reml"),
    [(3, False), *(pytest.param(1, each, marks=pytest.mark.slow) for each in (False, True))],
)
def test_the_vecchia_likelihood_and_its_information(copies, reml, iterative):
    x, covariates, y = field(2, 600, 0.1, 0.05, copies)
    fit = gk.fit(gk.GP(x, y, covariates=covariates), reml=reml)
    truth = Dense(x, covariates, y, parameters_of(fit), reml)
    assert truth.distances().max() < 0.2
    assert fit.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.5)
    # Under REML it is the observed information, which differs from the expected by chance.
    np.testing.assert_allclose(flat(fit.standard_errors), truth.errors(), rtol=0.2 if reml else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("copies", "reml"), [(1, False), (2, True)])
def test_under_heavy_noise_the_fit_is_the_exact_one(copies, reml, iterative):
    """The Vecchia likelihood's own maximum is over a standard error away."""
    x, covariates, y = field(2, 2000, 0.4, 2.0, copies)
    fit = gk.fit(gk.GP(x, y, covariates=covariates), reml=reml)
    truth = Dense(x, covariates, y, parameters_of(fit), reml)
    assert fit.converged and truth.distances().max() < 0.05
    np.testing.assert_allclose(flat(fit.standard_errors), truth.errors(), rtol=0.05)


@pytest.mark.slow
def test_a_fit_with_no_room_for_its_check_warns(iterative, monkeypatch):
    monkeypatch.setattr("gpytorch_kolesky._fitting.objective.gaussian._BYTES", 1e12)
    x, covariates, y = field(2, 600, 0.1, 0.05)
    with pytest.warns(gk.AccuracyWarning, match="estimates are the Vecchia approximation's"):
        assert gk.fit(gk.GP(x, y, covariates=covariates)).converged


@pytest.mark.slow
def test_a_sample_of_the_blocks_leads_to_the_same_maximum(iterative, monkeypatch):
    """One covariate is in a single row, which the sample may lack."""
    x, covariates, y = field(3, 900, 0.1)
    covariates = np.column_stack([covariates, np.arange(900) == 5])
    whole = gk.fit(gk.GP(x, y, covariates=covariates))
    monkeypatch.setattr("gpytorch_kolesky._fitting.objective.gaussian._FEWEST_BLOCKS", 50)
    thinned = gk.fit(gk.GP(x, y, covariates=covariates))
    assert np.abs((flat(whole.estimates) - flat(thinned.estimates)) / flat(whole.standard_errors)).max() < 0.1


@settings(max_examples=2)
@given(st.lists(st.floats(-6, 6), min_size=4, max_size=4), st.floats(-1e5, 1e5))
def test_units_and_offsets_change_nothing(logs, offset):
    (x, covariates, y), (east, north, height, weight) = field(1, 80), 10 ** np.array(logs)
    base = gk.fit(gk.GP(x, y, covariates=covariates))
    other = gk.fit(
        gk.GP((x + offset) * [east, north], (y + offset) * height, covariates=(covariates + offset) * weight)
    )
    factors = np.array([height**2, height**2, east, north, np.nan, height / weight, height / weight])
    for found in ("estimates", "standard_errors"):
        ratios = flat(getattr(other, found)) / flat(getattr(base, found)) / factors
        np.testing.assert_allclose(np.delete(ratios, 4), 1, rtol=1e-2)
    assert other.log_likelihood + 80 * math.log(height) == pytest.approx(base.log_likelihood, abs=2e-3)


@pytest.mark.parametrize(
    ("wrapper", "dtype"),
    [(lambda kernel: kernel, torch.float32), *zip(WRAPPERS, [torch.float64, torch.float32], strict=True)],
)
def test_any_model_from_gpytorchs_defaults_in_raw_units(wrapper, dtype):
    x, _, y = field(4, 120)
    truth = maximum(x, x, y)
    kernel = wrapper(kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=2)))
    model = plain(torch.tensor(x * 1e4), torch.tensor(y * 50 + 3000), kernel, mean=means.LinearMean(2)).to(
        dtype
    )
    inputs = model.train_inputs[0]
    fit = gk.fit(model)
    assert fit.log_likelihood + 120 * math.log(50) == pytest.approx(truth.log_likelihood, abs=0.01)
    found = model.covar_module.base_kernel.lengthscale.detach()[0].numpy()
    np.testing.assert_allclose(found, 1e4 * truth.parameters[2:], rtol=0.02)
    np.testing.assert_allclose(
        fit.standard_errors["mean_module.weights"][:, 0], truth.errors()[5:] / 200, rtol=0.02
    )
    assert model.train_inputs[0] is inputs and not model.training
    assert {each.dtype for each in model.state_dict().values()} == {dtype}
    assert all(each.grad is None for each in model.parameters())


def _with_priors():
    matern = kernels.MaternKernel(2.5, ard_num_dims=2, lengthscale_prior=priors.GammaPrior(3.0, 6.0))
    kernel = kernels.ScaleKernel(matern, outputscale_prior=priors.LogNormalPrior(1.0, 0.2))
    return plain(*sample(40), kernel, mean=means.ConstantMean(constant_prior=priors.NormalPrior(1.0, 0.1)))


def _batch(kind):
    x, shape = torch.rand(50, 1), torch.Size([2])
    y = torch.stack([draw(scaled(1.5, 0.2), x, 0.1) * scale for scale in (1, 100)])
    kernel = kernels.ScaleKernel(kernels.MaternKernel(1.5, batch_shape=shape), batch_shape=shape)
    likelihood = likelihoods.GaussianLikelihood(batch_shape=shape)
    return plain(x, y, kind(kernel), mean=means.ConstantMean(batch_shape=shape), likelihood=likelihood)


class _Centred(kernels.Kernel):
    """It depends on all its points at once, so no wrapper can take it."""

    def __init__(self, kernel):
        super().__init__()
        self.inside = kernel

    def forward(self, x1, x2, **params):
        return self.inside(x1 - x1.mean(-2, True), x2 - x2.mean(-2, True)).to_dense()


def _gradients():
    x = torch.rand(30, 2)
    y = draw(gk.GradKernel(scaled(2.5, 0.5)), x, 0.05).reshape(30, 3) * torch.tensor([1e3, 1, 1])
    likelihood = likelihoods.MultitaskGaussianLikelihood(3, has_global_noise=False)
    kernel = gk.GradKernel(kernels.ScaleKernel(gk.MaternKernel(2.5)))
    return plain(1e3 * x, y, kernel, mean=means.ConstantMeanGrad(), likelihood=likelihood)


class _Decay(means.Mean):
    def __init__(self):
        super().__init__()
        self.height, self.rate, self.level = (
            torch.nn.Parameter(torch.tensor(each)) for each in (20.0, 3.0, 0.0)
        )

    def forward(self, x):
        return self.height * torch.exp(-self.rate * x[:, 0]) + self.level


def _nonlinear_mean():
    x = torch.rand(120, 1)
    return plain(x, 30 * torch.exp(-4 * x[:, 0]) + draw(scaled(1.5, 0.02), x, 0.1), mean=_Decay())


def _fixed_noise():
    x, y = sample()
    return plain(x, 100 * y, likelihood=likelihoods.FixedNoiseGaussianLikelihood(torch.full((100,), 1e3)))


def _inducing_points():
    (x, y), likelihood = sample(150, 1), likelihoods.GaussianLikelihood()
    base = kernels.ScaleKernel(kernels.MaternKernel(2.5))
    kernel = kernels.InducingPointKernel(base, torch.linspace(0, 1, 20)[:, None], likelihood)
    kernel.inducing_points.requires_grad_(False)
    return plain(x, y, kernel, likelihood=likelihood)


@pytest.mark.parametrize(
    "make",
    [
        _with_priors,
        lambda: _batch(lambda kernel: kernel),
        lambda: _batch(_Centred),
        _gradients,
        _nonlinear_mean,
        _fixed_noise,
        _inducing_points,
    ],
)
@pytest.mark.slow
def test_it_ends_at_the_maximum_of_gpytorchs_own_objective(make):
    model = make()
    assert gk.fit(model).converged
    assert_at_maximum(model)


@pytest.mark.slow
def test_errors_of_a_nonlinear_mean_are_those_of_its_jacobian():
    model = _nonlinear_mean()
    errors, mean, x = gk.fit(model).standard_errors, model.mean_module, model.train_inputs[0]
    with torch.no_grad():
        decay = torch.exp(-mean.rate * x)
        jacobian = torch.cat([decay, -mean.height * x * decay, torch.ones_like(x)], 1)
        matrix = model.covar_module(x).to_dense() + model.likelihood.noise * torch.eye(len(x))
        expected = (jacobian.T @ torch.linalg.solve(matrix, jacobian)).inverse().diagonal().sqrt()
    found = torch.stack([errors[f"mean_module.{name}"] for name in ("height", "rate", "level")])
    torch.testing.assert_close(found, expected, rtol=0.01, atol=0)


@pytest.mark.slow
def test_a_period_is_found_in_any_units():
    seconds = 1.7e9 + 86400 * 30 * torch.rand(150)
    y = 3 * torch.sin(2 * math.pi * seconds / 86400 / 2.3) + torch.randn(150)
    fit = gk.fit(gk.GP(seconds, y, kernel=kernels.PeriodicKernel()))
    assert abs(fit.estimates["period_length"] - 2.3 * 86400) < 3 * fit.standard_errors["period_length"] < 3000


def test_frozen_parameters_stay():
    model = plain(*sample())
    model.likelihood.noise = 0.3
    frozen = [
        model.likelihood.raw_noise.requires_grad_(False),
        model.mean_module.raw_constant.requires_grad_(False),
    ]
    before, fit = [each.clone() for each in frozen], gk.fit(model)
    assert all(map(torch.equal, frozen, before))
    assert set(fit.estimates) - set(fit.standard_errors) == {
        "likelihood.noise_covar.noise",
        "mean_module.constant",
    }
    assert gk.fit(copy.deepcopy(model).requires_grad_(False)).log_likelihood == pytest.approx(
        fit.log_likelihood
    )
    assert_at_maximum(model)


@pytest.mark.parametrize(
    ("constraint", "bound"),
    [
        (constraints.Interval(0.5, 2), 0.5),
        (constraints.LessThan(0.05, initial_value=0.04), 0.05),
        (constraints.GreaterThan(0.5, transform=None, initial_value=1.0), 0.5),
    ],
)
def test_a_bound_is_honoured_and_reported(constraint, bound):
    kernel = kernels.ScaleKernel(kernels.MaternKernel(1.5, lengthscale_constraint=constraint))
    with pytest.warns(gk.AccuracyWarning, match=f"lengthscale is on its bound, {bound}"):
        fit = gk.fit(plain(*sample(200), kernel))
    name = "covar_module.base_kernel.lengthscale"
    assert fit.converged and fit.estimates[name].item() == pytest.approx(bound, rel=1e-3)
    assert fit.standard_errors[name].isnan() and fit.standard_errors["covar_module.outputscale"] > 0


@pytest.mark.slow
def test_a_second_fit_leaves_the_bound_that_the_first_ended_on():
    x = torch.rand(60, 1)
    model = plain(x, torch.sin(6 * x[:, 0]))
    with pytest.warns(gk.AccuracyWarning, match="noise is on its bound"):
        assert gk.fit(model).converged
    model.set_train_data(targets=model.train_targets + 0.02 * torch.randn(60))
    assert gk.fit(model).converged and 2e-4 < model.likelihood.noise < 8e-4


@pytest.mark.slow
def test_an_axis_that_does_not_matter_is_named():
    x = torch.cartesian_prod(torch.rand(30), torch.arange(4.0))
    y = draw(scaled(1.5, 0.2), x[::4, :1], 0.0001).repeat_interleave(4) + 0.1 * torch.tensor(
        [1, -1, -1, 1]
    ).repeat(30) * torch.randn(30).repeat_interleave(4)
    with pytest.warns(gk.AccuracyWarning, match=r"lengthscale\[1\] has no finite bound"):
        assert gk.fit(gk.GP(x, y)).converged


@pytest.mark.slow
def test_what_cannot_be_told_apart_gets_no_standard_error():
    x, y = sample()
    single = gk.fit(plain(x, y, kernels.ScaleKernel(kernels.MaternKernel(1.5))))
    twice = plain(x, y, kernels.ScaleKernel(kernels.ScaleKernel(kernels.MaternKernel(1.5))))
    with pytest.warns(gk.AccuracyWarning, match="cannot tell .*outputscale and .*outputscale apart"):
        fit = gk.fit(twice)
    errors, expected = list(fit.standard_errors.values()), list(single.standard_errors.values())
    assert fit.converged and errors[1].isnan() and errors[2].isnan() and "not determined" in str(fit)
    torch.testing.assert_close([errors[0], *errors[3:]], [expected[0], *expected[2:]], rtol=0.03, atol=0)

    repeated = plain(
        x[:, [0, 0, 1]], y, kernels.ScaleKernel(kernels.MaternKernel(1.5)), mean=means.LinearMean(3)
    )
    with pytest.warns(gk.AccuracyWarning, match=r"weights\[0\] and .*weights\[1\] apart"):
        assert gk.fit(repeated).standard_errors["mean_module.weights"].isnan().flatten().tolist() == [
            True,
            True,
            False,
        ]


def test_an_unfinished_search_says_so(monkeypatch):
    monkeypatch.setattr("gpytorch_kolesky._fitting.scoring._MOST_STEPS", 1)
    with pytest.warns(gk.AccuracyWarning, match="did not converge"):
        fit = gk.fit(plain(*sample()))
    assert not fit.converged and "NOT converged" in str(fit)
    assert all(each.isnan().all() for each in fit.standard_errors.values())


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_interruption_leaves_the_best_point(error, monkeypatch):
    from gpytorch_kolesky._fitting.objective.gaussian import GaussianObjective

    model, seen, original = plain(*sample()).float(), [], GaussianObjective.log_likelihood

    def failing(self):
        if len(seen) == 3:
            raise error
        seen.append((result := original(self))[0].item())
        return result

    monkeypatch.setattr(GaussianObjective, "log_likelihood", failing)
    with pytest.raises(error):
        gk.fit(model)
    assert model.training and model.train_targets.dtype == model.likelihood.noise.dtype == torch.float32
    assert -100 * model.loss().item() == pytest.approx(max(seen), abs=1e-2)


@pytest.mark.slow
def test_missing_targets():
    x, y = sample()
    model = plain(x, y.index_fill(0, torch.tensor([3, 50]), torch.nan))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=r"row 3\b"):
        gk.fit(model)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    with gpytorch.settings.observation_nan_policy("mask"):
        fit = gk.fit(model)
    kept = model.train_targets.isfinite()
    assert fit.log_likelihood == pytest.approx(gk.fit(plain(x[kept], y[kept])).log_likelihood, abs=1e-3)


def test_what_is_no_model_is_refused():
    model = plain(*sample(10))
    with pytest.raises(TypeError, match="pass its `model`"):
        gk.fit(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    with pytest.raises(ValueError, match="no training data"):
        gk.fit(Model(None, None, scaled()))
    with pytest.raises(ValueError, match="one target for each row"):
        gk.fit(plain(torch.rand(10, 2), torch.rand(10, 1)))
    with pytest.raises(ValueError, match="Gaussian data only"):
        gk.fit(gk.GP(torch.rand(10), torch.arange(10) % 2, likelihood="bernoulli"), reml=True)


@pytest.mark.slow
def test_a_list_of_models_and_a_pickled_result():
    models = [plain(*sample(40, 1)) for _ in range(2)]
    expected = sum(gk.fit(copy.deepcopy(each)).log_likelihood for each in models)
    stored = pickle.dumps(gk.fit(gpytorch.models.IndependentModelList(*models)))
    assert b"kolesky" not in stored and pickle.loads(stored).log_likelihood == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpytorch_kolesky.AccuracyWarning")
def test_a_deep_kernel_learns_its_features():
    x = torch.rand(400, 3)
    y = (x[:, 0] > x[:, 1]) + 0.05 * torch.randn(400)
    net = torch.nn.Sequential(torch.nn.Linear(3, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    models = (
        plain(x[:200], y[:200]),
        plain(x[:200], y[:200], kernels.ScaleKernel(kernels.RBFKernel()), features=net),
    )
    shallow, deep = map(gk.fit, models)
    assert deep.log_likelihood > shallow.log_likelihood + 100 and "81 weights" in str(deep)
    misses = [(each(x[200:]).mean - y[200:]).abs().mean() for each in models]
    assert misses[1] < misses[0]


@pytest.mark.slow
def test_botorch():
    """In a process of its own, since importing BoTorch changes GPyTorch's settings."""
    run_python("tests/fitting/fit_botorch.py")


@pytest.mark.slow
def test_argo_in_kelvin(data):
    """GPBoost 1.8's estimates and standard errors, with 30 neighbours."""
    import rdata

    argo = rdata.read_rda(data / "argo2016.RData")["argo2016"]
    argo = argo.iloc[np.random.default_rng(0).permutation(len(argo))[len(argo) // 5 :]]
    trend = np.column_stack([argo["lat"], argo["lat"] ** 2])
    fit = gk.fit(
        gk.GP(argo[["lon", "lat"]], argo["temp100"] + 273.15, kernel=gk.MaternKernel(0.5), covariates=trend)
    )
    errors = np.array([0.0128, 0.671, 0.609, 0.403, 0.00785, 0.000196])
    assert (
        np.abs((flat(fit.estimates) - [0.8063, 9.315, 7.862, 295.581, 0.01527, -0.005574]) / errors).max() < 1
    )
    np.testing.assert_allclose(flat(fit.standard_errors), errors, rtol=0.1)
