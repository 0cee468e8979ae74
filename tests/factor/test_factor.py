import logging

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_kolesky as gk
from benchmarks.common import matern, relative, scaled
from gpytorch_kolesky import D
from gpytorch_kolesky._factor import columns as factor_columns
from gpytorch_kolesky._factor import covariance
from gpytorch_kolesky._factor.sparse_cholesky import Factor
from gpytorch_kolesky._sparsity.plan import plan_points

FULL = gk.Neighbors(1000)


def mixed_rows(kernel, n):
    x = torch.rand(n // 2, 2).repeat(2, 1)
    return kernel.measure(
        x, torch.randn(n, len(kernel.operators)) * (torch.rand(n, len(kernel.operators)) < 0.7)
    )


KERNELS = {
    "matern": lambda: scaled(1.5, [0.2, 0.5], ard_num_dims=2),
    "sum": lambda: kernels.ScaleKernel(scaled(0.5) + matern(None, active_dims=[1])),
    "gradient": lambda: gk.GradKernel(scaled(2.5)),
    "stock gradient": lambda: kernels.ScaleKernel(kernels.Matern52KernelGrad()),
    "measurements": lambda: gk.MeasurementKernel(scaled(3.5, 0.5), [D(), D(1), gk.laplacian(2), D(0, 1)]),
    "product": lambda: matern() * kernels.PeriodicKernel(),
    "multitask": lambda: kernels.MultitaskKernel(matern(), 2),
    "autograd gradient": lambda: gk.GradKernel(kernels.RQKernel() * matern()),
    "not compiled": lambda: kernels.PiecewisePolynomialKernel(),
}


def inputs_for(kernel, n):
    return mixed_rows(kernel, n) if isinstance(kernel, gk.MeasurementKernel) else torch.rand(n, 2)


def summary(matrix, vectors, wrt):
    """Numbers that go through every sweep, and their gradients."""
    value = (
        matrix.logdet()
        + (vectors * torch.linalg.solve(matrix, vectors)).sum()
        + (vectors * (matrix @ vectors)).mean()
    )
    return value, *torch.autograd.grad(value, wrt)


@pytest.mark.parametrize("sparsity", [FULL, gk.Radius(1e3), gk.Radius(float("inf"), derivatives="last")])
def test_the_full_pattern_is_dense_cholesky(sparsity):
    kernel, x = matern(1.5, 0.1), torch.rand(200, 2)
    factor = gk.factorize(kernel, x, sparsity=sparsity).factor
    root = torch.linalg.cholesky(kernel(x[factor.order]).to_dense())
    assert relative(factor.to_dense()[factor.order][:, factor.order], root.inverse().T) < 1e-8


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("columns", [1, 9])
def test_values_and_gradients_equal_dense_algebra(name, columns):
    kernel = KERNELS[name]()
    x = inputs_for(kernel, 24).requires_grad_()
    size = kernel(x).shape[0]
    noise, vectors = (0.1 + torch.rand(size)).requires_grad_(), torch.randn(size, columns, requires_grad=True)
    wrt = [x, noise, vectors, *kernel.parameters()]
    ours = summary(gk.factorize(kernel, x, noise=noise, sparsity=gk.Radius(1e3)), vectors, wrt)
    torch.testing.assert_close(
        ours, summary(kernel(x).to_dense() + noise.diag(), vectors, wrt), rtol=1e-6, atol=1e-6
    )


@given(
    st.sampled_from(list(KERNELS)[:7]),
    st.integers(1, 40),
    st.sampled_from([gk.Neighbors(4), gk.Radius(1.5)]),
    st.integers(0, 99),
)
def test_the_two_paths_agree(name, pairs, sparsity, seed):
    torch.manual_seed(seed)
    kernel = KERNELS[name]()
    x, noise = inputs_for(kernel, 2 * pairs), torch.tensor(0.05, requires_grad=True)
    vectors, wrt = torch.randn(kernel(x).shape[0], 3), [noise, *kernel.parameters()]
    compiled = summary(gk.factorize(kernel, x, noise=noise, sparsity=sparsity), vectors, wrt)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(covariance, "runs_compiled", lambda _: False)
        in_torch = summary(gk.factorize(kernel, x, noise=noise, sparsity=sparsity), vectors, wrt)
    torch.testing.assert_close(compiled, in_torch, rtol=1e-6, atol=1e-7)


@pytest.mark.filterwarnings("ignore::gpytorch_kolesky.AccuracyWarning")
@given(
    st.sampled_from(list(KERNELS)[:7]),
    st.integers(1, 40),
    st.sampled_from([gk.Neighbors(7), gk.Neighbors(15), gk.Radius(1.5), gk.Radius(1e3)]),
    st.integers(0, 99),
)
def test_the_compiled_likelihood_is_the_factors(name, pairs, sparsity, seed):
    torch.manual_seed(seed)
    kernel = KERNELS[name]()
    x = inputs_for(kernel, 2 * pairs).requires_grad_()
    size = kernel(x).shape[0]
    noise, y = (0.1 + torch.rand(size)).requires_grad_(), torch.randn(size, 1, requires_grad=True)
    with gpytorch.settings.max_cholesky_size(0):
        ours = gk.VecchiaKernel(kernel, sparsity=sparsity, rank=0)(x).evaluate_kernel().add_diagonal(noise)
        results, plan = [], ours.kernel._plan(ours.problem(())).plan
        for matrix in (ours, gk.factorize(kernel, x, noise=noise, sparsity=plan)):
            quadratic, logdet = matrix.inv_quad_logdet(y, logdet=True)
            value = 0.3 * quadratic - 1.7 * logdet
            results.append((value, *torch.autograd.grad(value, [x, noise, y, *kernel.parameters()])))
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-8)


