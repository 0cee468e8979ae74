"""The package's exception and warning."""

import sys
import warnings
from typing import Any

from linear_operator.utils.errors import NanError, NotPSDError

_LIBRARIES = ("gpytorch_kolesky", "gpytorch", "linear_operator", "torch")


class ConvergenceError(RuntimeError):
    """A solve did not converge.

    Attributes:
        report: what the solve reached.
        time: from `pde.evolve`, the last time reached; otherwise None.
        states: from `pde.evolve`, the solutions at the asked times up to `time`.
    """

    def __init__(
        self, message: str, *, report: Any = None, time: float | None = None, states: list[Any] | None = None
    ) -> None:
        super().__init__(message)
        self.report = report
        self.time = time
        self.states = states or []


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for. The message says why, and what to try."""


class NotFiniteError(ValueError, NanError):
    """An input or a kernel's value is NaN or infinite.

    It is also GPyTorch's `NanError`, from which BoTorch's line searches recover.
    """


class NotDefiniteError(ValueError, NotPSDError):
    """A covariance matrix is not positive definite.

    It is also GPyTorch's `NotPSDError`, on which BoTorch retries a fit.
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep inside GPyTorch we were called."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
