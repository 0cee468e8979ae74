"""Meshes as domains, against the shapes that they mesh, scikit-fem and trimesh."""

import codecs
import math
import pickle
import sys

import meshio
import numpy as np
import pytest
import skfem
import torch
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay, KDTree
from support import ROOT

from gpytorch_kolesky.pde._geometry import Ball, Box, Mesh, NodeGenerator

FILES = ROOT / "tests" / "fixtures" / "meshes"
PLATE = Box([0, 0], [40, 20]) - Box([8, 6], [16, 14])
CUBE = Box([0, 0, 0], [1, 1, 1])
CORNERS = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
SIDES = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
SQUARE = [row[:2] for row in CORNERS[:4]]
seeded = settings(derandomize=True, deadline=None, max_examples=8, database=None)


def assert_same_domain(mesh, plain, spacing):
    """The same lattice inside, and boundary points on the plain domain's faces, with their normals."""
    ours, theirs = mesh.grid(spacing), plain.grid(spacing)
    torch.testing.assert_close(ours.interior, theirs.interior)
    assert mesh.contains(theirs.boundary).all()
    assert not mesh.contains(theirs.boundary + 1e-3 * spacing * theirs.normal).any()
    assert plain.contains(ours.boundary - 1e-3 * spacing * ours.normal).all()
    assert not plain.contains(ours.boundary + 1e-3 * spacing * ours.normal).any()
    assert KDTree(ours.boundary).query(theirs.boundary)[0].max() < spacing


def points_of(part, spacing):
    return NodeGenerator([part]).place(spacing)[0]


@pytest.mark.parametrize(
    "cells",
    [
        [[0, 1, 2], [0, 3, 2]],
        [[0, 1, 2], [0, 2, 3], [2, 0, 1]],
        [[0, 1, 2, 3]],
        [[0, 1, 2, 2], [0, 2, 3, 3]],
        [[0, 1], [2, 1], [2, 3], [3, 0]],
        [[0, 1, 2, 4], [0, 4, 3], [4, 2, 3]],
        [np.array([[0, 1, 2, 4]]), torch.tensor([[0, 4, 3], [4, 2, 3]])],
        np.array([[0.0, 1, 2], [0, 4, 3], [4, 2, 3]]),
    ],
    ids=["flipped", "twice", "quad", "collapsed", "curve", "mixed rows", "mixed arrays", "hanging node"],
)
@pytest.mark.parametrize("z", [[], [0.0], [2.5]])
def test_ways_to_mesh_a_square(cells, z):
    mesh = Mesh([[*row, *z] for row in [*SQUARE, [0.5, 0.5], [7, 7]]], cells)
    assert_same_domain(mesh, Box([0, 0], [1, 1]), 0.125)


