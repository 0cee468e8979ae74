"""Fisher scoring in a trust region, with secant corrections where the model does not fit the data."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.optimize import lsq_linear

from .objective.base import Evaluation, Objective

_MOST_STEPS = 100
_FLATTEST = 0.4  # of the information: so the secants can lengthen a step of scoring 2.5 times at most
_ROUNDING = 1e-9  # nats
# Of the information scaled to a unit diagonal. Its differences leave exact dependence just below this.
SINGULAR = 1e-8
# Lengths of steps, in units that for a positive parameter are factors of e.
_LONGEST, _SHORTEST = 2.0, 1e-7
_SHORT = 0.25  # the objective is nearly quadratic, and the information nearly constant, over such a step
_JUMP = 5.0  # takes a parameter that no longer matters all but onto its bound


class _State(NamedTuple):
    """A point and its gradient, and the information at another nearby."""

    point: ndarray
    gradient: ndarray
    information: ndarray
    informed_at: ndarray

    def seen_from(self, origin: ndarray, powers: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """The point, the gradient and the information in the coordinates (exp(p(u − origin)) − 1) / p."""
        slopes = np.exp(powers * (origin - self.informed_at))
        gradient = self.gradient * np.exp(powers * (origin - self.point))
        return _stretched(self.point - origin, powers), gradient, self.information * np.outer(slopes, slopes)


class FisherScoring:
    """Maximizes an objective. What one `run` learns of its curvature serves the next, on a finer method.

    Each step maximizes a quadratic model within a box. The model's curvature is the Fisher information. On
    real data that can be a twentieth of the Hessian in some direction, so BFGS updates add what it missed
    over recent steps (the structured secant method of Dennis, Gay and Welsch).

    A maximum may lie on a bound, where the coordinate u is infinite. On the way the information fades as
    exp(2pu), for a power p that long steps reveal: 1 for a noise that vanishes, −2 for a lengthscale that
    grows. Such a *weak* coordinate steps in exp(pu) / p, where the bound is one step away.

    Attributes:
        now: the best evaluation.
        powers: each coordinate's p, or 0 if it has shown none.
        information: at a point that is at most a short step from there.
    """

    def __init__(self, objective: Objective, on_step: Callable[[Evaluation], None]) -> None:
        self._objective, self._on_step, size = objective, on_step, len(objective.point())
        self.powers = np.zeros(size)
        self._steps: deque[tuple[_State, _State]] = deque(maxlen=max(4, size))
        self._radius = 1.0

    def run(self, tolerance: float, is_last: bool = False) -> float:
        """From the objective's present point, until the maximum is at most `tolerance` standard errors away.

        Returns that distance, which is greater if the search has failed. The objective is left at `now`.
        """
        objective = self._objective
        self._radius, self._is_outdated = max(self._radius, _SHORT), False
        self.now = objective.evaluate(objective.point())
        self._on_step(self.now)
        return self._search(tolerance, is_last)

    def resume(self, tolerance: float) -> float:
        """A last `run` on the same objective, under a new information, which old secants do not correct."""
        self._steps.clear()
        self._radius = 1.0
        return self._search(tolerance, True)

    def _search(self, tolerance: float, is_last: bool) -> float:
        objective = self._objective
        self._inform()
        for _ in range(_MOST_STEPS):
            if self._radius >= _SHORTEST and self._distance(is_last) > tolerance:
                self._step(tolerance)
            elif self._is_outdated:
                self._refresh()
            else:
                break
        objective.return_to(self.now)
        return self._distance(is_last)

    def _is_weak(self) -> ndarray:
        return (self.powers != 0) & (self.information.diagonal() * self._objective.units**2 < 1)

    def _used_powers(self) -> ndarray:
        """p for a weak coordinate; 1 for a small share of the variance, in which the model is linear."""
        return np.where(np.abs(self.powers - 1) < 0.25, 1.0, self.powers * self._is_weak())

    def _is_lost(self) -> ndarray:
        """Where neither the gradient nor the information is more than rounding."""
        units = self._objective.units
        return (
            np.maximum(np.abs(self.now.gradient) * units, self.information.diagonal() * units**2) < _ROUNDING
        )

    def _state(self, evaluation: Evaluation) -> _State:
        return _State(evaluation.point, evaluation.gradient, self.information, self._objective.informed_at)

    def _secant(self, start: _State, end: _State) -> tuple[ndarray, ndarray]:
        """A step, and the part of the gradient's fall over it that the information missed."""
        (a, g, f), (b, h, e) = (each.seen_from(self.now.point, self._used_powers()) for each in (start, end))
        is_firm = ~self._is_weak()
        return (b - a) * is_firm, (g - h - (f + e) @ (b - a) / 2) * is_firm

    def _information_now(self) -> ndarray:
        return self._state(self.now).seen_from(self.now.point, self._used_powers())[2]

    def _curvature(self) -> ndarray:
        information, secants = self._information_now(), [self._secant(*each) for each in self._steps]
        updated = _updated(information, [(step, information @ step + missed) for step, missed in secants])
        return _no_flatter(updated, information)

    def _distance(self, is_last: bool) -> float:
        """√(gᵀF⁻¹g), where a bound does not cut the way short.

        The secants' curvature gives another figure. The last run takes the greater, and others the less.
        """
        powers, far = self._used_powers(), 1e30 * self._objective.units
        ends = np.divide(-1, powers, out=far.copy(), where=powers != 0)
        limits = np.where(powers > 0, ends, -far), np.where(powers < 0, ends, far)
        limits = limits[0] * ~self._is_lost(), limits[1] * ~self._is_lost()
        gains = [
            _best_step(each, self.now.gradient, *limits)[1]
            for each in (self._curvature(), self._information_now())
        ]
        return math.sqrt(2 * max(0.0, max(gains) if is_last else min(gains)))

    def _refresh(self) -> None:
        self.now, self._is_outdated = self._objective.evaluate(self.now.point), False

    def _step(self, tolerance: float) -> None:
        now, units, powers = self.now, self._objective.units, self._used_powers()
        is_firm = powers == 0
        box = (
            np.where(is_firm, self._radius, _JUMP * min(self._radius, 1.0) / np.maximum(np.abs(powers), 1))
            * units
        )
        # What is as good as on its bound stays, or it would go too far to come back.
        is_spent = (powers * now.gradient < 0) & (np.abs(now.gradient) * len(box) < tolerance**2 / 8)
        limits = (_stretched(end * ~(is_spent | self._is_lost()), powers) for end in (-box, box))
        step, promised = _best_step(self._curvature(), now.gradient, *limits)
        move = _unstretched(step, powers)
        trial = self._objective.try_at(now.point + move)
        gained = _gain(now, trial, promised, np.abs(move / units).max())
        used = np.abs(move / box).max() * self._radius
        if not gained > promised / 4:
            self._radius = used / 2
        elif gained > promised / 2:
            self._radius = min(max(self._radius, 2 * used), _LONGEST)
        if trial is None or gained < -100 * max(promised, 1):  # too far off to learn from
            return

        start, was_outdated = self._state(now), self._is_outdated
        if gained > 0:
            self._accept(trial, gained)
        elif self._is_outdated:
            self._refresh()
        end, length = self._state(trial), np.abs(move / units)[is_firm].max(initial=0)
        # A longer step tells less, so it may only make the next ones more careful.
        if (length <= _SHORT and not was_outdated) or (length <= 1 and np.dot(*self._secant(start, end)) > 0):
            self._steps.append((start, end))

    def _accept(self, trial: Evaluation, gained: float) -> None:
        objective, self.now = self._objective, trial
        self._on_step(trial)
        # New neighbours move the objective by some nats, which must not keep the last steps from ending.
        self._is_outdated = gained > 1 and objective.renew()
        if self._is_outdated and objective.thinning > 1:  # another sample's value is not comparable
            self._refresh()
        moved = (trial.point - objective.informed_at) / objective.units
        if np.abs(moved).max(initial=0) > _SHORT:
            before = self.information.diagonal()
            self._inform()
            powers = _powers(before, self.information.diagonal(), moved, self.powers) * objective.is_bounded
            self.powers = np.where(self._sides != 0, self._sides, powers)

    def _inform(self) -> None:
        objective = self._objective
        self.information = objective.information()
        self._sides = np.pad(
            objective.coordinates.sides(), (0, len(self.powers) - len(objective.coordinates))
        )
        self.powers = np.where(self._sides != 0, self._sides, self.powers)


