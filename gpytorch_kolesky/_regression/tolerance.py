"""How tightly to solve for a posterior variance."""

import numpy as np
import torch
from torch import Tensor

from .._factor.pcg import LinearMap

_RELATIVE_ERROR = 0.01  # of the smallest variance that there can be
_POWER_ITERATIONS = 3  # only the eigenvalue's magnitude matters


@torch.no_grad()
def variance_tolerance(multiply: LinearMap, noise: Tensor, tightest: float, loosest: float) -> float:
    """The relative residual, between the two limits, at which posterior variances err by 1% at most.

    `multiply` applies K + noise, and `noise` is a column. A solve to the tolerance t adds about t² of the
    *prior* variance. The posterior variance can be as little as 1/λ of that, where λ is the largest
    eigenvalue of (K + noise) / noise.
    """
    if not (noise > 0).all():
        return tightest
    scale = noise.rsqrt()
    vector = torch.as_tensor(1 + np.random.default_rng(0).standard_normal(noise.shape), device=noise.device)
    for _ in range(_POWER_ITERATIONS):
        vector = scale * multiply(scale * vector / vector.norm())
    return min(loosest, max(tightest, float(_RELATIVE_ERROR / vector.norm()) ** 0.5))
