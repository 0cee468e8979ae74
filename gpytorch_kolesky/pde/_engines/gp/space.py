"""The unknowns: each field's latent rows at its points, and their prior."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from numpy import ndarray
from torch import Tensor

from ...._differential import D, Partial, expand
from ...._factor.covariance import Covariance, covariance_of
from ...._factor.markov import MarkovFactor
from ...._factor.sparse_cholesky import Factor
from ...._kernels.layout import metric_of
from ...._kernels.measurement import MeasurementKernel
from ...._kernels.structure import active_axes, radial_smoothness, summands
from ...._posterior.conditioning import Prior
from ...._posterior.interpolation import Interpolator, Query
from ...._posterior.uncertainty import interpolate
from ...._sparsity.options import Radius, Sparsity, widened
from ...._sparsity.plan import Plan, plan_points
from ..._problem.collocation.cloud import PointCloud
from ..._problem.collocation.space import CollocationSpace, Evaluator, FunctionSpace, shared
from .kernels import discerning_lengthscale
from .line import Line, line_of

_NEAR = (12, 30, 60)  # by dimension: the points that an evaluation conditions on


class FieldPrior(NamedTuple):
    """A field's Gaussian process.

    Attributes:
        kernel: the covariance of the field less its trend, in units of `scale`.
        degree: of the polynomial trend, whose coefficients have a flat prior. A kernel that the user gave has
            None: no trend, and a scale that stays 1.
        scale: multiplies the kernel's standard deviation.
    """

    kernel: Kernel
    degree: int | None = None
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class GaussianSpace(FunctionSpace):
    """Independent Gaussian fields. Their latent rows are z = Hβ + g, where the trends' coefficients β have a
    flat prior, and g has the covariance K: one sparse factor for each field.

    Attributes:
        priors: by field.
        sparsity: of the factors.
    """

    priors: tuple[FieldPrior, ...]
    sparsity: Sparsity

    @classmethod
    def on(cls, rows: CollocationSpace, priors: Iterable[FieldPrior], sparsity: Sparsity) -> "GaussianSpace":
        return cls(rows.names, rows.points, rows.stages, rows.fields, tuple(priors), sparsity)

    def rescaled(self, scales: ndarray) -> "GaussianSpace":
        """With other scales, (fields,). Nothing is factored again."""
        priors = (own._replace(scale=float(scale)) for own, scale in zip(self.priors, scales, strict=True))
        other = replace(self, priors=tuple(priors))
        object.__setattr__(other, "_cache", self._cache)
        return other

    def trend_degree(self, number: int) -> int | None:
        return self.priors[number].degree

    @shared
    def plan(self, cloud: PointCloud, level: int) -> Plan:
        """The order and the pattern of factors on one of this space's clouds, widened `level` times."""
        return plan_points(cloud.points, cloud.stages, widened(self.sparsity, level, cloud.points.shape[1]))

    @functools.cached_property
    def scales(self) -> ndarray:
        return np.array([each.scale for each in self.priors])

    @functools.cached_property
    def metric(self) -> ndarray:
        """(d,): the kernels' weight for each axis."""
        priors = [own for own, rows in zip(self.priors, self.fields, strict=True) if not rows.is_constant]
        metric = np.max([metric_of(each.kernel, self.points.shape[1]) for each in priors], 0)
        return np.where(metric > 0, metric, 1.0)

    def fitted_trend(self, number: int, rows: Tensor) -> Tensor:
        """The coefficients, (terms, k), of the least-squares fit to the values in a field's rows."""
        values = torch.from_numpy(self.value_rows(number))
        return self.trend(number)[1][values].T @ rows[values] / len(values)

    @shared
    def line(self, *numbers: int) -> Line | None:
        """The Markov form of these fields, if their factors can be exact. A count of `Neighbors` is kept
        as given."""
        if not isinstance(self.sparsity, Radius):
            return None
        return line_of(self.points, [(self.priors[f].kernel, self.fields[f].partials) for f in numbers])

    @shared
    def _factor(self, number: int) -> Factor | MarkovFactor:
        own = self.fields[number]
        if line := self.line(number):
            return line.factor(own.point_of_row, [own.weights], 0.0)
        plan = self.plan(self.cloud(number), 0).over_rows(self.own_point_of_row(number))
        covariance = self.rescaled(np.ones(len(self.fields)))._latent_covariance(number)
        return Factor.compact(covariance, plan, torch.zeros(len(plan), dtype=torch.float64))

    @functools.cached_property
    def prior(self) -> Prior:
        return Prior([self._factor(number) for number in range(len(self.fields))], self.scales.tolist())

    def covariance(self, x: Tensor, terms: Sequence[tuple[int, tuple[Partial, ...], ndarray]]) -> Covariance:
        """The covariance of rows at x, (n, d). Each row sums, over the `terms` (field, partials, weights
        (n, partials)), that field's weighted partials."""
        kernels, columns, dim = [], [x.double()], x.shape[1]
        for number, partials, weights in terms:
            own = self.priors[number]
            start = sum(part.shape[1] for part in columns)
            active = [*range(dim), *range(start, start + len(partials))]
            kernels.append(MeasurementKernel(own.kernel, [D(*each) for each in partials], active_dims=active))
            columns.append(torch.from_numpy(own.scale * weights))
        rows = torch.cat(columns, 1)
        centre = torch.from_numpy(np.pad(self._centre, (0, rows.shape[1] - dim)))
        return covariance_of(AdditiveKernel(*kernels), rows, centre=centre)

    def _latent_covariance(self, number: int, partials: tuple[Partial, ...] | None = None) -> Covariance:
        own = self.fields[number]
        partials = partials or own.partials
        weights = np.pad(own.weights, [(0, 0), (0, len(partials) - len(own.partials))])
        return self.covariance(torch.from_numpy(self.points[own.point_of_row]), [(number, partials, weights)])

    @functools.cached_property
    def _interpolators(self) -> dict[tuple[int, tuple[Partial, ...]], Interpolator]:
        return {}

    def interpolating(
        self, number: int, x: Tensor, operators: Sequence[D], centres: ndarray | None = None
    ) -> tuple[Interpolator, Query]:
        """What evaluates the operators of a field's g at x: len(operators) consecutive rows for a point.

        With `centres`, x comes in equal runs, each of which conditions on the neighbours of its centre.
        """
        own, (wanted, weights) = self.fields[number], expand(operators)
        partials = (*own.partials, *(partial for partial in wanted if partial not in own.partials))
        if (number, partials) not in self._interpolators:
            self._interpolators[number, partials] = Interpolator(
                self._latent_covariance(number, partials),
                (self.cloud(number).tree, self.own_point_of_row(number)),
                None,
                near=_NEAR[min(self.points.shape[1], 3) - 1],
                coarse=0,
            )
        placed = np.zeros((len(operators), len(partials)))
        placed[:, [partials.index(partial) for partial in wanted]] = weights
        terms = [(number, partials, np.tile(placed, (len(x), 1)))]
        covariance = self.covariance(x.repeat_interleave(len(operators), 0), terms)
        query = Query(covariance, self.in_metric(x.detach().double().numpy() if centres is None else centres))
        return self._interpolators[number, partials], query

    def evaluator(
        self,
        number: int,
        x: Tensor,
        operators: Sequence[D],
        *,
        centres: ndarray | None = None,
        is_reused: bool = False,
    ) -> Evaluator:
        """From all fields' latent rows, (rows, k), to one field's operators at x, (n, len(operators), k).

        One that `is_reused` keeps its weights, which take some hundred numbers for each result.
        """
        own_rows, (partials, weights) = slice(*self.starts[number : number + 2]), expand(operators)
        trend, basis = self.trend(number)
        trend_at_x = trend.rows(
            x.repeat_interleave(len(operators), 0), partials, np.tile(weights, (len(x), 1))
        )
        remainder: Callable[[Tensor], Tensor | float] = lambda _: 0.0  # noqa: E731
        if not self.fields[number].is_constant:
            interpolator, query = self.interpolating(number, x, operators, centres)
            remainder = (
                interpolator.at(query).of if is_reused else lambda own: interpolate(interpolator, own, query)
            )

        def evaluate(latent: Tensor) -> Tensor:
            own = latent[own_rows]
            fitted = self.fitted_trend(number, own)
            return (trend_at_x @ fitted + remainder(own - basis @ fitted)).unflatten(0, (len(x), -1))

        return evaluate

    @shared
    def _kernel_deviation(self, number: int) -> float:
        return float(self.priors[number].kernel(torch.from_numpy(self.points[:1]), diag=True).sqrt()) or 1.0

    @shared
    def is_blurring(self, number: int) -> bool:
        """Whether a field's kernel is so long that the nugget hides the differences of near values. Then its
        values and derivatives are tied only loosely, and a solution with fine detail can be far off."""
        own, axes = self.priors[number], tuple(range(len(self.metric)))
        parts = [part for _, part, _ in summands(own.kernel, active_axes(own.kernel, axes))]
        return not self.fields[number].is_constant and all(
            (nu := radial_smoothness(part)) is not None
            and float(part.lengthscale.min()) > discerning_lengthscale(nu, self.cloud(number).spacing)
            for part in parts
        )

    @functools.cached_property
    def deviations(self) -> ndarray:
        """Each field's standard deviation under its prior."""
        return self.scales * [self._kernel_deviation(number) for number in range(len(self.fields))]

    def amplitude(self, latent: Tensor) -> float:
        """The largest size of a field, in its prior's standard deviations."""
        return float((self.sizes(latent) / self.deviations).max())