def _gain(now: Evaluation, trial: Evaluation | None, promised: float, length: float) -> float:
    """In nats. Small gains come from the gradients, by the trapezoidal rule, as values may be estimates."""
    if trial is None:
        return -np.inf
    gained = trial.value - now.value
    if promised < 1 and length <= _SHORT and gained > -1:
        return float((now.gradient + trial.gradient) @ (trial.point - now.point) / 2)
    return gained


def _powers(before: ndarray, after: ndarray, moved: ndarray, known: ndarray) -> ndarray:
    """p, where the information goes as exp(2pu); 0 where it is nearly constant."""
    is_seen = (np.abs(moved) > 2 * _SHORT) & (before > 0) & (after > 0)
    powers = known.copy()
    powers[is_seen] = np.log(after[is_seen] / before[is_seen]) / (2 * moved[is_seen])
    return np.where(np.abs(powers) > 0.5, np.clip(powers, -2, 2), 0.0)


def _stretched(moves: ndarray, powers: ndarray) -> ndarray:
    """Box and Cox's transform, (exp(pu) − 1) / p."""
    return np.divide(np.expm1(powers * moves), powers, out=moves.copy(), where=powers != 0)


def _unstretched(steps: ndarray, powers: ndarray) -> ndarray:
    return np.divide(np.log1p(powers * steps), powers, out=steps.copy(), where=powers != 0)


