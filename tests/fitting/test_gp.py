"""`GP`: what it takes, what it refuses, and how it predicts."""

import copy
import io
import pickle
import pickletools

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_kolesky as gk
from benchmarks.fitting.dense import Dense, field, flat, parameters_of


@pytest.fixture
def table():
    x, covariates, y = field(0, 80)
    return pd.DataFrame(
        np.column_stack([x, covariates, y]), columns=["east", "north", "rain", "slope", "crop"]
    )


def model_of(table, covariates=("rain", "slope"), **options):
    return gk.GP(table[["east", "north"]], table["crop"], covariates=table[list(covariates)], **options)


@pytest.mark.parametrize(("rows", "limit", "tolerance"), [(150, 800, 0.01), (700, 50, 0.03)])
def test_predictions_are_those_of_universal_kriging(rows, limit, tolerance):
    x, covariates, y = field(1, rows)
    new, far = 1.6 * np.random.default_rng(0).random((20, 2)), np.tile([[20.0, -3.0], [0.0, 0.5]], (10, 1))
    with gpytorch.settings.max_cholesky_size(limit):
        fit = gk.fit(model := gk.GP(x, y, covariates=covariates))
        prediction = model.predict(new, covariates=far)
    mean, covariance = Dense(x, covariates, y, parameters_of(fit)).predict(new, far)
    deviations = np.sqrt(covariance.diagonal())
    assert np.abs((prediction.mean.numpy() - mean) / deviations).max() < 3 * tolerance
    np.testing.assert_allclose(prediction.variance, deviations**2, rtol=tolerance)
    misses = prediction.covariance_matrix.numpy() - covariance
    assert np.abs(misses / np.outer(deviations, deviations)).max() < 2 * tolerance
    np.testing.assert_allclose(prediction.sample(torch.Size([3000])).std(0), deviations, rtol=0.1)
    torch.testing.assert_close(
        model.likelihood(prediction).variance, prediction.variance + fit.estimates["noise"]
    )


def test_frames_are_matched_by_name_and_their_names_reach_the_table(table):
    fit = gk.fit(model := model_of(table))
    labels = [line.split()[0] for line in str(fit).splitlines()[3:]]
    assert labels == [
        "intercept",
        "rain",
        "slope",
        "noise",
        "variance",
        "lengthscale[east]",
        "lengthscale[north]",
    ]
    assert {key: each.shape for key, each in fit.estimates.items()} == {
        "coefficients": (3,),
        "noise": (),
        "variance": (),
        "lengthscale": (2,),
    }
    values = torch.tensor(table.to_numpy(), dtype=torch.float32)
    by_name, by_place = (
        model.predict(table.iloc[:5, ::-1], table[:5]),
        model.predict(values[:5, :2], values[:5, 2:4]),
    )
    torch.testing.assert_close(by_name.mean, by_place.mean, atol=1e-5, rtol=0)
    assert model.predict(table[:0], table[:0]).mean.shape == (0,)


