"""The compiled loops against stock GPyTorch's dense matrices and autograd."""

import functools
import operator

import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_kolesky as gk
from gpytorch_kolesky import D
from gpytorch_kolesky._factor.covariance import RadialCovariance, centre_of, covariance_of, dense_forward
from gpytorch_kolesky._factor.product import kernel_matrix, kernel_product

TASKS = 4  # in the last of four columns

LEAVES = {
    "matern": lambda **o: kernels.MaternKernel(1.5, ard_num_dims=2, active_dims=[2, 0], **o),
    "any nu": lambda **o: gk.MaternKernel(0.8, active_dims=[0, 1], **o),
    "learned nu": lambda **o: gk.MaternKernel(learn_nu=True, ard_num_dims=3, active_dims=[0, 1, 2], **o),
    "rbf": lambda **o: kernels.RBFKernel(active_dims=[1], **o),
    "periodic": lambda **o: kernels.PeriodicKernel(ard_num_dims=2, active_dims=[0, 2], **o),
    "rational": lambda **o: kernels.RQKernel(active_dims=[0, 1], **o),
    "cosine": lambda **o: kernels.CosineKernel(active_dims=[2], **o),
    "index": lambda **o: kernels.IndexKernel(TASKS, rank=2, active_dims=[3], **o),
    "constant": lambda **o: kernels.ConstantKernel(**o),
    "linear": lambda **o: kernels.LinearKernel(ard_num_dims=2, active_dims=[1, 2], **o),
    "polynomial": lambda **o: kernels.PolynomialKernel(3, active_dims=[0, 1], **o),
}
TREES = st.recursive(
    st.sampled_from(list(LEAVES)),
    lambda inside: st.tuples(st.sampled_from(["+", "*", "scaled"]), st.lists(inside, min_size=2, max_size=3)),
    max_leaves=6,
)


def built(tree, **options):
    if isinstance(tree, str):
        return LEAVES[tree](**options)
    parts = [built(each, **options) for each in tree[1]]
    joined = functools.reduce(operator.mul if tree[0] == "*" else operator.add, parts)
    return kernels.ScaleKernel(joined, **options) if tree[0] == "scaled" else joined


def shaken(kernel):
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return kernel


def points(count):
    return torch.cat([torch.rand(count, 3), torch.randint(TASKS, (count, 1))], 1)


def assert_compiles_right(kernel, x1, x2, member=(), tolerance=1e-9):
    """The matrix, a product and the diagonal; and their gradients by all parameters and both inputs."""
    wrt = [x1.requires_grad_(), x2.requires_grad_(), *kernel.parameters()]
    left, right = (covariance_of(kernel, x, centre=centre_of(x1), member=member) for x in (x1, x2))
    assert isinstance(left, RadialCovariance)
    dense, vectors = dense_forward(kernel, x1, x2)[member], torch.randn(len(right), 2)
    square = dense_forward(kernel, x1, torch.cat([x1, x2[:1]]))[
        member
    ]  # equal sides take GPyTorch's shortcuts
    for ours, theirs in [
        (kernel_matrix(left, right), dense),
        (kernel_product(left, right, vectors), dense @ vectors),
        (left.diagonal(), square.diagonal()),
    ]:
        weights = torch.randn_like(theirs)
        results = [
            (each, *torch.autograd.grad(each, wrt, weights, retain_graph=True, materialize_grads=True))
            for each in (ours, theirs)
        ]
        torch.testing.assert_close(*results, rtol=tolerance, atol=100 * tolerance)


@pytest.mark.parametrize("name", LEAVES)
def test_each_kernel(name):
    assert_compiles_right(shaken(kernels.AdditiveKernel(LEAVES[name]())), points(70), points(133))


@given(TREES, st.integers(1, 40), st.booleans(), st.integers(0, 99))
def test_sums_of_products(tree, count, is_batch, seed):
    torch.manual_seed(seed)
    kernel = kernels.AdditiveKernel(built(tree, batch_shape=torch.Size([2] * is_batch)))
    assert_compiles_right(shaken(kernel), points(count), points(19), (1,) * is_batch)


@pytest.mark.parametrize(
    "make",
    [
        lambda: kernels.MultitaskKernel(kernels.RBFKernel() * kernels.PeriodicKernel(), 3, rank=2),
        lambda: kernels.ScaleKernel(kernels.LCMKernel([kernels.RQKernel(), kernels.LinearKernel()], 2)),
    ],
)
def test_multitask_kernels_and_mixing_their_rows(make):
    kernel, x = shaken(make()), points(21)
    assert_compiles_right(kernel, x, points(9))
    tasks = kernel.num_outputs_per_input(x, x)
    blocks = torch.randn(len(x), tasks, tasks)
    mixed, mixing = covariance_of(kernel, x, centre=centre_of(x)).mixed(blocks), torch.block_diag(*blocks)
    torch.testing.assert_close(kernel_matrix(mixed, mixed), mixing @ dense_forward(kernel, x, x) @ mixing.T)


