"""All the choices between a user's conditions and Gauss–Newton, in their order."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._problem.conditions import Condition
from .._solver.system import System
from .coefficients import require_continuous_coefficients
from .collocation import Unknowns, collocate, extended
from .defaults import Refinement, metric_for, operator_sizes, with_priors
from .fluxes import equation_at_fluxes

_RETREATS = 3  # shorter and rougher default kernels, to fall back on


def discretizations(
    conditions: Sequence[Condition],
    unknowns: Unknowns,
    sparsity: Any,
    guess: Callable[[System], Tensor],
    refinement: Refinement | None = None,
) -> Iterator[System]:
    """The system with the best default priors, then with those to try after `UnsuitedPrior`.

    `guess` gives a system's latent rows at the start, where the equation's coefficients are read.
    """
    system = collocate(conditions, unknowns)
    if refinement:
        refinement.check(system)
    with torch.no_grad():
        evaluation = system.evaluate(guess(system))
        sizes = operator_sizes(system, evaluation)
        metric = metric_for(system, unknowns, sizes, is_isotropic=refinement is not None)
        require_continuous_coefficients(system, metric)
        if copies := equation_at_fluxes(system, evaluation, metric):
            system = extended(system, unknowns, copies)
    best = with_priors(system, unknowns, sparsity, sizes, metric, 0, refinement)
    yield best
    blurs = any(kernel is None and best.space.is_blurring(f) for f, kernel in enumerate(unknowns.kernels))
    for retreat in range(2 - blurs, 1 + _RETREATS * (None in unknowns.kernels)):
        yield with_priors(system, unknowns, sparsity, sizes, metric, retreat, refinement)
