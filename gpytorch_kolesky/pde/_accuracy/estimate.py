"""A solution's error, by defect correction.

The solution meets its equations at the points. A second discretization asks instead that their means over
the points' cells vanish. To first order the two differ by e, where F′(z)e = the defects, and that is the
estimate. It is a solve, so it sees errors that build up along a domain or that a weak condition amplifies.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._prior.space import FunctionSpace
from .._problem.blocks import INSIDE
from .._solver.gauss_newton import Result
from .._solver.scales import Influence, influence_of
from .._solver.system import Converged
from .defects import DefectMeter, Defects

# The correction finds between a third of the error and all of it, since the same points resolve it.
SAFETY = 2.0
_EFFORT = 0.15  # the share of the points that get probes
_MANY = 5000  # points. Beyond them the share falls, since it is the probes' number that fixes their mean
_LOOSEST = 1e-3  # pCG finds a weakly determined mode only after this much progress
_EXACT = 1e-6  # of an exact factor's solve, which misses this only by rounding
_SETTLED = 0.5  # of the error: its change over the last tenfold fall of the residual
_FLOOR = 1e-9  # of the solution's amplitude; a smaller error is rounding, and is not solved for
# The least deviation, in the sizes that `least_sizes` gives: of any field, of a sought coefficient, and of a
# field whose own deviation is mostly error, and so is truly zero, as a uniform pressure's is.
_SMALL, _UNIFORM, _VANISHED = 0.1, 3.0, 10.0
_ALL_ERROR = 0.3
_ONE_SIGN = 0.8  # the mean of an equation's weights over their mean size, when they all push one way
_ROUNDING = 1e-9  # of a field's offset
_DRAWS = 8  # of the noise, which fix its effect on a constant to a quarter


class Estimate(NamedTuple):
    """Attributes:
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


def has_equation(result: Result) -> bool:
    return any(block.stage == INSIDE for block in result.system.blocks)


@torch.no_grad()
def estimate_error(result: Result) -> tuple[Estimate, Defects]:
    """Of a steady solve. Noise counts only toward a constant's error: a field's variance tells of it."""
    space, linear = result.system.space, result.linear
    effort = _EFFORT * min(1.0, math.sqrt(_MANY / len(space.points)))
    defects = DefectMeter(result, effort, is_reused=False)(result)
    rhs = linear.of_equations(defects.means)
    is_constant = np.array([field.is_constant for field in space.fields])
    if is_constant.any() and linear.conditioning.noise.any():
        signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], (len(rhs), _DRAWS)))
        rhs = torch.cat([rhs, linear.conditioning.noise.sqrt() * signs], 1)
    # A leak is often in proportion to the solution, along a mode that pCG is slow to find.
    start = linear.own_weights(result.weights)
    sizes = root_mean_squares(space, correction(result, rhs, start)[0])
    of_noise = is_constant * np.sqrt(np.square(sizes[:, 1:]).sum(1) / _DRAWS)
    local, where = local_errors(result, defects)
    errors = np.hypot(SAFETY * np.hypot(sizes[:, 0], local), math.sqrt(SAFETY) * of_noise)
    spreads = spreads_of(result, errors)
    errors = relative(errors, spreads)
    worst = int(errors.argmax())
    of_noise = math.sqrt(SAFETY) * relative(of_noise, spreads)[worst]
    return Estimate(
        float(errors[worst]), worst, where, float(of_noise), imbalance=_imbalance(result, defects)
    ), defects


def _imbalance(result: Result, defects: Defects) -> float:
    """Where a constant is free, F′ has a left null vector: the equation's quadrature weights. If the data are
    not orthogonal to it, the solver's weights grow along it, so they have one sign throughout, and the excess
    leaks out between the points."""
    system, linear, weights = result.system, result.linear, result.weights[:, 0].numpy()
    reads_values = all(own[:, 0].any() for own in linear.measurements.coefficients)
    if reads_values and not linear.conditioning.trends.free.shape[1]:
        return 0.0
    is_inside = np.repeat([b.stage == INSIDE and not b.copy_of for b in system.blocks], system.outputs)
    if not (np.abs(system.means(weights)) > _ONE_SIGN * system.means(np.abs(weights)))[is_inside].any():
        return 0.0
    data = float((linear.own_weights(result.weights) * linear.data).abs().sum())
    return float((result.weights * defects.means).sum().abs()) / (data or math.inf)


