"""The posterior through noise-free latent rows: one solve with all the data, then interpolation."""

import functools

import torch
from torch import Tensor

from ..._factor.pcg import LinearMap
from ..._factor.remainder import Remainder
from ..._factor.sparse_cholesky import Factor
from ..._posterior.conditioning import Conditioning, Preconditioner, Prior
from ..._posterior.interpolation import LEAST_NOISE, Interpolator
from ..._posterior.uncertainty import Uncertainty, interpolate
from ..._sparsity.options import Neighbors, Sparsity, widened
from ..._sparsity.plan import plan_rows
from ..neighbours.repeats import Merged
from ..tolerance import variance_tolerance
from .latent_check import LatentCheck
from .latent_rows import LATENT_NOISE, Latent, latent_rows
from .query import query_of
from .tiles import Tiles

# Relative residuals. A variance errs by the square of its own, which tightens as the noise falls.
_MEAN_TOLERANCE, _VARIANCE_TOLERANCES = 1e-6, (1e-7, 1e-4)
_FEW_SOLVES = 2**20  # new rows times data; up to here a solve for each row costs less than checking tiles
_REMEDY = "Use more neighbors, a rougher kernel or more noise."


class LatentPosterior:
    """The latent rows z have a sparse factor of their noise-free covariance, and the data are z + noise."""

    def __init__(self, data: Merged, targets: Tensor, sparsity: Sparsity, count: int) -> None:
        self._data, self._maker = data, data.problem.maker
        # These factors are built once, and a wider pattern pays for itself in fewer iterations.
        wide = Neighbors(2 * sparsity.count) if isinstance(sparsity, Neighbors) else sparsity
        layout, size = data.layout, len(data.noise)
        latent, latent_layout = latent_rows(self._maker, Latent(data.covariance, layout), data.x)
        latent_noise = (
            torch.nn.functional.pad(LATENT_NOISE * data.noise, (0, len(latent) - size)) + LEAST_NOISE
        )
        latent_plan = plan_rows(latent_layout, wide)

        @torch.no_grad()
        def noisy_precision(level: int) -> LinearMap:
            is_same = level == 0 and len(latent) == size
            plan = latent_plan if is_same else plan_rows(layout, widened(wide, level, layout.points.shape[1]))
            return Factor.of(data.covariance, plan, data.noise).precision

        self._conditioning = Conditioning(
            Prior([Factor.of(latent, latent_plan, latent_noise)]),
            lambda rows: rows[:size],
            lambda weights: torch.nn.functional.pad(weights, (0, 0, 0, len(latent) - size)),
            (1 - LATENT_NOISE) * data.noise[:, None],
            Preconditioner(noisy_precision),
            _REMEDY,
        )
        self._latent = self._conditioning.latent(self._conditioning.weights(targets, _MEAN_TOLERANCE))
        coarse, near = max(1, count // 4), count * (1 if layout.points.shape[1] <= 2 else 2)
        self._interpolator = Interpolator(latent, latent_layout.points, latent_noise, near, coarse)
        noisy = Remainder.of(data.covariance, data.noise)
        self._check = LatentCheck(self._interpolator, self._latent, noisy, targets)

    @torch.no_grad()
    def error_at(self, x: Tensor) -> float:
        """The means' RMS error at these few points, in posterior standard deviations."""
        return self._check.error_at(query_of(self._maker, x))

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        conditioning = self._conditioning
        tolerance = variance_tolerance(conditioning.multiply, conditioning.noise, *_VARIANCE_TOLERANCES)
        return Uncertainty(conditioning, self._interpolator, tolerance)

    @functools.cached_property
    def _tiles(self) -> Tiles:
        with torch.inference_mode(False):
            return Tiles(self._data)

    def mean(self, x: Tensor) -> Tensor:
        return interpolate(self._interpolator, self._latent, query_of(self._maker, x))

    def variance(self, x: Tensor, whole: int) -> Tensor:
        """`whole` counts the rows of the request of which x is a part."""
        query = query_of(self._maker, x)
        tiled = self._tiles.variance(query) if whole * len(self._data.noise) > _FEW_SOLVES else None
        return self._uncertainty.variance(query, whole) if tiled is None else tiled

    def covariance_times(self, x: Tensor, vectors: Tensor) -> Tensor:
        return self._uncertainty.covariance_times(query_of(self._maker, x), vectors)

    def samples(self, x: Tensor, count: int) -> Tensor:
        return self._uncertainty.samples(query_of(self._maker, x), count)
