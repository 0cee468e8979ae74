import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_kolesky as gk
from benchmarks.common import matern


@st.composite
def clouds(draw, kinds=("uniform", "grid", "clusters", "line", "repeats")):
    generator = np.random.default_rng(draw(st.integers(0, 2**16)))
    n, dim, kind = draw(st.integers(1, 150)), draw(st.integers(1, 4)), draw(st.sampled_from(kinds))
    x = generator.random((n, dim))
    x = {
        "uniform": x,
        "grid": np.round(x * 5) / 5,
        "clusters": np.round(x * 2) + 1e-6 * x,
        "line": x[:, :1] * np.arange(dim),
        "repeats": x[generator.integers(max(n // 3, 1), size=n)],
    }[kind]
    return torch.tensor(x)


def distances(a, b):
    return (a[:, None] - b).norm(dim=-1)


def structure(x, sparsity, kernel=None):
    """Which entries are stored, in the factor's order."""
    factor = gk.factorize(kernel or matern(0.5), x, noise=0.1, sparsity=sparsity).factor
    matrix = factor.to_scipy()
    matrix.data[:] = 1
    return torch.tensor(matrix.toarray() > 0)[factor.order][:, factor.order], factor.order


@given(clouds(), st.integers(1, 4), st.integers(0, 5))
def test_each_point_is_the_farthest_from_those_before(x, k, given_count):
    earlier = torch.rand(given_count, x.shape[1])
    order, lengthscales = gk.maximin(x, k=k, given=earlier)
    assert sorted(order.tolist()) == list(range(len(x)))
    table = distances(x[order], torch.cat([earlier, x[order]]))
    for i in range(len(x)):
        if given_count + i < k:
            assert lengthscales[i] == torch.inf
            continue
        keys = table[i:, : given_count + i].kthvalue(k, 1).values
        torch.testing.assert_close(lengthscales[i], keys[0], rtol=1e-12, atol=0)
        assert keys[0] >= keys.max() * (1 - 1e-9)


@given(clouds(), st.integers(1, 3))
def test_the_order_ignores_how_points_were_listed(x, k):
    shuffled = x[torch.randperm(len(x))]
    assert torch.equal(x[gk.maximin(x, k=k)[0]], shuffled[gk.maximin(shuffled, k=k)[0]])


def test_a_grid_is_ordered_alike_in_any_units():
    x = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 21)])
    assert torch.equal(gk.maximin(x)[0], gk.maximin(x * 1e-7 + 3e-7)[0])


@given(clouds(["uniform"]), st.floats(1, 4), st.integers(1, 3), st.sampled_from([1.0, 1.5]))
def test_the_radius_pattern_keeps_near_pairs(x, rho, k, aggregation):
    stored, order = structure(x, gk.Radius(rho, aggregation=aggregation, k=k))
    maximin, along = gk.maximin(x, k=k)
    lengthscales = along[maximin.argsort()][order]
    reach = rho * torch.minimum(lengthscales[:, None], lengthscales)
    wanted = (distances(x[order], x[order]) <= reach * (1 + 1e-11)).triu()
    assert not stored.tril(-1).any()
    assert (stored >= wanted).all()
    if aggregation == 1:
        assert torch.equal(order, maximin)
        assert torch.equal(stored, wanted)


@given(clouds(), st.integers(1, 12))
def test_the_neighbor_pattern_keeps_the_nearest_earlier_points(x, count):
    stored, order = structure(x, gk.Neighbors(count))
    table = distances(x[order], x[order])
    for j in range(len(x)):
        kept = table[:j, j][stored[:j, j]].sort().values
        torch.testing.assert_close(kept, table[:j, j].sort().values[:count], rtol=1e-8, atol=1e-15)


def test_orders_for_derivatives():
    kernel, x = gk.MeasurementKernel(matern(), [gk.D(), gk.D(0)]), torch.rand(100, 2)
    rows = torch.cat([kernel.measure(x, gk.D(0)), kernel.measure(x, gk.D())])
    stored, order = structure(rows, gk.Neighbors(5), kernel)
    assert torch.equal(order[::2], order[1::2] + 100)
    assert stored[:, -1].sum() == 12  # five points and its own
    _, order = structure(rows, gk.Radius(2.0), kernel)
    assert torch.equal(order[::2], order[1::2] + 100)
    _, order = structure(rows, gk.Radius(2.0, derivatives="last"), kernel)
    assert (order[:100] >= 100).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gk.Radius(-1.0), "rho"),
        (lambda: gk.Radius(float("nan")), "rho"),
        (lambda: gk.Radius(3, aggregation=0.5), "aggregation"),
        (lambda: gk.Radius(3, derivatives="first"), "follow"),
        (lambda: gk.Neighbors(0), "neighbors"),
        (lambda: gk.Neighbors(2.5), "integer"),
        (lambda: gk.maximin([[0.0, float("inf")]]), "finite"),
        (lambda: gk.maximin([[0.0], [1.0, 2.0]]), "rectangular"),
        (lambda: gk.maximin(torch.rand(3, 2), given=torch.rand(3, 1)), "dimension"),
        (lambda: gk.factorize(matern(), torch.rand(200_000, 12), sparsity=gk.Radius(3.0)), "GB.*Neighbors"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