def _updated(curvature: ndarray, secants: list[tuple[ndarray, ndarray]]) -> ndarray:
    """By BFGS with Powell's damping, for each step and the fall of the gradient over it."""
    for step, fall in secants:
        expected = curvature @ step
        if not (modelled := step @ expected) > 0:
            continue
        if step @ fall < modelled / 5:
            share = 0.8 * modelled / (modelled - step @ fall)
            fall = share * fall + (1 - share) * expected
        curvature = curvature - np.outer(expected, expected) / modelled + np.outer(fall, fall) / (step @ fall)
    return curvature


def _no_flatter(curvature: ndarray, information: ndarray) -> ndarray:
    """In no direction below a share of the information. Steps along a bent ridge would make it so."""
    scales = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    roots = np.sqrt(np.maximum(values, SINGULAR))
    whitener = vectors / roots / scales[:, None]
    changes, directions = np.linalg.eigh(whitener.T @ (curvature - information) @ whitener)
    directions = (vectors * roots * scales[:, None]) @ directions
    return curvature + (directions * np.maximum(_FLATTEST - 1 - changes, 0)) @ directions.T


def _best_step(
    curvature: ndarray, gradient: ndarray, lower: ndarray, upper: ndarray
) -> tuple[ndarray, float]:
    """The maximum of g·s − ½ sᵀHs in a box, and its value. What the data cannot tell does not move."""
    step, is_free = np.zeros(len(gradient)), (curvature.diagonal() > 0) & (lower < upper)
    if not is_free.any():
        return step, 0.0
    scales = np.sqrt(curvature.diagonal()[is_free])
    values, vectors = np.linalg.eigh(curvature[np.ix_(is_free, is_free)] / np.outer(scales, scales))
    roots = np.sqrt(np.maximum(values, SINGULAR))
    target = (values > SINGULAR) * (vectors.T @ (gradient[is_free] / scales)) / roots
    limits = lower[is_free] * scales, upper[is_free] * scales
    scaled = lsq_linear(roots[:, None] * vectors.T, target, limits, method="bvls", tol=1e-14).x
    step[is_free] = np.clip(scaled / scales, lower[is_free], upper[is_free])
    reached = roots * (vectors.T @ scaled)
    return step, float(reached @ (target - reached / 2))
