"""Reading a user's kernel into a twin that the factor can evaluate, and checking it against the kernel.

The factor sees a kernel through many small blocks, from compiled formulas or from batched calls. Both ways
assume something of the kernel, so each is tried on a few rows beside the kernel's own matrix.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._errors import NotFiniteError, warn
from .._gradients import refuse_transforms
from .._kernels.bound import BoundKernel, outside_tensors
from .._kernels.layout import outputs_per_input
from .._kernels.structure import in_float64, make_opaque, pick, warm_up, with_parameters
from .covariance import centre_of, compiled_rows, dense_forward
from .product import kernel_matrix

_PAIRS = 3  # of near rows: far ones alone could all have covariance zero
_SEARCHED = 2048  # rows, for those pairs
# Relative to the standard deviations. GPyTorch expands squared distances, which keeps half of the digits.
_AGREEMENT = 1e-5


class Checked(NamedTuple):
    """A kernel's twin, and the result of its check."""

    twin: Kernel  # in float64, with copies of all tensors; its `parameters()` carry every gradient
    fault: str | None  # why the twin's blocks are not the kernel's, if they are not


def read_kernel(kernel: Kernel, x: Tensor, arguments: Mapping[str, Any] | None = None) -> Checked:
    """A float64 copy of the kernel for the factor to evaluate, checked on a few of the points x, (..., n, d).

    The check is against `kernel.forward(x, x, **arguments)`.
    """
    refuse_transforms()
    wants_graph, arguments = torch.is_grad_enabled(), arguments or {}
    # What is read may be cached, and must then serve calls that want gradients.
    with torch.inference_mode(False), torch.set_grad_enabled(wants_graph):
        rows = _few_rows(x)
        twin = in_float64(kernel, copy=True)
        with torch.no_grad():
            is_known = compiled_rows(twin, rows, centre_of(rows), (0,) * len(twin.batch_shape)) is not None
        if is_known:
            try:
                sample = _own_matrix(twin, rows, arguments)
                if not sample.requires_grad and _compiles_to(sample, twin, rows):
                    return Checked(twin, None)
            except NotFiniteError:
                raise
            except (RuntimeError, TypeError, ValueError):  # the evaluation below meets it again
                pass
        warm_up(kernel, rows)
        twin = in_float64(kernel, copy=True)
        if is_known:
            make_opaque(twin)
        try:
            return _evaluated(twin, rows, arguments)
        except NotFiniteError:
            raise
        except Exception as error:  # a user's code may raise anything
            return Checked(twin, f"it fails on a few of the rows, in float64 ({error!r})")


def fingerprint(twin: Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """The kernel's matrix between a few of the points x1 and x2, by which to tell that it has changed."""
    return dense_forward(twin, _few_rows(x1), _few_rows(x2))


def _few_rows(x: Tensor) -> Tensor:
    """(2·_PAIRS, d), in float64: some of the points, and then a near neighbour of each."""
    x = x.detach()[(0,) * (x.dim() - 2)]
    x = x[:: max(1, len(x) // _SEARCHED)].double().nan_to_num(0.0, 0.0, 0.0)
    centres = x[torch.arange(_PAIRS, device=x.device) * len(x) // _PAIRS]
    distances = (centres[:, None] - x).abs().sum(-1)
    return torch.cat([centres, x[distances.masked_fill(distances == 0, torch.inf).argmin(1)]])


def _own_matrix(twin: Kernel, rows: Tensor, arguments: Mapping[str, Any]) -> Tensor:
    """The kernel's matrix on these points, which must be finite.

    It requires a gradient only if a tensor that is not among the twin's parameters does.
    """
    with torch.enable_grad():
        matrix = dense_forward(_detached(twin), rows, rows, **arguments)
    if not torch.isfinite(matrix).all():
        raise NotFiniteError(
            "The kernel's values are NaN or infinite: a lengthscale or scale is NaN, infinite or zero. If an "
            "optimizer did this, lower its learning rate or constrain the parameter."
        )
    return matrix


def _detached(twin: Kernel) -> Kernel:
    return with_parameters(twin, [parameter.detach() for parameter in twin.parameters()])


def _agree(ours: Tensor, own: Tensor, rows: Any = slice(None), columns: Any = slice(None)) -> bool:
    """Whether `ours` is that block of the square matrix `own`."""
    deviations = own.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    allowed = _AGREEMENT * deviations[..., rows, None] * deviations[..., None, columns]
    block = own[..., rows, columns]
    return ours.shape == block.shape and bool(((ours - block).abs() <= allowed + 1e-150).all())


@torch.no_grad()
def _compiles_to(sample: Tensor, twin: Kernel, rows: Tensor) -> bool:
    """Whether the compiled loops give the matrix `sample` on these points, for every member of the batch."""
    for member in np.ndindex(*twin.batch_shape):
        covariance = compiled_rows(twin, rows, centre_of(rows), member)
        if covariance is None or not _agree(kernel_matrix(covariance, covariance), pick(sample, member, 2)):
            return False
    return True


def _evaluated(twin: Kernel, rows: Tensor, arguments: Mapping[str, Any]) -> Checked:
    """The check of a kernel that torch must evaluate: in batches of blocks, or else one block at a time."""
    with torch.no_grad():
        outside = outside_tensors(_detached(twin), rows, arguments)
    bound = BoundKernel(twin, arguments, outside, takes_batches=True) if arguments or outside else twin
    sample = _own_matrix(bound, rows, {})
    if sample.requires_grad:
        return Checked(twin, "it reads a tensor with a gradient in a way that cannot be followed")
    if _has_blocks_of(sample, bound, rows):
        return Checked(bound, None)
    bound = BoundKernel(twin, arguments, outside, takes_batches=False)
    if twin.batch_shape or not _has_blocks_of(sample, bound, rows):
        return Checked(twin, "its value for two points is random, or depends on the other points")
    warn(
        f"{type(twin).__name__} is evaluated on one block at a time, which is slow. Let its `forward` take "
        "batches of points, (..., n, d).",
        PerformanceWarning,
    )
    return Checked(bound, None)


@torch.no_grad()
def _has_blocks_of(sample: Tensor, twin: Kernel, rows: Tensor) -> bool:
    """Whether one batched call gives two blocks of the sample, of which each crosses its diagonal."""
    outputs, size = outputs_per_input(twin, rows), len(rows)
    blocks = [(slice(0, 2), slice(0, size - 1)), (slice(size - 2, size), slice(1, size))]
    spread = (slice(None), *(None,) * len(twin.batch_shape))
    x1, x2 = (torch.stack([rows[block[side]] for block in blocks])[spread] for side in (0, 1))
    try:
        matrices = dense_forward(_detached(twin), x1, x2)
    except Exception:  # code for one set of points may raise anything on a batch
        return False
    return len(matrices) == len(blocks) and all(
        _agree(
            matrix,
            sample.expand(*matrix.shape[:-2], -1, -1),
            *(slice(outputs * s.start, outputs * s.stop) for s in block),
        )
        for matrix, block in zip(matrices, blocks, strict=True)
    )
