"""Points that are laid in the equation's own metric, and solves that reuse another's points."""

import gc
import math
import weakref

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from gpytorch_kolesky import pde
from gpytorch_kolesky.pde._engines.rbf_fd.space import StencilSpace
from gpytorch_kolesky.pde._geometry.shapes.ellipsoid import Ellipsoid
from gpytorch_kolesky.pde._geometry.shapes.sphere import Sphere

pytestmark = pytest.mark.filterwarnings("error::gpytorch_kolesky.AccuracyWarning")
SQUARE = pde.Box([0, 0], [1, 1])
QUERY = torch.rand(400, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def error_of(found, truth):
    return float((found - truth).square().mean().sqrt() / truth.std())


def test_a_tilted_laminate_of_a_hundred_to_one(tmp_path):
    along, across = QUERY.new_tensor([[math.cos(1.1), math.sin(1.1)], [-math.sin(1.1), math.cos(1.1)]])
    k = torch.outer(along, along) + 0.01 * torch.outer(across, across)

    def truth(x):
        return torch.exp(x @ along) * torch.sin(10 * x @ across)

    def gradient(x):
        waves = 10 * torch.exp(x @ along) * torch.cos(10 * x @ across)
        return truth(x)[:, None] * along + waves[:, None] * across

    def flux(u, x, normal):
        return ((torch.stack([u.d(0), u.d(1)], 1) - gradient(x)) @ k * normal).sum(1)

    top = SQUARE.boundary(lambda x: x[:, 1] > 1 - 1e-9)
    solution = pde.solve(
        [
            pde.Interior(SQUARE, lambda u, x: sum(k[i, j] * u.d(i, j) for i in (0, 1) for j in (0, 1))),
            pde.Boundary(top, flux),
            pde.Dirichlet(SQUARE.boundary() - top, truth),
        ]
    )
    assert error_of(solution(QUERY), truth(QUERY)) < 1e-3
    x = QUERY.clone().requires_grad_()
    assert error_of(torch.autograd.grad(solution(x).sum(), x)[0], gradient(QUERY)) < 1e-2
    solution.save(tmp_path / "laminate.pt")
    assert torch.equal(pde.load(tmp_path / "laminate.pt")(QUERY), solution(QUERY))


@pytest.mark.parametrize("is_mesh", [False, True])
def test_a_laminate_with_a_round_edge(is_mesh, tmp_path):
    disc = pde.Ball([0, 0], 1.0)
    if is_mesh:
        angles = np.arange(32) * np.pi / 16
        rim = np.c_[np.cos(angles), np.sin(angles)]
        nodes = [
            f"{i + 1}, {x!r}, {y!r}"
            for i, (x, y) in enumerate([*rim.tolist(), *(rim[::2] / 2).tolist(), [0, 0]])
        ]
        cells = [
            f"{i + 1}, 49, {2 * i + 1}, {(2 * i + 2) % 32 + 1}, {33 + i}, {2 * i + 2}, {33 + (i + 1) % 16}"
            for i in range(16)
        ]
        (path := tmp_path / "disc.inp").write_text(
            "\n".join(["*Node", *nodes, "*Element, type=DC2D6", *cells])
        )
        disc = pde.Mesh.read(path)
    along, across = QUERY.new_tensor([[0.8, 0.6], [-0.6, 0.8]])
    k = torch.outer(along, along) + torch.outer(across, across) / 400

    def truth(x):
        return torch.exp(0.3 * x @ along) * torch.sin(6 * x @ across)

    def flux(u, x, normal):
        waves = 6 * torch.exp(0.3 * x @ along) * torch.cos(6 * x @ across)
        gradient = 0.3 * truth(x)[:, None] * along + waves[:, None] * across
        return ((torch.stack([u.d(0), u.d(1)], 1) - gradient) @ k * normal).sum(1)

    cap = disc.boundary(lambda x: x[:, 1] > 0.3)
    equation = pde.Interior(disc, lambda u, x: sum(k[i, j] * u.d(i, j) for i in (0, 1) for j in (0, 1)))
    solution = pde.solve([equation, pde.Boundary(cap, flux), pde.Dirichlet(disc.boundary() - cap, truth)])
    assert solution._space.stretch is not None
    assert error_of(solution(1.4 * QUERY - 0.7), truth(1.4 * QUERY - 0.7)) < 1e-3
    assert float(solution.integrate(disc, lambda u, x: 1 + 0 * u.value).mean) == pytest.approx(
        math.pi, rel=2e-4
    )


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.sampled_from([2, 3]))
def test_an_ellipsoids_depth_is_the_distance_to_its_surface(seed, dim):
    rng = np.random.default_rng(seed)
    first, second = np.linalg.qr(rng.normal(size=(2, dim, dim))).Q
    matrix, ball = first * 30 ** rng.random(dim) @ second, Sphere(rng.normal(size=dim), 0.7)
    shape, x = (
        Ellipsoid(ball, matrix),
        ball.center + rng.normal(size=(30, dim)) * np.linspace(0, 1, 30)[:, None],
    )
    surface = ball.lift(ball.center + rng.normal(size=(3000, dim))) @ matrix
    depth, foot = shape.depth(x @ matrix, 0.0), shape.near(x @ matrix, np.inf).foot
    np.testing.assert_array_equal(depth > 0, ball.depth(x, 0.0) > 0)
    np.testing.assert_allclose(ball.depth(foot @ np.linalg.inv(matrix), 0.0), 0, atol=1e-10)
    np.testing.assert_allclose(np.abs(depth), np.linalg.norm(x @ matrix - foot, axis=1), atol=1e-9)
    assert (np.abs(depth) <= KDTree(surface).query(x @ matrix)[0] + 1e-9).all()


