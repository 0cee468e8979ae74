"""Each field's prior: the user's kernel as it is, or a kernel and a trend that fit the problem."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy import ndarray

from ...._kernels.layout import metric_of, outputs_per_input
from ...._kernels.structure import active_axes, radial_smoothness, require_smoothness, summands
from ...._sparsity.options import as_sparsity
from ...._sparsity.tree import build_tree
from ..._problem.blocks import INSIDE
from ..._problem.collocation.cloud import local_spacings
from ..._problem.collocation.metric import equation_metric, natural_metric
from ..._problem.collocation.rows import FieldRows
from ..._problem.collocation.system import Evaluation, System
from ..._problem.fields import Unknowns
from .kernels import (
    checked,
    default_degree,
    default_lengthscale,
    default_smoothness,
    default_sparsity,
    discerning_lengthscale,
    frozen,
    radial_kernel,
    reach_of,
)
from .space import FieldPrior, GaussianSpace

_CLEAR = 0.7  # of the lengthscale at which a kernel begins to blur
_SHORTER = 2  # the factor of each further retreat
_ON_A_LINE = 50  # spacings. There exact factors bear a long kernel, under which a thin layer sags far less
_FEW = 8  # points; so few inside say nothing of the spacing


def operator_sizes(system: System, evaluation: Evaluation) -> list[ndarray]:
    """By field, (outputs of the inner blocks, partials): the mean sizes of the equation's coefficients."""
    slopes, _ = system.slopes(evaluation)
    system.require_sound(evaluation, slopes)
    is_inside = np.repeat([block.stage == INSIDE for block in system.blocks], system.outputs)
    coefficients = system.space.coefficients(system.jacobian(slopes))
    return [system.means(np.abs(own))[is_inside] for own in coefficients]


def metric_for(system: System, unknowns: Unknowns, sizes: list[ndarray], *, is_laid: bool) -> ndarray:
    """(d,): the weight of each axis. It is that of the user's kernels if there are any, and otherwise the
    one under which the points are even."""
    space, dim = system.space, system.space.points.shape[1]
    if given := [each for each in unknowns.kernels if isinstance(each, Kernel)]:
        for field, kernel in zip(space.fields, unknowns.kernels, strict=True):
            if isinstance(kernel, Kernel):
                _require_suitable(frozen(kernel), field, space.points)
        metric = np.max([metric_of(each, dim) for each in given], 0)
        return np.where(metric > 0, metric, 1.0)
    if is_laid:
        return space.metric

    def operators() -> Iterator:
        for field, own in zip(space.fields, sizes, strict=True):
            yield from ((row, field.partials) for row in own)

    # The equation's points, of the field that has most: observations and other parts may lie otherwise.
    own = max((_inner_points(system, number) for number in range(len(space.fields))), key=len)
    return natural_metric(own, equation_metric(operators(), dim))


def default_priors(
    system: System,
    unknowns: Unknowns,
    sparsity: Any,
    sizes: list[ndarray],
    metric: ndarray,
    retreat: int,
    even_spacing: float | None,
) -> GaussianSpace:
    """The system's latent rows under the user's kernels, and under default ones for the other fields.

    Args:
        sizes: from `operator_sizes`.
        metric: from `metric_for`.
        retreat: how many defaults have failed. The first retreat blurs no detail, and later ones are ever
            easier on pCG.
        even_spacing: of the points, if the solver laid them.
    """
    space, priors = system.space, []
    order = max(len(partial) for field in space.fields for partial in field.partials)
    reaches = []
    for field, own in zip(space.fields, sizes, strict=True):
        in_metric = own * [metric[list(partial)].prod() for partial in field.partials]
        reaches += [
            reach_of(row, np.array([len(partial) for partial in field.partials])) for row in in_metric
        ]
    for number, kernel in enumerate(unknowns.kernels):
        if isinstance(kernel, Kernel):
            priors.append(FieldPrior(checked(kernel, space.points)))
        elif kernel is None:
            width = float(np.ptp(space.points[space.points_of(number)] * metric, axis=0).max()) or 1.0
            inner = _inner_points(system, number)
            spacing = float(np.median(local_spacings(build_tree((inner - inner[0]) * metric))))
            spacing = even_spacing or spacing
            nu = default_smoothness(order, is_cautious=retreat > 1 or bool(system.noise.any()))
            length = default_lengthscale(order, width, spacing, max(reaches, default=width))
            if even_spacing and len(metric) == 1:
                length = max(length, min(_ON_A_LINE * spacing, width))
            if retreat:
                length = min(length, _CLEAR * discerning_lengthscale(nu, spacing)) / _SHORTER ** max(
                    retreat - 1, 0
                )
            priors.append(
                FieldPrior(radial_kernel(nu, length / metric), default_degree(system.orders[number]))
            )
        else:  # A Constant has one row, so only its kernel's unit variance matters.
            priors.append(FieldPrior(radial_kernel(np.inf, 1.0), degree=0))
    varying = (prior for prior, rows in zip(priors, space.fields, strict=True) if not rows.is_constant)
    kernels = (part for prior in varying for part in prior.kernel.modules())
    smoothest = max(radial_smoothness(part) or 0.0 for part in kernels)
    default = default_sparsity(len(metric), smoothest, 0 if even_spacing else len(space.points))
    return GaussianSpace.on(space, priors, as_sparsity(sparsity, default))


def _inner_points(system: System, number: int) -> ndarray:
    space, own = system.space, system.space.points_of(number)
    inner = own[space.stages[own] == INSIDE]
    return space.points[inner if len(inner) > _FEW else own]


def _require_suitable(kernel: Kernel, field: FieldRows, points: ndarray) -> None:
    if kernel.batch_shape or outputs_per_input(kernel, torch.from_numpy(points[:1])) != 1:
        raise ValueError(
            "A field's kernel must have no batch shape and one output. For several fields pass a dict."
        )
    axes = active_axes(kernel, tuple(range(points.shape[1])))
    require_smoothness(kernel, axes, field.partials)
    list(summands(kernel, axes))  # checks ard_num_dims
