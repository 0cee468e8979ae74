"""Helpers of the tests alone. Models and problems are in benchmarks/common.py."""

import os
import subprocess
import sys
from pathlib import Path

import gpytorch_kolesky as gk
from benchmarks.common import prediction_errors, rms

ROOT = Path(__file__).parents[1]
WRAPPERS = [gk.PreconditionedKernel, gk.VecchiaKernel]


def assert_predicts_like(model, reference, x, *, reference_x=None, deviations=0.1, variance=0.15):
    errors = [rms(each) for each in prediction_errors(model, reference, x, reference_x)]
    assert errors[0] < deviations and errors[1] < variance, errors


def run_python(*arguments, timeout=240, **environment):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=ROOT,
        timeout=timeout,
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result
