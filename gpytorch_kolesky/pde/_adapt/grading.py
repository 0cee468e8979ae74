"""How fine the points are, where: a base spacing, and seeds from which a smaller one grows."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._geometry import Spacing, graded

_SLOPE = (1 / 4, 1 / 4.5, 1 / 2.5)  # of the spacing, by dimension; a steeper one unsettles the stencils
ASKED = 0.8  # of a seed's size, so that the lattice's steps there are about that size


@dataclass(frozen=True)
class Grading:
    """A spacing function: h(x) = min(base, sizeᵢ + slope·|x − seedᵢ|).

    Attributes:
        base: the spacing far from every seed.
        seeds: (m, d).
        sizes: (m,), the spacing wanted at each.
        slope: how fast the spacing grows away from them.
    """

    base: float
    seeds: ndarray
    sizes: ndarray
    slope: float

    def with_seeds(self, seeds: ndarray, sizes: ndarray) -> "Grading":
        """With more seeds. Of several that are about as large, in one cell of that size, the smallest is
        kept."""
        seeds, sizes = np.concatenate([self.seeds, seeds]), np.concatenate([self.sizes, sizes])
        order = np.argsort(sizes, kind="stable")[: np.count_nonzero(sizes < self.base)]
        seeds, sizes = seeds[order], sizes[order]
        depths = np.floor(np.log2(self.base / sizes) + 0.01)
        cells = np.floor((seeds - seeds[:1]) / (self.base / 2.0**depths)[:, None] + 0.25)
        kept = np.unique(np.column_stack([cells, depths]), axis=0, return_index=True)[1]
        return replace(self, seeds=seeds[kept], sizes=sizes[kept])

    def scaled(self, factor: float) -> "Grading":
        """With the spacing multiplied by this everywhere."""
        return Grading(factor * self.base, self.seeds, factor * self.sizes, factor * self.slope)

    @property
    def spacing(self) -> Spacing:
        return graded(self.seeds, ASKED * self.sizes, self.slope)

    def sizes_at(self, x: ndarray) -> ndarray:
        return (self.spacing(x) / ASKED).clip(max=self.base)


def uniform(base: float, dim: int) -> Grading:
    return Grading(base, np.zeros((0, dim)), np.zeros(0), _SLOPE[dim - 1])
