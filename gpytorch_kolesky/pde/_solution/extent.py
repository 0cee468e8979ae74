"""Where each field of a solution lives: in its domain if it has one, and otherwise near its points."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._sparsity.tree import nearest
from .._geometry import Array, Domain, Index, Mask, overlap
from .._problem.collocation.space import CollocationSpace

_FAR = 3  # largest spacings: no gap between the points of a domain is so wide
# In gaps between points, how far beyond its domain a field holds. A curve bulges past its polygon by less.
_BEYOND = 0.75


def own_points(space: CollocationSpace, numbers: Sequence[int]) -> Array:
    """The points (n, d) of some fields. A constant holds at all."""
    if any(space.fields[number].is_constant for number in numbers):
        return space.points
    return space.points[np.unique(np.concatenate([space.points_of(number) for number in numbers]))]


def domains_of(space: CollocationSpace, numbers: Sequence[int]) -> list[Domain]:
    """The domains that `own_points` fill, or none if some field was solved on given points."""
    fields = [space.fields[number] for number in numbers]
    if any(field.is_constant for field in fields):
        fields = [field for field in space.fields if not field.is_constant]
    domains = [field.domain for field in fields if field.domain is not None]
    return list(dict.fromkeys(domains)) if len(domains) == len(fields) else []


def _nearest_point(space: CollocationSpace, number: int, x: Array) -> tuple[Index, Array]:
    """For points (n, d), the nearest of a field's own and the distance to it, in the kernels' metric."""
    tree = space.cloud(number).tree
    found, squared = nearest(tree, space.in_metric(x), 1)
    return tree.source[found[:, 0]], np.sqrt(squared)


def covers(space: CollocationSpace, number: int, x: Array, *, strictly: bool = False) -> Mask:
    """At which points (n, d) a field means something; `strictly`, only in its domain or at its own points."""
    field = space.fields[number]
    if (
        field.is_constant
    ):  # An inferred field has no points of its own either, and holds where the state does.
        others = [f for f, own in enumerate(space.fields) if not own.is_constant and len(field.weights) > 1]
        return (
            np.any([covers(space, f, x, strictly=strictly) for f in others], 0)
            if others
            else np.ones(len(x), bool)
        )
    cloud, (row, distance) = space.cloud(number), _nearest_point(space, number, x)
    if field.domain is None:
        return distance <= (0 if strictly else _FAR * cloud.spacings.max())
    inside = distance <= (0 if strictly else _BEYOND * cloud.gaps[row])
    inside[~inside] = field.domain.contains(x[~inside]).numpy()
    return inside


def are_materials(space: CollocationSpace) -> bool:
    """Whether the fields that vary are several, on domains that share no more than their boundaries."""
    varying = [number for number, field in enumerate(space.fields) if not field.is_constant]
    domains = domains_of(space, varying)
    if len(domains) != len(varying) or len(varying) < 2:
        return False
    return not any(overlap(a, b, space.points) for a, b in itertools.combinations(domains, 2))


def owners(space: CollocationSpace, numbers: Sequence[int], x: Array) -> Index:
    """For each point (n, d), the first of some fields whose domain holds it, or else the nearest."""
    distances = np.array([_nearest_point(space, number, x)[1] for number in numbers])
    inside = np.array([domain.contains(x).numpy() for domain in domains_of(space, numbers)])
    return np.array(numbers)[np.where(inside, -1, distances).argmin(axis=0)]
