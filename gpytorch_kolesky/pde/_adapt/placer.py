"""From conditions on domains and parts to conditions on points."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from .._geometry import Domain, NodeGenerator, Nodes, Part
from .._problem.conditions import Condition, Dirichlet, Periodic
from .._problem.placement import Placement
from .corners import corners_of, inward_corners, without
from .grading import Grading, uniform

# By dimension: about how many points the first grid has, and how many spacings cross the usual wall, and any.
_FIRST_POINTS = (48, 400, 1000)
# Over the accuracy's root, the points on a line in time: a step costs hardly more, and a second run would.
_LINE_IN_TIME = 5.0
_ACROSS_MOST, _ACROSS_ANY = (8, 6, 2.5), (4, 3, 1.2)
# By dimension: the first grid's halvings at one likely corner, and at all of them together.
_FIRST_DEPTH, _FIRST_LEVELS = (0, 5, 0), (0, 60, 0)
_SCAN, _MOST_SCANNED = (256, 10, 8), 50_000  # points along a spacing, by dimension; and in all


def _places_of(conditions: Sequence[Condition]) -> tuple[list[Domain], list[Part], list[Domain | Part]]:
    """The distinct domains of some conditions, their distinct parts, and both in one list."""
    images = [condition._image for condition in conditions if isinstance(condition, Periodic)]
    places = list(dict.fromkeys([*(condition._place for condition in conditions), *images]))
    domains, parts = (
        [own for own in places if isinstance(own, Domain)],
        [own for own in places if isinstance(own, Part)],
    )
    return domains, parts, [*domains, *parts]


def _pattern_of(conditions: Sequence[Condition]) -> list[tuple]:
    """For each condition, its kind and which of the distinct places it holds on."""
    number_of: dict[Any, int] = {place: number for number, place in enumerate(_places_of(conditions)[2])}
    return [
        (
            type(own),
            number_of.get(own._place),
            number_of.get(own._image) if isinstance(own, Periodic) else None,
        )
        for own in conditions
    ]


class Placer:
    """Lays points on the places of these conditions, or of later ones that are listed alike.

    They are even in y = x·`stretch`.
    """

    def __init__(self, conditions: Sequence[Condition], stretch: ndarray | None = None) -> None:
        self.places = [condition._place for condition in conditions]
        self._holds = [isinstance(condition, Dirichlet) for condition in conditions]
        self._domains, self._parts, self._listed = _places_of(conditions)
        self._pattern = _pattern_of(conditions)
        if not self._domains:
            raise ValueError(
                "A condition on a part of the boundary needs the equation on a domain, as in "
                "Interior(domain, residual). With points for the equation, give points for the conditions "
                "too."
            )
        self._generator, self.stretch = NodeGenerator(self._listed, metric=stretch), stretch
        self._last: tuple[Grading, Placement] | None = None
        self._shifts = {
            number: self._generator.shift(condition._place, condition._image)
            for number, condition in enumerate(conditions)
            if isinstance(condition, Periodic) and isinstance(condition._place, Part) and condition._image
        }
        self.dim, self.volume = (
            len(self._generator.bounds[0]),
            sum(map(self._generator.volume, self._domains)),
        )

    def first_grading(self, accuracy: float, is_in_time: bool) -> Grading:
        """The spacing of the first round: coarse, but fine enough to see every wall, hole and part."""
        base, (x, widths) = (
            (self.volume / _FIRST_POINTS[self.dim - 1]) ** (1 / self.dim),
            self._generator.widths,
        )
        if self.dim == 1:
            base = min(base, self.volume * max(accuracy, 1e-3) ** 0.5 / _LINE_IN_TIME) if is_in_time else base
            base = min(base, min(map(self._generator.volume, self._domains)) / _ACROSS_MOST[0])
        elif len(widths):
            base = min(base, float(np.median(widths)) / _ACROSS_MOST[self.dim - 1])
        self._first_spacing = base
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
        return grading.with_seeds(self.in_metric(corners), np.full(len(corners), grading.base / 2**depth))

    def placed(self, grading: Grading) -> Placement:
        if self._last is None or self._last[0] is not grading:
            self._last = grading, self._placed(grading)
        return self._last[1]

    def _placed(self, grading: Grading) -> Placement:
        own = grading.spacing
        shifts = [sign * self.in_metric(shift) for shift in self._shifts.values() for sign in (1, -1)]

        def spacing(x: ndarray) -> ndarray:
            """The two sides of a periodic pair share their points, and so their spacing."""
            return np.min([own(x), *(own(x + shift) for shift in shifts)], 0)

        found = dict(zip(self._listed, self._generator.place(grading.base, spacing), strict=True))
        corners = np.concatenate([nodes.x[nodes.corner] for nodes in found.values()])
        count = sum(len(nodes.x) for nodes in found.values())
        inward = inward_corners(list(found.values()), self._domains, self._generator.metric.inverse)
        # A flux is infinite at such a corner, so a condition on it there would be wrong.
        nodes = [
            None if place is None else found[place] if holds else without(found[place], inward)
            for place, holds in zip(self.places, self._holds, strict=True)
        ]
        free = [
            found[place] for place, holds in zip(self.places, self._holds, strict=True) if place and not holds
        ]
        holes = inward & corners_of(free)
        return Placement(
            self._generator,
            self.places,
            self._parts,
            nodes,
            self._shifts,
            grading.base,
            self._first_spacing,
            corners,
            inward,
            holes,
            count,
        )

    @functools.cached_property
    def scan(self) -> list[Nodes | None]:
        """By condition, points far denser than the first round's, for a look at its data."""
        step = self._first_spacing / _SCAN[self.dim - 1]
        inside = self.dim < 3  # in a solid they would be too many
        step *= max(self.volume / step**self.dim / _MOST_SCANNED, 1) ** (1 / self.dim) if inside else 1
        found = self._generator.probed(step, inside=inside)
        return [None if place is None else found.get(place) for place in self.places]

    def in_metric(self, x: ndarray) -> ndarray:
        """Points (n, d) in the coordinates in which they are laid evenly, and in which a grading lives."""
        return x if self.stretch is None else x @ self.stretch

    def has(self, stretch: ndarray | None) -> bool:
        if stretch is None or self.stretch is None:
            return stretch is self.stretch
        return np.array_equal(stretch, self.stretch)

    def serves(self, conditions: Sequence[Condition]) -> bool:
        """Whether other conditions are of these same kinds, on these same domains and parts, one by one."""
        return _pattern_of(conditions) == self._pattern and self._generator.serves(_places_of(conditions)[2])
