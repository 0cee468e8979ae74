"""Conjugate gradients in a block, against dense algebra."""

import pytest
import torch

from benchmarks.common import relative
from gpytorch_kolesky._factor.pcg import block_pcg, pcg


def with_small_eigenvalues(size, count):
    """A matrix, its preconditioner, and sixteen residuals that are white under that."""
    axes, scales = torch.linalg.qr(torch.randn(size, size)).Q, torch.logspace(-3, 3, size)[:, None]
    values = torch.cat([torch.logspace(-5, -1, count), torch.linspace(0.5, 2, size - count)])
    matrix = scales * (axes * values) @ axes.T * scales.T
    return matrix, lambda r: r / scales**2, scales * torch.randn(size, 16)


def test_a_block_finds_small_eigenvalues_together():
    matrix, precondition, draws = with_small_eigenvalues(1000, 30)
    options, rhs = {"tolerance": 1e-9, "limit": 1000}, draws[:, :1]
    block = block_pcg(matrix.matmul, precondition, rhs, draws[:, 1:], **options)
    assert block.converged and relative(block.solution, torch.linalg.solve(matrix, rhs)) < 1e-6
    assert 5 * block.iterations < pcg(matrix.matmul, precondition, rhs, **options).iterations


@pytest.mark.parametrize("size", [10, 40, 300])
def test_dependent_columns_and_more_vectors_than_rows(size):
    matrix, precondition, draws = with_small_eigenvalues(size, 3)
    rhs = draws[:, :2] @ torch.tensor([[1.0, 0.0, 1.0, 1e-20], [0.0, 0.0, 1e-7, 0.0]])
    found = block_pcg(matrix.matmul, precondition, rhs, draws[:, 2:], tolerance=1e-9, limit=200, start=rhs)
    residual = rhs - matrix @ found.solution
    assert found.converged
    assert ((residual * precondition(residual)).sum(0) <= 1e-17 * (rhs * precondition(rhs)).sum(0)).all()


def test_a_hasty_solve_stops_only_if_it_is_too_slow():
    matrix, precondition, draws = with_small_eigenvalues(300, 30)
    slow, quick = (
        pcg(matrix.matmul, precondition, draws[:, :1], tolerance=1e-9, limit=limit, is_hasty=True)
        for limit in (100, 10_000)
    )
    assert not slow.converged and slow.iterations == 25 and quick.converged
