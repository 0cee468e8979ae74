"""The corners and edges at which a solution is likely to be singular."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from .._geometry import Domain, Nodes

_NEARBY = 1e-2  # of the spacing at a corner
_BENT = 1e-3  # the least difference of two faces' normals


def inward_corners(parts: Sequence[Nodes], domains: Sequence[Domain], inverse: ndarray) -> set[tuple]:
    """The re-entrant corners of these parts: there the difference of two faces' normals leads into a
    domain. Spacings are in y, and x = y·`inverse`."""
    faces: dict[tuple, list[tuple[ndarray, float]]] = {}
    for nodes in parts:
        if nodes.normal is not None:
            normals = nodes.normal @ inverse.T
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            for x, *face in zip(
                *(own[nodes.corner] for own in (nodes.x, normals, nodes.spacing)), strict=True
            ):
                faces.setdefault(tuple(x), []).append((face[0], face[1]))
    tests = [
        (x, x + _NEARBY * spacing * (normal - other) / bend @ inverse)
        for x, ((normal, spacing), *others) in faces.items()
        for other, _ in others
        if (bend := np.linalg.norm(normal - other)) > _BENT
    ]
    if not tests:
        return set()
    beside = np.array([place for _, place in tests])
    is_inside = np.any([domain.contains(beside).numpy() for domain in domains], 0)
    return {x for (x, _), inside in zip(tests, is_inside, strict=True) if inside}


def corners_of(parts: Sequence[Nodes]) -> set[tuple]:
    return {tuple(x) for nodes in parts for x in nodes.x[nodes.corner]}


def without(nodes: Nodes, corners: set[tuple]) -> Nodes:
    """The nodes of a part less these corners, unless no point would be left."""
    is_kept = ~nodes.corner
    is_kept[nodes.corner] = [tuple(x) not in corners for x in nodes.x[nodes.corner]]
    if nodes.normal is None or not is_kept.any():
        return nodes
    return Nodes(nodes.x[is_kept], nodes.normal[is_kept], nodes.spacing[is_kept], nodes.corner[is_kept])
