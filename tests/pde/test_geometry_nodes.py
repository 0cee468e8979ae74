"""Parts of boundaries, and the graded points that the solver gets on them."""

import math

import meshio
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from gpytorch_kolesky import AccuracyWarning
from gpytorch_kolesky.pde._geometry import Ball, Box, NodeGenerator, Polygon, graded, write_fields

SQUARE, CUBE = Box([0, 0], [1, 1]), Box([0, 0, 0], [1, 1, 1])
L_SHAPE = Box([-1, -1], [1, 1]) - SQUARE
seeded = settings(derandomize=True, deadline=None, max_examples=12, database=None)


def circle(count, radius=1.0):
    angle = np.arange(count) * 2 * np.pi / count
    return radius * np.stack([np.cos(angle), np.sin(angle)], axis=1)


def normals_at(nodes, point):
    return sorted(nodes.normal[np.linalg.norm(nodes.x - point, axis=1) < 1e-8].round(6).tolist())


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_box_at_one_spacing_is_the_lattice(d):
    box = Box([0] * d, [1] * d)
    inside, edge = NodeGenerator([box, box.boundary()]).place(0.125)
    points = box.grid(0.125)
    np.testing.assert_array_equal(np.unique(inside.x, axis=0), points.interior)
    np.testing.assert_array_equal(np.unique(edge.x, axis=0), points.boundary)
    assert len(edge.x) == 2 * d * 9 ** (d - 1)  # every face has all its points
    np.testing.assert_array_equal(((edge.x - 0.5) * edge.normal).sum(1), 0.5)
    np.testing.assert_array_equal(edge.corner, (edge.x % 1 == 0).sum(1) > 1)


@pytest.mark.parametrize("box", [SQUARE, CUBE], ids=repr)
@pytest.mark.parametrize(
    "left",
    [
        lambda x: x[:, 0] == 0,
        lambda x: x[:, 0] < 1e-9,
        lambda x: x[:, :1] < 1e-5,
        lambda x: np.isclose(x[:, 0], 0),
    ],
)
def test_a_part_holds_its_ends_with_its_own_normal(box, left):
    wall, rest = NodeGenerator([box.boundary(left), box.boundary() - box.boundary(left)]).place(0.25)
    d = wall.x.shape[1]
    assert len(wall.x) == 5 ** (d - 1)
    assert len(rest.x) == (2 * d - 1) * 5 ** (d - 1)
    assert (wall.normal[:, 0] == -1).all()
    assert (rest.normal[:, 0] >= 0).all()


def test_parts_meet_where_the_predicate_changes():
    low, left = SQUARE.boundary(lambda x: x[:, 1] == 0), SQUARE.boundary(lambda x: x[:, 0] < 1 / 3)
    both, only, either = NodeGenerator([low & left, low - left, low | left]).place(0.1)
    assert both.x[:, 0].max() == only.x[:, 0].min() == pytest.approx(1 / 3, abs=1e-15)
    assert normals_at(either, [1 / 3, 0]) == [[0, -1]]
    assert normals_at(either, [0, 0]) == [[-1, 0], [0, -1]]
    assert normals_at(either, [1, 0]) == [[0, -1]]


def test_a_patch_on_a_face_has_points_along_its_rim():
    patch = CUBE.boundary(lambda x: (x[:, 2] == 1) & ((x[:, :2] - 0.4).norm(dim=1) < 0.27))
    inner, outer = NodeGenerator([patch, CUBE.boundary() - patch]).place(0.05)
    rim = inner.x[inner.corner]
    np.testing.assert_allclose(np.linalg.norm(rim[:, :2] - 0.4, axis=1), 0.27, atol=1e-3)
    assert len(rim) == pytest.approx(2 * math.pi * 0.27 / 0.05, rel=0.25)
    assert KDTree(outer.x).query(rim)[0].max() == 0


