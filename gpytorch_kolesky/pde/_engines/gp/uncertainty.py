"""The posterior of the Gaussian process, given the equations linearized at the solution; and its stored
form."""

import dataclasses
import functools
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from ...._differential import D, terms_of
from ...._kernels.structure import active_axes, radial_smoothness, summands
from ...._posterior.conditioning import Conditioning
from ...._posterior.interpolation import Interpolator
from ...._posterior.uncertainty import Uncertainty as Conditioned
from ...._sparsity.options import Neighbors, Radius
from ..._problem.collocation.space import CollocationSpace
from ..base import Uncertainty
from ..stored import MISFIT, are_indices, sparse_content, sparse_from
from .kernels import frozen, radial_kernel, untransformed
from .linear.measurements import Measurements
from .scales import in_own_units
from .space import FieldPrior, GaussianSpace

_TOLERANCE = 1e-8  # its square, times the prior variance, is the floor of a variance


class Posterior(Uncertainty):
    """The prior of `measurements.space`, conditioned on those measurements."""

    kind = "gp"
    space: GaussianSpace

    def __init__(self, measurements: Measurements) -> None:
        self.measurements, self.space = measurements, measurements.space
        self._conditioned: dict[Interpolator, Conditioned] = {}

    @classmethod
    def of(cls, measurements: Measurements, latent: Tensor) -> "Posterior":
        """Of a solution with these latent rows, whose size gives the variances the fields' units."""
        return cls(replace(measurements, space=in_own_units(measurements.space, latent, measurements.noise)))

    @functools.cached_property
    def conditioning(self) -> Conditioning:
        return self.measurements.conditioning()

    def variance(self, number: int, x: Tensor, operator: D) -> Tensor:
        space, at, rows = self.space, x.cpu(), self.space.fields[number]
        if rows.is_constant:  # known at its one point, and with no derivatives
            at, operator = (
                torch.from_numpy(space.points[rows.point_of_row]),
                terms_of(operator).get((), 0.0) * D(),
            )
            if not terms_of(operator):
                return x.new_zeros(len(x))
        interpolator, query = space.interpolating(number, at, [operator])
        if interpolator not in self._conditioned:
            self._conditioned[interpolator] = Conditioned(self.conditioning, interpolator, _TOLERANCE, number)
        return self._conditioned[interpolator].variance(query).to(x).expand(len(x)).clone()

    def content(self) -> dict[str, Any]:
        """Only a kernel that has no plain form stays an object."""
        rows, dim = self.measurements, self.space.points.shape[1]
        return {
            "sparsity": dataclasses.asdict(self.space.sparsity),
            "fields": [
                {**prior._asdict(), "kernel": _kernel_terms(prior.kernel, dim)} for prior in self.space.priors
            ],
            "point_of_piece": torch.tensor(rows.point_of_row),
            "noise": torch.tensor(rows.noise),
            **sparse_content(rows.jacobian, "jacobian"),
        }

    @classmethod
    def from_content(cls, rows: CollocationSpace, content: dict[str, Any]) -> Self:
        priors = [
            FieldPrior(_kernel_from(own["kernel"]), own["degree"], own["scale"]) for own in content["fields"]
        ]
        sparsity = (Radius if "rho" in content["sparsity"] else Neighbors)(**content["sparsity"])
        point_of_row, noise = content["point_of_piece"].long().numpy(), content["noise"].double().numpy()
        if not (
            are_indices(point_of_row, rows.points)
            and len(noise) <= len(point_of_row) <= 2 * len(noise)
            and all(0 < prior.scale < np.inf for prior in priors)
        ):
            raise ValueError(MISFIT)
        jacobian = sparse_from(content, "jacobian", (len(point_of_row), rows.starts[-1]))
        return cls(Measurements(GaussianSpace.on(rows, priors, sparsity), jacobian, point_of_row, noise))


def _kernel_terms(kernel: Kernel, dim: int) -> list[dict[str, Any]] | Kernel:
    """A sum of scaled Matérn and RBF kernels as a list of plain values. Any other kernel stays as it is."""
    terms = []
    for scale, summand, axes in summands(kernel, active_axes(kernel, tuple(range(dim)))):
        if (nu := radial_smoothness(summand)) is None:
            return kernel
        terms.append(
            {
                "nu": nu,
                "lengthscale": summand.lengthscale.flatten().tolist(),
                "scale": float(scale),
                "axes": list(axes),
            }
        )
    return terms


def _kernel_from(terms: list[dict[str, Any]] | Kernel) -> Kernel:
    if isinstance(terms, Kernel):
        return terms
    kernels = []
    for term in terms:
        base = radial_kernel(term["nu"], term["lengthscale"], active_dims=term["axes"])
        scaled = ScaleKernel(base, outputscale_constraint=untransformed()).double()
        kernels.append(scaled.initialize(raw_outputscale=torch.tensor(term["scale"], dtype=torch.float64)))
    return frozen(AdditiveKernel(*kernels))
