"""Solve, estimate, refine, until the error is below the accuracy or the budget is spent."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from ..._errors import ConvergenceError
from ..._memory import TooLargeError
from ..._progress import progress_bar
from .._engines.estimate import Estimate
from .grading import Grading

ACCURACY = 1e-3  # on domains, unless another is asked
MOST_ROUNDS = 14
SHRINKING = (2.5, 1.5, 1.35)  # of an even spacing, by dimension, so that the points more than double
_MOST_FAILURES = 3  # solves that do not converge, each of which is taken for a grid too coarse
_PATIENCE = 4  # rounds in which the error may fail to fall
_WORTHWHILE = 1.25  # the least growth of the points for which there is another round
_MARGIN = 1.5  # on the fall of the error that a round aims for
Payload = TypeVar("Payload")


class Attempt(NamedTuple, Generic[Payload]):
    """A solve on one set of points.

    Attributes:
        payload: what the caller wants of it.
        estimate: of its error.
        size: the number of points.
        refined: the next grading, for an error so many times smaller and at most so many times the points.
    """

    payload: Payload
    estimate: Estimate
    size: int
    refined: Callable[[float, float], Grading]


def refine(
    grading: Grading,
    attempt: Callable[[Grading], Attempt[Payload]],
    accuracy: float,
    budget: int,
    rounds: int,
) -> tuple[Attempt[Payload], str]:
    """The best attempt on up to about `budget` points and, for a warning, why there was no better."""
    best: Attempt[Payload] | None = None
    failures, since_best, reason = 0, 0, f"{rounds} rounds of refinement"
    with progress_bar(100, "Refining", "%") as bar:
        for _ in range(rounds):
            try:
                last = attempt(grading)
            except (ConvergenceError, TooLargeError) as error:
                failures += 1
                if isinstance(error, TooLargeError) or failures >= _MOST_FAILURES:
                    if best is None:
                        raise
                    reason = "the finest points on which the solve succeeded"
                    break
                grading = grading.scaled(1 / SHRINKING[grading.seeds.shape[1] - 1])
                continue
            error_now = last.estimate.error
            if error_now <= accuracy or not _is_for_points(last.estimate):
                return last, ""
            since_best = 0 if best is None or error_now < best.estimate.error else since_best + 1
            best = best if since_best else last
            if since_best >= _PATIENCE:
                reason = "a refinement that no longer gains"
                break
            if _WORTHWHILE * last.size > budget:
                reason = f"its budget of {budget:,} points"
                break
            bar.update(max(100 * math.log(min(error_now, 1.0)) / math.log(min(accuracy, 0.5)) - bar.n, 0))
            grading = last.refined(_MARGIN * error_now / accuracy, budget / last.size)
    assert best is not None
    return (
        best,
        f"The solver stopped at {reason}. Ask for less accuracy, or check the problem near that point.",
    )


def _is_for_points(estimate: Estimate) -> bool:
    """Whether more points would help: noise and long time steps are other causes."""
    return 2 * estimate.of_noise**2 <= estimate.error**2 and 2 * estimate.of_steps <= estimate.error
