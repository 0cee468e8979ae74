"""Calls and settings beside the likelihood and predictions, under which a wrapper is still its kernel."""

import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels, settings, variational
from linear_operator import LinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from support import WRAPPERS

from benchmarks.common import Model, dense, matern, regression, scaled
from gpytorch_kolesky import _memory

pytestmark = pytest.mark.parametrize("wrapper", WRAPPERS)


@pytest.mark.parametrize("rows", [30, 810])
@pytest.mark.filterwarnings("ignore:.*sparse factor is lost")
def test_the_inverse_root_and_its_gradient(wrapper, rows):
    x, u, v, kernel = torch.rand(rows, 2), torch.randn(rows), torch.randn(rows), matern(0.5, 0.02)
    values, basis = torch.linalg.eigh(kernel(x).to_dense() + 0.5 * torch.eye(rows))
    ours, true = (
        u @ wrapper(kernel)(x).add_jitter(0.5).sqrt_inv_matmul(v),
        u @ (basis / values.sqrt()) @ (v @ basis),
    )
    results = ((each, *torch.autograd.grad(each, kernel.raw_lengthscale)) for each in (ours, true))
    torch.testing.assert_close(*results, rtol=1e-6 if rows < 800 else 2e-3, atol=0)


def test_the_inverse_root_has_a_gradient_where_eigenvalues_coincide(wrapper):
    noise = torch.tensor(3.0, requires_grad=True)
    matrix = wrapper(matern(None, 1e-3))(torch.arange(4.0)).add_diagonal(noise)
    (gradient,) = torch.autograd.grad(matrix.sqrt_inv_matmul(torch.ones(4)).sum(), noise)
    assert gradient.item() == pytest.approx(4 * -0.5 * 4**-1.5)


@pytest.mark.parametrize("how", ["wrapper", "kernel", "buffer"])
def test_active_dims_that_are_set_late(wrapper, how):
    x, wrapped = torch.rand(5, 3), wrapper(kernels.LinearKernel())
    wrapped(x).to_dense()
    for axes in (torch.tensor([2, 0]), torch.tensor([1]), None):
        if how == "buffer":
            wrapped.register_buffer("active_dims", axes)
        else:
            (wrapped if how == "wrapper" else wrapped.kernel).active_dims = axes
        expected = kernels.LinearKernel()(x if axes is None else x[:, axes]).to_dense()
        for each in (wrapped, pickle.loads(pickle.dumps(wrapped)), kernels.ScaleKernel(wrapped)):
            scale = each.outputscale if isinstance(each, kernels.ScaleKernel) else 1.0
            torch.testing.assert_close(each(x).to_dense(), scale * expected)
            torch.testing.assert_close(each(x, diag=True), scale * expected.diagonal())


def test_a_checkpoint_without_the_late_active_dims_loads(wrapper):
    wrapped = wrapper(matern(ard_num_dims=1))
    state, wrapped.active_dims = wrapped.state_dict(), torch.tensor([1])
    wrapped.load_state_dict(state)
    assert (wrapped.active_dims.tolist(), wrapped.ard_num_dims) == ([1], 1)


class OwnProduct(kernels.Kernel):
    def __init__(self, first, second):
        super().__init__()
        self.first, self.second = first, second

    def forward(self, x1, x2, **params):
        return self.first(x1, x2, **params) * self.second(x1, x2, **params)


@pytest.mark.parametrize("product", [kernels.ProductKernel, OwnProduct])
@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.PerformanceWarning")
def test_the_torch_path_takes_no_matrix_roots(wrapper, product, monkeypatch):
    space = kernels.PiecewisePolynomialKernel(active_dims=[0, 1]) + kernels.LinearKernel(active_dims=[0, 1])
    tasks = kernels.IndexKernel(2, active_dims=[2])
    x = torch.column_stack([torch.rand(120, 2), torch.randint(2, (120,))])
    y, matrix = x.sum(1).sin(), space(x).to_dense() * tasks(x).to_dense() + 0.01 * torch.eye(120)
    expected = -torch.distributions.MultivariateNormal(0 * y, matrix).log_prob(y) / 120

    def root_decomposition(matrix, *_, **__):
        if matrix.is_square:
            pytest.fail("a root was taken")
        raise RuntimeError("Only a square matrix has a root.")

    monkeypatch.setattr(LinearOperator, "root_decomposition", root_decomposition)
    with settings.max_cholesky_size(20):
        assert abs(Model(x, y, wrapper(product(space, tasks))).loss() - expected) < 1e-3


def test_no_trace_samples(wrapper):
    reference = regression(100)
    with dense():
        expected = reference.loss(), reference.gradient()
    with settings.num_trace_samples(0), settings.max_cholesky_size(0):
        model = reference.wrapped(wrapper)
        torch.testing.assert_close((model.loss(), model.gradient()), expected, rtol=0, atol=2e-3)


def test_a_rank_that_cannot_fit_is_refused_before_any_work(wrapper, monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 10**9)
    monkeypatch.setattr("gpytorch_kolesky._sparsity.plan.plan_points", lambda *_, **__: pytest.fail("work"))
    x = torch.rand(50_000, 2)
    model = Model(x, x[:, 0], wrapper(scaled(), rank=2000))
    for attempt in (model.loss, lambda: model.eval()(x[:3]).mean):
        with pytest.raises(ValueError, match=r"rank .* for 50,000 rows would need about .* Lower `rank`"):
            attempt()


def test_a_variational_model_is_sent_to_the_latent_gp(wrapper):
    class Variational(gpytorch.models.ApproximateGP):
        def __init__(self, z):
            values = variational.CholeskyVariationalDistribution(len(z))
            super().__init__(variational.VariationalStrategy(self, z, values))
            self.kernel = wrapper(scaled())

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    with settings.max_cholesky_size(5), pytest.warns(PerformanceWarning) as caught:
        Variational(torch.rand(10, 2))(torch.rand(20, 2)).covariance_matrix.sum().backward()
    (message,) = (str(each.message) for each in caught if each.category is PerformanceWarning)
    assert "LatentGP" in message and "outermost" not in message


def test_a_predictions_gradient_is_right_or_raises(wrapper):
    x, y, points = (torch.rand(shape, requires_grad=True) for shape in [(20, 2), (20,), (3, 2)])
    mean = gpytorch.means.LinearMean(2)
    model, reference = (Model(x, y, wrap(scaled(1.5)), mean=mean).eval() for wrap in (wrapper, lambda k: k))

    def gradient(model, by):
        return torch.autograd.grad(model.likelihood(model(points)).log_prob(torch.ones(3)), by)

    for by in (x, y, *model.parameters()):
        with pytest.raises(NotImplementedError, match="detach_test_caches"):
            gradient(model, by)
    torch.testing.assert_close(gradient(model, points), gradient(reference.train().eval(), points))
    with settings.detach_test_caches(False):
        ours, stock = (
            gradient(each.train().eval(), [x, y, *each.parameters()]) for each in (model, reference)
        )
    torch.testing.assert_close(ours, stock, rtol=1e-5, atol=1e-6)
