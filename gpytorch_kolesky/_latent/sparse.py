"""The near-linear prior of EP, K ≈ LLᵀ + (UUᵀ)⁻¹, given its sites through the posterior's sparse factor.

The latent rows are g = Lu + r, with standard normal weights u and a remainder r of precision Q = UUᵀ. With
the sites' precisions W, the remainder has the posterior precision Q + W given u. Its mean moves by −Xu, for
X = (Q + W)⁻¹WL, which leaves u the precision S = I + XᵀQX + (L − X)ᵀW(L − X). L may have no columns.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._errors import warn
from .._factor.covariance import index_on
from .._factor.remainder import LowRank
from .._factor.sparse_cholesky import Factor
from .._posterior.factor import PosteriorFactor
from .._regression.neighbours.arrangement import Arrangement
from .._regression.neighbours.repeats import Merged
from .._regression.problem import Problem
from .._regression.vecchia.latent_rows import Latent
from .dense import Marginals
from .propagation import Sweep

# The nugget is 1e-8 of a row's variance. A link has a unit of its own, beside which it must stay small, so
# under a variance above 100, as of a trend in raw units, its share falls, to 1e-10 at the least.
_NUGGET_SHARES, _WANTED_NUGGET = (1e-10, 1e-8), 1e-6
_LEAST_PRECISION = 1e-14  # of a row's prior precision
_SOLVE_TOLERANCE = 1e-3  # of each sweep's change
_FIRST_DROP, _LEAST_DROP = 0.1, 1e-6  # as `PosteriorFactor` takes them
_CHECKED_ROWS, _SOLVED_ROWS = 192, 16
_CHECK_TOLERANCE = 0.03  # a variance errs by its square
_REPORTED = 0.05  # in the loss for each row, as for Gaussian data
_DRIFT = 0.5  # the relative change of the data's weight at which the entries are chosen anew


def with_nugget(problem: Problem, is_least: bool) -> Problem:
    """The problem, with a little more noise: a smooth kernel's factor would else amplify rounding errors."""
    variances = problem.maker.covariance(problem.x).diagonal()
    shares = (_WANTED_NUGGET * (not is_least) / (variances + 1e-100)).clamp(*_NUGGET_SHARES)
    nuggets = variances * shares + 1e-100
    return replace(problem, noise_blocks=problem.noise_blocks + nuggets[:, None, None])


@torch.no_grad()
def report_screening(problem: Problem, arrangement: Arrangement, sweep: Sweep) -> None:
    """Warn where the Gaussian model of the sites would. The error without noise bounds that one's."""
    if arrangement.sample is not None and arrangement.error > _REPORTED:
        noise = torch.zeros_like(problem.noise_blocks)
        noise[index_on(problem.rows, noise.device), 0, 0] = problem.noise + sweep.pseudo_data()[1]
        data = Merged(replace(problem, noise_blocks=noise).with_values(), arrangement.repeats)
        if (error := arrangement.sample.error(data, arrangement.pivots)) > _REPORTED:
            warn(
                f"The neighbors screen poorly: the loss may be off by roughly {error:.1g} for each target, "
                f"with a low-rank part of rank {len(arrangement.pivots)}. Raise VecchiaKernel's "
                "`rank`, or the count of `sparsity=Neighbors(count)`."
            )


def _root_of_one_plus(gram: Tensor) -> Tensor:
    gram.diagonal().add_(1)
    return torch.linalg.cholesky(gram)


def _variances_under(root: Tensor, basis: Tensor) -> Tensor:
    """Of basis · u, where u has the precision root · rootᵀ."""
    return torch.linalg.solve_triangular(root.T, basis, upper=True, left=False).square_().sum(1)


