"""A field's trend: the polynomials that its prior leaves free."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...._differential import Partial

_MOST_TERMS = 35  # the degree is lowered to stay within this, since each term costs a sweep of the factor
_FREE = 1e-9  # a trend is free if the measurements' terms cancel on it to this share of their sizes
_SPANNED = 1e-6  # what is left, at the points, of a monomial that lower ones span


class Trend:
    """The polynomials up to `degree`, in a basis that is orthonormal in the mean over the points, (n, d).

    Those that vanish at all the points are left out. The degree None has none.
    """

    def __init__(self, points: ndarray, degree: int | None) -> None:
        dim = points.shape[1]
        while degree and math.comb(degree + dim, dim) > _MOST_TERMS:
            degree -= 1
        extents = np.ptp(points, axis=0)
        self._centre = torch.from_numpy(points.mean(0))
        self._unit = torch.from_numpy(np.where(extents > 0, extents / 2, 1.0))
        self._monomials = [
            axes
            for order in range(0 if degree is None else degree + 1)
            for axes in itertools.combinations_with_replacement(range(dim), order)
        ]
        values = self._derivatives(torch.from_numpy(points), ()).numpy() / math.sqrt(len(points))
        root = torch.linalg.qr(torch.from_numpy(values), mode="r").R.numpy()
        kept: list[int] = []
        for column in range(len(self._monomials)):
            if np.linalg.matrix_rank(root[:, [*kept, column]], tol=_SPANNED) > len(kept):
                kept.append(column)
        self._monomials = [self._monomials[column] for column in kept]
        self._to_basis = torch.from_numpy(np.linalg.inv(np.linalg.qr(root[:, kept]).R))

    def __len__(self) -> int:
        return len(self._monomials)

    def rows(self, x: Tensor, partials: Sequence[Partial], weights: ndarray) -> Tensor:
        """(n, len(self)): Σₐ weights[i, a] ∂ᵃ of each basis polynomial at x[i]."""
        result = torch.zeros(len(x), len(self), dtype=torch.float64)
        for partial, own in zip(partials, torch.tensor(weights).T, strict=True):
            if len(self) and len(partial) <= len(self._monomials[-1]):
                result = result + own[:, None] * self._derivatives(x, partial)
        return result @ self._to_basis

    def _derivatives(self, x: Tensor, partial: Partial) -> Tensor:
        """(n, monomials)."""
        t = ((x.double() - self._centre) / self._unit).T
        columns = [t.new_zeros(len(x), 0)]
        for monomial in self._monomials:
            column = t.new_ones(len(x))
            for axis in {*monomial, *partial}:
                power, order = monomial.count(axis), partial.count(axis)
                factor = math.perm(power, order) / float(self._unit[axis]) ** order
                column = column * factor * t[axis] ** max(power - order, 0)
            columns.append(column[:, None])
        return torch.cat(columns, 1)


class Trends(NamedTuple):
    """The trends that the measurements determine, and those that they leave free.

    Attributes:
        basis: H, (latent rows, determined), orthonormal in the mean over each field's points.
        measured: B = AH.
        free: (latent rows, free), likewise.
        free_part: (latent rows, free), whose transpose gives the free coefficients of any z.
    """

    basis: Tensor
    measured: Tensor
    free: Tensor
    free_part: Tensor


def split_trends(basis: Tensor, dual: Tensor, measured: Tensor, sizes: Tensor, row_sizes: Tensor) -> Trends:
    """Split the trends into those that some measurements A determine and those in A's null space.

    Args:
        basis: H, (latent rows, terms).
        dual: (latent rows, terms), whose transpose gives the least-squares coefficients of any latent rows.
        measured: AH.
        sizes: |A||H|, against which an entry of AH counts as zero.
        row_sizes: (measurements, 1), the size of each row of A.
    """
    column_sizes = (sizes / row_sizes).norm(dim=0).numpy()
    column_sizes[column_sizes == 0] = 1.0
    # In torch, since numpy's own threads would go on spinning beside ours.
    triangle = torch.linalg.qr(measured / row_sizes / torch.from_numpy(column_sizes), "r").R
    _, singular, directions = np.linalg.svd(triangle.numpy())
    rank = int((singular > _FREE).sum())
    if rank == basis.shape[1]:
        return Trends(basis, measured, basis[:, :0], dual[:, :0])
    # Rounding must not mix a determined trend, which may be weakly determined, into a free one.
    null = np.where(np.abs(directions[rank:]) > _FREE, directions[rank:], 0.0) / column_sizes
    turned = torch.from_numpy(np.linalg.qr(null.T, "complete")[0])
    free, fixed = turned.tensor_split([len(null)], 1)
    return Trends(basis @ fixed, measured @ fixed, basis @ free, dual @ free)
