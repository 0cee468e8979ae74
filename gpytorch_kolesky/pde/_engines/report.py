"""How a solve went."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Report:
    """How a solve went. In time, all but `error` and `method` are of the last stage of the last step.

    Attributes:
        converged: whether the tolerance was met.
        steps: the number of Newton or Gauss–Newton steps, on the last set of points.
        cg_iterations: the pCG iterations of each step under "gp". "rbf-fd" solves directly, so its are zeros.
        residual: what `tolerance` bounds. Under "gp" that is the residual at the points relative to the data,
            in the preconditioner's norm. Under "rbf-fd" it is the next Newton correction relative to the
            fields.
        error: the estimated RMS error over the field's standard deviation; of a system, the worst field's.
            None if the estimate was turned off.
        method: the engine that ran, "gp" or "rbf-fd".
        noise: the variance of each `Observations`, in their order, as given or learned: a number, or a list
            if it was given for each reading.
        log_evidence: the log density of all the readings under the prior and that noise, with levels and
            constants integrated out under a flat prior. None without readings, and for more than 256 of a
            state that the equations leave open.
    """

    # Pickles name it by its public home.
    __module__, __qualname__ = "gpytorch_kolesky.pde", "Solution.Report"

    converged: bool
    steps: int
    cg_iterations: list[int]
    residual: float
    error: float | None = None
    method: str = "gp"
    noise: tuple[Any, ...] = ()
    log_evidence: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2 named no method. Its RBF-FD solves are those that took steps without pCG."""
        is_direct = state["steps"] and not any(state["cg_iterations"])
        vars(self).update({"method": "rbf-fd" if is_direct else "gp", **state})
