"""Placing a problem's blocks on shared points, and choosing the latent rows that they read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse
import torch
from gpytorch.kernels import Kernel
from numpy import ndarray

from .._compiled.threads import offsets
from .._differential import D, expand
from .._kernels.layout import outputs_per_input
from .._kernels.structure import active_axes, radial_smoothness, require_kernel, require_smoothness, summands
from .._sparsity.options import as_sparsity
from .._sparsity.plan import distinct_rows
from ._conditions import INSIDE, Block, Condition, Periodic
from ._defaults import default_kernel, default_sparsity
from ._residuals import Reading, readings_of
from ._space import Field, Space, frozen

_SAME_POINT = 1e-10  # of the cloud's width


@dataclass(frozen=True)
class Collocation:
    space: Space
    readings: tuple[tuple[Reading, ...], ...]  # by block
    points: tuple[ndarray, ...]  # by block, as indices into the space's
    reader: sparse.csr_array  # from the latent rows to all readings: by block, then reading, then point
    orders: tuple[int, ...]  # the equation's, by field


def field_kernels(kernel: Any) -> tuple[tuple[str, ...], list[Kernel | None]]:
    """The fields' names, none for a scalar problem, and their kernels."""
    if isinstance(kernel, dict) and not (kernel and all(isinstance(name, str) for name in kernel)):
        raise TypeError('A dict of kernels needs names as keys, as in {"u": kernel, "v": None}.')
    names, kernels = (tuple(kernel), list(kernel.values())) if isinstance(kernel, dict) else ((), [kernel])
    for each in kernels:
        if each is not None:
            require_kernel(each)
    return names, kernels


def blocks_of(conditions: Sequence[Condition], names: tuple[str, ...], orders: Sequence[int]) -> list[Block]:
    return [condition._block(names, orders) for condition in conditions]


def collocate(conditions: Sequence[Condition], kernel: Any, sparsity: Any) -> tuple[Collocation, list[Block]]:
    names, kernels = field_kernels(kernel)
    dims = {condition._x.shape[1] for condition in conditions}
    if len(dims) != 1:
        found = ", ".join(f"{c._label} has {c._x.shape[1]}" for c in conditions) or "there is none"
        raise ValueError(f"The conditions must have points of one dimension, but {found}.")
    blocks = blocks_of(conditions, names, [0] * len(kernels))
    readings = [readings_of(block, len(kernels)) for block in blocks]
    inside = [r for block, own in zip(blocks, readings, strict=True) if block.stage == INSIDE for r in own]
    orders = tuple(max((r.order for r in inside if r.field == f), default=0) for f in range(len(kernels)))
    for number, condition in enumerate(conditions):
        if isinstance(condition, Periodic):  # only now is it known how many derivatives to match
            blocks[number] = condition._block(names, orders)
            readings[number] = readings_of(blocks[number], len(kernels))

    points, of_block = _merged_points(blocks)
    stages = np.full(len(points), INSIDE)
    for block, own in zip(blocks, of_block, strict=True):
        stages[own] = np.minimum(stages[own], block.stage)
    highest = max(reading.order for own in readings for reading in own)
    fields, readers = [], []
    for number, own_kernel in enumerate(kernels):
        if own_kernel is None:  # `with_default_kernels` sets its lengthscale
            own_kernel = default_kernel(highest, 1.0, 1.0, 1.0)
        needs = [
            (r.operator, own)
            for rs, own in zip(readings, of_block, strict=True)
            for r in rs
            if r.field == number
        ]
        if not needs:
            raise ValueError(
                f"No condition reads the field {names[number]!r}. Use it, or leave it out of kernel=."
            )
        field, reader = _latent_rows(frozen(own_kernel), needs, len(points))
        _require_suitable(field, points)
        fields.append(field)
        readers.append(iter(reader))

    smoothness = max(radial_smoothness(part) or 0.0 for field in fields for part in field.kernel.modules())
    sparsity = as_sparsity(sparsity, default_sparsity(points.shape[1], smoothness))
    space = Space(names, points, stages, tuple(fields), sparsity)
    parts = []
    for reading in (reading for own in readings for reading in own):
        part = next(readers[reading.field])
        shifted = (part.data, part.indices + space.starts[reading.field], part.indptr)
        parts.append(sparse.csr_array(shifted, shape=(part.shape[0], space.starts[-1])))
    return Collocation(space, tuple(readings), tuple(of_block), sparse.vstack(parts, "csr"), orders), blocks


def _merged_points(blocks: Sequence[Block]) -> tuple[ndarray, list[ndarray]]:
    joined = torch.cat([block.x.detach().cpu().double() for block in blocks]).numpy()
    cell = _SAME_POINT * (np.ptp(joined, axis=0).max() or 1.0)
    examples, point_of = distinct_rows(np.round((joined - joined.min(0)) / cell))
    return joined[examples], np.split(point_of, offsets(np.array([len(block.x) for block in blocks]))[1:-1])


def _require_suitable(field: Field, points: ndarray) -> None:
    kernel = field.kernel
    if kernel.batch_shape or outputs_per_input(kernel, torch.from_numpy(points[:1])) != 1:
        raise ValueError(
            "A field's kernel must have no batch shape and one output. For several fields pass a dict."
        )
    axes = active_axes(kernel, tuple(range(points.shape[1])))
    require_smoothness(kernel, axes, field.partials)
    list(summands(kernel, axes))  # checks ard_num_dims


def _latent_rows(
    kernel: Kernel, needs: list[tuple[D, ndarray]], count: int
) -> tuple[Field, list[sparse.csr_array]]:
    """At each point the value, and enough of the operators read there to span them all.

    Returns the field, and for each need the matrix that reads it from the field's rows.
    """
    operators = list(dict.fromkeys([D(), *(operator for operator, _ in needs)]))
    partials, weights = expand(operators)
    is_read = np.zeros((count, len(operators)), bool)
    is_read[:, 0] = True
    for operator, points in needs:
        is_read[points, operators.index(operator)] = True
    examples, kind_of = distinct_rows(is_read)
    is_latent = np.zeros((len(examples), len(operators)), bool)
    recipes = np.zeros((len(examples), len(operators), len(operators)))  # [kind, operator, row at the point]
    for kind, example in enumerate(examples):
        for number in np.flatnonzero(is_read[example]):
            is_latent[kind, number] = True
            is_latent[kind, number] = np.linalg.matrix_rank(weights[is_latent[kind]]) == is_latent[kind].sum()
        basis = weights[is_latent[kind]]
        recipes[kind, :, : len(basis)] = (weights @ np.linalg.pinv(basis)).round(12)
    point_of_row, operator_of_row = np.nonzero(is_latent[kind_of])
    first_row = offsets(is_latent.sum(1)[kind_of])
    readers = []
    for operator, points in needs:
        recipe = recipes[kind_of[points], operators.index(operator)]
        lines, places = np.nonzero(recipe)
        entries = (recipe[lines, places], (lines, first_row[points][lines] + places))
        readers.append(sparse.csr_array(entries, shape=(len(points), len(point_of_row))))
    return Field(kernel, partials, point_of_row, weights[operator_of_row]), readers
