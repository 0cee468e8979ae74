"""The exact factor on a line, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sparse
import torch

import gpytorch_kolesky as gk
from benchmarks.common import matern, relative
from gpytorch_kolesky._factor.loops.sweeps import PRODUCT, SOLVE, TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE
from gpytorch_kolesky._factor.markov import Chain, MarkovFactor, Process


def random_rows(smoothnesses):
    """Points out of order, with several rows or none, and the dense covariance of those rows."""
    rng, orders = np.random.default_rng(0), range(int(min(smoothnesses)) + 1)
    x, points, weights = 30 * rng.random(30), rng.integers(0, 30, 50), rng.normal(size=(50, len(orders)))
    chain = Chain(x, [Process(round(nu + 0.5), (2 * nu) ** 0.5 / 3, 1.0) for nu in smoothnesses])
    factor = MarkovFactor(chain, points, weights, chain.derivatives(range(len(smoothnesses)), orders), 0.1)
    rows = torch.tensor(np.column_stack([x[points], weights]))
    kernels = (gk.MeasurementKernel(matern(nu, 3.0), [gk.D(*[0] * k) for k in orders]) for nu in smoothnesses)
    return factor, sum(kernel(rows).to_dense().detach() for kernel in kernels) + 0.1 * torch.eye(50)


@pytest.mark.parametrize("smoothnesses", [(0.5,), (1.5,), (3.5,), (5.5,), (4.5, 2.5)])
def test_the_factor_is_exact(smoothnesses):
    factor, matrix = random_rows(smoothnesses)
    identity = torch.eye(50)
    assert relative(factor.apply(identity, SOLVE, TRANSPOSED_SOLVE), matrix) < 1e-10
    assert relative(torch.tensor(factor.precision_diagonal()), matrix.inverse().diagonal()) < 1e-7
    rows = factor.whiten_sparse(sparse.eye_array(3, 50, format="csr"))
    assert relative(torch.tensor(rows.toarray()), factor.apply(identity, PRODUCT)[:3]) < 1e-10


@pytest.mark.parametrize("kind", [PRODUCT, TRANSPOSED_PRODUCT, SOLVE, TRANSPOSED_SOLVE])
def test_gradients_by_the_vectors(kind):
    factor, _ = random_rows((2.5,))
    assert torch.autograd.gradcheck(lambda v: factor.apply(v, kind), torch.randn(50, 1, requires_grad=True))
