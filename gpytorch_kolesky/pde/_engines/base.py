"""The interface of an engine. Time steps, refinement, inference and solutions see nothing else of one.

An `Engine` turns a problem and its points into a `Discretization`. Solving that gives a `State`, whose
`Uncertainty` a solution keeps.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._differential import D
from .._problem.collocation.space import CollocationSpace, FunctionSpace
from .._problem.collocation.system import Evaluation, System
from .._problem.placement import Placement
from .._problem.problem import Problem
from .estimate import Estimate
from .newton import Stopping
from .report import Report


class Evidence(NamedTuple):
    """What the readings of a joint solve say of its prior and their noise.

    Attributes:
        leverages: (readings,), estimates of the hat matrix's diagonal. They add up to the degrees of freedom.
        trends: how many of those degrees belong to trends with a flat prior.
        energy: the squared norm, under the prior, that the readings add to the solution.
        log_density: of the readings given the equations; None if they are too many to compute it.
    """

    leverages: Tensor
    trends: int
    energy: float
    log_density: float | None


class Uncertainty(ABC):
    """What a solution knows of its own spread, with the space that its latent rows belong to.

    A subclass names its `kind`, under which its stored form is found again.
    """

    kinds: ClassVar[dict[str, type["Uncertainty"]]] = {}
    kind: ClassVar[str]
    space: FunctionSpace

    def __init_subclass__(cls) -> None:
        Uncertainty.kinds[cls.kind] = cls

    @abstractmethod
    def variance(self, number: int, x: Tensor, operator: D) -> Tensor:
        """(n,): the variance of an operator of one field at the points x, (n, d)."""

    @abstractmethod
    def variance_of(self, functional: Tensor) -> Tensor:
        """The variance of fᵀz, for weights f, (latent rows, 1), on the latent rows."""

    @abstractmethod
    def sample(self, number: int, x: Tensor, count: int) -> Tensor:
        """(n, count): joint draws of one field at x, (n, d), less its mean. Calls that begin from one
        state of torch's generator give draws that are joint across the fields too."""

    def evidence(self, latent: Tensor, misfits: Tensor, scale: float) -> "Evidence":
        """Of the noisy readings in a joint solve, which misses them by `misfits`, (readings,), if the prior's
        deviations and the noise's were both `scale` times those of the solve."""
        raise NotImplementedError("Only a Gaussian process solves for a state that its equations leave open.")

    def scaled(self, scale: float) -> "Uncertainty":
        """With every deviation multiplied by `scale`."""
        raise NotImplementedError

    @abstractmethod
    def content(self) -> dict[str, Any]:
        """The stored form, as plain values. Its "fields" are a dict for each field."""

    @classmethod
    @abstractmethod
    def from_content(cls, rows: CollocationSpace, content: dict[str, Any]) -> Self:
        """The inverse of `content`. Raises ValueError if the arrays do not fit these rows."""


class Defects(NamedTuple):
    """What a state leaves of its equations between the points.

    Attributes:
        means: (residuals, 1), the mean of each residual around its point.
        sizes: (residuals, 1), its root mean square there.
    """

    means: Tensor
    sizes: Tensor


class Assessment(NamedTuple):
    """A state's error, and where it arises.

    Attributes:
        estimate: of the worst field's error.
        indicators: (points,), each one's share of it; None from an engine that does not grade its points.
        draws: (latent rows, k), errors as they might be; None if the engine has a posterior instead.
        signed: (latent rows, 1), the estimated error itself.
    """

    estimate: Estimate
    indicators: ndarray | None = None
    draws: Tensor | None = None
    signed: Tensor | None = None


