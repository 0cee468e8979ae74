"""Kriging in small patches, under the polyharmonic kernel rᵐ and a polynomial trend.

That is a Matérn kernel of infinite lengthscale. It has no scale, so it suits any spacing.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from ....._compiled.lanes import scratch
from ....._compiled.threads import in_parallel, offsets
from ....._differential import Partial
from ....._sparsity.pattern import ranges
from .loops import AT_ONCE, ROWS, Derivatives, Patches, krige

# The precision of the trend's coefficients, by degree. Across a thin wall the points cannot fix them all.
_PRECISIONS = (0.0, 0.0, 1e-12, 1e-8)
# And at the highest, from cubics on. Beside a boundary a patch has too few rows of the lattice for that
# degree, and one point just off a row would fix it, with weights in the hundreds. A sound patch's weights
# change by 3e-5.
_HIGHEST = 1e-3


class Spline(NamedTuple):
    """The kernel's odd power m, the trend's degree, and the number of points in a patch."""

    power: int
    degree: int
    size: int


TIGHT = (Spline(3, 2, 5), Spline(3, 2, 13), Spline(3, 2, 19))  # by dimension: the least for quadratics


class Readings(NamedTuple):
    """m points, each of which is read from one of the patches.

    Attributes:
        patch_of: (m,), which.
        pointers: (m + 1,), where each point's entries begin.
        unknowns: for each entry, what it weighs.
    """

    patches: Patches
    patch_of: ndarray
    pointers: ndarray
    unknowns: ndarray

    @classmethod
    def of(cls, patches: Patches, patch_of: ndarray) -> "Readings":
        counts = np.diff(patches.starts)[patch_of]
        unknowns = patches.unknowns[ranges(patches.starts[patch_of], counts)]
        return cls(patches, patch_of, offsets(counts).astype(unknowns.dtype), unknowns)

    def matrix(self, weights: ndarray) -> sparse.csr_array:
        """(m, all unknowns), with these entries."""
        shape = len(self.patch_of), len(self.patches.places)
        return sparse.csr_array((weights, self.unknowns.copy(), self.pointers), shape)


def kriging_weights(
    spline: Spline, readings: Readings, x: ndarray, partials: tuple[Partial | None, ...]
) -> ndarray:
    """(partials, entries): the weights of each derivative at the points x, (m, d).

    In place of a derivative, None is the roughness: the patch's first value less what the rest predicts.
    """
    (patches, patch_of, pointers, unknowns), x = readings, np.ascontiguousarray(x)
    table, sizes = _derivatives(spline, x.shape[1], partials), np.diff(patches.starts)
    by_patch, first = np.argsort(patch_of), offsets(np.bincount(patch_of, minlength=len(sizes)))
    weights, whole = np.empty((len(partials), len(unknowns))), sizes.max(initial=0) + len(table.monomials)
    rows = (whole, whole, *[max(AT_ONCE, len(partials))] * 2, ROWS + table.orders.max() + 2)
    in_parallel(
        lambda start, stop, work: krige(
            patches, table, x, by_patch, first, pointers, start, stop, *work, weights
        ),
        whole**3 / 10 * np.arange(len(first)) + whole**2 / 4 * len(partials) * first,
        lambda: (*(scratch(own, whole + 1) for own in rows), np.empty(whole, np.int64)),
    )
    return weights


@functools.cache
def _derivatives(spline: Spline, dim: int, partials: tuple[Partial | None, ...]) -> Derivatives:
    every = itertools.product(range(spline.degree + 1), repeat=dim)
    monomials = np.array([each for each in every if sum(each) <= spline.degree])
    terms, factors, of_trend = [], [], np.zeros((len(partials), len(monomials)))
    counts = np.array([[(own or ()).count(axis) for axis in range(dim)] for own in partials])
    for number, partial in enumerate(partials):
        if partial is not None:
            of_trend[number] = [math.prod(map(math.perm, own, counts[number])) for own in monomials]
            for weight, further in enumerate(np.eye(dim + 1, dim, -1, int)):
                for factor, lowered, powers in _of_kernel(spline.power, counts[number] + further):
                    terms.append((number, weight, lowered, *powers))
                    factors.append(-factor if weight else factor)
    precisions = np.take(_PRECISIONS, degrees := monomials.sum(1), mode="clip")
    return Derivatives(
        spline.power,
        monomials,
        np.where((degrees >= max(spline.degree, 3)) & (dim > 1), _HIGHEST, precisions),
        np.array([-1 if own is None else len(own) for own in partials]),
        np.array(terms, np.int64).reshape(-1, 3 + dim),
        np.array(factors, float),
        of_trend,
        (monomials - counts[:, None]).clip(0),
    )


def _of_kernel(power: int, counts: ndarray) -> Iterator[tuple[float, int, list[int]]]:
    """The derivative of rᵐ, `counts` times along each axis, as a sum of terms c·r^(m − 2k)·xᵉ: each c, k and
    e.

    Each pair of derivatives along one axis may act on r and then on the factor x that the first brought.
    """
    for pairs in itertools.product(*(range(count // 2 + 1) for count in counts)):
        lowered = int(counts.sum()) - sum(pairs)
        ways = (math.perm(n, 2 * k) / (math.factorial(k) * 2**k) for n, k in zip(counts, pairs, strict=True))
        factor = math.prod(ways) * math.prod(power - 2 * done for done in range(lowered))
        yield factor, lowered, list(counts - 2 * np.array(pairs))
