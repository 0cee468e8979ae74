"""The prior of a series' weights: a Matérn spectrum whose parameters are learned, or the user's kernel."""

import math

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy import ndarray
from scipy.linalg import block_diag
from scipy.special import softmax

from ...._differential import D
from ...._kernels.structure import in_float64
from .series import MARGIN, Cosines

# The hyperpriors are log-normal, and wide enough for the data to overrule. A length is about a third of the
# box, the axes' agree within a factor of two, and ν is between 1 and 12.
_LENGTH, _OF_LENGTH, _OF_ASPECT = 0.3, 1.2, 0.7
_SMOOTHNESS, _OF_SMOOTHNESS = 2.5, 0.8  # of ν − 1
_OF_SCALE = 2.0  # around the scale at which the unknown would explain the readings
_NEGLIGIBLE = 1e-13  # of a kernel's largest variance: rounding
_MOST_NODES = 4096  # of the grid on which a kernel is projected


class Spectrum:
    """Independent weights with Matérn's spectral density, (1 + Σᵢ (ωᵢℓᵢ)²/2ν)^−(ν + d/2), and a flat level.

    The parameters are log σ, log ℓ along each axis that has an extent, in units of that, and log(ν − 1).
    """

    rotation = None

    def __init__(self, basis: Cosines) -> None:
        self._squares = np.square(
            basis.wavenumbers[:, np.array(basis.counts) > 1] * (math.pi / (1 + 2 * MARGIN))
        )
        dim = self._squares.shape[1]
        self.centre = np.log([1.0, *[_LENGTH] * dim, _SMOOTHNESS])
        lengths = _OF_LENGTH**2 + _OF_ASPECT**2 * np.eye(dim)
        self.precision = np.linalg.inv(block_diag(_OF_SCALE**2, lengths, _OF_SMOOTHNESS**2))

    def variances(self, parameters: ndarray) -> ndarray:
        """Of all the terms, which add up to σ². The level's is given as 0."""
        nu, squares = 1 + np.exp(parameters[-1]), self._squares[1:] @ np.exp(2 * parameters[1:-1])
        logs = -(nu + self._squares.shape[1] / 2) * np.log1p(squares / (2 * nu))
        return np.r_[0.0, np.exp(2 * parameters[0]) * softmax(logs).clip(1e-30)]


class Projected:
    """A kernel's covariance of some terms' weights, U diag(variances) Uᵀ. Its one parameter is log σ.

    The kernel is tapered to zero across the margin, so that its series converges fast inside.

    Attributes:
        rotation: U, (terms, terms).
        missed: the kernel's variance that these terms leave out, in the mean over the box.
    """

    centre, precision = np.zeros(1), np.full((1, 1), 1 / (2 * _OF_SCALE) ** 2)

    @torch.no_grad()
    def __init__(self, basis: Cosines, terms: ndarray, kernel: Kernel) -> None:
        counts = np.where(
            np.array(basis.counts) > 1, np.maximum(2 * basis.wavenumbers[terms].max(0) + 2, 12), 1
        )
        counts = np.ceil(counts * min((_MOST_NODES / counts.prod()) ** (1 / (counts > 1).sum()), 1.0)).astype(
            int
        )
        shares = (np.indices(tuple(counts)).reshape(len(counts), -1).T + 0.5) / counts
        inward = np.minimum(shares, 1 - shares) * (1 + 2 * MARGIN) / MARGIN
        taper = torch.from_numpy(np.sin(math.pi / 2 * np.sin(math.pi / 2 * inward.clip(max=1)) ** 2).prod(1))
        x = torch.from_numpy(np.where(counts > 1, basis.box[0] + shares * basis.box[1], basis.bounds[0]))
        values, matrix = basis.at(x, D(), terms), in_float64(kernel, copy=True).cpu()(x).to_dense()
        weighted = values * taper[:, None] / len(x)
        variances, self.rotation = torch.linalg.eigh(weighted.T @ matrix @ weighted)
        self._variances = variances.clamp_min(_NEGLIGIBLE * variances[-1]).numpy()
        missed = matrix.diagonal() - (values @ self.rotation).square() @ variances
        self.missed = float(missed[taper == 1].mean().clamp_min(0))

    def variances(self, parameters: ndarray) -> ndarray:
        return np.exp(2 * parameters[0]) * self._variances
