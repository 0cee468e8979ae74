"""A state that its equations leave open, as a flow without boundary conditions: the Gaussian process seeks it
together with the unknowns.

The prior's scale and the noise come from the evidence of the readings given the equations, by MacKay's fixed
point. A prior s times wider has the mean of a noise s times smaller, so only the noise is changed in a solve.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from gpytorch.kernels import Kernel

from ..._differential import D
from ..._errors import ConvergenceError, warn
from ..._progress import progress_bar
from .._adapt.loop import Round, solved, to_accuracy
from .._adapt.messages import warn_of_error
from .._adapt.resolution import Resolution
from .._engines.adjoint import differentiable
from .._engines.base import Evidence
from .._engines.newton import Stopping
from .._problem.blocks import INSIDE
from .._problem.conditions import Observations
from .._problem.problem import Problem
from .._solution.solution import Solution
from .linearization import spread_of
from .summary import CLEARLY, as_given, noise_warning, warn_of_uncertain, with_noise_of

_FIRST_NOISE = 0.05  # of the readings' spread, where their noise is to be learned
_MOST_ROUNDS, _SETTLED = 12, 1.15  # and the factor by which a deviation may still move
_LONGEST = 10.0  # the factor by which one may move in a round
_WIDEST = 1e3  # of a default prior's scale. Readings that need more contradict the equations
_EXACT = 1 / 30  # of a given deviation: readings that scatter less were simulated without noise


def solve_jointly(
    problem: Problem,
    first: Callable[[Problem], Resolution],
    stopping: Stopping,
    accuracy: float,
    estimate: bool,
) -> Solution:
    """`first` gives a problem's first points."""
    readings = [own for own in problem.conditions if isinstance(own, Observations)]
    if any(own._regions for own in readings):
        raise ValueError(
            "Means over regions need equations that determine the state. Give it conditions on its whole "
            "boundary, or pass readings at points."
        )
    spreads = [spread_of(own._values.detach()) for own in readings]
    floors = [(1e-6 * spread) ** 2 for spread in spreads]
    noises = [
        torch.full_like(own._noise, (_FIRST_NOISE * (spread or 1.0)) ** 2) if own._is_learned else own._noise
        for own, spread in zip(readings, spreads, strict=True)
    ]
    is_scaled, scale, found = not any(isinstance(own, Kernel) for own in problem.unknowns.kernels), 1.0, None

    def with_noise() -> Problem:
        changed = {
            id(own): own._with_noise(noise / scale**2) for own, noise in zip(readings, noises, strict=True)
        }
        return replace(problem, conditions=[changed.get(id(own), own) for own in problem.conditions])

    resolution, is_refined = first(with_noise()), not problem.is_on_domains
    solved_at = scale
    with progress_bar(math.inf, "Inferring", " steps") as bar:
        for rounds in itertools.count(1):
            try:
                found = solved(resolution, stopping, found, estimate=False)
            except ConvergenceError as failure:
                raise _with_advice(failure, found, solved_at) from None
            solved_at = scale
            state, sizes = found.state, [int(own.count_nonzero()) for own in noises]
            misfits = state.evaluation.flat.detach()[state.system.noise > 0]
            if not len(misfits):
                evidence, suggested = Evidence(misfits, 0, 0.0, None), list[tuple[float, float]]()
                break
            evidence = state.uncertainty().evidence(state.latent, misfits, scale)
            freedom = float(evidence.leverages.sum()) - evidence.trends
            preferred = math.sqrt((evidence.energy + 0.5) / (max(freedom, 0.0) + 0.5))
            suggested = list(
                map(_noise_factor, noises, misfits.split(sizes), evidence.leverages.split(sizes))
            )
            factors = [min(max(preferred, 1 / (_WIDEST * scale)), _WIDEST / scale) if is_scaled else 1.0]
            for own, noise, floor, (factor, _) in zip(readings, noises, floors, suggested, strict=True):
                factors.append(factor if own._is_learned and noise[0] > floor else 1.0)
            if np.abs(np.log(factors)).max() <= math.log(_SETTLED) or rounds >= _MOST_ROUNDS:
                if is_refined:
                    break
                is_refined, before, found = (
                    True,
                    resolution,
                    to_accuracy(resolution, stopping, accuracy, found)[0],
                )
                if (resolution := found.resolution) is before:
                    break
                continue
            steps = np.clip(np.power(factors, [1.5, *[1.0] * len(readings)]), 1 / _LONGEST, _LONGEST).tolist()
            scale, noises = (
                scale * steps[0],
                [noise * step**2 for noise, step in zip(noises, steps[1:], strict=True)],
            )
            resolution = resolution.serving(with_noise(), None) or replace(
                resolution, problem=with_noise(), reused=()
            )
            bar.update()
    if len(misfits) and np.abs(np.log(factors)).max() > math.log(2 * _SETTLED):
        warn(
            "The prior's scale and the noise did not settle, so the intervals may not hold. Give the "
            "noise, or more readings."
        )
    for number, (own, (factor, left)) in enumerate(zip(readings, suggested, strict=False)):
        if (
            not own._is_learned
            and factor > _EXACT
            and left * _gain(factor) > CLEARLY
            and (message := noise_warning(number, own, factor**2 * float(own._noise.detach().mean())))
        ):
            warn(message)
    if len(misfits) and not is_scaled and preferred > 3 and freedom * _gain(preferred) > CLEARLY:
        warn(
            f"The observations contradict the given kernels, and suggest at least {preferred**2:.2g} times "
            "their variance. They are kept, so the intervals may not hold. Scale them, or pass None."
        )
    assert found is not None
    uncertainty, space, error = state.uncertainty().scaled(scale), state.space, None
    if estimate:
        if any(block.stage == INSIDE for block in state.system.blocks):
            found = found._replace(assessment=state.assess(None))
        # The estimate saw a rescaled noise, so that part of it comes from the posterior instead.
        plain, x = found.assessment.estimate, torch.from_numpy(space.points[:1])
        plain = plain._replace(error=math.sqrt(max(plain.error**2 - plain.of_noise**2, 0.0)), of_noise=0.0)
        constants = [f for f, rows in enumerate(space.fields) if rows.is_constant and len(misfits)]
        shares = {
            space.names[f]: float(
                uncertainty.variance(f, x, D()).sqrt() / state.latent[space.starts[f]].abs()
            )
            for f in constants
        }
        warn_of_uncertain(shares)
        warn_of_error(state, plain, accuracy, remedy=resolution.remedy("the readings' noise or its budget"))
        error = with_noise_of(plain.error, shares)
    given = tuple(as_given(own.detach()) for own in noises)
    report = replace(state.report, error=error, noise=given, log_evidence=evidence.log_density)
    solution = Solution(uncertainty, problem.guarded(differentiable(state)), report)
    solution._resolution = resolution
    return solution


