"""VecchiaKernel's sparse posterior beside dense Cholesky: variances, draws, fantasies and leaving one out."""

import gpytorch
import pytest
import torch
from linear_operator.operators import RootLinearOperator
from support import ROOT, run_python

import gpytorch_kolesky as gk
from benchmarks.common import (
    Model,
    dense,
    draw,
    predict,
    prediction_errors,
    regression,
    relative,
    rms,
    scaled,
)
from benchmarks.variances import errors, exact, generated
from gpytorch_kolesky._factor.rows import RowMaker
from gpytorch_kolesky._posterior.loops import elimination
from gpytorch_kolesky._regression.distributed import Ranks
from gpytorch_kolesky._regression.problem import Problem
from gpytorch_kolesky._regression.vecchia.posterior import VecchiaPosterior

pytestmark = pytest.mark.filterwarnings("error::gpytorch_kolesky.AccuracyWarning")


def assert_within_the_promise(relative_errors):
    assert relative_errors.abs().max() < 0.06 and rms(relative_errors) < 0.02


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 17, 19, 22, 27))]
)
def test_generated_models_above_the_dense_size(seed):
    _, means, variances, caught, _ = errors(seed)
    assert not caught and rms(means) < 0.15
    assert_within_the_promise(variances)


def test_a_variance_is_the_same_alone_among_many_and_in_a_covariance(iterative):
    _, kernel, x, noise, test = generated(12, rows=900)
    y, _, covariance = exact(kernel, x, noise, test)
    model = Model(x, y, gk.VecchiaKernel(kernel), noise)
    variance = predict(model, test)[1]
    assert_within_the_promise(variance / covariance.diagonal() - 1)
    alone = torch.cat([predict(model, point[None])[1] for point in test[::40]])
    torch.testing.assert_close(alone, variance[::40], rtol=1e-9, atol=0)
    with torch.no_grad():
        prediction, scale = model(test[::4]), covariance.diagonal()[::4].sqrt()
        matrix, draws = prediction.covariance_matrix, prediction.sample(torch.Size([4000]))
    torch.testing.assert_close(matrix.diagonal(), variance[::4], rtol=5e-3, atol=0)
    assert ((matrix - covariance[::4, ::4]) / scale / scale[:, None]).abs().max() < 0.03
    assert ((draws.T.cov() - covariance[::4, ::4]) / scale / scale[:, None]).abs().max() < 0.1


@torch.no_grad()
def test_batches_of_covariances_and_joint_draws_far_from_the_data(iterative):
    reference, test = regression(700, scaled(1.5, 0.2), 0.1), 1.6 * torch.rand(3, 20, 2)
    with dense():
        truth = reference.eval()(test).covariance_matrix
    prediction, scale = reference.wrapped(gk.VecchiaKernel).eval()(test), truth.diagonal(0, 1, 2).sqrt()
    draws = prediction.sample(torch.Size([6000])) - prediction.mean
    for ours, limit in (
        (prediction.covariance_matrix, 0.03),
        (torch.einsum("sbi,sbj->bij", draws, draws) / 6000, 0.08),
    ):
        assert ((ours - truth) / scale[..., None] / scale[:, None]).abs().max() < limit


@pytest.mark.parametrize("read", ["variance", "covariance_matrix"])
def test_gradients_by_the_points_the_data_and_the_hyperparameters(read, iterative):
    reference = regression(400, noise=0.1)
    test, gradients = torch.cat([torch.rand(5, 2), reference.train_inputs[0][:1]]).requires_grad_(), []
    for model, setting in (reference.wrapped(gk.VecchiaKernel), torch.enable_grad()), (reference, dense()):
        wanted = [test, model.train_inputs[0].requires_grad_(), *model.covar_module.parameters()]
        with setting, gpytorch.settings.detach_test_caches(False):
            result = getattr(model.eval()(test), read).sum()
            gradients.append(torch.autograd.grad(result, [*wanted, model.likelihood.raw_noise]))
    assert max(map(relative, *gradients)) < 0.05


@pytest.mark.parametrize(("count", "has_repeats"), [(6, False), (6, True), (40, False)])
def test_a_few_more_points_reuse_the_factor(count, has_repeats, monkeypatch):
    x = torch.rand(1300, 2)
    x = x[(x - 0.5).norm(dim=1) > 0.2]
    new = torch.cat([0.4 + 0.2 * torch.rand(count - 2, 2), x[:1], torch.tensor([[1.2, 0.5]])])
    x = torch.cat([x, x[:50]]) if has_repeats else x
    y, test = draw(scaled(1.5), torch.cat([x, new]), 1e-3), torch.cat([torch.rand(40, 2), new + 0.01])
    model = Model(x, y[: len(x)], gk.VecchiaKernel(scaled(1.5)), 1e-3)
    predict(model, test)

    eliminations, eliminate = [], elimination.eliminate
    monkeypatch.setattr(elimination, "eliminate", lambda *args: eliminations.append(1) or eliminate(*args))
    monkeypatch.setattr("gpytorch_kolesky._regression.vecchia.marginal.plan_rows", lambda *_: pytest.fail())
    with torch.no_grad():
        for part in torch.arange(count).chunk(2):
            model = model.get_fantasy_model(new[part], y[len(x) + part])
            model(test)
    assert len(eliminations) == (count > 32)
    means, variances = prediction_errors(model, Model(torch.cat([x, new]), y, scaled(1.5), 1e-3), test)
    assert means.abs().max() < 0.15
    assert_within_the_promise(variances)