@dataclass(frozen=True, eq=False)
class State(ABC):
    """A solution of F(z) = 0, with the factors that found it.

    Attributes:
        space: what interpolates the latent rows.
        system: F.
        latent: z, (latent rows, 1), without a graph.
        is_linear: whether F′ is the same at any z, as far as autograd sees.
        report: how the solve went.
    """

    space: FunctionSpace
    system: System
    latent: Tensor
    is_linear: bool
    report: Report

    @functools.cached_property
    def evaluation(self) -> Evaluation:
        """F(z), with its graph."""
        return self.system.evaluate(self.latent)

    @abstractmethod
    def response(self, rhs: Tensor, *, transposed: bool = False, tolerance: float | None = None) -> Tensor:
        """The linearized solve: latent rows e, (rows, k), with F′(z)e = rhs, (residuals, k); or its
        transpose.

        Without a `tolerance`, e is only as exact as an error's size needs.
        """

    @abstractmethod
    def stationarity(self) -> list[Tensor]:
        """What vanishes at a solution, with its graph to the user's tensors; nothing if none wants a
        gradient."""

    @abstractmethod
    def adjoint(self, *, is_kept_long: bool) -> Callable[[Tensor], Sequence[Tensor]]:
        """The map from a gradient by z to those by `stationarity`. One that `is_kept_long`, as each time
        step's is, holds as little memory as it can."""

    @abstractmethod
    def assess(
        self, coarser: "State | None", least: ndarray | float = 0.0, past: Tensor | None = None
    ) -> Assessment:
        """The error, relative to each field's standard deviation or to `least` if that is larger.

        `coarser` solves the same problem on coarser points, if the engine `compares` two solves. In a
        run the indicators are of the `past` states, (latent rows, k), so that they follow a moving front.
        """

    @abstractmethod
    def uncertainty(self, draws: Tensor | None = None) -> Uncertainty:
        """What a solution keeps. `draws` are an assessment's, or a run's error, (latent rows, k)."""

    @abstractmethod
    def open_directions(self) -> Tensor:
        """(latent rows, k): changes of the state that its equations leave open. None does if it is
        determined."""

    def defects(self, steps: int) -> Defects:
        """For a stage in a run of about so many steps. Zero from an engine that compares two runs instead."""
        zero = torch.zeros(self.system.starts[-1], 1, dtype=torch.float64)
        return Defects(zero, zero)

    def between_points(self, defects: Defects) -> tuple[ndarray, ndarray]:
        """By field, the RMS of the error that values at the points do not show; and where it is largest."""
        return np.zeros(len(self.space.fields)), self.space.points[0]


class Discretization(ABC):
    """A problem on one set of points. It holds what depends on those alone, so that many solves share it.

    Attributes:
        system: F, whose space is a `FunctionSpace`.
        start: the problem's own start, (latent rows, 1).
        placement: the points, if the solver laid them.
    """

    system: System
    start: Tensor
    placement: Placement | None

    @abstractmethod
    def rebound(self, problem: Problem) -> "Discretization | None":
        """These points, stencils or plans, for another problem; None unless it has the same form."""

    @abstractmethod
    def solve(self, system: System, start: Tensor, stopping: Stopping, earlier: State | None = None) -> State:
        """Solve this discretization's system, or one that `System.with_blocks` made of it, from `start`.

        `earlier` is the state of a similar system, as at the last time step, and lends its factors.

        Raises:
            ConvergenceError: if the iteration fails.
        """

    @abstractmethod
    def carried(self, space: FunctionSpace, latent: Tensor) -> Tensor:
        """The fields that `latent`, (rows, k), stands for in another space, as latent rows on these
        points."""


class Engine(ABC):
    """A method of solving F(z) = 0.

    Attributes:
        name: as in `report.method`.
        compares: whether it grades its points, and judges a solve by a second one on coarser points.
        budgets: by dimension, the most points times fields that refinement may use.
    """

    name: ClassVar[str]
    compares: ClassVar[bool]
    budgets: ClassVar[tuple[int, int, int]]

    def objection(self, problem: Problem, placement: Placement | None) -> str | None:
        """Why this engine does not suit the problem, as the end of a sentence; None if it does."""
        return None

    @abstractmethod
    def discretize(self, problem: Problem, placement: Placement | None) -> Discretization:
        """The problem on the user's points, and on the `placement`'s if it is stated on domains."""

    @abstractmethod
    def interpolant(self, space: CollocationSpace) -> FunctionSpace:
        """The space of the same fields whose latent rows are their values alone."""

    @abstractmethod
    def interpolated(self, space: FunctionSpace, lost: Tensor, values: Tensor) -> Uncertainty:
        """Of given `values` in an `interpolant`, which leave out detail of the sizes `lost`, (latent rows,
        1)."""

    def extended(self, points: ndarray, values: Tensor, x: Tensor) -> Tensor:
        """Values (n,) at the user's own points, (n, d), interpolated to x, (m, d)."""
        raise ValueError("On a domain the solver chooses the points, so give a number or a function of x.")

    def alternative(self, placement: Placement) -> "Engine | None":
        """A variant that may do better on these points, to try when refinement gains little."""
        return None


def choose(
    engines: Sequence[Engine], method: Any, problem: Problem, placement: Placement | None
) -> tuple[Engine, str]:
    """The engine named `method`, or else the first that suits the problem; and why no earlier one does."""
    if method not in (None, *(names := [engine.name for engine in engines])):
        raise ValueError(f"method must be None or one of {names}, but is {method!r}.")
    reasons: list[str] = []
    for engine in engines:
        if method in (None, engine.name):
            if (reason := engine.objection(problem, placement)) is None:
                return engine, "; ".join(reasons)
            reasons.append(reason)
    raise ValueError(f"method={method!r} cannot solve this problem, since {reasons[0]}. Leave method= out.")