def test_a_part_far_smaller_than_the_spacing_is_found_and_has_a_width():
    heater = SQUARE.boundary(lambda x: (x[:, 1] == 0) & ((x[:, 0] % 0.5 - 0.037).abs() < 0.002))
    layout = NodeGenerator([heater, SQUARE.boundary() - heater])
    found = layout.place(0.25)[0]
    np.testing.assert_allclose(np.sort(found.x[found.corner, 0]), [0.035, 0.039, 0.535, 0.539])
    assert layout.widths[1].min() == pytest.approx(0.004, rel=0.15)
    strip = CUBE.boundary(lambda x: (x[:, 2] == 0) & ((x[:, 0] - 0.5).abs() < 0.03))
    assert NodeGenerator([strip]).widths[1].min() == pytest.approx(0.06, rel=0.25)


def test_where_shapes_cross_each_has_its_normal():
    (edge,) = NodeGenerator([(SQUARE - Ball([0.5, -0.3], 0.5)).boundary()]).place(0.07)
    assert normals_at(edge, [0.9, 0]) == [[-0.8, -0.6], [0, -1]]
    assert edge.corner.sum() == 12


@pytest.mark.parametrize("d", [1, 2, 3])
def test_an_interface_has_the_same_points_from_both_sides(d):
    core = Ball([0.1] * d, 0.4)
    matrix = Box([-1] * d, [1] * d) - Ball([0.1] * d, 0.4)
    places = [core.boundary(), matrix.boundary() & core.boundary(), matrix.boundary() - core.boundary()]
    ours, theirs, outer = NodeGenerator(places).place(0.2)
    np.testing.assert_array_equal(ours.x, theirs.x)
    np.testing.assert_allclose(ours.normal, (ours.x - 0.1) / 0.4, atol=1e-12)
    np.testing.assert_allclose(theirs.normal, -ours.normal, atol=1e-12)
    assert (np.abs(outer.x).max(axis=1) == 1).all()


def test_both_sides_of_a_slit_keep_their_points_and_only_its_tip_is_narrow():
    slit = Box([-1, -1], [1, 1]) - Box([0, -1e-4], [1, 1e-4])
    layout = NodeGenerator([slit.boundary()])
    (edge,) = layout.place(0.1)
    assert normals_at(edge, [0.5, 1e-4]) == [[0, -1]]
    assert normals_at(edge, [0.5, -1e-4]) == [[0, 1]]
    x, width = layout.widths
    assert (width >= 0.9 * np.linalg.norm(x, axis=1).clip(max=1)).all()


@pytest.mark.parametrize(
    ("domain", "least"),
    [
        (SQUARE - Ball([0.3, 0.3], 0.001), 0.002),
        (SQUARE - Box([0.3, 0.3], [0.31, 0.31]), 0.01),
        (Ball([0, 0], 1) - Ball([0, 0], 0.97), 0.03),
        (Box([0, 0, 0], [1, 1, 0.01]), 0.01),
        (SQUARE | Box([1, 0.5], [2, 0.505]), 0.005),
        (Polygon([[0, 0], [1, 0], [1, 0.1]]), 0.005),
    ],
    ids=repr,
)
def test_widths_of_holes_and_walls(domain, least):
    assert NodeGenerator([domain]).widths[1].min() == pytest.approx(least, rel=0.25)


@pytest.mark.parametrize(("count", "is_curve"), [(4, False), (12, False), (16, True), (200, True)])
def test_a_polygon_of_gentle_bends_stands_for_a_curve(count, is_curve):
    (edge,) = NodeGenerator([Polygon(circle(count)).boundary()]).place(0.02)
    assert edge.corner.sum() == (0 if is_curve else 2 * count)
    radial = edge.x / np.linalg.norm(edge.x, axis=1, keepdims=True)
    assert (np.abs(edge.normal - radial).max() < 1e-9) == is_curve


def test_shallow_corners_and_straight_sides_keep_their_normals():
    bump = [[0, 0], [1, 0], [2, 0.2], [3, 0.2], [4, 0], [5, 0], [5, 1], [0, 1]]
    (edge,) = NodeGenerator([Polygon(bump).boundary()]).place(0.1)
    assert edge.corner.sum() == 2 * len(bump)
    cap = circle(64, 0.1)[:33]
    (edge,) = NodeGenerator([Polygon(np.r_[cap, -cap - [0, 5]]).boundary()]).place(0.01)
    assert not edge.corner.any()
    assert np.abs(edge.normal[np.abs(edge.x[:, 1] + 2.5) < 2.5, 1]).max() < 1e-3


