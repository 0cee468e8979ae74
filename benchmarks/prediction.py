"""VecchiaKernel's predictions beside GPBoost's. Run: python -m benchmarks.prediction [group ...]

Each case has a process of its own, so that its peak memory is its own. Times are CPU seconds.
"""

import argparse
import multiprocessing
import resource
import time

import numpy as np
import torch

import gpytorch_kolesky as gk

from .common import Model, predict, rms, scaled, wave

NOISE = 0.1


def _data(count):
    x = torch.rand(count, 2, generator=torch.Generator().manual_seed(0))
    return x, wave(x) + 0.3 * torch.randn(count, generator=torch.Generator().manual_seed(1))


def _cpu_seconds(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def _ours(x, y, test, lengthscale):
    return predict(Model(x, y, gk.VecchiaKernel(scaled(1.5, lengthscale)), NOISE), test)


def _gpboost(x, y, test, lengthscale):
    from gpboost import GPModel

    options = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": 30}
    result = GPModel(gp_coords=x.numpy(), **options).predict(
        y=y.numpy(),
        gp_coords_pred=test.numpy(),
        cov_pars=np.array([NOISE, 1.0, lengthscale]),
        predict_var=True,
        predict_response=False,
    )
    return torch.tensor(result["mu"]), torch.tensor(result["var"])


def _map(method, count, lengthscale):
    """From `count` data to means and variances at as many points."""
    method(*_data(3000), torch.rand(3000, 2), lengthscale)
    data, test = _data(count), torch.rand(count, 2, generator=torch.Generator().manual_seed(2))
    seconds, (mean, _) = _cpu_seconds(lambda: method(*data, test, lengthscale))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    name = f"{method.__name__[1:]}, {count:,} points, ℓ = {lengthscale}"
    return f"{name}: {seconds:.1f} s, {peak:.1f} GB, RMS error {rms(mean - wave(test)):.4f}"


def _optimization():
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.sampling.pathwise import draw_matheron_paths

    (x, y), test = _data(20_000), torch.rand(10, 2)

    @torch.no_grad()
    def afresh():
        kernel = gk.VecchiaKernel(scaled(1.5, 0.1))
        model = SingleTaskGP(x, y[:, None], covar_module=kernel, outcome_transform=None)
        model.likelihood.noise = NOISE
        model.eval()(test)
        return model

    model = afresh()

    @torch.no_grad()
    def ten_more():
        return model.condition_on_observations(torch.rand(10, 2), torch.randn(10, 1))(test).mean

    def acquisition():
        starts = torch.rand(8, 10, 2, requires_grad=True)
        return torch.autograd.grad(qLogExpectedImprovement(model, 0.9)(starts).sum(), starts)

    def paths():
        return draw_matheron_paths(model, torch.Size([16]))(torch.rand(1000, 2))

    works = afresh, ten_more, acquisition, paths
    best = np.min([[_cpu_seconds(work)[0] for work in works] for _ in range(4)], 0)
    lines = [
        f"{work.__name__}: {own:.2f} s, {own / best[0]:.2f} of afresh"
        for work, own in zip(works, best, strict=True)
    ]
    return "\n".join([*lines, f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"])


GROUPS = {
    "ours": [(_map, _ours, 10**5, lengthscale) for lengthscale in (0.1, 0.7)],
    "gpboost": [(_map, _gpboost, 10**5, lengthscale) for lengthscale in (0.1, 0.7)],
    "million": [(_map, _ours, 10**6, 0.1)],
    "optimization": [(_optimization,)],
}


def _run(case, *arguments):
    torch.set_default_dtype(torch.float64)
    print(case(*arguments), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}")
    for name in parser.parse_args().groups or GROUPS:
        for case in GROUPS[name]:
            process = multiprocessing.get_context("spawn").Process(target=_run, args=case)
            process.start()
            process.join()
