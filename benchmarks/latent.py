"""LatentGP beside dense expectation propagation and GPBoost, and its growth with the data.

python -m benchmarks.latent dense | growth | peer FOLDER | real FOLDER

FOLDER holds MODIS_cloud_df.rda and bei.rda; docs/latent.md says where they are published. `real` runs our
side of `peer` alone. Times are CPU seconds on one thread.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood
from linear_operator.operators import DiagLinearOperator

import gpytorch_kolesky as gk

from . import common


class Model(gk.LatentGP):
    def __init__(self, x, y, likelihood, kernel, mean=None):
        super().__init__(x, y, likelihood)
        self.covar_module, self.mean_module = kernel, mean or gpytorch.means.ConstantMean()

    def forward(self, x):
        mean = self.mean_module(x)
        has_outputs = isinstance(self.mean_module, gpytorch.means.ConstantMeanGrad)
        return (MultitaskMultivariateNormal if has_outputs else MultivariateNormal)(
            mean, self.covar_module(x)
        )

    def loss(self):
        mll = gk.LatentMarginalLogLikelihood(self.likelihood, self)
        return -mll(self(*self.train_inputs), self.train_targets).sum()

    gradient, fit, wrapped = common.Model.gradient, common.Model.fit, common.Model.wrapped


def simulated(likelihood, n=200, kernel=None, dim=2, x=None, level=0.0):
    """A model whose targets are drawn from itself."""
    kernel, x = kernel or common.scaled(1.5), torch.rand(n, dim) if x is None else x
    with torch.no_grad():
        model = Model(x, likelihood(level + common.draw(kernel, x, 1e-8)).sample(), likelihood, kernel)
    return model.initialize(**{"mean_module.constant": level})


def errors_beside_dense(model, x, **options):
    """Of the wrapped model: in the loss, in its gradient, and the largest in the means and variances at x."""
    for parameter in model.parameters():  # away from the optimum, where the gradient is nothing
        parameter.data += 0.3
    wrapped = model.wrapped(gk.VecchiaKernel, **options)
    loss = abs(wrapped.loss() - model.loss()).item()
    gradient = common.relative(wrapped.gradient(), model.gradient())
    return loss, gradient, *(each.abs().max().item() for each in common.prediction_errors(wrapped, model, x))


def dense():
    cases = {
        "labels, 3/2": (BernoulliLikelihood, 1.5, 0.1, 4.0),
        "labels, 5/2": (BernoulliLikelihood, 2.5, 0.3, 25.0),
        "counts, 3/2": (gk.PoissonLikelihood, 1.5, 0.1, 1.0),
        "counts near 1e5, 5/2": (gk.PoissonLikelihood, 2.5, 0.3, 1.0, np.log(1e5)),
        "Student-t, 3/2": (lambda: StudentTLikelihood().initialize(noise=0.05, deg_free=3.0), 1.5, 0.2, 1.0),
    }
    for name, (likelihood, nu, lengthscale, variance, *level) in cases.items():
        errors = []
        for seed in range(3):
            torch.manual_seed(seed)
            kernel = common.scaled(nu, lengthscale).initialize(outputscale=variance)
            errors.append(
                errors_beside_dense(
                    simulated(likelihood(), 2000, kernel, level=sum(level)), torch.rand(500, 2)
                )
            )
        worst = np.max(errors, 0)
        print(name, "loss {:.1e}, gradient {:.3f}, means {:.3f}, variances {:.3f}".format(*worst), flush=True)


def growth():
    """A step after the outputscale has moved by a tenth, on labels of a fixed function."""
    for n in (2000, 10**5, 10**6):  # the first compiles
        torch.manual_seed(0)
        x = torch.rand(n, 2)
        y = 3 * common.wave(10 * x) + torch.randn(n) > 0
        model, times = Model(x, y, BernoulliLikelihood(), gk.VecchiaKernel(common.scaled(1.5, 0.1))), []
        for outputscale in (4.0, 4.4, 4.84):
            model.covar_module.outputscale, start = outputscale, time.process_time()
            model.gradient()
            times.append(time.process_time() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{n:,} labels: steps of {np.round(times, 1)} s, {peak:.1f} GB", flush=True)


def cloud_mask(folder):
    import rdata

    frame = rdata.read_rda(Path(folder) / "MODIS_cloud_df.rda")["MODIS_cloud_df"]
    frame = frame[frame["x"] <= 90]
    return frame[["x", "y"]].to_numpy(float), frame["z"].to_numpy(float)


def tree_counts(folder):
    import rdata

    trees = rdata.read_rda(Path(folder) / "bei.rda")["bei"]
    counts, *edges = np.histogram2d(trees["x"], trees["y"], bins=(200, 100), range=((0, 1000), (0, 500)))
    centres = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    return np.stack(centres, -1).reshape(-1, 2), counts.ravel()


SETS = {
    "cloud mask": (cloud_mask, BernoulliLikelihood, "bernoulli_probit"),
    "tree counts": (tree_counts, gk.PoissonLikelihood, "poisson"),
}


def _ours(x, y, likelihood, peer_name):
    model = gk.GP(x, y, kernel=gk.MaternKernel(1.5), likelihood=likelihood())
    assert gk.fit(model).converged

    @torch.no_grad()
    def predict(new):
        return (prediction := model.predict(new)).mean, prediction.variance

    return predict


def _gpboost(x, y, likelihood, peer_name):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood=peer_name,
        matrix_inversion_method="iterative",
        num_parallel_threads=1,
    )
    model.fit(y=y, X=np.ones((len(x), 1)), params={"delta_rel_conv": 1e-4})

    def predict(new):
        ones = np.ones((len(new), 1))
        found = model.predict(gp_coords_pred=new, X_pred=ones, predict_var=True, predict_response=False)
        return torch.tensor(found["mu"]), torch.tensor(found["var"])

    return predict


def held_out(name, folder, fit=_ours):
    """The log loss on a fifth of the rows, and the seconds to fit and to predict."""
    read, likelihood, peer_name = SETS[name]
    x, y = read(folder)
    test, train = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) // 5])
    start = time.process_time()
    predict = fit(x[train], y[train], likelihood, peer_name)
    fitted = time.process_time()
    mean, variance = predict(x[test])
    times = fitted - start, time.process_time() - fitted
    scores = likelihood().log_marginal(
        torch.tensor(y[test]), MultivariateNormal(mean, DiagLinearOperator(variance))
    )
    return -scores.mean().item(), *times


def real(folder, fits=(_ours,)):
    x = torch.rand(1200, 2)  # loads the compiled loops
    _ours(x, common.wave(3 * x) + torch.randn(len(x)) > 0, BernoulliLikelihood, None)(x[:9])
    for name in SETS:
        for fit in fits:
            figures = "log loss {:.4f}, fit {:.1f} s, prediction {:.1f} s".format(
                *held_out(name, folder, fit)
            )
            print(f"{name}, {fit.__name__[1:]}: {figures}", flush=True)


def peer(folder):
    real(folder, (_ours, _gpboost))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Missing constructor for R class")
    {each.__name__: each for each in (dense, growth, real, peer)}[sys.argv[1]](*sys.argv[2:])
