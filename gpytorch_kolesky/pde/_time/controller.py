"""The choice of steps: the elementary controller of Hairer, Nørsett and Wanner, with SciPy's constants."""

import math
from dataclasses import dataclass, replace

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 5.0
_WORTHWHILE = 1.4  # each change of step costs new factors, so a step grows by this or not at all
FIRST_STEP = 1 / 32  # of the run


@dataclass(frozen=True)
class Controller:
    """Proposes steps whose local errors are below a tolerance.

    Attributes:
        step: the next one to try.
        tolerance: on each step's relative error; infinite if the user gave the step.
    """

    step: float
    tolerance: float

    @property
    def adapts(self) -> bool:
        return math.isfinite(self.tolerance)

    def after(self, length: float, error: float) -> "Controller":
        """Once a step of this length has had this local error, which is infinite if it failed."""
        if not self.adapts:
            return self
        factor = min(
            max(_SAFETY * (self.tolerance / max(error, 1e-300)) ** (1 / 3), _LEAST_FACTOR), _GREATEST_FACTOR
        )
        if not error <= self.tolerance:
            return replace(self, step=factor * length)
        return replace(self, step=max(self.step, factor * length)) if factor >= _WORTHWHILE else self

    def tightened(self, gain: float) -> "Controller":
        """For a global error `gain` times smaller. That goes as the square of the step, and a step's as
        its cube."""
        return Controller(self.step / gain**0.5, self.tolerance / gain**1.5)
