"""Repeated rows, merged exactly: their weighted mean says all that they say about the function."""

import functools

from numpy import ndarray
from torch import Tensor

from ..._factor.covariance import Covariance, index_on
from ..._sparsity.plan import Layout
from ..problem import Problem

Repeats = tuple[ndarray, ndarray]  # one of each set of identical rows, and each row's set


class Merged:
    """The problem's distinct rows. Without this, a row's nearest neighbours would be its own copies."""

    def __init__(self, problem: Problem, repeats: Repeats | None) -> None:
        self.problem, self.repeats, self.has_grad = problem, repeats, problem.has_grad
        self.covariance: Covariance = problem.covariance
        self.noise = problem.noise
        if repeats is not None:
            self._sets = index_on(repeats[1], self.noise.device)
            self._precisions = 1 / (problem.noise + problem.least_noise())[:, None]
            self.covariance = problem.covariance.take(repeats[0])
            self.noise = 1 / self._sums(self._precisions)[:, 0]

    @functools.cached_property
    def layout(self) -> Layout:
        layout = self.problem.layout()
        return layout if self.repeats is None else layout.take(self.repeats[0])

    @functools.cached_property
    def x(self) -> Tensor:
        """Each row's input."""
        inputs = self.problem.inputs_of_rows
        return self.problem.x[
            index_on(inputs if self.repeats is None else inputs[self.repeats[0]], self.noise.device)
        ]

    def _sums(self, vectors: Tensor) -> Tensor:
        return vectors.new_zeros(len(self.covariance), vectors.shape[1]).index_add(0, self._sets, vectors)

    def means(self, vectors: Tensor) -> Tensor:
        """(distinct rows, k): the vectors' precision-weighted means over each set of repeats."""
        return (
            vectors if self.repeats is None else self._sums(self._precisions * vectors) * self.noise[:, None]
        )

    def within(self, vectors: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """What the scatter about the means adds to the quadratic form and to the log-determinant."""
        if self.repeats is None:
            return 0.0, 0.0
        return self.scatter(vectors).square().sum(0), -self._precisions.log().sum() - self.noise.log().sum()

    def scatter(self, vectors: Tensor) -> Tensor:
        """Each row's distance from the mean of its repeats, in deviations of its noise. Empty if none."""
        if self.repeats is None:
            return vectors[:0]
        return self._precisions.sqrt() * (vectors - self.means(vectors)[self._sets])
