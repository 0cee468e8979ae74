"""Columns from several blocks at once, against one dense solve for each column."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_kolesky as gk
from benchmarks.common import matern, scaled
from gpytorch_kolesky._factor import nugget
from gpytorch_kolesky._factor.columns import kl_columns
from gpytorch_kolesky._factor.covariance import centre_of, covariance_of
from gpytorch_kolesky._factor.loops.interleaved import columns as interleaved
from gpytorch_kolesky._sparsity.pattern import pack

KERNELS = {
    "rough": lambda: matern(0.5),
    "by axis": lambda: scaled(2.5, [0.2, 0.5], ard_num_dims=2),
    "learned nu": lambda: scaled(0.7, learn_nu=True),
    "sum": lambda: kernels.ScaleKernel(kernels.RQKernel()) + scaled(None, active_dims=[1]) + matern(1.3),
    "periodic": kernels.PeriodicKernel,
}


def rows_of(kernel, x):
    return covariance_of(kernel, x, centre=centre_of(x))


@given(st.sampled_from(list(KERNELS)), st.integers(1, 30), st.integers(0, 12), st.integers(0, 99))
def test_columns_and_gradients_with_any_parents(name, size, most, seed):
    torch.manual_seed(seed)
    random, kernel, x = np.random.default_rng(seed), KERNELS[name](), torch.rand(size, 2, requires_grad=True)
    first, noise = random.integers(size), (0.01 + torch.rand(size)).requires_grad_()
    parents = [random.permutation(own)[: random.integers(most + 1)] for own in range(first, size)]
    pattern = pack(np.arange(first, size + 1), np.array([len(p) for p in parents]), np.concatenate(parents))
    assert interleaved.serves(rows_of(kernel, x), pattern, 0)
    matrix, columns = kernel(x).to_dense() + noise.diag(), []
    for own, others in enumerate(parents, first):
        column = matrix[[*others, own]][:, [*others, own]].inverse()[-1]
        columns.append(column / column[-1].sqrt())
    weights, wrt = torch.randn(pattern.nnz), [x, noise, *kernel.parameters()]
    ours, dense = (
        (values, *torch.autograd.grad(values @ weights, wrt, materialize_grads=True))
        for values in (kl_columns(rows_of(kernel, x), pattern, noise), torch.cat(columns))
    )
    torch.testing.assert_close(ours, dense, rtol=1e-7, atol=1e-8)


def test_only_a_block_that_fails_gets_a_larger_nugget():
    """Rows 0 and 1 coincide, and a negative noise makes their block indefinite by 1e-8."""
    x, noise = torch.tensor([0.0, 0.0, 0.3, 0.5, 0.9])[:, None], torch.tensor([0, -1e-8, 0, 0, 0.0])
    pattern = pack(np.arange(6), np.array([0, 1, 1, 1, 1]), np.array([0, 0, 2, 3]))
    values, nuggets = interleaved.columns(rows_of(matern(), x), noise, torch.zeros(5, 0), pattern)
    assert nuggets / nugget.FIRST == pytest.approx([1, 1e4, 1, 1, 1])
    assert values[2].item() == pytest.approx(1e4, rel=1e-6)


def test_a_row_with_no_variance_is_refused():
    kernel, x = gk.MeasurementKernel(matern(), [gk.D()]), torch.rand(20, 2)
    with pytest.raises(ValueError, match="not positive definite"):
        gk.factorize(kernel, kernel.measure(x, (torch.arange(20) != 7).double()[:, None]))
