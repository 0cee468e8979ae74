import copy
import dataclasses
import gzip
import math
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from support import ROOT

from gpytorch_kolesky.pde._geometry import (
    Ball,
    Box,
    Domain,
    Mesh,
    NodeGenerator,
    Polygon,
    domain_from_state,
    domain_state,
    refusing_shape_gradient,
)

SQUARE, CUBE = Box([0, 0], [1, 1]), Box([0, 0, 0], [1, 1, 1])
L_VERTICES = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]
L_SHAPE = Box([-1, -1], [1, 1]) - SQUARE
ANNULUS = Ball([0, 0], 1) - Ball([0, 0], 0.9)
seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)


def everything(points):
    return torch.cat([points.interior, points.boundary])


def gaps(x):
    return KDTree(x).query(x, k=2)[0][:, 1]


def assert_same(a, b, *, scale=1.0, shift=0.0, atol=1e-9):
    """`b` has the points and normals of `a`, scaled and shifted, in any order."""
    assert a.interior.shape == b.interior.shape
    assert a.boundary.shape == b.boundary.shape
    assert KDTree(a.interior).query((b.interior - shift) / scale)[0].max() < atol
    distance, match = KDTree(a.boundary).query((b.boundary - shift) / scale)
    assert distance.max() < atol
    assert (a.normal[match] - b.normal).abs().max() < 100 * atol


def assert_normal(points, at, direction):
    distance, row = KDTree(points.boundary).query(at)
    assert distance < 1e-12
    np.testing.assert_allclose(points.normal[row], direction / np.linalg.norm(direction), atol=1e-12)


def circle(count, radius=1.0):
    angle = np.arange(count) * 2 * np.pi / count
    return radius * np.stack([np.cos(angle), np.sin(angle)], axis=1)


@pytest.mark.parametrize(("d", "cells"), [(1, 10), (2, 100), (3, 20)])
def test_a_box_gives_the_exact_lattice(d, cells):
    points = Box([0] * d, [1] * d).grid(1 / cells)
    lattice = torch.cartesian_prod(*[torch.arange(cells + 1).double() / cells] * d).reshape(-1, d)
    outward = (lattice == 1).double() - (lattice == 0).double()
    on_face = outward.any(dim=1)
    assert torch.equal(points.interior, lattice[~on_face])
    assert torch.equal(points.boundary, lattice[on_face])
    torch.testing.assert_close(points.normal, torch.nn.functional.normalize(outward[on_face]))


@pytest.mark.parametrize(("spacing", "cells"), [(0.3, 3), (0.28, 4), (0.7, 2)])
def test_the_nearest_spacing_that_divides_is_used(spacing, cells):
    np.testing.assert_allclose(Box(0, 1).grid(spacing).interior[:, 0], np.arange(1, cells) / cells)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("make", [lambda box: box.grid(0.07), lambda box: box.sample(500)])
def test_opposite_faces_match(d, make):
    lower, upper = [0.1, -0.3, 0.2][:d], [0.7, 0.9, 1.3][:d]
    x = make(Box(lower, upper) - Ball([0.4, 0.3, 0.6][:d], 0.15)).boundary
    for axis in range(d):
        low, high = x[x[:, axis] == lower[axis]], x[x[:, axis] == upper[axis]]
        low[:, axis] = upper[axis]
        assert len(low) > 5
        assert torch.equal(low, high)


@pytest.mark.parametrize(
    ("domain", "spacing", "volume"),
    [
        (ANNULUS, 0.01, 0.19 * math.pi),
        (L_SHAPE, 0.01, 3),
        (SQUARE - Ball([1, 1], 0.5), 0.005, 1 - math.pi / 16),
        (Ball([0, 0], 1) & Ball([1, 0], 1), 0.01, 2 * math.pi / 3 - 3**0.5 / 2),
        (Polygon([[0, 0], [1, 2], [2, 0], [1, 1]]), 0.005, 1),
        (Ball([0, 0, 0], 1) - Ball([0.1, 0, 0], 0.5), 0.05, 7 * math.pi / 6),
        (Ball([0, 0, 0], 1) | Ball([1, 0, 0], 1), 0.05, 9 * math.pi / 4),
        (CUBE - Ball([1, 1, 1], 0.7), 0.0125, 1 - math.pi * 0.7**3 / 6),
    ],
    ids=repr,
)
def test_the_divergence_theorem_gives_the_volume(domain, spacing, volume):
    points = domain.grid(spacing)
    d = points.normal.shape[1]
    assert (points.boundary * points.normal).sum() * spacing ** (d - 1) / d == pytest.approx(volume, rel=0.04)
    assert len(points.interior) * spacing**d == pytest.approx(volume, rel=0.1)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_ball_has_even_points_on_its_sphere_and_a_margin(d):
    points = Ball([0] * d, 1).grid(0.1)
    torch.testing.assert_close(points.normal, points.boundary)
    lattice = Box([-1] * d, [1] * d).grid(0.1).interior
    assert torch.equal(points.interior, lattice[lattice.norm(dim=1) <= 0.96])
    if d > 1:
        np.testing.assert_allclose(gaps(points.boundary), 0.1, rtol=0.01 if d == 2 else 0.15)


