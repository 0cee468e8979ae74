"""The Gram matrix VᵀA⁻¹V from which the mean's coefficients are profiled out."""

import pytest
import torch

import gpytorch_kolesky as gk
from benchmarks.common import scaled


@pytest.mark.parametrize(("rank", "copies"), [(0, 1), (0, 3), (20, 1), (20, 2)])
def test_the_gram_matrix_and_its_gradient_are_those_of_the_quadratic_form(rank, copies):
    x, kernel = torch.rand(200, 2).repeat(copies, 1), gk.VecchiaKernel(scaled(1.5, 0.3), rank=rank)
    vectors, weights = torch.randn(len(x), 3), torch.randn(3)
    problem = kernel(x).add_jitter(0.1).problem(())
    system = kernel._system(problem, lambda: kernel._plan(problem))
    gram, logdet = system.gram_and_logdet(vectors)
    quadratic, expected_logdet = system.quadratic_and_logdet((vectors @ weights)[:, None], True)
    values = weights @ gram @ weights + logdet, quadratic[0] + expected_logdet
    torch.testing.assert_close(*values)
    torch.testing.assert_close(
        *(torch.autograd.grad(value, list(kernel.parameters()), retain_graph=True) for value in values)
    )
