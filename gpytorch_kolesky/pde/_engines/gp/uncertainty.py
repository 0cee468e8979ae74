"""The posterior of the Gaussian process, given the equations linearized at the solution; and its stored
form."""

import dataclasses
import functools
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from ...._differential import D, terms_of
from ...._kernels.structure import active_axes, radial_smoothness, summands
from ...._posterior.conditioning import Conditioning, reported
from ...._posterior.interpolation import Interpolator, Query
from ...._posterior.uncertainty import Uncertainty as Conditioned
from ...._sparsity.options import Neighbors, Radius
from ..._problem.collocation.space import CollocationSpace
from ..base import Evidence, Uncertainty
from ..stored import MISFIT, are_indices, sparse_content, sparse_from
from .kernels import frozen, radial_kernel, untransformed
from .linear.measurements import PCG_REMEDY, Measurements
from .scales import in_own_units
from .space import FieldPrior, GaussianSpace

_TOLERANCE = 1e-8  # its square, times the prior variance, is the floor of a variance
_OF_DRAWS = 1e-6  # the tolerance of the solves for draws and for the evidence
_FEW_READINGS, _SIGNS = 256, 16  # the latter fix a count of f degrees of freedom to within √(f/8)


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

    def _at(self, number: int, x: Tensor, operator: D) -> tuple[Conditioned, Query]:
        """What conditions one field, and an operator of it at x; of a constant, at its one point."""
        space, rows = self.space, self.space.fields[number]
        at = torch.from_numpy(space.points[rows.point_of_row]) if rows.is_constant else x.cpu()
        interpolator, query = space.interpolating(number, at, [operator])
        if interpolator not in self._conditioned:
            self._conditioned[interpolator] = Conditioned(self.conditioning, interpolator, _TOLERANCE, number)
        return self._conditioned[interpolator], query

    def variance(self, number: int, x: Tensor, operator: D) -> Tensor:
        if self.space.fields[number].is_constant:
            operator = terms_of(operator).get((), 0.0) * D()
            if not terms_of(operator):
                return x.new_zeros(len(x))
        conditioned, query = self._at(number, x, operator)
        return conditioned.variance(query).to(x).expand(len(x)).clone()

    def variance_of(self, functional: Tensor) -> Tensor:
        return self.conditioning.error_root(functional, _TOLERANCE).square().sum()

    def sample(self, number: int, x: Tensor, count: int) -> Tensor:
        """Draws of the latent rows, interpolated; and of what those leave open between the points."""
        noise, draw = self.conditioning.noise, functools.partial(torch.randn, dtype=torch.float64)
        whites = (
            (draw(self.space.starts[-1], len(own)), draw(len(noise), len(own)))
            for own in torch.empty(count).split(64)
        )
        latent = torch.cat([self.conditioning.error_of(*white, _OF_DRAWS) for white in whites], 1)
        found = self.space.evaluator(number, x, [D()])(latent)[:, 0]
        if self.space.fields[number].is_constant:
            return found
        interpolator, query = self.space.interpolating(number, x, [D()])
        return found + interpolator.jointly_at(query).remainder(draw(len(x), count))

    def scaled(self, scale: float) -> "Posterior":
        rows = self.measurements
        return Posterior(
            replace(rows, space=self.space.rescaled(scale * self.space.scales), noise=scale**2 * rows.noise)
        )

    def evidence(self, latent: Tensor, misfits: Tensor, scale: float) -> Evidence:
        """With T = Σ^½ (AKAᵀ + Σ)⁻¹ Σ^½ on the readings, the hat matrix is I − T. For few readings T is found
        whole, and for more its diagonal is estimated from random signs (Hutchinson)."""
        rows, conditioning = self.measurements, self.conditioning
        noisy, exact = np.flatnonzero(rows.noise), np.flatnonzero(rows.noise == 0)
        deviations, count = torch.from_numpy(rows.noise[noisy, None] ** 0.5), len(noisy)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, _SIGNS)) / _SIGNS**0.5
        columns = torch.from_numpy(np.eye(count) if count <= _FEW_READINGS else signs)
        rhs = columns.new_zeros(len(rows.noise), columns.shape[1] + 1)
        rhs[noisy, :-1], rhs[:, -1:] = deviations * columns, conditioning.measure(latent)
        rhs[noisy, -1] -= misfits
        found = reported(conditioning.iterate(rhs, _OF_DRAWS), _OF_DRAWS, PCG_REMEDY).solution
        products, weights = deviations * found[noisy, :-1], found[:, -1:]
        energy, trends = _energy(conditioning, weights), rows.trends.basis.shape[1]
        if len(exact):  # less what the equations alone demand
            kept = np.r_[exact, len(rows.noise) : len(rows.point_of_row)]
            alone = Measurements(
                self.space, rows.jacobian[kept], rows.point_of_row[kept], rows.noise[exact]
            ).conditioning()
            energy -= _energy(
                alone,
                reported(alone.iterate(rhs[exact, -1:], _OF_DRAWS), _OF_DRAWS, PCG_REMEDY).solution,
            )
            trends -= alone.trends.basis.shape[1]
        density, energy = None, max(energy, 0.0) / scale**2
        if count <= _FEW_READINGS:
            shrinkage = (
                torch.linalg.eigvalsh((products + products.T) / 2)[trends:].clamp_min(1e-300).log().sum()
            )
            squares = energy + (misfits / deviations[:, 0] / scale).square().sum()
            density = (
                float(
                    shrinkage
                    - squares
                    - (count - trends) * (math.log(2 * math.pi) + 2 * (scale * deviations).log().mean())
                )
                / 2
            )
        return Evidence(1 - (columns * products).sum(1), trends, energy, density)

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


def _energy(conditioning: Conditioning, weights: Tensor) -> float:
    """gᵀK⁻¹g, for the field g = KAᵀγ that these weights γ give."""
    return float((conditioning.spread(weights) * conditioning.latent(weights)).sum())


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