def test_corners_have_the_mean_normal():
    assert_normal(L_SHAPE.grid(0.07), [0, 0], [1, 1])
    assert_normal(L_SHAPE.grid(0.07), [1, 0], [1, 1])
    assert_normal((SQUARE - Ball([0.5, -0.3], 0.5)).grid(0.03), [0.9, 0], [-0.8, -1.6])
    assert_normal((Ball([-3, 0], 5) | Ball([3, 0], 5)).grid(0.3), [0, 4], [0, 1])
    wedge = Polygon([[0, 0], [4, 0], [0, 3]])
    assert_normal(wedge.grid(0.1), [4, 0], [0.6, -0.2])
    assert_normal((wedge & Box([-1, -1], [2, 5])).grid(0.1), [2, 1.5], [1.6, 0.8])
    assert_normal((wedge - Polygon([[1, -1], [3, -1], [1, 1]])).grid(0.1), [2, 0], [-1, -1 - 2**0.5])
    assert_normal((CUBE - Box([0.43] * 3, [2] * 3)).grid(0.1), [0.43, 0.43, 1], [1, 1, 1])
    assert_normal((CUBE - Ball([1, 1, 1], 0.43)).grid(0.1), [0.57, 1, 1], [1, 1, 1])


def test_crossing_curves_have_points_in_three_dimensions():
    x = (Ball([0, 0, 0], 1) & Box([-2, -2, 0.613], [2, 2, 2])).grid(0.05).boundary
    rim = x[(x[:, 2] == 0.613) & (x.norm(dim=1) > 1 - 1e-12)]
    np.testing.assert_allclose(gaps(rim), 0.05, rtol=0.02)


@pytest.mark.parametrize(
    ("domain", "plain"),
    [
        (L_SHAPE, Polygon(L_VERTICES)),
        (L_SHAPE, Polygon([*L_VERTICES, L_VERTICES[0]][::-1])),
        (Box([0, 0], [0.1 + 0.2, 1]) | Box([0.3, 0], [1, 1]), SQUARE),
        (Box([0, 0], [0.6, 1]) | Box([0.4, 0], [1, 1]), SQUARE),
        (Polygon([[0, 0], [1, 0], [1, 1]]) | Polygon([[0, 0], [1, 1], [0, 1]]), SQUARE),
        (Box([0, 0, 0], [1, 1, 0.5]) | Box([0, 0, 0.5], [1, 1, 1]), CUBE),
        (Box(0, 0.5) | Box(0.5, 1), Ball(0.5, 0.5)),
        ((SQUARE - Ball([0.5, 0.5], 0.3)) | Ball([0.5, 0.5], 0.3), SQUARE),
        (SQUARE - Box([1, 0], [2, 1]), SQUARE),
        (ANNULUS | ANNULUS, ANNULUS),
        (L_SHAPE & L_SHAPE, L_SHAPE),
        (Ball([0, 0, 0], 1) & Ball([0, 0, 0], 1), Ball([0, 0, 0], 1)),
        (Polygon(circle(500)) | Polygon(circle(500)), Polygon(circle(500))),
    ],
    ids=repr,
)
def test_coincident_faces(domain, plain):
    assert_same(plain.grid(0.05), domain.grid(0.05))


def test_contains_is_closed_and_has_no_ghosts():
    x = [[-0.5, 0.5], [0, 0], [0, 1], [0.5, 1e-13], [0.5, 1e-6], [1, 0.5], [1, 1], [2, 0]]
    for domain in (L_SHAPE, Polygon(L_VERTICES)):
        assert domain.contains(x).tolist() == [True] * 4 + [False] * 4
    assert ANNULUS.contains(ANNULUS.grid(0.05).boundary.float()).all()
    assert ANNULUS.contains(np.empty((0, 2))).shape == (0,)
    assert SQUARE.contains([0.5, 0.5]).tolist() == [True]
    assert Box(0, 1).contains([0, 2]).tolist() == [True, False]