def test_a_predicate_that_holds_only_near_the_vertices_is_reported():
    disc = Polygon(circle(24))
    with pytest.warns(AccuracyWarning, match=r"middles of 24 facets.* 0\.008\d off the curve"):
        NodeGenerator([disc.boundary(lambda x: x.norm(dim=1) > 0.999)])
    rim = disc.boundary(lambda x: x.norm(dim=1) > 0.99)
    assert NodeGenerator([rim]).uncovered(disc, [rim]) is None


def random_domain(rng, d, scale=1.0):
    domain = Box([-scale] * d, [scale] * d)
    for _ in range(3):
        center, size = scale * rng.uniform(-1, 1, d).round(1), scale * rng.integers(2, 6) / 10
        shapes = [Box(center - size, center + size), Ball(center, size)]
        shape = rng.choice(shapes + ([Polygon(center + size * circle(5))] if d == 2 else []))
        domain = domain - shape if rng.random() < 0.6 else domain | shape
    return domain


@seeded
@given(st.integers(0, 10**6), st.sampled_from([2, 2, 2, 3]))
def test_graded_points_follow_their_spacing(seed, d):
    rng = np.random.default_rng(seed)
    domain, coarsest = random_domain(rng, d), 0.1 if d == 2 else 0.25
    even = domain.grid(coarsest / 2)
    spacing = graded(rng.choice(even.boundary.numpy(), 2), np.array([1e-3, 1e-2]), slope=0.4)
    inside, edge = NodeGenerator([domain, domain.boundary()]).place(coarsest, spacing)
    assert domain.contains(inside.x).all()
    plain = ~edge.corner
    assert domain.contains(edge.x[plain] - 1e-7 * edge.normal[plain]).all()
    assert not domain.contains(edge.x[plain] + 1e-7 * edge.normal[plain]).any()

    cloud = KDTree(np.r_[inside.x, edge.x])
    assert (cloud.query(inside.x, k=2)[0][:, 1] > 0.39 * inside.spacing).all()
    near = (
        np.repeat(edge.x, 3, axis=0) + rng.normal(size=(3 * len(edge.x), d)) * edge.spacing.repeat(3)[:, None]
    )
    x = np.r_[even.interior, near[domain.contains(near)]]
    assert (cloud.query(x)[0] < 1.7 * np.minimum(spacing(x), coarsest)).all()
    assert KDTree(edge.x).query(even.boundary)[0].max() < 1.3 * coarsest


@seeded
@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1e6]))
def test_units_do_not_matter(seed, scale):
    found = []
    for factor in (1.0, scale):
        domain = random_domain(np.random.default_rng(seed), 2, factor)
        spacing = graded(np.array([[factor, 0.3 * factor]]), np.array([0.011 * factor]))
        nodes = NodeGenerator([domain, domain.boundary()]).place(0.1 * factor, spacing)
        found.append(np.concatenate([item.x for item in nodes]) / factor)
    assert found[0].shape == found[1].shape
    assert KDTree(found[0]).query(found[1])[0].max() < 1e-7


def test_each_halving_at_a_corner_costs_the_same():
    layout = NodeGenerator([L_SHAPE])
    counts = [
        len(layout.place(0.1, graded(np.zeros((1, 2)), np.array([0.1 / 2**k])))[0].x) for k in (6, 12, 18)
    ]
    assert counts[2] - counts[1] == counts[1] - counts[0] < 600


def test_graded_is_the_least_cone():
    rng = np.random.default_rng(0)
    centers, sizes, x = rng.random((200, 2)), 10 ** rng.uniform(-4, -1, 200), rng.random((500, 2))
    exact = (sizes + 0.25 * np.linalg.norm(x[:, None] - centers, axis=-1)).min(axis=1)
    np.testing.assert_allclose(graded(centers, sizes)(x), exact, rtol=1e-12)
    assert np.isinf(graded(centers[:0], sizes[:0])(x)).all()


