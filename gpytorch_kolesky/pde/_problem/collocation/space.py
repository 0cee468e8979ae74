"""The unknowns of a problem on points: each field's latent rows, whichever engine will find them."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._compiled.threads import offsets
from ...._differential import D, Partial, combine, expand
from .cloud import PointCloud, middle_length
from .rows import FieldRows
from .trend import Trend

_ROUNDING = 1e-7  # of a field's offset: a solve does not resolve a smaller variation
Value = TypeVar("Value")
Evaluator = Callable[[Tensor], Tensor]


def shared(method: Callable[..., Value]) -> Callable[..., Value]:
    """Caches what does not depend on the fields' scales, for all the rescaled copies of a space."""

    @functools.wraps(method)
    def cached(self: "CollocationSpace", *arguments: Any) -> Value:
        key = method.__name__, *arguments
        if key not in self._cache:
            with torch.inference_mode(False), torch.no_grad():
                self._cache[key] = method(self, *arguments)
        return self._cache[key]

    return cached


@dataclass(frozen=True, eq=False)
class CollocationSpace:
    """The fields' latent rows z, field after field: their values and derivatives at the points.

    Attributes:
        names: the fields' names; empty for the one field of a scalar problem.
        points: (n, d). A field has rows at all of them, or at those of its own part.
        stages: (n,), `BOUNDARY` or `INSIDE` for each point.
        fields: each one's rows.
        stretch: A, (d, d), if the solver laid the points evenly in y = x·A.
    """

    names: tuple[str, ...]
    points: ndarray
    stages: ndarray
    fields: tuple[FieldRows, ...]
    stretch: ndarray | None = field(default=None, kw_only=True)
    _cache: dict[tuple, Any] = field(default_factory=dict, init=False)

    @functools.cached_property
    def scales(self) -> ndarray:
        """(fields,): the size that each field is taken to have, in its own units."""
        return np.ones(len(self.fields))

    @functools.cached_property
    def metric(self) -> ndarray:
        """(d,): the weight of each axis in a distance."""
        return np.ones(self.points.shape[1]) if self.stretch is None else np.linalg.norm(self.stretch, axis=1)

    def trend_degree(self, number: int) -> int | None:
        """The degree of the polynomials that may be added to a field at no cost; None if its mean is zero."""
        return 0 if self.fields[number].is_constant else 1

    @functools.cached_property
    def starts(self) -> ndarray:
        """Where each field's latent rows begin."""
        return offsets(np.array([len(each.weights) for each in self.fields]))

    @functools.cached_property
    def _centre(self) -> ndarray:
        return self.points.mean(0)

    def in_metric(self, points: ndarray) -> ndarray:
        centred = points - self._centre
        return centred * self.metric if self.stretch is None else centred @ self.stretch

    def stretched(self, x: ndarray) -> ndarray:
        """Points or directions, (..., d), in y."""
        return x if self.stretch is None else x @ self.stretch

    def unstretched(self, y: ndarray) -> ndarray:
        return y if self.stretch is None else y @ np.linalg.inv(self.stretch)

    def by_y(self, partials: Sequence[Partial]) -> tuple[tuple[Partial, ...], ndarray]:
        """The partials by y that make up these by x, and the weights, (by x, by y), of the chain rule."""
        if (stretch := self.stretch) is None:
            return tuple(partials), np.eye(len(partials))
        chains = ((own, itertools.product(range(len(stretch)), repeat=len(own))) for own in partials)
        return expand(
            [
                combine((tuple(sorted(b)), math.prod(map(stretch.item, a, b))) for b in ways)
                for a, ways in chains
            ]
        )

    @shared
    def value_rows(self, number: int) -> ndarray:
        """(field's points,): where a field's values are among its own rows."""
        return np.flatnonzero(np.diff(self.fields[number].point_of_row, prepend=-1))

    def points_of(self, number: int) -> ndarray:
        """A field's points, as indices."""
        return self.fields[number].point_of_row[self.value_rows(number)]

    def own_point_of_row(self, number: int) -> ndarray:
        """(field's rows,): the point of each, counted among the field's own points."""
        return np.cumsum(np.diff(self.fields[number].point_of_row, prepend=-1) != 0) - 1

    def value_rows_at(self, number: int, points: ndarray) -> ndarray:
        """Where a field's values at some of its points are among all latent rows."""
        return self.starts[number] + np.searchsorted(self.fields[number].point_of_row, points)

    @shared
    def cloud(self, number: int | None = None) -> PointCloud:
        """One field's points, or all, in the metric."""
        own = np.arange(len(self.points)) if number is None else self.points_of(number)
        if number is not None and len(own) == len(self.points):
            return self.cloud()
        return PointCloud(self.in_metric(self.points[own]), self.stages[own])

    @shared
    def trend(self, number: int) -> tuple[Trend, Tensor]:
        """A field's trend, and its basis at the field's latent rows: its block of H."""
        own = self.fields[number]
        trend = Trend(self.points[self.points_of(number)], self.trend_degree(number))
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

    def coefficients(self, rows: sparse.csr_array) -> list[ndarray]:
        """By field, the weights on its partials of these combinations of latent rows."""
        if len(self.fields) == 1:
            return [rows @ self.fields[0].weights]
        spans = zip(self.fields, itertools.pairwise(self.starts), strict=True)
        return [rows[:, start:stop] @ each.weights for each, (start, stop) in spans]

    def partial_sizes(self, length: Callable[[PointCloud], Any]) -> list[ndarray]:
        """By field, the sizes of its partials if it has its own scale and varies over some length: one,
        which gives (partials,), or one for each of some rows."""
        sizes = []
        for number in range(len(self.fields)):
            in_metric, orders = self._partials_in_metric(number)
            sizes.append(
                self.scales[number] * in_metric / np.asarray(length(self.cloud(number)))[..., None] ** orders
            )
        return sizes

    @shared
    def _partials_in_metric(self, number: int) -> tuple[ndarray, ndarray]:
        partials = self.fields[number].partials
        return np.array([self.metric[list(each)].prod() for each in partials]), np.array(
            [*map(len, partials)]
        )

    def at_length(self, coefficients: list[ndarray], length: Callable[[PointCloud], Any]) -> list[ndarray]:
        """The `coefficients`, each multiplied by the size of its partial on a field that varies over this
        length."""
        return [own * sizes for own, sizes in zip(coefficients, self.partial_sizes(length), strict=True)]

    def row_sizes(self, coefficients: list[ndarray]) -> ndarray:
        """(rows,): the size of each combination's terms, on fields that vary over a middling length."""
        return np.abs(np.hstack(coefficients)) @ np.concatenate(self.partial_sizes(middle_length))

    def unit(self, number: int) -> Tensor:
        """The latent rows, (rows, 1), in which one field is 1 everywhere and the others are 0."""
        unit = torch.zeros(self.starts[-1], 1, dtype=torch.float64)
        unit[self.starts[number] + self.value_rows(number)] = 1.0
        return unit

    def values_of(self, latent: Tensor) -> list[Tensor]:
        """Each field's values at its points, (n, k), without a graph."""
        return [torch.from_numpy(own) for own in self._values(latent)]

    def _values(self, latent: Tensor) -> Iterator[ndarray]:
        for number, start in enumerate(self.starts[:-1]):
            yield latent.detach().numpy()[start:].take(self.value_rows(number), 0)

    def _with_levels(self, latent: Tensor) -> Iterator[tuple[ndarray, float]]:
        for number, values in enumerate(self._values(latent)):
            has_level = self.trend_degree(number) is not None and not self.fields[number].is_constant
            yield values, float(values.sum()) / values.size if has_level else 0.0

    def roundings(self, latent: Tensor) -> ndarray:
        """The least variation that each field's offset leaves room for."""
        return _ROUNDING * np.abs([level for _, level in self._with_levels(latent)])

    def sizes(self, latent: Tensor) -> ndarray:
        """How far each field strays from its mean, or from zero if it has no trend or is a constant."""
        pairs = self._with_levels(latent)
        return np.array([max(np.abs(own - level).max(), _ROUNDING * abs(level)) for own, level in pairs])


class FunctionSpace(CollocationSpace, ABC):
    """Latent rows together with an engine's way to interpolate between them."""

    @abstractmethod
    def evaluator(
        self, number: int, x: Tensor, operators: Sequence[D], *, is_reused: bool = False
    ) -> Evaluator:
        """The linear map from latent rows, (rows, k), to one field's operators at x, (n, len(operators), k).

        One that `is_reused` keeps its weights, which take up to some hundred numbers for each result.
        """
