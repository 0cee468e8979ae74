"""Files as Gmsh itself writes them, and the curves of their higher-order cells."""

import itertools
import pickle
import shutil
import subprocess

import numpy as np
import pytest
import skfem
import torch
from scipy.spatial import KDTree
from skfem.models.poisson import laplace, unit_load

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde
from gpytorch_kolesky.pde._geometry import NodeGenerator, quadrature

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CYLINDER = "Disk(1) = {0, 0, 0, 1}; %s side[] = Extrude {0, 0, 1} { Surface{1}; Layers{2}; Recombine; };"
SOLID = 'Physical Volume("body", 1) = {1}; Physical Surface("rim", 7) = {%s};'
# Each has the unit circle or sphere as its rim.
MODELS = {
    "triangles": 'Disk(1) = {0, 0, 0, 1}; Physical Surface("body", 1) = {1}; Physical Curve("rim", 7) = {1};',
    "tetrahedra": "Sphere(1) = {0, 0, 0, 1};" + SOLID % 1,
    "wedges": CYLINDER % "" + SOLID % "side[2]",
    "hexahedra": CYLINDER % "Recombine Surface{1};" + SOLID % "side[2]",
}
MODELS["quadrilaterals"] = MODELS["triangles"] + "Recombine Surface{1};"
MSH = "Mesh.MshFileVersion = %s; Mesh.Binary = %d; Mesh.SaveParametric = %d; Mesh.SaveAll = %d;"
# For each file, the options that it is saved with, and what it calls the rim.
FILES = {
    **{f"2-{b}{p}.msh": (MSH % (2.2, b, p, 0), "rim") for b, p in itertools.product((0, 1), repeat=2)},
    **{f"4-{b}{p}{p}.msh": (MSH % (4.1, b, p, p), "rim") for b, p in itertools.product((0, 1), repeat=2)},
    "4.0.msh": (MSH % (4.0, 0, 0, 0), "rim"),
    "a.inp": ("Mesh.SaveGroupsOfNodes = 1;", "rim"),
    "a.su2": ("", "rim"),
    "text.vtk": ("", 7),
    **{
        f"{field}.bdf": (f"Mesh.BdfFieldFormat = {field}; Mesh.SaveElementTagType = 2;", 7)
        for field in range(3)
    },
    "a.mesh": ("", 7),
    "binary.vtk": ("Mesh.Binary = 1;", 7),
}


@pytest.fixture
def gmsh(tmp_path):
    if not shutil.which("gmsh"):
        pytest.skip("needs the gmsh program, from Debian or conda-forge")

    def run(model, order, files, *, incomplete=False, size=0.7, then=""):
        script = f"""SetFactory("OpenCASCADE"); {model} Mesh.MinimumCirclePoints = 8;
            Mesh.CharacteristicLengthMin = {size}; Mesh.CharacteristicLengthMax = {size};
            Mesh.ElementOrder = {order}; Mesh.SecondOrderIncomplete = {incomplete:d}; Mesh 3; {then}"""
        script += "".join(f'{FILES[name][0]} Save "{name}";\n' for name in files)
        (tmp_path / "model.geo").write_text(script)
        subprocess.run(["gmsh", "model.geo", "-parse_and_exit", "-v", "1"], cwd=tmp_path, check=True)
        return [tmp_path / name for name in files]

    return run


def rim_error(mesh, name, model):
    """How far the middles of the rim's facets are from the true rim, at most."""
    (shape,) = mesh._region.shapes
    facets = shape.names[str(name)]
    x = shape.bend(shape.facets.corners[facets].mean(axis=1), facets)
    return np.abs(np.linalg.norm(x[:, : 3 if model == "tetrahedra" else 2], axis=1) - 1).max()


@pytest.mark.parametrize(
    ("model", "order", "incomplete"),
    [
        *((model, 1, False) for model in ("triangles", "hexahedra")),
        ("quadrilaterals", 2, False),
        *(pytest.param(model, 1, False, marks=pytest.mark.slow) for model in ("tetrahedra", "wedges")),
        *(pytest.param(model, 2, flag, marks=pytest.mark.slow) for model in MODELS for flag in (False, True)),
    ],
)
def test_every_format_gives_the_same_rim(gmsh, model, order, incomplete):
    files = [name for name in FILES if (model, name) != ("wedges", "a.mesh")]  # Gmsh 4.8 leaves those out.
    errors = [
        rim_error(pde.Mesh.read(path), FILES[path.name][1], model)
        for path in gmsh(MODELS[model], order, files, incomplete=incomplete)
    ]
    assert errors[0] > 0.03 if order == 1 else errors[0] < 4e-3
    np.testing.assert_allclose(errors, errors[0], atol=1e-4)  # Nastran's small fields keep five digits.


@pytest.mark.parametrize(
    ("order", "incomplete", "most"), [(3, False, 1e-4), (4, True, 2e-6), (5, False, 2e-6)]
)
def test_edges_of_any_order(gmsh, order, incomplete, most):
    (path,) = gmsh(MODELS["quadrilaterals"], order, ["4-000.msh"], incomplete=incomplete)
    assert rim_error(pde.Mesh.read(path), "rim", "") < most


def test_nodes_within_faces_that_are_not_followed_are_reported(gmsh):
    (path,) = gmsh(MODELS["wedges"], 3, ["4-100.msh"])
    with pytest.warns(gk.AccuracyWarning, match="not the nodes within them"):
        assert rim_error(pde.Mesh.read(path), "rim", "wedges") < 2e-3


