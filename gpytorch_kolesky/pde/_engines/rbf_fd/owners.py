"""Which field each equation determines, and whether the problem is of a kind that RBF-FD takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.optimize import linear_sum_assignment

from ..._problem.blocks import INSIDE
from ..._problem.collocation.system import System

_ABSENT = -1e9  # the logarithm of a weight that is zero


def owners_of(
    system: System, coefficients: list[ndarray], places: Sequence[Any]
) -> tuple[ndarray, ndarray] | str:
    """By residual, the field whose equation it is, or −1; and by field, its order if it is elliptic, or 0.

    A field is elliptic if its equation has its highest derivative along every axis, with one sign. Any other
    must be a multiplier, such as a pressure, whose equation has no derivative of it. `places` are by block.
    """
    fields, dim = system.space.fields, system.space.points.shape[1]
    blocks = np.repeat(np.arange(len(system.blocks)), system.outputs)
    means, sizes = ([system.means(of(own)) for own in coefficients] for of in (np.asarray, np.abs))
    weights = np.zeros((len(blocks), len(fields)))
    for number, (field, order) in enumerate(zip(fields, system.orders, strict=True)):
        pure = [(axis,) * order for axis in range(dim)]
        if order in (2, 4) and set(pure) <= set(field.partials):
            own = means[number][:, [field.partials.index(each) for each in pure]]
            weights[:, number] = (own * np.sign(own[:, :1])).min(1).clip(0)
    owners, orders = np.full(len(blocks), -1), np.zeros(len(fields), int)
    inner = [i for i, block in enumerate(system.blocks) if block.stage == INSIDE and not block.copy_of]
    groups = [np.flatnonzero(np.isin(blocks, [i for i in inner if places[i] is place])) for place in places]
    for kinds in groups:
        logs = np.log(weights[kinds], where=weights[kinds] > 0, out=np.full(weights[kinds].shape, _ABSENT))
        for kind, field in zip(*linear_sum_assignment(logs, maximize=True), strict=True):
            if weights[kinds[kind], field]:
                owners[kinds[kind]], orders[field] = field, system.orders[field]
    for number in inner:  # A field in time that does not diffuse is carried, or only reacts.
        for kind, evolved in zip(
            np.flatnonzero(blocks == number), system.blocks[number].evolves, strict=False
        ):
            others = [f for f in range(len(fields)) if f != evolved and not orders[f]]
            if (
                owners[kind] < 0
                and system.orders[evolved] < 2
                and not orders[evolved]
                and not any(sizes[f][kind, 1:].any() for f in others)
            ):
                owners[kind] = evolved
    if (owners < 0).all():
        return "its equation is not elliptic"
    for kinds in groups:
        read = {term.field for i in blocks[kinds] for term in system.terms[i]}
        left, others = (
            kinds[owners[kinds] < 0],
            [f for f in sorted(read) if not orders[f] and f not in owners[kinds]],
        )
        if len(left) and len(left) != len(others):
            return "it has not one equation for each field"
        has_value = np.array([[sizes[f][kind, 0] > 0 for f in others] for kind in left], float)
        for kind, other in zip(
            *linear_sum_assignment(has_value.reshape(len(left), len(others)), True), strict=True
        ):
            if sizes[others[other]][left[kind], 1:].any():
                return "one of its equations is not elliptic"
            owners[left[kind]] = others[other]
    if not np.isin(np.arange(len(fields)), owners).all():
        return "it has not one equation for each field"
    for number, block in enumerate(system.blocks):
        if block.copy_of:
            owners[blocks == number] = owners[blocks == block.copy_of[0]]
        elif block.evolves and tuple(owners[blocks == number]) != block.evolves:
            return "its rates do not diffuse their own fields"
    return np.repeat(owners, system.counts), orders
