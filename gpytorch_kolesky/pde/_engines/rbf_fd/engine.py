"""RBF-FD behind the engines' interface."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._differential import D
from ...._errors import ConvergenceError
from ..._geometry import Domain
from ..._problem.blocks import INSIDE, Term
from ..._problem.collocation.assembly import extended
from ..._problem.collocation.coefficients import require_continuous_coefficients
from ..._problem.collocation.copies import copies_on
from ..._problem.collocation.rows import rows_of_values
from ..._problem.collocation.space import CollocationSpace, FunctionSpace
from ..._problem.collocation.system import Evaluation, System
from ..._problem.placement import Placement
from ..._problem.problem import Problem, Start
from ..._products import times
from ..base import Assessment, Discretization, Engine, State, Uncertainty
from ..newton import Stopping
from .errors import compared
from .kirchhoff import Kirchhoff
from .linear import Linearized
from .newton import Root, SimplifiedNewton
from .scheme import Scheme
from .space import ErrorDraws, StencilSpace
from .square import SPLINES, is_squared_by, squared
from .stencils.stencils import Stencils


@dataclass(frozen=True)
class RbfFdEngine(Engine):
    """Finite differences from radial basis functions, on graded points, solved by Newton and a sparse LU.

    Attributes:
        has_finite_volumes: whether finite volumes take over along a solid's inward edges.
    """

    name, compares, budgets = "rbf-fd", True, (20_000, 120_000, 60_000)
    has_finite_volumes: bool = False

    def objection(self, problem: Problem, placement: Placement | None) -> str | None:
        if placement is None:
            return "it is stated on points, not on a domain"
        found = placement.tried[self, id(problem)] = self._discretized(problem, placement)
        return found if isinstance(found, str) else None

    def discretize(self, problem: Problem, placement: Placement | None) -> Discretization:
        assert placement is not None
        found = placement.tried.pop((self, id(problem)), None) or self._discretized(problem, placement)
        if isinstance(found, str):
            raise ConvergenceError(f'RBF-FD cannot go on to finer points, since {found}. Pass method="gp".')
        return found

    @torch.no_grad()
    def _discretized(self, problem: Problem, placement: Placement) -> "_Discretization | str":
        """The discretization, whose weights are found only when it is solved; or the objection."""
        if any(kernel is not None for kernel in problem.unknowns.kernels):
            return "it has a kernel of your own, or a Constant"
        system, places = problem.collocated(placement), placement.places
        if any(field.domain is None for field in system.space.fields) or system.noise.any():
            return "it has observations, or a field with no equation on a domain"
        if any(
            (block.stage == INSIDE) != isinstance(place, Domain)
            for place, block in zip(places, system.blocks, strict=True)
        ):
            return "one of its equations is not on a domain"
        edges = np.array(sorted(placement.holes) if self.has_finite_volumes else [])

        def read_at(start: Start) -> _Discretization | str:
            evaluation = _checked(system, start.latent(system, self))
            whole = _with_boundary_equations(system, evaluation, problem, places)
            latent, dim = start.latent(whole, self), system.space.points.shape[1]
            if isinstance(scheme := squared(whole, latent, places, edges.reshape(-1, dim)), str):
                return scheme
            return _Discretization(
                whole.with_space(scheme.space), scheme, placement, self, problem, start, latent
            )

        return _at_cheapest_start(read_at, problem, system)

    def interpolant(self, space: CollocationSpace) -> StencilSpace:
        fields = tuple(rows_of_values(space.points_of(f), own.domain) for f, own in enumerate(space.fields))
        if isinstance(space, StencilSpace):
            stencils = [own.of_values(space.value_rows(f)) for f, own in enumerate(space.stencils)]
        else:
            y = space.stretched(space.points)
            stencils = [Stencils.through(y[own.point_of_row], SPLINES[2]) for own in fields]
        return StencilSpace(
            space.names, space.points, space.stages, fields, tuple(stencils), stretch=space.stretch
        )

    def interpolated(self, space: FunctionSpace, lost: Tensor, values: Tensor) -> Uncertainty:
        assert isinstance(space, StencilSpace)
        return ErrorDraws(space, lost)

    def alternative(self, placement: Placement) -> Engine | None:
        """Along a solid's inward edges stencils are the more exact if the solution is smooth there, and
        finite volumes if it is not."""
        has_edges = placement.holes and placement.corners.shape[1] == 3
        return RbfFdEngine(True) if has_edges and not self.has_finite_volumes else None


def _checked(system: System, latent: Tensor) -> Evaluation:
    evaluation = system.evaluate(latent)
    system.require_sound(evaluation, system.slopes(evaluation)[0])
    require_continuous_coefficients(system, system.space.metric)
    return evaluation


def _at_cheapest_start(
    read_at: "Callable[[Start], _Discretization | str]", problem: Problem, system: System
) -> "_Discretization | str":
    """The equations' form is read at the default start wherever that serves. So an earlier solution is
    evaluated only if Newton begins from it, and not on each round's points."""
    if (earlier := problem.start.earlier(system.space.points.shape[1])) is not None:
        with contextlib.suppress(ValueError):
            if not isinstance(found := read_at(earlier.default), str):
                return found
    return read_at(problem.start)


