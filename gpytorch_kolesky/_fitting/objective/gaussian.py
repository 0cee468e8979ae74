"""The likelihood of Gaussian targets, or their restricted likelihood, with the trend profiled out."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._errors import warn
from ..._gpytorch.wrappers import VecchiaKernel
from ..._kernels.structure import Member
from ..._memory import TooLargeError, require_memory
from ..._regression.neighbours.repeats import Merged
from ..._regression.vecchia.marginal import LatentSystem
from .base import CHEAP, Evaluation, Objective
from .marginal import Forward, Marginal
from .systems import Density, SolvedDensity, dense_limit

# With fewer blocks, or fewer still of each, a pass would cost no less: `forward` then takes most of it.
_THINNING, _FEWEST_BLOCKS = 16, 2000
_NEGLIGIBLE = 0.01  # in units: a move that changes standard errors by about a hundredth
_BYTES = 200  # for each entry of a `LatentSystem`'s prior: 130 for a gradient, and the rest for the probes


class GaussianObjective(Objective):
    """−½ (rᵀA⁻¹r + log det A + n log 2π), where r is the residual of generalized least squares.

    With `reml`, n loses the rank of the trend, and log det QᵀA⁻¹Q joins the sum (Harville, Biometrika 1974).
    Q is the trend's orthonormal basis, so the value does not depend on the covariates' units.
    """

    def __init__(self, forward: Forward, reml: bool) -> None:
        super().__init__(forward, marginal := forward.marginal())
        for member in marginal.members if marginal.has_factor else ():  # it refuses repeats that conflict
            marginal.matrix.problem(member, targets=(marginal.targets - marginal.mean)[member][:, None])
        self.reml = reml
        if self.trend.rank >= self.size and len(self.coordinates):
            raise ValueError(
                f"The mean has {self.trend.rank} coefficients for {self.size} targets, which it fits "
                "exactly. Use more rows or fewer covariates."
            )

    def stages(self) -> Iterator[bool]:
        """Set up each method in turn, and say whether it is the last.

        The Vecchia likelihood, first from a sample of its blocks, comes close at little cost.
        The exact one then ends the search, unless the
        model is a `VecchiaKernel`'s and too large for Cholesky; the limit is that of its predictions.
        """
        is_dense = self.rows <= dense_limit(self.wrapper)
        ends_exact = is_dense or not isinstance(self.wrapper, VecchiaKernel)
        if self.wrapper is not None and (self.rows > CHEAP or not ends_exact):
            self._may_have_rank = not is_dense
            self.renew()
            if self.rows > _THINNING * _FEWEST_BLOCKS and not self._has_low_rank():
                self.thinning = _THINNING
                yield False
                self.thinning = 1
                self.renew()
            yield not ends_exact
        if ends_exact:
            self.is_exact, self.is_dense = True, is_dense
            self.renew()
            yield True

    def _has_low_rank(self) -> bool:
        return any(len(each.pivots) for each in self.arrangements.values())

    def marginal(self) -> Marginal:
        return self.forward.marginal()

    def log_likelihood(self) -> tuple[Tensor, Callable[[], None]]:
        marginal, basis = self.marginal(), self.trend.basis
        # Ordinary least squares first, so that no large offset cancels in the Gram matrix.
        ordinary = basis.T @ marginal.residuals.detach()
        densities = self.densities(
            marginal, torch.column_stack([marginal.residuals - basis @ ordinary, basis])
        )
        gram = torch.stack([each.gram for each in densities]).sum(0)
        root = torch.linalg.cholesky(gram[1:, 1:])
        correction = torch.cholesky_solve(gram[1:, :1], root)
        # The quadratic form is least at these coefficients, so their change adds nothing to the gradient.
        weights, constant = torch.cat([gram.new_ones(1, 1), -correction]), self.size * math.log(2 * math.pi)
        if self.reml:  # log det G has the gradient of tr(R⁻¹ G R⁻ᵀ), where G = RRᵀ and R is held
            whitener = torch.linalg.inv(root).T
            weights = torch.cat([weights, torch.nn.functional.pad(whitener, (0, 0, 1, 0))], 1)
            constant += 2 * root.diagonal().log().sum().item() - len(root) * (1 + math.log(2 * math.pi))
        total = -(torch.stack([each.deviance(weights) for each in densities]).sum() + constant) / 2
        for term in self.model.added_loss_terms():
            total = total + term.loss(*self.forward.likelihood_inputs()).sum()
        self._trend_gram = gram[1:, 1:].cpu().numpy()
        return total, functools.partial(self.trend.move_by, ordinary + correction[:, 0])

    def _fisher_information(self, is_precise: bool) -> ndarray:
        basis = self.trend.basis
        marginal, information, jacobian = self._gaussian_information(
            basis[:, : basis.shape[1] * self.reml], is_precise
        )
        self._trend_slopes = np.zeros((basis.shape[1], len(information)))
        if len(in_mean := np.flatnonzero(jacobian.any(0).cpu().numpy())):
            # What the trend can take over of a change in the mean tells nothing.
            gram, count = self.gram(marginal, torch.cat([jacobian[:, in_mean], basis], 1)), len(in_mean)
            self._trend_slopes[:, in_mean] = slopes = np.linalg.solve(
                gram[count:, count:], gram[count:, :count]
            )
            information[np.ix_(in_mean, in_mean)] += gram[:count, :count] - gram[:count, count:] @ slopes
        return information

    def conclude(self, end: Evaluation, rough: ndarray) -> ndarray:
        if self.is_dense:
            is_stale = np.abs((end.point - self.informed_at) / self.units).max(initial=0) > _NEGLIGIBLE
            information = self.information() if is_stale else rough
        elif self.is_refined and len(self._systems) == len(self.arrangements):
            information = self.information(is_precise=True)
        elif self.wrapper is None or self.reml or self._has_low_rank():
            # Small blocks show neither the low-rank part nor what the trend takes.
            information = self.observed_information(end, rough, len(rough))
        else:
            information = self.information(is_precise=True)
        gram, slopes = end.trend_gram, self._trend_slopes
        assert gram is not None
        cross = gram @ slopes
        return np.block([[information + slopes.T @ cross, cross.T], [cross, gram]])

    @torch.no_grad()
    def refine(self) -> bool:
        """Noise weakens screening, so the training loss can be hundreds of nats off. The factor of the
        noise-free rows is not, where it serves. Where it does not, `shortfall` says what is missing."""
        if self.is_exact:
            return False
        marginal, self._refined_at, self.shortfall = self.marginal(), self.point(), 0.0
        residuals = marginal.residuals.split(self.rows)
        for (member, arrangement), own in zip(self.arrangements.items(), residuals, strict=True):
            problem = marginal.problem(member)
            if problem.maker.is_local:
                with warnings.catch_warnings(action="ignore"):  # they are about predictions
                    posterior = marginal.matrix.kernel._posterior(problem, problem.whiten(own[:, None]))
                if (system := posterior.system) is not None and _has_room(system):
                    self._systems[member] = system
            if member not in self._systems and arrangement.sample is not None:
                error = arrangement.sample.error(Merged(problem, arrangement.repeats), arrangement.pivots)
                replace(arrangement, is_reported=True).report(error)
                self.shortfall += error * self.rows
        return bool(self._systems)

    def renew(self) -> bool:
        """The noise-free rows' neighbours too are chosen anew, once a parameter has moved by a unit."""
        is_far = self.is_refined and (np.abs(self.point() - self._refined_at) > self.units).any()
        return super().renew() | (bool(is_far) and self.refine())

    def density(self, marginal: Marginal, member: Member, vectors: Tensor) -> Density:
        if member in self._systems:
            problem = marginal.problem(member)
            return SolvedDensity(self._systems[member].under(problem), problem, vectors)
        return super().density(marginal, member, vectors)


def _has_room(system: LatentSystem) -> bool:
    needed, what = _BYTES * system.factor.prior.plan.pattern.nnz, "Checking the fit by the exact likelihood"
    try:
        require_memory(needed, what, "So the estimates are the Vecchia approximation's, and may be off.")
    except TooLargeError as error:
        warn(str(error))
        return False
    return True
