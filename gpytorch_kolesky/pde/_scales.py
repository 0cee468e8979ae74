"""Fitting the default kernels to the scales of a problem."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._sparsity.tree import build_tree
from ._collocation import Collocation, field_kernels
from ._conditions import INSIDE
from ._defaults import default_kernel, local_spacings, reach_of
from ._equations import Equations
from ._linearized import coefficients_of
from ._space import frozen


@torch.no_grad()
def with_default_kernels(equations: Equations, kernel: Any, latent: Tensor) -> Collocation:
    """The collocation, with a lengthscale for each field that was given no kernel."""
    collocation, space, given = equations.collocation, equations.space, field_kernels(kernel)[1]
    if all(each is not None for each in given):
        return collocation
    evaluation = equations.evaluate(latent)
    jacobian = equations.jacobian(equations.slopes(evaluation)[0])
    stages = [block.stage for block in equations.blocks]
    stage_of_piece = np.repeat(stages, [residuals.numel() for residuals in evaluation.residuals])
    by_field = coefficients_of(space, jacobian[stage_of_piece == max(stages)])
    reach = max(reach_of(own, field.partials) for own, field in zip(by_field, space.fields, strict=True))
    inner = space.points[space.stages == INSIDE]
    spacing = float(np.median(local_spacings(build_tree(inner)))) if len(inner) > 8 else space.spacing
    order = max(len(partial) for field in space.fields for partial in field.partials)
    default = frozen(default_kernel(order, space.width, spacing, reach if INSIDE in stages else space.width))
    fields = (
        field if own is not None else replace(field, kernel=default)
        for field, own in zip(space.fields, given, strict=True)
    )
    return replace(collocation, space=replace(space, fields=tuple(fields)))
