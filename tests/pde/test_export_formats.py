"""Every format that `export` lists reads back, and every other is refused before anything is written."""

import contextlib
import math
import os
import re
import sys
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from gpytorch_kolesky._meshes import read_mesh
from gpytorch_kolesky.pde._geometry import Box, write_fields

NEEDS = dict.fromkeys([".xdmf", ".xmf", ".med", ".h5m", ".hmf", ".cgns"], "h5py")
NEEDS |= dict.fromkeys([".e", ".exo", ".ex2"], "netCDF4")


def export(path, names=("u",), d=2):
    box = Box([0] * d, [1] * d)
    points = box.grid(0.5)
    x = np.r_[points.interior, points.boundary]
    write_fields(path, x, {name: x.sum(1) / 3 + number for number, name in enumerate(names)}, [box])


def listed(d):
    """The endings that hold the fields, and those that hold only the cells, as a refusal lists them."""
    with pytest.raises(ValueError, match=r"use \.vtu") as caught:
        export("u.png", d=d)
    return [re.findall(r"\.\w+", text) for text in str(caught.value).split("These")[1:]]


def fields_in(path):
    if path.suffix == ".mdpa":
        blocks = re.findall(r"Begin NodalData (\S+)\n(.*?)End", path.read_text(), re.DOTALL)
        return {name: np.array(text.split(), float)[1::2] for name, text in blocks}
    if path.suffix == ".dat":
        _, names, zone, _, numbers = path.read_text().split("\n", 4)
        names, count = re.findall(r'"([^"]*)"', names), int(re.search(r"\d+", zone)[0])
        return dict(
            zip(names, np.array(numbers.split()[: count * len(names)], float).reshape(-1, count), strict=True)
        )
    return meshio.read(path, "gmsh" if path.suffix == ".msh" else None).point_data


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize(
    "ending", [ending for ending in meshio.extension_to_filetypes if ending[-3:] != ".gz"]
)
def test_a_format_reads_back_or_is_refused(tmp_path, ending, d):
    (whole, bare), path = listed(d), tmp_path / f"u{ending}"
    if ending not in whole + bare:
        with pytest.raises(ValueError, match=f"Cannot export {d}-D"):
            export(path, d=d)
        assert not os.listdir(tmp_path)
        return
    if ending in NEEDS:
        pytest.importorskip(NEEDS[ending])
    with pytest.warns(UserWarning, match="not the fields") if ending in bare else contextlib.nullcontext():
        export(path, d=d)
    if ending == ".svg":
        assert len(ElementTree.parse(path).findall("{*}path")) == 8
        return
    mesh = read_mesh(path)
    corners = mesh.vertices[np.concatenate([block.cells for block in mesh.blocks]), :d]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(math.factorial(d))
    if ending in whole:
        np.testing.assert_allclose(fields_in(path)["u"], mesh.vertices.sum(1) / 3, atol=1e-13)


@pytest.mark.parametrize(
    "ending",
    [".vtu", ".vtk", ".msh", ".dat", ".avs", ".ply", ".mdpa"]
    + [pytest.param(ending, marks=pytest.mark.slow) for ending in (".xdmf", ".exo", ".med")],
)
def test_a_name_stays_as_it_is_or_costs_nothing(tmp_path, ending):
    if ending in NEEDS:
        pytest.importorskip(NEEDS[ending])
    path, refused = tmp_path / f"u{ending}", []
    for name in [
        "p_1",
        "heat flux",
        "p&q",
        "&amp;",
        "<0",
        'a" b="1',
        "θ",
        "x",
        "a,b",
        "a/b",
        "n" * 40,
        "a\nb",
    ]:
        export(path)
        before = path.read_bytes()
        try:
            export(path, ["u", name])
        except ValueError as error:
            assert f"named {name!r}." in str(error)
            assert path.read_bytes() == before
            refused.append(name)
        else:
            np.testing.assert_allclose(fields_in(path)[name], fields_in(path)["u"] + 1)
    assert refused == ["a\nb"] if ending == ".vtu" else "p_1" not in refused


@pytest.mark.parametrize(("ending", "package"), [(".xdmf", "h5py"), (".exo", "netCDF4"), (".vtu", "meshio")])
def test_a_missing_package_is_named(tmp_path, monkeypatch, ending, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"needs {package}"):
        export(tmp_path / f"u{ending}")
    assert not os.listdir(tmp_path)


def test_the_link_s_ending_names_the_format(tmp_path):
    (tmp_path / "latest.vtu").symlink_to("run-1")
    export(tmp_path / "latest.vtu")
    assert (tmp_path / "run-1").read_text().startswith("<?xml")
