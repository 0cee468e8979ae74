"""Mixed derivatives of a kernel in torch: closed forms where we know them, autograd elsewhere.

Pairs of points lie along leading dimensions, (*pairs, *batch, d), so that hyperparameters broadcast.
"""

import functools
import math
import operator
from typing import Any, cast

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from .._differential import Partial, require_axes
from .autodiff import depends_on_more, partials_of, recording, variable
from .radial import profile, radial_partials, rate
from .structure import (
    Axes,
    Summand,
    acts_as,
    called,
    children,
    in_float64,
    is_matern_or_rbf,
    nu_of,
    require_smoothness,
    seen_from,
    summands,
    warm_up,
)

Table = dict[tuple[Partial, Partial], Tensor]

# ε in the distance √(r² + ε²), by the order of derivative: with less, cancellation takes the result.
_ROUNDINGS = (1e-15, 1e-6, 1e-4, 1e-2)
_AGREEMENT = 0.05  # of two estimates of a variance; a wrong one is off by its whole size
_STEPS = tuple(10.0**-power for power in range(2, 9))  # of differences, relative to the point's size
_SIGNIFICANT = 1e-11  # a difference of the kernel's values below this share of them is rounding


def mixed_derivatives(
    kernel: Kernel, x1: Tensor, x2: Tensor, partials: tuple[Partial, ...], diag: bool
) -> Table:
    """[a, b] is ∂ᵃ in x1 and ∂ᵇ in x2 of the kernel: (..., n1, n2), or (..., n) if `diag`, in float64."""
    parts, a, b = _summands_and_pairs(kernel, x1, x2, partials, diag)
    table: Table = {}
    for scale, summand, axes in parts:
        for key, value in _table(summand, axes, a, b, partials).items():
            table[key] = scale * value + table[key] if key in table else scale * value
    zeros = a.new_zeros(()).expand(a.shape[:-1])
    return {(p, q): _pairs_last(table.get((p, q), zeros), diag) for p in partials for q in partials}


def combined_derivatives(
    kernel: Kernel, x1: Tensor, x2: Tensor, partials: tuple[Partial, ...], w1: Tensor, w2: Tensor, diag: bool
) -> Tensor:
    """Σ w1[a] w2[b] `mixed_derivatives`[a, b], for weights of shape (..., n, partials)."""
    parts, a, b = _summands_and_pairs(kernel, x1, x2, partials, diag)
    u, v = _paired(w1, w2, a.shape[2 - diag : -1], diag)
    result, places = a.new_zeros(a.shape[:-1]), {partial: i for i, partial in enumerate(partials)}
    for scale, summand, axes in parts:
        if _is_radial(summand, axes) and max(map(len, partials)) == 1:
            value = _along_slopes(summand, axes, a - b, partials, u, v)
        else:
            table = _table(summand, axes, a, b, partials)
            terms = (u[..., places[p]] * entry * v[..., places[q]] for (p, q), entry in table.items())
            value = functools.reduce(operator.add, terms)
        result = result + scale * value
    return _pairs_last(result, diag)


def _summands_and_pairs(
    kernel: Kernel, x1: Tensor, x2: Tensor, partials: tuple[Partial, ...], diag: bool
) -> tuple[list[Summand], Tensor, Tensor]:
    dim = x1.shape[-1]
    require_axes(partials, dim)
    kernel, axes = called(kernel, tuple(range(dim)))
    require_smoothness(kernel, axes, partials)
    if x1.numel() and not all(_is_radial(*summand[1:]) for summand in summands(kernel, axes)):
        warm_up(kernel, x1[(0,) * (x1.dim() - 2)][:1, list(axes)])
    batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], kernel.batch_shape)
    a, b = torch.broadcast_tensors(*_paired(x1, x2, batch, diag))
    with recording():
        twin = in_float64(kernel)
    return list(summands(twin, axes)), a, b


def _paired(first: Tensor, second: Tensor, batch: torch.Size, diag: bool) -> tuple[Tensor, Tensor]:
    a, b = (x.double().expand(*batch, *x.shape[-2:]).movedim(-2, 0) for x in (first, second))
    return (a, b) if diag else (a[:, None], b[None])


def _pairs_last(values: Tensor, diag: bool) -> Tensor:
    return values.movedim(0, -1) if diag else values.movedim((0, 1), (-2, -1))


def _table(kernel: Kernel, axes: Axes, a: Tensor, b: Tensor, partials: tuple[Partial, ...]) -> Table:
    return (_closed_form if _is_radial(kernel, axes) else _by_autograd)(kernel, axes, a, b, partials)


def _along_slopes(
    kernel: Kernel, axes: Axes, differences: Tensor, partials: tuple[Partial, ...], w1: Tensor, w2: Tensor
) -> Tensor:
    """u v g + (v a·r − u b·r − a·b) g′ − (a·r)(b·r) g″ between u·f + a·∇f and v·f + b·∇f: O(d) a pair."""
    nu, wanted = nu_of(kernel), [(), *((axis,) for axis in axes)]
    scales = rate(nu) / kernel.lengthscale.squeeze(-2)
    selection = w1.new_tensor([[partial == each for each in wanted] for partial in partials])
    (u, a), (v, b) = ((w[..., 0], w[..., 1:] * scales) for w in (w1 @ selection, w2 @ selection))
    r = differences[..., list(axes)] * scales
    s, a_r, b_r, a_b = r.square().sum(-1) / 2, (a * r).sum(-1), (b * r).sum(-1), (a * b).sum(-1)
    value = u * v * profile(s, nu)
    if not selection[:, 1:].any():  # the kernel may then be too rough for g′
        return value
    return value + (v * a_r - u * b_r - a_b) * profile(s, nu, 1) - a_r * b_r * profile(s, nu, 2)


