"""What happens to the whole process: imports, forks, Ctrl-C, memory caps, compiling."""

import os
import pty
import runpy
import shutil
import subprocess
import sys

import numba
import pytest
from support import ROOT, run_python

from gpytorch_kolesky._compiled.jit import compiled


def test_importing_changes_nothing_global():
    run_python(
        "-c",
        """
import gpytorch, linear_operator, numpy, os, sys, torch, warnings
def state():
    owners = [gpytorch.kernels.Kernel, linear_operator.LinearOperator, *vars(gpytorch.settings).values()]
    classes = [dict(vars(owner)) for owner in owners if isinstance(owner, type)]
    of_torch = torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()
    return classes, of_torch, dict(os.environ)
before = state()
import gpytorch_kolesky
assert state() == before and "matplotlib" not in sys.modules
""",
    )


def test_a_fork_after_first_use():
    run_python(
        "-c",
        """
import os, torch, gpytorch_kolesky as gk
x, kernel = torch.rand(3000, 2), gk.MaternKernel()
expected = gk.factorize(kernel, x, noise=0.1).logdet()
if not (child := os.fork()):
    torch.set_num_threads(1)  # torch's own threads do not survive a fork
    torch.get_num_threads = lambda: 2  # ours must
    os._exit(0 if torch.allclose(gk.factorize(kernel, x, noise=0.1).logdet(), expected) else 1)
assert os.waitpid(child, 0)[1] == 0
""",
        timeout=120,
    )


@pytest.mark.slow
def test_ctrl_c_stops_a_long_solve_and_leaves_the_model_usable():
    script = """
import signal, threading, os, torch, gpytorch_kolesky as gk
from benchmarks.common import *
signal.signal(signal.SIGINT, signal.default_int_handler)
model = regression(900).wrapped(gk.PreconditionedKernel)
small, loss = (model.train_inputs, model.train_targets), model.loss()
model.set_train_data(torch.rand(300_000, 2), torch.rand(300_000), strict=False)  # many minutes
threading.Timer(6, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    model.loss()
except KeyboardInterrupt:
    model.set_train_data(*small, strict=False)
    print(bool(model.loss() == loss))
"""
    assert run_python("-c", script, timeout=150).stdout.strip() == "True"


def test_work_that_cannot_fit_is_refused_under_a_memory_cap():
    run_python(
        "-c",
        """
import resource, pytest, torch, gpytorch_kolesky as gk
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9,) * 2)
kernel, x = gk.MaternKernel(), torch.rand(50_000, 2)
for attempt in (
    lambda: gk.pde.Box([0, 0, 0], [1, 1, 1]).grid(1e-4),
    lambda: gk.factorize(kernel, x, sparsity=gk.Neighbors(6000)),
    lambda: gk.factorize(kernel, torch.rand(40_000, 8), sparsity=gk.Radius(3.0)),
    lambda: gk.factorize(kernel, x, noise=0.1).to_dense(),
    lambda: gk.VecchiaKernel(kernel)(x).to_dense(),
):
    with pytest.raises(ValueError, match=r"[\\d,.]+ GB"):
        attempt()
""",
    )


@pytest.mark.slow
def test_compiling_is_announced_on_a_terminal_once_and_cached_outside_a_read_only_install(tmp_path):
    package = tmp_path / "site" / "gpytorch_kolesky"
    shutil.copytree(ROOT / "gpytorch_kolesky", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()  # unlike permissions, a file in the way stops root too
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def terminal_output():
        ours, theirs = pty.openpty()
        command = [sys.executable, "-c", "import gpytorch_kolesky as gk; gk.maximin([0, 1, 3])"]
        subprocess.run(
            command,
            stderr=theirs,
            check=True,
            cwd=package.parent,
            env=environment | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)},
        )
        os.write(theirs, b"end")
        text = os.read(ours, 10_000).decode()
        os.close(ours), os.close(theirs)
        return text

    assert terminal_output().count("compiling") == 1
    assert "compiling" not in terminal_output()


@pytest.mark.slow
def test_an_upgrade_of_an_inlined_helper_is_compiled_anew(tmp_path):
    package = tmp_path / "gpytorch_kolesky"
    shutil.copytree(ROOT / "gpytorch_kolesky", package, ignore=shutil.ignore_patterns("__pycache__"))

    def lengthscale():
        command = [
            sys.executable,
            "-c",
            "import gpytorch_kolesky as gk; print(gk.maximin([0, 3])[1][1].item())",
        ]
        return float(subprocess.run(command, capture_output=True, check=True, cwd=tmp_path).stdout)

    assert lengthscale() == 3
    tree = package / "_sparsity" / "tree.py"  # the loop that inlines this is in maximin.py
    tree.write_text(tree.read_text("utf8").replace("+= difference *", "+= 4 * difference *"), "utf8")
    assert lengthscale() == 6


@pytest.mark.parametrize("ending", [".nbi", ".nbc"])
def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "loop.py").write_text("def double(x):\n    return 2 * x\n")

    def compilations():
        loop = compiled(runpy.run_path(str(tmp_path / "loop.py"), run_name="math")["double"])
        assert loop(21) == 42
        return loop.stats.cache_misses.total()

    assert (compilations(), compilations()) == (1, 0)
    (path,) = tmp_path.rglob(f"*{ending}")
    whole = path.read_bytes()
    start = whole.find(b"\x7fELF") + 64 if b"\x7fELF" in whole else len(whole) // 2  # within the machine code
    for damaged in b"", whole[:-20], whole[:start] + bytes(16) + whole[start + 16 :]:
        path.write_bytes(damaged)
        assert (compilations(), compilations()) == (1, 0)
