"""Evenly spaced points on the boundary of a region, with their normals."""

import numpy as np

from ._crossings import crossings
from ._outline import Outline
from ._region import Region
from ._shapes import Cuboid
from ._spacing import Array, Lattice, thin


def boundary(region: Region, lattice: Lattice) -> tuple[Array, Array]:
    """Points (m, d) in lexicographic order, which pairs up opposite faces, and unit outward normals."""
    x = _candidates(region, lattice)
    x = x[np.abs(region.depth(x, region.tolerance)) <= region.tolerance]
    _, _, normal, faces = region.surroundings(x, region.tolerance)
    length = np.linalg.norm(normal, axis=1)
    # Hidden faces have no normal; nor has a point where the region pinches to nothing.
    rows = np.flatnonzero(length > 1e-6)
    rows = rows[np.argsort(-faces[rows], kind="stable")]  # In thinning, corners beat edges beat faces.
    rows = rows[thin(x[rows], lattice.margin)]
    _snap(x, region)
    rows = rows[np.lexsort(x[rows].T[::-1])]
    return x[rows], normal[rows] / length[rows, None]


def _candidates(region: Region, lattice: Lattice) -> Array:
    """Points on every shape's surface and where two cross, whether or not they bound the region."""
    shapes = region.shapes
    lower, upper = np.array([shape.lower for shape in shapes]), np.array([shape.upper for shape in shapes])
    breaks = [[np.empty((0, region.dimension))] for _ in shapes]
    corners = []
    for i, shape in enumerate(shapes if region.dimension > 1 else []):
        overlap = np.minimum(upper[:i], upper[i]) - np.maximum(lower[:i], lower[i])
        for j in np.flatnonzero(overlap.min(axis=1) >= -region.tolerance):
            corners.append(crossings(shapes[j], shape, lattice))
            breaks[i].append(corners[-1])
            breaks[j].append(corners[-1])
    surfaces = [shape.surface(lattice, np.concatenate(at)) for shape, at in zip(shapes, breaks, strict=True)]
    return np.concatenate(corners + surfaces)


def _snap(x: Array, region: Region) -> None:
    """Undo rounding error on the faces of boxes and at vertices, so that `==` selects a face."""
    exact = [np.stack([shape.lower, shape.upper]) for shape in region.shapes if isinstance(shape, Cuboid)]
    exact = [shape.vertices for shape in region.shapes if isinstance(shape, Outline)] + exact
    for values in exact:
        for column, targets in zip(x.T, np.sort(values, axis=0).T, strict=True):
            nearest = targets[np.searchsorted((targets[1:] + targets[:-1]) / 2, column)]
            np.copyto(column, nearest, where=np.abs(column - nearest) <= region.tolerance)
