"""From conditions on points to a `System`: merging their points, and choosing the latent rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse
import torch
from numpy import ndarray

from ...._compiled.threads import offsets
from ...._sparsity.plan import distinct_rows
from ..blocks import INSIDE, ResidualBlock, Term
from ..conditions import Condition, Periodic
from ..fields import Constant, Unknowns
from .cloud import neighbours
from .rows import constant_row, latent_rows
from .space import CollocationSpace
from .system import System

_SAME_POINT = 1e-10  # of the extent along each axis: points that differ by rounding alone are one


def collocate(conditions: Sequence[Condition], unknowns: Unknowns) -> System:
    """F(z) for conditions that are all on points. Its latent rows span every derivative that they read."""
    dims, count = {condition._x.shape[1] for condition in conditions}, len(unknowns.kernels)
    if len(dims) != 1:
        found = ", ".join(f"{c._label} has {c._x.shape[1]}" for c in conditions) or "there is none"
        raise ValueError(f"The conditions must have points of one dimension, but {found}.")
    blocks = [condition._block(unknowns.names, [0] * count) for condition in conditions]
    traces = [block.trace(count) for block in blocks]
    inside = [t for block, (own, _) in zip(blocks, traces, strict=True) if block.stage == INSIDE for t in own]
    orders = tuple(max((t.order for t in inside if t.field == f), default=0) for f in range(count))
    for number, condition in enumerate(conditions):
        if isinstance(condition, Periodic):  # only now is it known how many derivatives to match
            blocks[number] = condition._block(unknowns.names, orders)
            traces[number] = blocks[number].trace(count)
    terms, outputs = zip(*traces, strict=True)

    points, of_block = merged_points([block.x for block in blocks])
    stages = np.full(len(points), INSIDE)
    for block, own in zip(blocks, of_block, strict=True):
        stages[own] = np.minimum(stages[own], block.stage)
    space, reader = _latent_rows(unknowns, points, stages, blocks, terms, of_block)
    return System(space, blocks, terms, outputs, tuple(of_block), reader, orders)


def extended(system: System, unknowns: Unknowns, copies: Sequence[tuple[ResidualBlock, ndarray]]) -> System:
    """The system with further blocks: copies of its own, each with the indices of the points that it lies
    on."""
    parents = [block.copy_of[0] for block, _ in copies if block.copy_of is not None]
    blocks, points = [*system.blocks, *(b for b, _ in copies)], (*system.points, *(at for _, at in copies))
    terms = (*system.terms, *(system.terms[parent] for parent in parents))
    outputs = (*system.outputs, *(system.outputs[parent] for parent in parents))
    space, reader = _latent_rows(unknowns, system.space.points, system.space.stages, blocks, terms, points)
    fields = (
        replace(new, domain=old.domain) for new, old in zip(space.fields, system.space.fields, strict=True)
    )
    space = replace(space, fields=tuple(fields), stretch=system.space.stretch)
    return System(space, blocks, terms, outputs, points, reader, system.orders)


def merged_points(lists: Sequence[torch.Tensor]) -> tuple[ndarray, list[ndarray]]:
    """The distinct points, and each list as indices into them."""
    joined = torch.cat([x.detach().cpu().double() for x in lists]).numpy()
    extents = np.ptp(joined, axis=0)
    cells = np.round((joined - joined.min(0)) / (_SAME_POINT * np.where(extents > 0, extents, 1.0)))
    examples, point_of = distinct_rows(cells)
    return joined[examples], np.split(point_of, offsets(np.array([len(x) for x in lists]))[1:-1])


def _latent_rows(
    unknowns: Unknowns,
    points: ndarray,
    stages: ndarray,
    blocks: Sequence[ResidualBlock],
    terms: Sequence[tuple[Term, ...]],
    of_block: Sequence[ndarray],
) -> tuple[CollocationSpace, sparse.csr_array]:
    """The fields' rows, and the sparse matrix that gives every block's terms from them."""
    fields, readers = [], []
    listed = [(t, block, at) for block, own, at in zip(blocks, terms, of_block, strict=True) for t in own]
    for number, kernel in enumerate(unknowns.kernels):
        needs = [(term.operator, at) for term, _, at in listed if term.field == number]
        if not needs:
            raise ValueError(
                f"No condition reads the field {unknowns.names[number]!r}. Use it, or leave it out of "
                "kernel=."
            )
        if isinstance(kernel, Constant):
            field, reader = constant_row(needs)
        else:
            inside = [(term.field == number, at) for term, block, at in listed if block.stage == INSIDE]
            field, reader = latent_rows(needs, _part(points, inside))
        fields.append(field)
        readers.append(iter(reader))
    space, parts = CollocationSpace(unknowns.names, points, stages, tuple(fields)), []
    for term, _, _ in listed:
        part = next(readers[term.field])
        shifted = (part.data, part.indices + space.starts[term.field], part.indptr)
        parts.append(sparse.csr_array(shifted, shape=(part.shape[0], space.starts[-1])))
    return space, sparse.vstack(parts, "csr")


def _part(points: ndarray, inside: Sequence[tuple[bool, ndarray]]) -> ndarray:
    """A mask of the points where a field lives: those whose nearest point with an equation has one for it.

    `inside` lists the points of the equations' terms, and whether each is of this field.
    """
    has_any, has_own = np.zeros((2, len(points)), bool)
    for is_own, at in inside:
        has_any[at] = True
        has_own[at] |= is_own
    if not has_own.any() or np.array_equal(has_own, has_any):
        return np.ones(len(points), bool)
    unit = (points - points[0]) / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    return has_own[has_any][neighbours(unit[has_any], unit, 1)[:, 0]]
