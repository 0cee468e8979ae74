"""Boundary nodes at a constant spacing on boxes, balls and polygons, where closed forms make steps equal.

A box has its lattice, a curve its arclength, and a sphere the Fibonacci spiral.
"""

import math

import numpy as np

from ..arrays import Array, cross, thin, unit
from ..lattice import Lattice
from ..region import Region
from ..shapes.cuboid import Cuboid
from ..shapes.facets import Facets
from ..shapes.outline import Outline
from ..shapes.shape import Shape
from ..shapes.sphere import Sphere

# The sine of the angle within which two normals are parallel, or opposed.
_SAME_DIRECTION = 1e-6


def with_mean_normals(region: Region, lattice: Lattice, x: Array) -> tuple[Array, Array]:
    """Those of the points x (n, d) that bound the region, a margin apart, and their faces' mean normals.

    Both are (m, d), in lexicographic order, which pairs up the opposite faces of a box.
    """
    x = x[np.abs(region.depth(x, region.tolerance)) <= region.tolerance]
    faces = region.faces(x)
    normal, count = faces.normal_sums(len(x)), np.bincount(faces.row, minlength=len(x))
    # Hidden faces have no normal; nor has a point where the region pinches to nothing.
    rows = np.flatnonzero(np.linalg.norm(normal, axis=1) > _SAME_DIRECTION)
    rows = rows[np.argsort(-count[rows], kind="stable")]  # In thinning, corners beat edges beat faces.
    rows = rows[thin(x[rows], lattice.margin)]
    region.snap(x)
    rows = rows[np.lexsort(x[rows].T[::-1])]
    return x[rows], unit(normal[rows])


def equal_steps(region: Region, lattice: Lattice) -> Array | None:
    """Points (n, d) on every shape's surface and where two cross. None if a shape has no closed form."""
    shapes = [shape for shape in region.shapes if isinstance(shape, Cuboid | Sphere | Outline)]
    if len(shapes) < len(region.shapes):
        return None
    lower, upper = np.array([shape.lower for shape in shapes]), np.array([shape.upper for shape in shapes])
    breaks = [[np.empty((0, region.dimension))] for _ in shapes]
    corners = []
    for i, shape in enumerate(shapes if region.dimension > 1 else []):
        overlap = np.minimum(upper[:i], upper[i]) - np.maximum(lower[:i], lower[i])
        for j in np.flatnonzero(overlap.min(axis=1) >= -region.tolerance):
            corners.append(_crossings(shapes[j], shape, lattice))
            breaks[i].append(corners[-1])
            breaks[j].append(corners[-1])
    surfaces = [shape.surface(lattice, np.concatenate(at)) for shape, at in zip(shapes, breaks, strict=True)]
    return np.concatenate(corners + surfaces)


def _crossings(a: Shape, b: Shape, lattice: Lattice) -> Array:
    """Points (m, d) on both surfaces: their crossings in 2-D, and steps along those curves in 3-D."""
    found = [np.empty((0, len(a.lower)))]
    if isinstance(b, Sphere):
        a, b = b, a
    match a, b:
        case Sphere(), Sphere():
            found += _of_spheres(a, b, lattice)
        case Sphere(), Cuboid() | Outline():
            found.append(a.pierced(b.edges, lattice.tolerance))
            if len(a.center) == 3:
                for normal in np.eye(3):
                    heights = (np.stack([b.lower, b.upper]) - a.center) @ normal
                    found += [a.section(normal, height, lattice) for height in heights]
        case Cuboid(), Cuboid():
            # Two boxes cross along the edges of the box that they share.
            shared = Cuboid(np.maximum(a.lower, b.lower), np.minimum(a.upper, b.upper))
            x = shared.surface(lattice, found[0])
            found.append(x[((x == shared.lower) | (x == shared.upper)).sum(axis=1) > 1])
        case Cuboid() | Outline(), Cuboid() | Outline():
            x = np.concatenate(
                found + [x for x, _, _ in Facets(b.edges).crossings(a.edges, lattice.tolerance)]
            )
            # Outlines that run together meet at every vertex, without making a corner there.
            normals = [Region(shape).faces(x).normal_sums(len(x)) for shape in (a, b)]
            found.append(x[np.abs(cross(*normals)) > _SAME_DIRECTION])
    x = np.concatenate(found)
    for shape in (a, b):
        x = x[np.abs(shape.depth(x, lattice.tolerance)) <= lattice.tolerance]
    return x


def _of_spheres(a: Sphere, b: Sphere, lattice: Lattice) -> list[Array]:
    a, b = sorted((a, b), key=lambda sphere: sphere.radius)  # The smaller one's section is the more exact.
    distance = math.dist(a.center, b.center)
    if distance <= lattice.tolerance:
        return []
    height = ((distance - b.radius) * (distance + b.radius) + a.radius**2) / (2 * distance)
    return [a.section((b.center - a.center) / distance, height, lattice)]
