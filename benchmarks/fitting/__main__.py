"""The figures of docs/fitting.md. Run: python -m benchmarks.fitting [group ...]

Times are CPU seconds on one thread, once the loops are compiled.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import torch

import gpytorch_kolesky as gk

from ..common import Model, scaled
from .dense import Dense, field, flat, parameters_of

REGIMES = [(0.05, 0.01), (0.2, 0.1), (0.4, 2.0)]  # lengthscales and noises, for a variance of 1


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def errors():
    """On 2,000 points: as `fit` runs there, and by the sparse methods that it uses above 4,096."""
    yield "| ℓ, noise | Method | Estimates, in standard errors | Standard errors | Log likelihood |"
    for seed, (lengthscale, noise) in enumerate(REGIMES):
        x, covariates, y = field(seed, 2000, lengthscale, noise)
        for name, reml, limit in [("REML", True, 800), ("ML, sparse", False, 50), ("REML, sparse", True, 50)]:
            with gpytorch.settings.max_cholesky_size(limit):
                fit, seconds = timed(lambda: gk.fit(gk.GP(x, y, covariates=covariates), reml=reml))  # noqa: B023
            truth = Dense(x, covariates, y, parameters_of(fit), reml)
            off = np.abs(flat(fit.standard_errors) / truth.errors() - 1).max()
            cells = (
                f"{truth.distances().max():.3f}",
                f"{off:.1%}",
                f"{fit.log_likelihood - truth.log_likelihood:.2f}",
            )
            yield f"| {lengthscale}, {noise} | {name}, {seconds:.1f} s | {' | '.join(cells)} |"


def coverage():
    """Of the 95% intervals of the intercept and two coefficients, over 100 fields of 150 points."""
    hits = {False: [], True: []}
    for seed in range(100):
        x, covariates, y = field(seed, 150, 0.15, 0.2)
        model = gk.GP(x, y, covariates=covariates)
        for reml, own in hits.items():
            fit = gk.fit(model, reml=reml)
            misses = fit.estimates["coefficients"] - torch.tensor([1, 2, -1])
            own.append(misses.abs() < 1.96 * fit.standard_errors["coefficients"])
    for reml, own in hits.items():
        yield f"{'REML' if reml else 'ML'}: {torch.stack(own).sum(0).tolist()} of 100"


def left_out():
    """The worst row of 3,000, by the sparse method, beside dense algebra."""
    for seed, (lengthscale, noise) in enumerate(REGIMES):
        x, covariates, y = field(seed, 3000, lengthscale, noise)
        residuals = torch.tensor(y - 1 - covariates @ [2, -1])
        model = Model(
            torch.tensor(x),
            residuals,
            gk.VecchiaKernel(scaled(1.5, lengthscale).initialize(outputscale=1.0)),
            noise,
        )
        exact = gk.leave_one_out(model)
        with gpytorch.settings.max_cholesky_size(50):
            found = gk.leave_one_out(model)
        mean = ((found.mean - exact.mean) / exact.variance.sqrt()).abs().max()
        variance = (found.variance / exact.variance - 1).abs().max()
        yield f"ℓ = {lengthscale}, noise {noise}: means {mean:.3f} deviations, variances {variance:.1%}"


def argo():
    """Four fifths of the floats, in kelvin: an exponential kernel and a quadratic trend in latitude."""
    if "KOLESKY_DATA" not in os.environ:
        yield "Argo is skipped: set KOLESKY_DATA."
        return
    import gpboost
    import rdata

    frame = rdata.read_rda(Path(os.environ["KOLESKY_DATA"]) / "argo2016.RData")["argo2016"]
    frame = frame.iloc[np.random.default_rng(0).permutation(len(frame))[len(frame) // 5 :]]
    x, y = frame[["lon", "lat"]].to_numpy(float), frame["temp100"].to_numpy(float) + 273.15
    design = np.vander(x[:, 1], 3, increasing=True)

    def ours(rows=None):
        model = gk.GP(x[:rows], y[:rows], kernel=gk.MaternKernel(0.5), covariates=design[:rows, 1:])
        return gk.fit(model)

    def theirs():
        model = gpboost.GPModel(
            gp_coords=x,
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=30,
            num_parallel_threads=1,
        )
        model.fit(y=y, X=design)
        return np.hstack([model.get_cov_pars(std_err=True), model.get_coef(std_err=True)])

    ours(5000)
    (fit, seconds), (peer, peer_seconds) = timed(ours), timed(theirs)
    yield f"{fit}\nGPBoost's noise, variance, range and coefficients, and their standard errors:\n{peer}"
    off = np.abs((flat(fit.estimates) - peer[0]) / peer[1]).max()
    yield f"Estimates differ by at most {off:.2f} standard errors"
    yield f"{seconds:.1f} s, for GPBoost's {peer_seconds:.1f} s: {seconds / peer_seconds:.2f}"


GROUPS = {group.__name__: group for group in (errors, coverage, left_out, argo)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gk.AccuracyWarning)  # a withheld standard error counts as a miss
    for name in parser.parse_args().groups or GROUPS:
        for line in GROUPS[name]():
            print(line, flush=True)
