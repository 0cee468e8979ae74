"""Both wrappers and `factorize` on a CPU that poses as a second device, beside the same on the CPU itself."""

import copy
import sys
import traceback
import warnings

import pytest
import second_device
import torch
from gpytorch import kernels, settings

import gpytorch_kolesky as gk
from benchmarks.common import Model, gradient_model, matern, regression, scaled

CASES = []


def case(function):
    CASES.append(function)
    return function


def assert_same(on_device, on_cpu):
    """The compiled loops and torch differ by rounding, which may change an iteration's count."""
    assert all(each.device == DEVICE for each in on_device)
    torch.testing.assert_close([each.cpu() for each in on_device], list(on_cpu), rtol=1e-4, atol=1e-5)


def results(model, x):
    training = model.train().loss(), model.gradient()
    prediction = model.eval()(x := x.clone().requires_grad_())
    by_points = torch.autograd.grad((prediction.mean + prediction.variance).sum(), x)
    assert prediction.sample().device == x.device
    return *training, prediction.mean, prediction.variance, prediction.covariance_matrix, *by_points


def compare(reference, wrapper, **options):
    x = reference.train_inputs[0][..., :4, :] * 0.99
    model, moved = reference.wrapped(wrapper, **options), reference.wrapped(wrapper, **options).to(DEVICE)
    with settings.max_cholesky_size(20):
        assert_same(results(moved, x.to(DEVICE)), results(model, x))
    return model, moved


@case
def the_rules_hold():
    there, here = torch.ones(3, device=DEVICE), torch.ones(3)
    for broken in (
        lambda: there + here,
        lambda: here[there.long()],
        lambda: there.index_select(0, here.long()),
        lambda: there.long() @ there.long(),
        lambda: there.normal_(generator=torch.Generator()),
        there.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError)):
            broken()
    with second_device.traffic() as sent:
        assert (there[here.long()] * torch.tensor(2.0)).tolist() == [2.0] * 3
    assert sent.total() == 24


@case
def the_exact_gp_and_its_fantasy():
    pair = compare(regression(150, scaled(1.5)), gk.PreconditionedKernel, rank=10)
    x, y, noise = torch.rand(2, 2), torch.randn(2), torch.tensor([0.1, 0.2])
    children = (
        model.get_fantasy_model(x.to(device), y.to(device), noise=noise.to(device))(x.to(device) / 2)
        for model, device in zip(pair[::-1], (DEVICE, "cpu"), strict=True)
    )
    assert_same(*((child.mean, child.variance) for child in children))


@case
def vecchia_with_repeats_and_a_low_rank_part():
    reference = regression(220, scaled(1.5) + kernels.LinearKernel())
    reference.train_inputs[0][:5] = reference.train_inputs[0][5:10]
    compare(reference, gk.VecchiaKernel, rank=8)


@case
def vecchia_with_gradients_and_missing_targets():
    x = torch.rand(60, 2)
    reference = gradient_model(x, torch.column_stack([x.prod(1), x.flip(1)]), gk.GradKernel(scaled()), 0.05)
    reference.train_targets[::7, 1] = torch.nan
    with settings.observation_nan_policy("mask"):
        compare(reference, gk.VecchiaKernel, sparsity=gk.Neighbors(20), rank=0)


@case
def a_batch_by_dense_cholesky():
    x, batch = torch.rand(15, 2), torch.Size([2])
    compare(Model(x, torch.randn(2, 15), scaled(batch_shape=batch)), gk.PreconditionedKernel)


@case
def the_factor():
    def algebra(kernel, x):
        matrix = gk.factorize(kernel, x, noise=0.1, sparsity=gk.Radius(2.5))
        values = matrix @ x, matrix.solve(x), matrix.logdet(), matrix.factor.inverse() @ x
        return *values, *torch.autograd.grad(sum(each.sum() for each in values), kernel.raw_lengthscale)

    kernel, x = matern(1.5), torch.rand(200, 2)
    assert_same(algebra(copy.deepcopy(kernel).to(DEVICE), x.to(DEVICE)), algebra(kernel, x))


@case
def a_later_step_sends_no_indices():
    for wrapper, rank in (gk.VecchiaKernel, 0), (gk.VecchiaKernel, 8), (gk.PreconditionedKernel, 8):
        x = torch.rand(400, 2)
        model = Model(x, x.sum(1), wrapper(scaled(0.5), sparsity=gk.Neighbors(10), rank=rank), 0.1).to(DEVICE)
        with settings.max_cholesky_size(20):
            model.gradient()
            model.covar_module.outputscale = 1.01
            with second_device.traffic() as sent:
                model.gradient()
        assert sent.total() < 8 * len(x), sent  # not even one number for each row


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", gk.AccuracyWarning)
    DEVICE, failed = second_device.install(), []
    for each in CASES:
        torch.manual_seed(0)
        try:
            each()
        except Exception:
            failed.append(f"{each.__name__}: {traceback.format_exc(-6)}")
    sys.exit("\n".join(failed) or 0)
