"""What users stored with each release opens whole, and gives its old numbers."""

import gzip
import pickle

import pytest
import torch
from support import ROOT

from gpytorch_kolesky import D, pde

FOLDER = ROOT / "tests" / "fixtures" / "release-0.1" / "pde"
LATER = ROOT / "tests" / "fixtures" / "release-0.2" / "pde"
FILES = sorted(
    f"{name}{suffix}"
    for name in ("one-field", "periodic", "inverse", "start", "state")
    for suffix in (".pt", ".pickle")
)


def opened(name):
    return pde.load(FOLDER / name) if name.endswith(".pt") else pickle.loads((FOLDER / name).read_bytes())


def assert_as_released(solution, name, folder=FOLDER):
    expected = torch.load(folder / "expected.pt")[name.split(".")[0]]
    x = expected["x"]
    assert isinstance(solution, pde.Solution)
    assert {key: getattr(solution.report, key) for key in expected["report"]} == expected["report"]
    torch.testing.assert_close(solution(x), expected["values"], rtol=1e-7, atol=1e-8)
    torch.testing.assert_close(solution(x, D(0)), expected["derivatives"], rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(solution.variance(x), expected["variances"], rtol=1e-2, atol=1e-13)


@pytest.mark.parametrize("name", [*FILES, "not-radial.pickle"])
def test_a_released_solution(name):
    solution = opened(name)
    assert_as_released(solution, name)
    assert_as_released(pickle.loads(pickle.dumps(solution)), name)


@pytest.mark.parametrize("name", ["inverse.pt", "inverse.pickle"])
def test_one_field_brings_the_others_and_saves_again(name, tmp_path):
    source = opened(name)
    assert abs(source["u"]([[0.5, 0.5]]) - 0.05) < 5e-3
    source.save(tmp_path / "again.pt")
    assert_as_released(pde.load(tmp_path / "again.pt"), name)


def test_a_released_report_and_conditions():
    assert opened("report.pickle") == opened("one-field.pt").report
    dirichlet, neumann, readings, periodic = opened("conditions.pickle")
    line = pde.Interior(pde.Box([0], [1]).grid(0.05).interior, lambda u, x: u.d(0, 0))
    assert abs(pde.solve([line, dirichlet, neumann, readings])([0.25]) - 1.5) < 1e-3
    assert isinstance(periodic, pde.Periodic)


@pytest.mark.parametrize("name", ["inverse.pt", "not-radial.pickle", "report.pickle", "conditions.pickle"])
def test_a_new_pickle_names_nothing_private(name):
    stream = pickle.dumps(opened(name))
    assert b"gpytorch_kolesky._" not in stream and b"gpytorch_kolesky.pde._" not in stream


@pytest.mark.parametrize("path", sorted(LATER.glob("*.gz")), ids=lambda path: path.stem)
def test_a_solution_of_format_2(path, tmp_path):
    (plain := tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    solution = pde.load(plain) if plain.suffix == ".pt" else pickle.loads(plain.read_bytes())
    assert_as_released(solution, path.name, LATER)
    on_stencils = path.name.startswith(("domain.", "domain-sta", "mesh", "materials"))
    assert solution.report.method == ("rbf-fd" if on_stencils else "gp")
    solution.save(plain)
    assert_as_released(pde.load(plain), path.name, LATER)


def test_the_report_and_the_conditions_of_the_second_release():
    report = pickle.loads((LATER / "report.pickle").read_bytes())
    assert report.method == "rbf-fd"
    assert report.error == torch.load(LATER / "expected.pt")["domain"]["report"]["error"]
    dirichlet, neumann, readings, periodic, on_a_part, constant = pickle.loads(
        (LATER / "conditions.pickle").read_bytes()
    )
    line = pde.Interior(pde.Box([0], [1]).grid(0.05).interior, lambda u, x: u.d(0, 0))
    assert abs(pde.solve([line, dirichlet, neumann, readings])([0.25]) - 1.5) < 1e-3
    disc = pde.Interior(pde.Ball([0, 0], 1), lambda u, x: u.laplacian() + 4)
    assert abs(pde.solve([disc, on_a_part])([[0.0, 0.0]]) - 4) < 1e-3
    assert isinstance(periodic, pde.Periodic) and isinstance(constant, pde.Constant)
