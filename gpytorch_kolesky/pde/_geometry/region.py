"""Constructive solid geometry: what is inside a combination of shapes, and which way is out."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, Mask, farther
from .faces import IncidentFaces, SurfacePoints, blocks, faces_through, probes_around
from .lattice import Lattice
from .shapes.cuboid import Cuboid
from .shapes.shape import Shape, resolution

T = TypeVar("T")

EMPTY = (
    "The domain is empty: `-` removed all of it, or `&` joined shapes that do not overlap. "
    "Check the shapes' positions and sizes, and the order of the operands."
)
# In tolerances, how far from a point its probes are. Faces that meet at 1/1000 of a radian can be told apart.
_PROBE_RADIUS = 1e3
# In tolerances, a distance that is surely not rounding: a point placed on a boundary may be a few off it.
RESOLVED = 16

_Operators = Mapping[str, Callable[[Any, Any], Any]]
_DEPTH: _Operators = {"|": np.maximum, "&": np.minimum, "-": lambda a, b: np.minimum(a, -b)}
_BOUNDS: _Operators = {
    "|": lambda a, b: (np.minimum(a[0], b[0]), np.maximum(a[1], b[1])),
    "&": lambda a, b: (np.maximum(a[0], b[0]), np.minimum(a[1], b[1])),
    "-": lambda a, b: a,
}
_TEXT: _Operators = {operator: partial("({1} {0} {2})".format, operator) for operator in "|&-"}


def fold(program: Iterable[Any], leaf: Callable[[Any], T], operators: _Operators) -> T:
    """Evaluate operands and operators' symbols in postfix order, which needs no recursion at any depth."""
    stack: list[T] = []
    for item in program:
        stack.append(operators[item](stack.pop(-2), stack.pop()) if isinstance(item, str) else leaf(item))
    return stack[0]


def as_text(program: tuple[Any, ...]) -> str:
    """A postfix program in infix notation, such as "a - (b | c)"."""
    text = fold(program, repr, _TEXT)
    return text[1:-1] if len(program) > 1 else text


def require_precision(spacing: float, tolerance: float) -> None:
    """Refuse a spacing at which points that are the same within `tolerance` could not be told apart."""
    if not spacing >= RESOLVED * tolerance:
        raise ValueError(
            f"A spacing of {spacing:g} is too fine for the precision of this domain's coordinates. "
            "Use a larger spacing, or move the domain nearer to the origin."
        )


class Region:
    """Shapes combined by the operators "|", "&" and "-", as a `program` in postfix order."""

    def __init__(self, *program: Shape | str) -> None:
        self.program = program

    @cached_property
    def shapes(self) -> list[Shape]:
        return list(dict.fromkeys(item for item in self.program if not isinstance(item, str)))

    @property
    def dimension(self) -> int:
        return next(len(item.lower) for item in self.program if not isinstance(item, str))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """A box around the region, not always the smallest."""
        return fold(self.program, lambda shape: (shape.lower, shape.upper), _BOUNDS)

    @cached_property
    def tolerance(self) -> float:
        """The distance within which two points, or two faces, are the same."""
        lower, upper = self.bounds
        magnitude = np.abs([(shape.lower, shape.upper) for shape in self.shapes]).max()
        return resolution(max((upper - lower).min(), 0), magnitude)

    def lattice(self, spacing: float) -> Lattice:
        """The lattice of about this spacing that fills `bounds`."""
        require_precision(spacing, self.tolerance)
        return Lattice(*self.bounds, spacing, self.tolerance)

    def depth(self, x: Array, reach: float | Array) -> Array:
        """Signed distance (n,) of x (n, d) up to `reach`, positive inside. Hidden faces count as faces."""
        return fold(self.program, lambda shape: shape.depth(x, reach), _DEPTH)

    def sides(self, probes: SurfacePoints) -> Mask:
        """Whether the region lies just behind each of n probes, and just ahead of it, (2, n).

        The step is one tolerance, so faces that coincide up to rounding come out as one.
        """
        step = self.tolerance * probes.normal
        x = np.stack([probes.x - step, probes.x + step])

        def side(shape: Shape) -> Array:
            depth, other = np.repeat([[1.0], [-1.0]], len(step), axis=1), ~probes.of(shape)
            depth[:, other] = shape.depth(x[:, other].reshape(-1, x.shape[-1]), self.tolerance).reshape(2, -1)
            return depth

        return fold(self.program, side, _DEPTH) > 0

    def facing(self, probes: SurfacePoints) -> np.ndarray:
        """1 where a probe is on the boundary and its normal points out, −1 where in, and else 0; (n,)."""
        behind, ahead = self.sides(probes).astype(np.int8)
        return behind - ahead

    def faces(self, x: Array) -> IncidentFaces:
        """The faces of the boundary through the points x, (n, d), with their outward normals."""
        radius = np.full(len(x), _PROBE_RADIUS * self.tolerance)
        return faces_through(
            self.shapes, x, self.tolerance, radius, lambda probes: self.facing(probes)[:, None]
        )

    def surroundings(self, x: Array, reach: float) -> tuple[Mask, Mask]:
        """Whether some of the region, and some of the rest of space, touches a face within `reach` of x."""
        inside, outside = np.zeros((2, len(x)), dtype=bool)
        for rows in blocks(len(x)):
            radius = np.full(len(rows), _PROBE_RADIUS * self.tolerance + reach)
            row, probes = probes_around(self.shapes, x[rows], reach, radius)
            sides = self.sides(probes)
            inside[rows[row[sides.any(axis=0)]]] = outside[rows[row[~sides.all(axis=0)]]] = True
        return inside, outside

    def contains(self, x: Array, tolerance: float) -> Mask:
        """Which points (n, d) are inside, or within `tolerance` of the boundary."""
        depth = self.depth(x, tolerance)
        inside, close = depth > self.tolerance, np.abs(depth) <= tolerance
        inside[close] |= self.surroundings(x[close], tolerance)[0]
        return inside

    def clear(self, x: Array, boundary: Array, margin: float | Array) -> Mask:
        """Which points (n, d) are inside by `margin` or more. `boundary` has points of the boundary."""
        depth = self.depth(x, margin)
        clear = depth >= margin
        if len(self.program) > 1:
            # A face that the combination hides, like the wall between two joined boxes, must not count.
            margin = np.broadcast_to(margin, len(x))
            doubt = np.flatnonzero(~clear & (depth >= -self.tolerance))
            doubt = doubt[farther(x[doubt], boundary, margin[doubt])]
            near = [shape.near(x[doubt], margin[doubt]) for shape in self.shapes]
            row, _, foot = map(np.concatenate, zip(*near, strict=True))
            clear[doubt] = True
            clear[doubt[row[self.surroundings(foot, self.tolerance)[1]]]] = False
        return clear

    def snap(self, x: Array, tolerance: Array | None = None) -> None:
        """Undo rounding error on the faces of boxes and at vertices, in place, so that `==` finds them.

        `tolerance` (d,) takes the place of its own along each axis.
        """
        reach = np.broadcast_to(self.tolerance if tolerance is None else tolerance, x.shape[1])
        for vertices in [
            shape.vertices for shape in sorted(self.shapes, key=lambda s: isinstance(s, Cuboid))
        ]:
            for column, targets, within in zip(x.T, np.sort(vertices, axis=0).T, reach, strict=True):
                if len(targets):
                    nearest = targets[np.searchsorted((targets[1:] + targets[:-1]) / 2, column)]
                    np.copyto(column, nearest, where=np.abs(column - nearest) <= within)