@seeded
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_boxes_on_a_lattice_agree_with_counting_cells(seed, d):
    rng = np.random.default_rng(seed)
    domain, cells = Box([0] * d, [5] * d), np.pad(np.ones([10] * d, bool), 1)
    for _ in range(4):
        lower = rng.integers(0, 4, d)
        upper = rng.integers(lower + 1, 6)
        box = np.zeros_like(cells)
        box[tuple(map(slice, 2 * lower + 1, 2 * upper + 1))] = True
        if rng.random() < 0.6 and (cells & ~box).any():
            domain, cells = domain - Box(lower, upper), cells & ~box
        else:
            domain, cells = domain | Box(lower, upper), cells | box
    around = np.lib.stride_tricks.sliding_window_view(cells, [2] * d).reshape(-1, 2**d).sum(axis=1)
    nodes = np.argwhere(np.ones([11] * d)) / 2
    points = domain.grid(0.5)
    np.testing.assert_allclose(points.interior, nodes[around == 2**d], atol=1e-12)
    np.testing.assert_array_equal(domain.contains(nodes), around > 0)
    assert KDTree(nodes[around % 2**d > 0]).query(points.boundary)[0].max() < 1e-12


def random_domain(seed, d, scale=1.0, shift=0.0):
    """Shapes with round coordinates, so that they often touch and tie."""
    rng = np.random.default_rng(seed)

    def place(x):
        return np.round(x, 1) * scale + shift

    domain = Box(place(np.full(d, -1.0)), place(np.ones(d)))
    for _ in range(3):
        center, size = rng.uniform(-1, 1, d), rng.integers(2, 6) / 10
        match rng.integers(3 if d == 2 else 2):
            case 0:
                shape = Box(place(center - size), place(center + size))
            case 1:
                shape = Ball(place(center), size * scale)
            case _:
                shape = Polygon(place(center + circle(6) * [[0.7], [0.2], [0.6], [0.3], [0.7], [0.4]]))
        domain = domain - shape if rng.random() < 0.6 and d > 1 else domain | shape
    return domain


@seeded
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_points_of_any_domain_are_apart_and_on_their_side(seed, d):
    domain = random_domain(seed, d)
    points = domain.grid(0.1)
    assert gaps(everything(points)).min() > 0.0399
    assert domain.contains(points.interior).all()
    torch.testing.assert_close(points.normal.norm(dim=1), torch.ones(len(points.normal)).double())
    assert domain.contains(points.boundary).all()
    assert not domain.contains(points.boundary + 1e-6 * points.normal).any()
    # Where three faces meet at sharp angles, their mean normal need not point through the domain.
    assert (~domain.contains(points.boundary - 1e-6 * points.normal)).sum() <= (8 if d == 3 else 0)
    direction = torch.nn.functional.normalize(torch.tensor(np.random.default_rng(0).normal(size=(1, d))))
    assert domain.contains(points.interior + 0.035 * direction).all()


@seeded
@given(st.integers(0, 10**6), st.sampled_from([(1e-9, 0), (1e6, 0), (1, 1), (1000, 1)]))
def test_units_and_offsets_do_not_matter(seed, change):
    scale, shift = change[0], change[1] * np.array([550_000.0, 7_820_000.0])
    plain, moved = random_domain(seed, 2), random_domain(seed, 2, scale, shift)
    same = {"scale": scale, "shift": torch.tensor(shift), "atol": 1e-6}
    assert_same(plain.grid(0.1), moved.grid(0.1 * scale), **same)
    assert_same(plain.sample(100), moved.sample(100), **same)


