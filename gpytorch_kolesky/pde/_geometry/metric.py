"""Regions in the coordinates y = x A, so that nodes that are isotropic in y follow an anisotropic problem."""

import numpy as np

from .arrays import NEGLIGIBLE, Array, unit
from .region import Region
from .shapes.cuboid import Cuboid
from .shapes.curved import CurvedPolytope
from .shapes.ellipsoid import Ellipsoid
from .shapes.polytope import Polytope
from .shapes.shape import Shape
from .shapes.sphere import Sphere


class Metric:
    """The map y = x A of some regions, for an invertible `matrix` A, (d, d). None is the identity.

    Attributes:
        images: for each region, its image in y.
    """

    def __init__(self, regions: list[Region], matrix: Array | None) -> None:
        self.is_identity = matrix is None
        self.matrix = np.eye(regions[0].dimension) if matrix is None else np.array(matrix, np.float64)
        self.inverse = np.linalg.inv(self.matrix)
        self.images = {region: region for region in regions}
        if matrix is not None:
            shapes = {shape: None for region in regions for shape in region.shapes}
            mapped = {shape: self._image(shape) for shape in shapes}
            for region in regions:
                self.images[region] = Region(
                    *(i if isinstance(i, str) else mapped[i] for i in region.program)
                )

    def points(self, y: Array, reach: float = 0.0) -> Array:
        """The points x (n, d) at y. Within rounding and `reach` of a box's face, they are exactly on it."""
        if self.is_identity:
            return y
        x = y @ self.inverse
        for region in self.images:
            size = np.abs(region.bounds).max(axis=0) @ np.abs(self.matrix)
            region.snap(x, (reach + 8 * np.spacing(size)) @ np.abs(self.inverse))
        return x

    def normals(self, normal: Array) -> Array:
        """The unit normals (n, d) in x of faces with these normals in y."""
        if self.is_identity:
            return normal
        normal = unit(normal @ self.matrix.T)
        return unit(np.where(np.abs(normal) > NEGLIGIBLE, normal, 0.0))

    def _image(self, shape: Shape) -> Shape:
        matrix, dimension = self.matrix, len(self.matrix)
        if dimension == 1 or (isinstance(shape, Cuboid) and np.count_nonzero(matrix) == dimension):
            return Cuboid(*np.sort(np.stack([shape.lower, shape.upper]) @ matrix, axis=0))
        if isinstance(shape, Sphere):
            return Ellipsoid(shape, matrix)
        flat = _as_polytope(shape) if isinstance(shape, Cuboid) else shape
        assert isinstance(flat, Polytope)
        order = slice(None, None, 1 if np.linalg.det(matrix) > 0 else -1)  # A mirror turns facets inward.
        facets = flat.vertices @ matrix, flat.simplices[:, order], flat.names
        # What is a corner, and what stands for a curve, is decided in x.
        normals = flat.corner_normals[:, order] @ self.inverse.T
        if isinstance(flat, CurvedPolytope):
            image: Polytope = CurvedPolytope(*facets, flat.bulges[:, order, order] @ matrix)
            image.corner_normals = unit(normals)
        else:
            image = Polytope(*facets)
            image.corner_normals = (
                normals / np.linalg.norm(flat.facets.normal @ self.inverse.T, axis=1)[:, None, None]
            )
        return image


def _as_polytope(box: Cuboid) -> Polytope:
    """A rectangle's four sides, or a cuboid's twelve triangles. Its vertices count with z fastest."""
    if len(box.lower) == 2:
        return Polytope(box.vertices, np.array([[0, 2], [2, 3], [3, 1], [1, 0]]), {})
    sides = np.array([[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]])
    return Polytope(box.vertices, sides[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3), {})