def _with_boundary_equations(
    system: System, evaluation: Evaluation, problem: Problem, places: Sequence[Any]
) -> System:
    """The system with each equation also on its domain's boundary, where the slopes across it are
    unknowns."""
    space, axes = system.space, range(system.space.points.shape[1])
    on_parts = [at for place, at in zip(places, system.points, strict=True) if place is not None]
    outer = np.intersect1d(np.concatenate(on_parts), np.flatnonzero(space.stages != INSIDE))
    copies, terms = [], list(system.terms)
    for number, place in enumerate(places):
        if isinstance(place, Domain):
            chosen = np.setdiff1d(outer[place.contains(space.points[outer]).numpy()], system.points[number])
            copies += copies_on(system, evaluation, space.metric, number, chosen)
            gradients = (Term(t.field, D(axis)) for t in terms[number] if t.order > 1 for axis in axes)
            terms[number] = tuple(dict.fromkeys([*terms[number], *gradients]))
    return extended(replace(system, terms=tuple(terms)), problem.unknowns, copies)


@dataclass(eq=False)
class _Discretization(Discretization):
    """Its form was read at the start `read_at`, whose latent rows are `read`."""

    system: System
    scheme: Scheme
    placement: Placement
    engine: Engine
    problem: Problem
    read_at: Start
    read: Tensor

    @functools.cached_property
    @torch.no_grad()
    def start(self) -> Tensor:  # type: ignore[override]
        earlier = self.problem.start.earlier(self.system.space.points.shape[1])
        if earlier is None or self.read_at is self.problem.start:
            return self.read
        if earlier.space is self.scheme.space:
            return earlier.latent
        # An affine problem needs no guess.
        return self.read if self.system.is_affine() else self.carried(earlier.space, earlier.latent)

    @torch.no_grad()
    def rebound(self, problem: Problem) -> Discretization | None:
        if (
            set(problem.unknowns.kernels) != {None}
            or (system := problem.in_form_of(self.system, self.placement)) is None
        ):
            return None

        def read_at(start: Start) -> _Discretization | str:
            _checked(system, latent := start.latent(system, self.engine))
            if not is_squared_by(self.scheme, system, latent, self.placement.places):
                return "its form is another"
            return replace(self, system=system, problem=problem, read_at=start, read=latent)

        return None if isinstance(found := _at_cheapest_start(read_at, problem, system), str) else found

    @functools.cached_property
    def _kirchhoff(self) -> Kirchhoff | None:
        return Kirchhoff.of(self.scheme, self.system)

    def solve(self, system: System, start: Tensor, stopping: Stopping, earlier: State | None = None) -> State:
        factors, latent, kirchhoff = None, start[:, 0].numpy(), self._kirchhoff
        last = earlier.root if isinstance(earlier, StencilState) else None
        if last and earlier and math.isclose(earlier.system.step, system.step, rel_tol=1e-6):
            factors = last.linear
        if kirchhoff and not ((last and last.kirchhoff) or kirchhoff.is_needed(system, latent)):
            kirchhoff = None
        unknowns = self.scheme.reading @ latent
        root = SimplifiedNewton(system, self.scheme, unknowns, stopping.tolerance, factors, kirchhoff).run(
            stopping.max_steps
        )
        return StencilState(
            self.scheme.space, system, root.latent, root.is_linear, root.report, root, self.placement
        )

    def carried(self, space: FunctionSpace, latent: Tensor) -> Tensor:
        return times(self.scheme.expansion, self.scheme.unknowns_of(space, latent))


@dataclass(frozen=True, eq=False)
class StencilState(State):
    """A state on RBF-FD stencils: what Newton found, and the points that it was found on."""

    root: Root
    placement: Placement

    @functools.cached_property
    def _jacobians(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """F′, without and with Kirchhoff's correction."""
        plain, kirchhoff = self.system.jacobian_at(self.evaluation), self.root.kirchhoff
        return plain, plain + kirchhoff.jacobian(
            self.system, self.latent[:, 0].numpy()
        ) if kirchhoff else plain

    def stationarity(self) -> list[Tensor]:
        if not self.root.has_parameters:
            return []
        kirchhoff, flat = self.root.kirchhoff, self.evaluation.flat
        return [flat + kirchhoff.residuals(self.system, self.latent[:, 0].numpy()) if kirchhoff else flat]

    def _linearized(self) -> Linearized:
        """Factored at the solution. Newton's own factors are of an earlier iterate, or an earlier time."""
        if self.is_linear or not np.isfinite(self._jacobians[1].data).all():
            return self.root.linear
        return Linearized(self.root.linear.scheme, self.system, *self._jacobians)

    def response(self, rhs: Tensor, *, transposed: bool = False, tolerance: float | None = None) -> Tensor:
        if tolerance is None:
            if self.root.is_exact:
                return self.root.linear.response(rhs)
            if (found := self.root.linear.corrected_response(self._jacobians[1], rhs)) is not None:
                return found
        return self._linearized().response(rhs, transposed=transposed)

    def adjoint(self, *, is_kept_long: bool) -> Callable[[Tensor], Sequence[Tensor]]:
        return lambda grad: [-self.response(grad, transposed=True, tolerance=0.0)[:, 0]]

    def assess(
        self, coarser: State | None, least: ndarray | float = 0.0, past: Tensor | None = None
    ) -> Assessment:
        assert isinstance(coarser, StencilState)
        corners, radius = self.placement.corners, self.placement.first_spacing / 2
        return compared(self, self.root, coarser.root, corners, radius, least, past)

    def open_directions(self) -> Tensor:
        linear = self.root.linear
        free = linear.free[:, : linear.free.shape[1] * (len(linear.scheme.pins) < linear.free.shape[1])]
        return torch.from_numpy(linear.scheme.expansion @ free)

    def uncertainty(self, draws: Tensor | None = None) -> Uncertainty:
        return ErrorDraws(
            self.root.linear.scheme.space, torch.zeros_like(self.latent) if draws is None else draws
        )
