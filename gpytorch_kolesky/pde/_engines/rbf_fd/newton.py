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

from ..._problem.collocation.system import Evaluation, System
from ..newton import Newton
from ..report import Report
from .linear import Linearized
from .scheme import Scheme

_REUSABLE = 0.25  # the contraction below which a step with old factors is worth more than new ones


class _Iterate(NamedTuple):
    """The unknowns and then the balancing sources; their latent rows; and F there."""

    state: ndarray
    latent: Tensor
    evaluation: Evaluation


class _Step(NamedTuple):
    """Where a step led, the correction that would follow it, and that one's size and share of the step's."""

    iterate: _Iterate
    length: float
    following: ndarray
    change: float
    contraction: float


class Root(NamedTuple):
    """A solution of a scheme.

    Attributes:
        latent: z, (latent rows, 1).
        sources: the strengths of those that balance the data, if constants are free.
        evaluation: F(z), with its graph.
        linear: the last factors.
        is_linear: whether they are of F′ at any z.
        report: how it went.
    """

    latent: Tensor
    sources: ndarray
    evaluation: Evaluation
    linear: Linearized
    is_linear: bool
    report: Report


class SimplifiedNewton(Newton[_Step, Root]):
    """The iteration from a guess at the scheme's `unknowns`. It keeps its factors while they converge fast,
    and begins with those of a similar system, if there is an `earlier` one."""

    def __init__(
        self, system: System, scheme: Scheme, unknowns: ndarray, tolerance: float, earlier: Linearized | None
    ) -> None:
        self._system, self._scheme, self._tolerance, self._kept = system, scheme, tolerance, earlier
        self._at, self._is_linear = _iterate(system, scheme, unknowns), False
        self._following: ndarray | None = None

    def report(self, converged: bool) -> Report:
        return Report(converged, self.steps, [0] * self.steps, self.residual, method="rbf-fd")

    def aim(self) -> None:
        self._is_fresh, at = self._kept is None, self._at
        if self._kept is None:
            jacobian, self._is_linear = self._system.linearized(at.evaluation)
            if jacobian is None:
                raise self.failure("the residuals' derivatives vanish or are not finite")
            self._kept, self._following = Linearized(self._scheme, self._system, jacobian), None
        self._linear = linear = self._kept
        if self._following is None:
            self._at = at = at._replace(
                state=np.r_[at.state[: len(linear.free)], np.zeros(linear.free.shape[1])]
            )
            self._following = -linear.lu.solve(linear.misfit(at.evaluation, at.state))
        self._direction = self._following

    def trial(self, length: float) -> _Step | None:
        """A step with old factors is never shortened: if it fails, they are renewed."""
        step = _step(self._system, self._linear, self._at, self._direction, length)
        self._has_converged = length == 1 and (
            step.change <= self._tolerance
            or self._linear.is_rounding(step.iterate.evaluation, step.iterate.state)
        )
        return (
            step if self._has_converged or not self._is_fresh or step.contraction <= 1 - length / 4 else None
        )

    def advance(self, step: _Step) -> Root | None:
        if self._has_converged or step.contraction < 1:
            self._at, self._following = step.iterate, step.following
            self.steps, self.residual = self.steps + 1, step.change
        if self._has_converged:
            (state, latent, evaluation), is_linear = self._at, self._is_linear and self.steps == 1
            return Root(
                latent,
                state[len(self._linear.free) :],
                evaluation,
                self._linear,
                is_linear,
                self.report(True),
            )
        if not (step.length == 1 and step.contraction <= _REUSABLE):
            self._kept = None
        return None


def _iterate(system: System, scheme: Scheme, state: ndarray) -> _Iterate:
    latent = torch.from_numpy(scheme.expansion @ state[: len(scheme.points), None])
    return _Iterate(state, latent, system.evaluate(latent))


@np.errstate(over="ignore", invalid="ignore")
def _step(system: System, linear: Linearized, at: _Iterate, direction: ndarray, length: float) -> _Step:
    """Take this share of the `direction`, and measure the correction that would follow against it."""
    scheme = linear.scheme
    trial = _iterate(system, scheme, at.state + length * direction)
    following = -linear.lu.solve(linear.misfit(trial.evaluation, trial.state))
    sizes = np.maximum(system.space.sizes(at.latent), system.space.sizes(trial.latent))
    sizes = np.maximum(sizes, linear.influence.least_sizes(sizes)).clip(np.finfo(float).tiny)[scheme.fields]
    before, after = (
        math.sqrt(scheme.volumes @ np.square(own[: len(sizes)] / sizes)) for own in (direction, following)
    )
    return _Step(trial, length, following, after, after / (before or 1.0))
