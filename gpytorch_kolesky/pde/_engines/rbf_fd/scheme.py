"""The square system of RBF-FD: as many equations as the stencils have unknowns."""

import functools
import weakref
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from scipy.spatial import KDTree
from torch import Tensor

from ...._differential import D, Partial
from ..._geometry import Domain
from ..._problem.collocation.space import Evaluator, FunctionSpace
from .lu.multifrontal import Dissection
from .space import StencilSpace
from .stencils.finite_volumes import with_finite_volumes
from .stencils.splines import TIGHT
from .stencils.stencils import Stencils, Weights, scaled_rows


@dataclass(frozen=True, eq=False)
class Scheme:
    """The latent rows are z = E·u, for the unknowns u of all the fields' stencils, field after field.

    Attributes:
        space: the fields, with their stencils.
        joins: (unknowns, residuals): each unknown's equation. It is one residual, or a periodic pair's sum.
        owners: (unknowns,), the value, at the same point, of the field whose equation that is; −1 if it is a
            boundary condition.
        pins: the residuals at given points, which fix constants that the other conditions leave free.
        edges: (m, 3) or empty, the points of inward edges around which finite volumes take over.
        form: what the choice of unknowns and equations rests on, to tell whether it suits other data.
    """

    space: StencilSpace
    joins: sparse.csr_array
    owners: ndarray
    pins: ndarray
    edges: ndarray
    form: tuple[ndarray, ...] = ()

    @functools.cached_property
    def fields(self) -> ndarray:
        """(unknowns,), the field of each."""
        counts = [len(own.point_of) for own in self.space.stencils]
        return np.repeat(np.arange(len(counts)), counts)

    @functools.cached_property
    def points(self) -> ndarray:
        """(unknowns,), where each is, among the space's points."""
        places = np.concatenate([field.point_of_row for field in self.space.fields])
        return places[self.reading.indices[self.reading.indptr[:-1]]]

    @functools.cached_property
    def gaps(self) -> ndarray:
        """(unknowns,), the spacing there."""
        return self.space.cloud().gaps[self.points]

    @functools.cached_property
    def is_value(self) -> ndarray:
        return np.concatenate([~own.directions.any(1) for own in self.space.stencils])

    @functools.cached_property
    def volumes(self) -> ndarray:
        """(unknowns,), the share of its field's domain that a value stands for; zero for a slope."""
        volumes = self.space.cloud().volumes[self.points] * self.is_value
        return volumes / np.bincount(self.fields, volumes)[self.fields]

    @functools.cached_property
    def reading(self) -> sparse.csr_array:
        """(unknowns, latent rows): picks the unknowns u out of z."""
        return _block_diagonal([own.reading for own in self.space.stencils])

    @property
    def expansion(self) -> sparse.csr_array:
        """E, (latent rows, unknowns): the RBF-FD weights."""
        return self._weights[0]

    @property
    def roughness(self) -> sparse.csr_array:
        """(unknowns, unknowns): each value less what its neighbours predict."""
        return self._weights[1]

    @functools.cached_property
    def differences(self) -> sparse.csr_array:
        """As `roughness`, but from the values at the very nearest points alone."""
        parts, weights = [], _Weights()
        for number, own in enumerate(self.space.stencils):
            plain = replace(
                own.of_values(self.space.value_rows(number)), spline=TIGHT[own.points.shape[1] - 1]
            )
            values = sparse.eye_array(len(own.point_of), format="csr")[own.starts[:-1]]
            parts.append(values.T @ weights.of(plain, own.points, ((),))[1] @ values)
        return _block_diagonal(parts)

    @functools.cached_property
    def _weights(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        expansions, roughnesses, weights = [], [], _Weights()
        for number, (field, stencils) in enumerate(zip(self.space.fields, self.space.stencils, strict=True)):
            own = self.space.points_of(number)
            y, (partials, chain) = (
                self.space.stretched(self.space.points[own]),
                self.space.by_y(field.partials),
            )
            by_partial, roughness = weights.of(stencils, y, partials)
            by_partial = self._conserving(field.domain, partials, stencils, by_partial, y)
            at = np.searchsorted(own, field.point_of_row)
            # A value that is an unknown is exactly that.
            values = scaled_rows(~np.any(stencils.directions, axis=1), stencils.reading)
            factors = field.weights @ chain * (values.sum(0) == 0)[:, None]
            row, partial = np.nonzero(factors)
            shape = len(at), len(partials) * len(own)
            combined = sparse.csr_array((factors[row, partial], (row, partial * len(own) + at[row])), shape)
            expansions.append(combined @ sparse.vstack(by_partial, "csr") + values.T.tocsr())
            roughnesses.append(values @ sparse.eye_array(len(own), format="csr")[at] @ roughness)
        return _block_diagonal(expansions), _block_diagonal(roughnesses)

    def unknowns_of(self, space: FunctionSpace, latent: Tensor) -> Tensor:
        """(unknowns, k): the fields that `latent`, (rows, k), stands for in a space on other points."""
        if (evaluators := self._evaluators.get(space)) is None:
            evaluators = []
            for number, stencils in enumerate(self.space.stencils):
                x = torch.from_numpy(self.space.points[self.points[self.fields == number]])
                directions = self.space.unstretched(stencils.directions)
                operators = [D(), *(D(axis) for axis in range(x.shape[1]) if directions.any())]
                weights = torch.from_numpy(np.c_[~directions.any(1), directions][:, : len(operators), None])
                evaluators.append((space.evaluator(number, x, operators, is_reused=True), weights))
            self._evaluators[space] = evaluators
        return torch.cat([(evaluate(latent) * weights).sum(1) for evaluate, weights in evaluators])

    @functools.cached_property
    def _evaluators(self) -> weakref.WeakKeyDictionary[FunctionSpace, list[tuple[Evaluator, Tensor]]]:
        return weakref.WeakKeyDictionary()

    @functools.cached_property
    def dissection(self) -> Dissection:
        """The order of elimination, which all factorizations on these points share."""
        return Dissection(self.space.stretched(self.space.points), self.points)

    def _conserving(
        self,
        domain: Domain | None,
        partials: tuple[Partial, ...],
        stencils: Stencils,
        weights: list[sparse.csr_array],
        x: ndarray,
    ) -> list[sparse.csr_array]:
        """The weights of a field's partials at x, with finite volumes around the edges where it has no
        unknowns."""
        if domain is None or not len(self.edges) or max(map(len, partials)) != 2:
            return weights

        def contains(points: ndarray) -> ndarray:
            return domain.contains(self.space.unstretched(points)).numpy()

        edges = self.space.stretched(self.edges)
        holes = edges[(KDTree(stencils.points).query(edges)[0] > 0) & contains(edges)]
        return with_finite_volumes(stencils, holes, contains, partials, weights, x) if len(holes) else weights


def _block_diagonal(blocks: list[sparse.csr_array]) -> sparse.csr_array:
    return blocks[0].tocsr() if len(blocks) == 1 else sparse.block_diag(blocks, "csr")


class _Weights:
    """`Stencils.weights`, found once for fields that are alike."""

    def __init__(self) -> None:
        self._known: list[tuple[Stencils, ndarray, tuple[Partial, ...], Weights]] = []

    def of(self, stencils: Stencils, x: ndarray, partials: tuple[Partial, ...]) -> Weights:
        for theirs, at, wanted, found in self._known:
            if wanted == partials and stencils.is_like(theirs) and np.array_equal(x, at):
                return found
        self._known.append((stencils, x, partials, stencils.weights(x, partials)))
        return self._known[-1][-1]
