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


def test_the_lengthscales_of_maximin_refuse_a_gradient():
    x = torch.rand(9, 2, requires_grad=True)
    for lengthscales in (gk.maximin(x)[1], gk.maximin(torch.rand(4, 2), given=x)[1]):
        with pytest.raises(NotImplementedError, match="no gradient by the points"):
            (lengthscales[1:].sum() + x.sum()).backward()


def test_an_operator_takes_no_learned_divisor():
    with pytest.raises(TypeError, match="divisor is a constant"):
        gk.D(0) / torch.tensor(2.0, requires_grad=True)
