"""A gradient that is not computed raises. It is never a silent zero."""

import pytest
import torch
from torch.autograd import forward_ad

import gpytorch_kolesky as gk
from benchmarks.common import matern


def test_forward_mode_is_refused():
    x, y = torch.rand(9, 2), torch.randn(9)
    factor = gk.factorize(matern(), x, noise=0.1)
    with forward_ad.dual_level():
        for attempt in (
            lambda: factor.solve(forward_ad.make_dual(y, y)),
            lambda: gk.PreconditionedKernel(matern())(forward_ad.make_dual(x, x)).add_jitter(0.1).solve(y),
        ):
            with pytest.raises(NotImplementedError, match="forward-mode"):
                attempt()


def test_the_lengthscales_of_maximin_say_that_they_are_detached():
    x = torch.rand(9, 2, requires_grad=True)
    for points, given in ((x, None), (torch.rand(4, 2), x)):
        with pytest.warns(UserWarning, match="no gradient by the points"):
            _, lengthscales = gk.maximin(points, given=given)
        assert lengthscales.numpy().shape == (len(points),)


def test_an_operator_takes_no_learned_divisor():
    with pytest.raises(TypeError, match="divisor is a constant"):
        gk.D(0) / torch.tensor(2.0, requires_grad=True)