def correction(result: Result, rhs: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The latent rows e with F′(z)e = rhs, (equations, k), as far as their size needs; and their weights.

    The residual's norm bounds the values that are unsolved, so pCG runs until it is near those found.
    """
    space, conditioning = result.system.space, result.linear.conditioning
    if conditioning.precondition.factor.is_exact:
        iterates, latent = conditioning.solve(rhs, _EXACT)
        return latent, iterates.solution
    floor, wanted = _FLOOR * space.amplitude(result.latent), _LOOSEST
    found: list[Tensor] = []
    # A weakly determined trend amplifies what is unsolved, so there the values must also have settled.
    is_tight = result.system.known is not None or not conditioning.trends.basis.shape[1]

    def amplitude(latent: Tensor) -> float:
        return float((root_mean_squares(space, latent) / space.deviations[:, None]).max())

    def tighten(weights: Tensor, rhs_norms: Tensor, residual: float) -> float:
        nonlocal wanted
        if residual > wanted:  # another method has taken over
            return wanted
        latent, norm = conditioning.estimate(rhs, weights), float(rhs_norms.max()) or 1.0
        size = max(amplitude(latent), floor)
        is_settled = is_tight or bool(found and amplitude(latent - found[1]) <= _SETTLED * size)
        found[:] = weights.clone(), latent
        wanted = min(size / norm, residual if is_settled or size == floor else residual / 10)
        return wanted

    weights = conditioning.iterate(rhs, _LOOSEST, start, tighten).solution
    return (
        found[1] if found and torch.equal(found[0], weights) else conditioning.estimate(rhs, weights)
    ), weights


def root_mean_squares(space: FunctionSpace, latent: Tensor) -> ndarray:
    """(fields, k), over each field's part of the domain."""
    values = enumerate(space.values_of(latent.detach()))
    return np.sqrt([space.cloud(number).volumes @ own.square().numpy() for number, own in values])


def spreads_of(result: Converged, errors: ndarray, least: ndarray | float = 0.0) -> ndarray:
    """What each field's error is measured against: its standard deviation, or `least` if that is larger. A
    constant has its size, and a field that vanishes has a share of the size at which it would matter."""
    system, space, latent = result.system, result.system.space, result.latent
    is_constant = np.array([field.is_constant for field in space.fields])
    spreads, levels = deviations_and_means(space, latent)
    spreads = np.where(is_constant, np.abs(levels), spreads)
    spreads = np.maximum(np.maximum(spreads, least), _ROUNDING * np.abs(levels))
    if len(spreads) == 1:
        return spreads
    jacobian = system.jacobian(system.slopes(result.evaluation)[0])
    influence = influence_of(system, jacobian)
    # A coefficient that is to be found may well be uniform, or the logarithm of one.
    is_sought = influence.noise.any() & ~influence.of_fields[~influence.is_inside].any(0) & ~is_constant
    floors = np.where(errors > _ALL_ERROR * spreads, _VANISHED, np.where(is_sought, _UNIFORM, _SMALL))
    spreads = _pooled(space, influence, spreads)
    spreads = np.maximum(spreads, floors * influence.least_sizes(spreads))
    # Under the user's own kernel it is what that model says, and its variance tells how well it is known.
    return np.where(is_sought & [field.degree < 0 for field in space.fields], np.inf, spreads)


def _pooled(space: FunctionSpace, influence: Influence, spreads: ndarray) -> ndarray:
    """Fields on different domains that an interface equates are one quantity, and share its deviation."""
    pooled = spreads.copy()
    for weights in influence.of_fields[~influence.is_inside]:
        joined = np.flatnonzero(weights)
        domains = {space.fields[number].domain for number in joined}
        if len(joined) == len(domains) == 2 and None not in domains and math.isclose(*weights[joined]):
            pooled[joined] = np.maximum(pooled[joined], spreads[joined].max())
    return pooled


def deviations_and_means(space: FunctionSpace, latent: Tensor) -> tuple[ndarray, ndarray]:
    values = [
        (space.cloud(f).volumes, own[:, 0].numpy()) for f, own in enumerate(space.values_of(latent.detach()))
    ]
    means = np.array([volumes @ own for volumes, own in values])
    squares = [volumes @ np.square(own - mean) for (volumes, own), mean in zip(values, means, strict=True)]
    return np.sqrt(squares), means


def relative(errors: ndarray, spreads: ndarray) -> ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.where(errors == 0, 0.0, errors / spreads), nan=np.inf, posinf=np.inf)


def local_responses(result: Result, defects: Defects) -> ndarray:
    """(rows, fields): the size of the bump, one spacing wide, that would cause each row's residual."""
    space, rows = result.system.space, result.linear.measurements
    lengths = space.cloud().gaps[rows.point_of_row] / math.pi
    weighed = space.at_length(rows.coefficients, lambda _: lengths)
    weights = np.column_stack([np.abs(own).sum(1) for own in weighed]) * space.deviations / space.scales
    weights[:, [field.is_constant for field in space.fields]] = 0.0
    shares = weights / np.square(weights).sum(1, keepdims=True).clip(np.finfo(float).tiny)
    return defects.sizes[result.linear.kept].numpy() * shares * space.deviations


def local_errors(result: Result, defects: Defects) -> tuple[ndarray, ndarray]:
    """By field, the RMS of the error between the points, which values at the points do not show; and the
    point where it is largest."""
    space, points = result.system.space, result.linear.measurements.point_of_row
    responses, volumes = local_responses(result, defects), space.cloud().volumes
    parts = [volumes[space.points_of(number)].sum() for number in range(len(space.fields))]
    worst = points[(responses / space.deviations).max(1).argmax()]
    return np.sqrt(volumes[points] @ np.square(responses) / parts), space.points[worst]
