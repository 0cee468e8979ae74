"""The nodes of a problem that is stated on domains and on parts of their boundaries."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .arrays import Array, Index, Mask, components, distinct, dot, farther, written
from .cells import areas, point_in
from .domain import Domain, Part
from .faces import IncidentFaces, SurfacePoints, merged
from .lattice import Lattice
from .metric import Metric
from .points.nodes import boundary_nodes, interior_nodes
from .points.spacing import Spacing, graded
from .points.surface import Panels, Surface
from .points.widths import widths
from .region import EMPTY, RESOLVED, Region, require_precision
from .selections import signs
from .shapes.state import same_program

# Into about how many panels the survey cuts the boundary, by dimension. It misses a part smaller than one.
_SURVEY_PANELS = {1: 1, 2: 8_000, 3: 30_000}
# Where in its panel the survey looks: not at a round coordinate, where `x < c` and `x > c` would both fail.
_OFF_CENTRE = 0.4783
# In the survey's spacings, the distance within which two of its points are neighbours.
_NEIGHBOURS = 2.0
# Steps across the bounds in a first look at the boundary.
_COARSE = 16
# The fastest growth of the spacing with distance at which halving cells still finds its least value.
_STEEPEST = 0.5


class Nodes(NamedTuple):
    """The n nodes of one domain or part. A part lists a node once for each of its faces through it."""

    x: Array  # (n, d)
    normal: Array | None  # (n, d) unit and outward; None for a domain
    spacing: Array  # (n,) what was asked for there
    corner: Mask  # (n,) where faces meet at an angle, or a part ends


class NodeGenerator:
    """Lays nodes on the *places* of one problem, its domains and parts of their boundaries, at any spacing.

    It first *surveys* the boundaries with a point in each of many small panels, which gives volumes, feature
    sizes and the ends of parts. All places draw on one set of nodes: parts that meet share the node where
    they do, and both sides of an interface have the same nodes.

    Args:
        places: the domains and parts.
        metric: an invertible A, (d, d). The nodes are then isotropic in y = x A, where spacings, volumes,
            widths and bounds are. Nodes, normals, shifts, predicates and messages stay in x.

    Attributes:
        bounds: the corners, each (d,), of a box around all the domains.
        surface: the boundaries, in y.

    Raises:
        ValueError: if a place is empty.
    """

    def __init__(self, places: Sequence[Domain | Part], metric: Array | None = None) -> None:
        self._places = list(places)
        self._parts = list(dict.fromkeys(place for place in places if isinstance(place, Part)))
        owners = [place._domains if isinstance(place, Part) else [place] for place in places]
        self._domains = list(dict.fromkeys(domain for domains in owners for domain in domains))
        regions = [domain._region for domain in self._domains]
        if len(dimensions := {region.dimension for region in regions}) > 1:
            raise ValueError(f"A problem's domains must have one dimension, but have {sorted(dimensions)}.")
        if any(np.min(region.bounds[1] - region.bounds[0]) <= region.tolerance for region in regions):
            raise ValueError(EMPTY)
        self.metric = Metric(regions, metric)
        regions = list(self.metric.images.values())
        corners = np.array([region.bounds for region in regions])
        self.bounds = corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
        self.surface = Surface(regions, self._labels)
        for selection in {id(each): each for part in self._parts for each in part._selections}.values():
            selection.warn_if_it_follows_a_curve()

        self._asked: list[tuple[SurfacePoints, np.ndarray]] | None = []
        # The survey: a point in each of many small panels, with its normal, its area and its labels.
        self._step = self._survey_spacing()
        panels = self._panels(self._step)
        probes = self.surface.probes(panels.owner, panels.face, point_in(panels.cells, _OFF_CENTRE))
        self._x, self._normal, self._signs = probes.x, probes.normal, self._labels(probes)
        vectors = areas(panels.cells) / self.coincident(probes)[:, None]
        self._area = np.linalg.norm(vectors, axis=1)
        self._cone = (
            dot(self._x - np.mean(self.bounds, axis=0), vectors)
            * np.sign(dot(vectors, self._normal))
            / vectors.shape[1]
        )
        self._junctions = self.surface.junctions(panels)
        # All that the survey asked, and the answers. Places that give the same would be surveyed alike.
        asked, labels = zip(*self._asked, strict=True)
        columns = map(np.concatenate, zip(*(each[1:] for each in asked), strict=True))
        self._record, self._asked = (SurfacePoints(probes.shapes, *columns), np.concatenate(labels)), None
        for place in self._domains + self._parts:
            if not self._in(place).any():
                raise ValueError(EMPTY if isinstance(place, Domain) else self._why_empty(place))

    def serves(self, places: Sequence[Domain | Part]) -> bool:
        """Whether these are its own places, one by one, though they may have been built anew.

        Predicates are called again, also if they are the same functions: what they read may have changed.
        """
        if [isinstance(each, Part) for each in places] != [isinstance(each, Part) for each in self._places]:
            return False
        probes, labels = self._record
        images = dict(self.metric.images)
        facing = {self.image(domain): labels[:, number] for number, domain in enumerate(self._domains)}
        for new, own in zip(places, self._places, strict=True):
            for region in (each._region for each in (new._domains if isinstance(new, Part) else [new])):
                rivals = own._domains if isinstance(own, Part) else [own]
                equal = (
                    each._region for each in rivals if same_program(each._region.program, region.program)
                )
                if (twin := next(equal, None)) is None:
                    return False
                images[region] = images[twin]
            if isinstance(new, Part):
                found = signs(new._program, probes, facing, images, self.metric.points)
                if not np.array_equal(found, labels[:, self._column(own)]):
                    return False
        return True

    def sizes(self, coarsest: float, spacing: Spacing | None = None) -> tuple[Lattice, Spacing]:
        """The lattice of the spacing `coarsest`, and the size function that `place` refines it to."""
        centers, sizes = self._small_parts
        limits = [
            graded(centers[sizes < coarsest], sizes[sizes < coarsest], _STEEPEST),
            *filter(None, [spacing]),
        ]

        def wanted(x: Array) -> Array:
            asked = np.min([limit(x) for limit in limits], axis=0).clip(max=coarsest)
            require_precision(asked.min(initial=coarsest), self.surface.tolerance)
            return asked

        require_precision(coarsest, self.surface.tolerance)
        return Lattice(*self.bounds, coarsest, self.surface.tolerance), wanted

    def place(self, coarsest: float, spacing: Spacing | None = None) -> list[Nodes]:
        """The nodes of each place, about `spacing(y)` apart and nowhere more than `coarsest`.

        `spacing` maps points (n, d) anywhere within the bounds to (n,). It must grow no faster than half
        the distance, as what `graded` returns does. Around a smaller part, the spacing is that part's size.
        """
        lattice, wanted = self.sizes(coarsest, spacing)
        boundary, faces = boundary_nodes(self.surface, lattice, wanted, self._junctions)
        x, is_corner = (
            self.metric.points(boundary, RESOLVED * self.surface.tolerance),
            np.bincount(faces.row) > 1,
        )
        nodes: dict[Domain | Part, Nodes] = {}
        for part in self._parts:
            sign = faces.labels[:, self._column(part), None]
            own = sign[:, 0] != 0
            row, normal, _ = merged(
                IncidentFaces(faces.row[own], (sign * faces.normal)[own] + 0.0, sign[own] != 0)
            )
            nodes[part] = Nodes(x[row], self.metric.normals(normal), wanted(boundary[row]), is_corner[row])
        if domains := [domain for domain in self._domains if domain in self._places]:
            inside = interior_nodes(list(map(self.image, domains)), lattice, wanted, boundary)
            for domain, y in zip(domains, inside, strict=True):
                nodes[domain] = Nodes(self.metric.points(y), None, wanted(y), np.zeros(len(y), dtype=bool))
        for place, found in nodes.items():
            if not len(found.x):
                raise ValueError(
                    f"A spacing of {coarsest:g} leaves no point in {place!r}, which is narrower."
                )
        return [nodes[place] for place in self._places]

    def probed(self, step: float, *, inside: bool) -> dict[Domain | Part, Nodes]:
        """Points about a `step` apart on each part that has any, and if asked `inside` each domain.

        They cost far less than nodes, since they need not mind corners, junctions or each other.
        """
        panels, lattice = self._panels(step), Lattice(*self.bounds, step, self.surface.tolerance)
        y = point_in(panels.cells, _OFF_CENTRE)
        # Small facets crowd the panels, so one stands for all those in a cell.
        own = distinct(np.floor((y - self.bounds[0]) / step))[0]
        probes = self.surface.probes(panels.owner[own], panels.face[own], y[own])
        found: dict[Domain | Part, tuple[Array, Array | None]] = {}
        for part, sign in zip(self._parts, self._labels(probes).T[len(self._domains) :], strict=True):
            found[part] = probes.x[sign != 0], self.metric.normals((sign[:, None] * probes.normal)[sign != 0])
        for domain in self._domains if inside else []:
            found[domain] = interior_nodes([self.image(domain)], lattice, None, probes.x)[0], None
        return {
            place: Nodes(self.metric.points(y), normal, np.full(len(y), step), np.zeros(len(y), bool))
            for place, (y, normal) in found.items()
            if len(y)
        }

    def image(self, domain: Domain) -> Region:
        """One of its domains, in y."""
        return self.metric.images[domain._region]

    def volume(self, domain: Domain) -> float:
        """A domain's length, area or volume, as the sum of the signed cones from one point to its panels."""
        return float(self._cone @ self._signs[:, self._column(domain)])

    @cached_property
    def widths(self) -> tuple[Array, Array]:
        """Points (m, d) of the boundary, and the size (m,) of the wall, the hole or the part that each is on.

        A spacing above a fraction of that size does not see the feature.
        """
        width = np.full(len(self._x), np.inf)
        for domain in self._domains:
            own, sign = self._in(domain), self._signs[:, self._column(domain), None]
            width[own] = np.minimum(width[own], widths(self._x[own], (sign * self._normal)[own], self._step))
        centers, sizes = self._small_parts
        return np.r_[self._x[np.isfinite(width)], centers], np.r_[width[np.isfinite(width)], sizes]

    @cached_property
    def _small_parts(self) -> tuple[Array, Array]:
        """The survey's points (m, d) in each part, and the width (m,) of their connected pieces."""
        found = [(self._x[:0], self._area[:0])]
        for part in self._parts if self._x.shape[1] > 1 else []:
            x, area = self._x[self._in(part)], self._area[self._in(part)]
            piece = self._pieces(x)
            size = np.bincount(piece, area)
            if x.shape[1] == 3:  # the area over the length L, along which the variance is L²/12
                variance = sum(ndimage.variance(column, piece, np.arange(len(size))) for column in x.T)
                size = size / np.sqrt(12 * variance + self._step**2)
            found.append((x, np.maximum(size, self._step)[piece]))
        centers, sizes = map(np.concatenate, zip(*found, strict=True))
        return centers, sizes

    def uncovered(self, domain: Domain, parts: Sequence[Part]) -> str | None:
        """A sentence on where `parts` leave the domain's boundary bare, or None if they cover all of it."""
        whole = self._in(domain)
        bare = whole & ~np.any([np.zeros_like(whole), *map(self._in, parts)], axis=0)
        if not bare.any():
            return None
        x, area = self._x[bare], self._area[bare]
        stretch = self._pieces(x)
        largest = np.flatnonzero(stretch == np.bincount(stretch, area).argmax())
        names = [name for shape in domain._region.shapes for name in getattr(shape, "names", {})]
        return (
            f"No condition covers {100 * area.sum() / self._area[whole].sum():.3g}% of the boundary"
            f"{f', in {stretch.max() + 1} pieces. The largest is' if stretch.max() else ','} "
            f"{self._where(x[largest])}.{f' The mesh names {names}.' if names else ''}"
        )

    def shift(self, source: Part, target: Part) -> Array:
        """The translation (d,) that takes one part onto another.

        Raises:
            ValueError: if there is none.
        """
        a, b = (self._x[self._in(part)] for part in (source, target))
        # The survey has no point at a corner, and only corners give the shift exactly.
        pair = NodeGenerator([source, target], None if self.metric.is_identity else self.metric.matrix)
        ends = [nodes.x for nodes in pair.place(math.dist(*self.bounds) / _COARSE)]
        first, second = ((x.min(axis=0) + x.max(axis=0)) / 2 for x in ends)
        reach = _NEIGHBOURS * self._step * (len(first) > 1) + self.surface.tolerance
        along = np.abs(second - first) * np.linalg.norm(self.metric.matrix, axis=1)
        shift = np.where(along > reach, second - first, 0)
        moved = shift @ self.metric.matrix
        if farther(a + moved, b, reach).any() or farther(b - moved, a, reach).any():
            raise ValueError(
                f"Periodic needs two parts that differ by a translation, but one is {self._where(a)} and the "
                f"other {self._where(b)}. For any other pairing, pass the points."
            )
        return shift

    def _labels(self, probes: SurfacePoints) -> np.ndarray:
        """For each domain and then each part, the sign of `Region.facing` at n probes, (n, k)."""
        facing = {image: image.facing(probes) for image in map(self.image, self._domains)}
        parts = [
            signs(part._program, probes, facing, self.metric.images, self.metric.points)
            for part in self._parts
        ]
        labels = np.stack([*(facing[self.image(domain)] for domain in self._domains), *parts], axis=1)
        if self._asked is not None:
            self._asked.append((probes, labels))
        return labels

    def _column(self, place: Domain | Part) -> int:
        return [*self._domains, *self._parts].index(place)

    def _in(self, place: Domain | Part) -> Mask:
        """Which points of the survey are in a part, or on a domain's boundary."""
        return self._signs[:, self._column(place)] != 0

    def _panels(self, spacing: float) -> Panels:
        lattice = Lattice(*self.bounds, spacing, self.surface.tolerance)
        return self.surface.panels(lattice, lambda x: np.full(len(x), np.inf))[0]

    def _survey_spacing(self) -> float:
        size, dimension = math.dist(*self.bounds), len(self.bounds[0])
        area = np.linalg.norm(areas(self._panels(size / _COARSE).cells), axis=1).sum()
        return (
            size
            if dimension == 1 or not area
            else (area / _SURVEY_PANELS[dimension]) ** (1 / (dimension - 1))
        )

    def coincident(self, probes: SurfacePoints) -> Array:
        """How many shapes' surfaces pass through each probe, (n,)."""
        count = np.ones(len(probes.x))
        for shape in probes.shapes:
            other = np.flatnonzero(~probes.of(shape))
            count[other[shape.near(probes.x[other], self.surface.tolerance).row]] += 1
        return count

    def _pieces(self, x: Array) -> Index:
        """For some points (n, d) of the survey, a number (n,) that those of one connected piece share."""
        reach = _NEIGHBOURS * self._step * (x.shape[1] > 1)
        # Small facets crowd the points, so one stands for all those in a cell.
        first, cell = distinct(np.floor(x / self._step * _NEIGHBOURS) if reach else x)
        return components(KDTree(x[first]).query_pairs(reach, output_type="ndarray"), len(first))[cell]

    def _where(self, x: Array) -> str:
        """The extent of some points of the survey, in no more digits than its spacing supports."""
        x = self.metric.points(x)
        lower, upper = x.min(axis=0), x.max(axis=0)
        if (lower == upper).all():
            return f"at {written(lower)}"
        inner = x[np.linalg.norm(x - x.mean(axis=0), axis=1).argmin()]
        digits = -math.floor(math.log10(_NEIGHBOURS * self._step / np.linalg.norm(self.metric.matrix, 2)))
        lower, upper, inner = np.where(lower == upper, lower, np.round([lower, upper, inner], digits))
        return f"between {written(lower)} and {written(upper)}, through {written(inner)}"

    def _why_empty(self, part: Part) -> str:
        lower, upper = part._domains[0]._region.bounds
        return (
            f"The part {part!r} is empty: it holds no stretch of the boundary, which lies within "
            f"{lower.tolist()} and {upper.tolist()} and was searched in steps of {self._step:.2g}. Check the "
            "units, and leave room for rounding, as in x[:, 0] > 0.999 * length. For a condition at single "
            "points, pass the points."
        )
