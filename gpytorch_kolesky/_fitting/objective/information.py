"""The Fisher information in a Gaussian covariance A about its parameters: Fⱼₖ = ½ tr(A⁻¹ ∂ⱼA A⁻¹ ∂ₖA).

It is a Gram matrix, Fⱼₖ = aⱼ·aₖ, of vectors that are linear in the derivatives ∂ⱼA. A *sketch* holds what
it takes to make a shorter such vector from a small change of A, so that any parameter of any kernel serves.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._factor import nugget
from ..._factor.covariance import index_on
from ..._kernels.structure import Member
from ..._operators.definite import dense_cholesky
from ..._regression.neighbours.arrangement import Arrangement
from ..._regression.problem import Problem
from ..._regression.vecchia.marginal import LatentSystem
from ..._sparsity.plan import Plan
from .marginal import Marginal

# A trace over d equal directions then errs by √(2 / 256d): a standard error by 4% at worst, and mostly 1%.
_PROBES, _FEWEST_PROBES = 256, 16


def _lower_solve(roots: Tensor, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(roots, vectors, upper=False)


def _roots(blocks: Tensor) -> Tensor:
    return dense_cholesky(blocks + torch.diag_embed(nugget.FIRST * blocks.diagonal(dim1=-2, dim2=-1)))


def _rounding(roots: Tensor) -> float:
    """The error of a whitened vector, from the rounding of the entries of LLᵀ."""
    pivots = roots.diagonal(dim1=-2, dim2=-1).square() / roots.square().sum(-1)
    return roots.shape[-1] * torch.finfo(roots.dtype).eps / pivots.amin(-1).median().item()


class DenseSketch:
    """a = L⁻¹ ∂A L⁻ᵀ Z / √2, for A = LLᵀ. Z is the identity, or for many rows Hutchinson's probes.

    With a `design`, (rows, k), this is the information of the restricted likelihood. With `rows`, it is
    that of those rows alone, scaled up to all.
    """

    def __init__(self, marginal: Marginal, member: Member, design: Tensor, rows: ndarray | None) -> None:
        self._member, self._rows = member, rows
        self._matrix = marginal.block(member, rows)
        self._root, size = _roots(self._matrix), len(self._matrix)
        self.rounding = _rounding(self._root)
        white = _lower_solve(self._root, design if rows is None else design[rows])
        left, singular, _ = torch.linalg.svd(white, full_matrices=False)
        self._span = left[:, singular > 1e-12 * singular[:1].sum()]
        if size <= 2 * _PROBES:
            drawn = np.eye(size)
        else:
            drawn = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES)) / math.sqrt(_PROBES)
        probes = self._projected(white.new_tensor(drawn)) * math.sqrt(marginal.rows / size / 2)
        self._vectors = torch.linalg.solve_triangular(self._root.T, probes, upper=True)

    def _projected(self, vectors: Tensor) -> Tensor:
        return vectors - self._span @ (self._span.T @ vectors)

    def response(self, moved: Marginal) -> Tensor:
        """The vector a, for the change from our marginal to this one."""
        change = moved.block(self._member, self._rows) - self._matrix
        if not change.any():
            return torch.zeros_like(self._vectors).flatten()
        return self._projected(_lower_solve(self._root, change @ self._vectors)).flatten()


class VecchiaSketch:
    """The information of the Vecchia likelihood (Guinness, arXiv:1905.08374), from a sample of its blocks.

    For a block LLᵀ and its column u of the sparse factor, a = L⁻¹ ∂A u, with the last entry over √2. The
    sample has about this many `entries`, and each block is weighted by the inverse of its chance.
    """

    def __init__(self, marginal: Marginal, member: Member, arrangement: Arrangement, entries: int) -> None:
        plan, pattern = arrangement.plan, arrangement.plan.pattern
        self._member, self._repeats = member, arrangement.repeats
        chosen, chances = sample_blocks(plan, entries / np.square(pattern.block_sizes).mean())
        device = marginal.mean.device
        sizes, widths = pattern.block_sizes[chosen], pattern.widths[chosen]
        self._rows = plan.rows[pattern.block_rows(chosen, sizes.max())]
        self._blocks = marginal.blocks(member, self._rows, self._repeats)

        row = np.arange(sizes.max())[:, None]
        is_real = torch.as_tensor(row < sizes[:, None, None], device=device)
        self._roots = _roots(torch.where(is_real & is_real.mT, self._blocks, self._tensor(np.eye(len(row)))))
        self.rounding = _rounding(self._roots)
        # (blocks, 1, columns): where each column has its diagonal entry, or −1 for one that only pads.
        column = np.arange(widths.max())
        ends = np.where(column < widths[:, None], (sizes - widths)[:, None] + column, -1)[:, None]
        self._columns = torch.linalg.solve_triangular(self._roots.mT, self._tensor(row == ends), upper=True)
        self._weights = self._tensor(np.sqrt(((row < ends) + (row == ends) / 2) / chances[:, None, None]))

        # The scatter of repeats about their mean tells of the noise alone.
        self._noise = self._noise_of(marginal)
        self._freedom = torch.zeros_like(self._noise)
        if self._repeats is not None:
            sets, precisions = index_on(self._repeats[1], device), 1 / self._noise
            sums = torch.zeros_like(precisions).index_add(0, sets, precisions)
            self._freedom = ((1 - precisions / sums[sets]).clamp_min(0) / 2).sqrt()

    def _tensor(self, array: ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=torch.float64, device=self._blocks.device)

    def _noise_of(self, marginal: Marginal) -> Tensor:
        if self._repeats is None:
            return self._blocks.new_ones(0)
        problem = marginal.problem(self._member)
        return problem.noise + problem.least_noise()

    def response(self, moved: Marginal) -> Tensor:
        """The vector a, for the change from our marginal to this one."""
        change = moved.blocks(self._member, self._rows, self._repeats).sub_(self._blocks)
        between = self._weights * _lower_solve(self._roots, change @ self._columns)
        return torch.cat([between.flatten(), self._freedom * (self._noise_of(moved) / self._noise - 1)])


class LatentSketch:
    """As `DenseSketch`, for the A of a `LatentSystem`: a = R ∂A A⁻¹Z / √2, where RᵀR = A⁻¹ and Z are draws
    of covariance A. They have about this many `entries`."""

    def __init__(
        self, marginal: Marginal, member: Member, system: LatentSystem, design: Tensor, entries: int
    ) -> None:
        self._member, self._problem = member, (problem := marginal.problem(member))
        self._system = system = system.under(problem)
        count = int(np.clip(entries // marginal.rows, _FEWEST_PROBES, _PROBES))
        draws, design = system.draws(count) / math.sqrt(2 * count), problem.whiten(design)
        self._span = design.new_zeros(0, 0)
        if design.shape[1]:  # what the trend explains tells nothing
            left, singular, right = torch.linalg.svd(system.root_times(design), full_matrices=False)
            is_kept = singular > 1e-12 * singular[0]
            self._span, dual = left[:, is_kept], right[is_kept].T / singular[is_kept]
            draws = draws - design @ (dual @ (self._span.T @ system.root_times(draws)))
        self._vectors = problem.whiten(system.solve(draws), transposed=True)
        self._products = self._times(problem)
        prior = system.factor.prior
        pivots = (prior.diagonal().square() * system.latent.covariance.diagonal()).median().item()
        self.rounding = prior.plan.pattern.block_sizes.max() * torch.finfo(draws.dtype).eps * pivots

    def _times(self, problem: Problem) -> Tensor:
        white = problem.whiten(self._vectors, transposed=True, undoes=True)
        return problem.whiten(self._system.times_under(problem, white), undoes=True)

    def response(self, moved: Marginal) -> Tensor:
        """The vector a, for the change from our marginal to this one."""
        change = self._problem.whiten(self._times(moved.problem(self._member)) - self._products)
        white = self._system.root_times(change)
        return (white - self._span @ (self._span.T @ white) if len(self._span) else white).flatten()


def sample_blocks(plan: Plan, count: float) -> tuple[ndarray, ndarray]:
    """About this many of the plan's supernodes, in their stored order, and the chance that each had.

    The few coarsest points tell of the variance and the range, and the few closest pairs of the noise. So a
    third of the sample is even in the logarithm of the place, a third in that from the end, and a third even.
    """
    sequence = plan.sequence[plan.pattern.widths[plan.sequence] > 0]
    size = len(sequence)
    place = np.arange(1, size + 1)
    shares = (1 / place + 1 / place[::-1]) / (1 / place).sum() + 1 / size
    chances = np.minimum(shares * max(count, 32) / 3, 1.0) if count < size else np.ones(size)
    places = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    places = places[np.argsort(sequence[places])]
    return sequence[places], chances[places]
