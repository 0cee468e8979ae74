"""The examples and the manual's code of each release, from the history, run unchanged."""

import re
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
import torch
from support import ROOT

pytestmark = pytest.mark.slow
FIRST, SECOND = "5fb82ca", "1ff5c5c"
PAGES = {FIRST: ["choosing", "exact-gp", "pde", "regression"]}
PAGES[SECOND] = [*PAGES[FIRST], "geometry", "kernels", "pde-domains"]
EXAMPLES = {
    "burgers": ["--size", "2000"],
    "cavity": ["--size", "41"],
    "darcy": [],
    "derivatives": ["--size", "1500"],
    "elliptic": ["--size", "41"],
    "engine": ["{data}"],
    "fit_constant": [],
    "monge_ampere": ["--size", "51"],
    "preconditioned": ["--size", "2100"],
    "satellite": ["{data}/AllSatelliteTemps.RData"],
}
# The second release left its other examples as they were.
LATER_EXAMPLES = {
    "argo": ["{data}/argo2016.RData"],
    "cavity": [],
    "cooled_block": [],
    "darcy": [],
    "derivatives": ["--size", "1500"],
    "ethanol": ["{data}/ethanol_train.xyz", "{data}/ethanol_test.xyz", "--frames", "100"],
    "satellite": ["{data}/AllSatelliteTemps.RData"],
}


@pytest.fixture
def released(tmp_path, monkeypatch):
    """Call it for the text of a release's file."""

    def text_of(release, path):
        shown = subprocess.run(["git", "show", f"{release}:{path}"], cwd=ROOT, capture_output=True)
        if shown.returncode:
            pytest.skip("this copy has no history")
        return shown.stdout.decode()

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "regression", raising=False)
    torch.set_default_dtype(torch.float32)
    yield text_of
    sys.modules.pop("regression", None)
    plt.close("all")


@pytest.mark.parametrize(
    ("release", "page"),
    [(release, page) for release, own in PAGES.items() for page in ["README", *(f"docs/{n}" for n in own)]],
)
def test_a_page(release, page, released):
    blocks = re.findall(r"```python\n(.*?)```", released(release, f"{page}.md"), re.S)
    assert blocks
    exec(compile("\n".join(blocks), page, "exec"), {"__name__": "page"})


WITHOUT_ESTIMATE = pytest.mark.filterwarnings("ignore:The solution is not resolved")


@pytest.mark.parametrize(
    ("release", "name", "arguments"),
    [
        *(pytest.param(FIRST, *each, marks=WITHOUT_ESTIMATE, id=each[0]) for each in EXAMPLES.items()),
        *(pytest.param(SECOND, *each, id=f"later-{each[0]}") for each in LATER_EXAMPLES.items()),
    ],
)
def test_an_example(release, name, arguments, released, tmp_path, monkeypatch, request):
    for each in (f"{name}.py", "regression.py", *["cooled_block.msh"] * (name == "cooled_block")):
        (tmp_path / each).write_text(released(release, f"examples/{each}"), encoding="utf8")
    arguments = [
        each.format(data=request.getfixturevalue("data")) if "{" in each else each for each in arguments
    ]
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(f"{name}.py", run_name="__main__")
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
