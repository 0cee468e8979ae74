"""Ways of using an ExactGP that come up in GPyTorch's tutorials and tracker."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, mlls
from gpytorch.distributions import MultitaskMultivariateNormal
from support import WRAPPERS, assert_predicts_like

import gpytorch_kolesky as gk
from benchmarks.common import Model, dense, draw, predict, regression, relative, scaled

pytestmark = [pytest.mark.parametrize("wrapper", WRAPPERS), pytest.mark.usefixtures("iterative")]


def assert_alike(reference, wrapper, x):
    model = reference.wrapped(wrapper)
    with dense():
        expected = reference.loss()
    assert abs(model.loss() - expected) < 0.03
    assert_predicts_like(model, reference, x)


def test_tasks_by_an_index_column(wrapper):
    x = torch.column_stack([torch.rand(100).repeat(3), torch.arange(3).repeat_interleave(100)])
    kernel = scaled(1.5, active_dims=[0]) * kernels.IndexKernel(3, active_dims=[1])
    assert_alike(Model(x, draw(kernel, x), kernel), wrapper, x[::11] + torch.tensor([0.01, 0]))


class Independent(Model):
    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(
            gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))
        )


def test_independent_outputs_are_right_but_warn(wrapper):
    batch, x = torch.Size([2]), torch.rand(200, 2)
    kernel, mean = scaled(1.5, batch_shape=batch), gpytorch.means.ConstantMean(batch_shape=batch)
    reference = Independent(
        x, draw(kernel, x).T, kernel, mean=mean, likelihood=likelihoods.MultitaskGaussianLikelihood(2)
    )
    with pytest.warns(Warning, match="outermost"):
        reference.wrapped(wrapper).loss()
    with dense(), pytest.warns(Warning, match="outermost"):
        assert_alike(reference, wrapper, torch.rand(9, 2))


def test_a_list_of_models(wrapper):
    references = [regression(200), regression(220)]
    models = gpytorch.models.IndependentModelList(*(each.wrapped(wrapper) for each in references))
    loss = -mlls.SumMarginalLogLikelihood(models.likelihood, models)(
        models(*models.train_inputs), models.train_targets
    )
    with dense():
        assert abs(loss - sum(each.loss() for each in references) / 2) < 0.01


def test_a_linear_kernel_and_a_spectral_mixture(wrapper):
    for kernel in (kernels.LinearKernel() + scaled(1.5), kernels.SpectralMixtureKernel(2, ard_num_dims=2)):
        assert_alike(regression(150, kernel), wrapper, torch.rand(9, 2))


def test_the_density_of_test_targets_and_slices_of_a_prediction(wrapper):
    reference, x, y = regression(200), torch.rand(90, 2), torch.randn(90)

    def results(model):
        noisy = model.likelihood(model.eval()(x))
        return (
            noisy.log_prob(noisy.mean + 0.1 * y),
            noisy[10:20].covariance_matrix,
            noisy.confidence_region()[1],
        )

    with dense():
        expected = results(reference)
    for ours, theirs in zip(results(reference.wrapped(wrapper)), expected, strict=True):
        assert relative(ours, theirs) < 0.03


def test_no_test_points_prior_mode_and_eager_kernels(wrapper):
    reference, x = regression(200), torch.rand(9, 2)
    model = reference.wrapped(wrapper).eval()
    assert model(x[:0]).mean.shape == (0,)
    with gpytorch.settings.prior_mode():
        torch.testing.assert_close(model(x).covariance_matrix, reference.covar_module(x).to_dense())
    with gpytorch.settings.lazily_evaluate_kernels(False):
        assert_predicts_like(model.train(), reference, x)
    with gpytorch.settings.skip_posterior_variances():
        torch.testing.assert_close(model(x).mean, predict(reference.wrapped(wrapper), x)[0])


def test_targets_in_a_column_are_refused_not_broadcast(wrapper):
    x = torch.rand(100, 2)
    with pytest.raises(ValueError, match="trailing dimension"):
        Model(x, x[:, :1], wrapper(scaled())).loss()


def test_a_nan_hyperparameter_is_named(wrapper):
    model = regression(200).wrapped(wrapper)
    model.covar_module.raw_outputscale.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        model.loss()


def test_factorize_sees_through_a_wrapper(wrapper):
    x = torch.rand(100, 2)
    torch.testing.assert_close(
        *(gk.factorize(k, x, noise=0.1).logdet() for k in (wrapper(scaled()), scaled()))
    )
