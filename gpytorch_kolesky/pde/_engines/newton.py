"""Newton's method with a backtracking line search. Each use supplies its own direction and its own test."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch

from ..._checks import as_count, as_number
from ..._errors import ConvergenceError
from .report import Report

_SHORTEST_STEP = 2.0**-40  # from 3 K, the first step of a radiating body overshoots a billionfold
REMEDY = (
    "Check that the problem has a solution; or start nearer to it with initial=, for example from the "
    "solution of a milder problem."
)
Trial = TypeVar("Trial")
Outcome = TypeVar("Outcome")


class LinearSolverError(ConvergenceError):
    """The linear algebra failed, and not the nonlinear iteration. A shorter step would not help."""


@dataclass(frozen=True)
class Stopping:
    """When an iteration ends.

    Attributes:
        tolerance: on the relative residual.
        max_steps: after which it has failed.
        loosest: the relative residual at which an iterative linear solver may leave an early step.
    """

    tolerance: float
    max_steps: int
    loosest: float = 1e-2

    def __post_init__(self) -> None:
        as_number(self.tolerance, "tolerance", above=0)
        as_count(self.max_steps, "max_steps")


class Newton(ABC, Generic[Trial, Outcome]):
    """One run of a damped Newton iteration.

    Attributes:
        steps: how many have been taken.
        residual: the last one, for messages.
    """

    steps, residual = 0, math.inf

    @abstractmethod
    def aim(self) -> None:
        """Find the direction of the next step, linearizing anew if that is needed."""

    @abstractmethod
    def trial(self, length: float) -> Trial | None:
        """Where this share of the step leads; None if it is too long."""

    @abstractmethod
    def advance(self, trial: Trial) -> Outcome | None:
        """Move there, and return the result if the iteration has converged."""

    def report(self, converged: bool) -> Report | None:
        return None

    def failure(
        self, cause: str, remedy: str = REMEDY, kind: type[ConvergenceError] = ConvergenceError
    ) -> ConvergenceError:
        return kind(f"The solve did not converge: {cause}. {remedy}", report=self.report(False))

    @torch.no_grad()
    def run(self, max_steps: int) -> Outcome:
        """Take steps, each halved until it is accepted, until one converges."""
        while self.steps < max_steps:
            self.aim()
            length = 1.0
            while (trial := self.trial(length)) is None:
                if (length := length / 2) < _SHORTEST_STEP:
                    raise self.failure(f"no step reduces the residual below {self.residual:.1e}")
            if (outcome := self.advance(trial)) is not None:
                return outcome
        raise self.failure(
            f"after {self.steps} steps the residual is {self.residual:.1e}", f"Raise max_steps. {REMEDY}"
        )