def test_each_column_is_the_kl_optimal_one():
    kernel, x = matern(1.5), torch.rand(150, 2)
    matrix, factor = (
        kernel(x).to_dense().detach().numpy(),
        gk.factorize(kernel, x, sparsity=gk.Radius(2.0)).factor,
    )
    sparse = factor.to_scipy()
    assert sparse.nnz == factor.nnz < 150 * 151 / 2
    for j in range(150):
        rows, values = (
            part[sparse.indptr[j] : sparse.indptr[j + 1]] for part in (sparse.indices, sparse.data)
        )
        solved = np.linalg.solve(matrix[np.ix_(rows, rows)], rows == j)
        np.testing.assert_allclose(
            values, solved / np.sqrt(solved[rows == j]), rtol=0, atol=1e-5 * abs(values).max()
        )


@given(
    st.integers(0, 99), st.sampled_from([gk.Neighbors(8), gk.Radius(2.0)]), st.sampled_from([1e-9, 1.0, 3e3])
)
def test_permutation_translation_and_units_change_nothing(seed, sparsity, unit):
    torch.manual_seed(seed)
    x, v, shuffle, axes = torch.rand(120, 2), torch.randn(120), torch.randperm(120), torch.tensor([1.0, 1e4])
    clean = gk.factorize(matern(), x, noise=0.01, sparsity=sparsity)
    kernel = matern(2.5, 0.3 * unit * axes, ard_num_dims=2)
    moved = gk.factorize(
        kernel, (x[shuffle] + torch.tensor([180.0, 2600.0])) * unit * axes, noise=0.01, sparsity=sparsity
    )
    assert relative(moved.solve(v[shuffle]), clean.solve(v)[shuffle]) < 1e-6


def test_the_thread_count_changes_only_rounding():
    kernel, x, v = gk.GradKernel(scaled()), torch.rand(3000, 2), torch.randn(9000, 1)
    results, before = [], torch.get_num_threads()
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        results.append(summary(gk.factorize(kernel, x, noise=0.1), v, list(kernel.parameters())))
    torch.set_num_threads(before)
    torch.testing.assert_close(results[1:], 2 * results[:1], rtol=1e-10, atol=0)


def compact_and_double(monkeypatch, sparsity, variance=1.0):
    """Both factors of a kernel so smooth that a column's entries cancel to a millionth; and its points."""
    monkeypatch.setattr(factor_columns, "_CACHED", 0)
    x, noise = torch.rand(400, 2), torch.zeros(400)
    rows = covariance.covariance_of(scaled(4.5, 1.0).initialize(outputscale=variance), x, centre=x[0])
    plan = plan_points(x.numpy(), np.zeros(400, np.int64), sparsity)
    return Factor.compact(rows, plan, noise), Factor.of(rows, plan, noise), x


@pytest.mark.slow  # it compiles the sweeps for float32
@torch.no_grad()
def test_a_compact_factor_makes_up_for_its_rounding(monkeypatch):
    compact, double, x = compact_and_double(monkeypatch, gk.Radius(4.0))
    assert compact.values.dtype == torch.float32
    white = double.whiten(smooth := x.sum(1, keepdim=True).cos())
    rounded = Factor(double.plan, double.values.float())
    assert relative(compact.whiten(smooth), white) < relative(rounded.whiten(smooth), white) / 3
    widened = Factor(compact.plan, compact.values.double())
    for vectors in (torch.randn(400, 1), torch.randn(400, 5)):
        for kind in range(5):
            assert relative(compact.apply(vectors, kind), widened.apply(vectors, kind)) < 1e-8