@pytest.mark.slow
def test_an_offset_is_a_known_part_of_the_mean(table):
    offset = 100 * np.sin(np.arange(80))
    shifted, model = model_of(table.assign(crop=table["crop"] + offset), offset=offset), model_of(table)
    np.testing.assert_allclose(flat(gk.fit(shifted).estimates), flat(gk.fit(model).estimates), rtol=1e-4)
    expected = model.predict(table[:3], table[:3]).mean + torch.tensor([1.0, 2, 3])
    torch.testing.assert_close(
        shifted.predict(table[:3], table[:3], [1, 2, 3]).mean, expected, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            lambda t: t.assign(slope=t["slope"].mask(t.index == 7)),
            ValueError,
            "'slope' of covariates is nan in row 7",
        ),
        (
            lambda t: t.assign(crop=t["crop"].mask(t.index == 9))[5:],
            ValueError,
            r"'crop' of y .* row 4 \(labelled 9",
        ),
        (
            lambda t: t.assign(east=t["east"].mask(t.index == 2, np.inf)),
            ValueError,
            "'east' of x is inf in row 2",
        ),
        (lambda t: t.assign(rain=pd.array([None, *range(79)], "Int64")), ValueError, "'rain' .* row 0"),
        (lambda t: t.assign(rain=3.0), ValueError, "'rain' of covariates is constant"),
        (lambda t: t.assign(rain=0), ValueError, "'rain' of covariates is constant"),
        (lambda t: t.assign(slope=32 + 1.8 * t["rain"]), ValueError, "'slope' .* combination .* 'rain'"),
        (lambda t: t.assign(rain=["wet", "dry"] * 40), TypeError, "'rain' .* get_dummies|'rain'.*text"),
        (lambda t: t.assign(rain=["1", "2"] * 40), TypeError, "'rain'.*text"),
        (lambda t: t.assign(rain=pd.Categorical([1, 2] * 40)), TypeError, "'rain'.*categories"),
        (lambda t: t.assign(east=pd.date_range("2020", periods=80)), TypeError, "'east' of x holds dates"),
        (lambda t: t.assign(crop=5.0), ValueError, "y is constant"),
        (lambda t: t[:3], ValueError, "3 rows are too few"),
    ],
)
def test_a_bad_table_is_refused_by_column_and_row(table, change, error, message):
    with pytest.raises(error, match=message):
        model_of(change(table))


