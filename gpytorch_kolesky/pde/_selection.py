"""Which pieces become equations. Where conditions meet, some only repeat others, or contradict them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray

from .._compiled.threads import offsets
from .._kernels.autodiff import recording
from ._equations import Equations, Evaluation
from ._linearized import Linearized, at_scale, coefficients_of
from ._residuals import describe

_DEPENDENT = 1e-9
_CONTRADICTION = 1e-5  # of the largest datum; float32 data differ by less


class Selection(NamedTuple):
    linearized: Linearized
    kept: ndarray  # the pieces of `linearized`
    unmet: ndarray  # pieces left out that the kept ones do not imply
    is_flat: ndarray  # by piece: its derivative vanishes


class Pieces:
    """What stays the same about the pieces from one step to the next."""

    def __init__(self, equations: Equations, evaluation: Evaluation) -> None:
        self.equations = equations
        blocks, points = equations.blocks, equations.collocation.points
        outputs = [len(residuals) for residuals in evaluation.residuals]
        self.starts = offsets(np.array([residuals.numel() for residuals in evaluation.residuals]))
        self.block = np.repeat(np.arange(len(blocks)), np.diff(self.starts))
        self.point = np.concatenate([np.tile(own, count) for own, count in zip(points, outputs, strict=True)])
        with recording():
            noises = [
                torch.zeros(len(own) * count, dtype=torch.float64)
                if block.noise is None
                else block.noise.cpu()
                for block, own, count in zip(blocks, points, outputs, strict=True)
            ]
            self.noise = torch.cat(noises)
        self.is_linear = np.array([block.is_linear for block in blocks])[self.block]
        self._is_paired = np.array([block.pairs is not None for block in blocks])[self.block]
        self._pairs, self._implied_pairs = self._independent_pairs(outputs)

    def _independent_pairs(self, outputs: list[int]) -> tuple[ndarray, ndarray]:
        """(2, count) pieces: the pairs that form a forest, and those that close a cycle, as corners do."""
        blocks, points = self.equations.blocks, self.equations.collocation.points
        parent: dict[tuple, tuple] = {}

        def root(node: tuple) -> tuple:
            while node in parent:
                node = parent[node]
            return node

        if self._is_paired.any():
            for block, own in zip(blocks, points, strict=True):
                if block.fixes is not None:  # all prescribed values are joined, through the data
                    parent |= {((block.fixes,), point): () for point in own.tolist()}
        pairs: dict[bool, list[tuple[int, int]]] = {True: [], False: []}
        for number, (block, own) in enumerate(zip(blocks, points, strict=True)):
            half = len(own) // 2
            for order in range(outputs[number] if block.pairs is not None else 0):
                quantity = (block.pairs, number, order) if order else (block.pairs,)
                for piece, x, y in zip(
                    range(self.starts[number] + order * len(own), self.starts[-1]),
                    own[:half].tolist(),
                    own[half:].tolist(),
                    strict=False,
                ):
                    a, b = root((quantity, x)), root((quantity, y))
                    pairs[a != b].append((piece, piece + half))
                    if a != b:
                        parent[max(a, b)] = min(a, b)
        return np.array(pairs[True], np.int64).reshape(-1, 2).T, np.array(pairs[False], np.int64).reshape(
            -1, 2
        ).T

    def select(self, jacobian: sparse.csr_array, targets: ndarray) -> Selection:
        """For the linear pieces jacobian·z = targets."""
        space, noise = self.equations.space, self.noise.detach().numpy()
        length = np.sqrt(space.spacing * space.width)
        rows = at_scale(space, coefficients_of(space, jacobian), length)
        norms = np.sqrt(np.square(rows).sum(1))
        is_flat = norms == 0
        rows = np.column_stack([rows, targets]) / np.where(is_flat, 1.0, norms)[:, None]
        is_exact = ~self._is_paired & (noise == 0)
        is_shared = np.bincount(self.point[is_exact], minlength=len(space.points))[self.point] > 1
        shared = np.flatnonzero(is_exact & is_shared & ~is_flat)
        shared = shared[np.lexsort((~self.is_linear[shared], self.point[shared]))]
        is_dependent, mismatch = _eliminate(rows[shared], self.point[shared])
        is_kept = ~self._is_paired & ~is_flat
        is_kept[shared[is_dependent]] = False
        limit = _CONTRADICTION * np.abs(rows[~is_flat, -1]).max(initial=0.0)
        unmet = [shared[is_dependent & (np.abs(mismatch) > limit)], np.flatnonzero(is_flat & (targets != 0))]
        unmet.append(self._unequal_pairs(rows[:, -1], limit))
        kept = np.concatenate([np.flatnonzero(is_kept), *self._pairs])
        linearized = Linearized(
            space, jacobian[kept], self.point[kept], noise[kept[: len(kept) - self._pairs.shape[1]]]
        )
        return Selection(linearized, kept, np.concatenate(unmet), is_flat)

    def _unequal_pairs(self, data: ndarray, limit: float) -> ndarray:
        """Periodic pairs whose two values are prescribed, and differ."""
        unequal = []
        for first, second in self._implied_pairs.T:
            field = self.equations.blocks[self.block[first]].pairs
            fixes = np.array([block.fixes == field for block in self.equations.blocks])[self.block]
            a, b = (data[fixes & (self.point == self.point[piece])] for piece in (first, second))
            if len(a) and len(b) and abs(a[0] - b[0]) > limit:
                unequal.append(first)
        return np.array(unequal, np.int64)

    def where(self, piece: int) -> str:
        return describe(torch.from_numpy(self.equations.space.points[self.point[piece]]))

    def contradiction(self, unmet: ndarray) -> ValueError:
        there = np.unique(self.block[self.point == self.point[unmet[0]]])
        labels = " and ".join(
            f"{self.equations.blocks[number].label} (condition {number})" for number in there
        )
        return ValueError(
            f"Conditions contradict each other at {len(np.unique(self.point[unmet]))} points, the first at "
            f"{self.where(unmet[0])}, in {labels}. Make their values agree there, or leave the point out of "
            "one."
        )


def _eliminate(rows: ndarray, points: ndarray) -> tuple[ndarray, ndarray]:
    """Gram–Schmidt within each run of equal points, carrying along the last column, which is the data.

    Returns which rows depend on earlier ones, and what is left of each row's datum.
    """
    rows, waiting = rows.copy(), np.arange(len(rows))
    is_dependent = np.zeros(len(rows), bool)
    while len(waiting):
        is_pivot = np.diff(points[waiting], prepend=-1) != 0
        pivots = rows[waiting[is_pivot]][np.cumsum(is_pivot)[~is_pivot] - 1]
        waiting = waiting[~is_pivot]
        shares = (rows[waiting, :-1] * pivots[:, :-1]).sum(1) / np.square(pivots[:, :-1]).sum(1)
        rows[waiting] -= shares[:, None] * pivots
        is_dependent[waiting] = np.square(rows[waiting, :-1]).sum(1) < _DEPENDENT**2
        waiting = waiting[~is_dependent[waiting]]
    return is_dependent, rows[:, -1]
