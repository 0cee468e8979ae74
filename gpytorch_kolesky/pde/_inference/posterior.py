"""A solution whose state was eliminated: its fields, their joint uncertainty, and their stored form."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._differential import D
from .._engines.base import Uncertainty
from .._engines.report import Report
from .._engines.stored import MISFIT, are_indices
from .._problem.collocation.rows import FieldRows
from .._problem.collocation.space import CollocationSpace, Evaluator, FunctionSpace
from .._solution.storage import content_of, rebuilt
from .statistics.series import Cosines

_KEPT, _MOST_COLUMNS = 0.998, 256  # of the state's variance; and the columns that may hold it


class Inferred(NamedTuple):
    """An unknown's series, and the variances, (all terms,), of those that the readings do not see."""

    basis: Cosines
    terms: ndarray
    unseen: Tensor


@dataclass(frozen=True, eq=False)
class InferredSpace(FunctionSpace):
    """The state's fields in an engine's space, and beside them unknowns whose latent rows are a series'
    weights.

    An unknown has no points of its own, so its rows are marked as a constant's are.
    """

    state: FunctionSpace
    unknowns: dict[int, Inferred]

    @classmethod
    def of(
        cls, names: tuple[str, ...], state: FunctionSpace, unknowns: dict[int, Inferred]
    ) -> "InferredSpace":
        fields = list(state.fields)
        for number, own in sorted(unknowns.items()):
            fields.insert(
                number, FieldRows(((),), 0 * own.terms, np.ones((len(own.terms), 1)), is_constant=True)
            )
        return cls(names, state.points, state.stages, tuple(fields), state, unknowns, stretch=state.stretch)

    @functools.cached_property
    def metric(self) -> ndarray:
        return self.state.metric

    @functools.cached_property
    def state_rows(self) -> Tensor:
        """A mask of the latent rows."""
        return torch.from_numpy(
            np.repeat([f not in self.unknowns for f in range(len(self.fields))], np.diff(self.starts))
        )

    def in_state(self, number: int) -> int:
        return number - sum(each < number for each in self.unknowns)

    def joined(self, state: Tensor, weights: Tensor) -> Tensor:
        """The latent rows, from the state's and all the unknowns' weights."""
        order = torch.argsort(torch.argsort(~self.state_rows, stable=True))
        return torch.cat([state, weights])[order]

    def evaluator(
        self, number: int, x: Tensor, operators: Sequence[D], *, is_reused: bool = False
    ) -> Evaluator:
        if (own := self.unknowns.get(number)) is None:
            evaluate = self.state.evaluator(self.in_state(number), x, operators, is_reused=is_reused)
            return lambda latent: evaluate(latent[self.state_rows])
        rows = slice(*self.starts[number : number + 2])
        return lambda latent: torch.stack(
            [own.basis.summed(x, each, own.terms, latent[rows]) for each in operators], 1
        )


