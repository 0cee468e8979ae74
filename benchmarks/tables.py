"""Regression on public tables, beside GPBoost. Run: python -m benchmarks.tables FOLDER [name ...]

Times are CPU seconds, summed over the threads.
"""

import argparse
import functools
import math
import time
from pathlib import Path

import numpy as np
import torch

import gpytorch_kolesky as gk

from .common import Model, predict, rms, scaled

TABLES = ("kin40k", "elevators", "argo")
VECCHIA = {"gp_approx": "vecchia", "num_neighbors": 30}


def split(folder, name, seed):
    """Standardized, with a random fifth held out."""
    table = torch.tensor(np.loadtxt(Path(folder) / f"{name}.csv.gz", delimiter=","))
    table = (table - table.mean(0)) / table.std(0)
    table = table[torch.randperm(len(table), generator=torch.Generator().manual_seed(seed))]
    return table[len(table) // 5 :], table[: len(table) // 5]


def converge(model, tolerance=1e-5):
    """L-BFGS, until an iteration gains less than `tolerance` in the loss for each target."""

    def closure():
        model.zero_grad()
        (loss := model.loss()).backward()
        return loss

    options = {"max_iter": 500, "tolerance_change": tolerance, "line_search_fn": "strong_wolfe"}
    torch.optim.LBFGS(model.parameters(), **options).step(closure)


def ours(train, test):
    dim = train.shape[1] - 1
    kernel = gk.VecchiaKernel(scaled(1.5, dim * [dim**0.5], ard_num_dims=dim))
    model = Model(train[:, :-1], train[:, -1], kernel, 0.1)
    start = time.process_time()
    converge(model)
    middle = time.process_time()
    mean, _ = predict(model, test[:, :-1])
    return rms(mean - test[:, -1]), middle - start, time.process_time() - middle


def gpboost(train, test, iterations=None):
    """Its Vecchia approximation with 30 neighbours, and its defaults otherwise."""
    from gpboost import GPModel

    start = time.process_time()
    model = GPModel(gp_coords=train[:, :-1].numpy(), cov_function="matern_ard", cov_fct_shape=1.5, **VECCHIA)
    # It reads the targets through a pointer, whatever their strides.
    model.fit(train[:, -1].contiguous().numpy(), params={"maxit": iterations} if iterations else None)
    middle = time.process_time()
    mean = model.predict(gp_coords_pred=test[:, :-1].numpy(), predict_var=True)["mu"]
    return rms(torch.tensor(mean) - test[:, -1]), middle - start, time.process_time() - middle


def gpboost_on_argo(folder, seed):
    """The model and the split of examples/argo.py."""
    import rdata
    from gpboost import GPModel

    frame = rdata.read_rda(Path(folder) / "argo2016.RData")["argo2016"]
    a, b, day, y = frame[["lon", "lat", "day", "temp100"]].to_numpy(float).T
    a, b = np.deg2rad(a), np.deg2rad(b)
    x = np.column_stack([np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b), (day - day.mean()) / 365])
    trend = np.column_stack([x, x[:, 2] ** 2, np.ones(len(x))])
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed)).numpy()
    test, train = order[: len(x) // 5], order[len(x) // 5 :]
    model = GPModel(gp_coords=x[train], cov_function="matern_ard", cov_fct_shape=0.5, **VECCHIA)
    model.fit(y[train], X=trend[train])
    result = model.predict(gp_coords_pred=x[test], X_pred=trend[test], predict_var=True)
    squares = np.square(result["mu"] - y[test])
    return math.sqrt(squares.mean()), np.mean(
        squares / result["var"] + np.log(2 * math.pi * result["var"])
    ) / 2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="of kin40k.csv.gz, elevators.csv.gz and argo2016.RData")
    parser.add_argument("name", nargs="*", default=TABLES)
    parser.add_argument("--seed", type=int, default=0, help="of the split")
    parser.add_argument("--only", choices=["ours", "gpboost"])
    parser.add_argument("--iterations", type=int, help="of GPBoost's fit, at the most")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    methods = {"ours": ours, "gpboost": functools.partial(gpboost, iterations=options.iterations)}
    for name in options.name:
        if name == "argo":
            error, density = gpboost_on_argo(options.folder, options.seed)
            print(f"argo, gpboost: RMSE {error:.4f}, negative log density {density:.4f}")
            continue
        for label in [options.only] if options.only else methods:
            error, fit, prediction = methods[label](*split(options.folder, name, options.seed))
            print(f"{name}, {label}: RMSE {error:.4f}, fit {fit:.0f} s, prediction {prediction:.1f} s")
