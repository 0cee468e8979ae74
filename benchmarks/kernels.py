"""The compiled kernels and the exact GP, beside their peers. Run: python -m benchmarks.kernels [group ...]

Both sides of a row are timed warm, in turns, and each keeps its best time. On one thread that is CPU time,
which other jobs on the machine hardly change.
"""

import argparse
import contextlib
import os
import resource
import sys
import time
from pathlib import Path
from unittest import mock

import gpytorch
import numpy as np
import torch
from gpytorch import kernels

import gpytorch_kolesky as gk
from benchmarks.common import Model, dense, matern, predict, scaled

HEADER = "| Case | Time | Beside | Its time | Ratio | Note |\n" + "|---" * 6 + "|"


def seconds(work):
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    work()
    return clock() - start


def best_of(*works, repeats=3):
    """After a round that warms up."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return np.min(rounds[-repeats:], 0)


def row(name, ours, peer_name, peer, note=""):
    return f"| {name} | {ours:.3g} s | {peer_name} | {peer:.3g} s | {ours / peer:.2f} | {note} |"


def model_of(kernel, n, dim=2, noise=0.01):
    x = torch.rand(n, dim)
    return Model(x, torch.sin(6 * x).prod(1) + noise**0.5 * torch.randn(n), kernel, noise)


def tasks_model(kernel, n, tasks=2):
    x = torch.rand(n, 1)
    y = torch.sin(6 * x + torch.arange(tasks)) + 0.2 * torch.randn(n, tasks)
    mean = gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), tasks)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(tasks)
    return Model(x, y, kernels.MultitaskKernel(kernel, tasks), mean=mean, likelihood=likelihood)


def periodic_times_rational():
    return kernels.ScaleKernel(kernels.PeriodicKernel() * kernels.RQKernel())


def families(n=20_000):
    """A training step of the Vecchia likelihood, with its neighbours already found."""
    index = kernels.IndexKernel(12, active_dims=[2])
    space = {"active_dims": [0, 1]}
    cases = {
        "Matérn, ν = 0.8": scaled(0.8, **space),
        "Matérn, ν learned": scaled(0.8, learn_nu=True, **space),
        "Rational quadratic": kernels.RQKernel(**space).initialize(lengthscale=0.05),
        "Periodic + Matérn": kernels.PeriodicKernel(active_dims=[0]) + scaled(1.5, **space),
        "Matérn × 12 tasks": matern(1.5, **space) * index,
        "Matérn + linear + constant": scaled(1.5, **space)
        + kernels.LinearKernel(**space)
        + kernels.ConstantKernel(),
    }
    x = torch.cat([torch.rand(n, 2), torch.randint(12, (n, 1))], 1)
    y = torch.sin(6 * x[:, :2]).prod(1) + 0.1 * torch.randn(n)
    plain = Model(x, y, gk.VecchiaKernel(scaled(1.5, **space), rank=0))
    for name, kernel in cases.items():
        model = Model(x, y, gk.VecchiaKernel(kernel, rank=0))
        ours, peer = best_of(model.gradient, plain.gradient)
        with mock.patch("gpytorch_kolesky._factor.covariance.runs_compiled", return_value=False):
            in_torch = seconds(model.gradient)
        yield row(name, ours, "Matérn 3/2", peer, f"in torch {in_torch:.3g} s")


def _beside_dense(name, reference, test_points):
    model, x = (
        reference.wrapped(gk.PreconditionedKernel),
        torch.rand(test_points, reference.train_inputs[0].shape[1]),
    )

    def run(own, work):
        with dense() if own is reference else contextlib.nullcontext():
            return work(own.train())

    works = {"a step": Model.gradient, f"{test_points:,} means and variances": lambda own: predict(own, x)}
    for label, work in works.items():
        ours, peer = best_of(
            *(lambda own=own, work=work: run(own, work) for own in (model, reference)), repeats=2
        )
        yield row(f"{name}: {label}", ours, "Dense Cholesky", peer)


def exact():
    """`PreconditionedKernel` beside the unwrapped model, in float64."""
    stock = kernels.ScaleKernel(kernels.MaternKernel(1.5).initialize(lengthscale=0.2))
    yield from _beside_dense("Matérn, 4,000 points", model_of(stock, 4000), 1000)
    yield from _beside_dense(
        "Periodic × RQ, 1,500 points", model_of(periodic_times_rational(), 1500, 1), 1000
    )
    yield from _beside_dense("Two tasks, 600 points", tasks_model(kernels.RBFKernel(), 600), 51)
    yield from _beside_dense(
        "Matérn in 8-D, 3,000 points", model_of(kernels.MaternKernel(), 3000, 8, 1e-4), 200
    )
    yield from _beside_dense(
        "Not compiled, 2,000 points", model_of(kernels.PiecewisePolynomialKernel(), 2000), 200
    )
    yield from _beside_dense("Matérn, 300 points", model_of(stock, 300), 100)


def _force_matrix(left, right, kernel):
    """Dense algebra at its best: the closed form for slopes of a Matérn 5/2, by matrix products."""
    rate, scale = 5**0.5 / kernel.base_kernel.lengthscale.item(), kernel.outputscale.item()
    x, y = (rate * (rows[:, :36] - right[:, :36].mean(0)) for rows in (left, right))
    a, b = left[:, 36:], right[:, 36:]
    out = torch.empty(len(x), len(y))
    for part in torch.arange(len(x)).split(27 * 10):
        t = torch.cdist(x[part], y)
        along = ((a[part] * x[part]).sum(1)[:, None] - a[part] @ y.T) * (x[part] @ b.T - (b * y).sum(1))
        out[part] = ((1 + t) * (a[part] @ b.T) - along) * (-t).exp() * (scale * rate**2 / 3)
    return out


@torch.no_grad()
def _ethanol(frames):
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    from ethanol import force_kernel, force_rows, read

    folder, kernel = Path(os.environ["KOLESKY_DATA"]), force_kernel()
    positions, forces = read(folder / "ethanol_train.xyz", frames)
    test_positions, truth = read(folder / "ethanol_test.xyz", 100)
    x, test = force_rows(kernel, positions), force_rows(kernel, test_positions)
    found = {}

    def ours():
        model = Model(x, forces, gk.PreconditionedKernel(kernel), 1e-4, mean=gpytorch.means.ZeroMean())
        found["ours"] = model.eval()(test).mean

    def by_cholesky():
        root = _force_matrix(x, x, kernel.base_kernel).T
        root.diagonal().add_(1e-4)
        found["factorization"] = seconds(lambda: torch.linalg.cholesky(root, out=root))
        white = torch.linalg.solve_triangular(root, forces[:, None], upper=False)
        weights = torch.linalg.solve_triangular(root.T, white, upper=True)[:, 0]
        found["dense"] = _force_matrix(test, x, kernel.base_kernel) @ weights

    if frames <= 100:
        own, peer = best_of(ours, by_cholesky)
        peer_name, memory = "Dense algebra", ""
    else:
        own = seconds(ours)
        memory = f"; {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
        by_cholesky()
        peer_name, peer = "The dense factorization alone", found["factorization"]
    errors = (f"{1000 * (found[key] - truth).abs().mean():.1f}" for key in ("ours", "dense"))
    return row(f"Ethanol, {frames:,} frames", own, peer_name, peer, f"{' and '.join(errors)} meV/Å{memory}")


def ethanol():
    yield _ethanol(100)


def ethanol_large():
    """Takes minutes and 7 GB. Run it alone, so that the peak of memory is its own."""
    yield _ethanol(1000)


GROUPS = {group.__name__: group for group in (families, exact, ethanol, ethanol_large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}")
    torch.set_default_dtype(torch.float64)
    print(HEADER)
    for name in parser.parse_args().groups or ["families", "exact", "ethanol"]:
        torch.manual_seed(0)
        for line in GROUPS[name]():
            print(line, flush=True)