@dataclass(frozen=True, eq=False)
class Laplace(Uncertainty):
    """The Gaussian posterior around the most likely unknowns, as columns R with RRᵀ the covariance.

    Attributes:
        space: the fields.
        engine: the state's own uncertainty, which stores its space.
        of_state: R at the state's rows, (rows, k).
        of_weights: R at the unknowns' weights, (p, l). Its first k columns are those of `of_state`.
    """

    kind = "inferred"
    space: InferredSpace
    engine: Uncertainty
    of_state: Tensor
    of_weights: Tensor

    @classmethod
    def of(
        cls, space: InferredSpace, engine: Uncertainty, root: Tensor, responses: Tensor, errors: Tensor
    ) -> "Laplace":
        """From a root of the sought weights' covariance, (p, p), the state's derivatives by them, (rows, p),
        and columns of its discretization's error. The state keeps only its leading directions."""
        gram, state = root.new_zeros(len(root), len(root)), space.state
        for number in range(len(state.fields)):
            start, is_value = (
                state.starts[number],
                np.isin(np.arange(len(state.fields[number].weights)), state.value_rows(number)),
            )
            for rows in start + np.flatnonzero(is_value), start + np.flatnonzero(~is_value):
                columns = responses[rows[:: len(rows) // 2000 + 1]].double() @ root
                gram += columns.T @ columns / columns.square().sum().clamp_min(1e-300)
        sizes, directions = (own.flip(-1) for own in torch.linalg.eigh(gram))
        count, root = (
            min(int((sizes.cumsum(0) < _KEPT * sizes.sum()).sum()) + 8, _MOST_COLUMNS),
            root @ directions,
        )
        of_state = torch.cat([own.double() @ root[:, :count] for own in responses.split(8192)])
        weights = root[: sum(len(own.terms) for own in space.unknowns.values())]
        return cls(
            space,
            engine,
            torch.cat([errors, of_state], 1),
            torch.nn.functional.pad(weights, (errors.shape[1], 0)),
        )

    def _root_at(self, number: int, x: Tensor, operator: D) -> Tensor:
        """(n, columns): R for an operator of one field at x."""
        space = self.space
        if (own := space.unknowns.get(number)) is None:
            return space.state.evaluator(space.in_state(number), x, [operator])(self.of_state)[:, 0]
        start = sum(len(each.terms) for other, each in space.unknowns.items() if other < number)
        return own.basis.summed(x, operator, own.terms, self.of_weights[start : start + len(own.terms)])

    def _unseen_at(self, number: int, x: Tensor, operator: D) -> Tensor:
        """(n, terms): the unseen terms that matter, each times its deviation."""
        if (own := self.space.unknowns.get(number)) is None or not own.unseen.any():
            return x.new_zeros(len(x), 0, dtype=torch.float64)
        terms = own.unseen.argsort(descending=True)[: 4 * _MOST_COLUMNS]
        return (
            own.basis.at(x, operator, terms.numpy())
            * (own.unseen[terms] * own.unseen.sum() / own.unseen[terms].sum()).sqrt()
        )

    def variance(self, number: int, x: Tensor, operator: D) -> Tensor:
        parts = (
            sum(read(number, own, operator).square().sum(1) for read in (self._root_at, self._unseen_at))
            for own in x.cpu().split(4096)
        )
        return torch.cat([torch.as_tensor(own) for own in parts]).to(x)

    def variance_of(self, functional: Tensor) -> Tensor:
        rows = self.space.state_rows
        found = functional[~rows].T @ self.of_weights
        found[:, : self.of_state.shape[1]] += functional[rows].T @ self.of_state
        return found.square().sum()

    def sample(self, number: int, x: Tensor, count: int) -> Tensor:
        white = torch.randn(self.of_weights.shape[1], count, dtype=torch.float64)
        root, unseen = self._root_at(number, x, D()), self._unseen_at(number, x, D())
        return root @ white[: root.shape[1]] + unseen @ torch.randn(
            unseen.shape[1], count, dtype=torch.float64
        )

    def content(self) -> dict[str, Any]:
        unknowns, state = self.space.unknowns, self.engine
        fields = [
            {
                "bounds": torch.tensor(own.basis.bounds),
                "counts": list(own.basis.counts),
                "terms": torch.tensor(own.terms),
                "unseen": own.unseen,
            }
            if (own := unknowns.get(f))
            else {}
            for f in range(len(self.space.fields))
        ]
        nested = content_of(state, 0 * self.of_state[:, :1], Report(True, 0, [], 0.0), None)
        return {
            "fields": fields,
            "state": nested,
            "of_state": self.of_state.clone(),
            "of_weights": self.of_weights.clone(),
        }

    @classmethod
    def from_content(cls, rows: CollocationSpace, content: dict[str, Any]) -> Self:
        unknowns = {
            f: Inferred(
                Cosines(own["bounds"].numpy(), tuple(own["counts"])), own["terms"].numpy(), own["unseen"]
            )
            for f, own in enumerate(content["fields"])
            if "terms" in own
        }
        engine = rebuilt(content["state"])[0]
        space, of_state, of_weights = (
            InferredSpace.of(rows.names, engine.space, unknowns),
            content["of_state"],
            content["of_weights"],
        )
        fits = all(are_indices(own.terms, own.basis.wavenumbers) for own in unknowns.values())
        if not (
            fits
            and np.array_equal(space.starts, rows.starts)
            and len(of_state) == engine.space.starts[-1] == rows.starts[-1] - len(of_weights)
        ):
            raise ValueError(MISFIT)
        return cls(space, engine, of_state, of_weights)
