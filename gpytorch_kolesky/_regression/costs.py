"""What each way of solving the exact GP's system costs, and whether it fits in memory.

Costs are in flops of dense algebra, about 30 to a nanosecond on one core. They are counted, never timed, so
that a computation takes the same way in every run. Only their ratios matter, and only within a factor of two.
"""

import functools
import math
from dataclasses import dataclass

import psutil
from torch import Tensor

from .._factor.covariance import Covariance, RadialCovariance
from .._factor.pcg import LinearMap
from .._memory import memory_limit
from .._sparsity.pattern import Pattern

# Bytes that may be spent on speed. Beyond 16,384 rows nothing quadratic is stored.
_BUDGET = 2**31
_SHARE_OF_FREE = 0.25  # a batch has a system for each member
_ALWAYS_FITS = 2**22  # numbers; below this the limits are not worth reading

_TERM, _FEATURE, _TORCH_ENTRY = 50, 6, 600  # an entry: compiled, for each term and each feature; or by torch
_READ = 25  # a number from main memory
_FRESH = 300  # a number in memory that the process has not yet touched
_PULL_BACK = 3  # a gradient, in forward passes
_BY_POINTS = 8  # a pair of points, in entries: its rows share no work
_INVERSE = 1.2  # times rows³: its 2/3 run at about half the speed of a matrix product
_CALLS = 1e7  # Python's share of one iteration
_USUAL_BLOCK = 61  # rows in a block of the preconditioner, before its plan is made
_PLAN = 4e5  # a row's order and neighbours

# A rate of convergence is judged after this share of the affordable iterations, and no fewer than these.
_TRIAL, _SHORTEST_TRIAL = 0.15, 4


def most_numbers() -> float:
    """How many float64 numbers may be stored for the sake of speed."""
    return min(_BUDGET, _SHARE_OF_FREE * (memory_limit() - psutil.Process().memory_info().rss)) / 8


def fits(numbers: float) -> bool:
    """Whether this many float64 numbers may be stored for the sake of speed."""
    return numbers <= _ALWAYS_FITS or numbers <= most_numbers()


class SlowError(Exception):
    """An iteration will not end within its budget."""


def within_budget(precondition: LinearMap, tolerance: float, affordable: float) -> LinearMap:
    """The preconditioner, watched: it raises `SlowError` once the residuals' trend is too slow.

    That is when pCG would not reach the tolerance in about `affordable` iterations. It serves one run.
    """
    energies: list[Tensor] = []
    least: list[float] = []  # the relative residual's best so far, after each iteration

    def watched(residuals: Tensor) -> Tensor:
        preconditioned = precondition(residuals)
        energies[1:] = [(residuals * preconditioned).sum(0)]
        relative = (
            float((energies[-1] / energies[0]).nan_to_num(0.0).abs().max().sqrt())
            if residuals.numel()
            else 0.0
        )
        least.append(min([relative, *least[-1:]]))
        done = len(least) - 1
        if done >= max(_TRIAL * affordable, _SHORTEST_TRIAL) and least[-1] > tolerance:
            # The residual goes on falling as in the later half of the run.
            rate = math.log(least[done // 2] / least[-1]) / (done - done // 2)
            if least[-1] * math.exp(-rate * max(affordable - done / 2, 0)) > tolerance:
                raise SlowError
        return preconditioned

    return precondition if math.isinf(affordable) else watched


@dataclass(frozen=True)
class Costs:
    """The flops of each way to work with K + diag(noise), for right-hand sides of so many `columns`."""

    covariance: Covariance

    @functools.cached_property
    def _entry(self) -> float:
        if isinstance(self.covariance, RadialCovariance):
            return _TERM * len(self.covariance.terms) + _FEATURE * self.covariance.features.shape[1]
        return _TORCH_ENTRY

    def free_product(self, columns: int) -> float:
        """A matrix-free product, which evaluates every entry."""
        return len(self.covariance) ** 2 * (self._entry + 2 * columns)

    def storing(self) -> float:
        """Evaluating the matrix, and storing it."""
        return len(self.covariance) ** 2 * (self._entry + _FRESH)

    def stored_product(self, columns: int) -> float:
        """A product with the stored matrix."""
        return len(self.covariance) ** 2 * (_READ + 2 * columns)

    def product_by_points(self, points: int, columns: int) -> float:
        """A product that first sums the rows at each of so many points."""
        return points**2 * columns * _BY_POINTS * self._entry

    def dense(self, columns: int, for_gradient: bool) -> float:
        """Dense Cholesky and its solves; and for the gradient of the log-determinant, the inverse."""
        rows = len(self.covariance)
        return self.storing() + self.stored_product(columns) + rows**3 * (1 / 3 + _INVERSE * for_gradient)

    def preconditioner(self, rank: int, pattern: Pattern | None, for_gradient: bool) -> float:
        """Making the preconditioner, with its plan if there is no `pattern` yet."""
        rows = len(self.covariance)
        if pattern is None:
            entries, squares, cubes = (rows * _USUAL_BLOCK**power for power in (1, 2, 3))
        else:
            entries, (squares, cubes) = pattern.nnz, ((pattern.block_sizes**p).sum() for p in (2.0, 3.0))
        sparse = squares * (self._entry / 2 + 2 * rank) + cubes + 8 * entries * rank
        low_rank = rows * rank * (self._entry + 4 * rank + 8 * _READ)
        return rows * _PLAN * (pattern is None) + (sparse + low_rank) * (1 + _PULL_BACK * for_gradient)

    def preconditioning(self, rank: int, pattern: Pattern | None, columns: int) -> float:
        """One iteration of pCG but for its product with the matrix."""
        rows = len(self.covariance)
        entries = rows * _USUAL_BLOCK if pattern is None else pattern.nnz
        sweeps = 2 * entries * (_READ + 8 * columns) + 2 * rows * rank * (_READ + 2 * columns)
        return _CALLS + sweeps + 20 * _READ * rows * columns
