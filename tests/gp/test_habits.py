"""What users do around a wrapper, at sizes where GPyTorch's own solves would be inexact."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, settings
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from random_models import EDITS, ORDINARY_EDITS, weights
from support import WRAPPERS, assert_predicts_like

import gpytorch_kolesky as gk
from benchmarks.common import Model, dense, matern, predict, regression, scaled

pytestmark = pytest.mark.parametrize("wrapper", WRAPPERS)


class Edited(Model):
    factor = torch.tensor(0.3)

    def forward(self, x):
        covariance = self.edit(self, self.covar_module(x), weights(x, 1))
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), covariance)


def edited(edit, n=900):
    plain = regression(n, noise=0.09)
    model = Edited(*plain.train_inputs, plain.train_targets, plain.covar_module, 0.09)
    model.edit = edit
    return model


def assert_alike(model, reference):
    with dense():
        expected = reference.loss()
    assert abs(model.loss() - expected) < 5e-3
    assert_predicts_like(model, reference, torch.rand(20, 2), deviations=0.05, variance=0.03)


@pytest.mark.parametrize("name", ORDINARY_EDITS)
def test_ordinary_edits_keep_the_factor(wrapper, name):
    reference = edited(EDITS[name])
    assert_alike(reference.wrapped(wrapper), reference)


@pytest.mark.parametrize("name", ["constant", "low rank", "amplitudes", "twice"])
def test_other_edits_are_right_and_say_that_they_are_slow(wrapper, name):
    reference = edited(EDITS[name])
    with pytest.warns(PerformanceWarning, match="dense Cholesky") as caught:
        assert_alike(reference.wrapped(wrapper), reference)
    assert not any("GPyTorch's own" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.PerformanceWarning")
def test_a_solve_can_meet_exact_blocks(wrapper):
    reference, x = regression(900, noise=0.09), torch.rand(9, 2)
    kernel, (train,) = wrapper(reference.covar_module), reference.train_inputs
    noisy, cross = kernel(train) + DiagLinearOperator(torch.full((900,), 0.09)), kernel(train, x).to_dense()
    ours = cross.T @ noisy.solve(reference.train_targets), 1 - noisy.inv_quad(cross, reduce_inv_quad=False)
    with dense():
        torch.testing.assert_close(ours, predict(reference, x), rtol=1e-4, atol=1e-5)


def test_averaged_targets(wrapper):
    averages = to_linear_operator(torch.eye(20).repeat_interleave(3, 1) / 3)
    reference = edited(lambda m, k, w: averages @ k @ averages.mT, 60)
    reference.train_targets, reference.mean_module = torch.randn(20), gpytorch.means.ZeroMean()
    reference.mean_module.forward = lambda _: torch.zeros(20)
    torch.testing.assert_close(reference.wrapped(wrapper).loss(), reference.loss())


def test_keyword_arguments_reach_the_kernel(wrapper):
    class Stretching(kernels.MaternKernel):
        def forward(self, x1, x2, stretch, **params):
            return super().forward(stretch * x1, stretch * x2, **params)

    class Passing(Model):
        def forward(self, x):
            covariance = self.covar_module(x, stretch=self.stretch.exp())
            return gpytorch.distributions.MultivariateNormal(self.mean_module(x), covariance)

    plain = regression(150)
    reference = Passing(*plain.train_inputs, plain.train_targets, Stretching(1.5))
    reference.stretch = torch.nn.Parameter(torch.tensor([0.5, 1.0]))
    torch.testing.assert_close(reference.wrapped(wrapper).gradient(), reference.gradient())
    assert_alike(reference.wrapped(wrapper), reference)


@pytest.mark.parametrize("kind", ["inducing points", "grid"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_other_approximations_stay_as_they_are(wrapper, kind):
    reference, x = regression(200), torch.rand(9, 2)
    reference.covar_module = (
        kernels.GridInterpolationKernel(matern(None), 12, num_dims=2)
        if kind == "grid"
        else kernels.InducingPointKernel(matern(), torch.rand(20, 2), reference.likelihood)
    )
    model, reference = reference.wrapped(wrapper), reference.wrapped(lambda kernel: kernel)
    with pytest.warns(PerformanceWarning, match="algebra of its own"):
        torch.testing.assert_close(model.gradient(), reference.gradient())
    torch.testing.assert_close(predict(model, x), predict(reference, x))


def test_features_that_depend_on_the_batch_give_gpytorchs_answer(wrapper):
    reference, x = regression(150), 2 * torch.rand(30, 2)
    reference.features = torch.nn.BatchNorm1d(2, track_running_stats=False)
    with pytest.warns(PerformanceWarning, match="other training rows"):
        torch.testing.assert_close(predict(reference.wrapped(wrapper), x), predict(reference, x))


@pytest.mark.parametrize("by", ["points", "targets"])
def test_a_fantasys_gradient(wrapper, by):
    model, x = regression(300).wrapped(wrapper).eval(), torch.tensor([[0.5, 0.5]])
    model(x)
    data = {"points": torch.tensor([[0.52, 0.49]]), "targets": torch.ones(1)}

    def total(value):
        prediction = model.get_fantasy_model(*(data | {by: value}).values())(x)
        return (prediction.mean + 10 * prediction.variance).sum()

    (gradient,) = torch.autograd.grad(total(data[by].requires_grad_()), data[by])
    difference = (total(data[by] + 1e-4) - total(data[by] - 1e-4)) / 2e-4
    assert abs(gradient.sum() / difference - 1) < 0.01


@pytest.mark.parametrize("is_deep", [False, True])
def test_a_partial_gradient_of_a_prediction_raises(wrapper, is_deep):
    model, x = regression(100).wrapped(wrapper).eval(), torch.rand(3, 2)
    if is_deep:
        model.features = torch.nn.Linear(2, 2)
        model.covar_module.requires_grad_(False)
    with pytest.raises(NotImplementedError, match="detach_test_caches"):
        model(x).mean.sum().backward()
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for points in (x.clone().requires_grad_(), torch.nn.Parameter(x)):
        model(points).mean.sum().backward()
        assert points.grad.any()
        with pytest.raises(NotImplementedError, match="detach_test_caches"):
            torch.autograd.grad(model(points).variance.sum(), learned, allow_unused=True)


@pytest.mark.filterwarnings("ignore")
def test_tracing_and_vmap_are_refused(wrapper):
    model, x = regression(100).wrapped(wrapper).eval().requires_grad_(False), torch.rand(4, 2)
    expected = predict(model, x)
    with settings.trace_mode(), pytest.raises(NotImplementedError, match=r"jit\.trace"):
        torch.jit.trace(lambda points: model(points).mean, x)
    with settings.debug(False), pytest.raises(NotImplementedError, match="vmap"):
        torch.vmap(lambda points: model(points).mean)(x[:, None])
    with pytest.raises(NotImplementedError, match="vmap"):
        torch.vmap(lambda points: gk.factorize(scaled(), points).logdet())(x[None])
    torch.testing.assert_close(predict(model, x), expected)


def test_the_mask_is_right_without_the_call_stack(wrapper, monkeypatch):
    monkeypatch.setattr("gpytorch_kolesky._gpytorch.matrices.masking.adopt_caller", lambda _: None)
    reference = regression(900)
    reference.train_targets[::7] = torch.nan
    with settings.observation_nan_policy("mask"):
        with pytest.warns(PerformanceWarning, match="lost"):
            loss = reference.wrapped(wrapper).loss()
        torch.testing.assert_close(loss, reference.loss())


def test_test_points_may_be_of_a_finer_dtype_than_the_data(wrapper):
    reference, x = regression(900, noise=0.09), torch.rand(20, 2)
    mean, variance = predict(reference.wrapped(wrapper).float(), x)
    with dense():
        expected = predict(reference, x)
    assert ((mean - expected[0]) / expected[1].sqrt()).abs().max() < 0.05
    torch.testing.assert_close(variance.double(), expected[1], rtol=0.03, atol=0)


def test_a_change_of_the_kernel_that_only_test_points_show(wrapper):
    reference = Model(torch.tensor([0.0, 1e4]), torch.ones(2), matern(0.5))
    model, x = reference.wrapped(wrapper), torch.tensor([0.2, 0.4])
    predict(model, x)
    model.covar_module.nu = reference.covar_module.nu = 2.5
    assert_predicts_like(model, reference, x, deviations=1e-6, variance=1e-6)
