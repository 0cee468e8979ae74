"""One timed case, in a process of its own so that its peak memory is its own. `run.py` starts these."""

import gc
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch
import torch.distributed as dist

import gpytorch_kolesky as gk
from gpytorch_kolesky._kernels.layout import layout_of
from gpytorch_kolesky._sparsity.plan import plan_rows

from . import equations
from .common import (
    SQUARE,
    Model,
    cubic,
    error_of,
    gradient_model,
    matern,
    predict,
    rms,
    scaled,
    timed,
    wave,
    wave_gradient,
)
from .hard_kernels import tasks


def elliptic(size, **options):
    equations.elliptic(31, **options)()
    seconds, solution = timed(equations.elliptic(size, **options))
    return {"seconds": seconds, "error": error_of(solution, equations.elliptic_truth)}


def _data(n):
    x = torch.rand(n, 2, generator=torch.Generator().manual_seed(0))
    return x, wave(x) + 0.3 * torch.randn(n, generator=torch.Generator().manual_seed(1))


def _vecchia_model(n, gradients=False, **options):
    x, y = _data(n)
    if gradients:
        return gradient_model(
            x,
            torch.column_stack([y, wave_gradient(x)]),
            gk.VecchiaKernel(gk.GradKernel(scaled(2.5, 0.1))),
            0.1,
        )
    return Model(x, y, gk.VecchiaKernel(scaled(1.5, 0.1), **options), 0.1)


def vecchia(n, gradients=False):
    _vecchia_model(1000, gradients).gradient()
    first, _ = timed(lambda: _vecchia_model(n, gradients).loss(), 3 if n <= 10**5 else 1)
    model = _vecchia_model(n, gradients)
    loss = model.loss().item()
    return {"seconds": timed(model.gradient)[0], "first": first, "loss": loss}


def _steps_of_a_rank(rank, n, folder):
    """Writes the CPU times of the second to the sixth step, alone and as one of two ranks, taken in turns."""
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    models, times = [_vecchia_model(n, process_group=group) for group in (None, dist.group.WORLD)], []
    for _ in range(6):
        for model in models:
            gc.collect()  # a full collection takes about as long as a step
            dist.barrier()
            start = time.process_time()
            model.gradient()
            times.append(time.process_time() - start)
    np.save(f"{folder}/{rank}.npy", np.reshape(times, (-1, 2))[1:])
    del models, model  # they hold the group, whose threads must end before the interpreter does
    gc.collect()
    dist.destroy_process_group()


