"""Products and triangular solves with a packed factor, on devices other than the CPU."""

import warnings

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._sparsity.pattern import Pattern, ranges
from ..._sparsity.plan import inverse_permutation
from ..loops.sweeps import PRECISION, PRODUCT, TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE
from .indices import index_on, kept_with


class TorchSweeps:
    """The sweeps of a factor U whose packed `values` are on any device, through torch's sparse matrices."""

    def __init__(self, pattern: Pattern, sequence: ndarray, values: Tensor) -> None:
        self.pattern, self.sequence, self.values = pattern, sequence, values
        self.rows, self.columns = kept_with(
            pattern,
            values.device,
            "coordinates",
            lambda: (index_on(i, values.device) for i in pattern.coordinates()),
        )
        self._matrices: dict[int, Tensor] = {}

    def sweep(self, vectors: Tensor, kind: int) -> Tensor:
        if kind == PRECISION:
            return self.sweep(self.sweep(vectors, TRANSPOSED_PRODUCT), PRODUCT)
        if kind in (PRODUCT, TRANSPOSED_PRODUCT):
            return self._matrix(kind, len(vectors), None) @ vectors
        order, ranks = kept_with((self.sequence, *self.pattern), vectors.device, "order", self._order)
        ordered = vectors[order]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # its successor is dense only
            matrix = self._matrix(kind, len(vectors), ranks)
            return torch.triangular_solve(ordered, matrix, upper=kind != TRANSPOSED_SOLVE).solution[ranks]

    def _order(self) -> list[Tensor]:
        """The slots in an order in which U is triangular, and each slot's place in that order."""
        own = ranges(self.pattern.first[self.sequence], self.pattern.widths[self.sequence])
        order = np.concatenate([np.arange(self.pattern.first[0]), own])
        return [index_on(each, self.values.device) for each in (order, inverse_permutation(order))]

    def sampled_outer(self, by_row: Tensor, by_column: Tensor) -> Tensor:
        out = torch.zeros_like(self.values)
        for left, right in zip(by_row.T, by_column.T, strict=True):
            out.addcmul_(left[self.rows], right[self.columns])
        return out

    def _matrix(self, kind: int, size: int, ranks: Tensor | None) -> Tensor:
        if kind not in self._matrices:
            index = torch.stack([self.rows, self.columns])
            index = index.flip(0) if kind in (TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE) else index
            values = self.values
            if ranks is not None:  # a solve leaves the slots before the first column as they are
                given = torch.arange(int(self.pattern.first[0]), device=values.device)
                index = ranks[torch.cat([given.expand(2, -1), index], 1)]
                values = torch.cat([values.new_ones(len(given)), values])
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # sparse tensors are "beta"
                matrix = torch.sparse_coo_tensor(index, values, (size, size), device=values.device)
                self._matrices[kind] = matrix.to_sparse_csr()
        return self._matrices[kind]
