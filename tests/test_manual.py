"""Every example and every code block of the manual runs."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest
import torch
from support import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run_example(name, *arguments):
        torch.set_default_dtype(torch.float32)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        results = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        return results

    yield run_example
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "size", "limit"),
    [
        ("elliptic", 41, 1e-4),
        ("monge_ampere", 101, 3e-6),
        ("burgers", 2000, 1e-4),
        ("derivatives", 1500, 0.1),
    ],
)
def test_examples_with_an_error(run, name, size, limit):
    assert run(name, "--size", size)["error"] < limit


def test_preconditioned(run):
    stock, ours = run("preconditioned", "--size", 2100)["residuals"].values()
    assert ours[-1] < 1e-6 < stock[-1]


def test_fit_constant(run):
    assert abs(run("fit_constant")["c"] - 0.3) < 2e-3


@pytest.mark.slow
def test_darcy(run):
    results = run("darcy")
    assert results["u_error"] < 0.01
    assert results["a_error"] < 0.25


def test_cavity(run, data):
    assert run("cavity", "--reference", data / "lid_driven_a8.dat")["error"] < 0.005


def test_engine(run, data):
    errors = run("engine", data)["errors"]
    assert errors["with gradients"] < 0.005 < errors["values only"]


@pytest.mark.slow
def test_satellite(run, data):
    results = run("satellite", data / "AllSatelliteTemps.RData")
    assert results["rmse"] <= 1.49
    assert results["crps"] <= 0.79
    assert 0.93 <= results["coverage"] <= 0.97
    assert results["fit"].converged


@pytest.mark.slow
def test_argo(run, data):
    results = run("argo", data / "argo2016.RData")
    assert results["rmse"] < 0.95
    assert 0.2 < results["matern"].nu < 0.6


@pytest.mark.slow
def test_distributed():
    launch = ["-m", "torch.distributed.run", "--nproc-per-node", 2, "--rdzv-backend", "c10d"]
    loopback = ["--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"]
    output = run_python(
        *launch, *loopback, "examples/distributed.py", "--size", 3000, GLOO_SOCKET_IFNAME="lo"
    ).stdout
    assert float(re.search(r"2 ranks; RMS error (\S+)", output)[1]) < 0.05


def test_no_example_is_left_out():
    """The examples import regression.py."""
    tests = "".join(path.read_text(encoding="utf8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert [path.stem for path in (ROOT / "examples").glob("*.py") if path.stem not in tests] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    """A page's blocks run in order, as one script. Its links lead somewhere."""
    text = page.read_text(encoding="utf8")
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", re.sub(r"```.*?```", "", text, flags=re.S))
    assert [link for link in links if not (page.parent / link).exists()] == []
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    exec(
        compile("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), page.name, "exec"),
        {"__name__": "page"},
    )
    plt.close("all")
