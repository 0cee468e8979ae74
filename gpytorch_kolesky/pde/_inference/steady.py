"""The eliminated state of a steady problem, and gradients through the fit of its unknowns."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._errors import ConvergenceError, warn
from ..._gradients import first_order_only
from .._adapt.loop import Round, solved, to_accuracy
from .._adapt.resolution import Resolution
from .._engines.adjoint import differentiable
from .._engines.base import State
from .._engines.estimate import root_mean_squares
from .._engines.newton import Stopping
from .._problem.collocation.space import Evaluator, FunctionSpace
from .._problem.conditions import Observations
from .elimination import Elimination
from .fit import Fit
from .forward import Chosen, Forward

_AT_ONCE = 2**22  # entries of a block of responses
_CHANGE, _BROKEN = 0.2, 3.0  # of an unknown; and the error's growth that shows spare conditions
_CORRECTIONS, _SETTLED = 30, 1e-4  # for curvature in the backward pass: how many, and the last one's share


class Steady(Forward):
    """G through one steady solve. `first` gives the first points, at the series' present weights."""

    def __init__(
        self,
        elimination: Elimination,
        observations: Sequence[Observations],
        first: Callable[[], Resolution],
        stopping: Stopping,
    ) -> None:
        super().__init__(elimination, observations)
        self._first, self._stopping = first, stopping
        self._evaluators: tuple[ndarray | None, list[Evaluator]] = None, []
        self.round: Round | None = None
        self.renew()

    def renew(self) -> None:
        self.resolution, self.round = self._first(), None

    def read(self, space: FunctionSpace, latent: Tensor) -> Tensor:
        """The readings of the state, (m, k), for latent rows (rows, k)."""
        if self._evaluators[0] is not space.points:
            self._evaluators = space.points, [own.of_state(space) for own in self.readings]
        return torch.cat([evaluate(latent) for evaluate in self._evaluators[1]])

    def leaves_state_open(self) -> bool:
        """Whether the readings see a change of the state that the equations allow. Raises if they cannot
        be solved."""
        self.round = solved(self.resolution, self._stopping)
        state = self.round.state
        if not (directions := state.open_directions()).shape[1]:
            return False
        # A level or a rigid motion of a field that is not read, such as a pressure's, is harmless.
        sizes = root_mean_squares(state.space, directions) / state.space.scales[:, None]
        return any(
            (sizes[own.number] > 1e-3 * sizes.max(0)).any() for own in self.readings if own.series is None
        )

    def has_spare_conditions(self) -> bool:
        """Whether the conditions say something of the unknowns too, as a flux beside a prescribed value does.

        The state then meets them all only near the true levels, and elsewhere breaks them between the points.
        RBF-FD has no spare ones, since its system is square.
        """
        for series in [] if self.resolution.engine.compares else self.elimination.sought:
            weights, errors = series.weights, []
            for factor in 1 - _CHANGE, 1 + _CHANGE:
                series.set(factor * weights)
                with contextlib.suppress(ConvergenceError):
                    errors.append(self.resolved().assess(None).estimate.error)
                series.set(weights)
                if max(errors, default=0.0) > max(_BROKEN * self.error, _CHANGE**3):
                    return True
        return False

    def adapt(self, accuracy: float) -> tuple[Tensor, Tensor]:
        self.round, self.remedy = to_accuracy(self.resolution, self._stopping, accuracy, self.round)
        state, self.resolution, self.error = self.round.state, self.round.resolution, self.round.error
        self._slopes = self.elimination.slopes(state)
        return self.read(state.space, state.latent)[:, 0] + self._of_unknowns(), self.discretization_error()

    def discretization_error(self) -> Tensor:
        assert self.round is not None and self.round.assessment.signed is not None
        return self.read(self.round.state.space, self.round.assessment.signed)[:, 0]

    def resolved(self) -> State:
        """The state at the series' present weights, from the last one."""
        assert self.round is not None
        on, last = self.resolution.discretizations[-1], self.round.state
        return on.solve(on.system, last.latent, self._stopping, last)

    def predict(self) -> Tensor:
        state = self.resolved()
        return self.read(state.space, state.latent)[:, 0] + self._of_unknowns()

    def sensitivities(self, chosen: Sequence[Chosen]) -> tuple[Tensor, list[Tensor]]:
        assert self.round is not None
        state, readings, responses = self.round.state, [], []
        for series, terms in chosen:
            for part in np.array_split(terms, -(-len(terms) // max(_AT_ONCE // len(state.latent), 32))):
                rhs = state.latent.new_zeros(state.system.starts[-1], len(part))
                for slope in self._slopes:
                    if slope.series is series:
                        rhs[slope.rows] -= slope.values[:, None] * series.basis.at(
                            slope.x, slope.operator, part
                        )
                found = state.response(rhs, tolerance=min(1e3 * self._stopping.tolerance, 1e-3))
                readings.append(self.read(state.space, found))
                responses.append(found.float())
        return torch.cat(readings, 1) + self._of_terms(chosen), [torch.cat(responses, 1)]


class _Optimum(torch.autograd.Function):
    """The weights w at which a gradient g(w, θ) vanishes: dw = −H⁻¹ ∂g/∂θ dθ.

    H is Gauss–Newton's, whose inverse is `covariance`, plus the derivative of `curved` by its `variable`.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, covariance: Tensor, parts: tuple[Tensor, Tensor]) -> Tensor:
        ctx.covariance, ctx.parts = covariance, parts
        ctx.save_for_backward(gradient)
        return parts[1].detach().clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (curved, variable), found = ctx.parts, ctx.covariance @ grad
        for _ in range(_CORRECTIONS if curved.requires_grad else 0):
            bend = torch.autograd.grad(curved, variable, found, retain_graph=True, materialize_grads=True)[0]
            before, found = found, ctx.covariance @ (grad - bend)
            if ((found - before) @ grad).abs() <= _SETTLED * (found @ grad).abs():
                break
        else:
            if curved.requires_grad:
                warn(
                    "The adjoint's corrections for curvature did not converge, so this gradient is "
                    "approximate."
                )
        return -found, None, None


def with_gradients(fit: Fit, forward: Steady) -> tuple[Tensor, Tensor]:
    """The state's latent rows and all the weights, joined to the graph of the readings and the residuals.

    The hyperparameters are held fixed.
    """
    assert forward.round is not None
    state, sources = forward.round.state, [own.source for own in forward.readings]
    weights = torch.cat([state.latent[:0, 0], *(own.weights for own in fit.series)])
    values, noise = (
        torch.cat([getattr(own, name).cpu() for own in sources]) for name in ("_values", "_noise")
    )
    if (
        not fit.series
        or not torch.is_grad_enabled()
        or not (state.stationarity() or values.requires_grad or noise.requires_grad)
    ):
        return differentiable(state), weights

    def use(vector: Tensor) -> None:
        for series, own in zip(
            fit.series, vector.split([len(each.terms) for each in fit.series]), strict=True
        ):
            series.set(own)

    use(variable := weights.clone().requires_grad_())
    latent, system = differentiable(forward.resolved()), state.system
    predicted = forward.read(state.space, latent)[:, 0] + forward._of_unknowns()
    pulls = (predicted - values) / (fit.linearization.noise(fit.at) + noise - noise.detach())
    # With the multipliers λ of F = 0, the gradient of λᵀF along the state's response is zero; its change is
    # the curvature.
    by_latent = torch.autograd.grad(
        predicted, latent, pulls.detach(), retain_graph=True, materialize_grads=True
    )[0]
    multipliers, rows = -state.response(by_latent, transposed=True, tolerance=1e-9)[:, 0], latent.clone()
    use(held := variable.clone())
    residuals = torch.cat([system.call(i, terms).flatten() for i, terms in enumerate(system.read(rows))])
    by_rows, by_weights = torch.autograd.grad(
        residuals @ multipliers, [rows, held], create_graph=True, materialize_grads=True
    )
    curved = by_weights + torch.cat([own[0].double().T @ by_rows[:, 0] for own in fit.responses])
    use(
        found := _Optimum.apply(
            torch.cat(fit.jacobians, 1).T @ pulls + curved, fit.covariance, (curved, variable)
        )
    )
    latent = differentiable(forward.resolved())
    use(weights)
    return latent, found
