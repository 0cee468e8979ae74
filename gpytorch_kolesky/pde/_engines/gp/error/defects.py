"""The defects of a solution: the mean of each residual around its point, at which it is zero."""

import dataclasses
import math
import operator
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ....._differential import D
from ....._kernels.radial import SMOOTHNESSES
from ...._problem.blocks import INSIDE, ResidualBlock
from ...._problem.collocation.system import System
from ...._problem.held_data import mover
from ...base import Defects
from ..gauss_newton import LeastNorm
from ..interpolation import resampler
from ..kernels import default_degree, default_smoothness, radial_kernel
from ..space import FieldPrior, GaussianSpace
from .check_points import CheckPoints, boundary_check_points, inner_check_points

_MEAN_OVER_PEAK = 2 / 3  # of a residual that vanishes at the points, as of a parabola
_ON_A_LINE = (
    1.3  # there the check points give the mean itself; this is what that rule makes of a smoother bump
)
# The mean residual around a point, over the one at that point had the solve left it out. It stands in where
# there are no check points, and on a boundary it is also a floor: there a singularity hides between them.
_INNER_LEAK, _BOUNDARY_LEAK = 0.5, 0.08
_BLURRED = 2e-2  # the bound on the nugget's error, from which a kernel is not trusted to check itself
_DISCERNING = 25  # spacings: the lengthscale that checks it then
_EDGE_EFFORT = 2  # times the check points of an inner point, for one on a flux boundary, where most is lost
_FEWEST_STARS = (1024, 128, 64)  # in a block, by dimension; fewer would save no time


class _Checked:
    """One block's residuals at its check points."""

    def __init__(
        self,
        system: System,
        space: GaussianSpace,
        number: int,
        checks: CheckPoints,
        moves: list[Callable[[ResidualBlock], ResidualBlock]],
        is_reused: bool,
    ) -> None:
        """`moves` take the block there: one move, or several that differ in the held data that they
        assume."""
        self.number, self._checks, self._moves, terms = number, checks, moves, system.terms[number]
        x = torch.from_numpy(checks.x).flatten(0, 1)
        centres = system.space.points[system.points[number][checks.centres]]
        self._operators = {t.field: [each.operator for each in terms if each.field == t.field] for t in terms}
        self._evaluators = {
            field: space.evaluator(field, x, operators, centres=centres, is_reused=is_reused)
            for field, operators in self._operators.items()
        }

    def __call__(self, system: System, latents: Tensor) -> tuple[ndarray, ndarray]:
        """Around each point, (outputs, n): the mean and the root mean square; NaN where they are not known.

        The columns of `latents` are z and, in a time step, its known part.
        """
        read = {field: evaluate(latents) for field, evaluate in self._evaluators.items()}
        block, terms, stars = system.blocks[self.number], system.terms[self.number], self._checks.x.shape[:2]

        def term(field: int, operator: D) -> Tensor:
            return read[field][:, self._operators[field].index(operator)]

        original = block if block.copy_of is None else system.blocks[block.copy_of[0]]
        values = torch.stack([term(*each)[:, 0] for each in terms])
        moved = [move(original) for move in self._moves]
        values = torch.cat([values, values[:, -1:].expand(-1, len(moved[0].x) - values.shape[1])], 1)
        found = torch.stack([each(len(system.space.fields), terms, values) for each in moved])[
            ..., : math.prod(stars)
        ]
        is_sound = (found.isfinite() & (found == found[0])).all(0)
        residuals = torch.where(is_sound, found[0], torch.nan)
        if system.known is not None and block.evolves:
            residuals = residuals - torch.stack([term(field, D())[:, 1] for field in block.evolves])
        by_star, spreading = residuals.unflatten(1, stars).numpy(), self._checks.spreading
        unchecked = np.where(np.diff(spreading.indptr) == 0, np.nan, 0.0)
        mean = np.full(stars[1], 1 / stars[1])
        means, sizes = by_star @ mean, np.sqrt(np.square(by_star) @ mean)
        return (spreading @ means.T).T + unchecked, (spreading @ sizes.T).T + unchecked


class DefectMeter:
    """Measures the defects of a result, or of later ones on the same points, as in time stepping.

    Args:
        effort: the share of the points that get check points.
        is_reused: whether it will measure many results. Otherwise its check points gather where this one is
            rough.
    """

    def __init__(self, system: System, result: LeastNorm, effort: float, *, is_reused: bool) -> None:
        left_out = _left_out(result).abs()[:, 0].numpy()
        self._checked: list[_Checked] = []
        space = _discerning(result.space) if result.blur > _BLURRED else result.space
        system = system.with_space(space)
        for number, block in enumerate(system.blocks):
            if block.stage == INSIDE:
                own = left_out[slice(*system.starts[number : number + 2])].reshape(system.outputs[number], -1)
                roughness = (own / own.mean(1, keepdims=True).clip(np.finfo(float).tiny)).mean(0)
                placed = _inside(system, number, 1 + roughness * (not is_reused), effort)
            else:
                placed = _on_boundary(system, number, effort)
            if placed is not None:
                self._checked.append(_Checked(system, space, number, *placed, is_reused))

    def __call__(self, system: System, result: LeastNorm) -> Defects:
        latents = torch.cat([part for part in (result.latent, system.known) if part is not None], 1).detach()
        means, sizes = np.full((2, system.starts[-1]), np.nan)
        share = _ON_A_LINE if system.space.points.shape[1] == 1 else _MEAN_OVER_PEAK
        for checked in self._checked:
            own = slice(*system.starts[checked.number : checked.number + 2])
            means[own], sizes[own] = (share * each.ravel() for each in checked(system, latents))
        # What the solve left unmet, which under far too long a kernel is more than the tolerance suggests.
        is_exact = system.by_residual(
            [block.noise is None and block.pairs is None for block in system.blocks]
        )
        stand_ins = is_exact * result.evaluation.flat.detach().numpy()
        leaks = system.by_residual([_leak(system, number) for number in range(len(system.blocks))])
        is_inside = system.by_residual([block.stage == INSIDE for block in system.blocks])
        if leaks[np.isnan(means) | ~is_inside].any():
            stand_ins += leaks * _left_out(result)[:, 0].numpy()
        floors = np.abs(stand_ins) * ~is_inside
        means = np.where(np.abs(means) >= floors, means, stand_ins)
        sizes = np.where(sizes >= floors, sizes, np.abs(stand_ins))
        return Defects(torch.from_numpy(means[:, None]), torch.from_numpy(sizes[:, None]))


