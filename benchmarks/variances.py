"""VecchiaKernel's variances beside dense Cholesky's. Run: python -m benchmarks.variances [first seed] [count]

Each seed generates a model with just more rows than are predicted densely.
"""

import argparse
import time
import warnings

import numpy as np
import torch

import gpytorch_kolesky as gk

from .common import Model, predict, rms, scaled

ROWS, TEST_POINTS = 4200, 200


def _clusters(count, dim=2):
    sizes = 0.005 * 10 ** torch.rand(20, 1)
    member = torch.randint(20, (count,))
    return torch.rand(20, dim)[member] + sizes[member] * torch.randn(count, dim)


def _tracks(count):
    along, track = torch.rand(count, 1), torch.randint(15, (count,))
    start, end, bend = (torch.rand(15, 2)[track] for _ in range(3))
    return (1 - along) * start + along * end + along * (1 - along) * (bend - 0.5)


LAYOUTS = {
    "scattered": lambda count: torch.rand(count, 2),
    "clusters": _clusters,
    "tracks": _tracks,
    "three dimensions": lambda count: torch.rand(count, 3),
    "clusters in three": lambda count: _clusters(count, 3),
}


def generated(seed, rows=ROWS):
    """A description, the kernel, the inputs, the noise, and test inputs: half beside data, half anywhere."""
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    layout, nu = list(LAYOUTS)[seed % len(LAYOUTS)], random.choice([0.5, 1.5, 2.5, 3.5])
    lengthscale, noise = 10 ** random.uniform(-1.5, 0), 10 ** random.uniform(-4, 0.3)
    observed = random.choice(["values", "values", "gradients", "slopes"]) if nu > 1 else "values"
    x = LAYOUTS[layout](rows)
    kernel, dim = scaled(nu, lengthscale), x.shape[1]
    operators = [gk.D()] * (observed != "slopes") + [gk.D(axis) for axis in range(dim)] * (
        observed != "values"
    )
    x, half = x[: rows // len(operators)], TEST_POINTS // 2
    test = torch.cat([x[:half] + 0.005 * torch.randn(half, dim), torch.rand(half, dim)])
    if observed != "values":
        kernel = gk.MeasurementKernel(kernel, operators)
        x, test = (
            torch.cat([kernel.measure(each, operator) for operator in operators]) for each in (x, test)
        )
    description = f"{layout}, {observed}, ν {nu}, ℓ {lengthscale:.2f}, noise {noise:.0e}"
    return description, kernel, x, noise, test


@torch.no_grad()
def exact(kernel, x, noise, test):
    """Targets drawn from the model, and the posterior's mean and covariance."""
    matrix = kernel(x).to_dense()
    matrix.diagonal().add_(noise)
    root, white = torch.linalg.cholesky(matrix), torch.randn(len(x))
    explained = torch.linalg.solve_triangular(root, kernel(x, test).to_dense(), upper=False)
    return root @ white, white @ explained, kernel(test).to_dense() - explained.T @ explained


def errors(seed):
    """The description; the means' errors in deviations; the variances' relative errors; warnings; seconds."""
    description, kernel, x, noise, test = generated(seed)
    y, true_mean, covariance = exact(kernel, x, noise, test)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gk.AccuracyWarning)
        start = time.process_time()
        mean, variance = predict(Model(x, y, gk.VecchiaKernel(kernel), noise), test)
    truth, seconds = covariance.diagonal(), time.process_time() - start
    caught = [each for each in caught if each.category is gk.AccuracyWarning]
    return description, (mean - true_mean) / truth.sqrt(), variance / truth - 1, caught, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=60)
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    print("| Seed | Model | Means, RMS | Variances, RMS | At worst | Warns | Time |\n" + "|---" * 7 + "|")
    for seed in range(arguments.first, arguments.first + arguments.count):
        description, means, variances, caught, seconds = errors(seed)
        figures = f"{rms(means):.3f} | {rms(variances):.1%} | {variances.abs().max():.1%}"
        print(
            f"| {seed} | {description} | {figures} | {'yes' if caught else ''} | {seconds:.1f} s |",
            flush=True,
        )