@pytest.mark.parametrize(
    "cells",
    [
        [list(range(8))],
        SIDES,
        [[*side, 8] for side in SIDES],
        [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
        [[0, 1, 3, 4], [1, 2, 3, 6], [1, 4, 5, 6], [3, 4, 6, 7], [1, 3, 4, 6]],
        [*SIDES[1:], [0, 1, 2], [0, 3, 2], [2, 1, 0]],
    ],
    ids=["hexahedron", "quads", "pyramids", "wedges", "tetrahedra", "mixed surface"],
)
def test_ways_to_mesh_a_cube(cells):
    assert_same_domain(Mesh([*CORNERS, [0.5] * 3], cells), CUBE, 0.25)


def test_meshes_of_scikit_fem():
    shape = skfem.MeshTri.init_lshaped().refined(2)
    assert_same_domain(Mesh(shape.p.T, shape.t.T), Box([-1, -1], [1, 1]) - Box([0, 0], [1, 1]), 0.1)
    cube = skfem.MeshTet().refined(2)
    assert_same_domain(Mesh(cube.p.T, cube.t.T), CUBE, 0.2)


@seeded
@given(st.integers(0, 10**6), st.integers(2, 3), st.sampled_from([1e-6, 1.0, 1e3]))
def test_a_soup_of_flipped_facets_contains_what_qhull_says(seed, d, scale):
    rng = np.random.default_rng(seed)
    x = scale * (rng.normal(size=(40, d)) + 100)
    hull = ConvexHull(x)
    soup = x[rng.permuted(hull.simplices, axis=1)].reshape(-1, d) + 1e-9 * scale * rng.normal(size=d)
    mesh = Mesh(soup + 1e-9 * scale * rng.normal(size=soup.shape), np.arange(len(soup)).reshape(-1, d))
    probes = scale * (1.5 * rng.normal(size=(500, d)) + 100)
    np.testing.assert_array_equal(mesh.contains(probes), Delaunay(x).find_simplex(probes) >= 0)
    assert NodeGenerator([mesh]).volume(mesh) == pytest.approx(hull.volume, rel=1e-6)


def test_cavities_and_bodies_that_share_a_face():
    corners = np.array(CORNERS, float)
    both = np.r_[SIDES, np.add(SIDES, 8)]
    assert_same_domain(
        Mesh(np.r_[corners, corners / 2 + 0.25], both), CUBE - Box([0.25] * 3, [0.75] * 3), 0.125
    )
    assert_same_domain(Mesh(np.r_[corners, np.add(corners, [1, 0, 0])], both), Box([0] * 3, [2, 1, 1]), 0.25)


def test_set_operators():
    cube, plate, ball = Mesh(CORNERS, SIDES), Mesh.read(FILES / "plate-2.2.msh"), Ball([1, 1, 1], 0.55)
    assert_same_domain(cube - ball, CUBE - ball, 0.125)
    assert_same_domain(cube | Box([1, 0, 0], [2, 1, 1]), Box([0] * 3, [2, 1, 1]), 0.25)
    half = plate & Box([0, 0], [12, 20])
    assert_same_domain(half, PLATE & Box([0, 0], [12, 20]), 1.0)
    assert len(half.sample(50).interior) == 50
    inlet, rest = NodeGenerator([half.boundary("inlet"), half.boundary() - half.boundary("inlet")]).place(1.0)
    assert (inlet.normal == [-1, 0]).all()
    assert not ((rest.x[:, 0] == 0) & (rest.normal[:, 0] != 0)).any()


@pytest.mark.parametrize("name", ["2.2.msh", "4.0.msh", "binary-order-2.msh", "save-all.msh", "inp"])
def test_files_that_gmsh_wrote(name):
    data = pickle.dumps(Mesh.read(FILES / f"plate{'.' if name == 'inp' else '-'}{name}"))
    assert b"_geometry" not in data
    mesh = pickle.loads(data)
    assert type(mesh) is Mesh
    assert_same_domain(mesh, PLATE, 2.0)
    inlet, hole = points_of(mesh.boundary("inlet"), 2.0), points_of(mesh.boundary("hole"), 2.0)
    assert (inlet.normal == [-1, 0]).all()
    assert np.ptp(inlet.x, axis=0).tolist() == [0, 20]
    np.testing.assert_allclose(((hole.x - [12, 10]) * hole.normal).sum(1), -4)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", " \r\n").encode("cp1252"),
        lambda text: ("\n" + text).encode("utf-16"),
    ],
)
def test_text_as_windows_saves_it(tmp_path, rewrite):
    text = (FILES / "plate-2.2.msh").read_text(encoding="utf8").replace("inlet", "entrée")
    (tmp_path / "PLATE.MSH").write_bytes(rewrite(text))
    assert (points_of(Mesh.read(tmp_path / "PLATE.MSH").boundary("entrée"), 5.0).x[:, 0] == 0).all()


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "obj", "ply", "off", "glb"])
def test_a_tube_as_cad_programs_write_it(tmp_path, kind):
    tube, path = trimesh.creation.annulus(0.1, 0.3, 0.2, sections=48), tmp_path / f"tube.{kind[:3]}"
    tube.export(path, file_type=kind)
    mesh = Mesh.read(path)
    top = mesh.boundary(lambda x: x[:, 2] == 0.1)  # as drawn, though single precision cannot hold it
    cap, side = NodeGenerator([top, mesh.boundary(lambda x: x[:, 2].abs() < 0.1)]).place(0.05)
    assert (cap.normal == [0, 0, 1]).all()
    radial = side.x * [1, 1, 0] / np.hypot(*side.x.T[:2])[:, None]
    outward = np.sign(np.hypot(*side.x.T[:2]) - 0.2)[:, None]
    np.testing.assert_allclose(side.normal, outward * radial, atol=1e-4)
    np.testing.assert_array_equal(side.corner, np.abs(side.x[:, 2]) == 0.1)


