"""All of a problem's residuals as one function F(z) of the latent rows, and its Jacobian by autograd."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._compiled.threads import offsets
from ...._kernels.autodiff import depends_on_more, recording
from ..._products import times
from ..blocks import ResidualBlock, Term, describe
from .space import CollocationSpace

_AFFINE = 1e-9  # of a residual's terms; rounding is less
_MIXING = 1e-4  # a share of a derivative that other points cause; float32 residuals round to less


class Evaluation(NamedTuple):
    """F at one iterate, with its graph. Both lists are by block."""

    terms: list[Tensor]  # the leaves, (terms, n)
    residuals: list[Tensor]  # (outputs, n)

    @property
    def flat(self) -> Tensor:
        return torch.cat([residual.flatten() for residual in self.residuals])

    @property
    def has_parameters(self) -> bool:
        return depends_on_more(self.residuals, self.terms)


@dataclass(eq=False)
class System:
    """The collocated problem F(z) = 0, where F is a pointwise function of the terms, reader·z.

    F lists its residuals by block, then output, then point. The tuples below are by block.

    Attributes:
        space: the fields, whose latent rows are z.
        blocks: the conditions.
        terms: what each block reads.
        outputs: how many residuals each gives at a point.
        points: where each lies, as indices into the space's points.
        reader: from z to the terms' values, by block, then term, then point.
        orders: by field, the highest derivative in the equation.
        known: in a time step, the latent rows of what earlier stages contribute.
        step: in a time step, its length.
    """

    space: CollocationSpace
    blocks: Sequence[ResidualBlock]
    terms: tuple[tuple[Term, ...], ...]
    outputs: tuple[int, ...]
    points: tuple[ndarray, ...]
    reader: sparse.csr_array
    orders: tuple[int, ...]
    known: Tensor | None = None
    step: float = 0.0

    def _copy(self) -> "System":
        """With all that it has cached."""
        other = object.__new__(System)
        vars(other).update(vars(self))
        return other

    def with_space(self, space: CollocationSpace) -> "System":
        """The system under another prior for the same latent rows."""
        other = self._copy()
        other.space = space
        return other

    def with_blocks(
        self, blocks: Sequence[ResidualBlock], known: Tensor | None = None, step: float = 0.0
    ) -> "System":
        """The system with other data in the user's blocks, as at the next time step."""
        other, copies = self._copy(), [block.copy_of for block in self.blocks if block.copy_of]
        other.blocks = [*blocks, *(replace(move(blocks[i]), copy_of=(i, move)) for i, move in copies)]
        other.known, other.step = known, step
        if not step:  # Another problem's residuals may hold data, and so be called otherwise.
            vars(other).pop("calls", None)
        return other

    def only(self, numbers: Sequence[int]) -> "System":
        """The system of some of the blocks."""
        rows = np.concatenate([np.arange(*self._term_starts[number : number + 2]) for number in numbers])
        parts: list[Any] = [self.blocks, self.terms, self.outputs, self.points]
        blocks, terms, outputs, points = (tuple(part[number] for number in numbers) for part in parts)
        return System(self.space, blocks, terms, outputs, points, self.reader[rows], self.orders)

    @functools.cached_property
    def counts(self) -> ndarray:
        """The number of points of each kind of equation, that is, of each output of each block."""
        return np.repeat([len(own) for own in self.points], self.outputs)

    @functools.cached_property
    def _known_rows(self) -> list[Tensor]:
        """By block, in a time step: the latent row of each residual's known part, (outputs or 0, n)."""
        rows = [
            np.array([self.space.value_rows_at(field, at) for field in block.evolves], np.int64)
            for block, at in zip(self.blocks, self.points, strict=True)
        ]
        return [torch.from_numpy(own) for own in rows]

    @functools.cached_property
    def evolving(self) -> tuple[ndarray, ndarray]:
        """The residuals of a time step that have a known part, and its latent row for each."""
        residuals = np.flatnonzero(self.by_residual([bool(block.evolves) for block in self.blocks]))
        return residuals, np.concatenate([own.flatten() for own in self._known_rows])

    def means(self, by_residual: ndarray) -> ndarray:
        """The mean over the points, (kinds, ...), of each kind of equation, from (residuals, ...)."""
        return (np.add.reduceat(by_residual, offsets(self.counts)[:-1]).T / self.counts).T

    @functools.cached_property
    def starts(self) -> ndarray:
        """Where each block's residuals begin in F."""
        return offsets(np.multiply(self.outputs, [len(own) for own in self.points]))

    @functools.cached_property
    def block_of_residual(self) -> ndarray:
        return np.repeat(np.arange(len(self.blocks)), np.diff(self.starts))

    @functools.cached_property
    def point_of_residual(self) -> ndarray:
        return np.concatenate([np.tile(own, n) for own, n in zip(self.points, self.outputs, strict=True)])

    @functools.cached_property
    def has_meetings(self) -> bool:
        """Whether any residuals share a point or form a pair, and so may depend on each other."""
        return np.bincount(self.point_of_residual).max() > 1 or any(b.pairs is not None for b in self.blocks)

    def by_residual(self, by_block: Sequence) -> ndarray:
        return np.array(by_block)[self.block_of_residual]

    @property
    def noise(self) -> Tensor:
        """Each residual's variance, with its graph."""
        with recording():
            sizes = zip(self.blocks, np.diff(self.starts).tolist(), strict=True)
            return torch.cat(
                [torch.zeros(n, dtype=torch.float64) if b.noise is None else b.noise.cpu() for b, n in sizes]
            )

    @functools.cached_property
    def _term_starts(self) -> ndarray:
        return offsets(np.array([len(t) * len(p) for t, p in zip(self.terms, self.points, strict=True)]))

    def read(self, latent: Tensor) -> list[Tensor]:
        """The values of each block's terms, (terms, n), for latent rows (rows, 1)."""
        flat = times(self.reader, latent).flatten().tensor_split(self._term_starts[1:-1].tolist())
        return [part.reshape(len(terms), -1) for part, terms in zip(flat, self.terms, strict=True)]

    def call(self, number: int, values: Tensor) -> Tensor:
        """One block's residuals, (outputs, n), from its terms' values."""
        block = self.blocks[number]
        residuals = block(len(self.space.fields), self.terms[number], values)
        if self.known is None or not block.evolves:
            return residuals
        return residuals - self.known.take(self._known_rows[number])

    def evaluate(self, latent: Tensor) -> Evaluation:
        """F at latent rows (rows, 1), with the graph from the terms to the residuals."""
        with recording():
            terms = [part.clone().requires_grad_() for part in self.read(latent.detach())]
            return Evaluation(terms, [self.call(number, own) for number, own in enumerate(terms)])

    def residuals(self, latent: ndarray) -> tuple[ndarray, bool]:
        """F at latent rows (rows,), several times sooner than by `evaluate` since it builds no graph to them;
        and whether any tensor that requires a gradient took part."""
        found, has_parameters = np.empty(self.starts[-1]), self.known is not None and self.known.requires_grad
        with torch.enable_grad():
            for number, x, reader, places in self.calls:
                terms = [*map(torch.from_numpy, (reader @ latent).reshape(-1, places.shape[1]))]
                own = self.blocks[number](len(self.space.fields), self.terms[number], terms, x)
                found[places], has_parameters = own.detach().numpy(), has_parameters or own.requires_grad
        if self.known is not None:
            found[self.evolving[0]] -= self.known.detach().numpy()[self.evolving[1], 0]
        return found, has_parameters

    @functools.cached_property
    def calls(self) -> list[tuple[int, Tensor | None, sparse.csr_array, ndarray]]:
        """For each call of a residual: its block; all its points, if it serves copies of that block too; the
        reader of its terms; and the places of its results in F, (outputs, n)."""
        groups: dict[int, list[int]] = {}
        for number, block in enumerate(self.blocks):
            is_plain_copy = (
                block.copy_of is not None and block.residual is self.blocks[block.copy_of[0]].residual
            )
            groups.setdefault(block.copy_of[0] if block.copy_of and is_plain_copy else number, []).append(
                number
            )

        def joined(starts: ndarray, numbers: list[int]) -> ndarray:
            return np.hstack(
                [np.arange(*starts[i : i + 2]).reshape(-1, len(self.points[i])) for i in numbers]
            )

        return [
            (
                first,
                torch.cat([self.blocks[i].x for i in own]) if own[1:] else None,
                self.reader[joined(self._term_starts, own).ravel()],
                joined(self.starts, own),
            )
            for first, own in groups.items()
        ]

    def pull_back(self, evaluation: Evaluation, weights: Tensor) -> Tensor:
        """F′(z)ᵀ·weights, with a graph."""
        with recording():
            by_term = torch.autograd.grad(
                evaluation.flat,
                evaluation.terms,
                weights.flatten(),
                create_graph=True,
                materialize_grads=True,
            )
            return self.to_latent(by_term)

    def to_latent(self, by_term: Sequence[Tensor]) -> Tensor:
        """The transpose of `read`."""
        return times(self.reader.T, torch.cat([part.flatten() for part in by_term])[:, None])

    def slopes(self, evaluation: Evaluation) -> tuple[list[Tensor], bool]:
        """By block, each residual's derivatives by its own point's terms, (outputs, terms, n); and whether
        they are constants, as far as autograd sees, which is not past a clamp or a where."""
        slopes, is_linear = [], True
        with recording():
            for block, terms, residuals in zip(self.blocks, *evaluation, strict=True):
                if not residuals.requires_grad:
                    raise ValueError(
                        f"Autograd cannot follow the residual of {block.label} back to the unknown. "
                        "Write it in torch, without numpy, detach or no_grad."
                    )
                own = slopes_of(residuals, terms)
                is_linear &= block.is_linear or not own.requires_grad
                slopes.append(own.detach())
        return slopes, is_linear

    @functools.cached_property
    def _by_term(self) -> sparse.csr_array:
        """The pattern of the residuals' derivatives by the terms."""
        columns, counts = [], []
        for own, at, outputs, start in zip(
            self.terms, self.points, self.outputs, self._term_starts, strict=False
        ):
            columns.append(
                np.tile(start + np.arange(len(own) * len(at)).reshape(len(own), -1).T.ravel(), outputs)
            )
            counts.append(np.full(outputs * len(at), len(own)))
        pointers = offsets(np.concatenate(counts))
        shape = (len(pointers) - 1, self._term_starts[-1])
        return sparse.csr_array((np.ones(pointers[-1]), np.concatenate(columns), pointers), shape)

    def jacobian(self, slopes: Sequence[Tensor]) -> sparse.csr_array:
        """F′(z), (residuals, latent rows)."""
        by_term = copy.copy(self._by_term)
        by_term.data = np.concatenate([own.numpy().swapaxes(1, 2).ravel() for own in slopes])
        return by_term @ self.reader

    def is_affine(self) -> bool:
        """Whether F(z) = F(0) + F′z. Autograd sees no clamp, so that is also tried at z of all magnitudes."""
        zero, random = np.zeros(self.reader.shape[1]), np.random.default_rng(0)
        slopes, is_linear = self.slopes(evaluation := self.evaluate(torch.from_numpy(zero[:, None])))
        if not is_linear:
            return False
        latent = random.choice([-1, 1], len(zero)) * 10 ** random.uniform(-12, 12, len(zero))
        jacobian, first = self.jacobian(slopes), evaluation.flat.detach().numpy()
        missed = self.residuals(latent)[0] - first - jacobian @ latent
        return bool((np.abs(missed) <= _AFFINE * (np.abs(first) + abs(jacobian) @ np.abs(latent))).all())

    def jacobian_at(self, evaluation: Evaluation) -> sparse.csr_array:
        """F′(z), (residuals, latent rows), where F was evaluated."""
        return self.jacobian(self.slopes(evaluation)[0])

    def linearized(self, evaluation: Evaluation) -> tuple[sparse.csr_array | None, bool]:
        """F′(z), or None if it is not finite or vanishes; and whether it is a constant, as for `slopes`."""
        slopes, is_linear = self.slopes(evaluation)
        jacobian = self.jacobian(slopes)
        return (jacobian if np.isfinite(jacobian.data).all() and jacobian.data.any() else None), is_linear

    def require_sound(self, evaluation: Evaluation, slopes: Sequence[Tensor]) -> None:
        """Raise ValueError unless the residuals and their slopes are finite, and each depends on its own
        point alone."""
        generator = torch.Generator().manual_seed(0)
        for block, terms, residuals, own in zip(self.blocks, *evaluation, slopes, strict=True):
            is_bad = ~(torch.isfinite(residuals).all(0) & torch.isfinite(own).all(0).all(0))
            if is_bad.any():
                raise ValueError(
                    f"The residual of {block.label} or its derivative is NaN or infinite at "
                    f"{int(is_bad.sum())} points, the first at {describe(block.x[is_bad][0])}. Check its "
                    "data; if it is undefined at the starting guess, which is constant by default, pass "
                    "another as initial=."
                )
            if block.is_linear:
                continue
            with recording():
                weights = torch.rand(residuals.shape, generator=generator, dtype=torch.float64)
                actual = _gradient(residuals, terms, weights).detach()
            expected, size = ((part * weights[:, None]).sum(0) for part in (own, own.abs()))
            if ((actual - expected).abs() > _MIXING * size.amax(1, keepdim=True)).any():
                raise ValueError(
                    f"The residual of {block.label} mixes the unknown at different points, as a mean or a "
                    "sum would. Each point's residual may depend on that point alone."
                )

    def where(self, residual: int) -> str:
        return describe(self.space.points[self.point_of_residual[residual]])


def slopes_of(residuals: Tensor, terms: Tensor) -> Tensor:
    """The derivative of each residual, (outputs, n), by its own point's terms, (terms, n), as (outputs,
    terms, n). It has a graph unless it is a constant."""
    return torch.stack([_gradient(each, terms, torch.ones_like(each)) for each in residuals])


def _gradient(outputs: Tensor, terms: Tensor, weights: Tensor) -> Tensor:
    (gradient,) = torch.autograd.grad(outputs, terms, weights, create_graph=True, allow_unused=True)
    return torch.zeros_like(terms) if gradient is None else gradient