def test_a_partitioned_mesh_is_whole(gmsh):
    for path in gmsh(
        MODELS["triangles"], 1, ["2-00.msh", "4-000.msh", "4-100.msh"], size=0.3, then="PartitionMesh 3;"
    ):
        (shape,) = pde.Mesh.read(path)._region.shapes
        assert len(shape.names["rim"]) == len(shape.simplices) == 21


@pytest.mark.slow
@pytest.mark.parametrize("model", ["hexahedra", "tetrahedra"])
def test_nodes_on_a_curved_solid(gmsh, model):
    mesh = pde.Mesh.read(gmsh(MODELS[model], 2, ["4-100.msh"])[0])
    rim, radial = NodeGenerator([mesh.boundary("rim")]).place(0.15)[0], [1, 1, model == "tetrahedra"]
    np.testing.assert_allclose(np.linalg.norm(rim.x * radial, axis=1), 1, atol=4e-3)
    np.testing.assert_allclose(rim.normal, rim.x * radial, atol=0.04)
    np.testing.assert_array_equal(rim.corner, np.isin(rim.x[:, 2], [0, 1]) & (model == "hexahedra"))
    plain = ~rim.corner
    for step in (1e-8, 1e-3, 0.02):
        assert mesh.contains((rim.x - step * rim.normal)[plain]).all()
        assert not mesh.contains(rim.x + step * rim.normal).any()


def write_quadratic(path, mesh):
    """A mesh of scikit-fem's, as Abaqus's six-node triangles."""
    nodes = "".join(f"{i + 1}, {x!r}, {y!r}\n" for i, (x, y) in enumerate(mesh.doflocs.T.tolist()))
    rows = np.c_[np.arange(mesh.nelements), mesh.dofs.element_dofs.T] + 1
    path.write_text(
        f"*Node\n{nodes}*Element, type=DC2D6\n" + "\n".join(", ".join(map(str, row)) for row in rows)
    )
    return pde.Mesh.read(path)


def test_a_solution_keeps_the_curve_of_a_coarse_disc(tmp_path):
    coarse = skfem.MeshTri2.init_circle(1)
    disc = write_quadratic(tmp_path / "disc.inp", coarse)
    conditions = [pde.Interior(disc, lambda u, x: u.laplacian() + 1), pde.Dirichlet(disc.boundary(), 0.0)]
    solution = pde.solve(conditions, accuracy=1e-4)

    # Quartic elements on the same eight parabolas, which are up to 7e-4 within the circle.
    basis = skfem.Basis(coarse, skfem.ElementTriP4(), intorder=12)
    truth = skfem.solve(
        *skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
    )
    centre = truth[np.linalg.norm(basis.doflocs, axis=0).argmin()]
    assert abs(centre - 0.25) > 1e-4
    assert float(solution([[0.0, 0.0]])) == pytest.approx(centre, abs=1e-5)

    solution.save(tmp_path / "disc.pt")
    beyond_the_chords = torch.tensor([[0.995 * np.cos(0.3), 0.995 * np.sin(0.3)]])
    for twin in pde.load(tmp_path / "disc.pt"), pickle.loads(pickle.dumps(solution)):
        torch.testing.assert_close(twin(beyond_the_chords), solution(beyond_the_chords))  # and no warning
    twin = pickle.loads(pickle.dumps(disc))
    assert torch.equal(twin.grid(0.1).boundary, disc.grid(0.1).boundary)


@pytest.mark.parametrize(("scale", "shift"), [(50, 4e6), pytest.param(1e-6, 0, marks=pytest.mark.slow)])
def test_a_parabola_is_exact_and_is_cut_where_a_box_crosses_it(tmp_path, scale, shift):
    corners = np.array([[-1, 0], [1, 0], [0, -1], [0, 1], [0.5, -0.5], [-0.5, -0.5]]) * scale + shift
    nodes = "".join(f"{i + 1}, {x!r}, {y!r}\n" for i, (x, y) in enumerate(corners.tolist()))
    (tmp_path / "a.inp").write_text(f"*Node\n{nodes}*Element, type=CPS6\n1, 1, 2, 3, 4, 5, 6")
    domain = pde.Mesh.read(tmp_path / "a.inp") & pde.Box(*np.array([[-2, 0.36], [2, 2]]) * scale + shift)
    assert quadrature(domain, 0.05 * scale).weights.sum() / scale**2 == pytest.approx(
        4 / 3 * 0.8**3, rel=1e-5
    )
    length = quadrature(domain.boundary(), 0.05 * scale).weights.sum() / scale
    assert length == pytest.approx(1.6 + 0.8 * np.hypot(1, 1.6) + np.arcsinh(1.6) / 2, rel=1e-5)
    (edge,) = NodeGenerator([domain.boundary()]).place(0.03 * scale)
    (x, y), above = ((edge.x - shift) / scale).T, edge.normal[:, 1] > 0
    np.testing.assert_allclose(y[above], 1 - x[above] ** 2, atol=1e-9)
    np.testing.assert_allclose((edge.normal[:, 0] / edge.normal[:, 1])[above], 2 * x[above], atol=1e-7)
    np.testing.assert_allclose(np.sort(x[edge.corner]), [-0.8, -0.8, 0.8, 0.8], atol=1e-8)
    assert KDTree(np.c_[x, y]).query([[t, 1 - t**2] for t in np.linspace(-0.8, 0.8)])[0].max() < 0.03