def test_the_solids_of_a_text_stl_name_its_faces(tmp_path):
    box = trimesh.creation.box()
    is_lid = box.face_normals[:, 2] > 0.5
    solids = [trimesh.Trimesh(box.vertices, box.faces[rows]) for rows in (is_lid, ~is_lid)]
    for solid, name in zip(solids, ["lid", "walls"], strict=True):
        solid.metadata["name"] = name
    (tmp_path / "box.stl").write_text("\n".join(solid.export(file_type="stl_ascii") for solid in solids))
    assert (points_of(Mesh.read(tmp_path / "box.stl").boundary("lid"), 0.5).normal == [0, 0, 1]).all()


def test_numbered_parts_and_names_that_are_not_on_the_boundary(tmp_path):
    cells = [("line", [[0, 1], [0, 2]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    tags = {key: [[5, 6], [1, 1]] for key in ("gmsh:physical", "gmsh:geometrical")}
    written = meshio.Mesh(np.array(CORNERS[:4], float), cells, cell_data=tags, field_data={"seam": [6, 1]})
    written.write(tmp_path / "square.msh", file_format="gmsh22")
    mesh = Mesh.read(tmp_path / "square.msh")
    assert (points_of(mesh.boundary(5), 0.5).normal == [0, -1]).all()
    with pytest.raises(ValueError, match="'seam' lies inside"):
        mesh.boundary("seam")
    with pytest.raises(ValueError, match=r"named 'inlet'.*\['5'\]"):
        mesh.boundary("inlet")


def test_merging_says_when_it_closes_a_crack():
    x = [[0, 0], [1, 0], [1, 1], [-1, 0], [1, -1], [1, 0]]
    with pytest.warns(UserWarning, match="crack"):
        Mesh(x, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]])


def test_an_irregular_mesh_of_a_sphere_has_no_corners():
    x = Ball([0, 0, 0], 1).grid(0.15).boundary.numpy()
    x = x + 0.02 * np.random.default_rng(0).normal(size=x.shape)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    nodes = points_of(Mesh(x, ConvexHull(x).simplices).boundary(), 0.07)
    assert not nodes.corner.any()
    assert np.linalg.norm(nodes.normal - nodes.x, axis=1).mean() < 0.02


def test_public_meshes(data):
    annulus = Mesh.read(data / "annulus.msh")
    for name, radius, corners in [("exter", 0.5, 0), ("inter", 0.1, 14)]:
        nodes = points_of(annulus.boundary(name), 0.02)
        assert np.linalg.norm(nodes.x, axis=1).max() == pytest.approx(radius)
        assert nodes.corner.sum() == corners
    area = 15 / 2 * 0.5**2 * math.sin(2 * math.pi / 15) - 7 / 2 * 0.1**2 * math.sin(2 * math.pi / 7)
    assert NodeGenerator([annulus]).volume(annulus) == pytest.approx(area, rel=1e-3)

    beams, theirs = Mesh.read(data / "beams.msh"), skfem.Mesh.load(data / "beams.msh")
    assert beams.contains(theirs.p[:, theirs.t].mean(axis=1).T).all()
    fixed = theirs.p[:, theirs.facets[:, theirs.boundaries["fixed"]].ravel()].T
    assert KDTree(points_of(beams.boundary("fixed"), 0.05).x).query(fixed)[0].max() == 0

    part, theirs = Mesh.read(data / "featuretype.stl"), trimesh.load(data / "featuretype.stl")
    x = np.random.default_rng(0).uniform(*theirs.bounds, (200, 3))
    np.testing.assert_array_equal(part.contains(x), winding_numbers(theirs.triangles, x) > 0.5)


def winding_numbers(triangles, x):
    """The solid angle of a surface, over 4π, by the formula of Van Oosterom and Strackee."""
    a, b, c = (trimesh.unitize((corner - x[:, None]).reshape(-1, 3)) for corner in triangles.swapaxes(0, 1))
    angle = np.arctan2((a * np.cross(b, c)).sum(1), 1 + (a * b + b * c + c * a).sum(1))
    return angle.reshape(len(x), -1).sum(1) / (2 * np.pi)


def two_cubes(shift, scale=1.0):
    return Mesh(np.r_[CORNERS, np.multiply(CORNERS, scale) + shift], np.r_[SIDES, np.add(SIDES, 8)])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Mesh(CORNERS, SIDES[1:]), ValueError, r"open surface.*4 edges, the first at \(.*, 0\)"),
        (lambda: Mesh(SQUARE, [[0, 1], [1, 2]]), ValueError, "open curve"),
        (lambda: two_cubes(0.9), ValueError, "crosses itself"),
        (lambda: two_cubes([1, 0.2, 0.2], 0.5), ValueError, "bodies touch"),
        (
            lambda: Mesh(
                CORNERS, [[0, 1, 3], [0, 1, 4], [0, 3, 4], [1, 3, 4], [1, 3, 6], [1, 4, 6], [3, 4, 6]]
            ),
            ValueError,
            "a wall divides it",
        ),
        (lambda: Mesh(SQUARE, [[0, 1, 3, 2]]), ValueError, "out of order"),
        (lambda: Mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]), ValueError, "no thickness"),
        (lambda: Mesh([[1, 1]] * 3, [[0, 1, 2]]), ValueError, "encloses nothing"),
        (lambda: Mesh(CORNERS, [[0, 1], [1, 6]]), ValueError, "enclose nothing"),
        (lambda: Mesh(SQUARE, [[1, 2, 3], [1, 3, 4]]), ValueError, "subtract 1"),
        (lambda: Mesh(SQUARE, [[0, 1, -1]]), ValueError, "only 0 to 3"),
        (lambda: Mesh(SQUARE, [[0, 1, 2.5]]), TypeError, "whole numbers"),
        (lambda: Mesh(SQUARE, "abc"), TypeError, "whole numbers"),
        (lambda: Mesh(SQUARE, []), ValueError, "empty"),
        (lambda: Mesh(SQUARE, [[0, 1, 2, 3, 0, 1]]), ValueError, "6 corners"),
        (lambda: Mesh(np.transpose(CORNERS), SIDES), ValueError, r"\(3, 8\)"),
        (lambda: Mesh([[0, 0], [1, math.nan], [0, 1]], [[0, 1, 2]]), ValueError, "finite"),
        (lambda: Mesh.read(FILES / "missing.msh"), FileNotFoundError, "missing.msh"),
        (lambda: Mesh.read(FILES / "plate.geo"), ValueError, "CAD model"),
        (lambda: Mesh.read(__file__), ValueError, "not known by its ending"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9])
def test_a_file_cut_short_is_refused_quietly(tmp_path, capsys, share):
    square = skfem.MeshTri().refined(3)
    plane = trimesh.Trimesh(np.pad(square.p.T, [(0, 0), (0, 1)]), square.t.T)
    files = {"a.msh": (FILES / "plate-2.2.msh").read_bytes(), "a.off": plane.export(file_type="off").encode()}
    for name, content in {**files, "a.stl": plane.export(file_type="stl")}.items():
        (tmp_path / name).write_bytes(content[: int(share * len(content))])
        with pytest.raises(ValueError, match=rf"{name}.*(cut short|empty)"):
            Mesh.read(tmp_path / name)
    assert capsys.readouterr() == ("", "")


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(tmp_path / "a.avs")
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ImportError, match="`mesh` extra"):
        Mesh.read(tmp_path / "a.avs")
