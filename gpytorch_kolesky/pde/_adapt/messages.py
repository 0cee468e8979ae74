"""The warnings about a solution's accuracy, each with its cause and the remedy that fits it."""

from ..._errors import warn
from .._engines.base import State
from .._engines.estimate import Estimate
from .._problem.blocks import describe

TOLERABLE = 1e-2  # the error above which we warn, unless an accuracy is asked for
_UNBALANCED = 3e-3  # of the data; the points' own quadrature errs by less, or else they are too few
_STRAINED = 30  # times a field's size: the scale to which only contrary observations raise its prior
FOR_POINTS = (
    "Use more points or, if you chose the kernel, try the default. At a re-entrant corner, a clamp or a jump "
    "in the data the solution is singular, and more points help little: state the conditions on a domain, so "
    "that the solver refines there."
)


def warn_of_error(
    result: State, estimate: Estimate, limit: float, when: str = "", remedy: str = FOR_POINTS
) -> bool:
    """Warn if the error is above `limit` or the problem seems to have no solution, and return whether it
    did."""
    if not estimate.error > limit and estimate.imbalance <= _UNBALANCED:
        return False
    names = result.system.space.names
    whose = f"The error of {names[estimate.field]!r}" if len(names) > 1 else "Its error"
    size = f"{whose} is about {estimate.error:.1e} of its {_measure(result, estimate)}, above {limit:g}."
    if estimate.imbalance > _UNBALANCED:
        warn(
            "The problem seems to have no solution. Its conditions leave a constant or a rigid motion free, "
            "so its sources and its fluxes must balance, and at these points they do not. Balance them, or "
            "give the value on a part of the boundary; if they do balance, use more points."
        )
    elif 2 * estimate.of_steps > estimate.error:
        warn(f"The time steps are too long{when}. {size} Use a smaller dt, or leave it out.")
    elif result.system.noise.any() and _is_strained(result, estimate.field):
        warn(
            "The observations are missed by far more than their noise, unless the solution breaks the "
            f"equation between the points, as it does near {describe(estimate.where)}. {size} Check them "
            "and the equation; note that noise= is a variance. If they are right, use more points."
        )
    else:
        warn(
            f"The solution is not resolved{when}: it breaks its conditions between the points, most of all "
            f"near {describe(estimate.where)}. {size} {remedy}"
        )
    return True


def _is_strained(result: State, number: int) -> bool:
    space = result.system.space
    return (
        space.trend_degree(number) is not None
        and space.scales[number] > _STRAINED * space.sizes(result.latent)[number]
    )


def _measure(result: State, estimate: Estimate) -> str:
    return "size" if result.system.space.fields[estimate.field].is_constant else "standard deviation"
