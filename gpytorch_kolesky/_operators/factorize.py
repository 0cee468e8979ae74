"""From a kernel and points to the sparse factor."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import as_points, as_real, require_finite
from .._errors import warn
from .._factor.covariance import centre_of, covariance_of
from .._factor.reading import read_kernel
from .._factor.sparse_cholesky import Factor
from .._gradients import refuse_transforms
from .._kernels.layout import layout_of, metric_of, outputs_per_input
from .._kernels.structure import called, evaluates_lazily, pick, require_kernel
from .._sparsity.drift import STALE, ScaledPoints
from .._sparsity.options import Neighbors, Sparsity, as_sparsity
from .._sparsity.plan import Plan, plan_rows
from .batches import distinct_shape
from .inverse_cholesky import InverseCholeskyLinearOperator
from .vecchia import VecchiaLinearOperator


def factorize(
    kernel: Kernel, x: Any, *, noise: Any = 0.0, sparsity: Sparsity | Plan | tuple[Plan, ...] | None = None
) -> VecchiaLinearOperator:
    """Approximate `kernel(x) + noise·I` by a sparse inverse-Cholesky factor, in near-linear time.

    The result is differentiable in the kernel's parameters, the noise and the points. It is computed in
    float64, and has the dtype of `x`.

    Args:
        kernel: any GPyTorch kernel.
        x: its inputs, (..., n, d).
        noise: a variance: a number, or a tensor that broadcasts to (..., rows).
        sparsity: `Neighbors(count)`, `Radius(rho)`, or the `plan` of an earlier result on the same
            points. The default is `Neighbors(30)`.
    """
    refuse_transforms()
    require_kernel(kernel)
    x = as_points(x, batched=True)
    kernel, axes = called(kernel, tuple(range(x.shape[-1])), is_lazy=evaluates_lazily())
    x = x[..., list(axes)]
    kernel, fault = read_kernel(kernel, x)
    rows = x.shape[-2] * outputs_per_input(kernel, x)
    noise = as_real(noise, "noise").to(x.device, torch.float64)
    require_noise(noise)
    try:
        batch = torch.broadcast_shapes(x.shape[:-2], kernel.batch_shape, noise.shape[:-1])
        noise = noise.expand(*batch, rows)
    except RuntimeError as error:
        raise ValueError(
            f"Shapes do not match: x is {tuple(x.shape)}, the kernel's batch {tuple(kernel.batch_shape)} and "
            f"the noise {tuple(noise.shape)}. The noise must broadcast to (..., {rows})."
        ) from error

    plans, factors = _plans_for(kernel, x, batch, sparsity), []
    for member in np.ndindex(*batch):
        points = pick(x, member, 2)
        covariance = covariance_of(kernel, points, centre=centre_of(points), member=member)
        factors.append(Factor.of(covariance, plans.item(member), noise[member]))
    if fault is not None:
        warn(f"The factor is made of small blocks, which may not be those of the kernel's matrix: {fault}.")
    return VecchiaLinearOperator(InverseCholeskyLinearOperator._of(factors, batch, x.dtype), dtype=x.dtype)


def require_noise(noise: Tensor) -> None:
    require_finite(noise, "The noise")
    if (noise < 0).any():
        raise ValueError(f"The noise is a variance and cannot be negative, but is {noise.detach().min():g}.")


def _plans_for(kernel: Kernel, x: Tensor, batch: torch.Size, sparsity: Any) -> np.ndarray:
    """A plan for each member of the batch."""
    if not isinstance(sparsity, Plan | dict | tuple):
        sparsity, shape = as_sparsity(sparsity, Neighbors()), distinct_shape((x, 2))
        plans = [
            replace(plan_rows(layout_of(kernel, x[member]), sparsity), made_for=_places(kernel, x[member]))
            for member in np.ndindex(*shape)
        ]
        return np.broadcast_to(np.fromiter(plans, object).reshape(shape), batch)
    is_one = not isinstance(sparsity, tuple)
    plans = [Plan.of(each) for each in (sparsity if isinstance(sparsity, tuple) else [sparsity])]
    if not is_one and len(plans) != batch.numel():
        raise ValueError(f"There are {len(plans)} plans for a batch of shape {tuple(batch)}.")
    given = np.broadcast_to(np.fromiter(plans, object).reshape(() if is_one else batch), batch)
    if any(
        _has_moved(given.item(member), _places(kernel, pick(x, member, 2))) for member in np.ndindex(*batch)
    ):
        warn(
            "The plan was made for other points, so its neighbors are not those of these points and the "
            "factor may be far from the kernel's. Pass a Neighbors or a Radius as sparsity to make a new "
            "plan."
        )
    return given


def _places(kernel: Kernel, x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()[:, metric_of(kernel, x.shape[-1]) > 0]


def _has_moved(plan: Plan, places: np.ndarray) -> bool:
    before = plan.made_for
    if before is None or len(before) != len(places) or np.array_equal(before, places):
        return False  # other numbers of rows are refused later
    if before.shape != places.shape:
        return True
    # Each axis in its own units, since new lengthscales may come with a plan.
    old, new = (ScaledPoints(each, 1 / np.maximum(np.ptp(each, axis=0), 1e-300)) for each in (before, places))
    return old.drift(new) > STALE