BASES = {
    "matern": lambda: gk.MaternKernel(3.5, ard_num_dims=4),
    "learned nu": lambda: gk.MaternKernel(3.3, learn_nu=True, active_dims=[0, 2]),
    "rational": lambda: kernels.RQKernel(ard_num_dims=4),
    "sum": lambda: kernels.RBFKernel(active_dims=[1]) + kernels.LinearKernel() + kernels.ConstantKernel(),
    "product": lambda: kernels.RQKernel(active_dims=[3]) * kernels.RBFKernel(active_dims=[0, 1, 2]),
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("operators", [[D(2), D(0)], [D(), D(0), D(1), D(2)], [D(), D(1), gk.laplacian(3)]])
def test_derivative_rows(name, operators):
    kernel = shaken(gk.MeasurementKernel(BASES[name](), operators))
    x1, x2 = (
        kernel.measure(
            points(count).repeat_interleave(3, 0),
            torch.randn(3 * count, len(operators)) * (torch.rand(3 * count, len(operators)) < 0.7),
        )
        for count in (7, 4)
    )
    assert_compiles_right(kernel, x1, x2, tolerance=1e-7)


@pytest.mark.parametrize("operators", [[D()], [D(), D(0)], [D(), gk.laplacian(2)]])
def test_rows_without_weight_in_a_term(operators):
    kernel = gk.MeasurementKernel(gk.MaternKernel(2.5) + kernels.RQKernel(active_dims=[1]), operators)
    weights = torch.randn(60, len(operators)) * (torch.rand(60, len(operators)) < 0.4)
    x = kernel.measure(torch.rand(20, 2).repeat_interleave(3, 0), weights)
    rows, grad = covariance_of(kernel, x, centre=centre_of(x)), torch.randn(60, 60)
    both = kernel_matrix(rows, rows), dense_forward(kernel, x, x)
    torch.testing.assert_close(
        *((each, torch.autograd.grad(each, list(kernel.parameters()), grad)) for each in both)
    )


def test_gradients_in_many_dimensions_are_gpytorchs():
    kernel = shaken(kernels.RBFKernelGrad(ard_num_dims=12))
    assert_compiles_right(kernel, 0.3 * torch.rand(7, 12), 0.3 * torch.rand(5, 12))


@given(TREES, st.integers(0, 99))
@pytest.mark.slow
def test_the_factor_of_a_sum_of_products(tree, seed):
    torch.manual_seed(seed)
    kernel, x, y = shaken(built(tree)), points(41), torch.randn(41, 1)
    dense = kernel(x, torch.cat([x, x[:1]])).to_dense()[:, :-1] + 0.1 * torch.eye(41)
    results = []
    for matrix in (gk.factorize(kernel, x, noise=0.1, sparsity=gk.Neighbors(50)), dense):
        value = matrix.logdet() + (y * torch.linalg.solve(matrix, y)).sum()
        results.append((value, *torch.autograd.grad(value, list(kernel.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("alpha", [1e-3, 1.0, 1e9])
def test_the_rational_quadratic_at_all_distances(alpha):
    kernel, x = (
        kernels.RQKernel().initialize(alpha=alpha, lengthscale=1.0),
        torch.logspace(-9, 9, 200)[:, None],
    )
    rows, origin = (covariance_of(kernel, each, centre=torch.zeros(1)) for each in (x, 0 * x[:1]))
    expected = torch.exp(-kernel.alpha * torch.log1p((x / kernel.lengthscale) ** 2 / (2 * kernel.alpha)))
    torch.testing.assert_close(kernel_matrix(rows, origin), expected, rtol=1e-12, atol=1e-90)


def test_an_index_kernel_with_a_matrix_of_its_own_is_not_compiled():
    class Doubled(kernels.IndexKernel):
        def _eval_covar_matrix(self):
            return 2 * super()._eval_covar_matrix()

    x = points(5)[:, 3:]
    assert not isinstance(covariance_of(Doubled(TASKS), x, centre=centre_of(x)), RadialCovariance)


@pytest.mark.parametrize("task", [-1.0, 4.0])
def test_a_task_out_of_range(task):
    with pytest.raises(ValueError, match="tasks 0 to 3"):
        covariance_of(kernels.IndexKernel(TASKS), torch.tensor([[0.0], [task]]), centre=torch.zeros(1))


def test_first_derivatives_as_rows_are_gpytorchs():
    stock, x = shaken(kernels.Matern52KernelGrad(ard_num_dims=5)), torch.rand(6, 5)
    base = gk.MaternKernel(2.5, ard_num_dims=5).initialize(lengthscale=stock.lengthscale.detach())
    kernel, weights = gk.MeasurementKernel(base, [D(), *map(D, range(5))]), torch.randn(6, 6)
    rows, mixing = kernel.measure(x, weights), torch.block_diag(*weights)
    expected = mixing @ stock(x).to_dense() @ mixing.T
    torch.testing.assert_close(kernel(rows).to_dense(), expected)
    torch.testing.assert_close(kernel(rows, diag=True), expected.diagonal())
