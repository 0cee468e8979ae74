"""Simplified Newton on a scheme: it keeps its factors while they converge fast.

A step is judged by the correction that would follow it with the same factors (Deuflhard's natural
monotonicity test), which does not depend on the equations' units.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._problem.collocation.system import System
from ..newton import Newton
from ..report import Report
from .kirchhoff import Kirchhoff
from .linear import Linearized
from .scheme import Scheme

_EXACT = 1e-6  # a contraction at which old factors' errors stay small over any run
_FACTORING = (4, 10, 20)  # by dimension: the iterations that cost about as much as new factors


class _Iterate(NamedTuple):
    """The unknowns and then the balancing sources; their latent rows; F there; and the fields' sizes."""

    state: ndarray
    latent: ndarray
    residuals: ndarray
    sizes: ndarray


class _Step(NamedTuple):
    """Where a step led, the correction that would follow it, and that one's size and share of the step's."""

    iterate: _Iterate
    length: float
    following: ndarray
    change: float
    contraction: float
    has_converged: bool


class Root(NamedTuple):
    """A solution of a scheme.

    Attributes:
        latent: z, (latent rows, 1).
        sources: the strengths of those that balance the data, if constants are free.
        residuals: F, before the last small correction.
        linear: the last factors.
        kirchhoff: what corrected F, if anything did.
        is_linear: whether they are of F′ at any z.
        is_exact: whether they are of F′ here, as one step that converged shows.
        has_parameters: whether F depends on a tensor that requires a gradient.
        report: how it went.
    """

    latent: Tensor
    sources: ndarray
    residuals: ndarray
    linear: Linearized
    kirchhoff: Kirchhoff | None
    is_linear: bool
    is_exact: bool
    has_parameters: bool
    report: Report


class SimplifiedNewton(Newton[_Step, Root]):
    """The iteration from a guess at the scheme's `unknowns`. It keeps its factors while they converge fast,
    and begins with those of a similar system, if there is an `earlier` one."""

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        unknowns: ndarray,
        tolerance: float,
        earlier: Linearized | None,
        kirchhoff: Kirchhoff | None,
    ) -> None:
        self._system, self._scheme, self._tolerance = system, scheme, tolerance
        self._kept, self._kirchhoff = earlier, kirchhoff
        self._at, self._is_linear = self._iterate(unknowns), False
        self._following: ndarray | None = None

    def _iterate(self, state: ndarray) -> _Iterate:
        latent = self._scheme.expansion @ state[: len(self._scheme.points)]
        residuals, self._has_parameters = self._system.residuals(latent)
        if self._kirchhoff:
            residuals += self._kirchhoff.residuals(self._system, latent).detach().numpy()
        return _Iterate(state, latent, residuals, self._scheme.space.sizes(torch.from_numpy(latent[:, None])))

    def report(self, converged: bool) -> Report:
        return Report(converged, self.steps, [0] * self.steps, self.residual, method="rbf-fd")

    def _linearized(self) -> Linearized:
        evaluation = self._system.evaluate(torch.from_numpy(self._at.latent[:, None]))
        jacobian, self._is_linear = self._system.linearized(evaluation)
        if jacobian is None:
            raise self.failure("the residuals' derivatives vanish or are not finite")
        corrected = jacobian
        if self._kirchhoff:
            corrected = jacobian + self._kirchhoff.jacobian(self._system, self._at.latent)
        return Linearized(self._scheme, self._system, jacobian, corrected)

    def aim(self) -> None:
        self._is_renewed, at = self._kept is None, self._at
        if self._kept is None:
            self._kept, self._following = self._linearized(), None
        self._linear = linear = self._kept
        if self._following is None:
            self._at = at = at._replace(
                state=np.append(at.state[: len(linear.free)], np.zeros(linear.free.shape[1]))
            )
            self._following = -linear.lu.solve(linear.misfit(at.residuals, at.state))
        self._direction = self._following

    @np.errstate(over="ignore", invalid="ignore")
    def trial(self, length: float) -> _Step | None:
        """A step with old factors is never shortened: if it fails, they are renewed."""
        linear, scheme, trial = (
            self._linear,
            self._scheme,
            self._iterate(self._at.state + length * self._direction),
        )
        following = -linear.lu.solve(misfit := linear.misfit(trial.residuals, trial.state))
        sizes = np.maximum(self._at.sizes, trial.sizes)
        sizes = np.maximum(sizes, linear.influence.least_sizes(sizes)) if len(sizes) > 1 else sizes
        sizes = np.maximum(sizes, np.finfo(float).tiny)[scheme.fields]
        before, change = (
            math.sqrt(scheme.volumes @ np.square(own[: len(sizes)] / sizes))
            for own in (self._direction, following)
        )
        contraction = change / (before or 1.0)
        # Once that correction is made, about twice its share of it is left (Hairer and Wanner, IV.8).
        left = change * min(2 * contraction, 1.0) if self._system.step else change
        has_converged = length == 1 and (left <= self._tolerance or linear.is_rounding(misfit, trial.state))
        is_accepted = has_converged or not self._is_renewed or contraction <= 1 - length / 4
        return _Step(trial, length, following, left, contraction, has_converged) if is_accepted else None

    def advance(self, step: _Step) -> Root | None:
        if step.has_converged or step.contraction < 1:
            self._at, self._following = step.iterate, step.following
            self.steps, self.residual = self.steps + 1, step.change
        if step.has_converged:
            linear, is_first = self._linear, self.steps == 1
            unknowns, sources = np.split(
                self._at.state + step.following * (step.contraction < 1), [len(linear.free)]
            )
            latent = torch.from_numpy(self._scheme.expansion @ unknowns[:, None])
            flags = (
                self._kirchhoff,
                self._is_linear and is_first,
                is_first and step.contraction < _EXACT,
            )
            return Root(
                latent, sources, self._at.residuals, linear, *flags, self._has_parameters, self.report(True)
            )
        gain = min(step.contraction, 1.0) ** _FACTORING[self._scheme.space.points.shape[1] - 1]
        if step.length < 1 or not step.change * gain <= self._tolerance:
            self._kept = None
        return None