class Elimination(NamedTuple):
    """The factor of Q + W, with log det(I + Q⁻¹W) and that's gradients."""

    factor: PosteriorFactor
    logdet: Tensor
    variances: Tensor  # the gradient by W: Takahashi's recursion on the factor's entries, in one pass
    by_prior: Tensor  # by U's values

    @classmethod
    def of(cls, prior: Factor, precisions: Tensor, constant: Tensor | None, **entries: Any) -> "Elimination":
        with torch.inference_mode(False), torch.enable_grad():
            values = prior.values.clone() if prior.values.is_inference() else prior.values.detach()
            leaves = precisions.clone().requires_grad_(), values.requires_grad_()
            factor = PosteriorFactor(Factor(prior.plan, leaves[1]), leaves[0], constant, **entries)
            logdet = factor.logdet()
            return cls(factor, logdet.detach(), *torch.autograd.grad(logdet, leaves))

    def error(self, rows: ndarray, floors: Tensor) -> float:
        """The RMS error of these rows' variances, relative to them or to their `floors` if those are larger.

        It has two parts: the recursion's, beside solves with the factor; and on fewer rows the factor's own,
        beside conjugate gradients.
        """
        if not self.variances.min() > 0:
            return math.inf
        index = index_on(rows, floors.device)
        solved = self.factor.variances_of(np.arange(len(rows) + 1), rows, torch.ones_like(floors))
        few = index[None, :_SOLVED_ROWS]
        units = floors.new_zeros(len(self.variances), few.shape[1]).scatter_(0, few, 1.0)
        exact = self.factor.solve(units, _CHECK_TOLERANCE).gather(0, few)[0]
        scales = torch.maximum(solved, floors)
        errors = (
            (self.variances[index] - solved) / scales,
            (exact - solved[: len(exact)]) / scales[: len(exact)],
        )
        return float(torch.hypot(*(each.square().mean().sqrt() for each in errors)).nan_to_num(math.inf))


class Fill:
    """Which entries the posterior's factor keeps. While they stay the same, the evidence is smooth.

    Args:
        tolerance: the relative RMS error that the variances may have, on the prior's own entries.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._drop = tolerance, _FIRST_DROP
        self._last: PosteriorFactor | None = None
        self._made_for = torch.empty(0)

    def eliminate(
        self, prior: Factor, low_rank: Tensor, precisions: Tensor, constant: Tensor | None
    ) -> Elimination:
        """On the last factor's entries, unless the data now weigh much more or less beside the prior."""
        weights = (precisions / prior.diagonal().square()).log1p()
        if self._last is not None and self._last.prior.plan is prior.plan:
            change = (weights - self._made_for).abs().sum()
            if change <= _DRIFT * torch.minimum(weights, self._made_for).sum():
                found = Elimination.of(prior, precisions, constant, like=self._last)
                if found.variances.min() > 0:
                    self._last = found.factor
                    return found
        self._last, self._made_for = None, weights
        rows = np.random.default_rng(0).permutation(len(prior))[:_CHECKED_ROWS]
        # No row's whole variance is less than it would be under the low-rank part alone.
        root = _root_of_one_plus(low_rank.T @ (precisions[:, None] * low_rank))
        floors = _variances_under(root, low_rank[index_on(rows, low_rank.device)])
        while True:
            found = Elimination.of(prior, precisions, constant, drop=self._drop)
            # In many dimensions accuracy costs ever more entries, so the tolerance gives way as they grow.
            error = found.error(rows, floors) * prior.plan.pattern.nnz / found.factor._columns.pattern.nnz
            if error <= self._tolerance or found.factor.drop <= _LEAST_DROP:
                break
            self._drop = found.factor.drop / 3
        if error > 5 * self._tolerance:
            warn(
                "The sparse factor of the latent posterior has lost its accuracy, so the loss and "
                "predictions may be off. Use a rougher kernel, or add a small diagonal in `forward`."
            )
        # The next choice starts coarser if this one had room to spare.
        self._drop = min(found.factor.drop * (3 if error < self._tolerance / 3 else 1), _FIRST_DROP)
        self._last = found.factor
        return found


