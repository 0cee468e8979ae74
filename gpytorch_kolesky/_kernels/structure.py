"""Reading a GPyTorch kernel: its summands, its family, its smoothness."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from gpytorch import kernels, settings
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from .._differential import Partial
from .matern import MaternKernel

Axes = tuple[int, ...]
Member = tuple[int, ...]  # an index into a batch
ModuleType = TypeVar("ModuleType", bound=torch.nn.Module)

# All that a stock kernel's matrix runs through.
_DEFINING = ("forward", "covar_dist", "num_outputs_per_input", "covar_matrix", "_eval_covar_matrix")


_SETTINGS = threading.RLock()


@contextlib.contextmanager
def evaluating(*, lazily: bool) -> Iterator[None]:
    """Set GPyTorch's `lazily_evaluate_kernels`, under a lock.

    The setting is global: two threads that set it at once could leave it set for good.
    """
    with _SETTINGS, settings.lazily_evaluate_kernels(lazily):
        yield


def evaluates_lazily() -> bool:
    """Whether the user has `lazily_evaluate_kernels` on, whatever another thread is `evaluating`."""
    with _SETTINGS:
        return settings.lazily_evaluate_kernels.on()


class Summand(NamedTuple):
    """One term of a sum of kernels: scale · kernel(x[:, axes])."""

    scale: Tensor | float  # of the kernel's batch shape
    kernel: Kernel
    axes: Axes  # the columns that its `forward` sees


def pick(tensor: Tensor, member: Member, event_dims: int) -> Tensor:
    """One member of a batched tensor, which may have fewer batch dimensions, or some of size 1."""
    batch = tensor.shape[: tensor.dim() - event_dims]
    return tensor[tuple(i % size for i, size in zip(member[len(member) - len(batch) :], batch, strict=True))]


def acts_as(kernel: Kernel, kind: type[Kernel]) -> bool:
    """Whether `kernel.forward` is known to compute what this kind's does."""
    own, own_type = vars(kernel), vars(type(kernel)).get("_dense_form_of", type(kernel))
    return (
        isinstance(kernel, kind)
        and not own.get("_is_opaque")
        and all(
            name not in own and getattr(own_type, name, None) is getattr(kind, name, None)
            for name in _DEFINING
        )
    )


def make_opaque(twin: Kernel) -> None:
    """From now on this kernel, and each inside it, is only ever evaluated, never read."""
    for module in twin.modules():
        if isinstance(module, Kernel):
            vars(module)["_is_opaque"] = True


def require_kernel(kernel: Any, name: str = "kernel") -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"{name} must be a GPyTorch kernel, such as MaternKernel(nu=2.5), but got {kernel!r}."
        )


class EnclosingKernel(Kernel):
    """A kernel with no parameters but those of the one kernel inside it."""

    _is_transparent = False  # whether its matrix is that kernel's own
    _forwards = False  # whether it goes to that kernel's `forward`, past its `active_dims`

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
    """Those of the columns `axes` that the kernel's `active_dims` select when it is called."""
    if kernel.active_dims is None:
        return axes
    active = kernel.active_dims.reshape(-1).tolist()
    if max(active) >= len(axes):
        raise ValueError(f"active_dims names axis {max(active)}, but the points have dimension {len(axes)}.")
    return tuple(axes[axis] for axis in active)


class _Called(EnclosingKernel):
    """Its `forward` is the `__call__` of a kernel that overrides that."""

    def __init__(self, kernel: Kernel, is_lazy: bool) -> None:
        super().__init__("kernel", kernel)
        self._is_lazy = is_lazy  # GPyTorch's lazy evaluation runs `__call__` once more

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.kernel.num_outputs_per_input(x1, x2)

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Tensor:
        with evaluating(lazily=self._is_lazy):
            return to_dense(self.kernel(x1, x2, **params))


def called(kernel: Kernel, axes: Axes, *, is_lazy: bool = True) -> tuple[Kernel, Axes]:
    """A kernel, and the columns on which its `forward` gives what calling this one gives."""
    kernel = kernel.kernel if _is_transparent(kernel) else kernel
    if type(kernel).__call__ is Kernel.__call__:
        return kernel, active_axes(kernel, axes)
    return _Called(kernel, is_lazy), axes


def children(kernel: Kernel, axes: Axes) -> Iterator[tuple[Kernel, Axes]]:
    """The kernels directly inside, each with the columns that its `forward` sees."""
    forwards = isinstance(kernel, kernels.ScaleKernel | kernels.MultitaskKernel) or (
        isinstance(kernel, EnclosingKernel) and kernel._forwards
    )
    for name, child in kernel._modules.items():
        if "." in name:  # GPyTorch's indexing leaves unused copies of deeper kernels under such names
            continue
        for member in child if isinstance(child, torch.nn.ModuleList) else [child]:
            if not isinstance(member, Kernel):
                continue
            if forwards or isinstance(kernel, _Called):
                yield member, axes if forwards else active_axes(member, axes)
            else:
                yield called(member, axes, is_lazy=False)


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


def is_matern_or_rbf(kernel: Kernel) -> bool:
    return any(acts_as(kernel, kind) for kind in (MaternKernel, kernels.MaternKernel, kernels.RBFKernel))


def nu_of(kernel: Kernel) -> Tensor | float:
    """ν of a Matérn or an RBF kernel: a number, or a tensor of the batch's shape if it is learned."""
    return math.inf if isinstance(kernel, kernels.RBFKernel) else kernel.nu


