"""Points that the solver has laid on a problem's domains and on the parts of their boundaries."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from numpy import ndarray

from ..._differential import terms_of
from .._geometry import Domain, NodeGenerator, Nodes, Part
from .blocks import INSIDE
from .collocation.system import System
from .conditions import Condition


@dataclass(frozen=True, eq=False)
class Placement:
    """The points of one round of refinement.

    Attributes:
        generator: the geometry that they were laid on.
        places: by condition, its domain or part; None for given points.
        parts: all parts that some condition covers.
        nodes: by condition, its points; None for given points.
        shifts: by the number of a periodic condition, the translation (d,) between its sides.
        spacing: the largest.
        first_spacing: that of the first round.
        corners: (m, d), where faces meet or conditions change.
        inward: those of them that point into a domain.
        holes: those of these that a flux condition leaves out, since the flux is infinite there.
        size: the number of points.
        tried: what an engine built on them to see whether it suits a problem, kept until it solves that.
    """

    generator: NodeGenerator
    places: Sequence[Domain | Part | None]
    parts: Sequence[Part]
    nodes: list[Nodes | None]
    shifts: dict[int, ndarray]
    spacing: float
    first_spacing: float
    corners: ndarray
    inward: set[tuple]
    holes: set[tuple]
    size: int
    tried: dict[tuple, Any] = field(default_factory=dict)

    @property
    def stretch(self) -> ndarray | None:
        """A, (d, d), if the points are even in y = x·A, where spacings are then measured."""
        return None if self.generator.metric.is_identity else self.generator.metric.matrix

    def on_points(self, conditions: Sequence[Condition]) -> list[Condition]:
        """The conditions with these points in place of their domains and parts."""
        if [condition._place is None for condition in conditions] != [own is None for own in self.nodes]:
            raise ValueError(
                "The conditions must keep their number, kinds and places from one time to the next."
            )
        return [
            condition if nodes is None else condition._on(nodes, self.shifts.get(number))
            for number, (condition, nodes) in enumerate(zip(conditions, self.nodes, strict=True))
        ]

    def with_domains(self, system: System) -> System:
        """The system in which each field lives on the union of the domains of the equations that read it."""
        fields = list(system.space.fields)
        for domain in dict.fromkeys(place for place in self.places if isinstance(place, Domain)):
            own = (terms for place, terms in zip(self.places, system.terms, strict=True) if place is domain)
            for number in {term.field for terms in own for term in terms}:
                union = fields[number].domain
                fields[number] = replace(fields[number], domain=domain if union is None else union | domain)
        return system.with_space(replace(system.space, fields=tuple(fields), stretch=self.stretch))

    def require_covered(self, system: System) -> None:
        """An equation with second derivatives along every axis needs a condition on all of its boundary.

        Observations and conditions on given points may stand in, unless those only pin a few values.
        """
        blocks, dim = list(zip(self.places, system.blocks, system.terms, strict=True)), self.corners.shape[1]
        for place, block, _ in blocks:
            if (
                place is None
                and block.stage != INSIDE
                and (block.noise is not None or len(block.x) > (dim > 1) * 2**dim)
            ):
                return
        for place, _, terms in blocks:
            partials = {partial for term in terms for partial in terms_of(term.operator)}
            is_elliptic = all(any(each.count(axis) > 1 for each in partials) for axis in range(dim))
            if (
                isinstance(place, Domain)
                and is_elliptic
                and (bare := self.generator.uncovered(place, self.parts))
            ):
                raise ValueError(
                    f"{bare} Give it one; for an insulated or free boundary that is Neumann(part, "
                    "value=0.0). If none belongs there, as at the end of a wave's time, give the other "
                    "conditions on points."
                )
