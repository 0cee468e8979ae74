"""The gallery's examples of LatentGP."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::gpytorch_kolesky.AccuracyWarning")]


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        results = runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        return results

    monkeypatch.chdir(tmp_path)
    yield run_example
    plt.close("all")


def test_monotone(run):
    results = run("monotone")
    assert results["least_slopes"]["free"] < 0 < results["least_slopes"]["held monotone"]
    assert results["errors"]["held monotone"] < 0.15


def test_clouds(run, data):
    assert run("clouds", data / "MODIS_cloud_df.rda", "--size", 1500)["log_loss"] < 0.45


def test_trees(run, data):
    assert run("trees", data / "bei.rda", "--size", 25)["total"].item() == pytest.approx(3604, rel=0.03)
