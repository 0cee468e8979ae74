"""The start of a nonlinear inverse problem, in which the state and its coefficients are sought at once."""

import contextlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...._errors import ConvergenceError
from ..._problem.collocation.system import Evaluation, System
from ..newton import Newton, Stopping
from .gauss_newton import GaussNewton
from .space import GaussianSpace

_FIT_STEPS, _FIT_TOLERANCE = 200, 1e-2  # a constant may have to move by twenty powers of ten, in halvings


def unmeasured(system: System, fields: Sequence[int]) -> list[int]:
    """Those of these fields that are coefficients to be found: constants, and with observations any field
    that has no data of its own."""
    measured = {system.terms[i][0].field for i in _data_blocks(system)}
    is_inverse = bool(system.noise.any())
    return [f for f in fields if f not in measured and (is_inverse or system.space.fields[f].is_constant)]


def _data_blocks(system: System) -> list[int]:
    return [i for i, block in enumerate(system.blocks) if block.fixes is not None or block.noise is not None]


@torch.no_grad()
def fitted_to_data(
    system: System, space: GaussianSpace, latent: Tensor, fields: Sequence[int], unknown: Sequence[int]
) -> Tensor:
    """A start for an inverse problem. A coefficient that multiplies Δu has no effect while u is constant,
    and its magnitude is not known. So the measured `fields` first follow their data, and the `unknown` ones
    then take the levels that leave the least of the equations."""
    data = [i for i in _data_blocks(system) if system.terms[i][0].field in fields]
    if data:
        fitted = GaussNewton(system.only(data), space, latent, Stopping(1e-4, 20)).run(20).latent
        for number in {system.terms[i][0].field for i in data}:
            own = slice(*system.space.starts[number : number + 2])
            latent = latent.slice_scatter(fitted[own], 0, own.start, own.stop)
    fit = _LevelFit(system, latent, torch.cat([space.unit(number) for number in unknown], 1))
    with contextlib.suppress(ConvergenceError):  # the best levels so far are still a start
        fit.run(_FIT_STEPS)
    return fit.latent


class _LevelFit(Newton[tuple[Tensor, Evaluation, float], bool]):
    """Gauss–Newton for the multiples of `units`, (latent rows, k), that leave the least of the residuals."""

    def __init__(self, system: System, latent: Tensor, units: Tensor) -> None:
        self._system, self.latent, self._units, self._evaluation = (
            system,
            latent,
            units,
            system.evaluate(latent),
        )
        sizes = system.means(self._evaluation.flat.detach().abs().numpy())
        self._weights = 1 / np.repeat(np.where(sizes > 0, sizes, np.inf), system.counts)
        self.residual = self._misfit(self._evaluation)

    def _misfit(self, evaluation: Evaluation) -> float:
        return float(np.nan_to_num(np.linalg.norm(self._weights * evaluation.flat.numpy()), nan=np.inf))

    def aim(self) -> None:
        columns = self._weights[:, None] * (self._system.jacobian_at(self._evaluation) @ self._units.numpy())
        norms = np.linalg.norm(columns, axis=0)
        if not (np.isfinite(norms).all() and norms.any()):
            raise self.failure("the levels have no effect")
        norms[norms == 0] = np.inf
        step = np.linalg.lstsq(columns / norms, -self._weights * self._evaluation.flat.numpy())[0] / norms
        self._direction = self._units @ torch.from_numpy(step[:, None])

    def trial(self, length: float) -> tuple[Tensor, Evaluation, float] | None:
        evaluation = self._system.evaluate(latent := self.latent + length * self._direction)
        return (latent, evaluation, length) if self._misfit(evaluation) < self.residual else None

    def advance(self, trial: tuple[Tensor, Evaluation, float]) -> bool | None:
        before, (self.latent, self._evaluation, length) = self.residual, trial
        self.steps, self.residual = self.steps + 1, self._misfit(self._evaluation)
        return True if length == 1 and self.residual > (1 - _FIT_TOLERANCE) * before else None
