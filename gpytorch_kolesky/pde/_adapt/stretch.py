"""The coordinates y = x·A in which a problem on domains is about the same in all directions.

Points are laid evenly in y, and stencils and kernels measure distances there.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy import ndarray
from scipy.stats import qmc

from ..._differential import terms_of
from ..._kernels.autodiff import recording
from .._geometry import Domain, Nodes
from .._problem.collocation.system import slopes_of
from .._problem.conditions import Condition
from .._problem.fields import Unknowns

_SAMPLES = 64  # in a domain's bounds
_WORTHWHILE = 3.2  # a ratio of lengths; stencils bear a smaller one, as of conductivities 10:1
_SLENDEREST = 30.0  # a stretched domain's length over its width, which multiplies the first points


def stretch_of(conditions: Sequence[Condition], unknowns: Unknowns) -> ndarray | None:
    """A, (d, d), triangular with determinant 1; or None if x will do.

    It makes Σ Kᵢⱼ∂ᵢ∂ⱼ a Laplacian, for the mean K of the equations that have a second derivative along every
    axis. If there are none, as in space and time, nothing relates the axes' units, and it evens the extents.
    """
    equations = [(own, own._place) for own in conditions if isinstance(own._place, Domain)]
    corners = [corner for _, domain in equations for corner in domain._region.bounds]
    if not corners or len(extents := np.ptp(corners, axis=0)) == 1 or not extents.all():
        return None
    found = [each for own in equations for each in _conductivities(*own, unknowns)]
    if not found:
        is_even = extents.max() < _WORTHWHILE**2 * extents.min()
        return None if is_even else _unimodular(np.diag(1 / extents))
    if not len(tensors := np.concatenate(found)):
        return None
    # Over the extents, in which K has no units, so that it is well scaled.
    sizes, axes = np.linalg.eigh(tensors.mean(0) / np.outer(extents, extents))
    inverse = axes / sizes.clip(sizes[-1] / _SLENDEREST**2) @ axes.T
    stretch = _unimodular(np.linalg.cholesky(inverse) / extents[:, None])
    before, after = (np.median(np.linalg.cond(own)) for own in (tensors, stretch.T @ tensors @ stretch))
    return stretch if before > _WORTHWHILE**2 * after else None


def _unimodular(matrix: ndarray) -> ndarray:
    return matrix / np.linalg.det(matrix) ** (1 / len(matrix))


def _conductivities(condition: Condition, domain: Domain, unknowns: Unknowns) -> Iterator[ndarray]:
    """For each equation and each field that it differentiates twice or more along every axis: |K| over the
    root of its determinant, (m, d, d), at the sampled points where it is regular and of the highest order."""
    (lower, upper), count = domain._region.bounds, len(unknowns.kernels)
    x = lower + (upper - lower) * qmc.Halton(dim := len(lower), seed=0).random(_SAMPLES)
    if not len(x := x[domain.contains(x).numpy()]):
        yield np.zeros((0, dim, dim))
        return
    nodes = Nodes(x, None, np.ones(len(x)), np.zeros(len(x), bool))
    block = condition._on(nodes, None)._block(unknowns.names, [0] * count)
    terms, outputs = block.trace(count)
    with recording():  # at fields that are 1, since a conductivity may vanish at 0
        values = torch.tensor([[term.order == 0] * len(x) for term in terms], dtype=torch.float64)
        residuals = block(count, terms, values.requires_grad_())
        if not residuals.requires_grad:
            return
        slopes = slopes_of(residuals, values).detach().nan_to_num(0.0, 0.0, 0.0).numpy()
    for field in range(count):
        read = [
            (i, *own) for i, t in enumerate(terms) if t.field == field for own in terms_of(t.operator).items()
        ]
        if not all(any(partial.count(axis) > 1 for _, partial, _ in read) for axis in range(dim)):
            continue
        tensors, order = np.zeros((outputs, len(x), dim, dim)), max(len(partial) for _, partial, _ in read)
        for number, partial, weight in read:
            if len(partial) == order == 2:
                tensors[..., partial[0], partial[1]] += weight * slopes[:, number]
        sizes, axes = np.linalg.eigh((tensors + tensors.swapaxes(2, 3)).reshape(-1, dim, dim))
        sizes, axes = np.abs(sizes[sizes.all(1)]), axes[sizes.all(1)]
        yield axes * (sizes / sizes.prod(1, keepdims=True) ** (1 / dim))[:, None] @ axes.mT