def radial_smoothness(kernel: Kernel) -> float | None:
    """ν of a Matérn kernel (the least of a batch), infinity for the RBF kernel, None for any other."""
    if not is_matern_or_rbf(kernel):
        return None
    nu = nu_of(kernel)
    return nu.min().item() if isinstance(nu, Tensor) else nu


def seen_from(partial: Partial, axes: Axes) -> Partial | None:
    """The partial in the numbering of `axes`. None if it leaves them, where the derivative is zero."""
    return tuple(sorted(map(axes.index, partial))) if set(partial) <= set(axes) else None


def require_smoothness(kernel: Kernel, axes: Axes, partials: tuple[Partial, ...]) -> None:
    """Raise if a Matérn kernel inside, which sees the columns `axes`, is too rough for these derivatives."""
    order = max((sum(axis in axes for axis in partial) for partial in partials), default=0)
    nu = radial_smoothness(kernel)
    if nu is not None and order > 0 and nu <= order:
        remedy = (
            f'Start it above that, and keep it there by register_constraint("raw_nu", GreaterThan({order})).'
            if isinstance(nu_of(kernel), Tensor)
            else f"Use gpytorch_kolesky.MaternKernel(nu={order + 0.5}) or a smoother kernel."
        )
        raise ValueError(
            f"A Matérn kernel with nu={nu:g} is too rough for a derivative of order {order}: that needs "
            f"nu > {order}. {remedy}"
        )
    if acts_as(kernel, kernels.AdditiveKernel):
        for child, child_axes in children(kernel, axes):  # a summand is constant along the other axes
            require_smoothness(child, child_axes, tuple(p for p in partials if set(p) <= set(child_axes)))
    else:
        for child, child_axes in children(kernel, axes):
            require_smoothness(child, child_axes, partials)


@functools.cache
def _with_dense_results(kind: Any) -> Any:
    """A subclass of a kernel's class whose `forward` gives the same matrix, but as a dense one.

    linear_operator adds and multiplies structured matrices by way of their square roots. Those need jitter,
    and above `max_cholesky_size` they have low rank. Dense matrices are combined entry by entry.
    """
    if not issubclass(kind, Kernel) or "_dense_form_of" in vars(kind):
        return kind

    def forward(self: Kernel, *args: Any, **kwargs: Any) -> Any:
        result = kind.forward(self, *args, **kwargs)
        return DenseLinearOperator(result.to_dense()) if isinstance(result, LinearOperator) else result

    return type(kind)(kind.__name__, (kind,), {"forward": forward, "_dense_form_of": kind})


def _copied(
    module: ModuleType, convert: Callable[[Tensor], Tensor], made: dict[int, Any], is_dense: bool = False
) -> ModuleType:
    """A copy that shares all but its floating-point tensors, of which it holds `convert(tensor)`.

    `made` maps the `id` of each tensor or module to its copy, so what was tied stays tied. If `is_dense`,
    every kernel in the copy gives dense matrices.
    """

    def of(value: Any) -> Any:
        if id(value) not in made:
            if isinstance(value, Tensor) and value.is_floating_point():
                made[id(value)] = convert(value)
            else:
                return value
        return made[id(value)]

    if id(module) in made or isinstance(module, Prior):
        return of(module)
    kind: Any = type(module)
    twin = made[id(module)] = object.__new__(_with_dense_results(kind) if is_dense else kind)
    attributes = {name: of(value) for name, value in vars(module).items() if isinstance(value, Tensor)}
    buffers = {name: of(tensor) for name, tensor in module._buffers.items()}
    # Pyro sets hyperparameters as plain tensors, and they need gradients as parameters do.
    learned = {name: t for name, t in (attributes | buffers).items() if t is not None and t.requires_grad}
    vars(twin).update(
        vars(module) | attributes,
        _parameters={name: of(tensor) for name, tensor in module._parameters.items()} | learned,
        _buffers=buffers,
        _modules={
            name: None if child is None else _copied(child, convert, made, is_dense)
            for name, child in module._modules.items()
        },
    )
    return twin


def in_float64(module: ModuleType, *, copy: bool = False) -> ModuleType:
    """A float64 twin whose gradients reach the module. With `copy`, later changes of that don't reach it.

    Unlike `torch.func.functional_call`, this never touches the user's module, even for a moment.
    """
    return _copied(module, lambda tensor: tensor.to(torch.float64, copy=copy), {})


def with_parameters(twin: Kernel, parameters: Sequence[Tensor]) -> Kernel:
    """A copy to evaluate, never to store. It has these tensors for `twin.parameters()`, and dense results."""
    made = dict(zip(map(id, twin.parameters()), parameters, strict=True))
    return _copied(twin, Tensor.double, made, is_dense=True)


def warm_up(kernel: Kernel, x: Tensor) -> None:
    """Let a kernel make what it makes on first use, such as random features, before it is copied."""
    before = [(buffer, buffer.clone()) for buffer in kernel.buffers()]
    # Whatever fails here fails again on the twin, where it is handled.
    with contextlib.suppress(Exception), torch.inference_mode(False), torch.no_grad():
        x = x.detach().to(kernel.dtype)
        with evaluating(lazily=False):
            to_dense(kernel.forward(x, x[1:]))  # with equal sides, a product would take square roots
    for buffer, value in before:  # running statistics must not learn from these few rows
        if buffer.shape == value.shape and not torch.equal(buffer, value):
            buffer.data.copy_(value)