def _noise_factor(noise: torch.Tensor, misfit: torch.Tensor, leverages: torch.Tensor) -> tuple[float, float]:
    """The factor that one set's misfits ask of its noise's deviation, and their degrees of freedom."""
    left = max(len(misfit) - float(leverages.sum()), 0.0)
    chi_squared = float(misfit.square() @ (1 / noise.detach().cpu()[noise.cpu() > 0]))
    return math.sqrt((chi_squared + 1e-3) / (left + 1e-3)), left


def _with_advice(error: ConvergenceError, last: Round | None, scale: float) -> ConvergenceError:
    """A joint solve's failure, with the solution of the last round if there was one."""
    report = replace(last.state.report, converged=False) if last else None
    states = (
        [Solution(last.state.uncertainty().scaled(scale), last.state.latent, report)]
        if last and report
        else []
    )
    return ConvergenceError(
        f"{error} The conditions leave the state open, so it was sought jointly with the unknowns, which "
        "needs it smooth between the points. Give its boundary conditions. If one axis is time, use evolve "
        "with Observations(x, values, t=t) instead: it resolves fronts, and can find the initial state.",
        report=error.report,
        states=states,
    )


def _gain(factor: float) -> float:
    """The nats gained, for each degree of freedom, by changing a deviation by the factor that the data
    ask."""
    return (factor**2 - 1) / 2 - math.log(factor)
