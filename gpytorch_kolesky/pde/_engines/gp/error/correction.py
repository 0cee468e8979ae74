"""A solution's error, by defect correction.

The solution meets its equations at the points. A second discretization asks instead that their means over
the points' cells vanish. To first order the two differ by e, where F′(z)e = the defects, and that is the
estimate. It is a solve, so it sees errors that build up along a domain or that a weak condition amplifies.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...._problem.blocks import INSIDE
from ...._problem.collocation.system import System
from ...base import Assessment, Defects
from ...estimate import SAFETY, Estimate, relative, root_mean_squares, spreads_of
from ..gauss_newton import LeastNorm
from .defects import DefectMeter

_EFFORT = 0.15  # the share of the points that get check points
_MANY = (
    5000  # points. Beyond them the share falls, since it is the check points' number that fixes their mean
)
_LOOSEST = 1e-3  # pCG finds a weakly determined mode only after this much progress
_EXACT = 1e-6  # of an exact factor's solve, which misses this only by rounding
_SETTLED = 0.5  # of the error: its change over the last tenfold fall of the residual
_FLOOR = 1e-9  # of the solution's amplitude; a smaller error is rounding, and is not solved for
_ONE_SIGN = 0.8  # the mean of an equation's weights over their mean size, when they all push one way
_DRAWS = 8  # of the noise, which fix its effect on a constant to a quarter


@torch.no_grad()
def estimate_error(system: System, result: LeastNorm) -> Assessment:
    """The error of a steady solve. Noise counts only toward a constant's error: a field's variance tells
    of it."""
    space, linear = result.space, result.linear
    effort = _EFFORT * min(1.0, math.sqrt(_MANY / len(space.points)))
    defects = DefectMeter(system, result, effort, is_reused=False)(system, result)
    rhs = linear.of_equations(defects.means)
    is_constant = np.array([field.is_constant for field in space.fields])
    if is_constant.any() and linear.conditioning.noise.any():
        signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], (len(rhs), _DRAWS)))
        rhs = torch.cat([rhs, linear.conditioning.noise.sqrt() * signs], 1)
    # A leak is often in proportion to the solution, along a mode that pCG is slow to find.
    start = linear.own_weights(result.weights)
    sizes = root_mean_squares(space, latent := correction(result, rhs, start)[0])
    of_noise = is_constant * np.sqrt(np.square(sizes[:, 1:]).sum(1) / _DRAWS)
    local, where = local_errors(result, defects)
    errors = np.hypot(SAFETY * np.hypot(sizes[:, 0], local), math.sqrt(SAFETY) * of_noise)
    spreads = spreads_of(system, result, errors)
    errors = relative(errors, spreads)
    worst = int(errors.argmax())
    of_noise = math.sqrt(SAFETY) * relative(of_noise, spreads)[worst]
    imbalance = _imbalance(system, result, defects)
    return Assessment(
        Estimate(float(errors[worst]), worst, where, float(of_noise), imbalance=imbalance),
        signed=SAFETY * latent[:, :1],
    )


def _imbalance(system: System, result: LeastNorm, defects: Defects) -> float:
    """The share of the data that has no solution.

    Where a constant is free, F′ has a left null vector: the equation's quadrature weights. If the data are
    not orthogonal to it, the solver's weights grow along it, so they have one sign throughout, and the excess
    leaks out between the points.
    """
    linear, weights = result.linear, result.weights[:, 0].numpy()
    reads_values = all(own[:, 0].any() for own in linear.measurements.coefficients)
    if reads_values and not linear.conditioning.trends.free.shape[1]:
        return 0.0
    is_inside = np.repeat([b.stage == INSIDE and not b.copy_of for b in system.blocks], system.outputs)
    if not (np.abs(system.means(weights)) > _ONE_SIGN * system.means(np.abs(weights)))[is_inside].any():
        return 0.0
    data = float((linear.own_weights(result.weights) * linear.data).abs().sum())
    return float((result.weights * defects.means).sum().abs()) / (data or math.inf)


def correction(
    result: LeastNorm, rhs: Tensor, start: Tensor | None = None, *, is_in_time: bool = False
) -> tuple[Tensor, Tensor]:
    """The latent rows e with F′(z)e = rhs, (equations, k), as far as their size needs; and their weights.

    The residual's norm bounds the values that are unsolved, so pCG runs until it is near those found.
    """
    space, conditioning = result.space, result.linear.conditioning
    if conditioning.precondition.factor.is_exact:
        iterates, latent = conditioning.solve(rhs, _EXACT)
        return latent, iterates.solution
    floor, wanted = _FLOOR * space.amplitude(result.latent), _LOOSEST
    found: list[Tensor] = []
    # A weakly determined trend amplifies what is unsolved, so there the values must also have settled.
    is_tight = is_in_time or not conditioning.trends.basis.shape[1]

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


def local_responses(result: LeastNorm, defects: Defects) -> ndarray:
    """(rows, fields): the size of the bump, one spacing wide, that would cause each row's residual."""
    space, rows = result.space, result.linear.measurements
    lengths = space.cloud().gaps[rows.point_of_row] / math.pi
    weighed = space.at_length(rows.coefficients, lambda _: lengths)
    weights = np.column_stack([np.abs(own).sum(1) for own in weighed]) * space.deviations / space.scales
    weights[:, [field.is_constant for field in space.fields]] = 0.0
    shares = weights / np.square(weights).sum(1, keepdims=True).clip(np.finfo(float).tiny)
    return defects.sizes[result.linear.kept].numpy() * shares * space.deviations


def local_errors(result: LeastNorm, defects: Defects) -> tuple[ndarray, ndarray]:
    """By field, the RMS of the error between the points, which values at the points do not show; and the
    point where it is largest."""
    space, points = result.space, result.linear.measurements.point_of_row
    responses, volumes = local_responses(result, defects), space.cloud().volumes
    parts = [volumes[space.points_of(number)].sum() for number in range(len(space.fields))]
    worst = points[(responses / space.deviations).max(1).argmax()]
    return np.sqrt(volumes[points] @ np.square(responses) / parts), space.points[worst]