def two_ranks(n):
    """Two processes on this machine's loopback interface."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_steps_of_a_rank, (n, folder), nprocs=2)
        times = np.stack([np.load(f"{folder}/{rank}.npy") for rank in range(2)])
    alone, shared = np.median(times, 1).mean(0)
    return {"seconds": shared, "alone": alone, "second": times[:, 0, 1].sum() / times[:, 0, 0].sum()}


def _gpboost_model(x):
    from gpboost import GPModel

    return GPModel(
        gp_coords=x, cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia", num_neighbors=30
    )


def gpboost(n):
    x, y = (part.numpy() for part in _data(n))

    def value(model):
        return model.neg_log_likelihood(cov_pars=np.array([0.1, 1.0, 0.1]), y=y) / n

    def first():
        model = _gpboost_model(x)
        value(model)
        return model

    first_seconds, model = timed(first)
    seconds, loss = timed(lambda: value(model))
    return {"seconds": seconds, "first": first_seconds, "loss": loss}


def vecchia_product(n):
    """Twelve tasks, whose neighbours the kernel chooses."""
    x, kernel = tasks(n)
    kernel.kernels[0].lengthscale = 0.1
    Model(x[:7000], wave(x[:7000]), gk.VecchiaKernel(kernel), 0.1).gradient()
    model = Model(x, wave(x), gk.VecchiaKernel(kernel), 0.1)
    return {"first": timed(model.loss, 1)[0], "seconds": timed(model.gradient, 2)[0]}


def exact_step(wrapped):
    def step(n):
        x, y = _data(n)
        model = Model(x, y, gk.PreconditionedKernel(scaled(1.5, 0.2)) if wrapped else scaled(1.5, 0.2), 1e-3)
        model.gradient(), predict(model, torch.rand(200, 2))

    step(900)
    return {"seconds": timed(lambda: step(6000), 3 if wrapped else 1)[0]}


@torch.no_grad()
def exact_mean(n):
    model = Model(*_data(n), gk.PreconditionedKernel(scaled(1.5, 0.2)), 0.1).eval()
    return {"seconds": timed(lambda: model(torch.rand(200, 2)).mean, 1)[0]}


def order_and_pattern(n, kind):
    sparsity = {"radius": gk.Radius(3.0), "neighbors": gk.Neighbors(30)}[kind]
    plan_rows(layout_of(matern(), torch.rand(5000, 2)), sparsity)
    layout = layout_of(matern(), torch.rand(n, 2))
    return {"seconds": timed(lambda: plan_rows(layout, sparsity), 3 if n <= 10**5 else 2)[0]}


def _large_factor():
    kernel, x = gk.MeasurementKernel(matern(3.5), [gk.D(), gk.laplacian(2)]), SQUARE.grid(0.005).interior
    rows = torch.cat([kernel.measure(x, operator) for operator in kernel.operators])
    return kernel, rows, gk.factorize(kernel, rows, sparsity=gk.Radius(3.0))


@torch.no_grad()
def precision_product():
    _, rows, matrix = _large_factor()
    v, values = torch.randn(len(rows)), matrix.factor.representation()[0]
    parents = torch.from_numpy(matrix.plan.pattern.parents.view(np.float32))
    read, _ = timed(lambda: (values.sum(), parents.max()), 30)
    time.sleep(0.5)  # until torch's threads stop spinning
    return {"seconds": timed(lambda: matrix.solve(v), 30)[0], "read": read, "entries": matrix.factor.nnz}


@numba.njit(nogil=True)
def _spin(count):
    total = 0.0
    for i in range(count):
        total += np.sqrt(i + 0.5)
    return total


@torch.no_grad()
def two_threads():
    kernel, rows, matrix = _large_factor()
    factor, loop = {}, {}
    for threads in (1, 2):
        torch.set_num_threads(threads)
        factor[threads], _ = timed(lambda: gk.factorize(kernel, rows, sparsity=matrix.plan), 7)
        with ThreadPoolExecutor(threads) as pool:
            loop[threads], _ = timed(
                lambda n=threads, pool=pool: list(pool.map(_spin, n * [2 * 10**8 // n])), 7
            )
    return {"seconds": factor[2], "speed-up": factor[1] / factor[2], "plain": loop[1] / loop[2]}


_SMALL_SOLVE = """
from gpytorch_kolesky import pde
p = pde.Box([0, 0], [1, 1]).grid(0.05)
equation = pde.Interior(p.interior, lambda u, x: u.laplacian() - u.value**3 + 1)
pde.solve([equation, pde.Dirichlet(p.boundary, 0)])(p.interior)
"""


def new_process(what, cache=None):
    """With `cache`, an empty folder, the solve has to compile."""
    command = [sys.executable, "-c", _SMALL_SOLVE if what == "solve" else "import gpytorch"]
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    return {
        "seconds": timed(lambda: subprocess.run(command, check=True, env=environment), 1 if cache else 4)[0]
    }


def burgers(size):
    equations.burgers(1000, end=0.1)
    seconds, state = timed(lambda: equations.burgers(size), 2 if size < 10**4 else 1)
    return {"seconds": seconds, "error": rms(equations.burgers_errors(state, size))}


def adjoint():
    points, c = SQUARE.grid(0.01), torch.tensor(1.0, requires_grad=True)
    forward, solution = timed(lambda: cubic(points, c))
    loss = solution(torch.rand(200, 2)).square().sum()
    return {"seconds": timed(lambda: loss.backward(retain_graph=True))[0], "forward": forward}


def _peak():
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")  # warm-up runs are too coarse, and stock CG does not converge
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps({**result, "memory": _peak()}))
