"""Integrals of a solution: the quadrature that suits its points, and the variance of the result."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._gradients import refusing_gradient
from ..._kernels.autodiff import recording
from .._engines.base import Uncertainty
from .._geometry import Domain, Nodes, Part, graded, is_curved, quadrature
from .._problem.collocation.cloud import PointCloud
from .._problem.collocation.space import CollocationSpace
from .._problem.conditions import bounds_of


def rule_for(space: CollocationSpace, where: Domain | Part) -> tuple[Nodes, Tensor]:
    """Quadrature nodes on a place, as dense as the solution's points are there, and their weights, (n,)."""
    if bounds_of(where).shape[1] != space.points.shape[1]:
        raise ValueError(
            f"The solution has {space.points.shape[1]} dimensions, and this place another number."
        )
    stretch = None if is_curved(where) else space.stretch
    y = space.points if stretch is None else space.points @ stretch
    gaps, sides = PointCloud(y, space.stages).gaps, np.ptp(bounds_of(where), axis=0)
    coarsest = min(
        2 * float(np.quantile(gaps, 0.9)), (sides if stretch is None else sides @ np.abs(stretch)).max() / 8
    )
    is_fine = 2 * gaps < coarsest
    x, weights, normal = quadrature(where, coarsest, graded(y[is_fine], 2 * gaps[is_fine], 0.5), stretch)
    return Nodes(x, normal, np.full(len(x), coarsest), np.zeros(len(x), bool)), torch.from_numpy(weights)


class Integral:
    """What `Solution.integrate` returns.

    Attributes:
        mean: its value, of shape (). It is differentiable as the solution is.
    """

    def __init__(self, of: Callable[[Tensor], Tensor], latent: Tensor, uncertainty: Uncertainty) -> None:
        self.mean, self._of, self._latent, self._uncertainty = of(latent), of, latent, uncertainty

    @functools.cached_property
    def variance(self) -> Tensor:
        """Under the solution's uncertainty, with the integrand linearized at the solution."""
        with recording():
            latent = self._latent.detach().clone().requires_grad_()
            functional = torch.autograd.grad(self._of(latent), latent, materialize_grads=True)[0]
        message = "An integral's variance has no gradient. Detach it."
        return refusing_gradient(self._uncertainty.variance_of(functional), [self.mean], message)

    def __repr__(self) -> str:
        return f"Integral(mean={float(self.mean.detach()):.6g})"
