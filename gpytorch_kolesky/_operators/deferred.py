"""A dense Cholesky factor L that is computed only if something needs its entries.

With `fast_computations` off, as BoTorch leaves it on import, GPyTorch hands `log_prob` to torch, which
asks for L and takes from it only |L⁻¹v|² and Σ log Lᵢᵢ. Those equal our quadratic form and half our
log-determinant. So the tensors here answer these two chains of calls, and for any other call they become
the true dense tensor.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import TriangularLinearOperator
from torch import Tensor
from torch.utils._pytree import tree_map_only

Shortcut = Callable[..., Tensor | None]
_NEED_NO_ENTRIES = {
    Tensor.dim,
    Tensor.size,
    *(getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim")),
}


class _Deferred(Tensor):
    compute: Callable[[], Tensor]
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
        args, kwargs = tree_map_only(cls, lambda tensor: tensor.compute(), (args, kwargs))
        return func(*args, **kwargs)


def _defer(like: Any, shape: Any, compute: Callable[[], Tensor], shortcuts: dict[Any, Shortcut]) -> Any:
    tensor = torch.zeros((), dtype=like.dtype, device=like.device).expand(shape).as_subclass(_Deferred)
    tensor.compute, tensor.shortcuts = functools.cache(compute), shortcuts
    return tensor


def _only_with(result: Callable[[], Tensor], *expected: Any, **named: Any) -> Shortcut:
    """A shortcut for a call with exactly these plain arguments."""

    def shortcut(*args: Any, **kwargs: Any) -> Tensor | None:
        is_plain = all(isinstance(arg, int) for arg in args)
        return result() if is_plain and args == expected and kwargs == named else None

    return shortcut


def _deferred_factor(matrix: Any) -> Tensor:
    size, flat_shape = matrix.shape[-1], (matrix.batch_shape.numel(), *matrix.matrix_shape)
    logdets: list[Tensor] = []  # a by-product of the quadratic form, which torch asks for first

    def quadratic(vectors: Tensor) -> Tensor:
        batched = vectors.reshape(*matrix.batch_shape, size, -1)
        result, logdet = matrix.inv_quad_logdet(batched, logdet=True, reduce_inv_quad=False)
        logdets[:] = [logdet]
        return result.reshape(len(vectors), -1)

    def solve(vectors: Tensor, **options: Any) -> Tensor | None:
        if options != {"upper": False} or vectors.shape[:-1] != flat_shape[:-1]:
            return None
        summed = {Tensor.sum: _only_with(lambda: quadratic(vectors), -2)}
        squares = _defer(matrix, vectors.shape, lambda: solved.compute().square(), summed)
        solved = _defer(
            matrix,
            vectors.shape,
            lambda: torch.linalg.solve_triangular(flat.compute(), vectors, upper=False),
            {Tensor.pow: _only_with(lambda: squares, 2)},
        )
        return solved

    half_logdet = {Tensor.sum: _only_with(lambda: (logdets.pop() if logdets else matrix.logdet()) / 2, -1)}
    logs = _defer(matrix, matrix.shape[:-1], lambda: diagonal.compute().log(), half_logdet)
    diagonal: Any = _defer(
        matrix,
        matrix.shape[:-1],
        lambda: factor.compute().diagonal(0, -2, -1),
        {Tensor.log: _only_with(lambda: logs)},
    )
    flat: Any = _defer(
        matrix,
        flat_shape,
        lambda: factor.compute().reshape(flat_shape),
        {torch.linalg.solve_triangular: solve},
    )
    shortcuts = {
        Tensor.reshape: _only_with(lambda: flat, -1, size, size),
        Tensor.diagonal: _only_with(lambda: diagonal, dim1=-2, dim2=-1),
    }
    factor: Any = _defer(matrix, matrix.shape, matrix._dense_cholesky, shortcuts)
    return factor


class DeferredCholesky(LinearOperator):
    """The lower Cholesky factor of a `DefiniteOperator`."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self.matrix = matrix

    @functools.cached_property
    def _triangular(self) -> TriangularLinearOperator:
        return TriangularLinearOperator(self.matrix._dense_cholesky())

    def to_dense(self) -> Tensor:
        return _deferred_factor(self.matrix)

    def _size(self) -> torch.Size:
        return self.matrix.shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._triangular._matmul(rhs)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._triangular.mT

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        return self._triangular.solve(right_tensor, left_tensor)

    def _cholesky_solve(self, rhs: Tensor, upper: bool = False) -> Tensor:
        return self.matrix.solve(rhs)
