"""The unknowns: each field's latent rows at its points, and their prior."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sparse
import torch
from gpytorch.kernels import AdditiveKernel
from numpy import ndarray
from torch import Tensor

from ..._compiled.threads import offsets
from ..._differential import D, Partial, expand
from ..._factor.covariance import Covariance, covariance_of
from ..._factor.markov import MarkovFactor
from ..._factor.sparse_cholesky import Factor
from ..._kernels.layout import metric_of
from ..._kernels.measurement import MeasurementKernel
from ..._kernels.structure import active_axes, radial_smoothness, summands
from ..._posterior.conditioning import Prior
from ..._posterior.interpolation import Interpolator, Query
from ..._posterior.uncertainty import interpolate
from ..._sparsity.options import Radius, Sparsity
from .._stencils.stencils import Stencils
from .cloud import Cloud
from .field import Field
from .kernels import discerning_lengthscale
from .line import Line, line_of
from .trend import Trend

_NEAR = (12, 30, 60)  # by dimension: the points that an evaluation conditions on
_ROUNDING = 1e-7  # of a field's offset: a solve does not resolve a smaller variation
Value = TypeVar("Value")


def _shared(method: Callable[..., Value]) -> Callable[..., Value]:
    """Caches what does not depend on the fields' scales, for all the rescaled copies of a space."""

    @functools.wraps(method)
    def cached(self: "FunctionSpace", *arguments: Any) -> Value:
        key = method.__name__, *arguments
        if key not in self._cache:
            with torch.inference_mode(False), torch.no_grad():
                self._cache[key] = method(self, *arguments)
        return self._cache[key]

    return cached


