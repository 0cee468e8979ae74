"""Two real processes on loopback, beside one process doing all the work."""

import copy
import datetime
import os
import sys

import gpytorch
import pytest
import torch
import torch.distributed as dist
from linear_operator.utils.warnings import PerformanceWarning

import gpytorch_kolesky as gk
from benchmarks.common import predict, regression, scaled
from gpytorch_kolesky._regression.vecchia import system as vecchia


def work(rank, store):
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    early = gk.VecchiaKernel(scaled(), process_group=dist.group.WORLD)
    dist.init_process_group(
        "gloo", f"file://{store}", datetime.timedelta(seconds=60), world_size=2, rank=rank
    )
    reference, x = (
        regression(1000, scaled(1.5, [0.2, 0.4], ard_num_dims=2)),
        torch.rand(41, 2, requires_grad=True),
    )
    reference.train_inputs[0][:20] = reference.train_inputs[0][20:40]
    alone = reference.wrapped(gk.VecchiaKernel)
    shared = copy.deepcopy(reference.wrapped(gk.VecchiaKernel, process_group=dist.group.WORLD))

    def results(model):
        training = model.train().loss(), model.gradient()
        prediction = model.eval()(x)
        by_points = torch.autograd.grad((prediction.mean + prediction.variance).sum(), x)
        with gpytorch.settings.detach_test_caches(False):
            whole = model(x.detach())
        by_parameters = torch.autograd.grad((whole.mean + whole.variance).sum(), list(model.parameters()))
        return training, by_parameters, prediction.mean, prediction.variance, by_points, predict(model, x[:1])

    expected, counts, terms = results(alone), [], vecchia.likelihood_terms
    vecchia.likelihood_terms = lambda *args: counts.append(len(args[1].widths)) or terms(*args)
    torch.testing.assert_close(results(shared), expected, rtol=1e-10, atol=1e-10)
    assert 470 < counts[0] < 510
    low_rank = (
        reference.wrapped(gk.VecchiaKernel, rank=40, process_group=g) for g in (None, dist.group.WORLD)
    )
    torch.testing.assert_close(*((each.loss(), each.gradient()) for each in low_rank), rtol=1e-9, atol=1e-9)
    print("agreed", flush=True)

    with pytest.warns(PerformanceWarning, match="before init_process_group"):
        early(x)
    # After a step only one rank restores its checkpoint, which drops its plan and its cached posterior.
    for model in (alone, shared):
        model.covar_module.base_kernel.lengthscale = torch.tensor([0.2, 0.45])
    predict(shared, x)
    for model in (alone, shared)[: 2 - rank]:
        model.load_state_dict(model.state_dict())
    torch.testing.assert_close(predict(shared, x), predict(alone, x), rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(results(shared), results(alone), rtol=1e-10, atol=1e-10)
    unlike = reference.wrapped(
        gk.VecchiaKernel, sparsity=gk.Neighbors(20 + rank), process_group=dist.group.WORLD
    )
    with pytest.raises(ValueError, match="different plans"):
        unlike.loss()

    shared.set_train_data(targets=reference.train_targets + 1e-6 * rank)
    with pytest.raises(ValueError, match="different data"):
        shared.train().loss()
    shared.set_train_data(reference.train_inputs[0][rank:], reference.train_targets[rank:], strict=False)
    with pytest.raises(ValueError, match="points differ"):
        shared.eval()(x)
    print("refused different data", flush=True)

    if rank == 1:
        os._exit(0)
    with pytest.raises(RuntimeError):
        shared.train().loss()
    print("survivor raised", flush=True)


if __name__ == "__main__":
    torch.multiprocessing.spawn(work, (sys.argv[1],), nprocs=2)
