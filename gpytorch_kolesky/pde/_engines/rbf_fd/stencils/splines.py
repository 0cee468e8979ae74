"""Kriging in small patches, under the polyharmonic kernel rᵐ and a polynomial trend.

That is a Matérn kernel of infinite lengthscale. It has no scale, so it suits any spacing.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....._differential import Partial
from .loops import fill_matrices

# The precision of the trend's coefficients, by degree. Across a thin wall the points cannot fix them all.
_PRECISIONS = (0.0, 0.0, 1e-12, 1e-8)
_TINY = 1e-60  # a squared distance at which the kernel's derivatives vanish, and yet can be evaluated


class Spline(NamedTuple):
    """The kernel's odd power m, the trend's degree, and the number of points in a patch."""

    power: int
    degree: int
    size: int


TIGHT = (Spline(3, 2, 5), Spline(3, 2, 13), Spline(3, 2, 19))  # by dimension: the least for quadratics


class Patches(NamedTuple):
    """b patches of up to k unknowns, each in a ball of radius 1 around its centre.

    Attributes:
        x: (b, k, d).
        weights: (b, k, 1 + d), of the value and the gradient there. Both are zero for padding.
    """

    x: Tensor
    weights: Tensor

    def take(self, chosen: np.ndarray) -> "Patches":
        return Patches(self.x[chosen], self.weights[chosen])


def kriging_matrices(spline: Spline, patches: Patches) -> Tensor:
    """(b, k + terms, k + terms): the unknowns' generalized covariance, bordered by the trend."""
    (count, size, dim), exponents = patches.x.shape, _exponents(patches.x.shape[2], spline.degree)
    matrices = patches.x.new_zeros(count, size + len(exponents), size + len(exponents))
    scratch = np.empty((dim, spline.degree + 2))
    fill_matrices(
        patches.x.numpy(), patches.weights.numpy(), spline.power, exponents, scratch, matrices.numpy()
    )
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    diagonal[:, :size] += ~patches.weights.any(2)
    diagonal[:, size:] = -torch.from_numpy(np.take(_PRECISIONS, exponents.sum(1), mode="clip"))
    return matrices


def covariances(spline: Spline, patches: Patches, at: Tensor, partial: Partial) -> Tensor:
    """(b, k + terms): of a derivative at one point (b, d) of each patch with its unknowns, then its trend."""
    offsets, dim, has_slopes = at[:, None] - patches.x, at.shape[1], bool(patches.weights[..., 1:].any())
    profile = _profile(offsets.square().sum(2), spline.power, len(partial) + has_slopes)
    kernel = patches.weights[..., 0] * _derivative(offsets, profile, partial)
    for axis in range(dim * has_slopes):
        kernel = kernel - patches.weights[..., 1 + axis] * _derivative(offsets, profile, (*partial, axis))
    return torch.cat([kernel, _monomials(at, _exponents(dim, spline.degree), partial)], 1)


def _profile(squares: Tensor, power: int, order: int) -> list[Tensor]:
    """±rᵐ, with the sign that makes it a covariance, and its derivatives by r²/2 up to this order."""
    squares = squares.clamp_min(_TINY)
    found = [(-1) ** (power // 2 + 1) * squares.sqrt() * squares ** (power // 2)]
    for done in range(order):
        found.append((power - 2 * done) * found[-1] / squares)
    return found


def _derivative(x: Tensor, profile: list[Tensor], partial: Partial) -> Tensor:
    """Of g(|x|²/2). Each pair of derivatives along one axis may act on g and then on the factor x."""
    orders, result = {axis: partial.count(axis) for axis in partial}, torch.zeros_like(profile[0])
    for pairs in itertools.product(*(range(order // 2 + 1) for order in orders.values())):
        term = profile[len(partial) - sum(pairs)]
        for (axis, order), k in zip(orders.items(), pairs, strict=True):
            ways = math.perm(order, 2 * k) / (math.factorial(k) * 2**k)
            term = ways * term * x[..., axis] ** (order - 2 * k)
        result = result + term
    return result


@functools.cache
def _exponents(dim: int, degree: int) -> np.ndarray:
    return np.array(
        [each for each in itertools.product(range(degree + 1), repeat=dim) if sum(each) <= degree]
    )


def _monomials(x: Tensor, exponents: np.ndarray, partial: Partial) -> Tensor:
    """(..., terms): a derivative of each at x, (..., d)."""
    powers = torch.stack([x**power for power in range(exponents.max() + 1)], -1)
    result = x.new_ones(())
    for axis, own in enumerate(exponents.T):
        order = partial.count(axis)
        factors = x.new_tensor([math.perm(power, order) for power in own])
        result = result * factors * powers[..., axis, (own - order).clip(0)]
    return result