@pytest.mark.parametrize(
    ("domain", "volume"),
    [
        (Box(0, 2) - Ball(1, 0.25), 1.5),
        (L_SHAPE, 3),
        (Box([0, 0], [0.6, 1]) | Box([0.4, 0], [1, 1]), 1),
        (CUBE - Ball([1, 1, 1], 0.7), 1 - math.pi * 0.7**3 / 6),
        (CUBE - Ball([0.5, 0.5, 1000.8], 1000), 0.8),
    ],
    ids=repr,
)
def test_volume(domain, volume):
    assert NodeGenerator([domain]).volume(domain) == pytest.approx(volume, rel=1e-2)


def test_bare_boundary_is_located():
    domain = SQUARE - Ball([0.5, 0.5], 0.1)
    left, right = domain.boundary(lambda x: x[:, 0] < 0.5), domain.boundary(lambda x: x[:, 0] > 0.5)
    closed = domain.boundary(lambda x: x[:, 1] < 1)
    layout = NodeGenerator([domain, left, right, closed, closed & left])
    assert layout.uncovered(domain, [left, right]) is None
    assert "21.6% of the boundary, between (0, 1) and (1, 1)" in layout.uncovered(domain, [closed])
    assert "in 2 pieces" in layout.uncovered(domain, [left])
    assert "100%" in layout.uncovered(domain, [])


@pytest.mark.parametrize("d", [1, 2, 3])
def test_opposite_faces_differ_by_a_shift(d):
    box = Box([0.1] * d, [0.8] * d)
    left, right = box.boundary(lambda x: x[:, 0] == 0.1), box.boundary(lambda x: x[:, 0] == 0.8)
    whole = box.boundary()
    layout = NodeGenerator([left, right, whole])
    np.testing.assert_allclose(layout.shift(left, right), 0.7 * np.eye(d)[0], atol=1e-15)
    with pytest.raises(ValueError, match="translation"):
        layout.shift(left, whole)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda: NodeGenerator([SQUARE.boundary(lambda x: x[:, 0] > 1)]),
            ValueError,
            r"line \d+\) is empty.*1\.0, 1",
        ),
        (
            lambda: NodeGenerator([SQUARE.boundary(lambda x: x.norm(dim=1) == 0)]),
            ValueError,
            "pass the points",
        ),
        (lambda: NodeGenerator([SQUARE.boundary() - SQUARE.boundary()]), ValueError, "is empty"),
        (lambda: NodeGenerator([SQUARE - SQUARE]), ValueError, "domain is empty"),
        (lambda: NodeGenerator([SQUARE & Box([2, 2], [3, 3])]), ValueError, "domain is empty"),
        (lambda: NodeGenerator([SQUARE, CUBE]), ValueError, "one dimension"),
        (
            lambda: NodeGenerator([SQUARE.boundary(lambda x: x[0] < 0.5)]),
            ValueError,
            "one boolean for each row",
        ),
        (lambda: NodeGenerator([SQUARE.boundary(lambda x: x[:, 0])]), ValueError, "float64"),
        (lambda: NodeGenerator([SQUARE]).place(5.0), ValueError, "leaves no point"),
        (lambda: NodeGenerator([CUBE]).place(1e-6), ValueError, "GB"),
        (lambda: NodeGenerator([SQUARE]).place(0.5, lambda x: 0 * x[:, 0]), ValueError, "too fine"),
        (lambda: SQUARE.boundary("left"), ValueError, "no boundary named 'left'"),
        (lambda: SQUARE.boundary(torch.ones(3)), TypeError, "function"),
        (lambda: SQUARE.boundary() & SQUARE, TypeError, "other.contains"),
        (lambda: SQUARE.boundary() | CUBE.boundary(), ValueError, "dimensions"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


def read_back(path, d):
    mesh = meshio.read(path)
    corners = mesh.points[mesh.cells[0].data][..., :d]
    return mesh, np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(d)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".msh"])
@pytest.mark.parametrize(
    ("domain", "volume"),
    [(Box(0, 2) - Ball(1, 0.25), 1.5), (L_SHAPE, 3), (CUBE - Box([0.5] * 3, [1] * 3), 0.875)],
)
def test_exported_cells_fill_the_domain(tmp_path, suffix, domain, volume):
    x = np.concatenate([nodes.x for nodes in NodeGenerator([domain, domain.boundary()]).place(0.125)])
    write_fields(tmp_path / f"u{suffix}", x, {"u": x.sum(1), "v": x[:, 0] ** 2}, [domain])
    mesh, volumes = read_back(tmp_path / f"u{suffix}", x.shape[1])
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(volume)
    np.testing.assert_array_equal(mesh.point_data["u"], mesh.points.sum(1))
    np.testing.assert_array_equal(mesh.point_data["v"], mesh.points[:, 0] ** 2)


