"""A stock kernel as a sum of products of two kinds of term, which have no hyperparameters of their own.

Each row of the kernel's matrix gets *features*: for each term, a place and then weights. A term is linear in
the weights of each of its two rows. Hyperparameters enter through the features alone, so autograd takes a
gradient by the features on to them, and to the inputs.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from .._differential import Partial
from .measurement import GradKernel, MeasurementKernel, gradient_partials, split_rows
from .radial import CLOSED_FORM, RATIONAL, TABULATED, has_closed_form, rate
from .structure import (
    Axes,
    Member,
    acts_as,
    called,
    children,
    is_matern_or_rbf,
    nu_of,
    pick,
    require_smoothness,
    seen_from,
    summands,
)

_LEAST_SCALE = 1e-160  # lost beside any scale in use, and far from underflow
_MOST_PRODUCTS = 256  # from multiplying out sums; beyond, evaluating each sum once in torch is cheaper
_VALUE: tuple[Partial, ...] = ((),)


class RadialTerm(NamedTuple):
    """Σ wₚ w′ᵩ ∂ᵖ∂′ᵠ g(|z − z′|²/2), over the `partials` p and q.

    Its features are ν or α, unless the `family` is CLOSED_FORM; the point z, (dim,); and the weights w.
    """

    nu: float  # infinite for the RBF and the rational quadratic profile
    dim: int
    partials: tuple[Partial, ...]
    family: int = CLOSED_FORM
    multiplies: bool = False  # the term before it, instead of starting a new product


class DotTerm(NamedTuple):
    """w·w′. Its features are a label, if it `has_label`, and the weights w, (width,).

    With labels, the last weights count only between rows whose labels are equal.
    """

    width: int
    has_label: bool = False
    multiplies: bool = False


Term = RadialTerm | DotTerm


class _Leaf(NamedTuple):
    """A term, and its features at each point."""

    term: Term
    place: Tensor  # (points, features before the weights)
    weights: Tensor  # (points or 1, rows of a point, weights)


class _Product(NamedTuple):
    """scale times the product of the leaves' terms.

    Only the first leaf tells a point's rows apart, so rows combine as its weights do.
    """

    scale: Any  # a number, or a tensor with no dimensions
    leaves: tuple[_Leaf, ...]


class _UnknownError(Exception):
    """A part of the kernel has no terms."""


def amplitude_of(scale: Tensor) -> Tensor:
    """√scale, with a finite gradient at zero: both rows of an entry carry it, and would give 0·∞."""
    return (scale + _LEAST_SCALE).sqrt()


def terms_and_features(
    kernel: Kernel, x: Tensor, centre: Tensor, member: Member, outputs: int
) -> tuple[tuple[Term, ...], Tensor] | None:
    """The terms of the float64 `kernel.forward(x, x)`, and its rows' features, (points · outputs, ·).

    `member` picks from the kernel's batch, and `centre` is subtracted from the points. The result is None for
    a kernel that the compiled loops do not know.
    """
    try:
        products = list(_Rows(x, centre, member, _VALUE, x.new_ones(1, 1, 1)).of(kernel, _all_axes(x)))
    except _UnknownError:
        return None
    if not products or any(product.leaves[0].weights.shape[1] != outputs for product in products):
        return None
    terms: list[Term] = []
    features = []
    for scale, leaves in products:
        amplitude = amplitude_of(scale) if isinstance(scale, Tensor) else math.sqrt(scale)
        for number, (term, place, weights) in enumerate(leaves):
            terms.append(term._replace(multiplies=number > 0))
            features += [place[:, None], weights if number else weights * amplitude]
    joined = torch.cat([feature.expand(len(x), outputs, -1) for feature in features], -1)
    return tuple(terms), joined.flatten(0, 1)


def _all_axes(x: Tensor) -> Axes:
    return tuple(range(x.shape[1]))


def _require(is_known: bool) -> None:
    if not is_known:
        raise _UnknownError


def _multiplied(sums: list[list[_Product]]) -> Iterator[_Product]:
    """The product of several sums of products, multiplied out into one sum."""
    _require(math.prod(map(len, sums)) <= _MOST_PRODUCTS)
    _require(all(each.leaves[0].weights.shape[1] == 1 for products in sums[1:] for each in products))
    for chosen in itertools.product(*sums):
        yield _Product(math.prod(each.scale for each in chosen), sum((each.leaves for each in chosen), ()))


@dataclass(frozen=True)
class _Rows:
    """Rows that take the `partials`, with these `weights`, of a function at the points x.

    Its methods give the products of one kind of kernel, whose `forward` sees the columns `axes`.
    """

    x: Tensor
    centre: Tensor  # keeps digits where the points are far from zero
    member: Member
    partials: tuple[Partial, ...]
    weights: Tensor  # (points or 1, rows of a point, partials)

    def of(self, kernel: Kernel, axes: Axes) -> Iterator[_Product]:
        for scale, part, own in summands(kernel, axes):
            scale = pick(scale, self.member, 0) if isinstance(scale, Tensor) else scale
            read = _Rows.matern if is_matern_or_rbf(part) else _reader_of(part)
            # A derivative along any other axis is zero.
            seen = [i for i, partial in enumerate(self.partials) if seen_from(partial, own) is not None]
            rows = self
            if len(seen) < len(self.partials):
                partials = tuple(self.partials[i] for i in seen)
                rows = replace(self, partials=partials, weights=self.weights[..., seen])
            for product in read(rows, part, own) if seen else ():
                yield product._replace(scale=scale * product.scale)

    def _values(self) -> "_Rows":
        return replace(self, partials=_VALUE, weights=self.x.new_ones(1, 1, 1))

    def _per_axis(self, parameter: Tensor, axes: Axes) -> Tensor:
        _require(parameter.shape[-1] in (1, len(axes)))
        return pick(parameter, self.member, 2)[0].expand(len(axes))

    def _centred(self, axes: Axes) -> Tensor:
        centred = self.x - self.centre
        return centred if axes == _all_axes(self.x) else centred[:, list(axes)]

    def _dot(self, vectors: Tensor, labels: Tensor | None = None) -> _Leaf:
        _require(self.partials == _VALUE)
        term = DotTerm(vectors.shape[-1], has_label=labels is not None)
        return _Leaf(term, self.x[:, :0] if labels is None else labels, self.weights * vectors[:, None])

    def _radial(self, nu: float, family: int, shape: Any, inverse: Tensor, axes: Axes) -> list[_Product]:
        """`inverse`, (axes,), takes the points to the profile's units."""
        place, weights = self._centred(axes) * inverse, self.weights
        if family != CLOSED_FORM:
            shape = torch.as_tensor(shape, dtype=place.dtype, device=place.device)
            place = torch.cat([shape.expand(len(place), 1), place], 1)
        partials = tuple(seen_from(partial, axes) or () for partial in self.partials)
        if order := max(map(len, partials)):  # the chain rule
            _require(len(set(axes)) == len(axes))
            padded = [[*partial, *[len(axes)] * (order - len(partial))] for partial in partials]
            index = torch.tensor(padded, device=place.device)
            weights = weights * torch.nn.functional.pad(inverse, (0, 1), value=1.0)[index].prod(1)
        return [_Product(1.0, (_Leaf(RadialTerm(nu, len(axes), partials, family), place, weights),))]

    def matern(self, kernel: Kernel, axes: Axes, nu: Any = None) -> list[_Product]:
        nu = nu_of(kernel) if nu is None else nu
        inverse = rate(nu) / self._per_axis(kernel.lengthscale, axes)
        if has_closed_form(nu):
            return self._radial(nu, CLOSED_FORM, None, inverse, axes)
        nu = pick(nu, self.member, 0) if isinstance(nu, Tensor) else nu
        return self._radial(nu.item() if isinstance(nu, Tensor) else nu, TABULATED, nu, inverse, axes)

    def rational(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        inverse = 1 / self._per_axis(kernel.lengthscale, axes)
        return self._radial(math.inf, RATIONAL, pick(kernel.alpha, self.member, 1), inverse, axes)

    def periodic(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        """The RBF kernel of points wound on circles, whose radius is 1/√ℓ."""
        _require(self.partials == _VALUE)
        angles = self._centred(axes) * (2 * math.pi / self._per_axis(kernel.period_length, axes))
        radii = self._per_axis(kernel.lengthscale, axes).rsqrt()
        place = torch.cat([radii * angles.cos(), radii * angles.sin()], 1)
        return [_Product(1.0, (_Leaf(RadialTerm(math.inf, 2 * len(axes), _VALUE), place, self.weights),))]

    def cosine(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        _require(len(axes) == 1)
        angles = self._centred(axes) * (math.pi / self._per_axis(kernel.period_length, axes))
        return [_Product(1.0, (self._dot(torch.cat([angles.cos(), angles.sin()], 1)),))]

    def constant(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        if () not in self.partials:
            return []
        leaf = _Leaf(DotTerm(1), self.x[:, :0], self.weights[..., [self.partials.index(())]])
        return [_Product(pick(kernel.constant, self.member, 1).reshape(()), (leaf,))]

    def linear(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        is_value = self.x.new_tensor([not partial for partial in self.partials])
        slopes = self.x.new_tensor([[partial == (axis,) for axis in axes] for partial in self.partials])
        vectors = (self.weights @ is_value)[..., None] * self.x[:, None, list(axes)] + self.weights @ slopes
        weights = vectors * amplitude_of(self._per_axis(kernel.variance, axes))
        return [_Product(1.0, (_Leaf(DotTerm(len(axes)), self.x[:, :0], weights),))]

    def polynomial(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        _require(isinstance(kernel.power, int) and kernel.power > 0)
        offset = amplitude_of(pick(kernel.offset, self.member, 1)).expand(len(self.x), 1)
        vectors = torch.cat([self.x[:, list(axes)], offset], 1)
        return [_Product(1.0, (self._dot(vectors), *[self._values()._dot(vectors)] * (kernel.power - 1)))]

    def _task_roots(self, kernel: Kernel) -> tuple[Tensor, Tensor]:
        """F and d, where the tasks' covariance is FFᵀ + diag(d²)."""
        return pick(kernel.covar_factor, self.member, 2), amplitude_of(pick(kernel.var, self.member, 1))

    def index(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        _require(len(axes) == 1)
        (shared, own), tasks = self._task_roots(kernel), self.x[:, axes[0]].detach().long()
        if (outside := tasks[(tasks < 0) | (tasks >= len(own))]).numel():
            raise ValueError(
                f"An IndexKernel has the tasks 0 to {len(own) - 1}, but column {axes[0]} of the points holds "
                f"{int(outside[0])}. Check its num_tasks and active_dims."
            )
        vectors = torch.cat([shared, own[:, None]], 1).index_select(0, tasks)
        return [_Product(1.0, (self._dot(vectors, tasks[:, None].double()),))]

    def multitask(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        _require(acts_as(kernel.task_covar_module, kernels.IndexKernel) and self.weights.shape[1] == 1)
        shared, own = self._task_roots(kernel.task_covar_module)
        roots = torch.cat([shared, own.diag()], 1)
        tasks = _Product(1.0, (_Leaf(DotTerm(roots.shape[1]), self.x[:, :0], roots[None]),))
        return list(_multiplied([[tasks], list(self.of(kernel.data_covar_module, axes))]))

    def coregionalized(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        return [product for each in kernel.covar_module_list for product in self.of(each, axes)]

    def product(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        """Derivatives may fall on one of the kernels only."""
        moved = {axis for partial in self.partials for axis in partial}
        first, *others = sorted(children(kernel, axes), key=lambda child: moved.isdisjoint(child[1]))
        _require(all(moved.isdisjoint(own) for _, own in others))
        sums = [list(self.of(*first)), *(list(self._values().of(*child)) for child in others)]
        return list(_multiplied(sums))

    def _measuring(self, axes: Axes, partials: tuple[Partial, ...], weights: Tensor) -> "_Rows":
        _require(self.partials == _VALUE and self.weights.shape[1] == 1)
        x, centre = self.x[:, list(axes)], self.centre[list(axes)]
        return _Rows(x, centre, self.member, partials, self.weights * weights)

    def _gradients(self, axes: Axes) -> "_Rows":
        identity = torch.eye(len(axes) + 1, dtype=self.x.dtype, device=self.x.device)
        return self._measuring(axes, gradient_partials(len(axes)), identity[None])

    def _of_base(self, kernel: Kernel) -> list[_Product]:
        base, axes = called(kernel.base_kernel, _all_axes(self.x))
        require_smoothness(base, axes, self.partials)
        return list(self.of(base, axes))

    def measurements(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        _, partials, weights = split_rows(self.x[:, list(axes)], kernel.operators)
        return self._measuring(axes[: -len(kernel.operators)], partials, weights[:, None])._of_base(kernel)

    def gradients(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        return self._gradients(axes)._of_base(kernel)

    def stock_gradients(self, kernel: Kernel, axes: Axes) -> list[_Product]:
        rows, nu = self._gradients(axes), math.inf if isinstance(kernel, kernels.RBFKernelGrad) else 2.5
        return rows.matern(kernel, _all_axes(rows.x), nu)


_Reader = Callable[[_Rows, Kernel, Axes], list[_Product]]
_READERS: dict[type[Kernel], _Reader] = {
    MeasurementKernel: _Rows.measurements,
    GradKernel: _Rows.gradients,
    kernels.RBFKernelGrad: _Rows.stock_gradients,
    kernels.Matern52KernelGrad: _Rows.stock_gradients,
    kernels.ProductKernel: _Rows.product,
    kernels.RQKernel: _Rows.rational,
    kernels.PeriodicKernel: _Rows.periodic,
    kernels.CosineKernel: _Rows.cosine,
    kernels.ConstantKernel: _Rows.constant,
    kernels.LinearKernel: _Rows.linear,
    kernels.PolynomialKernel: _Rows.polynomial,
    kernels.IndexKernel: _Rows.index,
    kernels.MultitaskKernel: _Rows.multitask,
    kernels.LCMKernel: _Rows.coregionalized,
}


def _reader_of(kernel: Kernel) -> _Reader:
    for kind, read in _READERS.items():
        if acts_as(kernel, kind):
            return read
    raise _UnknownError