@pytest.mark.parametrize("rho, variance", [(float("inf"), 1.0), (4.0, 1e-80), (4.0, 1e90)])
@torch.no_grad()
def test_a_compact_factor_keeps_doubles_if_it_is_exact_or_out_of_range(monkeypatch, rho, variance):
    compact, double, _ = compact_and_double(monkeypatch, gk.Radius(rho), variance)
    assert torch.equal(compact.values, double.values)


def test_a_plan_is_reused():
    x = torch.rand(300, 2)
    first = gk.factorize(matern(1.5), x, sparsity=gk.Radius(2.0))
    again = gk.factorize(matern(1.5, 0.1), x, sparsity=first.plan)
    assert again.plan is first.plan
    torch.testing.assert_close(
        again.logdet(), gk.factorize(matern(1.5, 0.1), x, sparsity=gk.Radius(2.0)).logdet()
    )
    with pytest.raises(ValueError, match="300 rows"):
        gk.factorize(matern(), x[:200], sparsity=first.plan)


def test_batches_of_points_kernels_and_noise():
    kernel = scaled(1.5, torch.tensor([0.2, 0.4]).reshape(2, 1, 1), batch_shape=torch.Size([2]))
    x, noise = torch.rand(3, 1, 30, 2), torch.tensor([[0.1], [0.2]])
    matrix = gk.factorize(kernel, x, noise=noise, sparsity=gk.Radius(50.0))
    torch.testing.assert_close(matrix.to_dense(), kernel(x).to_dense() + noise[..., None] * torch.eye(30))
    assert torch.equal(gk.factorize(kernel, x, sparsity=matrix.plan).factor.order, matrix.factor.order)


ORDINARY = {
    "float32": lambda x: x.float(),
    "integers": lambda x: (x * 5).long(),
    "array": lambda x: x.numpy()[::-1],
    "list": lambda x: x.tolist(),
    "vector": lambda x: x[:, 0],
    "strided": lambda x: x.T.contiguous().T[::2],
    "repeats": lambda x: x[:5].repeat(8, 1),
    "near repeats": lambda x: torch.cat([x, x + 1e-13]),
    "constant column": lambda x: x * torch.tensor([1, 0]),
    "one point": lambda x: x[:1],
    "two points": lambda x: x[:2],
    "one place": lambda x: 0 * x,
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.parametrize("sparsity", [FULL, gk.Radius(3.0)])
def test_ordinary_input(name, sparsity):
    x = ORDINARY[name](torch.rand(40, 2))
    clean = torch.tensor(np.asarray(x).astype(float))
    expected = matern()(clean).to_dense() + 0.1 * torch.eye(len(clean))
    matrix = gk.factorize(matern(), x, noise=0.1, sparsity=sparsity)
    assert matrix.dtype == matrix.logdet().dtype == (torch.float32 if name == "float32" else torch.float64)
    assert relative(matrix.to_dense(), expected) < (1e-6 if sparsity is FULL else 0.3)
    assert abs(matrix.logdet() - expected.logdet()) < (1e-4 if sparsity is FULL else 0.1 * len(clean))


def test_repeats_and_smooth_kernels_need_no_noise():
    x = torch.rand(500, 2).repeat(2, 1)
    assert gk.factorize(matern(None, 1.0), x).logdet().isfinite()


def test_the_torch_path_is_logged(caplog):
    covariance._report_torch_path.cache_clear()
    with caplog.at_level(logging.INFO, "gpytorch_kolesky"):
        gk.factorize(matern(), torch.rand(5, 2))
        assert not caplog.text
        gk.factorize(kernels.PiecewisePolynomialKernel(), torch.rand(5, 2))
    assert "PiecewisePolynomialKernel on cpu takes the torch path" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [[0.0, float("nan")]]}, "NaN"),
        ({"x": torch.empty(0, 2)}, "empty"),
        ({"x": torch.rand(3, 2) * 1j}, "complex"),
        ({"noise": -0.1}, "negative"),
        ({"noise": torch.ones(7)}, "broadcast"),
        ({"sparsity": 3.0}, "Radius"),
        ({"kernel": "rbf"}, "GPyTorch kernel"),
        ({"kernel": gk.MaternKernel(ard_num_dims=3)}, "ard_num_dims"),
        ({"kernel": gk.MaternKernel(active_dims=[4])}, "active_dims"),
        (
            {"kernel": gk.MeasurementKernel(gk.MaternKernel(), [D()]), "x": torch.zeros(3, 2)},
            "positive definite",
        ),
    ],
)
def test_mistakes(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gk.factorize(**{"kernel": matern(), "x": torch.rand(5, 2), **change})
