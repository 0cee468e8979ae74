"""Reading a GPyTorch kernel: its summands, its family, its smoothness."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._differential import Partial
from .matern import MaternKernel

Axes = tuple[int, ...]
Member = tuple[int, ...]  # an index into a batch
ModuleType = TypeVar("ModuleType", bound=torch.nn.Module)


class Summand(NamedTuple):
    scale: Tensor | float  # of the kernel's batch shape
    kernel: Kernel
    axes: Axes  # the columns that its `forward` sees


def pick(tensor: Tensor, member: Member, event_dims: int) -> Tensor:
    """One member of a batched tensor, which may have fewer batch dimensions, or some of size 1."""
    batch = tensor.shape[: tensor.dim() - event_dims]
    return tensor[tuple(i % size for i, size in zip(member[len(member) - len(batch) :], batch, strict=True))]


def acts_as(kernel: Kernel, kind: type[Kernel]) -> bool:
    """Whether the kernel is of this kind, and no subclass has changed what it computes."""
    return getattr(type(kernel), "forward", None) is kind.forward


def require_kernel(kernel: Any, name: str = "kernel") -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"{name} must be a GPyTorch kernel, such as MaternKernel(nu=2.5), but got {kernel!r}."
        )


class EnclosingKernel(Kernel):
    """A kernel with no parameters but those of the one kernel inside it."""

    _is_transparent = False  # whether its matrix is that kernel's own

    def __init__(self, name: str, inside: Kernel, **kwargs: Any) -> None:
        require_kernel(inside, name)
        super().__init__(**kwargs)
        self.add_module(name, inside)

    def __getitem__(self, index: Any) -> Kernel:
        return self._with_inside(lambda inside: inside[index]) if len(self.batch_shape) else self

    def expand_batch(self, *sizes: Any) -> Kernel:
        return self._with_inside(lambda inside: inside.expand_batch(*sizes))

    def _with_inside(self, change: Callable[[Kernel], Kernel]) -> Kernel:
        twin = object.__new__(type(self))
        modules = {name: change(inside) for name, inside in self._modules.items()}
        twin.__dict__.update(self.__dict__, _modules=modules, _buffers=dict(self._buffers))
        twin._batch_shape = torch.Size()
        return twin


def _is_transparent(kernel: Kernel) -> bool:
    return isinstance(kernel, EnclosingKernel) and kernel._is_transparent


def active_axes(kernel: Kernel, axes: Axes) -> Axes:
    """The columns left when the kernel is called, not merely forwarded to."""
    if kernel.active_dims is None:
        return axes
    active = kernel.active_dims.reshape(-1).tolist()
    if max(active) >= len(axes):
        raise ValueError(f"active_dims names axis {max(active)}, but the points have dimension {len(axes)}.")
    return tuple(axes[axis] for axis in active)


def children(kernel: Kernel, axes: Axes) -> Iterator[tuple[Kernel, Axes]]:
    """The kernels directly inside, each with the columns that its `forward` sees."""
    for child in kernel.children():
        for member in child if isinstance(child, torch.nn.ModuleList) else [child]:
            if isinstance(member, Kernel):
                forwarded = isinstance(kernel, kernels.ScaleKernel | kernels.MultitaskKernel)
                yield member, axes if forwarded or _is_transparent(kernel) else active_axes(member, axes)


def summands(kernel: Kernel, axes: Axes, scale: Tensor | float = 1.0) -> Iterator[Summand]:
    """`kernel.forward` on these columns, as a sum of scaled kernels that are neither sums nor scaled."""
    if acts_as(kernel, kernels.ScaleKernel):
        scale = scale * kernel.outputscale
    elif not (acts_as(kernel, kernels.AdditiveKernel) or _is_transparent(kernel)):
        if kernel.has_lengthscale and kernel.ard_num_dims not in (None, 1, len(axes)):
            raise ValueError(
                f"The kernel has ard_num_dims={kernel.ard_num_dims}, but the points have dimension "
                f"{len(axes)}."
            )
        yield Summand(scale, kernel, axes)
        return
    for child, child_axes in children(kernel, axes):
        yield from summands(child, child_axes, scale)


def radial_smoothness(kernel: Kernel) -> float | None:
    """ν of a Matérn kernel, infinity for the RBF kernel, None for any other."""
    if acts_as(kernel, MaternKernel) or acts_as(kernel, kernels.MaternKernel):
        return kernel.nu
    return math.inf if acts_as(kernel, kernels.RBFKernel) else None


def seen_from(partial: Partial, axes: Axes) -> Partial | None:
    """The partial in the numbering of `axes`. None if it leaves them, where the derivative is zero."""
    return tuple(sorted(map(axes.index, partial))) if set(partial) <= set(axes) else None


def require_smoothness(kernel: Kernel, axes: Axes, partials: tuple[Partial, ...]) -> None:
    order = max((sum(axis in axes for axis in partial) for partial in partials), default=0)
    nu = radial_smoothness(kernel)
    if nu is not None and nu <= order:
        raise ValueError(
            f"A Matérn kernel with nu={nu} is too rough for a derivative of order {order}: that needs "
            f"nu > {order}. Use gpytorch_kolesky.MaternKernel(nu={order + 0.5}) or a smoother kernel."
        )
    if acts_as(kernel, kernels.AdditiveKernel):
        for child, child_axes in children(kernel, axes):  # a summand is constant along the other axes
            require_smoothness(child, child_axes, tuple(p for p in partials if set(p) <= set(child_axes)))
    else:
        for child, child_axes in children(kernel, axes):
            require_smoothness(child, child_axes, partials)


def in_float64(module: ModuleType, replacements: Mapping[int, Tensor] | None = None) -> ModuleType:
    """A float64 twin whose gradients reach the module's parameters, or those that replace them by `id`.

    Unlike `torch.func.functional_call`, this never touches the user's module, even for a moment.
    """

    def convert(tensor: Tensor | None) -> Tensor | None:
        if tensor is None or not tensor.is_floating_point():
            return tensor
        return (replacements or {}).get(id(tensor), tensor).double()

    twin = object.__new__(type(module))
    twin.__dict__.update(
        module.__dict__,
        _parameters={name: convert(tensor) for name, tensor in module._parameters.items()},
        _buffers={name: convert(tensor) for name, tensor in module._buffers.items()},
        _modules={
            name: child if child is None or isinstance(child, Prior) else in_float64(child, replacements)
            for name, child in module._modules.items()
        },
    )
    return twin


def with_parameters(kernel: Kernel, parameters: tuple[Tensor, ...]) -> Kernel:
    """The float64 twin that has these tensors for `kernel.parameters()`."""
    return in_float64(kernel, dict(zip(map(id, kernel.parameters()), parameters, strict=True)))