def test_an_axis_in_other_units():
    units = QUERY.new_tensor([1.0, 1e4])
    box = pde.Box([0, 0], units.tolist())

    def truth(x):
        return torch.exp(3 * x[:, 0]) * torch.sin(3e-4 * x[:, 1])

    solution = pde.solve(
        [pde.Interior(box, lambda u, x: u.d(0, 0) + 1e8 * u.d(1, 1)), pde.Dirichlet(box.boundary(), truth)]
    )
    assert len(solution.points) < 2000
    assert error_of(solution(QUERY * units), truth(QUERY * units)) < 1e-3


@pytest.mark.slow
def test_space_and_time_on_one_domain():
    """Two centimetres of brick, for ten minutes."""
    units = QUERY.new_tensor([0.02, 600.0])
    slab = pde.Box([0, 0], units.tolist())

    def truth(x):
        return torch.sin(100 * x[:, 0]) * torch.exp(-5e-3 * x[:, 1])

    given = slab.boundary(lambda x: x[:, 1] < 600 - 1e-6)
    solution = pde.solve(
        [pde.Interior(slab, lambda u, x: u.d(1) - 5e-7 * u.d(0, 0)), pde.Dirichlet(given, truth)]
    )
    assert error_of(solution(QUERY * units), truth(QUERY * units)) < 1e-3


def waves(k, **options):
    def truth(x):
        return torch.sin(k * x[:, 0]) * torch.cos(k * x[:, 1])

    square = pde.Box([0, 0], [1, 1])
    equation = pde.Interior(square, lambda u, x: u.laplacian() + 2 * k**2 * truth(x))
    solution = pde.solve([equation, pde.Dirichlet(square.boundary(), truth)], **options)
    assert error_of(solution(QUERY), truth(QUERY)) < 1e-3
    assert 0 < solution.report.error < 1e-3
    return solution


def test_like_keeps_the_points_while_they_serve_and_then_refines():
    first = waves(3.0)
    second = waves(3.3, like=first)
    assert second._space.stencils is first._space.stencils
    assert len(waves(10.0, like=second).points) > len(first.points)


def test_like_from_a_file_gives_its_spacing(tmp_path):
    waves(3.0).save(tmp_path / "first.pt")
    waves(3.3, like=pde.load(tmp_path / "first.pt"))


def test_like_from_another_domain_is_refused():
    disc = pde.Ball([5, 5], 1.0)
    with pytest.raises(ValueError, match="another domain"):
        pde.solve(
            [pde.Interior(disc, lambda u, x: u.laplacian() + 1), pde.Dirichlet(disc.boundary(), 0.0)],
            like=waves(3.0),
        )


