"""Pickled domains of release 0.1, which held their shapes with all their caches."""

from typing import Any

from ..pde._geometry import Ball, Box, Domain, Points, Polygon
from ..pde._geometry.region import Region
from ..pde._geometry.shapes.cuboid import Cuboid
from ..pde._geometry.shapes.outline import Outline
from ..pde._geometry.shapes.sphere import Sphere


def _rebuilt(new: type, *attributes: str, through: type | None = None) -> type:
    """A class whose instances, once unpickled, become a `new` one constructed from those attributes."""

    class Released(new):
        def __setstate__(self, state: dict[str, Any]) -> None:
            self.__class__ = new
            (through or new).__init__(self, *(state[name] for name in attributes))  # type: ignore[misc]

    return Released


class _Region:
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__, self.program = Region, state["program"]  # type: ignore[assignment]


class _Cache:
    """Takes the state of something that is now computed afresh."""


_PACKAGE = "gpytorch_kolesky.pde._geometry"
NAMES: dict[str, dict[str, Any]] = {
    f"{_PACKAGE}._domain": {
        "Points": Points,
        **{new.__name__: _rebuilt(new, "_region", through=Domain) for new in (Domain, Box, Ball, Polygon)},
    },
    f"{_PACKAGE}._region": {"Region": _Region},
    f"{_PACKAGE}._shapes": {
        "Cuboid": _rebuilt(Cuboid, "lower", "upper"),
        "Sphere": _rebuilt(Sphere, "center", "radius"),
    },
    f"{_PACKAGE}._outline": {"Outline": _rebuilt(Outline, "vertices")},
    f"{_PACKAGE}._segments": {"Segments": _Cache},
}
