"""A conditioned field at new rows: its mean, and its variance by solves, for measurements of any form."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._factor.covariance import index_on
from .._memory import require_memory
from .._progress import progress_bar
from .._sparsity.plan import inverse_permutation
from .._sparsity.tree import build_tree
from .conditioning import Conditioning
from .interpolation import Interpolation, Interpolator, Query

_ENTRIES_AT_ONCE = 2**22  # 32 MB for each array of a chunk
_COLUMNS_AT_ONCE = (16, 256)  # of a solve: two groups of lanes at the least
# Up to so many latent rows, so many probes. Each costs a solve, and m of them give a variance to about 1/√m.
_PROBES = ((20_000, 512), (200_000, 256), (math.inf, 128))
_OWN_PROBE = 8  # one probe in this many is kept for a single coarse row


def in_chunks(query: Query, size: int, compute: Callable[[Query], Tensor], description: str) -> Tensor:
    """`compute` on `size` points at a time, joined, with a progress bar."""
    if len(query.points) <= size:
        return compute(query)
    order, results = build_tree(query.points).source, []  # near points share most of their latent rows
    with progress_bar(len(order), description, " points") as bar:
        for start in range(0, len(order), size):
            part = query.take(order[start : start + size])
            results.append(compute(part).unflatten(0, (len(part.points), -1)))
            bar.update(len(part.points))
    return torch.cat(results)[index_on(inverse_permutation(order), results[0].device)].flatten(0, 1)


def interpolate(interpolator: Interpolator, latent: Tensor, query: Query) -> Tensor:
    """(new rows, k) from columns of latent rows."""
    size = interpolator.points_at_once(query.outputs)
    return in_chunks(query, size, lambda part: interpolator.at(part).of(latent), "Predicting")


class Uncertainty:
    """The posterior variance of one field at new rows: B Cov(z | data) Bᵀ + Cov(remainder).

    B and the remainder are those of an `Interpolation`. Vectors are float64 columns, (new rows, k).
    """

    def __init__(
        self, conditioning: Conditioning, interpolator: Interpolator, tolerance: float, field: int = 0
    ) -> None:
        self.conditioning, self.interpolator, self.tolerance = conditioning, interpolator, tolerance
        self._own = slice(*conditioning.prior.starts[field : field + 2])
        self._latents, self._measurements = conditioning.prior.starts[-1], len(conditioning.noise)
        self._columns_at_once = int(np.clip(_ENTRIES_AT_ONCE // self._latents // 16 * 16, *_COLUMNS_AT_ONCE))
        self._probe_count = next(count for most, count in _PROBES if self._latents <= most)

    def variance(self, query: Query) -> Tensor:
        """Exact, at a solve for each row, until the probes' solves are cheaper."""
        is_exact = len(query.covariance) <= self._probe_count

        def compute(part: Query) -> Tensor:
            interpolation = self.interpolator.at(part)
            if is_exact:
                identity = torch.eye(
                    len(part.covariance), dtype=torch.float64, device=self.conditioning.noise.device
                )
                roots = (
                    self._root(interpolation, units).T for units in identity.split(self._columns_at_once, 1)
                )
                latent = torch.cat([root.square().sum(1) for root in roots])
            else:
                latent = torch.stack(
                    [interpolation.of(errors).square().sum(1) for errors in self._probes]
                ).sum(0)
            return latent + interpolation.remainder_variance()

        return in_chunks(query, self.interpolator.points_at_once(query.outputs), compute, "Variances")

    def _root(self, interpolation: Interpolation, vectors: Tensor) -> Tensor:
        rows = index_on(self._own.start + interpolation.used, vectors.device)
        functionals = vectors.new_zeros(self._latents, vectors.shape[1])
        functionals = functionals.index_copy(0, rows, interpolation.transposed(vectors))
        return self.conditioning.error_root(functionals, self.tolerance)

    @functools.cached_property
    def _probes(self) -> list[Tensor]:
        """Columns E with EEᵀ ≈ the posterior covariance of the latent rows, without bias."""
        conditioning, count, device = self.conditioning, self._probe_count, self.conditioning.noise.device
        remedy = "Ask for fewer than 128 at once."
        require_memory(8 * count * self._latents, "The variance at this many points", remedy)
        probe_of = _assign_probes(conditioning, count)
        signs = torch.as_tensor(np.random.default_rng(0).choice([-1.0, 1.0], len(probe_of)), device=device)
        probes = []
        with progress_bar(count, "Posterior probes", " solves") as bar, torch.inference_mode(False):
            for numbers in torch.arange(count, device=device).split(self._columns_at_once):
                white = (probe_of[:, None] == numbers) * signs[:, None]
                errors = conditioning.error_of(white[: self._latents], white[self._latents :], self.tolerance)
                probes.append(errors[self._own].clone())
                bar.update(len(numbers))
        return probes


def _assign_probes(conditioning: Conditioning, count: int) -> Tensor:
    """The probe that gets each of `error_of`'s inputs, with a random sign.

    The error is in the cross terms within a probe. So neighbours go to different probes, and the coarsest
    rows, which reach everywhere, each have their own.
    """
    device, prior = conditioning.noise.device, conditioning.prior
    factors = list(zip(prior.starts, prior.factors, strict=False))
    slots = index_on(np.concatenate([start + factor.slots for start, factor in factors]), device)
    coarsest = np.concatenate(
        [start + factor.order[: count // _OWN_PROBE // len(factors)] for start, factor in factors]
    )
    # A measurement lies where the latent rows that it reads lie.
    weighted = conditioning.measure(torch.stack([slots, torch.ones_like(slots)], 1).double()).detach()
    is_noisy = conditioning.noise[:, 0] > 0
    ranks = (
        torch.where(is_noisy, (weighted[:, 0] / weighted[:, 1]).nan_to_num(), torch.inf).argsort().argsort()
    )
    for_noise = count // 2 if is_noisy.any() else 0
    shared = count - for_noise - len(coarsest)
    of_latent = for_noise + slots % shared
    of_latent[index_on(coarsest, device)] = torch.arange(for_noise + shared, count, device=device)
    return torch.cat([of_latent, ranks % max(for_noise, 1)])
