"""A solution knows its points and its domains: in evaluation, pictures, saved files and exported ones."""

import dataclasses
import pickle
import runpy
import sys

import meshio
import numpy as np
import pytest
import skfem
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from skfem.models.poisson import laplace
from support import ROOT

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

LEFT, RIGHT = pde.Box([0, 0], [1, 1]), pde.Box([1, 0], [2, 1])


def on_domains(solution, *domains):
    space = solution._space
    fields = tuple(dataclasses.replace(f, domain=d) for f, d in zip(space.fields, domains, strict=True))
    rows = solution._uncertainty.measurements
    posterior = type(solution._uncertainty)(
        dataclasses.replace(rows, space=dataclasses.replace(space, fields=fields))
    )
    return pde.Solution(posterior, solution._latent, solution.report)


def kinked(x):
    return torch.where(x[:, 0] < 1, x[:, 0], 1 + (x[:, 0] - 1) / 10) + x[:, 1]


@pytest.fixture(scope="module")
def materials():
    """Conductivities of 1 and 10, side by side."""
    a, b = LEFT.grid(0.1), RIGHT.grid(0.1)
    joint = (a.boundary[:, 0] == 1) & (a.normal[:, 0] == 1)
    conditions = [
        pde.Interior(a.interior, lambda u, x: u.laplacian(), field="a"),
        pde.Interior(b.interior, lambda u, x: u.laplacian(), field="b"),
        pde.Boundary(a.boundary[joint], lambda a, b, x: [a.value - b.value, a.d(0) - 10 * b.d(0)]),
        pde.Dirichlet(a.boundary[~joint], kinked, field="a"),
        pde.Dirichlet(b.boundary[b.normal[:, 0] != -1], kinked, field="b"),
    ]
    return on_domains(pde.solve(conditions, kernel={"a": None, "b": None}), LEFT, RIGHT)


def area(x, triangles):
    return np.abs(np.linalg.det(x[triangles[:, 1:], :2] - x[triangles[:, :1], :2])).sum() / 2


def test_materials_act_as_one_field(materials, tmp_path):
    materials.save(tmp_path / "wall.pt")
    x = torch.tensor([[0.33, 0.4], [1.02, 0.5], [0.98, 0.5], [1.0, 0.77], [2.001, 0.5]], dtype=torch.float64)
    for solution in (materials, pde.load(tmp_path / "wall.pt"), pickle.loads(pickle.dumps(materials))):
        torch.testing.assert_close(solution(x), kinked(x), atol=1e-4, rtol=0)
        torch.testing.assert_close(solution(x, gk.D(0)), x.new_tensor([1, 0.1, 1, 1, 0.1]), atol=1e-3, rtol=0)
    assert materials.variance(x)[1] == pytest.approx(float(materials["b"].variance(x[1:2])), rel=1e-3)


@pytest.mark.slow
def test_the_gradient_by_a_point_is_its_material_s(materials):
    x = torch.tensor([[0.98, 0.5], [1.02, 0.5]], dtype=torch.float64)
    (slope,) = torch.autograd.grad(materials(x.requires_grad_()).sum(), x)
    torch.testing.assert_close(slope[:, 0], x.new_tensor([1, 0.1]), atol=1e-3, rtol=0)


def test_fields_that_overlap_must_be_chosen(materials):
    with pytest.raises(ValueError, match="Choose one"):
        on_domains(materials, LEFT, LEFT | RIGHT)([[0.5, 0.5]])


def test_a_point_outside_a_domain_warns(materials):
    with pytest.warns(gk.AccuracyWarning, match="outside the domain"):
        materials["a"]([[1.2, 0.5]])
    with pytest.warns(gk.AccuracyWarning, match="1 of the points"):
        materials([[1.2, 0.5], [2.2, 0.5]])


def test_points_are_a_copy_and_follow_the_field(materials):
    assert materials.points.shape == (21 * 11, 2)
    assert materials["b"].points.shape == (11 * 11, 2)
    materials.points.zero_()
    assert materials.points.max() == 2


def test_export_reads_back(materials, tmp_path):
    materials.export(tmp_path / "wall.vtu")
    mesh = meshio.read(tmp_path / "wall.vtu")
    truth = kinked(torch.tensor(mesh.points)).numpy()
    np.testing.assert_allclose(mesh.point_data["all"], truth, atol=1e-4)
    np.testing.assert_allclose(
        mesh.point_data["a"], np.where(mesh.points[:, 0] <= 1, truth, np.nan), atol=1e-4
    )
    assert area(mesh.points, mesh.cells_dict["triangle"]) == pytest.approx(2)
    materials["b"].export(tmp_path / "b.vtu")
    assert list(meshio.read(tmp_path / "b.vtu").point_data) == ["b"]


def test_a_constant_is_exported_everywhere(tmp_path):
    x = torch.linspace(0, 1, 21, dtype=torch.float64)
    conditions = [
        pde.Interior(x[1:-1], lambda u, k, x: u.d(0, 0) - k.value),
        pde.Dirichlet([0.0, 0.5, 1.0], [0.0, 0.25, 1.0], field="u"),
    ]
    pde.solve(conditions, kernel={"u": None, "k": pde.Constant()}).export(tmp_path / "line.vtu")
    mesh = meshio.read(tmp_path / "line.vtu")
    assert len(mesh.cells_dict["line"]) == 20
    np.testing.assert_allclose(mesh.point_data["u"], mesh.points[:, 0] ** 2, atol=1e-4)
    np.testing.assert_allclose(mesh.point_data["k"], 2, rtol=1e-3)


def test_one_picture_shows_both_materials(materials):
    ax = materials.plot(ax=Figure().subplots())
    assert ax.dataLim.bounds == (0, 0, 2, 1)
    assert float(ax.collections[0].get_array().max()) == pytest.approx(2.1, abs=1e-4)


@pytest.mark.slow
def test_the_cooled_block_against_finite_elements(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["cooled_block"])
    results = runpy.run_path(str(ROOT / "examples" / "cooled_block.py"))
    pyplot.close("all")
    # The file's triangles are slivers. Halved twice they still err by 3e-3, and four times by 2e-4.
    mesh = skfem.Mesh.load(ROOT / "examples" / "cooled_block.msh").refined(4)
    mesh = skfem.MeshTri(mesh.p, mesh.t)
    for radius in 0.01 * 0.6 ** np.arange(14):  # toward the plate's edge
        distance = np.hypot(mesh.p[0] - 0.04, mesh.p[1])[mesh.t].min(axis=0)
        mesh = mesh.refined(np.flatnonzero(distance < radius))
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    hot = basis.get_dofs(mesh.facets_satisfying(lambda x: np.hypot(x[0] - 0.018, x[1] - 0.014) < 0.007, True))
    cold = basis.get_dofs(mesh.facets_satisfying(lambda x: (x[1] < 1e-9) & (x[0] > 0.04), True))
    truth = np.full(basis.N, 290.0)
    truth[hot] = 360.0
    truth = skfem.solve(*skfem.condense(laplace.assemble(basis), x=truth, D=np.r_[hot.all(), cold.all()]))
    x = results["block"].sample(300).interior
    truth = basis.probes(x.T.numpy()) @ truth
    error = np.sqrt(np.mean((results["solution"](x).numpy() - truth) ** 2)) / truth.std()
    assert error < 2e-3 and error < 3 * results["solution"].report.error
    assert len(meshio.read("cooled_block.vtu").points) == len(results["solution"].points)
