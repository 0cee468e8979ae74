"""The exact factor of rows on a line, in linear time.

There a Matérn process with ν = m − 1/2 is Markov. In its own unit of length it is the first of m states with
xᵢ′ = xᵢ₊₁ − xᵢ, the last of which is driven by white noise, and its derivatives are combinations of them. So
the Cholesky factor L of any rows, from left to right, is Kalman's filter, and U = L⁻ᵀ needs no pattern.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from scipy.special import comb, factorial, gammainc
from torch import Tensor

from .._compiled.lanes import LANES
from .._compiled.threads import offsets
from .._gradients import first_order_only
from .._sparsity.plan import inverse_permutation
from . import nugget
from .loops.markov import Rows, Steps, fill_precisions, filter_rows, new_states, sweep_rows
from .loops.sweeps import PRODUCT, SOLVE, TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE
from .sparse_cholesky import TRANSPOSE_OF


class Process(NamedTuple):
    """A Matérn process with ν = states − 1/2, whose covariance decays as exp(−rate·distance)."""

    states: int
    rate: float
    deviation: float


class Chain:
    """Independent processes at the points x, (n,), in any order."""

    def __init__(self, x: ndarray, processes: Sequence[Process]) -> None:
        order, depth = np.argsort(x), max(each.states for each in processes)
        self.processes, self.ranks = processes, inverse_permutation(order)
        columns, rows, renewed = np.zeros((3, len(x), len(processes), 2 * LANES))
        renewed[0] = 1.0
        stationary = np.zeros((len(processes), depth, LANES))
        for number, (states, rate, _) in enumerate(processes):
            gaps, k = rate * np.diff(x[order])[:, None], np.arange(states)
            rows[1:, number, LANES + k] = columns[1:, number, LANES - k] = (
                np.exp(-gaps) * gaps**k / factorial(k)
            )
            renewed[1:, number, : 2 * states - 1] = gammainc(np.arange(2 * states - 1, 0, -1), 2 * gaps)
            stationary[number, :states, :states] = _stationary(states)
        by_line = (each.reshape(-1, each.shape[2]) for each in (columns, rows, renewed, stationary))
        self.steps = Steps._make([*by_line, len(processes), depth])

    def derivatives(self, numbers: Iterable[int], orders: Sequence[int]) -> tuple[ndarray, ndarray]:
        """Derivatives of a sum of processes, as weights on all the states; and their variances."""
        readings, variances = np.zeros((len(orders), len(self.processes), LANES)), np.zeros(len(orders))
        for number in numbers:
            states, rate, deviation = self.processes[number]
            order, k = np.array(orders)[:, None], np.arange(states)
            readings[:, number, :states] = own = (
                deviation * rate**order * comb(order, k) * (-1.0) ** (order - k)
            )
            variances += (own @ _stationary(states) * own).sum(1)
        return readings.reshape(len(orders), -1), variances


def _stationary(states: int) -> ndarray:
    """The states' covariance, where the first has variance 1."""
    back = range(states - 1, -1, -1)
    covariance = np.array([[math.comb(a + b, a) / 2 ** (a + b) for a in back] for b in back])
    return covariance / covariance[0, 0]


class MarkovFactor:
    """U, where UUᵀ = K⁻¹, with the methods of a `Factor`.

    Args:
        points: (rows,), as indices into the chain's.
        weights: (rows, derivatives), on the derivatives that `derivatives` lists as `Chain.derivatives` does.
        noise: (rows,). Each derivative adds a nugget of its own, as it does where it is a row by itself.
    """

    def __init__(
        self,
        chain: Chain,
        points: ndarray,
        weights: ndarray,
        derivatives: tuple[ndarray, ndarray],
        noise: ndarray | float = 0.0,
    ) -> None:
        ranks, readings, steps = chain.ranks[points], weights @ derivatives[0], chain.steps
        self.order, self._steps = np.argsort(ranks, kind="stable"), steps
        start = offsets(np.bincount(ranks, minlength=len(chain.ranks)))
        self._rows = Rows(start, self.order, readings, np.empty_like(readings), np.empty(len(points)))
        noise = noise + np.square(weights) @ (nugget.FIRST * derivatives[1])
        filter_rows(steps, self._rows, noise, new_states(steps, steps.processes * steps.depth))
        if not (self._rows.deviations > 0).all():
            nugget.report(np.array([np.inf]))

    def __len__(self) -> int:
        return len(self.order)

    @property
    def slots(self) -> ndarray:
        return inverse_permutation(self.order)

    def apply(self, vectors: Tensor, *kinds: int) -> Tensor:
        """Sweeps of these kinds, one after another."""
        if len(vectors) != len(self):  # the compiled loops check no index
            raise ValueError(f"The factor has {len(self)} rows, but the vectors have {len(vectors)}.")
        if vectors.requires_grad and torch.is_grad_enabled():
            return _Sweeps.apply(self, kinds, vectors)
        x = vectors.detach().numpy().copy()
        for kind in kinds:
            forward = kind in (TRANSPOSED_PRODUCT, TRANSPOSED_SOLVE)
            inverts = kind not in (SOLVE, TRANSPOSED_SOLVE)
            sweep_rows(self._steps, self._rows, forward, inverts, x, new_states(self._steps, x.shape[1]))
        return torch.from_numpy(x)

    def whiten(self, vectors: Tensor) -> Tensor:
        return self.apply(vectors, TRANSPOSED_PRODUCT)

    def precision(self, vectors: Tensor) -> Tensor:
        return self.apply(vectors, TRANSPOSED_PRODUCT, PRODUCT)

    def precision_diagonal(self) -> ndarray:
        steps, out = self._steps, np.empty(len(self))
        scratch = new_states(steps, steps.processes * steps.depth), np.zeros((1, steps.processes * LANES))
        fill_precisions(steps, self._rows, *scratch, out)
        return out

    def whiten_sparse(self, rows: sparse.csr_array) -> sparse.csr_array:
        """rows·U, for a few rows."""
        return sparse.csr_array(self.whiten(torch.from_numpy(rows.toarray()).T).T.numpy())


class _Sweeps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor: MarkovFactor, kinds: tuple[int, ...], vectors: Tensor) -> Tensor:
        ctx.factor, ctx.kinds = factor, kinds
        return factor.apply(vectors, *kinds)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, Tensor]:
        return None, None, ctx.factor.apply(grad, *(TRANSPOSE_OF[kind] for kind in reversed(ctx.kinds)))