@dataclass(frozen=True, eq=False)
class FunctionSpace:
    """Independent Gaussian fields. Their latent rows z, field after field, are Hβ + g, where the trends'
    coefficients β have a flat prior, and g has the covariance K: one sparse factor for each field.

    Attributes:
        names: the fields' names; empty for the one field of a scalar problem.
        points: (n, d). A field has rows at all of them, or at those of its own part.
        stages: (n,), each point's stage in the maximin order.
        fields: each one's prior and latent rows.
        sparsity: of the factors.
    """

    names: tuple[str, ...]
    points: ndarray
    stages: ndarray
    fields: tuple[Field, ...]
    sparsity: Sparsity
    _cache: dict[tuple, Any] = field(default_factory=dict, init=False)

    def rescaled(self, scales: ndarray) -> "FunctionSpace":
        """With other scales for the fields. Nothing is factored again."""
        fields = (replace(each, scale=float(scale)) for each, scale in zip(self.fields, scales, strict=True))
        other = replace(self, fields=tuple(fields))
        object.__setattr__(other, "_cache", self._cache)
        return other

    @functools.cached_property
    def starts(self) -> ndarray:
        """Where each field's latent rows begin."""
        return offsets(np.array([len(each.weights) for each in self.fields]))

    @functools.cached_property
    def scales(self) -> ndarray:
        return np.array([each.scale for each in self.fields])

    @property
    def stencils(self) -> list[Stencils]:
        """Of all the fields, or of none."""
        return [each.stencils for each in self.fields if each.stencils is not None]

    @functools.cached_property
    def metric(self) -> ndarray:
        """(d,): the kernels' weight for each axis."""
        fields = [each for each in self.fields if not each.is_constant] or self.fields
        metric = np.max([metric_of(each.kernel, self.points.shape[1]) for each in fields], 0)
        return np.where(metric > 0, metric, 1.0)

    @functools.cached_property
    def _centre(self) -> ndarray:
        return self.points.mean(0)

    def in_metric(self, points: ndarray) -> ndarray:
        return (points - self._centre) * self.metric

    @_shared
    def value_rows(self, number: int) -> ndarray:
        """Among a field's own rows."""
        return np.flatnonzero(np.diff(self.fields[number].point_of_row, prepend=-1))

    def points_of(self, number: int) -> ndarray:
        """A field's points, as indices."""
        return self.fields[number].point_of_row[self.value_rows(number)]

    def _own_point_of_row(self, number: int) -> ndarray:
        """Among the field's own points."""
        return np.cumsum(np.diff(self.fields[number].point_of_row, prepend=-1) != 0) - 1

    def value_rows_at(self, number: int, points: ndarray) -> ndarray:
        """Among all latent rows, a field's values at some of its points."""
        return self.starts[number] + np.searchsorted(self.fields[number].point_of_row, points)

    @_shared
    def cloud(self, number: int | None = None) -> Cloud:
        """Of one field's points, or of all."""
        own = np.arange(len(self.points)) if number is None else self.points_of(number)
        if number is not None and len(own) == len(self.points):
            return self.cloud()
        return Cloud(self.in_metric(self.points[own]), self.stages[own], self.sparsity)

    @_shared
    def trend(self, number: int) -> tuple[Trend, Tensor]:
        """A field's trend, and its basis at the field's latent rows: its block of H."""
        own = self.fields[number]
        trend = Trend(self.points[self.points_of(number)], own.degree)
        return trend, trend.rows(torch.from_numpy(self.points[own.point_of_row]), own.partials, own.weights)

    @functools.cached_property
    def trends(self) -> tuple[Tensor, Tensor]:
        """H, (latent rows, terms), in units of the fields' scales; and the matrix whose transpose gives the
        coefficients of the least-squares fit to the values."""
        bases, duals = [], []
        for number, scale in enumerate(self.scales):
            basis, values = self.trend(number)[1], self.value_rows(number)
            bases.append(scale * basis)
            duals.append(torch.zeros_like(basis))
            duals[-1][values] = basis[values] / (scale * len(values))
        return torch.block_diag(*bases), torch.block_diag(*duals)

    def fitted_trend(self, number: int, rows: Tensor) -> Tensor:
        """The coefficients, (terms, k), of the least-squares fit to the values in a field's rows."""
        values = torch.from_numpy(self.value_rows(number))
        return self.trend(number)[1][values].T @ rows[values] / len(values)

    @_shared
    def line(self, *numbers: int) -> Line | None:
        """Of these fields, if their factors can be exact. A count of `Neighbors` is kept as given."""
        if not isinstance(self.sparsity, Radius):
            return None
        return line_of(self.points, [self.fields[number] for number in numbers])

    @_shared
    def _factor(self, number: int) -> Factor | MarkovFactor:
        own = self.fields[number]
        if line := self.line(number):
            return line.factor(own.point_of_row, [own.weights], 0.0)
        plan = self.cloud(number).plan().over_rows(self._own_point_of_row(number))
        return Factor.of(self.rescaled(np.ones(len(self.fields)))._latent_covariance(number), plan)

    @functools.cached_property
    def prior(self) -> Prior:
        factors = [(self._factor(number), scale) for number, scale in enumerate(self.scales)]
        return Prior([own if scale == 1 else own.scaled(scale) for own, scale in factors])

    def coefficients(self, rows: sparse.csr_array) -> list[ndarray]:
        """By field, the weights on its partials of these combinations of latent rows."""
        if len(self.fields) == 1:
            return [rows @ self.fields[0].weights]
        spans = zip(self.fields, itertools.pairwise(self.starts), strict=True)
        return [rows[:, start:stop] @ each.weights for each, (start, stop) in spans]

    def partial_sizes(self, length: Callable[[Cloud], Any]) -> list[ndarray]:
        """By field, the sizes of its partials if it has its own scale and varies over some length: one,
        which gives (partials,), or one for each of some rows."""
        sizes = []
        for number, each in enumerate(self.fields):
            in_metric, orders = self._partials_in_metric(number)
            sizes.append(each.scale * in_metric / np.asarray(length(self.cloud(number)))[..., None] ** orders)
        return sizes

    @_shared
    def _partials_in_metric(self, number: int) -> tuple[ndarray, ndarray]:
        partials = self.fields[number].partials
        return np.array([self.metric[list(each)].prod() for each in partials]), np.array(
            [*map(len, partials)]
        )

    def at_length(self, coefficients: list[ndarray], length: Callable[[Cloud], Any]) -> list[ndarray]:
        """The coefficients, as they weigh on such fields."""
        return [own * sizes for own, sizes in zip(coefficients, self.partial_sizes(length), strict=True)]

    def covariance(self, x: Tensor, terms: Sequence[tuple[int, tuple[Partial, ...], ndarray]]) -> Covariance:
        """Of rows at x that sum, over terms (field, partials, weights), the weighted partials of a field."""
        kernels, columns, dim = [], [x.double()], x.shape[1]
        for number, partials, weights in terms:
            own = self.fields[number]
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
                (self.cloud(number).tree, self._own_point_of_row(number)),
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
    ) -> Callable[[Tensor], Tensor]:
        """From all fields' latent rows, (rows, k), to one field's operators at x, (n, len(operators), k).

        One that `is_reused` keeps its weights, which take some hundred numbers for each result.
        """
        own_rows, (partials, weights) = slice(*self.starts[number : number + 2]), expand(operators)
        if stencils := self.fields[number].stencils:
            return lambda latent: torch.from_numpy(weights) @ stencils.evaluate(x, partials, latent[own_rows])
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

    def values_of(self, latent: Tensor) -> list[Tensor]:
        """Each field's values at its points, (n, k), without a graph."""
        return [torch.from_numpy(own) for own in self._values(latent)]

    def _values(self, latent: Tensor) -> Iterator[ndarray]:
        for number, start in enumerate(self.starts[:-1]):
            yield latent.detach().numpy()[start:].take(self.value_rows(number), 0)

    @_shared
    def _kernel_deviation(self, number: int) -> float:
        return float(self.fields[number].kernel(torch.from_numpy(self.points[:1]), diag=True).sqrt()) or 1.0

    @_shared
    def is_blurring(self, number: int) -> bool:
        """Whether a field's kernel is so long that the nugget hides the differences of near values. Then its
        values and derivatives are tied only loosely, and a solution with fine detail can be far off."""
        own, axes = self.fields[number], tuple(range(len(self.metric)))
        parts = [part for _, part, _ in summands(own.kernel, active_axes(own.kernel, axes))]
        return not own.is_constant and all(
            (nu := radial_smoothness(part)) is not None
            and float(part.lengthscale.min()) > discerning_lengthscale(nu, self.cloud(number).spacing)
            for part in parts
        )

    @functools.cached_property
    def deviations(self) -> ndarray:
        """Each field's standard deviation under its prior."""
        return self.scales * [self._kernel_deviation(number) for number in range(len(self.fields))]

    def _with_levels(self, latent: Tensor) -> Iterator[tuple[ndarray, float]]:
        for own, values in zip(self.fields, self._values(latent), strict=True):
            yield values, float(values.mean()) if own.degree >= 0 and not own.is_constant else 0.0

    def roundings(self, latent: Tensor) -> ndarray:
        """The least variation that each field's offset leaves room for."""
        return _ROUNDING * np.abs([level for _, level in self._with_levels(latent)])

    def sizes(self, latent: Tensor) -> ndarray:
        """How far each field strays from its mean, or from zero if it has no trend or is a constant."""
        pairs = self._with_levels(latent)
        return np.array([max(np.abs(own - level).max(), _ROUNDING * abs(level)) for own, level in pairs])

    def amplitude(self, latent: Tensor) -> float:
        """The largest size of a field, in its prior's standard deviations."""
        return float((self.sizes(latent) / self.deviations).max())
