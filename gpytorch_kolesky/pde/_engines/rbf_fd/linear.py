"""The scheme's equations, linearized at one iterate and factored."""

import functools

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._errors import ConvergenceError
from ..._problem.collocation.influence import Influence, influence_of
from ..._problem.collocation.system import System
from ..._problem.collocation.trend import split_trends
from ..._products import times
from .scheme import Scheme
from .viscosity import hyperviscosity

_ROUNDING = 1e-14  # of the size of an equation's terms
_PINNED = 1e-8  # a singular value of the pins' rows on the free trends, each of size 1
_SPANNING = 1e-3  # the least width over the length of some points whose values fix every linear trend
_SETTLED, _MOST_CORRECTIONS = 1e-2, 8  # of a response: its last relative change, and their number


class Linearized:
    """The matrix M = joins·F′·E + viscosity, bordered if the equations leave some trends free.

    Then they have a solution only if their data balance. So each free trend adds an unknown, a source of its
    own shape, and an equation: a pin, or else that the solution has no part along it. These come last.

    Attributes:
        matrix: M, without the border.
        free: (unknowns, free trends).
    """

    def __init__(
        self, scheme: Scheme, system: System, jacobian: sparse.csr_array, corrected: sparse.csr_array
    ) -> None:
        """`jacobian` is F′, and `corrected` has that of Kirchhoff's correction added, if there is one."""
        self.scheme, self.rows, self._system, self._jacobian = (
            scheme,
            scheme.joins @ jacobian,
            system,
            jacobian,
        )
        rows = self.rows if corrected is jacobian else scheme.joins @ corrected
        self.viscosity = hyperviscosity(scheme, system, self.rows, rows)
        self.matrix = whole = rows @ scheme.expansion + self.viscosity
        free = free_trends(scheme, system, jacobian)
        self.free = scheme.reading @ free
        if free.shape[1] or len(scheme.pins):
            if (directions := unpinned(scheme, jacobian, free)) is None:
                raise ConvergenceError(
                    'The conditions at given points overdetermine the solution. Pass method="gp".'
                )
            self._means = (scheme.volumes[:, None] * self.free @ directions.T).T
            is_equation = scheme.owners >= 0
            signs = np.where(self.matrix[np.arange(len(is_equation)), scheme.owners] < 0, -1.0, 1.0)
            self._sources = self.free[scheme.owners] * (is_equation * signs)[:, None]
            border = sparse.vstack([jacobian[scheme.pins] @ scheme.expansion, sparse.csr_array(self._means)])
            whole = sparse.block_array(
                [[self.matrix, sparse.csr_array(self._sources)], [border, None]], format="csr"
            )
        units = np.r_[np.where(scheme.is_value, 1.0, 1 / scheme.gaps), np.ones(free.shape[1])]
        self.lu = scheme.dissection.factored(whole, units)

    @functools.cached_property
    def influence(self) -> Influence:
        return influence_of(self._system, self._jacobian)

    @functools.cached_property
    def _sizes(self) -> sparse.csr_array:
        return abs(self.matrix)

    def misfit(self, residuals: ndarray, state: ndarray) -> ndarray:
        """What the bordered equations miss, where F is `residuals` and the unknowns and the sources are
        `state`."""
        unknowns, sources, own = (
            state[: len(self.free)],
            state[len(self.free) :],
            self.scheme.joins @ residuals,
        )
        own = own + self.viscosity @ unknowns if self.viscosity.nnz else own
        if not len(sources):
            return own
        return np.concatenate(
            [own + self._sources @ sources, residuals[self.scheme.pins], self._means @ unknowns]
        )

    def is_rounding(self, misfit: ndarray, state: ndarray) -> bool:
        """Whether every equation's misfit is within the rounding error of its terms."""
        size = len(self.free)
        return bool((np.abs(misfit[:size]) <= _ROUNDING * (self._sizes @ np.abs(state[:size]))).all())

    def response(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        """The latent rows e, (rows, k), with F′e = rhs, (residuals, k); or the transpose of that map."""
        scheme, size, border = self.scheme, len(self.free), self.free.shape[1]
        if not transposed:
            zero = np.zeros((size + border, rhs.shape[1]))
            return torch.from_numpy(scheme.expansion @ self.lu.solve(self.misfit(rhs.numpy(), zero))[:size])
        found = self.lu.solve(
            np.pad(scheme.expansion.T @ rhs.numpy(), [(0, border), (0, 0)]), transposed=True
        )
        result = scheme.joins.T @ found[:size]
        result[scheme.pins] = found[size : size + len(scheme.pins)]
        return torch.from_numpy(result)

    def corrected_response(self, jacobian: sparse.csr_array, residuals: Tensor) -> Tensor | None:
        """The latent rows e with jacobian·e = residuals, (residuals, k); None if they do not settle.

        In time these factors may be many steps old. Taken for the Jacobian, they would grow an error
        where the solution once was unstable, and damp it where it now is. So they only correct.
        """
        size, expansion, rhs = len(self.free), self.scheme.expansion, residuals.numpy()
        state = np.zeros((size + self.free.shape[1], rhs.shape[1]))
        for _ in range(_MOST_CORRECTIONS):
            change = self.lu.solve(self.misfit(jacobian @ (expansion @ state[:size]) - rhs, state))
            state -= change
            if (np.linalg.norm(change, axis=0) <= _SETTLED * np.linalg.norm(state, axis=0)).all():
                return torch.from_numpy(expansion @ state[:size])
        return None


def free_trends(scheme: Scheme, system: System, jacobian: sparse.csr_array) -> ndarray:
    """(latent rows, free): constants and rigid motions on which every equation vanishes."""
    fixed = {field for block in system.blocks for field in block.evolves}  # by a step, however stiff it is
    for number, (block, at) in enumerate(zip(system.blocks, system.points, strict=True)):
        if block.fixes is not None and system.starts[number] not in scheme.pins:
            x = scheme.space.in_metric(scheme.space.points[at])
            sizes = np.linalg.svd(x - x[0], compute_uv=False)
            fixed |= {block.fixes} if len(x) > x.shape[1] and sizes[-1] > _SPANNING * sizes[0] else set()
    if len(fixed) == len(scheme.space.fields):
        return np.zeros((jacobian.shape[1], 0))
    basis, dual = scheme.space.trends
    row_sizes = torch.from_numpy(scheme.space.row_sizes(scheme.space.coefficients(jacobian)))[:, None]
    by_residual = times(jacobian, basis), times(abs(jacobian), basis.abs()), row_sizes
    return split_trends(basis, dual, *(times(scheme.joins, each) for each in by_residual)).free.numpy()


def unpinned(scheme: Scheme, jacobian: sparse.csr_array, free: ndarray) -> ndarray | None:
    """The combinations, (left, free), of the `free` trends that the pins leave free; None if some pin fixes
    none, and so is one condition too many."""
    rows = jacobian[scheme.pins]
    _, sizes, directions = np.linalg.svd(rows @ free / np.abs(rows).sum(1)[:, None])
    return directions[len(scheme.pins) :] if np.count_nonzero(sizes > _PINNED) == len(scheme.pins) else None
