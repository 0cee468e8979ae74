"""A combination of shapes as tensors and plain values, which is how pickles and saved solutions hold it."""

from collections.abc import Sequence
from typing import Any

import torch

from .cuboid import Cuboid
from .curved import CurvedPolytope
from .outline import Outline
from .polytope import Polytope
from .shape import Shape
from .sphere import Sphere


def program_state(program: Sequence[Shape | str]) -> dict[str, Any]:
    """The distinct shapes, and the program with their numbers in their place."""
    shapes = {shape: None for shape in program if not isinstance(shape, str)}
    number: dict[Any, int] = {shape: index for index, shape in enumerate(shapes)}
    return {"shapes": [_state(shape) for shape in shapes], "program": [number.get(i, i) for i in program]}


def same_program(a: Sequence[Shape | str], b: Sequence[Shape | str]) -> bool:
    """Whether two programs combine equal shapes in the same way."""
    return tuple(a) == tuple(b) or _equal(program_state(a), program_state(b))


def _equal(a: Any, b: Any) -> bool:
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_equal(a[key], b[key]) for key in a)
    if isinstance(a, list):
        return len(a) == len(b) and all(map(_equal, a, b))
    return torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b


def program_from_state(state: dict[str, Any]) -> list[Shape | str]:
    shapes = [_shape(*item) for item in state["shapes"]]
    return [item if isinstance(item, str) else shapes[item] for item in state["program"]]


def _state(shape: Shape) -> list[Any]:
    if isinstance(shape, Sphere):
        return ["ball", shape.center.tolist(), shape.radius]
    if isinstance(shape, Outline):
        return ["polygon", torch.tensor(shape.vertices)]
    if isinstance(shape, Polytope):
        names = {name: torch.tensor(facets) for name, facets in shape.names.items()}
        bulges = [torch.tensor(shape.bulges)] if isinstance(shape, CurvedPolytope) else []
        return ["mesh", torch.tensor(shape.vertices), torch.tensor(shape.simplices), names, *bulges]
    return ["box", shape.lower.tolist(), shape.upper.tolist()]


def _shape(kind: str, first: Any, second: Any = None, names: Any = None, bulges: Any = None) -> Shape:
    array = torch.as_tensor(first, dtype=torch.float64, device="cpu").numpy()
    if kind == "ball":
        return Sphere(array, second)
    if kind == "polygon":
        return Outline(array)
    if kind == "mesh":
        flat = array, second.numpy(), {name: facets.numpy() for name, facets in names.items()}
        return Polytope(*flat) if bulges is None else CurvedPolytope(*flat, bulges.numpy())
    return Cuboid(array, torch.as_tensor(second, dtype=torch.float64, device="cpu").numpy())