def test_a_polygon_of_many_vertices_keeps_only_its_sharp_corners():
    pie = np.concatenate([circle(8000)[1000:7001], [[0, 0]]])
    tracemalloc.start()
    points = Polygon(pie).grid(0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    np.testing.assert_allclose(gaps(points.boundary), 0.02, rtol=0.02)
    assert KDTree(points.boundary).query(pie[[0, -2, -1]])[0].max() == 0
    assert len(points.interior) * 0.02**2 == pytest.approx(0.75 * math.pi, rel=0.03)


def test_deep_composition():
    domain = Box(0, 1500)
    for i in range(1500):
        domain -= Ball(i + 0.5, 0.25)
    assert domain.contains([7.0, 7.5]).tolist() == [True, False]
    assert repr(domain).count("Ball") == 1500


def test_a_huge_sphere_costs_only_the_part_that_is_used():
    points = (CUBE - Ball([0.5, 0.5, 1000.8], 1000)).grid(0.05)
    assert (points.normal[:, 2] > 0.99).sum() == pytest.approx(19**2, rel=0.1)


@pytest.mark.parametrize(
    ("domain", "volume"), [(Box(0, 2), 2), (SQUARE, 1), (L_SHAPE, 3), (ANNULUS, 0.19 * math.pi), (CUBE, 1)]
)
def test_a_sample_is_even(domain, volume):
    points = domain.sample(2000)
    spacing = (volume / 2000) ** (1 / points.interior.shape[1])
    assert len(points.interior) == 2000
    assert domain.contains(points.interior).all()
    assert gaps(points.interior).min() > 0.5 * spacing
    assert gaps(everything(points)).min() > 0.35 * spacing
    assert KDTree(everything(points)).query(domain.grid(spacing / 2).interior)[0].max() < 1.2 * spacing
    if len(points.boundary) > 2:
        assert np.median(gaps(points.boundary)) == pytest.approx(spacing, rel=0.15)


@pytest.mark.parametrize("n", [1, 2, 50])
@pytest.mark.parametrize(
    "domain",
    [Box(0, 1), CUBE, Polygon(L_VERTICES), Box([0, 0], [500, 1]), Ball([0, 0], 1) - Ball([0, 0], 0.999)],
)
def test_small_samples_and_thin_domains(domain, n):
    points = domain.sample(n)
    assert len(points.interior) == n
    assert domain.contains(everything(points)).all()


def test_a_sample_depends_on_its_seed_alone():
    before = torch.get_rng_state(), pickle.dumps(np.random.get_state())
    first = L_SHAPE.sample(100, seed=1).interior
    assert torch.equal(first, pickle.loads(pickle.dumps(L_SHAPE)).sample(100, seed=1).interior)
    assert not torch.equal(first, L_SHAPE.sample(100, seed=2).interior)
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1] == pickle.dumps(np.random.get_state())


def test_arguments_of_any_kind_are_taken_and_copied():
    upper = torch.ones(2, dtype=torch.float64)
    domains = [Box((0, 0), upper), Box(np.zeros(2, int), torch.ones(2, requires_grad=True))]
    upper += 1
    for domain in domains:
        with torch.no_grad():
            assert_same(SQUARE.grid(0.25), domain.grid(torch.tensor(0.25)))


MOVED_BY = {
    "corner": lambda a: Box([0, 0], a * torch.ones(2)),
    "corner in a list": lambda a: Box([0, 0], [a, 1]),
    "centre": lambda a: Ball((a, 0), 1),
    "radius": lambda a: Ball([0, 0], a),
    "polygon": lambda a: Polygon([[0, 0], [a, 0], [0, 1]]),
    "mesh": lambda a: Mesh(a * torch.tensor([[0, 0], [1, 0], [0, 1]]), [[0, 1, 2]]),
    "hole": lambda a: (SQUARE - Ball([0.5, 0.5], a / 4)) | L_SHAPE,
    "copy": lambda a: copy.copy(Ball([0, 0], a)),
    "part": lambda a: SQUARE.boundary() - Ball([0, 0], a).boundary(),
    "predicate": lambda a: SQUARE.boundary(lambda x: x[:, 0] < a / 2),
    "predicate on a distance": lambda a: SQUARE.boundary(lambda x: (x - a).norm(dim=1).floor().long() == 0),
    "predicate in NumPy": lambda a: SQUARE.boundary(lambda x: np.asarray(x - a / 2)[:, 0] < 0),
    "contains": lambda a: SQUARE.boundary(Ball([0, 0], a / 2).contains),
}


@pytest.mark.parametrize("make", MOVED_BY.values(), ids=MOVED_BY)
def test_a_gradient_by_the_shape_is_refused_and_others_are_not(make):
    a, other = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    place, fixed = make(a), make(a.detach())
    NodeGenerator([place, fixed])
    results = [refusing_shape_gradient(3 * other, [None, place])]
    assert torch.autograd.grad(results[0], other, retain_graph=True) == (3,)
    assert not refusing_shape_gradient(torch.ones(()), [fixed]).requires_grad
    if isinstance(place, Domain):
        results += [*vars(place.grid(0.2)).values(), place.sample(5).interior]
    for result in results:
        with pytest.raises(NotImplementedError, match="shape of a domain"):
            result.sum().backward()


