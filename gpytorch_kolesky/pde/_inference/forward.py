"""The readings, and the map G from the unknowns to them, as the fit sees it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from .._adapt.resolution import Resolution
from .._geometry import quadrature
from .._problem.blocks import describe
from .._problem.collocation.space import Evaluator, FunctionSpace
from .._problem.conditions import Observations, bounds_of
from .._products import times
from .._solution.extent import covers
from .elimination import Elimination
from .statistics.series import Series

Chosen = tuple[Series, ndarray]  # some terms of a series
_ACROSS = 16  # spacings of the quadrature across a region whose mean was read


class Readings:
    """One `Observations`, as weighted sums of an operator of one field at some points.

    Attributes:
        source: the user's object.
        values: (m,), and `noise` their given variances, both without a graph.
        x: the points, (n, d).
        means: (m, n), from the values there to the readings.
        series: the unknown that was read; None if it is the state's field `number`.
    """

    def __init__(self, source: Observations, elimination: Elimination) -> None:
        self.source, self.operator, number = (
            source,
            source._read,
            source._field_number(elimination.unknowns.names),
        )
        self.values, self.noise = source._values.detach().cpu(), source._noise.detach().cpu()
        self.series = elimination.series.get(number)
        self.number = elimination.state_numbers.index(number) if self.series is None else -1
        self.x, self.means = (
            source._x.detach().cpu().double(),
            sparse.eye_array(len(self.values), format="csr"),
        )
        if source._regions:
            rules = [
                quadrature(own, float(np.ptp(bounds_of(own), axis=0).max()) / _ACROSS)
                for own in source._regions
            ]
            self.x = torch.from_numpy(np.concatenate([rule[0] for rule in rules]))
            self.means = sparse.block_diag([rule[1][None] / rule[1].sum() for rule in rules], "csr")

    def of_state(self, space: FunctionSpace, rows: ndarray | slice = slice(None)) -> Evaluator:
        """The map from the state's latent rows, (rows, k), to some of these readings, (m, k)."""
        means = self.means[rows]
        if self.series is not None:
            return lambda latent: latent.new_zeros(means.shape[0], latent.shape[1])
        used = np.unique(means.indices)
        if self.x.shape[1] != space.points.shape[1]:
            raise ValueError(
                f"The conditions must have points of one dimension, but Observations has {self.x.shape[1]}."
            )
        if len(outside := used[~covers(space, self.number, self.x[used].numpy())]):
            raise ValueError(
                f"{len(outside)} points of Observations lie outside the domain, the first at "
                f"{describe(self.x[outside[0]])}. Check their units."
            )
        evaluate, means = (
            space.evaluator(self.number, self.x[used], [self.operator], is_reused=True),
            means[:, used],
        )
        return lambda latent: times(means, evaluate(latent)[:, 0])

    def of_unknowns(self) -> Tensor:
        """(m,): these readings if they are of an unknown, and otherwise zero."""
        return (
            0 * self.values if self.series is None else times(self.means, self.series(self.x, self.operator))
        )

    def of_terms(self, series: Series, terms: ndarray) -> Tensor:
        """(m, len(terms)): the derivative of `of_unknowns` by some terms' weights."""
        if series is not self.series:
            return self.values.new_zeros(len(self.values), len(terms))
        return times(self.means, series.basis.at(self.x, self.operator, terms))


class Forward(ABC):
    """Solves for the state at the series' present weights. Readings are listed set after set.

    Attributes:
        resolution: the points, which change only in `adapt` and `renew`.
        error: the state's relative error, as of the last `adapt`.
    """

    resolution: Resolution
    error: float

    def __init__(self, elimination: Elimination, observations: Sequence[Observations]) -> None:
        self.elimination, self.readings = elimination, [Readings(own, elimination) for own in observations]

    def _of_unknowns(self) -> Tensor:
        return torch.cat([own.of_unknowns() for own in self.readings])

    def _of_terms(self, chosen: Sequence[Chosen]) -> Tensor:
        return torch.cat([torch.cat([own.of_terms(*each) for each in chosen], 1) for own in self.readings])

    @abstractmethod
    def adapt(self, accuracy: float) -> tuple[Tensor, Tensor]:
        """Refine until the state is this accurate: G, (m,), and about the size of its error at each
        reading."""

    @abstractmethod
    def predict(self) -> Tensor:
        """G, (m,), on the points and steps of the last `adapt`. Raises ConvergenceError if the solve
        fails."""

    @abstractmethod
    def sensitivities(self, chosen: Sequence[Chosen]) -> tuple[Tensor, list[Tensor]]:
        """The derivatives by these terms' weights, as of the last `adapt`: G's, (m, k), and those of each
        returned state's latent rows, (rows, k) in float32."""

    @abstractmethod
    def discretization_error(self) -> Tensor:
        """(m,): an estimate of G's error, with its signs."""

    @abstractmethod
    def renew(self) -> None:
        """Choose the points and the engine's defaults anew, since the coefficients have changed much."""
