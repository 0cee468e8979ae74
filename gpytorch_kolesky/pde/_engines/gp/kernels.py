"""The kernel, the trend and the sparsity that a field gets when its author names none."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, RBFKernel
from numpy import ndarray

from ...._factor import nugget
from ...._factor.reading import read_kernel
from ...._kernels.matern import MaternKernel
from ...._kernels.radial import SMOOTHNESSES
from ...._kernels.structure import called, in_float64
from ...._sparsity.options import Radius

_SHORTEST, _LONGEST = 12, 1.5  # a lengthscale's bounds, in spacings and in widths
_GROWTH = 4.5  # times the square root of the number of spacings across the equation's reach
_MANY = 2**16
_DISCERNED = 10 * nugget.FIRST  # of a value's variance


def default_smoothness(order: int, *, is_cautious: bool) -> float:
    """ν, for derivatives up to this order. 9/2 carries fluxes far better than 7/2, which is easier on pCG."""
    if order >= SMOOTHNESSES[-1]:
        raise ValueError(
            f"No default kernel is smooth enough for derivatives of order {order}. Pass an RBFKernel."
        )
    return min(max(order + 1.5, 3.5 if is_cautious else 4.5), SMOOTHNESSES[-1])


def discerning_lengthscale(nu: float, spacing: float) -> float:
    """The longest at which a value is not yet fixed by its neighbours to within the nugget."""
    nu = min(nu, SMOOTHNESSES[-1])
    return math.sqrt(2 * nu) * spacing * _DISCERNED ** (-1 / (2 * nu))


def default_lengthscale(order: int, width: float, spacing: float, reach: float) -> float:
    """The default kernel's lengthscale, for an equation of this order that carries information as far as
    `reach`.

    Under a short lengthscale the solution sags toward its trend between the points, and the sags add up over
    that reach, the more so the higher the order. Under a long one, detail of a few spacings sinks below the
    nugget. The two errors balance at a power of the number of spacings across the reach.
    """
    across = min(width, math.pi * reach) / spacing
    spacings = max(_SHORTEST, _GROWTH * across ** (0.5 if order <= 2 else 0.75))
    return min(spacings * spacing, _LONGEST * width)


def default_degree(order: int) -> int:
    """The degree of a field's trend. A quadratic holds the response to a uniform source; a field that the
    equation does not differentiate gets only a level."""
    return 2 if order else 0


def reach_of(sizes: ndarray, orders: ndarray) -> float:
    """The length below which an operator's highest derivatives outweigh all lower ones, from the sizes of
    its coefficients in the metric and their orders."""
    by_order = {order: sizes[orders == order].sum() for order in set(orders.tolist())}
    by_order = {order: size for order, size in by_order.items() if 0 < size < math.inf}
    top = max(by_order, default=0)
    lengths = [(by_order[top] / size) ** (1 / (top - low)) for low, size in by_order.items() if low < top]
    return min(lengths, default=math.inf if top else 0.0)


def default_sparsity(dim: int, nu: float, count: int = 0) -> Radius:
    """The factors' pattern for `count` points. Smoother kernels screen less, and on many points the
    pattern sets the error."""
    if dim == 2 and nu > 3.5:
        return Radius(4.0 if count < _MANY else 5.0)
    return Radius(6.0 if dim == 1 else 3.0)


def untransformed() -> Positive:
    """A constraint that stores a value as it is, since softplus and its inverse lose digits."""
    return Positive(transform=None)


def radial_kernel(nu: float, lengthscale: Any, **options: Any) -> Kernel:
    """A frozen Matérn kernel with one lengthscale, or one for each axis. An infinite ν gives the RBF
    kernel."""
    lengthscale = torch.tensor(np.atleast_1d(lengthscale), dtype=torch.float64)
    options |= {"ard_num_dims": len(lengthscale) if len(lengthscale) > 1 else None}
    options |= {"lengthscale_constraint": untransformed()}
    kernel = (RBFKernel(**options) if math.isinf(nu) else MaternKernel(nu, **options)).double()
    return frozen(kernel.initialize(raw_lengthscale=lengthscale))


@torch.no_grad()
def checked(kernel: Kernel, points: ndarray) -> Kernel:
    """A user's kernel, frozen, once it is seen to give on a few of the points what calling it gives."""
    inner, axes = called(kernel, tuple(range(points.shape[1])))
    twin, fault = read_kernel(frozen(inner), torch.from_numpy(points[:, list(axes)]))
    if fault is not None:
        raise ValueError(f"A field's kernel cannot be used: {fault}.")
    twin.active_dims = inner.active_dims
    return frozen(twin)


def frozen(kernel: Kernel) -> Kernel:
    """A float64 copy on the CPU that carries no gradient and ignores what later happens to the original."""
    with torch.no_grad():
        return in_float64(kernel, copy=True).cpu()


def agree(a: Kernel, b: Kernel, points: ndarray) -> bool:
    """Whether two frozen kernels give the same covariances, on a few dozen of the points."""
    x = torch.from_numpy(points[:: len(points) // 32 + 1])
    return torch.equal(a(x).to_dense(), b(x).to_dense())
