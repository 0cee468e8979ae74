"""Which points of a region's boundary a predicate, or a mesh's name, selects."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._errors import warn
from .arrays import Array, Mask, written
from .faces import SurfacePoints
from .region import Region, fold
from .shapes.polytope import Polytope

# On the signs of `Region.facing`. Where two operands disagree on which way is out, the left one decides.
_SIGNS: dict[str, Callable[[Any, Any], Any]] = {
    "|": lambda a, b: np.where(a != 0, a, b),
    "&": lambda a, b: a * (b != 0),
    "-": lambda a, b: a * (b == 0),
}
# So many facets whose middles alone differ are no coincidence.
_SPLIT_FACETS = 5


class Selection:
    """The points of a region's boundary that `where` selects: a predicate, a mesh's name, or None for all.

    Attributes:
        tensors: those that require a gradient, and that the predicate compared with when it was last called.
    """

    def __init__(self, region: Region, where: Any) -> None:
        if isinstance(where, int | np.integer) and not isinstance(where, bool):
            where = str(where)
        if isinstance(where, str):
            _require_name(region, where)
        elif where is not None and not callable(where):
            raise TypeError(
                "A part of the boundary is chosen by a function such as lambda x: x[:, 0] < 1e-9, or by a "
                f"mesh's name for it, but got a {type(where).__name__}."
            )
        self.region, self.where = region, where
        self.tensors: list[Tensor] = []

    def __repr__(self) -> str:
        where = getattr(self.where, "__name__", "" if self.where is None else repr(self.where))
        if code := getattr(self.where, "__code__", None):
            where += f" at line {code.co_firstlineno}"
        return f"boundary({where})"

    def holds(self, image: Region, probes: SurfacePoints, to_x: Callable[[Array], Array]) -> Mask:
        """Which of n probes on the boundary of `image` it selects, (n,).

        That region is its own, or an equal one, in coordinates that `to_x` maps to the predicate's.
        """
        if isinstance(self.where, str):
            return _named(image, self.where, probes)
        return (
            self._ask(to_x(probes.x))
            if self.where is not None and len(probes.x)
            else np.ones(len(probes.x), dtype=bool)
        )

    def warn_if_it_follows_a_curve(self) -> None:
        """A predicate such as |x| > 0.999 r holds at a polygon's vertices, and fails between them."""
        for mesh in _meshes(self.region):
            ends, sag = mesh.chords()
            if len(ends) and callable(self.where):
                first, last, middle = (self._ask(x.copy()) for x in (*ends.swapaxes(0, 1), ends.mean(1)))
                if (split := (first == last) & (first != middle)).sum() >= _SPLIT_FACETS:
                    warn(
                        f"The predicate of {self!r} treats the middles of {split.sum()} facets unlike their "
                        f"ends, the first at {written(ends[split][0].mean(0))}. Facets lie up to "
                        f"{sag[split].max():.2g} off the curve that they stand for. Leave more room."
                    )

    def _ask(self, x: np.ndarray) -> Mask:
        with torch.enable_grad(), _Comparisons() as comparisons:
            answer = self.where(torch.from_numpy(x))
        self.tensors = comparisons.tensors
        answer = np.asarray(answer.detach().cpu() if isinstance(answer, Tensor) else answer)
        if answer.dtype != bool or answer.shape not in ((len(x),), (len(x), 1)):
            raise ValueError(
                f"A boundary's predicate must give one boolean for each row of x, which has shape {x.shape}, "
                f"but gave {answer.dtype} of shape {answer.shape}. Compare a column, as in "
                "lambda x: x[:, 0] < 1e-9."
            )
        return answer.reshape(-1)


class _Comparisons(TorchFunctionMode):
    """Collects the tensors whose gradients end in booleans, integers or NumPy, as `a` does in `x < a`."""

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.numpy, Tensor.__array__) and args[0].requires_grad:
            self.tensors.append(args[0])
            args = (args[0].detach(), *args[1:])
        result = function(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and not result.requires_grad and not result.is_floating_point():
            operands = [*args, *(kwargs or {}).values()]
            self.tensors += [each for each in operands if isinstance(each, Tensor) and each.requires_grad]
        return result


def note_comparison(tensors: Iterable[Tensor]) -> None:
    """Show a `Selection` whose predicate is running that the answer depends on these tensors."""
    for tensor in tensors:
        torch.eq(tensor, 0)


def signs(
    program: Iterable[Selection | str],
    probes: SurfacePoints,
    facing: Mapping[Region, np.ndarray],
    images: Mapping[Region, Region],
    to_x: Callable[[Array], Array],
) -> np.ndarray:
    """`Region.facing` at n probes, (n,), but 0 outside the selections that a postfix program combines.

    `images` has the region on which the probes lie for each selection's own, and `facing` its signs there.
    """

    def of_selection(selection: Selection) -> np.ndarray:
        image = images[selection.region]
        sign = facing[image].copy()
        sign[sign != 0] *= selection.holds(image, probes.rows(sign != 0), to_x)
        return sign

    return fold(program, of_selection, _SIGNS)


def _meshes(region: Region) -> list[Polytope]:
    return [shape for shape in region.shapes if isinstance(shape, Polytope)]


def _require_name(region: Region, name: str) -> None:
    names = [pair for mesh in _meshes(region) for pair in mesh.names.items()]
    usable = list(dict.fromkeys(known for known, facets in names if len(facets)))
    if name in usable:
        return
    cause = (
        f"The mesh's {name!r} lies inside it, not on its boundary."
        if name in dict(names)
        else f"The domain has no boundary named {name!r}."
    )
    known = f"Use one of {usable}" if usable else "Only a mesh file gives names; here there are none"
    raise ValueError(f"{cause} {known}. A function such as lambda x: x[:, 0] < 1e-9 also chooses a part.")


def _named(region: Region, name: str, probes: SurfacePoints) -> Mask:
    found = np.zeros(len(probes.x), dtype=bool)
    for mesh in _meshes(region):
        if name in mesh.names:
            own = probes.of(mesh)
            found[own] |= np.isin(probes.face[own], mesh.names[name])
            # Another shape's face may coincide with the named one.
            row, face, _ = mesh.near(probes.x[~own], region.tolerance)
            found[np.flatnonzero(~own)[row[np.isin(face, mesh.names[name])]]] = True
    return found