@pytest.mark.parametrize("units", [[1, 1], [0.1, 100]])
def test_a_cloud_is_exported_without_its_holes(tmp_path, units):
    points = (SQUARE - Ball([0.5, 0.5], 0.25)).sample(1500)
    x = np.r_[points.interior, points.boundary] * units
    write_fields(tmp_path / "u.vtu", x, {"u": x[:, 0]}, [])
    area = read_back(tmp_path / "u.vtu", 2)[1].sum() / math.prod(units)
    assert area == pytest.approx(1 - math.pi / 16, rel=5e-3)


def test_a_generator_serves_equal_places_that_were_built_anew():
    def places(radius=0.2, end=0.5):
        domain = Polygon([[0, 0], [1, 0], [1, 1], [0, 1]]) - Ball([0.5, 0.5], radius)
        left = domain.boundary(lambda x: x[:, 0] < end)
        return [domain, left, domain.boundary() - left]

    generator = NodeGenerator(places())
    assert generator.serves(places())
    for other in (
        places(radius=0.2001),
        places(end=0.5 + 1e-7),
        places()[:2],
        places()[::-1],
        [CUBE, *places()[1:]],
    ):
        assert not generator.serves(other)
    end = [0.3]
    own = [SQUARE, SQUARE.boundary(lambda x: x[:, 0] < end[0])]
    generator = NodeGenerator(own)
    assert generator.serves(own)
    end[0] += 1e-9
    assert not generator.serves(own)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize(
    ("upper", "metric"),
    [
        ([2.0], [[-3.0]]),
        ([1e-3, 3600], np.diag([1e3, 1 / 3600])),
        ([1, 1], turn(0.5) @ np.diag([1, 10])),
        ([1, 1], turn(0.5) @ np.diag([-0.3, 30])),
        pytest.param([1, 1, 1], [[1, 1, 0], [0, 2, 0], [0.5, 0, -1]], marks=pytest.mark.slow),
    ],
)
def test_nodes_are_isotropic_under_a_metric_and_exact_in_x(upper, metric):
    d, metric = len(upper), np.array(metric, float)
    box = Box([0] * d, upper)
    left, right = box.boundary(lambda x: x[:, 0] == 0), box.boundary(lambda x: x[:, 0] == upper[0])
    generator = NodeGenerator([box, left, right, box.boundary()], metric)
    assert generator.volume(box) == pytest.approx(math.prod(upper) * abs(np.linalg.det(metric)))
    spacing = (generator.volume(box) / 1000) ** (1 / d)
    inside, wall, _, edge = generator.place(spacing)
    assert (wall.normal == -np.eye(d)[0]).all()
    np.testing.assert_array_equal(np.ptp(wall.x, axis=0), [0, *upper[1:]])
    np.testing.assert_array_equal((edge.x / upper * edge.normal).sum(1), edge.normal.sum(1) > 0)
    assert box.contains(inside.x).all()
    y = np.unique(np.r_[inside.x, edge.x], axis=0) @ metric
    assert KDTree(y).query(inside.x @ metric, k=2)[0][:, 1].min() > 0.39 * spacing
    assert (
        KDTree(y).query(np.random.default_rng(0).random((500, d)) * upper @ metric)[0].max() < 1.3 * spacing
    )
    np.testing.assert_allclose(generator.shift(left, right), upper[0] * np.eye(d)[0], atol=1e-12)
    assert generator.serves([box, left, right, box.boundary()])


def test_a_metric_keeps_the_normals_of_facets_that_stand_for_a_curve():
    (edge,) = NodeGenerator([Polygon(circle(40)).boundary()], turn(1) @ np.diag([1, -20])).place(0.1)
    assert not edge.corner.any()
    np.testing.assert_allclose(edge.normal, edge.x / np.linalg.norm(edge.x, axis=1)[:, None], atol=1e-8)
