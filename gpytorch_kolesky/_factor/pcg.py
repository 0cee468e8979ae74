"""Preconditioned conjugate gradients, on many right-hand sides at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._gradients import first_order_only

LinearMap = Callable[[Tensor], Tensor]
Tighten = Callable[[Tensor, Tensor, float], float]
_ROUNDING = 1e-15  # a relative residual beyond which no tolerance is tightened
_DEPENDENT = 1e-12  # an eigenvalue of a Gram matrix with unit diagonal
_TRIAL = 0.25  # of the limit: the iterations from which their rate is judged
_TINY = 1e-150


class Iterates(NamedTuple):
    """The result of conjugate gradients, and the coefficients from which Lanczos quadrature follows.

    Residuals are measured in the preconditioner's norm, √(rᵀP⁻¹r), which has no units.
    """

    solution: Tensor
    converged: bool
    history: list[float]  # the largest relative residual, before each iteration and after the last
    rhs_norms: Tensor
    # By iteration and column. Small tensors kept between large ones would fragment the heap by gigabytes.
    step_sizes: list[list[float]]
    ratios: list[list[float]]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def residual(self) -> float:
        return self.history[-1]


def _dots(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def _unchanged(residuals: Tensor) -> Tensor:
    return residuals


def _started(multiply: LinearMap, rhs: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor]:
    """The best multiple of `start`, which is never worse than zero, and its residual."""
    if start is None or not start.any():
        return torch.zeros_like(rhs), rhs.clone()
    product = multiply(start)
    share = (_dots(start, rhs) / _dots(start, product)).nan_to_num(0.0)
    return share * start, rhs - share * product


def _tightened(
    tighten: Tighten | None, tolerance: float, solution: Tensor, norms: Tensor, residual: float
) -> float:
    if tighten is None or not residual <= tolerance:
        return tolerance
    wanted = tighten(solution, norms, residual)
    return tolerance if residual <= wanted else max(wanted, _ROUNDING)


def _is_over(history: list[float], tolerance: float, limit: int, is_hasty: bool) -> bool:
    done = len(history) - 1
    if not history[-1] > tolerance or done >= limit:
        return True
    is_judged = is_hasty and done >= _TRIAL * limit
    return is_judged and (min(history) / history[0]) ** (limit / done) > tolerance / history[0]


@torch.no_grad()
def pcg(
    multiply: LinearMap,
    precondition: LinearMap,
    rhs: Tensor,
    *,
    tolerance: float,
    limit: int,
    start: Tensor | None = None,
    tighten: Tighten | None = None,
    is_hasty: bool = False,
    project: LinearMap = _unchanged,
) -> Iterates:
    """Solve for the columns of `rhs`, (n, k), until each residual is `tolerance` times its column.

    Whenever that holds, `tighten(solution, the columns' norms, the residual)` may answer with a lower
    tolerance. One that `is_hasty` stops as soon as, at its rate so far, it would pass the limit.

    `project` removes what a singular preconditioner ignores. Rounding leaves some of that in the residual,
    and the iteration would diverge once the rest had fallen as low.
    """
    solution, residual = _started(multiply, rhs, start)
    residual = project(residual)
    direction = precondition(residual).clone()
    energy = _dots(residual, direction)
    initial = _dots(rhs, precondition(rhs)) if solution.any() else energy
    history: list[float] = []
    step_sizes: list[list[float]] = []
    ratios: list[list[float]] = []
    while True:
        relative = torch.where(initial == 0, 0.0, energy / initial).abs().sqrt()
        history.append(float(relative.max()) if relative.numel() else 0.0)
        tolerance = _tightened(tighten, tolerance, solution, initial.abs().sqrt(), history[-1])
        if _is_over(history, tolerance, limit, is_hasty):
            return Iterates(solution, history[-1] <= tolerance, history, initial.sqrt(), step_sizes, ratios)
        # Finished columns stand still, so that no column's answer depends on the others.
        is_active = relative > (tolerance if tighten is None else _ROUNDING)
        product = multiply(direction)
        step_size = torch.where(is_active, energy / _dots(direction, product), 0.0)
        solution.addcmul_(direction, step_size)
        residual = project(residual.addcmul_(product, step_size, value=-1))
        preconditioned = precondition(residual)
        previous, energy = energy, _dots(residual, preconditioned)
        ratio = torch.where(is_active, energy / previous, 0.0)
        direction = torch.addcmul(preconditioned, direction, ratio)
        step_sizes.append(step_size.tolist())
        ratios.append(ratio.tolist())


@torch.no_grad()
def block_pcg(
    multiply: LinearMap,
    precondition: LinearMap,
    rhs: Tensor,
    companions: Tensor,
    *,
    tolerance: float,
    limit: int,
    start: Tensor | None = None,
    tighten: Tighten | None = None,
    is_hasty: bool = False,
    project: LinearMap = _unchanged,
) -> Iterates:
    """As `pcg`, but every column is sought along the directions of all, and of the random `companions`.

    Each eigenvalue that the preconditioner leaves far below the rest costs pCG about ten iterations. A block
    finds as many at once as it is wide, and a sweep for many vectors costs far less than one for each.
    This is Dubrulle's form, which keeps the residuals orthonormal: ours are basis·shares.
    """
    norms = _dots(rhs, precondition(rhs)).abs().sqrt()
    solution, residual = _started(multiply, rhs, start)

    def orthonormal(vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """B, P⁻¹B and C, where vectors = BC and BᵀP⁻¹B = I. Dependent directions drop out."""
        preconditioned = precondition(vectors := project(vectors))
        gram = (vectors.T @ preconditioned).nan_to_num(0.0, 0.0, 0.0)
        sizes = gram.diagonal().abs().sqrt().clamp_min(_TINY)
        squares, axes = torch.linalg.eigh(gram / sizes / sizes[:, None])
        lengths, axes = squares[squares > _DEPENDENT].sqrt(), axes[:, squares > _DEPENDENT]
        inverse = axes / lengths / sizes[:, None]
        return vectors @ inverse, preconditioned @ inverse, (axes * lengths).T * sizes

    basis, directions, shares = orthonormal(torch.cat([residual, companions], 1))
    shares, history = shares[:, : rhs.shape[1]], []
    while True:
        history.append(float(torch.where(norms == 0, 0.0, shares.norm(dim=0) / norms).max()))
        tolerance = _tightened(tighten, tolerance, solution, norms, history[-1])
        if history[-1] <= tolerance and len(history) > 1:
            # `shares` do not see what dropped out with a direction, so the true residual has the last word.
            last = pcg(
                multiply, precondition, rhs, tolerance=tolerance, limit=limit, start=solution, project=project
            )
            return last._replace(history=history[:-1] + last.history)
        if _is_over(history, tolerance, limit, is_hasty):
            return Iterates(solution, history[-1] <= tolerance, history, norms, [], [])
        product = multiply(directions)
        steps = torch.linalg.inv_ex(directions.T @ product).inverse
        solution.addmm_(directions, steps @ shares)
        basis, preconditioned, turn = orthonormal(basis.addmm_(product, steps, alpha=-1))
        directions, shares = preconditioned.addmm_(directions, turn.T), turn @ shares


def lanczos_matrices(iterates: Iterates, skip: int = 0) -> Tensor:
    """(k − skip, iterations, iterations): each later column's Lanczos matrix, padded with the identity."""
    steps, ratios = (
        iterates.solution.new_tensor(each).T[skip:] for each in (iterates.step_sizes, iterates.ratios)
    )
    is_active = steps != 0
    inverse = torch.where(is_active, 1 / steps, 1.0)
    diagonal = inverse.clone()
    diagonal[:, 1:] += (ratios * inverse)[:, :-1] * is_active[:, 1:]
    beside = (ratios.abs().sqrt() * inverse)[:, :-1] * is_active[:, 1:]
    return torch.diag_embed(diagonal) + torch.diag_embed(beside, 1) + torch.diag_embed(beside, -1)


class _SolveInBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solve: LinearMap, residual: Tensor) -> Tensor:
        ctx.solve = solve
        ctx.save_for_backward(residual)
        return torch.zeros_like(residual)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, ctx.solve(grad)


def differentiable_solve(
    solve: LinearMap, multiply: LinearMap, rhs: Tensor, *, matrix_has_grad: bool
) -> Tensor:
    """`solve(rhs)` for a symmetric matrix, whose gradient costs one more solve and keeps no iterate."""
    with torch.no_grad():
        solution = solve(rhs)
    if not (torch.is_grad_enabled() and (matrix_has_grad or rhs.requires_grad)):
        return solution
    return solution + _SolveInBackward.apply(solve, rhs - multiply(solution) if matrix_has_grad else rhs)
