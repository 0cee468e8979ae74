"""What a solve returns."""

import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._checks import as_count, as_points
from ..._differential import D, as_operators, require_axes, terms_of
from ..._errors import warn
from ..._gradients import refuse_transforms, refusing_gradient
from .._engines.base import Uncertainty
from .._engines.report import Report
from .._geometry import Domain, Nodes, Part, refusing_shape_gradient, write_fields
from .._problem.blocks import describe
from .._problem.collocation.rows import FieldRows
from .._problem.conditions import Boundary, Interior, can_bind
from .._problem.fields import field_number
from .extent import are_materials, covers, domains_of, own_points, owners
from .integral import Integral, rule_for
from .plot import plot_field
from .storage import content_of, read_solution, rebuilt, write_content


class Solution:
    """A solved field, or for a system several: `solution["u"]` is one of them.

    Fields on domains that do not overlap, such as two materials, also act as one field: each point is given
    to the field whose domain it is in.

    Attributes:
        report: a `Solution.Report` of how the solve went, with its estimated `error`, the `method` that ran,
            and the readings' `noise`.
    """

    Report: TypeAlias = Report
    _resolution: Any = None  # what the solve built on its points, for `like=`; it is not stored

    def __init__(
        self, uncertainty: Uncertainty, latent: Tensor, report: Report, field: str | None = None
    ) -> None:
        self.report, self._uncertainty, self._space = report, uncertainty, uncertainty.space
        self._latent, self._field = latent, field

    def __getstate__(self) -> dict[str, Any]:
        return content_of(self._uncertainty, self._latent, self.report, self._field)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Solution.__init__(self, *rebuilt(state))

    def __repr__(self) -> str:
        names = [self._field] if self._field else list(self._space.names)
        fields = f"fields={names}, " if names else ""
        return f"Solution({fields}points={len(self._space.points)}, report={self.report})"

    def __getitem__(self, field: str) -> "Solution":
        field_number(self._space.names, field, "the solution")
        view = Solution(self._uncertainty, self._latent, self.report, field)
        view._resolution = self._resolution
        return view

    @property
    def points(self) -> Tensor:
        """The points (n, d) of the solve, in float64: the chosen field's, or else all."""
        return torch.tensor(own_points(self._space, self._numbers))

    def __call__(self, x: Any, operator: D | None = None) -> Tensor:
        """The field, or an operator such as `D(0)` applied to it, at the points x, (n, d). Shape (n,)."""
        return self._evaluate(self._as_points(x), operator)

    def variance(self, x: Any, operator: D | None = None) -> Tensor:
        """The variance of `self(x, operator)`, (n,), in the field's units squared.

        With observations it is the posterior's: it holds what the noise and the gaps in the data leave open,
        the uncertainty of what was learned, and the discretization's error. Without them it is, under
        "rbf-fd", the expected square of the discretization's error; and under "gp", the posterior variance
        given the equations at the points, in the units of your kernel if you gave one.
        """
        return self._by_field(self._variance, self._as_points(x), operator)

    def _variance(self, number: int, x: Tensor, operator: D | None) -> Tensor:
        variance = self._uncertainty.variance(number, x, *self._checked(operator))
        message = "A solution's variance has no gradient by the equation's parameters. Detach it."
        return refusing_gradient(variance, [self._latent], message)

    def sample(self, x: Any, count: int) -> Tensor:
        """(count, n): joint draws of the field at the points x, (n, d), whose spread is that of `variance`.

        They follow torch's random generator. Their mean is differentiable, and their scatter is a constant.
        """
        count, mean = as_count(count, "count"), self(x := self._as_points(x))
        seed = int(torch.randint(2**62, ()))

        def draws(number: int, at: Tensor, _: D | None) -> Tensor:
            with torch.random.fork_rng(devices=[]), torch.no_grad():  # so that materials' draws are joint too
                torch.default_generator.manual_seed(seed)
                return self._uncertainty.sample(number, at.detach().cpu(), count).to(at)

        return mean + self._by_field(draws, x, None).reshape(len(x), count).T

    def integrate(self, where: Domain | Part, integrand: Callable[..., Any] | None = None) -> Integral:
        """The integral over a domain or a part of a boundary, with its `.mean` and its `.variance`.

        Args:
            where: it need not be the solve's own domain, but must lie in that.
            integrand: written as a residual there is: of the fields and x, and on a part of the outward
                normals too. Of `solution[name]` it may take that field alone. None integrates the field.
        """
        if not isinstance(where, Domain | Part):
            raise TypeError(
                f"integrate needs a domain or a part of a boundary, but got {type(where).__name__}."
            )
        nodes, weights = rule_for(self._space, where)
        x = torch.from_numpy(nodes.x)

        def of(latent: Tensor) -> Tensor:
            same = Solution(self._uncertainty, latent, self.report, self._field)
            return (same(x) if integrand is None else same._called(where, integrand, nodes)) @ weights

        return Integral(
            lambda latent: refusing_shape_gradient(of(latent), [where]), self._latent, self._uncertainty
        )

    def _called(self, where: Domain | Part, function: Callable[..., Any], nodes: Nodes) -> Tensor:
        """(n,): a residual-like function of this solution at some nodes of a place."""
        names, kind = self._space.names, Boundary if isinstance(where, Part) else Interior
        takes_one = (
            self._field
            and callable(function)
            and not can_bind(function, [*names, "x", *["normal"] * (kind is Boundary)])
        )
        takes_one = takes_one and (
            kind is Interior
            or len(names) > 2
            or not can_bind(function, [*names, "x"])
            or "x" in list(inspect.signature(function).parameters)[1:2]
        )
        block = (
            kind(where, function, field=self._field if takes_one else None)._on(nodes, None)._block(names, [])
        )
        terms, outputs = replace(block, label="integrate").trace(count := len(self._space.fields))
        if outputs > 1:
            raise ValueError("An integrand must return one tensor. Integrate each of several on its own.")
        for number in {term.field for term in terms}:
            self._warn_if_outside(block.x, [number])
        return block(
            count, terms, torch.stack([self._values(field, block.x, operator) for field, operator in terms])
        )[0]

    def plot(self, *, ax: Any = None, axis: int = 2, at: float | None = None) -> Any:
        """Draw the field with matplotlib, and return the axes. In 3-D, the slice where x[axis] == at."""
        numbers, names = self._pieces, self._space.names or ("u",)
        with torch.no_grad():
            return plot_field(
                self._evaluate,
                self.points,
                label=", ".join(names[number] for number in numbers),
                domains=domains_of(self._space, numbers),
                ax=ax,
                axis=axis,
                at=at,
            )

    def export(self, path: str | os.PathLike) -> None:
        """Write the fields at `points`, with cells between those, in a format such as `.vtu`.

        Each field has its name, and is NaN outside its domain. Fields that act as one are also written
        together, as `all`. Needs the `mesh` extra.
        """
        space, x, names = self._space, self.points, self._space.names or ("u",)
        fields = {}
        with torch.no_grad():
            for number in self._numbers:
                inside, values = (
                    torch.from_numpy(covers(space, number, x.numpy(), strictly=True)),
                    x.new_full((len(x),), torch.nan),
                )
                values[inside] = self._values(number, x[inside], None)
                fields[names[number]] = values.numpy()
            if self._are_materials:
                fields.setdefault("all", self._evaluate(x).numpy())
        write_fields(path, x.numpy(), fields, domains_of(space, self._numbers))

    def save(self, path: str | os.PathLike) -> None:
        """Write the solution, without its residual functions, for `pde.load`."""
        write_content(path, self.__getstate__())

    @property
    def _numbers(self) -> list[int]:
        """The chosen field, or all."""
        if self._field is None:
            return list(range(len(self._space.fields)))
        return [field_number(self._space.names, self._field, "the solution")]

    @functools.cached_property
    def _are_materials(self) -> bool:
        return self._field is None and are_materials(self._space)

    @property
    def _pieces(self) -> list[int]:
        """The one field that is meant, or the materials that act as one."""
        names, fields = self._space.names, self._space.fields
        if self._are_materials:
            return [number for number, field in enumerate(fields) if not field.is_constant]
        if len(self._numbers) > 1:
            raise ValueError(
                f"This solution has the fields {list(names)}. Choose one, as in solution[{names[0]!r}]."
            )
        return self._numbers

    def _by_field(
        self, read: Callable[[int, Tensor, D | None], Tensor], x: Tensor, operator: D | None
    ) -> Tensor:
        """`read` (field, points, operator) → (n, ...), for each of the points x by the field that it is
        in."""
        if not len(x):
            return x.new_zeros(0)
        if len(numbers := self._pieces) == 1:
            return read(numbers[0], x, operator)
        owner = owners(self._space, numbers, x.detach().cpu().double().numpy())
        parts = [read(number, x[owner == number], operator) for number in np.unique(owner).tolist()]
        return torch.cat(parts)[np.argsort(np.argsort(owner, kind="stable"))]

    def _as_points(self, x: Any) -> Tensor:
        refuse_transforms()
        x, dim = as_points(x, allow_empty=True), self._space.points.shape[1]
        if len(x) and x.shape[1] != dim:
            raise ValueError(
                f"x must have shape (n, {dim}), as the solution's points do, but has {tuple(x.shape)}."
            )
        if len(x):
            self._warn_if_outside(x.detach().cpu().double(), self._pieces)
        return x

    def _warn_if_outside(self, x: Tensor, numbers: list[int]) -> None:
        inside = np.any([covers(self._space, number, x.numpy()) for number in numbers], axis=0)
        if len(far := np.flatnonzero(~inside)):
            where = "outside the domain" if domains_of(self._space, numbers) else "far from every point"
            warn(
                f"{len(far)} of the points, the first at {describe(x[far[0]])}, are {where} of "
                "the solve. The solution means nothing there; evaluate it inside its domain."
            )

    def _checked(self, operator: D | None) -> tuple[D, ...]:
        operators = as_operators([D() if operator is None else operator])
        require_axes(terms_of(operators[0]), self._space.points.shape[1])
        return operators

    def _evaluate(self, x: Tensor, operator: D | None = None) -> Tensor:
        """Without the checks of x."""
        return self._by_field(self._values, x, operator)

    def _own_rows(self, points: ndarray, rows: FieldRows) -> Tensor | None:
        """The field's latent rows, if they are these very rows on these points, and so need no evaluation."""
        if len(numbers := self._numbers) > 1:
            return None
        own, (start, stop) = self._space.fields[numbers[0]], self._space.starts[numbers[0] : numbers[0] + 2]
        pairs = (
            (self._space.points, points),
            (own.point_of_row, rows.point_of_row),
            (own.weights, rows.weights),
        )
        is_same = own.partials == rows.partials and all(np.array_equal(*pair) for pair in pairs)
        return self._latent[start:stop, 0] if is_same else None

    def _values(self, number: int, x: Tensor, operator: D | None) -> Tensor:
        return self._space.evaluator(number, x.cpu(), self._checked(operator))(self._latent)[:, 0, 0].to(x)


def load(path: str | os.PathLike) -> Solution:
    """Read a solution that `Solution.save` wrote. No code in the file is run."""
    return Solution(*read_solution(path))
