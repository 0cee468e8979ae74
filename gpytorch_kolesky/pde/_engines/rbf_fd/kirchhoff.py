"""Diffusion that vanishes with its own field, as in dry soil, by Kirchhoff's transform.

At a dry point D(u)·Δu + D′(u)·|∇u|² is zero whatever its neighbours hold, so a front never enters, and the
two terms do not conserve mass. Their sum is ΔΦ, for Φ = ∫D du, and the stencils' Laplacian of Φ does both. So
the rate gains C = (stencils on Φ) − D·Δu − D′·|∇u|². Where u is smooth, C is as small as the stencils' error.

Each point has its own Φ, in which only the field's value varies; x and the other terms are held. Autograd
gives D, as the rate's derivative by each second derivative of the field.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray
from torch import Tensor

from ...._differential import D, terms_of
from ...._kernels.autodiff import recording
from ..._problem.blocks import Term
from ..._problem.collocation.system import System
from .scheme import Scheme

_RANGE = 10.0  # a diffusivity that varies less over the domain is spared the transform, which is costly


class _Diffusing(NamedTuple):
    """A field whose diffusivity depends on its value, and the m entries of its stencils at the n points.

    Attributes:
        output: its equation, among the rate's.
        value: its value, among the rate's terms.
        seconds: its second derivatives, likewise.
        reader: ((terms + d) · n, unknowns), the rate's terms and then the field's gradient.
        row: (m,), each entry's point.
        unknown: (m,), what it weighs.
        level: (m,), the value at the same point as that, which differs if that is a slope.
        weights: (seconds, m).
    """

    output: int
    value: int
    seconds: list[int]
    reader: sparse.coo_array
    row: Tensor
    unknown: ndarray
    level: ndarray
    weights: Tensor


class Kirchhoff:
    """The correction C to the residuals of a time step, as a function of the latent rows, (rows,)."""

    def __init__(self, scheme: Scheme, system: System) -> None:
        self._reading = scheme.reading
        _, x, reader, self._places = system.calls[0]
        self._x, terms = system.blocks[0].x if x is None else x, system.terms[0]
        self._reader, count, self._fields = reader @ scheme.expansion, len(self._x), list[_Diffusing]()
        levels = np.maximum.accumulate(np.arange(len(scheme.points)) * scheme.is_value)

        def rows_of(number: int) -> sparse.csr_array:
            return self._reader[number * count : (number + 1) * count]

        for output, field in enumerate(system.blocks[0].evolves):
            if seconds := _nonlinear_seconds(system, output, field):
                row, unknown = sum(abs(rows_of(own)) for own in seconds).nonzero()  # type: ignore[union-attr]
                weights = torch.from_numpy(np.array([rows_of(own)[row, unknown] for own in seconds]))
                slopes = [rows_of(terms.index(Term(field, D(axis)))) for axis in range(self._x.shape[1])]
                entries = torch.from_numpy(row).long(), unknown, levels[unknown], weights
                value, both = terms.index(Term(field, D())), sparse.vstack([self._reader, *slopes], "coo")
                self._fields.append(_Diffusing(output, value, seconds, both, *entries))

    @classmethod
    def of(cls, scheme: Scheme, system: System) -> "Kirchhoff | None":
        """None unless the system is a time step's, in which some diffusivity depends on its own field."""
        evolves = enumerate(system.blocks[0].evolves)
        return cls(scheme, system) if any(_nonlinear_seconds(system, *own) for own in evolves) else None

    def is_needed(self, system: System, latent: ndarray) -> bool:
        """Whether some diffusivity nearly vanishes here, beside its largest."""
        with recording():
            terms = _leaf((self._reader @ (self._reading @ latent)).reshape(-1, len(self._x))).unbind()
            traces = (
                _trace(system, own, _weights(system, own, self._x, terms)).detach() for own in self._fields
            )
            return any(own.max() >= own.min() / _RANGE for own in traces)

    def residuals(self, system: System, latent: ndarray) -> Tensor:
        """C, (residuals,), with its graph to the user's tensors."""
        with recording():
            found = torch.zeros(system.starts[-1], dtype=torch.float64)
            for own in self._fields:
                found[self._places[own.output]] = self._correction(system, own, self._reading @ latent)[0]
            return found

    def jacobian(self, system: System, latent: ndarray) -> sparse.csr_array:
        """C′, (residuals, latent rows)."""
        unknowns, entries, rows, columns = self._reading @ latent, [], [], []
        for own in self._fields:
            with recording():
                correction, leaves = self._correction(system, own, unknowns)
                found = torch.autograd.grad(correction.sum(), leaves, materialize_grads=True)
            places, reader = self._places[own.output], own.reader
            slopes = np.nan_to_num(np.concatenate([each.numpy().ravel() for each in found]), False, 0, 0, 0)
            entries += [slopes[reader.row] * reader.data, slopes[reader.shape[0] :]]
            rows += [places[reader.row % len(places)], np.tile(places[own.row], 2)]
            columns += [reader.col, own.unknown, own.level]
        at, shape = (np.concatenate(rows), np.concatenate(columns)), (system.starts[-1], len(unknowns))
        return sparse.csr_array((np.concatenate(entries), at), shape) @ self._reading

    def _correction(self, system: System, own: _Diffusing, unknowns: ndarray) -> tuple[Tensor, list[Tensor]]:
        """One field's C, (n,), and the leaves that it was made of."""
        count, row = len(self._x), own.row
        pointwise = np.split((own.reader @ unknowns).reshape(-1, count), [len(system.terms[0])])
        leaves = [_leaf(each) for each in (*pointwise, unknowns[own.unknown], unknowns[own.level])]
        terms, gradient, weighed, far = leaves
        near, at = terms[own.value, row], torch.cat([torch.arange(count), row, row])
        # The weights on the second derivatives: here, halfway to each neighbour's value, and there.
        moved = list(terms[:, at].unbind())
        moved[own.value] = value = torch.cat([terms[own.value], (near + far) / 2, far])
        weights = _weights(system, own, self._x[at], moved)
        here, halfway, there = (weights * (_trace(system, own, weights) < 0)).split(
            [count, *[len(row)] * 2], 1
        )
        simpson = (here[:, row] + 4 * halfway + there) / 6 * (far - near)
        potentials = torch.where(torch.from_numpy(own.unknown == own.level), simpson, there * weighed)
        correction = torch.zeros_like(terms[0]).index_add(0, row, (own.weights * potentials).sum(0))
        for number, weight in zip(own.seconds, weights[:, :count], strict=True):
            (change,) = torch.autograd.grad(weight.sum(), value, create_graph=True, materialize_grads=True)
            operator = terms_of(system.terms[0][number].operator).items()
            squares = sum(factor * gradient[list(axes)].prod(0) for axes, factor in operator)
            correction = correction - weight * terms[number] - change[:count] * squares
        return correction, leaves


