"""Mixed derivatives of a kernel in torch: closed forms where we know them, autograd elsewhere.

Pairs of points lie along leading dimensions, (*pairs, *batch, d), so that hyperparameters broadcast.
"""

import functools
import math
import operator

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from .._differential import Partial, require_axes
from .autodiff import depends_on_more, partials_of, recording, variable
from .radial import radial_partials, rate
from .structure import (
    Axes,
    active_axes,
    acts_as,
    children,
    in_float64,
    radial_smoothness,
    require_smoothness,
    seen_from,
    summands,
)

Table = dict[tuple[Partial, Partial], Tensor]


def mixed_derivatives(
    kernel: Kernel, x1: Tensor, x2: Tensor, partials: tuple[Partial, ...], diag: bool
) -> Table:
    """[a, b] is ∂ᵃ in x1 and ∂ᵇ in x2 of the kernel: (..., n1, n2), or (..., n) if `diag`, in float64."""
    dim = x1.shape[-1]
    require_axes(partials, dim)
    axes = active_axes(kernel, tuple(range(dim)))
    require_smoothness(kernel, axes, partials)
    batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], kernel.batch_shape)
    a, b = (x.double().expand(*batch, *x.shape[-2:]).movedim(-2, 0) for x in (x1, x2))
    a, b = torch.broadcast_tensors(a, b) if diag else torch.broadcast_tensors(a[:, None], b[None])
    with recording():
        twin = in_float64(kernel)
    table: Table = {}
    for scale, summand, summand_axes in summands(twin, axes):
        derive = _closed_form if _is_radial(summand, summand_axes) else _by_autograd
        for key, value in derive(summand, summand_axes, a, b, partials).items():
            table[key] = scale * value + table[key] if key in table else scale * value
    zeros = a.new_zeros(()).expand(a.shape[:-1])
    source, target = ((0,), (-1,)) if diag else ((0, 1), (-2, -1))
    return {(p, q): table.get((p, q), zeros).movedim(source, target) for p in partials for q in partials}


def _is_radial(kernel: Kernel, axes: Axes) -> bool:
    return radial_smoothness(kernel) is not None and len(set(axes)) == len(axes)


def _closed_form(kernel: Kernel, axes: Axes, a: Tensor, b: Tensor, partials: tuple[Partial, ...]) -> Table:
    nu = radial_smoothness(kernel)
    assert nu is not None
    scales = rate(nu) / kernel.lengthscale.squeeze(-2)
    scales = scales.expand(*scales.shape[:-1], len(axes))
    joint = {(p, q): seen_from(p + q, axes) for p in partials for q in partials}
    wanted = {partial for partial in joint.values() if partial is not None}
    values = radial_partials((a - b)[..., list(axes)] * scales, nu, wanted)
    return {
        (p, q): math.prod((scales[..., axis] for axis in partial), start=(-1) ** len(q)) * values[partial]
        for (p, q), partial in joint.items()
        if partial is not None
    }


def _by_autograd(kernel: Kernel, axes: Axes, a: Tensor, b: Tensor, partials: tuple[Partial, ...]) -> Table:
    order = max(map(len, partials))
    if order == 0:
        return {((), ()): _values(kernel, axes, a, b, 1e-15)}
    rounding = 1e-6 if order == 1 else 1e-4 if order == 2 else 1e-2
    _require_smooth_at_zero(
        kernel, axes, a.detach()[(slice(1),) * (a.dim() - 1 - len(kernel.batch_shape))], partials, rounding
    )
    return _differentiated(kernel, axes, a, b, partials, rounding)


def _differentiated(
    kernel: Kernel, axes: Axes, a: Tensor, b: Tensor, partials: tuple[Partial, ...], rounding: float
) -> Table:
    wants_graph = torch.is_grad_enabled()
    with recording():
        a, b = variable(a), variable(b)
        by_first = partials_of(_values(kernel, axes, a, b, rounding), a, partials)
        table = {
            (p, q): value
            for p, first in zip(partials, by_first, strict=True)
            for q, value in zip(partials, partials_of(first, b, partials), strict=True)
        }
    if wants_graph and depends_on_more(table.values(), [a, b]):
        return table
    return {key: value.detach() for key, value in table.items()}


def _require_smooth_at_zero(
    kernel: Kernel, axes: Axes, x: Tensor, partials: tuple[Partial, ...], rounding: float
) -> None:
    """A derivative's variance that depends on how distances are rounded off does not exist."""
    with torch.no_grad():
        fine, coarse = (_differentiated(kernel, axes, x, x, partials, r) for r in (rounding, 2 * rounding))
    for p in partials:
        if not (torch.allclose(fine[p, p], coarse[p, p], rtol=0.05, atol=0) and (fine[p, p] >= 0).all()):
            raise ValueError(
                f"{type(kernel).__name__} is too rough at coincident points for a derivative of order "
                f"{len(p)}. Use a smoother kernel, such as MaternKernel(nu={len(p) + 0.5})."
            )


def _values(kernel: Kernel, axes: Axes, a: Tensor, b: Tensor, rounding: float) -> Tensor:
    """The kernel at pairs of points, computed so that autograd is right where they coincide."""
    values = []
    for scale, summand, own in summands(kernel, axes):
        if _is_radial(summand, own):
            value = _closed_form(summand, own, a, b, ((),))[(), ()]
        elif acts_as(summand, kernels.ProductKernel):
            factors = (_values(*child, a, b, rounding) for child in children(summand, own))
            value = functools.reduce(operator.mul, factors)
        else:
            # `summand` belongs to our float64 twin, so the user's kernel keeps its own method.
            summand.__dict__["covar_dist"] = functools.partial(_smooth_distance, rounding=rounding)
            x1, x2 = (x[..., None, list(own)] for x in (a, b))
            if summand.num_outputs_per_input(x1, x2) != 1:
                raise ValueError(f"Derivatives need a kernel with one output, not {type(summand).__name__}.")
            value = to_dense(summand.forward(x1, x2))[..., 0, 0]
        values.append(scale * value)
    return functools.reduce(operator.add, values)


def _smooth_distance(
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    *,
    rounding: float,
    **_: object,
) -> Tensor:
    """For `Kernel.covar_dist`, whose clamps make second derivatives vanish at distance zero."""
    if last_dim_is_batch:
        x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
    squared = (x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1)
    return squared if square_dist else (squared + rounding**2).sqrt()
