"""The scales of the default priors: how large each field is, in its own units.

A field's scale weighs it against the other fields and against noise. It should be the field's own variation.
Where that is not known yet, or vanishes, the equations supply a size: the one at which the field's terms
would match the others'.
"""

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..._problem.collocation.influence import Influence
from ..._problem.collocation.system import System
from .space import GaussianSpace

_NO_DATA = 1e-9  # of that size: boundary values such as sin π, which say nothing of a field
# The factor by which a scale may be off. Without noise it changes only the discretization's error.
_EXACT_SLACK, _NOISY_SLACK = 6.0, 2.0


def first_scales(
    system: System, space: GaussianSpace, influence: Influence, latent: Tensor, residuals: Tensor
) -> ndarray:
    """(fields,): the scales before any solve, from the starting guess and the residuals there, which are
    the data."""
    data = system.means(residuals.detach().abs().numpy())
    sizes = np.maximum(space.sizes(latent), influence.of_single_fields(np.maximum(data, influence.noise)))
    kinds = influence.is_inside | (np.count_nonzero(influence.of_fields, axis=1) > 1)
    least = np.maximum(_NO_DATA * influence.matching(sizes, kinds, data), 2 * space.roundings(latent))
    sizes = np.where(sizes > least, sizes, 0.0)
    for _ in space.fields:
        sizes = np.where(sizes > 0, sizes, influence.matching(sizes, kinds, data))
    wanted = _wanted(space, influence, sizes)
    if (noise := influence.of_single_fields(influence.noise)).any():
        # Powers of two times the noise, so that a small change of the data leaves the prior as it is.
        observed = int(noise.argmax())
        ratio = wanted[observed] / noise[observed]
        wanted = np.where(_is_scaled(space), wanted * _power_of_two(ratio) / ratio, wanted)
    return wanted


def revised_scales(space: GaussianSpace, influence: Influence, sizes: ndarray) -> ndarray | None:
    """(fields,): the scales for fields of these sizes; None if the space's own are near enough."""
    ratios, has_noise = _wanted(space, influence, sizes) / space.scales, influence.noise.any()
    common = 1.0 if has_noise or not _is_scaled(space).all() else np.sqrt(ratios.max() * ratios.min())
    if np.abs(np.log(ratios / common)).max() <= np.log(_NOISY_SLACK if has_noise else _EXACT_SLACK):
        return None
    return space.scales * _power_of_two(ratios)


def balanced_scales(space: GaussianSpace, influence: Influence, sizes: ndarray) -> ndarray | None:
    """As `revised_scales`, for a step that is too long to take: only the ratios of its sizes mean
    anything."""
    if (
        influence.noise.any()
        or not _is_scaled(space).all()
        or (revised := revised_scales(space, influence, sizes)) is None
    ):
        return None
    return revised / (revised / space.scales).min()


def needs_scales(space: GaussianSpace, has_noise: bool) -> bool:
    """Whether the default priors' scales change the solution. With one field and no noise they cancel."""
    return bool(_is_scaled(space).any() and (len(space.fields) > 1 or has_noise))


def in_own_units(space: GaussianSpace, latent: Tensor, noise: ndarray) -> GaussianSpace:
    """The space rescaled so that variances have the fields' units. Without noise a factor common to all
    scales changes no mean, so it is chosen to make the largest field one standard deviation."""
    if noise.any() or not _is_scaled(space).all():
        return space
    return space.rescaled(space.scales * (space.amplitude(latent) or 1.0))


def _wanted(space: GaussianSpace, influence: Influence, sizes: ndarray) -> ndarray:
    sizes = np.maximum(sizes, influence.of_single_fields(influence.noise))
    sizes = np.maximum(sizes, influence.least_sizes(sizes))
    is_given = ~_is_scaled(space) & (sizes > 0)
    if is_given.any() and not influence.noise.any():  # keep in proportion with the user's kernels
        sizes = sizes * np.exp(np.log(space.deviations[is_given] / sizes[is_given]).mean())
    return np.where(_is_scaled(space) & (sizes > 0) & np.isfinite(sizes), sizes, space.scales)


def _is_scaled(space: GaussianSpace) -> ndarray:
    return np.array([prior.degree is not None for prior in space.priors])


def _power_of_two(ratio: ndarray) -> ndarray:
    return np.exp2(np.round(np.log2(ratio)))