def test_other_bad_arguments(table):
    x, y, model = table[["east", "north"]], table["crop"], model_of(table)
    for call, message in [
        (lambda: gk.GP(x, y[:70]), "x has 80 rows, but y has 70"),
        (lambda: gk.GP(x, y[::-1]), "another order"),
        (lambda: gk.GP(x, x), "y must have 1 column"),
        (lambda: gk.GP(x, y, likelihood="normal"), "one of gaussian, bernoulli"),
        (lambda: gk.GP(x, y, likelihood="poisson"), "row 0"),
        (lambda: gk.GP(x, y, kernel=gk.GradKernel(gk.MaternKernel())), "one output"),
        (lambda: model.predict(x), "pass `covariates=`"),
        (lambda: model.predict(x, table[["rain"]]), "no column 'slope'"),
        (lambda: model.predict(np.zeros((80, 3)), table), "x must have 2 columns"),
        (lambda: model.eval()(torch.rand(5, 2)), "call `predict`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_it_is_saved_copied_and_used_as_any_model(table):
    gk.fit(model := model_of(table))
    expected, stream = model.predict(table[:4], table[:4]), io.BytesIO()
    torch.save(model.state_dict(), stream)
    loaded = model_of(table)
    loaded.predict(table[:4], table[:4])  # which must not go stale
    loaded.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    stored = pickle.dumps(model)
    assert not [text for _, text, _ in pickletools.genops(stored) if "kolesky._" in str(text)]
    for twin in (loaded, pickle.loads(stored), copy.deepcopy(model)):
        found = twin.predict(table[:4], table[:4])
        torch.testing.assert_close((found.mean, found.variance), (expected.mean, expected.variance))

    rows = model.train_inputs[0][:4]
    torch.testing.assert_close(model(rows).mean, expected.mean, atol=1e-3, rtol=0)
    fantasy = model.get_fantasy_model(rows, torch.full((4,), 50.0))
    assert (fantasy.predict(table[:4], table[:4]).mean > expected.mean + 5).all()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    assert 80 * mll(model(*model.train_inputs), model.train_targets).item() == pytest.approx(
        gk.fit(model).log_likelihood, abs=1e-3
    )


@pytest.mark.slow
def test_predictions_are_differentiable_by_their_inputs(table):
    model, rows = model_of(table), torch.rand(2, 4, requires_grad=True)

    def moments(rows):
        prediction = model.predict(rows[:, :2], rows[:, 2:])
        return prediction.mean, prediction.variance

    assert torch.autograd.gradcheck(moments, rows, atol=1e-4, fast_mode=True)


def test_a_users_kernel_keeps_its_values_and_gets_its_scales(table):
    rough, smooth = gk.MaternKernel(0.5).initialize(lengthscale=0.123), gpytorch.kernels.RBFKernel()
    model = model_of(table, kernel=gk.PreconditionedKernel(rough + smooth))
    assert isinstance(model.covar_module, gk.PreconditionedKernel)
    assert [each.base_kernel for each in model.covar_module.kernels] == [rough, smooth]
    assert rough.lengthscale.item() == pytest.approx(0.123)


@pytest.mark.slow
def test_the_intercept_is_absent_from_derivatives():
    kernel, x = gk.MeasurementKernel(gk.MaternKernel(2.5), [gk.D(), gk.D(0)]), torch.rand(60, 1)
    rows = torch.cat([kernel.measure(x[:20], gk.D()), kernel.measure(x[20:], gk.D(0))])
    y = torch.cat([500 + torch.sin(9 * x[:20, 0]), 9 * torch.cos(9 * x[20:, 0])]) + 0.05 * torch.randn(60)
    gk.fit(model := gk.GP(rows, y, kernel=kernel))
    assert abs(model.predict(kernel.measure([[0.5]], gk.D())).mean - 500 - np.sin(4.5)) < 0.05


def _targets(name, latent):
    gamma = torch.distributions.Gamma(3.0, 3.0).sample(latent.shape)
    return {
        "bernoulli": latent + torch.randn_like(latent) > 0,
        "poisson": torch.poisson(latent.exp()),
        "negative_binomial": torch.poisson(5 * latent.exp() * gamma),
        "gamma": 1e4 * latent.exp() * gamma,
        "student_t": 1e3 * (latent + 0.3 * torch.distributions.StudentT(3.0).sample(latent.shape)),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "poisson",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ("bernoulli", "negative_binomial", "gamma", "student_t")
        ),
    ],
)
def test_other_likelihoods_end_at_the_evidences_maximum_with_its_curvature(name):
    x, covariates, y = field(5, 150, 0.2, 0.0)
    latent = torch.tensor(y - 1 - covariates @ [1.5, -1])
    model = gk.GP(
        1e3 * x,
        _targets(name, latent),
        kernel=gk.MaternKernel(1.5),
        covariates=covariates[:, 0],
        likelihood=name,
    )
    fit, parameters = gk.fit(model), list(model.parameters())
    mll, errors = (
        gk.LatentMarginalLogLikelihood(model.likelihood, model.train()),
        torch.cat([each.flatten() for each in fit.standard_errors.values()]),
    )
    best = torch.nn.utils.parameters_to_vector(parameters).detach()

    def at(raw):
        torch.nn.utils.vector_to_parameters(raw, parameters)
        evidence = 150 * mll(model(*model.train_inputs), model.train_targets)
        values = [
            (c.transform(p) if c else p).flatten() for _, p, c in model.named_parameters_and_constraints()
        ]
        return torch.cat([each.flatten() for each in torch.autograd.grad(evidence, parameters)]), torch.cat(
            values
        ).detach()

    steps = 1e-3 * torch.diag(best.abs().clamp_min(1))
    changes = [[a - b for a, b in zip(at(best - step), at(best + step), strict=True)] for step in steps]
    hessian, slopes = (
        torch.stack([each[k] for each in changes]) / (2 * steps.diagonal()[:, None]) for k in (0, 1)
    )
    gradient = at(best)[0]
    assert fit.converged and gradient @ hessian.inverse() @ gradient < 0.05**2
    torch.testing.assert_close(
        errors, -slopes.diagonal() * hessian.inverse().diagonal().sqrt(), rtol=0.1, atol=0
    )
    near, far = model.predict(1e3 * x[:1].repeat(2, 0), [0.0, 100.0]).variance
    assert (far - near).sqrt().item() / 100 == pytest.approx(
        fit.standard_errors["coefficients"][1].item(), rel=0.35
    )