def _leaf(values: ndarray) -> Tensor:
    return torch.from_numpy(values).requires_grad_()


def _weights(system: System, own: _Diffusing, x: Tensor, terms: Sequence[Tensor]) -> Tensor:
    """(seconds, n): the residual's derivatives by the field's second derivatives, which are −step·D."""
    residual = system.blocks[0](len(system.space.fields), system.terms[0], terms, x)[own.output]
    seconds = [terms[number] for number in own.seconds]
    return torch.stack(
        torch.autograd.grad(residual.sum(), seconds, create_graph=True, materialize_grads=True)
    )


def _trace(system: System, own: _Diffusing, weights: Tensor) -> Tensor:
    """(n,): the sum of those on pure derivatives. It is negative wherever the field diffuses."""
    operators = (terms_of(system.terms[0][number].operator).items() for number in own.seconds)
    return (
        weights.new_tensor([sum(factor for (a, b), factor in each if a == b) for each in operators]) @ weights
    )


def _nonlinear_seconds(system: System, output: int, field: int) -> list[int]:
    """A field's second derivatives among the rate's terms, if their weights depend on its value."""
    block, terms = system.blocks[0], system.terms[0]
    seconds = [number for number, term in enumerate(terms) if term.field == field and term.order == 2]
    if system.orders[field] != 2 or not seconds:
        return []
    with recording():
        leaves = [_leaf(np.ones(len(block.x))) for _ in terms]
        residual = block(len(system.space.fields), terms, leaves)[output].sum()
        weights = torch.autograd.grad(
            residual, [leaves[i] for i in seconds], create_graph=True, allow_unused=True
        )
        varying = [own.sum() for own in weights if own is not None and own.requires_grad]
        value = leaves[terms.index(Term(field, D()))]
        return (
            seconds
            if varying and torch.autograd.grad(varying, value, allow_unused=True)[0] is not None
            else []
        )
