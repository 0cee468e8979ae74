"""A kernel matrix, and its exact product with vectors without storing it; each with its gradient."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._gradients import first_order_only
from .._sparsity.plan import distinct_rows
from .batched.recompute import Recomputation
from .covariance import Covariance, ModuleCovariance, RadialCovariance
from .loops.matrix import matrix, matrix_grad
from .loops.product import product, product_grad

_TORCH_TILE = 768


def kernel_product(left: Covariance, right: Covariance, vectors: Tensor) -> Tensor:
    """Cov(left, right) · vectors, for float64 vectors of shape (len(right), k)."""
    if len(vectors) != len(right):
        raise ValueError(
            f"The kernel matrix has {len(right)} columns, but the vectors have {len(vectors)} rows."
        )
    return _Product.apply(left, right, vectors, *left.tensors, *right.tensors)


def kernel_matrix(left: Covariance, right: Covariance) -> Tensor:
    """Cov(left, right), dense: (len(left), len(right))."""
    return _Matrix.apply(left, right, *left.tensors, *right.tensors)


@torch.no_grad()
def upper_triangle(rows: Covariance) -> Tensor:
    """Cov(rows, rows), without a gradient. What lies below the diagonal is undefined."""
    return matrix(rows, rows, upper=True) if isinstance(rows, RadialCovariance) else kernel_matrix(rows, rows)


def kernel_matrix_grad(left: Any, right: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """From a gradient by Cov(left, right) to those by `left.tensors`, and then by `right.tensors`."""
    if isinstance(left, RadialCovariance):
        return matrix_grad(left, right, grad)
    return _torch_grad(left, right, lambda rows, columns: grad[rows, columns])


@dataclass(frozen=True)
class ProductByPoints:
    """Cov(rows, rows) · vectors, without a gradient, at a cost that grows with the points and not the rows.

    Entries are linear in the rows' weights W. So a vector v sums each point's rows into one, of weights Wᵀv.
    The gradient of the sum of those rows' covariances, by a point's weights, is what each of its rows reads.
    """

    examples: RadialCovariance  # a row at each point
    point_of_row: Tensor
    columns: Tensor  # the features that are weights
    weights: Tensor  # (rows, columns)

    @classmethod
    def of(cls, rows: RadialCovariance) -> "ProductByPoints | None":
        """None where a point cannot have several independent rows."""
        is_linear, features = rows.linear_features, rows.features.detach()
        if is_linear.all() or is_linear.sum() == sum(not term.multiplies for term in rows.terms):
            return None
        examples, point_of_row = map(torch.from_numpy, distinct_rows(features.numpy()[:, ~is_linear]))
        columns = torch.from_numpy(is_linear.nonzero()[0])
        at_points = replace(rows, features=features[examples], zeros_are_fixed=False)
        return cls(at_points, point_of_row, columns, features[:, columns])

    @property
    def points(self) -> int:
        return len(self.examples)

    def __call__(self, vectors: Tensor) -> Tensor:
        out, ones = torch.empty_like(vectors), vectors.new_ones(self.points, 1)
        for k, vector in enumerate(vectors.T):
            sums = vectors.new_zeros(self.points, len(self.columns))
            sums.index_add_(0, self.point_of_row, self.weights * vector[:, None])
            summed = self.examples.with_tensors(self.examples.features.index_copy(1, self.columns, sums))
            responses = product_grad(summed, summed, ones, ones)[0][:, self.columns]
            out[:, k] = responses.index_select(0, self.point_of_row).mul_(self.weights).sum(1)
        return out


class _Matrix(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Covariance, right: Covariance, *tensors: Tensor) -> Tensor:
        ctx.sides = left, right
        ctx.save_for_backward(*tensors)
        a, b = _rebuilt(left, right, tensors)
        if isinstance(a, RadialCovariance):
            return matrix(a, b)
        out = tensors[0].new_empty(len(a), len(b))
        for rows, columns in _tiles(a, b):
            out[rows, columns] = _tile(a, rows, b, columns)
        return out

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        left, right = _rebuilt(ctx.sides[0], ctx.sides[1], ctx.saved_tensors)
        return None, None, *kernel_matrix_grad(left, right, grad)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Covariance, right: Covariance, vectors: Tensor, *tensors: Tensor) -> Tensor:
        ctx.sides = left, right
        ctx.save_for_backward(vectors, *tensors)
        return _multiply(*_rebuilt(left, right, tensors), vectors)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        vectors, *tensors = ctx.saved_tensors
        left, right = _rebuilt(ctx.sides[0], ctx.sides[1], tensors)
        vectors_grad = _multiply(right, left, grad) if ctx.needs_input_grad[2] else None
        if not any(ctx.needs_input_grad[3:]):
            return None, None, vectors_grad, *(None for _ in tensors)
        if isinstance(left, RadialCovariance):
            return None, None, vectors_grad, *product_grad(left, right, grad, vectors)
        tensors_grad = _torch_grad(left, right, lambda rows, columns: grad[rows] @ vectors[columns].T)
        return None, None, vectors_grad, *tensors_grad


def _rebuilt(left: Any, right: Any, tensors: Any) -> tuple[Any, Any]:
    count = len(left.tensors)
    return left.with_tensors(*tensors[:count]), right.with_tensors(*tensors[count:])


def _multiply(left: Any, right: Any, vectors: Tensor) -> Tensor:
    if isinstance(left, RadialCovariance):
        return product(left, right, vectors)
    out = vectors.new_zeros(len(left), vectors.shape[1])
    for rows, columns in _tiles(left, right):
        out[rows] += _tile(left, rows, right, columns) @ vectors[columns]
    return out


def _tiles(left: ModuleCovariance, right: ModuleCovariance) -> Iterator[tuple[slice, slice]]:
    for top in range(0, len(left), _TORCH_TILE):
        for first in range(0, len(right), _TORCH_TILE):
            yield slice(top, top + _TORCH_TILE), slice(first, first + _TORCH_TILE)


def _tile(left: ModuleCovariance, rows: slice, right: ModuleCovariance, columns: slice) -> Tensor:
    own, other = (
        torch.arange(*part.indices(len(side)), device=side.sites.device)[None]
        for side, part in ((left, rows), (right, columns))
    )
    return left.blocks(own, right, other)[0]


def _torch_grad(
    left: ModuleCovariance, right: ModuleCovariance, tile_grad: Callable[[slice, slice], Tensor]
) -> tuple[Tensor | None, ...]:
    with Recomputation(*left.tensors, *right.tensors) as again:
        for rows, columns in _tiles(left, right):
            a, b = _rebuilt(left, right, again.leaves)
            again.add(_tile(a, rows, b, columns), tile_grad(rows, columns))
    return again.gradients