class SparsePrior:
    """The rows of a problem, whose noise is part of the latent value. Repeated rows share one."""

    tolerance = 3e-3

    def __init__(self, problem: Problem, arrangement: Arrangement, fill: Fill) -> None:
        data = Merged(problem, arrangement.repeats)
        low_rank = LowRank(data.covariance, data.noise, arrangement.pivots).at(data.covariance)
        factor = Factor.of(data.covariance, arrangement.plan, data.noise, low_rank)
        self.tensors: tuple[Tensor, ...] = factor.values, low_rank
        self._factor = Factor(factor.plan, factor.values.detach())
        self._constant, self._fill = Latent(data.covariance, data.layout).constant(), fill
        self._sets = None if data.repeats is None else index_on(data.repeats[1], low_rank.device)
        self.variances = (problem.covariance.diagonal() + problem.noise).detach()
        # The factor keeps only entries that carry information, so every row gets a trace of some.
        self._least_precisions = _LEAST_PRECISION / (data.covariance.diagonal() + data.noise).detach()
        self._solutions = low_rank.new_zeros(len(low_rank), 1 + low_rank.shape[1])
        self._error = 0.0 if len(arrangement.pivots) else arrangement.error

    def _merged(self, sites: Tensor) -> Tensor:
        return (
            sites
            if self._sets is None
            else sites.new_zeros(len(self._factor)).index_add_(0, self._sets, sites)
        )

    def error_given(self, precisions: Tensor) -> float:
        """What the neighbours' own error adds to the loss for each row, or zero beside a low-rank part.

        A row's error given its parents counts by its share of their variance plus its site's.
        """
        precisions = self._merged(precisions)
        shares = precisions / (precisions + self._factor.diagonal().square())
        return self._error * float(shares.sum()) / len(self.variances)

    @torch.no_grad()
    def given(self, precisions: Tensor, shifts: Tensor) -> Marginals:
        low_rank, factor = self.tensors[1], self._factor
        precisions, shifts = self._merged(precisions) + self._least_precisions, self._merged(shifts)
        posterior, logdet, variance, by_factor = self._fill.eliminate(
            factor, low_rank, precisions, self._constant
        )
        precisions, shifts = precisions[:, None], shifts[:, None]
        # Only the change since the last sweep is solved for, so the error falls as the sweeps settle.
        residuals = torch.cat([shifts, precisions * low_rank], 1) - posterior.precision_times(self._solutions)
        self._solutions = solutions = self._solutions + posterior.solve(residuals, _SOLVE_TOLERANCE)
        white, basis = factor.whiten(solutions), low_rank - solutions[:, 1:]
        root = _root_of_one_plus(white[:, 1:].T @ white[:, 1:] + basis.T @ (precisions * basis))
        pull = basis.T @ (shifts - precisions * solutions[:, :1]) + white[:, 1:].T @ white[:, :1]
        weights = torch.cholesky_solve(pull, root)
        mean, white_mean = solutions[:, :1] + basis @ weights, white[:, :1] - white[:, 1:] @ weights
        variance += _variances_under(root, basis)
        energy = white_mean.square().sum() + weights.square().sum() + logdet + 2 * root.diagonal().log().sum()
        log_normalizer = (mean * (shifts - precisions * mean / 2)).sum() - energy / 2

        def gradients() -> tuple[Tensor, ...]:
            # The mean and X are each the least of their quadratic form, so they are held.
            inverse_root = torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False)
            held = torch.cat([mean - low_rank @ weights, solutions[:, 1:] @ inverse_root.T], 1)
            with torch.enable_grad():
                leaf = Factor(factor.plan, factor.values.detach().requires_grad_())
                (by_squares,) = torch.autograd.grad(leaf.whiten(held).square().sum(), leaf.values)
            by_low_rank = (
                shifts - precisions * mean
            ) @ weights.T - precisions * basis @ torch.cholesky_inverse(root)
            return by_squares.add_(by_factor).div_(-2), by_low_rank

        rows = slice(None) if self._sets is None else self._sets
        return Marginals(mean[rows, 0], variance[rows], log_normalizer, gradients)