def _is_radial(kernel: Kernel, axes: Axes) -> bool:
    return is_matern_or_rbf(kernel) and len(set(axes)) == len(axes)


def _closed_form(kernel: Kernel, axes: Axes, a: Tensor, b: Tensor, partials: tuple[Partial, ...]) -> Table:
    nu = nu_of(kernel)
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
        return {((), ()): _values(kernel, axes, a, b, _ROUNDINGS[0])}
    rounding = _ROUNDINGS[min(order, len(_ROUNDINGS) - 1)]
    if a.numel():
        x = a.detach()[(slice(1),) * (a.dim() - 1 - len(kernel.batch_shape))]
        _require_smooth_at_zero(kernel, axes, x, partials, rounding)
        _require_right_slopes(kernel, axes, x, partials)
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
    """Raise if a derivative's variance depends on how distances are rounded off: it then does not exist."""
    with torch.no_grad():
        fine, coarse = (_differentiated(kernel, axes, x, x, partials, r) for r in (rounding, 2 * rounding))
    for p in partials:
        if not (
            torch.allclose(fine[p, p], coarse[p, p], rtol=_AGREEMENT, atol=0) and (fine[p, p] >= 0).all()
        ):
            raise ValueError(
                f"{type(kernel).__name__} is too rough at coincident points for a derivative of order "
                f"{len(p)}. Use a smoother kernel, such as MaternKernel(nu={len(p) + 0.5})."
            )


@torch.no_grad()
def _require_right_slopes(kernel: Kernel, axes: Axes, x: Tensor, partials: tuple[Partial, ...]) -> None:
    """Raise if a slope's variance by autograd is not that by finite differences, where those settle."""
    slopes = tuple(sorted({(axis,) for partial in partials for axis in partial if axis in axes}))
    if not slopes:
        return
    table = _differentiated(kernel, axes, x, x, slopes, _ROUNDINGS[1])
    units = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[[axis for (axis,) in slopes]]
    steps = (float(x.abs().max()) or 1.0) * x.new_tensor(_STEPS).reshape(-1, 1, *(1,) * (x.dim() - 1))
    a, b = torch.broadcast_tensors(x, x - steps[..., None] * units.unflatten(1, (*(1,) * (x.dim() - 1), -1)))
    own, between, other = _values(kernel, axes, torch.stack([a, a, b]), torch.stack([a, b, b]), _ROUNDINGS[0])
    squares = own - 2 * between + other
    estimates = torch.where(squares > _SIGNIFICANT * own.abs(), squares / steps**2, torch.nan)
    is_settled = (estimates[1:] / estimates[:-1] - 1).abs() < _AGREEMENT / 5
    agrees = (torch.stack([table[p, p] for p in slopes]) / estimates[1:] - 1).abs() < _AGREEMENT
    if (is_settled.any(0) & ~agrees.any(0)).any():
        raise ValueError(
            f"Autograd gets the derivatives of {type(kernel).__name__} wrong where two points coincide, as "
            "it does for a norm, an absolute value or a clamp. Take distances from `self.covar_dist`, or "
            "use squared distances only."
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
            _round_distances(summand, rounding)
            x1, x2 = (x[..., None, list(own)] for x in (a, b))
            # Kernels take shortcuts for equal arguments, such as reading only the first.
            x2 = torch.cat([x2, x2], -2)
            if summand.num_outputs_per_input(x1, x2) != 1:
                raise ValueError(f"Derivatives need a kernel with one output, not {type(summand).__name__}.")
            value = to_dense(summand.forward(x1, x2))[..., 0, 0]
        values.append(scale * value)
    return functools.reduce(operator.add, values)


class _RoundedDistances(Kernel):
    """Stands in for `Kernel.covar_dist`, whose clamps make second derivatives vanish at distance zero."""

    _rounding: float

    def covar_dist(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        square_dist: bool = False,
        **_: object,
    ) -> Tensor:
        if last_dim_is_batch:
            x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
        squared = (x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1)
        return squared if square_dist else (squared + self._rounding**2).sqrt()


@functools.lru_cache(maxsize=128)
def _with_rounded_distances(kind: Any) -> type:
    """A subclass of the kernel's class that takes `covar_dist` from `_RoundedDistances`.

    That base stands just above `Kernel`, so that a subclass's own `covar_dist` still comes first.
    """
    return kind if issubclass(kind, _RoundedDistances) else type(kind.__name__, (kind, _RoundedDistances), {})


def _round_distances(twin: Kernel, rounding: float) -> None:
    for module in twin.modules():
        if isinstance(module, Kernel):
            module.__class__ = _with_rounded_distances(cast(Any, type(module)))
            vars(module)["_rounding"] = rounding
