"""From conditions on domains and parts to conditions on points."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..._differential import terms_of
from .._geometry import Domain, Layout, Nodes, Part
from .._problem.blocks import INSIDE
from .._problem.conditions import Condition, Dirichlet, Periodic
from .._setup.defaults import Refinement
from .._solver.system import System
from .corners import corners_of, inward_corners, without
from .grading import Grading, uniform

# By dimension: about how many points the first grid has, and how many spacings cross the usual wall, and any.
_FIRST_POINTS = (48, 400, 1000)
_ACROSS_MOST, _ACROSS_ANY = (8, 6, 2.5), (4, 3, 1.2)
# By dimension: the first grid's halvings at one likely corner, and at all of them together.
_FIRST_DEPTH, _FIRST_LEVELS = (0, 5, 0), (0, 60, 0)
_SCAN, _MOST_SCANNED = (256, 10, 1), 50_000  # points along a spacing, by dimension; and in all


def is_on_places(conditions: Sequence[Condition]) -> bool:
    return any(condition._place is not None for condition in conditions)


class Placed(NamedTuple):
    """Attributes:
    nodes: by condition, its points, or None if the user gave them.
    corners: (m, d), where faces meet or conditions change.
    inward: those of them that point into a domain.
    holes: those of these that a condition leaves out.
    size: the number of points.
    """

    nodes: list[Nodes | None]
    corners: ndarray
    inward: set[tuple]
    holes: set[tuple]
    size: int


class Placer:
    """Lays points on the places of these conditions, or of later ones that are listed alike."""

    def __init__(self, conditions: Sequence[Condition]) -> None:
        self.places = [condition._place for condition in conditions]
        self._holds = [isinstance(condition, Dirichlet) for condition in conditions]
        self._domains = list(dict.fromkeys(place for place in self.places if isinstance(place, Domain)))
        images = [condition._image for condition in conditions if isinstance(condition, Periodic)]
        self._parts = [place for place in [*self.places, *images] if isinstance(place, Part)]
        if not self._domains:
            raise ValueError(
                "A condition on a part of the boundary needs the equation on a domain, as in "
                "Interior(domain, residual). With points for the equation, give points for the conditions "
                "too."
            )
        self._listed: list[Domain | Part] = [*self._domains, *dict.fromkeys(self._parts)]
        self._layout = Layout(self._listed)
        self._shifts = {
            number: self._layout.shift(condition._place, condition._image)
            for number, condition in enumerate(conditions)
            if isinstance(condition, Periodic) and isinstance(condition._place, Part) and condition._image
        }
        self.dim, self.volume = len(self._layout.bounds[0]), sum(map(self._layout.volume, self._domains))

    def first_grading(self) -> Grading:
        """Coarse, but fine enough to see every wall, hole and part."""
        base, (x, widths) = (self.volume / _FIRST_POINTS[self.dim - 1]) ** (1 / self.dim), self._layout.widths
        if self.dim == 1:
            base = min(base, min(map(self._layout.volume, self._domains)) / _ACROSS_MOST[0])
        elif len(widths):
            base = min(base, float(np.median(widths)) / _ACROSS_MOST[self.dim - 1])
        sizes = widths / _ACROSS_ANY[self.dim - 1]
        is_small = sizes < base / 2**0.5
        return self._at_likely_corners(uniform(base, self.dim).with_seeds(x[is_small], sizes[is_small]))

    def _at_likely_corners(self, grading: Grading) -> Grading:
        """Corners that point inward, and those at which a prescribed value meets another kind of condition,
        are singular. Finer points there from the start save a few rounds."""
        if not _FIRST_DEPTH[self.dim - 1]:
            return grading
        placed = self.placed(grading)
        nodes = [None if number in self._shifts else own for number, own in enumerate(placed.nodes)]
        held, others = (
            corners_of(
                [own for own, holds in zip(nodes, self._holds, strict=True) if own and holds == wanted]
            )
            for wanted in (True, False)
        )
        corners = np.array(sorted(placed.inward | (held & others))).reshape(-1, self.dim)
        depth = min(_FIRST_DEPTH[self.dim - 1], _FIRST_LEVELS[self.dim - 1] // max(len(corners), 1))
        return grading.with_seeds(corners, np.full(len(corners), grading.base / 2**depth))

    def placed(self, grading: Grading) -> Placed:
        own = grading.spacing
        shifts = [sign * shift for shift in self._shifts.values() for sign in (1, -1)]

        def spacing(x: ndarray) -> ndarray:
            """The two sides of a periodic pair share their points, and so their spacing."""
            return np.min([own(x), *(own(x + shift) for shift in shifts)], 0)

        found = dict(zip(self._listed, self._layout.place(grading.base, spacing), strict=True))
        corners = np.concatenate([nodes.x[nodes.corner] for nodes in found.values()])
        count = sum(len(nodes.x) for nodes in found.values())
        inward = inward_corners(list(found.values()), self._domains)
        # A flux is infinite at such a corner, so a condition on it there would be wrong.
        nodes = [
            None if place is None else found[place] if holds else without(found[place], inward)
            for place, holds in zip(self.places, self._holds, strict=True)
        ]
        free = [
            found[place] for place, holds in zip(self.places, self._holds, strict=True) if place and not holds
        ]
        return Placed(nodes, corners, inward, inward & corners_of(free), count)

    def scan(self, grading: Grading) -> list[Nodes | None]:
        """By condition, points far denser than the solver's, for a look at its data."""
        step = grading.base / _SCAN[self.dim - 1]
        step *= max(self.volume / step**self.dim / _MOST_SCANNED, 1) ** (1 / self.dim)
        found = dict(zip(self._listed, self._layout.place(step), strict=True)) if self.dim < 3 else {}
        return [None if place is None else found.get(place) for place in self.places]

    def refinement(self, grading: Grading, balanced: Iterable[tuple] = ()) -> Refinement:
        edges = np.array(sorted(balanced)).reshape(-1, self.dim)
        return Refinement(grading.base, self.places, self._domains_of, self._require_covered, edges)

    def on_points(self, conditions: Sequence[Condition], placed: Placed) -> list[Condition]:
        if [condition._place is None for condition in conditions] != [own is None for own in placed.nodes]:
            raise ValueError(
                "The conditions must keep their number, kinds and places from one time to the next."
            )
        return [
            condition if nodes is None else condition._on(nodes, self._shifts.get(number))
            for number, (condition, nodes) in enumerate(zip(conditions, placed.nodes, strict=True))
        ]

    def _domains_of(self, system: System) -> list[Domain | None]:
        """By field, the union of the domains of the equations that read it."""
        unions: list[Domain | None] = [None] * len(system.space.fields)
        for domain in self._domains:
            own = (terms for place, terms in zip(self.places, system.terms, strict=False) if place is domain)
            for field in {term.field for terms in own for term in terms}:
                union = unions[field]
                unions[field] = domain if union is None else union | domain
        return unions

    def _require_covered(self, system: System) -> None:
        """An equation with second derivatives along every axis needs a condition on all of its boundary.

        Observations and conditions on given points may stand in, unless those only pin a few values.
        """
        blocks = list(zip(self.places, system.blocks, system.terms, strict=False))
        for place, block, _ in blocks:
            if (
                place is None
                and block.stage != INSIDE
                and (block.noise is not None or len(block.x) > (self.dim > 1) * 2**self.dim)
            ):
                return
        for place, _, terms in blocks:
            partials = {partial for term in terms for partial in terms_of(term.operator)}
            is_elliptic = all(any(each.count(axis) > 1 for each in partials) for axis in range(self.dim))
            if (
                isinstance(place, Domain)
                and is_elliptic
                and (bare := self._layout.uncovered(place, self._parts))
            ):
                raise ValueError(
                    f"{bare} Give it one; for an insulated or free boundary that is Neumann(part, "
                    "value=0.0). If none belongs there, as at the end of a wave's time, give the other "
                    "conditions on points."
                )
