"""Stencils against polynomials and autograd, and the sparse LU against dense algebra."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from gpytorch_kolesky.pde._engines.rbf_fd.lu.multifrontal import Dissection
from gpytorch_kolesky.pde._engines.rbf_fd.square import SPLINES
from gpytorch_kolesky.pde._engines.rbf_fd.stencils.screens import Screens
from gpytorch_kolesky.pde._engines.rbf_fd.stencils.splines import Spline
from gpytorch_kolesky.pde._engines.rbf_fd.stencils.stencils import Stencils
from gpytorch_kolesky.pde._engines.rbf_fd.stencils.tetrahedra import Tetrahedra

SEEDS, DIMENSIONS = st.integers(0, 2**16), st.integers(1, 3)


def derivative(function, x, partial):
    x = torch.as_tensor(x).clone().requires_grad_()
    values = function(x)
    for axis in partial:
        values = torch.autograd.grad(values.sum(), x, create_graph=True)[0][:, axis]
    return values.detach().numpy()


def jittered(rng, dim, slopes=0.2):
    """Stencils of degree 3 on a shaken lattice, of which some points have a slope too."""
    side = (20, 9, 6)[dim - 1]
    points = np.array(list(itertools.product(range(side), repeat=dim))) / side
    points = points + rng.uniform(-0.2, 0.2, points.shape) / side
    point_of = np.repeat(np.arange(len(points)), 1 + (rng.random(len(points)) < slopes))
    directions = rng.normal(size=(len(point_of), dim)) * (np.diff(point_of, prepend=-1) == 0)[:, None]
    screens, reading = (
        Screens(points[:0], points[:0], points[:0, 0]),
        sparse.eye_array(len(point_of), format="csr"),
    )
    return Stencils(Spline(5, 3, (7, 21, 45)[dim - 1]), points, point_of, directions, screens, reading)


def unknowns_of(function, stencils):
    x, directions = stencils.points[stencils.point_of], stencils.directions
    slopes = sum(own * derivative(function, x, (axis,)) for axis, own in enumerate(directions.T))
    return np.where(directions.any(1), slopes, derivative(function, x, ()))


@settings(max_examples=12)
@given(SEEDS, DIMENSIONS)
def test_a_cubic_and_its_derivatives_are_reproduced(seed, dim):
    """Not to rounding, since the highest degree of the trend has a weak prior."""
    rng = np.random.default_rng(seed)
    stencils, forms = jittered(rng, dim), torch.from_numpy(rng.normal(size=(dim, 3)))

    def cubic(x):
        return (x @ forms + 1).prod(1)

    x, partials = rng.uniform(0, 0.8, (20, dim)), [(), (0,), (0, dim - 1)]
    unknowns = unknowns_of(cubic, stencils)
    evaluated = stencils.evaluate(torch.from_numpy(x), partials, torch.from_numpy(unknowns)[:, None])
    matrices, roughness = stencils.weights(x, partials)
    for partial, matrix, own in zip(partials, matrices, evaluated.unbind(1), strict=True):
        np.testing.assert_allclose(matrix @ unknowns, derivative(cubic, x, partial), atol=5e-3)
        np.testing.assert_allclose(own[:, 0], derivative(cubic, x, partial), atol=5e-3)
    np.testing.assert_allclose(roughness @ unknowns, 0, atol=1e-4)


@settings(max_examples=12)
@given(SEEDS, DIMENSIONS)
def test_any_data_are_interpolated_and_derivatives_are_autograds(seed, dim):
    rng = np.random.default_rng(seed)
    stencils = jittered(rng, dim)
    unknowns = torch.from_numpy(rng.normal(size=(len(stencils.point_of), 1)))

    def field(x, partial=()):
        return stencils.evaluate(x, [partial], unknowns)[:, 0, 0]

    np.testing.assert_allclose(unknowns_of(field, stencils), unknowns[:, 0], atol=1e-6)
    x = torch.from_numpy(rng.uniform(0, 0.8, (20, dim)))
    for partial in (0, 0), (0, dim - 1, dim - 1):
        np.testing.assert_allclose(field(x, partial), derivative(field, x, partial), rtol=1e-6, atol=1e-4)


def test_one_point_off_a_row_beside_a_boundary_magnifies_nothing():
    points = np.array(list(itertools.product(range(12), repeat=2)), float)
    points[(points == [1, 10]).all(1), 0] -= 0.04
    x = np.c_[np.full(200, 0.3), np.linspace(0, 11, 200)]
    weights = Stencils.through(points, SPLINES[2]).interpolation(x, [()])
    assert abs(weights).sum(1).max() < 5


def test_a_slit_hides_its_other_side_and_a_wall_hides_nothing():
    along = np.arange(20.0)
    x = np.r_[np.c_[along, 0 * along + 0.01], np.c_[along + 0.3, 0 * along - 0.01]]
    outward = np.repeat([[0.0, -1.0], [0.0, 1.0]], 20, 0)
    origins = np.array([[10.2, 0.5], [10.0, 0.01], [-2.0, 0.5]])
    targets = origins[:, None] * [1, 0] + [[0.5, 1.0], [0.1, -0.01], [-0.5, -1.0]]
    hidden = Screens.of_boundary(x, outward, np.ones(40)).hide(
        origins, targets.reshape(-1, 2), np.arange(9).reshape(3, 3)
    )
    assert hidden.tolist() == [[False, True, True]] * 2 + [[False] * 3]
    assert not len(Screens.of_boundary(x, -outward, np.ones(40)).x)


@settings(max_examples=15)
@given(SEEDS, DIMENSIONS, st.integers(0, 2), st.booleans())
def test_the_sparse_lu_against_a_dense_solve(seed, dim, border, is_split):
    rng = np.random.default_rng(seed)
    points = rng.random((400, dim))
    points[:150] += 5 * is_split
    point_of = rng.permutation(np.r_[np.arange(380), rng.integers(380, size=150)])
    near = KDTree(points[point_of]).query(points[point_of], 9)[1]
    size = len(near) + border
    matrix = 6 * np.eye(size)
    matrix[np.arange(len(near))[:, None], near] += rng.normal(size=near.shape)
    matrix[len(near) :], matrix[:, len(near) :] = (
        rng.normal(size=(border, size)),
        rng.normal(size=(size, border)),
    )
    rows, columns = 10.0 ** rng.uniform(-8, 8, (2, size))
    lu = Dissection(points, point_of).factored(sparse.csr_array(rows[:, None] * matrix / columns), columns)
    rhs = rng.normal(size=(size, 2))
    found = lu.solve(rows[:, None] * rhs) / columns[:, None]
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), atol=1e-7)
    found = rows * lu.solve(rhs[:, 0] / columns, transposed=True)
    np.testing.assert_allclose(found, np.linalg.solve(matrix.T, rhs[:, 0]), atol=1e-7)


def test_a_derivative_beyond_the_degree_is_refused():
    stencils = jittered(np.random.default_rng(0), 1, slopes=0)
    with pytest.raises(ValueError, match="up to order 3"):
        stencils.evaluate(torch.zeros(1, 1), [(0,) * 4], torch.zeros(20, 1))


@given(SEEDS, st.sampled_from([0.0, 0.3]))
@settings(max_examples=10)
def test_cells_fill_a_cube_and_obey_the_divergence_theorem(seed, shake):
    rng, x = np.random.default_rng(seed), np.array(list(itertools.product(range(5), repeat=3)), float)
    is_inner = ((x > 0) & (x < 4)).all(1)
    x[is_inner] += shake * rng.uniform(-1, 1, (is_inner.sum(), 3))
    none = Screens(x[:0], x[:0], np.zeros(0))
    cells = Tetrahedra.between(x, np.ones(len(x)), lambda at: np.ones(len(at), bool), none)
    volumes, slopes = cells.volumes(), rng.normal(size=(3, 3))
    assert volumes.sum() == pytest.approx(64)
    outflows = sum(own @ flux for own, flux in zip(cells.outflows(), (x @ slopes + 1).T, strict=True))
    np.testing.assert_allclose(outflows, np.trace(slopes) * volumes, atol=1e-10)
    a, b, areas = cells.walls()
    closure = [np.bincount(a, own, len(x)) - np.bincount(b, own, len(x)) for own in areas.T]
    np.testing.assert_allclose(np.array(closure)[:, is_inner], 0, atol=1e-12)
    faces, thirds = cells.surface()
    assert np.einsum("fkd,fd->", x[faces], thirds) == pytest.approx(3 * 64)
