"""The factor of UUᵀ + W against dense algebra on the same U, and the system on it against the exact GP."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_kolesky as gk
from benchmarks.common import draw, scaled
from gpytorch_kolesky._factor.rows import RowMaker
from gpytorch_kolesky._factor.sparse_cholesky import Factor
from gpytorch_kolesky._posterior.factor import PosteriorFactor
from gpytorch_kolesky._regression.problem import Problem
from gpytorch_kolesky._regression.vecchia.latent_rows import Latent
from gpytorch_kolesky._regression.vecchia.marginal import LatentSystem
from gpytorch_kolesky._sparsity.plan import plan_rows


def maker_of(kernel, x):
    return RowMaker(kernel, (), torch.ones(()), x.mean(0))


@torch.no_grad()
def prior_of(kernel, x, sparsity):
    """U, and the rows of a constant."""
    latent = Latent(maker_of(kernel, x).covariance(x), maker_of(kernel, x).layout(x))
    return Factor.of(latent.covariance, plan_rows(latent.layout, sparsity)), latent.constant()


def dense_precision(prior, precisions):
    return prior.precision(torch.eye(len(prior))) + precisions.diag()


def clusters(count):
    return torch.rand(6, 2)[torch.randint(6, (count,))] + 0.02 * torch.randn(count, 2)


@given(
    size=st.integers(1, 150),
    dim=st.integers(1, 3),
    sparsity=st.sampled_from([gk.Neighbors(1), gk.Neighbors(8), gk.Radius(2.0)]),
    has_slopes=st.booleans(),
    exponent=st.integers(-3, 8),
)
def test_with_nothing_dropped_it_is_the_cholesky_factor(size, dim, sparsity, has_slopes, exponent):
    torch.manual_seed(size)
    kernel = gk.GradKernel(scaled(1.5, 0.05)) if has_slopes else scaled(0.5)
    prior, constant = prior_of(kernel, torch.rand(size, dim), sparsity)
    precisions = 10.0**exponent * torch.rand(len(prior)) * (torch.rand(len(prior)) < 0.7)
    factor, matrix = PosteriorFactor(prior, precisions, constant, drop=0), dense_precision(prior, precisions)
    root, covariance = factor.draws(torch.eye(len(prior))), matrix.inverse()
    torch.testing.assert_close(root @ root.T, covariance, rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(factor.variances(), covariance.diagonal(), rtol=1e-3, atol=0)
    torch.testing.assert_close(factor.logdet(), matrix.logdet() + prior.logdet(), rtol=1e-6, atol=1e-5)
    assert factor.error < 1e-5


@pytest.mark.parametrize("case", ["smooth", "clusters", "slopes alone"])
def test_every_variance_is_within_the_error_that_it_states(case):
    kernel, x = scaled(3.5, 1.0), torch.rand(900, 2)
    if case == "clusters":
        kernel, x = scaled(1.5, 0.5), clusters(900)
    if case == "slopes alone":
        kernel, x = gk.GradKernel(scaled(2.5, 0.5)), x[:300]
    prior, constant = prior_of(kernel, x, gk.Neighbors(20))
    precisions = torch.full((900,), 10.0) * (1 if constant is None else constant == 0)
    root = prior.colour(torch.eye(900))
    inner = torch.eye(900) + root.T @ (precisions[:, None] * root)
    covariance, rhs = root @ torch.linalg.solve(inner, root.T), precisions[:, None] * torch.randn(900, 3)

    loose = PosteriorFactor(prior, precisions, constant, drop=1e-2)
    tight = loose.refined(0.005)
    assert tight.error <= 0.005 < loose.error
    for factor in loose, tight:
        assert (covariance.diagonal() / factor.variances() - 1).abs().max() < 1.1 * factor.error
        errors = (factor.solve(rhs) - covariance @ rhs) / covariance.diagonal().sqrt()[:, None]
        assert errors.abs().max() < 1e-3
    assert abs(tight.logdet() - inner.logdet()) < 0.1


@pytest.mark.parametrize("has_slopes", [False, True])
@pytest.mark.parametrize("sparsity", [gk.Neighbors(4), gk.Radius(1.5)])
def test_gradients_are_those_of_what_is_computed(has_slopes, sparsity):
    kernel = gk.GradKernel(scaled(1.5, 0.2)) if has_slopes else scaled(1.5, 0.2)
    prior, constant = prior_of(kernel, torch.rand(60, 2), sparsity)
    precisions, rhs = 0.5 + torch.rand(len(prior)), torch.randn(len(prior), 2)
    first = PosteriorFactor(prior, precisions, constant, drop=0.05)
    assert first.error > 1e-4  # entries were dropped
    start, rows = 3 * np.arange(31), torch.randint(len(prior), (90,)).numpy()

    def results(values, precisions, weights):
        factor = PosteriorFactor(Factor(prior.plan, values), precisions, constant, like=first)
        variances = factor.variances_of(start, rows, weights)
        return factor.logdet(), variances, factor.draws(rhs), factor.solve(rhs, 1e-12)

    inputs = [each.requires_grad_() for each in (prior.values, precisions, torch.randn(90))]
    assert torch.autograd.gradcheck(results, inputs, fast_mode=True, rtol=1e-4, atol=1e-6)


def test_a_weight_of_zero_has_a_slope():
    prior, _ = prior_of(scaled(1.5), torch.rand(200, 2), gk.Neighbors(10))
    factor, weights = PosteriorFactor(prior, torch.ones(200), drop=0), torch.tensor([1.0, 0.0])
    factor.variances_of(np.array([0, 2]), np.array([5, 9]), weights.requires_grad_()).backward()
    torch.testing.assert_close(weights.grad, 2 * dense_precision(prior, torch.ones(200)).inverse()[5, [5, 9]])


@pytest.mark.parametrize("precisions", [-torch.ones(20), torch.full((20,), torch.nan), torch.ones(19)])
def test_bad_precisions_are_refused(precisions):
    with pytest.raises(ValueError, match="20 finite precisions"):
        PosteriorFactor(prior_of(scaled(), torch.rand(20, 2), gk.Neighbors())[0], precisions.double())


@pytest.mark.parametrize(("noise", "has_repeats"), [(2.0, False), (0.1, True), (1e-9, False)])
def test_the_likelihood_and_its_gradient_under_any_noise(noise, has_repeats):
    kernel, x = scaled(1.5, 0.3), torch.rand(700, 2)
    x = torch.cat([x[:600], x[:100]]) if has_repeats else x
    y, noises = draw(kernel, x, noise)[:, None], (noise * (1 + torch.rand(700))).requires_grad_()
    system = LatentSystem(Problem(maker_of(kernel, x), x, noises[:, None, None], None), gk.Neighbors())
    matrix = kernel(x).to_dense() + noises.diag()
    weights = torch.linalg.solve(matrix, y)
    ours, exact = sum(system.quadratic_and_logdet(y)), (y * weights).sum() + matrix.logdet()
    assert abs(ours - exact) < 1
    assert (system.solve(y) - weights).norm() < 0.01 * weights.norm()
    ours, exact = (torch.autograd.grad(each, [*kernel.parameters(), noises]) for each in (ours, exact))
    for own, true in zip(ours, exact, strict=True):
        assert (own - true).norm() < 0.02 * true.norm() + 0.1