def test_the_public_surface():
    assert (
        repr(Box(0, 3) - (Ball(1, 1) & Box(1, 2)))
        == "Box([0.0], [3.0]) - (Ball([1.0], 1.0) & Box([1.0], [2.0]))"
    )
    for domain in (SQUARE, Ball(0, 1), Polygon(L_VERTICES), L_SHAPE):
        assert isinstance(domain, Domain)
        assert [name for name in dir(domain) if name[0] != "_"] == ["boundary", "contains", "grid", "sample"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        SQUARE.grid(0.5).interior = None


@pytest.mark.parametrize(
    "domain",
    [
        SQUARE - SQUARE,
        CUBE - CUBE,
        Box(0, 1) - Box(0, 1),
        ANNULUS - Ball([0, 0], 2),
        Polygon(L_VERTICES) - L_SHAPE,
        SQUARE & Box([2, 2], [3, 3]),
        SQUARE & Box([1, 0], [2, 1]),
        Ball([0, 0], 1) & Ball([1.5, 1.5], 1),
    ],
    ids=repr,
)
def test_an_empty_domain_is_refused(domain):
    with pytest.raises(ValueError, match="empty"):
        domain.grid(0.1)
    with pytest.raises(ValueError, match="empty"):
        domain.sample(10)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Box([0, 1], [1, 1]), ValueError, "lower must be below upper"),
        (lambda: Box([0, 0], [1, 1, 1]), ValueError, "same dimension"),
        (lambda: Box([0] * 4, [1] * 4), ValueError, "1 to 3 dimensions"),
        (lambda: Box([0, math.nan], [1, 1]), ValueError, "finite"),
        (lambda: Box("a", 1), TypeError, "lower"),
        (lambda: Ball([0, 0], 0), ValueError, "radius must be positive"),
        (lambda: Polygon([[0, 0], [1, 1], [0, 0]]), ValueError, "3 distinct"),
        (lambda: Polygon(np.eye(3)), ValueError, r"\(n, 2\)"),
        (lambda: Polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), ValueError, r"itself at \[0.5, 0.5\]"),
        (lambda: Polygon([[0, 0], [1, 1], [2, 2]]), ValueError, "itself"),
        (lambda: Polygon([[0, 0], [2, 0], [2, 2], [1, 0], [0, 2]]), ValueError, "itself"),
        (lambda: Polygon(np.random.default_rng(0).random((3000, 2))), ValueError, "itself"),
        (lambda: SQUARE | CUBE, ValueError, "dimensions 2 and 3"),
        (lambda: SQUARE - 1, TypeError, "unsupported"),
        (Domain, TypeError, "Box, Ball or Polygon"),
        (lambda: SQUARE.grid(0), ValueError, "spacing must be positive"),
        (lambda: SQUARE.grid(5), ValueError, "no point inside"),
        (lambda: ANNULUS.grid(0.3), ValueError, "no point inside"),
        (lambda: CUBE.grid(1e-4), ValueError, "GB"),
        (lambda: CUBE.grid(1e-300), ValueError, "GB"),
        (lambda: Box(1e15, 1e15 + 1e3).grid(0.01), ValueError, "precision"),
        (lambda: SQUARE.sample(10**12), ValueError, "GB"),
        (lambda: SQUARE.sample(0), ValueError, "at least 1"),
        (lambda: SQUARE.sample(2.5), TypeError, "integer"),
        (lambda: SQUARE.contains(np.eye(3)), ValueError, r"\(n, 2\)"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_released_pickles_open():
    """Made by release 0.1, after `grid` had filled their caches."""
    old = pickle.loads(gzip.decompress((ROOT / "tests/fixtures/release-0.1/domains.pickle.gz").read_bytes()))
    assert [type(old[name]) for name in ("box", "ball", "polygon", "combined")] == [
        Box,
        Ball,
        Polygon,
        Domain,
    ]
    for domain in (old["combined"], old["box"] - old["ball"] - old["polygon"]):
        assert_same(old["points"], domain.grid(0.1), atol=1e-12)


@pytest.mark.parametrize(
    "item",
    [
        SQUARE,
        Ball(0, 1),
        Polygon(L_VERTICES),
        L_SHAPE,
        L_SHAPE.grid(0.5),
        L_SHAPE.boundary() - SQUARE.boundary(),
    ],
    ids=repr,
)
def test_a_pickle_names_nothing_private(item):
    data = pickle.dumps(item)
    assert b"_geometry" not in data
    for twin in (pickle.loads(data), copy.deepcopy(item)):
        assert (type(twin), repr(twin)) == (type(item), repr(item))


def test_a_domain_survives_a_safe_load(tmp_path):
    domain = (Polygon(L_VERTICES) - Ball([-0.5, -0.5], 0.2)) | Box([0, -1], [2, -0.5])
    torch.save(domain_state(domain), tmp_path / "domain.pt")
    loaded = domain_from_state(torch.load(tmp_path / "domain.pt", weights_only=True))
    assert_same(domain.grid(0.1), loaded.grid(0.1), atol=1e-15)
