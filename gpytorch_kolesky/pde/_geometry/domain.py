"""The public domains and parts of their boundaries, and the checks of their arguments."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..._checks import as_count, as_number, as_points, as_real, require_finite
from ..._gradients import refusing_gradient
from .arrays import Array
from .points import uniform
from .region import RESOLVED, Region, as_text
from .selections import Selection, note_comparison
from .shapes.cuboid import Cuboid
from .shapes.outline import Outline
from .shapes.sphere import Sphere
from .shapes.state import program_from_state, program_state

_NO_SHAPE_GRADIENT = (
    "There is no gradient by the shape of a domain or of a part of its boundary, but a tensor that requires "
    "one was used to make it. Detach that tensor; or solve on a fixed domain, with the map to the true one "
    "and its parameters in the residuals."
)


@dataclass(frozen=True, eq=False)
class Points:
    """The points of a domain, as float64 tensors on the CPU.

    Attributes:
        interior: (n, d) points inside, at least 0.4 spacings from the boundary.
        boundary: (m, d) points on the boundary, sorted by their coordinates, so that opposite faces of
            a box list matching points in matching order.
        normal: (m, d) unit outward normals; on a corner or an edge, the normalized mean of its faces'.
    """

    interior: Tensor
    boundary: Tensor
    normal: Tensor

    def __repr__(self) -> str:
        n, d = self.interior.shape
        return f"Points({n} interior, {len(self.boundary)} boundary, in {d}-D)"

    def __reduce__(self) -> tuple:
        """The class is private, so a pickle has a box make some points, and then replaces them."""
        return operator.methodcaller("grid", 0.5), (Box(0, 1),), vars(self)


class Domain:
    """A region in one to three dimensions.

    Make one with `Box`, `Ball`, `Polygon` or `Mesh`, and combine them with `a | b` (union), `a & b`
    (intersection) and `a - b` (difference).
    """

    _tensors: tuple[Tensor, ...] = ()  # those that it was made from, and that require a gradient

    def __init__(self, _region: Region | None = None, /, *_arguments: Any) -> None:
        if not isinstance(_region, Region):
            raise TypeError("Make a Domain with Box, Ball or Polygon, and combine those with |, & and -.")
        self._region, self._tensors = _region, tuple(dict.fromkeys(_differentiable(_arguments)))

    def boundary(self, where: Callable[[Tensor], Any] | str | int | None = None) -> "Part":
        """A part of the boundary, which conditions take in place of points. Parts combine with `|`, `&`, `-`.

        A part knows its outward normals. It holds its ends, and at a corner has its own face's normal.

        Args:
            where: a function from float64 points (n, d) to booleans (n,), as `lambda x: x[:, 0] < 1e-9`;
                or the name or number that a mesh's file gives the part. None is all of the boundary.
        """
        return Part([self], Selection(self._region, where))

    def grid(self, spacing: float) -> Points:
        """A lattice inside the domain, and boundary points about `spacing` apart.

        The lattice fills the box around the domain. Along a side that `spacing` does not divide, it has
        the nearest spacing that does. Its points within 0.4 spacings of the boundary are left out.
        """
        return self._as_points(uniform.grid(self._region, as_number(spacing, "spacing", above=0)))

    def sample(self, n: int, *, seed: int = 0) -> Points:
        """Exactly `n` evenly scattered interior points, and boundary points at their spacing.

        The points depend only on `seed`; no global random state is read or changed.
        """
        return self._as_points(
            uniform.sample(self._region, as_count(n, "n"), as_count(seed, "seed", least=0))
        )

    def contains(self, x: Any) -> Tensor:
        """Whether each of the points `x` (n, d) is inside or, up to rounding, on the boundary; shape (n,).

        A single point may be given as a vector of d coordinates, or in 1-D as a number.
        """
        region, values = self._region, as_real(x, "x")
        if values.dim() == 0 or values.shape == (region.dimension,):
            values = values.reshape(1, -1)
        points = as_points(values, allow_empty=True)
        if points.shape[1] != region.dimension:
            raise ValueError(
                f"x must have shape (n, {region.dimension}) like the domain, but has {tuple(values.shape)}."
            )
        rounding = torch.finfo(points.dtype).eps * np.abs(region.bounds).max()
        inside = region.contains(_as_array(points), max(region.tolerance, rounding))
        note_comparison(self._tensors)
        return torch.from_numpy(inside).to(points.device)

    def _as_points(self, arrays: tuple[Array, Array, Array]) -> Points:
        return Points(
            *(refusing_gradient(torch.from_numpy(x), self._tensors, _NO_SHAPE_GRADIENT) for x in arrays)
        )

    def __or__(self, other: "Domain") -> "Domain":
        return self._combine(other, "|") if isinstance(other, Domain) else NotImplemented

    def __and__(self, other: "Domain") -> "Domain":
        return self._combine(other, "&") if isinstance(other, Domain) else NotImplemented

    def __sub__(self, other: "Domain") -> "Domain":
        return self._combine(other, "-") if isinstance(other, Domain) else NotImplemented

    def _combine(self, other: "Domain", symbol: str) -> "Domain":
        a, b = self._region, other._region
        if a.dimension != b.dimension:
            raise ValueError(
                f"Cannot combine domains of dimensions {a.dimension} and {b.dimension} with `{symbol}`. "
                "Give both the same number of coordinates."
            )
        return Domain(Region(*a.program, *b.program, symbol), self._tensors, other._tensors)

    def __repr__(self) -> str:
        return as_text(self._region.program)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """This class is private, so the pickle of a combination joins two boxes, and then replaces them."""
        if type(self) is Domain:
            return operator.or_, (Box(0, 1), Box(0, 1)), self.__getstate__()
        return super().__reduce_ex__(protocol)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_region": domain_state(self), "_tensors": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _region=Region(*program_from_state(state["_region"])))


class Part:
    """A part of a boundary, from `domain.boundary(...)`. Conditions take it in place of points.

    Parts combine with `a | b`, `a & b` and `a - b`, also when they bound different domains:
    `inner.boundary() & outer.boundary()` is their interface, with normals that point out of `inner`.
    """

    def __init__(self, _domains: Iterable[Domain], *_program: Selection | str) -> None:
        self._domains, self._program = list(dict.fromkeys(_domains)), _program

    @property
    def _selections(self) -> list[Selection]:
        return [item for item in self._program if isinstance(item, Selection)]

    def __or__(self, other: "Part") -> "Part":
        return self._combine(other, "|")

    def __and__(self, other: "Part") -> "Part":
        return self._combine(other, "&")

    def __sub__(self, other: "Part") -> "Part":
        return self._combine(other, "-")

    def _combine(self, other: "Part", symbol: str) -> "Part":
        if not isinstance(other, Part):
            raise TypeError(
                f"`{symbol}` combines two parts of a boundary, but got a {type(other).__name__}. Choose "
                "what lies in another domain with domain.boundary(other.contains)."
            )
        if len({domain._region.dimension for domain in self._domains + other._domains}) > 1:
            raise ValueError(f"Cannot combine parts of domains of different dimensions with `{symbol}`.")
        return Part(self._domains + other._domains, *self._program, *other._program, symbol)

    def __repr__(self) -> str:
        return as_text(self._program)

    def __reduce__(self) -> tuple:
        """The class is private, so a pickle has a domain make a part, and then fills that in."""
        owner = {domain._region: domain for domain in self._domains}
        program = [i if isinstance(i, str) else (owner[i.region], i.where) for i in self._program]
        return operator.methodcaller("boundary"), (self._domains[0],), program

    def __setstate__(self, program: list[Any]) -> None:
        self._domains = list(dict.fromkeys(item[0] for item in program if not isinstance(item, str)))
        self._program = tuple(i if isinstance(i, str) else Selection(i[0]._region, i[1]) for i in program)


class Box(Domain):
    """The interval, rectangle or cuboid between the corners `lower` and `upper`, each (d,) or a number."""

    def __init__(self, lower: Any, upper: Any) -> None:
        low, high = _as_position(lower, "lower"), _as_position(upper, "upper")
        if len(low) != len(high):
            raise ValueError(
                f"lower and upper must have the same dimension, but have {len(low)} and {len(high)}."
            )
        if (low >= high).any():
            raise ValueError(
                f"lower must be below upper on every axis, but they are {low.tolist()} and {high.tolist()}. "
                "Pass two opposite corners, as in Box([x0, y0], [x1, y1])."
            )
        super().__init__(Region(Cuboid(low, high)), lower, upper)


class Ball(Domain):
    """The interval, disc or ball within `radius` of `center`, which is (d,) or a number."""

    def __init__(self, center: Any, radius: float) -> None:
        sphere = Sphere(_as_position(center, "center"), as_number(radius, "radius", above=0))
        super().__init__(Region(sphere), center, radius)


class Polygon(Domain):
    """The area within `vertices` (n, 2), listed around it in either direction. Edges must not cross.

    Where vertices are closer than the spacing, only the sharp corners among them become boundary points.
    """

    def __init__(self, vertices: Any) -> None:
        values = as_coordinates(vertices, "vertices")
        if values.dim() != 2 or values.shape[1] != 2:
            raise ValueError(
                f"vertices must have shape (n, 2), as a polygon is 2-D, but has {tuple(values.shape)}."
            )
        super().__init__(Region(Outline(_as_array(as_points(values, "vertices")))), vertices)


def refusing_shape_gradient(result: Tensor, places: Iterable[Domain | Part | None]) -> Tensor:
    """`result`, but a gradient by a tensor that one of the places was made from raises `NotImplementedError`.

    Those of a part include what its predicates compare with, once nodes have been laid on it. Asking
    `torch.autograd.grad` for other gradients still works.
    """
    tensors: list[Tensor] = []
    for place in filter(None, places):
        for domain in [place] if isinstance(place, Domain) else place._domains:
            tensors += domain._tensors
        for selection in [] if isinstance(place, Domain) else place._selections:
            tensors += selection.tensors
    return (
        result + refusing_gradient(result.new_zeros(()), tensors, _NO_SHAPE_GRADIENT) if tensors else result
    )


def overlap(a: Domain, b: Domain, x: Array) -> bool:
    """Whether any of the points x (n, d) is inside both domains, and not just on their boundaries."""
    reach = RESOLVED * max(a._region.tolerance, b._region.tolerance)
    return bool((np.minimum(a._region.depth(x, reach), b._region.depth(x, reach)) >= reach).any())


def domain_state(domain: Domain) -> dict[str, Any]:
    """A domain as tensors and plain values, which `torch.load(weights_only=True)` accepts."""
    return program_state(domain._region.program)


def domain_from_state(state: dict[str, Any]) -> Domain:
    """The domain of which `domain_state` gave this state."""
    return Domain(Region(*program_from_state(state)))


def as_coordinates(value: Any, name: str) -> Tensor:
    """`as_real`, detached and on the CPU, also for lists that hold tensors."""

    def plain(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [plain(each) for each in item]
        return item.detach().cpu() if isinstance(item, Tensor) else item

    return as_real(plain(value), name)


def _differentiable(value: Any) -> list[Tensor]:
    """The tensors in nested lists that autograd is tracking."""
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _differentiable(item)]
    return [value] if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled() else []


def _as_position(value: Any, name: str) -> Array:
    position = torch.atleast_1d(as_coordinates(value, name))
    if position.dim() != 1 or not 1 <= len(position) <= 3:
        raise ValueError(
            f"{name} must be one point in 1 to 3 dimensions, but has shape {tuple(position.shape)}. "
            "In more dimensions, make the points yourself and pass them to the conditions."
        )
    require_finite(position, name)
    return _as_array(position)


def _as_array(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy().copy()
