"""How much each field weighs in each equation, which compares fields whatever their units."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import structural_rank

from ..blocks import INSIDE
from .system import System

_LENGTH = 0.2  # of a field's width: the length over which it is taken to vary
_LEAST = 0.1  # of the size at which a field matters. Below that, its equations would overdetermine the others
_NEGLIGIBLE = 1e-9  # of that size, for a field that has an equation of its own
_TIE = 1e-6  # settles ties between assignments, which rounding would settle by the units


class Influence(NamedTuple):
    """How much each field weighs in each kind of equation, that is, in each output of each block.

    Attributes:
        of_fields: (kinds, fields), the mean size of the terms of a field of size 1.
        is_inside: (kinds,), False for a boundary condition or an observation.
        noise: (kinds,), the mean standard deviation.
        owners: for each field, the equation that determines it; empty unless there is one for each.
    """

    of_fields: ndarray
    is_inside: ndarray
    noise: ndarray
    owners: ndarray

    def least_sizes(self, sizes: ndarray) -> ndarray:
        """For each field, the size below which it is too small to be told from zero by the equations."""
        is_coupled, least = np.count_nonzero(self.of_fields, axis=1) > 1, np.zeros(len(sizes))
        for _ in self.owners:
            for field, kind in enumerate(self.owners):
                terms = self.of_fields[kind] * np.maximum(sizes, least)
                least[field] = _LEAST * terms.max() / self.of_fields[kind, field]
        everywhere, coupled = (self.matching(sizes, own) for own in (is_coupled | self.is_inside, is_coupled))
        return np.max([least, _LEAST * everywhere, _NEGLIGIBLE * coupled], 0)

    def matching(self, sizes: ndarray, kinds: ndarray, data: ndarray | float = 0.0) -> ndarray:
        """For each field, the least size at which it matches the largest term of one of these equations, or
        zero if they have none."""
        largest = np.maximum((self.of_fields * sizes).max(1), data)[kinds, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(largest > 0, largest / self.of_fields[kinds], np.inf).min(0, initial=np.inf)
        return np.where(np.isfinite(ratios), ratios, 0.0)

    def of_single_fields(self, data: ndarray) -> ndarray:
        """For each field, the largest size that these data give it through a condition on it alone."""
        is_single = (np.count_nonzero(self.of_fields, axis=1) == 1) & ~self.is_inside
        own = self.of_fields[is_single]
        return (data[is_single, None] / np.where(own > 0, own, np.inf)).max(0, initial=0.0)


def influence_of(system: System, jacobian: sparse.csr_array) -> Influence:
    """The `Influence` of the fields on the equations whose derivative is `jacobian`, (residuals, latent
    rows)."""
    space = system.space
    weighed = space.at_length(space.coefficients(jacobian), lambda cloud: _LENGTH * cloud.width)
    sizes = np.column_stack([np.abs(own).sum(1) for own in weighed]) / space.scales
    kinds = np.repeat([(b.stage == INSIDE, b.copy_of is None) for b in system.blocks], system.outputs, 0)
    of_fields, equations = system.means(sizes), np.flatnonzero(kinds.all(1))
    noise = system.means(system.noise.detach().sqrt().numpy())
    return Influence(of_fields, kinds[:, 0], noise, equations[_assignment(of_fields[equations])])


def _assignment(weights: ndarray) -> ndarray:
    """For each column a row of its own, such that the product of their weights is largest, as no units
    change. Empty if there is none."""
    ranks = np.arange(len(weights))
    if weights.shape[0] != weights.shape[1] or structural_rank(sparse.csr_array(weights)) < len(weights):
        return ranks[:0]
    with np.errstate(divide="ignore"):
        return linear_sum_assignment(-np.log(weights.T) - _TIE * np.outer(ranks, ranks))[1]