@pytest.mark.parametrize("change", ["lengthscale", "outputscale", "noise"])
def test_a_factor_for_other_parameters_is_not_reused(change):
    reference, new, test = regression(900), torch.rand(3, 2), torch.rand(20, 2)
    model = reference.wrapped(gk.VecchiaKernel)
    predict(model, test)
    for each in model, reference:
        next(value for name, value in each.named_parameters() if change in name).data.add_(0.5)
    fantasy = model.get_fantasy_model(new, torch.zeros(3))
    reference.set_train_data(fantasy.train_inputs, fantasy.train_targets, strict=False)
    means, variances = prediction_errors(fantasy, reference, test)
    assert means.abs().max() < 0.15
    assert_within_the_promise(variances)


def test_a_gradient_that_linear_operator_would_drop_raises():
    model, vectors = regression(50).wrapped(gk.VecchiaKernel).eval(), torch.randn(4, 2)
    with gpytorch.settings.detach_test_caches(False):
        covariance = model(torch.rand(4, 2)).lazy_covariance_matrix
        total = ((covariance + RootLinearOperator(vectors)) @ vectors).sum()
    with pytest.raises(NotImplementedError, match="covariance_matrix"):
        total.backward()


@pytest.mark.slow
def test_botorchs_sample_paths():
    run_python(ROOT / "tests" / "gp" / "sample_paths.py")


LEFT_OUT = {
    "heavy noise": (scaled(2.5, 0.5), 2, 2.0),
    "little noise": (scaled(1.5, 0.2), 2, 1e-6),
    "no noise": (scaled(0.5), 2, 0.0),
    "repeats": (scaled(1.5), 2, 0.1),
    "gradients": (gk.GradKernel(scaled(1.5, 0.2)), 2, 1e-4),
    "kriging": (scaled(1.5, 1.0), 6, 1e-3),
    "dense": (scaled(1.5, 1.0), 6, 1e-3),
}


@pytest.mark.parametrize("name", LEFT_OUT)
@torch.no_grad()
def test_leaving_each_row_out(name):
    (kernel, dim, level), limit = LEFT_OUT[name], 1000 if name == "dense" else 50
    x = torch.rand(200 if name == "gradients" else 600, dim)
    x = torch.cat([x[:500], x[:50], x[:50]]) if name == "repeats" else x
    y, noise = draw(kernel, x, level)[:, None], level * (0.5 + torch.rand(600))
    problem = Problem(RowMaker(kernel, (), torch.ones(()), x.mean(0)), x, noise[:, None, None], None)
    posterior = VecchiaPosterior(
        problem, y, gk.Neighbors(), 20 if name == "kriging" else None, Ranks(), limit
    )
    assert (posterior.system is None) == (name in ("kriging", "dense"))
    mean, variance = posterior.leave_one_out()
    precision = (kernel(x).to_dense() + noise.diag()).inverse()
    truth = 1 / precision.diagonal() - noise
    size = rms if name == "kriging" else lambda errors: errors.abs().max()
    assert size(variance / truth - 1) < 0.03
    assert size((mean - y + precision @ y / precision.diagonal()[:, None])[:, 0] / truth.sqrt()) < 0.1


def test_leaving_out_has_the_dense_gradient():
    kernel, x, noise = scaled(1.5), torch.rand(300, 2), torch.tensor(0.05, requires_grad=True)
    y = draw(kernel, x)[:, None]
    problem = Problem(RowMaker(kernel, (), torch.ones(()), x.mean(0)), x, noise.expand(300, 1, 1), None)
    mean, variance = VecchiaPosterior(problem, y, gk.Neighbors(), None, Ranks(), 50).leave_one_out()
    precision = (kernel(x).to_dense() + noise * torch.eye(300)).inverse()
    spread, gradients = 1 / precision.diagonal(), []
    for miss, total in ((y - mean)[:, 0], variance + noise), (spread * (precision @ y)[:, 0], spread):
        loss = (miss.square() / total + total.log()).sum()
        gradients.append(torch.autograd.grad(loss, [noise, *kernel.parameters()]))
    assert max(map(relative, *gradients)) < 0.02
