"""A dense Cholesky factor L that is computed only if something needs its entries.

With `fast_computations` off, as BoTorch leaves it on import, GPyTorch hands `log_prob` to torch, which
asks for L and takes from it only |L⁻¹v|² and Σ log Lᵢᵢ. Those equal our quadratic form and half our
log-determinant. So the tensors here answer these two chains of calls. They hold no memory of their own: for
any other call, from Python or from inside torch, they become the true dense tensor, with its gradient.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._gradients import first_order_only

Shortcut = Callable[..., Tensor | None]
_NEED_NO_ENTRIES = {
    Tensor.dim,
    Tensor.size,
    *(getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim", "requires_grad")),
}


class _Dense:
    """The factor of a matrix, computed at most once with its graph and once without."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self._wants_graph = matrix, torch.is_grad_enabled()
        # Views, so that the gradient by one of them does not count what flows through another.
        self.causes = [tensor.view_as(tensor) for tensor in matrix.representation()]

    @functools.cached_property
    def with_graph(self) -> Tensor:
        with torch.set_grad_enabled(self._wants_graph):
            return self.matrix.representation_tree()(*self.causes)._dense_cholesky()

    @functools.cached_property
    def values(self) -> Tensor:
        with torch.no_grad():
            return self.matrix._dense_cholesky()


class _Deferred(Tensor):
    """A tensor that stands for `derive(L)`, and computes it for any call that has none of its `shortcuts`."""

    dense: _Dense
    derive: Callable[[Tensor], Tensor]
    shortcuts: dict[Any, Shortcut]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _NEED_NO_ENTRIES:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        shortcut = args[0].shortcuts.get(func) if args and isinstance(args[0], cls) else None
        if shortcut is not None and (result := shortcut(*args[1:], **kwargs)) is not None:
            return result
        args, kwargs = tree_map_only(cls, lambda each: each.derive(each.dense.with_graph), (args, kwargs))
        return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = tree_map_only(cls, lambda each: each.derive(each.dense.values), (args, kwargs or {}))
        return func(*args, **kwargs)


class _Defer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, dense: _Dense, shape: Any, derive: Any, *causes: Tensor) -> Tensor:
        ctx.dense, ctx.derive, ctx.causes = dense, derive, causes
        return Tensor._make_wrapper_subclass(
            _Deferred, shape, dtype=dense.matrix.dtype, device=dense.matrix.device
        )

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            result = ctx.derive(ctx.dense.with_graph)
        return None, None, None, *torch.autograd.grad(result, ctx.causes, grad, True, allow_unused=True)


def _defer(
    dense: _Dense,
    shape: Any,
    derive: Callable[[Tensor], Tensor],
    shortcuts: dict[Any, Shortcut],
    *more: Tensor,
) -> Tensor:
    causes = [cause for cause in (*dense.causes, *more) if cause.requires_grad]
    tensor = _Defer.apply(dense, tuple(shape), derive, *causes)
    tensor.dense, tensor.derive, tensor.shortcuts = dense, derive, shortcuts
    return tensor


def _only_with(result: Callable[[], Tensor], *expected: Any, **named: Any) -> Shortcut:
    """A shortcut for a call with exactly these plain arguments."""

    def shortcut(*args: Any, **kwargs: Any) -> Tensor | None:
        is_plain = all(isinstance(arg, int) for arg in (*args, *kwargs.values()))
        return result() if is_plain and args == expected and kwargs == named else None

    return shortcut


def deferred_cholesky(matrix: Any) -> Tensor:
    """The lower Cholesky factor of a `DefiniteOperator`, (..., n, n)."""
    size, flat_shape = matrix.shape[-1], (matrix.batch_shape.numel(), *matrix.matrix_shape)
    defer = functools.partial(_defer, _Dense(matrix))
    logdets: list[Tensor] = []  # a by-product of the quadratic form, which torch asks for first

    def quadratic(vectors: Tensor) -> Tensor:
        batched = vectors.reshape(*matrix.batch_shape, size, -1)
        result, logdet = matrix.inv_quad_logdet(batched, logdet=True, reduce_inv_quad=False)
        logdets[:] = [logdet]
        return result.reshape(len(vectors), -1)

    def solve(vectors: Tensor, **options: Any) -> Tensor | None:
        if options != {"upper": False} or vectors.shape[:-1] != flat_shape[:-1]:
            return None
        vectors = vectors.view_as(vectors)

        def solved(factor: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(factor.reshape(flat_shape), vectors, upper=False)

        summed = {Tensor.sum: _only_with(lambda: quadratic(vectors), -2)}
        squares = defer(vectors.shape, lambda factor: solved(factor).square(), summed, vectors)
        return defer(vectors.shape, solved, {Tensor.pow: _only_with(lambda: squares, 2)}, vectors)

    half_logdet = {Tensor.sum: _only_with(lambda: (logdets.pop() if logdets else matrix.logdet()) / 2, -1)}
    logs = defer(matrix.shape[:-1], lambda factor: factor.diagonal(0, -2, -1).log(), half_logdet)
    diagonal = defer(
        matrix.shape[:-1], lambda factor: factor.diagonal(0, -2, -1), {Tensor.log: _only_with(lambda: logs)}
    )
    flat = defer(
        flat_shape, lambda factor: factor.reshape(flat_shape), {torch.linalg.solve_triangular: solve}
    )
    shortcuts = {
        Tensor.reshape: _only_with(lambda: flat, -1, size, size),
        Tensor.diagonal: _only_with(lambda: diagonal, dim1=-2, dim2=-1),
    }
    return defer(matrix.shape, lambda factor: factor, shortcuts)
