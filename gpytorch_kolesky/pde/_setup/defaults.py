"""Each field's prior: the user's kernel as it is, or a kernel and a trend that fit the problem."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy import ndarray

from ..._kernels.layout import metric_of, outputs_per_input
from ..._kernels.structure import active_axes, radial_smoothness, require_smoothness, summands
from ..._sparsity.options import as_sparsity
from ..._sparsity.tree import build_tree
from .._geometry import Domain, Part
from .._prior.cloud import local_spacings
from .._prior.field import Field
from .._prior.kernels import (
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
from .._prior.metric import equation_metric, natural_metric
from .._problem.blocks import INSIDE
from .._solver.system import Evaluation, System
from .collocation import Unknowns

_CLEAR = 0.7  # of the lengthscale at which a kernel begins to blur
_SHORTER = 2  # the factor of each further retreat
_ON_A_LINE = 50  # spacings. There exact factors bear a long kernel, under which a thin layer sags far less
_FEW = 8  # points; so few inside say nothing of the spacing


class Refinement(NamedTuple):
    """What the priors need to know of points that the solver laid on domains. They are alike along all axes.

    Attributes:
        spacing: which is even.
        places: by condition, its domain or part; None for given points.
        domains: of a system's fields.
        check: raises if a system's conditions do not suit their places.
        balanced: (m, 3) or empty, the points of inward edges around which stencils give way to balances.
    """

    spacing: float
    places: Sequence[Domain | Part | None]
    domains: Callable[[System], list[Domain | None]]
    check: Callable[[System], None]
    balanced: ndarray


def operator_sizes(system: System, evaluation: Evaluation) -> list[ndarray]:
    """By field, (outputs of the inner blocks, partials): the mean sizes of the equation's coefficients."""
    slopes, _ = system.slopes(evaluation)
    system.require_sound(evaluation, slopes)
    is_inside = np.repeat([block.stage == INSIDE for block in system.blocks], system.outputs)
    coefficients = system.space.coefficients(system.jacobian(slopes))
    return [system.means(np.abs(own))[is_inside] for own in coefficients]


def metric_for(system: System, unknowns: Unknowns, sizes: list[ndarray], *, is_isotropic: bool) -> ndarray:
    """That of the user's kernels, if there are any."""
    space, dim = system.space, system.space.points.shape[1]
    if given := [each for each in unknowns.kernels if isinstance(each, Kernel)]:
        for field, kernel in zip(space.fields, unknowns.kernels, strict=True):
            if isinstance(kernel, Kernel):
                _require_suitable(frozen(kernel), field, space.points)
        metric = np.max([metric_of(each, dim) for each in given], 0)
        return np.where(metric > 0, metric, 1.0)
    if is_isotropic:
        return np.ones(dim)

    def operators() -> Iterator:
        for field, own in zip(space.fields, sizes, strict=True):
            yield from ((row, field.partials) for row in own)

    # The equation's points, of the field that has most: observations and other parts may lie otherwise.
    own = max((_inner_points(system, number) for number in range(len(space.fields))), key=len)
    return natural_metric(own, equation_metric(operators(), dim))


def with_priors(
    system: System,
    unknowns: Unknowns,
    sparsity: Any,
    sizes: list[ndarray],
    metric: ndarray,
    retreat: int,
    refinement: Refinement | None,
) -> System:
    """`retreat` counts the defaults that have failed. The first blurs no detail, and later ones are ever
    easier on pCG."""
    space, fields = system.space, []
    order = max(len(partial) for field in space.fields for partial in field.partials)
    domains = refinement.domains(system) if refinement else [None] * len(space.fields)
    reaches = []
    for field, own in zip(space.fields, sizes, strict=True):
        in_metric = own * [metric[list(partial)].prod() for partial in field.partials]
        reaches += [
            reach_of(row, np.array([len(partial) for partial in field.partials])) for row in in_metric
        ]
    for number, (field, kernel) in enumerate(zip(space.fields, unknowns.kernels, strict=True)):
        if isinstance(kernel, Kernel):
            field = replace(field, kernel=checked(kernel, space.points))
        elif kernel is None:
            width = float(np.ptp(space.points[space.points_of(number)] * metric, axis=0).max()) or 1.0
            inner = _inner_points(system, number)
            spacing = float(np.median(local_spacings(build_tree((inner - inner[0]) * metric))))
            spacing = refinement.spacing if refinement else spacing
            nu = default_smoothness(order, is_cautious=retreat > 1 or bool(system.noise.any()))
            length = default_lengthscale(order, width, spacing, max(reaches, default=width))
            if refinement and len(metric) == 1:
                length = max(length, min(_ON_A_LINE * spacing, width))
            if retreat:
                length = min(length, _CLEAR * discerning_lengthscale(nu, spacing)) / _SHORTER ** max(
                    retreat - 1, 0
                )
            degree = default_degree(system.orders[number])
            field = replace(field, kernel=radial_kernel(nu, length / metric), degree=degree)
        fields.append(replace(field, domain=domains[number]))
    kernels = (part for field in fields if not field.is_constant for part in field.kernel.modules())
    smoothest = max(radial_smoothness(part) or 0.0 for part in kernels)
    default = default_sparsity(len(metric), smoothest, 0 if refinement else len(space.points))
    return replace(
        system, space=replace(space, fields=tuple(fields), sparsity=as_sparsity(sparsity, default))
    )


def _inner_points(system: System, number: int) -> ndarray:
    space, own = system.space, system.space.points_of(number)
    inner = own[space.stages[own] == INSIDE]
    return space.points[inner if len(inner) > _FEW else own]


def _require_suitable(kernel: Kernel, field: Field, points: ndarray) -> None:
    if kernel.batch_shape or outputs_per_input(kernel, torch.from_numpy(points[:1])) != 1:
        raise ValueError(
            "A field's kernel must have no batch shape and one output. For several fields pass a dict."
        )
    axes = active_axes(kernel, tuple(range(points.shape[1])))
    require_smoothness(kernel, axes, field.partials)
    list(summands(kernel, axes))  # checks ard_num_dims