def _leak(system: System, number: int) -> float:
    block = system.blocks[number]
    if block.noise is not None or not _is_continuous(system, number):
        return 0.0
    return _INNER_LEAK if block.stage == INSIDE else _BOUNDARY_LEAK


def _left_out(result: LeastNorm) -> Tensor:
    """By residual: its value if the solve had left its equation out. A periodic pair's halves share it."""
    linear = result.linear
    precision = torch.from_numpy(linear.conditioning.precondition.factor.diagonal)[:, None]
    if pairs := linear.measurements.pairs:
        precision = torch.cat([precision[:-pairs], 2 * precision[-pairs:]])
    return linear.of_residuals(-linear.own_weights(result.weights) / precision)


def _discerning(space: GaussianSpace) -> GaussianSpace:
    """The same latent rows under short kernels. Their own would never show that they disagree."""
    priors = list(space.priors)
    for number, field in enumerate(space.fields):
        if space.is_blurring(number) and (order := max(map(len, field.partials))) < SMOOTHNESSES[-1]:
            length = _DISCERNING * space.cloud(number).spacing / space.metric
            kernel = radial_kernel(default_smoothness(order, is_cautious=False), length)
            priors[number] = FieldPrior(kernel, default_degree(order), priors[number].scale)
    return dataclasses.replace(space, priors=tuple(priors))


def _is_continuous(system: System, number: int) -> bool:
    """Whether a block's points stand for a region. A line's ends and a few pinned points have no between."""
    dim = system.space.points.shape[1]
    return system.blocks[number].stage == INSIDE or (dim > 1 and len(system.points[number]) > 2**dim)


def _padded(by_check: ndarray, block: ResidualBlock) -> ndarray:
    """CheckPoints in one list, longer if need be, since the block's held data are recognized by their
    length."""
    flat = by_check.reshape(-1, *by_check.shape[2:])
    return np.concatenate([flat, flat[[-1, -1]]]) if len(flat) in (1, len(block.x)) else flat


def _stars(system: System, wanted: float) -> int:
    return max(int(wanted), _FEWEST_STARS[min(system.space.points.shape[1], 3) - 1])


def _inside(
    system: System, number: int, importance: ndarray, effort: float
) -> tuple[CheckPoints, list] | None:
    """An equation's check points, and what moves its block there. None if it cannot be moved."""
    space, copy_of = system.space, system.blocks[number].copy_of
    parent = number if copy_of is None else copy_of[0]
    varying = [term for term in system.terms[number] if not space.fields[term.field].is_constant]
    if not varying:
        return None
    own, original = space.points[system.points[number]], space.points[system.points[parent]]
    field, block = max(varying, key=lambda term: term.order).field, system.blocks[parent]
    pool = space.points[space.points_of(field)] if copy_of is None else original
    stars = _stars(system, effort * len(own) * (1 if copy_of is None else _EDGE_EFFORT))
    checks = inner_check_points(own, pool, space.metric, importance, stars)
    x = torch.from_numpy(_padded(checks.x, block)).to(block.x.device)
    centres = own[checks.centres] if len(x) == math.prod(checks.x.shape[:2]) else None
    move = mover(block, len(space.fields), x, resampler(original, space.metric, x, centres))
    return None if move is None else (checks, [move])


def _on_boundary(system: System, number: int, effort: float) -> tuple[CheckPoints, list] | None:
    """A boundary condition's check points, and the moves of its block there. None if it has none."""
    space, block = system.space, system.blocks[number]
    if block.noise is not None or block.pairs is not None or not _is_continuous(system, number):
        return None
    own = space.points[system.points[number]]
    checks = boundary_check_points(own, space.metric, _stars(system, effort * len(space.points) / 2))
    if not len(checks.x):
        return None
    x, moves = torch.from_numpy(_padded(checks.x, block)).to(block.x.device), []
    # Held data, such as normals, are known between two points only if they are the same at both.
    for ends in np.broadcast_arrays(checks.centres[:, None], checks.toward):
        take = operator.itemgetter(_padded(ends, block).copy())
        if (move := mover(_elsewhere(block), len(space.fields), x, take)) is None:
            return None
        moves.append(lambda later, move=move: move(_elsewhere(later)))
    return checks, moves


def _elsewhere(block: ResidualBlock) -> ResidualBlock:
    return dataclasses.replace(block, residual=(block.elsewhere and block.elsewhere()) or block.residual)
