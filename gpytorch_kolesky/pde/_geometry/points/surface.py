"""The surfaces of some regions, cut into panels, and the junctions on them where one place gives way."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Index, distinct
from ..cells import axes_of, bisections, edges
from ..faces import IncidentFaces, Labels, SurfacePoints, faces_through
from ..lattice import Lattice
from ..region import Region

# In tolerances. A junction is found from one tolerance off the surface, so it may lie that far off the other.
_REACH = 2
_AT_ONCE = 512  # points cost about as much as one, so a few edges are cut into many pieces at each step


class Panels(NamedTuple):
    """m cells on the shapes' surfaces."""

    cells: Array  # (m, 2^(d−1), d)
    owner: Index  # (m,) which shape
    face: Index  # (m,) which face of that shape


class Surface:
    """The surfaces of all the shapes of `regions`, on which `labels` tells the places apart."""

    def __init__(self, regions: Sequence[Region], labels: Labels) -> None:
        self.regions, self.labels = regions, labels
        self.shapes = list(dict.fromkeys(shape for region in regions for shape in region.shapes))
        self.tolerance = max(region.tolerance for region in regions)

    def panels(self, lattice: Lattice, longest: Callable[[Array], Array]) -> tuple[Panels, Array]:
        """Panels no longer than `longest` (n, d) → (n,), and their distinct corners, the coarsest first."""
        final, corners = [], [(-1, shape.vertices) for shape in self.shapes]
        for number, shape in enumerate(self.shapes):
            roots, face = shape.panels(lattice)
            final.append((roots[:0], face[:0], face[:0]))
            for level, (cells, origin, is_final) in enumerate(bisections(roots, longest, shape.lift)):
                final.append((cells[is_final], np.full(is_final.sum(), number), face[origin[is_final]]))
                x = cells.reshape(-1, cells.shape[-1])
                corners.append((level, shape.bend(x, face[origin].repeat(cells.shape[1]))))
        x = np.concatenate([x for _, x in sorted(corners, key=lambda pair: pair[0])])
        return Panels(*map(np.concatenate, zip(*final, strict=True))), x[distinct(x)[0]]

    def probes(self, owner: Index, face: Index, x: Array) -> SurfacePoints:
        """The points of the surfaces, with normals, for points x (n, d) of these shapes' faces' panels."""
        x, normal = x.copy(), np.empty_like(x)
        for number in np.unique(owner):
            own = owner == number
            x[own] = self.shapes[number].bend(x[own], face[own])
            normal[own] = self.shapes[number].normal(x[own], face[own])
        return SurfacePoints(self.shapes, owner, face, x, normal)

    def junctions(self, panels: Panels) -> Array:
        """Points (n, d) within the panels' edges where the labels change, found by bisection.

        They are where two shapes cross, and where a part of the boundary ends.
        """
        count, corners, dimension = panels.cells.shape
        owner, face = np.repeat(panels.owner, corners), np.repeat(panels.face, corners)
        x = panels.cells.reshape(-1, dimension)
        labels = self.labels(self.probes(owner, face, x))
        numbers = np.arange(len(x)).reshape(count, corners)
        ends = [np.reshape(edges(numbers, axis), (2, -1)) for axis in axes_of(numbers)]
        first, last = np.concatenate([np.empty((2, 0), np.intp), *ends], axis=1)
        changes = (labels[first] != labels[last]).any(axis=1)
        # An edge may hold two junctions, so it is searched from both its ends.
        first, last = np.r_[first[changes], last[changes]], np.r_[last[changes], first[changes]]
        same, other = x[first], x[last]
        bits = max(int(math.log2(_AT_ONCE / max(len(first), 1))), 1)
        shares, rows = np.linspace(0, 1, 2**bits + 1)[:, None], np.arange(len(first))
        tried = first.repeat(2**bits - 1)
        for _ in range(math.ceil(sys.float_info.mant_dig / bits) if len(first) else 0):
            along = same[:, None] + shares * (other - same)[:, None]
            along[:, -1] = other
            found = self.labels(self.probes(owner[tried], face[tried], along[:, 1:-1].reshape(-1, dimension)))
            is_same = (found == labels[tried]).all(axis=1).reshape(len(first), -1)
            passed = is_same.cumprod(axis=1).sum(axis=1)
            same, other = along[rows, passed], along[rows, passed + 1]
        to_corner = np.minimum(*(np.linalg.norm(same - x[end], axis=1) for end in (first, last)))
        return self.probes(owner[first], face[first], same).x[to_corner > self.tolerance / 2]

    def touches(self, x: Array) -> np.ndarray:
        """Which points (n, d) of the surfaces are on a region's boundary, or on a face hidden in it."""
        reach = _REACH * self.tolerance
        return np.any([np.abs(region.depth(x, reach)) <= reach for region in self.regions], axis=0)

    def faces(self, x: Array, radius: Array) -> IncidentFaces:
        """The labelled faces through the points x (n, d), as probes at `radius` (n,) find them."""
        return faces_through(self.shapes, x, _REACH * self.tolerance, radius, self.labels)
