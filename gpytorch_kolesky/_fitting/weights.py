"""L-BFGS over all parameters, for a model that has more weights than Fisher scoring can take."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy.optimize import minimize
from torch import Tensor

from .objective.base import Evaluation, Objective
from .parameters import Coordinates

_ROUNDS, _STEPS = 20, 25  # neighbours are chosen anew between rounds
_SETTLED = 0.1  # nats gained in a round; less than any comparison of models would notice


def train_weights(objective: Objective, on_step: Callable[[Evaluation], None]) -> bool:
    """Whether the objective has stopped rising. The `coordinates` must be near their maximum."""
    few = objective.coordinates
    # Each step of 1 should change each row's distribution by about its own width.
    diagonal = objective.information().diagonal()
    scales = np.minimum(objective.units, np.sqrt(objective.size / np.maximum(diagonal, 1e-300)))
    spreads = [np.full(each.raw.numel(), _spread(each.coordinates())) for each in objective.weights]
    scales = np.concatenate([scales[: len(few)], *spreads, scales[len(few) :]])
    objective.coordinates = Coordinates([*few.parameters, *objective.weights])
    try:
        for _ in range(_ROUNDS):
            objective.renew()
            first = objective.evaluate(objective.point())
            best = _round(objective, first, scales, on_step)
            objective.return_to(best)
            if best.value - first.value < _SETTLED:
                return True
        return False
    finally:
        objective.coordinates = few


def _spread(values: Tensor) -> float:
    return float(values.std()) if len(values.flatten()) > 1 and values.std() > 0 else 1.0


def _round(
    objective: Objective, first: Evaluation, scales: ndarray, on_step: Callable[[Evaluation], None]
) -> Evaluation:
    best = first

    def loss(step: ndarray) -> tuple[float, ndarray]:
        nonlocal best
        found = objective.try_at(first.point + scales * step) if step.any() else first
        if found is None:  # a high wall, from which the line search backs away
            return 1.0, np.zeros_like(step)
        if found.value > best.value:
            on_step(best := found)
        return (first.value - found.value) / objective.size, -found.gradient * scales / objective.size

    options = {"maxiter": _STEPS, "maxcor": _STEPS, "ftol": 0, "gtol": 0}
    minimize(loss, np.zeros_like(scales), jac=True, method="L-BFGS-B", options=options)
    return best