@pytest.mark.parametrize("option", ["like", "initial"])
def test_a_condition_that_moves_to_another_listed_part_is_followed(option):
    rod = pde.Box([0], [1])
    left, right = rod.boundary(lambda x: x[:, 0] < 0.5), rod.boundary(lambda x: x[:, 0] > 0.5)

    def solved(hot, cold, **options):
        ends = [(left, 0.0, "u"), (right, 1.0, "u"), (hot, 1.0, "v"), (cold, 0.0, "v")]
        conditions = [pde.Dirichlet(part, value, field=field) for part, value, field in ends]
        equations = pde.Interior(rod, lambda u, v, x: [u.d(0, 0), v.d(0, 0)])
        return pde.solve([equations, *conditions], kernel={"u": None, "v": None}, **options)

    swapped = solved(right, left, **{option: solved(left, right)})
    assert float(swapped["v"]([[0.25]])) == pytest.approx(0.25)


@pytest.mark.parametrize("option", ["like", "initial"])
def test_a_sweep_does_not_keep_its_earlier_solutions(option):
    last = waves(3.0)
    first = weakref.ref(last._uncertainty)
    for k in 3.1, 3.2, 3.3:
        last = waves(k, **{option: last})
    gc.collect()
    assert first() is None


def test_a_run_like_another():
    rod = pde.Box([0], [1])

    def cooled(k, **options):
        conditions = [pde.Dirichlet(rod.boundary(), 0.0)]
        options |= {"initial": lambda x: torch.sin(math.pi * x[:, 0]), "times": [0.1]}
        return pde.evolve(lambda u, x, t: k * u.d(0, 0), rod, conditions, **options)[0]

    second = cooled(0.5, like=(first := cooled(1.0)))
    assert second._space.stencils is first._space.stencils
    assert float(second([[0.5]])) == pytest.approx(math.exp(-0.05 * math.pi**2), rel=1e-3)


def test_a_guess_is_read_on_the_first_points_alone(monkeypatch):
    def burning(heat, **options):
        source = pde.Interior(SQUARE, lambda u, x: u.laplacian() + heat * u.value.exp())
        return pde.solve([source, pde.Dirichlet(SQUARE.boundary(), 0.0)], accuracy=1e-4, **options)

    first, counts, read = burning(5.0), [], StencilSpace.evaluator

    def counted(space, number, x, *others, **options):
        counts.extend([len(x)] * (space is first._space))
        return read(space, number, x, *others, **options)

    monkeypatch.setattr(StencilSpace, "evaluator", counted)
    warm = burning(5.5, initial=first)
    assert 0 < sum(counts) <= 21**2 < len(warm.points) / 2
    assert error_of(warm(QUERY), burning(5.5)(QUERY)) < 1e-4


def test_a_guess_serves_where_the_default_start_is_undefined():
    def root(level, initial):
        equation = pde.Interior(SQUARE, lambda u, x: u.laplacian() - ((u.value - 10 * x[:, 0]) / level).log())
        return pde.solve(
            [equation, pde.Dirichlet(SQUARE.boundary(), lambda x: 10 * x[:, 0] + level)], initial=initial
        )

    found = root(1.5, root(1.0, lambda x: 10 * x[:, 0] + 2))
    assert error_of(found(QUERY), 10 * QUERY[:, 0] + 1.5) < 1e-6


def test_a_source_that_cancels_to_rounding_draws_no_points():
    def noise(x):
        return torch.sin(3 * (4 * x[:, 0] + 3 * x[:, 1])) - torch.sin(12 * x[:, 0] + 9 * x[:, 1])

    equation = pde.Interior(SQUARE, lambda u, x: u.laplacian() - noise(x))
    assert len(pde.solve([equation, pde.Dirichlet(SQUARE.boundary(), lambda x: x[:, 0])]).points) < 1000


def test_a_guess_chooses_among_the_roots_of_a_piecewise_linear_problem():
    line = pde.Box([0], [1])
    ends = pde.Neumann(line.boundary(), value=0.0)

    def cooled(u, x):
        return u.d(0, 0) - u.value + 100 * torch.cos(math.pi * x[:, 0])

    hot = pde.solve([pde.Interior(line, lambda u, x: cooled(u, x) + 900), ends])
    burning = pde.Interior(line, lambda u, x: cooled(u, x) + 300 + 10 * (u.value - 500).clamp(0, 50))
    assert float(pde.solve([burning, ends], initial=hot)([[0.5]])) == pytest.approx(800, rel=1e-4)
