"""From conditions that were placed on domains to a square scheme."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._differential import D
from .._direct.scheme import NotSquare, Scheme
from .._direct.square import squared
from .._geometry import Domain
from .._problem.blocks import INSIDE, Term
from .._problem.conditions import Condition
from .._solver.system import System
from .coefficients import require_continuous_coefficients
from .collocation import Unknowns, collocate, extended
from .defaults import Refinement
from .fluxes import copies_on


@torch.no_grad()
def stencilled(
    conditions: Sequence[Condition],
    unknowns: Unknowns,
    guess: Callable[[System], Tensor],
    refinement: Refinement,
) -> tuple[System, Scheme, Tensor]:
    """With the latent rows that `guess` gives.

    Raises:
        NotSquare: if the problem needs a prior.
    """
    system, places = collocate(conditions, unknowns), refinement.places
    refinement.check(system)
    space, domains = system.space, refinement.domains(system)
    if None in domains or system.noise.any():
        raise NotSquare("it has observations, or a field with no equation on a domain")
    if any(
        (block.stage == INSIDE) != isinstance(place, Domain)
        for place, block in zip(places, system.blocks, strict=True)
    ):
        raise NotSquare("one of its equations is not on a domain")
    evaluation, metric = system.evaluate(guess(system)), np.ones(space.points.shape[1])
    system.require_sound(evaluation, system.slopes(evaluation)[0])
    require_continuous_coefficients(system, metric)
    on_parts = [at for place, at in zip(places, system.points, strict=True) if place is not None]
    outer = np.intersect1d(np.concatenate(on_parts), np.flatnonzero(space.stages != INSIDE))
    copies, terms = [], list(system.terms)
    for number, place in enumerate(places):
        if isinstance(place, Domain):
            chosen = outer[place.contains(space.points[outer]).numpy()]
            chosen = np.setdiff1d(chosen, system.points[number])
            copies += copies_on(system, evaluation, metric, number, chosen)
            # The slopes across the boundary are unknowns, so the latent rows must hold the gradient.
            slopes = (
                Term(t.field, D(axis)) for t in terms[number] if t.order > 1 for axis in range(len(metric))
            )
            terms[number] = tuple(dict.fromkeys([*terms[number], *slopes]))
    system = extended(replace(system, terms=tuple(terms)), unknowns, copies)
    latent = guess(system)
    return *squared(system, latent, places, domains, refinement.balanced), latent
