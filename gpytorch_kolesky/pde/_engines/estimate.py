"""The size of an error, relative to the field that it is the error of."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy import ndarray
from torch import Tensor

from .._problem.collocation.influence import Influence, influence_of
from .._problem.collocation.space import CollocationSpace
from .._problem.collocation.system import Evaluation, System

# The correction finds between a third of the error and all of it, since the same points resolve it.
SAFETY = 2.0
# The least deviation, in the sizes that `least_sizes` gives: of any field, of a sought coefficient, and of a
# field whose own deviation is mostly error, and so is truly zero, as a uniform pressure's is.
_SMALL, _UNIFORM, _VANISHED = 0.1, 3.0, 10.0
_ALL_ERROR = 0.3
_ROUNDING = 1e-9  # of a field's offset
_FLAT = 1e-6  # of it, for a field that varies by rounding alone, which finer points would only amplify


class Estimate(NamedTuple):
    """The estimated error of a solution.

    Attributes:
        error: the worst field's RMS error over its standard deviation.
        field: that field.
        where: the point, (d,), at which most of the error arises.
        of_noise: the part of the error that the observations' noise causes.
        of_steps: the part that the time steps cause.
        imbalance: the share of the data that has no solution.
    """

    error: float
    field: int
    where: ndarray
    of_noise: float = 0.0
    of_steps: float = 0.0
    imbalance: float = 0.0


class Solved(Protocol):
    """Latent rows, and F there. That may be costly, and is read only for several fields."""

    @property
    def latent(self) -> Tensor: ...

    @property
    def evaluation(self) -> Evaluation: ...


def root_mean_squares(space: CollocationSpace, latent: Tensor) -> ndarray:
    """The RMS of each column of latent rows over each field's part of the domain, (fields, k)."""
    values = enumerate(space.values_of(latent.detach()))
    return np.sqrt([space.cloud(number).volumes @ own.square().numpy() for number, own in values])


def spreads_of(system: System, state: Solved, errors: ndarray, least: ndarray | float = 0.0) -> ndarray:
    """What each field's error is measured against: its standard deviation, or `least` if that is larger. A
    constant has its size, and a field that vanishes has a share of the size at which it would matter."""
    space = system.space
    is_constant = np.array([field.is_constant for field in space.fields])
    spreads, levels = deviations_and_means(space, state.latent)
    spreads = np.where(is_constant, np.abs(levels), spreads)
    of_level = np.where(spreads < _ROUNDING / 10 * np.abs(levels), _FLAT, _ROUNDING)
    spreads = np.maximum(np.maximum(spreads, least), of_level * np.abs(levels))
    if len(spreads) == 1:
        return spreads
    influence = influence_of(system, system.jacobian_at(state.evaluation))
    # A coefficient that is to be found may well be uniform, or the logarithm of one.
    is_sought = influence.noise.any() & ~influence.of_fields[~influence.is_inside].any(0) & ~is_constant
    floors = np.where(errors > _ALL_ERROR * spreads, _VANISHED, np.where(is_sought, _UNIFORM, _SMALL))
    spreads = _pooled(space, influence, spreads)
    spreads = np.maximum(spreads, floors * influence.least_sizes(spreads))
    # Under the user's own kernel it is what that model says, and its variance tells how well it is known.
    return np.where(is_sought & [space.trend_degree(f) is None for f in range(len(spreads))], np.inf, spreads)


def _pooled(space: CollocationSpace, influence: Influence, spreads: ndarray) -> ndarray:
    """Fields on different domains that an interface equates are one quantity, and share its deviation."""
    pooled = spreads.copy()
    for weights in influence.of_fields[~influence.is_inside]:
        joined = np.flatnonzero(weights)
        domains = {space.fields[number].domain for number in joined}
        if len(joined) == len(domains) == 2 and None not in domains and math.isclose(*weights[joined]):
            pooled[joined] = np.maximum(pooled[joined], spreads[joined].max())
    return pooled


def deviations_and_means(space: CollocationSpace, latent: Tensor) -> tuple[ndarray, ndarray]:
    """Each field's standard deviation and mean over its part of the domain, (fields,) each."""
    values = [
        (space.cloud(f).volumes, own[:, 0].numpy()) for f, own in enumerate(space.values_of(latent.detach()))
    ]
    means = np.array([volumes @ own for volumes, own in values])
    squares = [volumes @ np.square(own - mean) for (volumes, own), mean in zip(values, means, strict=True)]
    return np.sqrt(squares), means


def relative(errors: ndarray, spreads: ndarray) -> ndarray:
    """errors / spreads, where no error is 0 whatever its spread, and any other over a spread of 0 is
    infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.where(errors == 0, 0.0, errors / spreads), nan=np.inf, posinf=np.inf)
