"""The latent rows of a regression: the observed rows without their noise, and unobserved ones that screen."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._factor.covariance import Covariance, index_on
from ..._factor.rows import RowMaker
from ..._sparsity.plan import Layout, distinct_rows
from ..._sparsity.tree import build_tree, nearest

# This share of the noise stays in the latent rows. It hardly weakens screening, and it keeps the factor
# of a very smooth kernel, or of crowded points, from amplifying rounding errors.
LATENT_NOISE = 1e-5
_FEWEST_TO_FILL = 64  # points; fewer are all each other's neighbours
_GAP = 1.25  # in spacings of the lattice: evenly scattered data seldom leave a hole this wide


class Latent(NamedTuple):
    """Noise-free rows, and where they lie."""

    covariance: Covariance
    layout: Layout

    def take(self, rows: ndarray) -> "Latent":
        return Latent(self.covariance.take(rows), self.layout.take(rows))

    def followed_by(self, other: "Latent") -> "Latent":
        own, theirs = self.layout, other.layout
        points, is_value = (np.concatenate(pair) for pair in zip(own[:2], theirs[:2], strict=True))
        return Latent(self.covariance.followed_by(other.covariance), Layout(points, is_value, own.capacity))

    def with_values(self, covariance: Covariance, points: ndarray) -> "Latent":
        return self.followed_by(Latent(covariance, Layout(points, np.ones(len(points), bool), 1)))

    @torch.no_grad()
    def constant(self) -> Tensor | None:
        """The rows of a constant function, as `PosteriorFactor` takes them. None if all rows are values."""
        if self.layout.is_value.all():
            return None
        deviations = self.covariance.diagonal().sqrt()  # rows may have been scaled, as by whitening
        return deviations * torch.as_tensor(self.layout.is_value, device=deviations.device)


class Unobserved(NamedTuple):
    """Where unobserved values help to screen. Once chosen, they serve other hyperparameters too."""

    lacking: ndarray  # a row at each point that has no value: derivatives screen only beside values
    gaps: ndarray  # points in the gaps of the data, across which nothing screens unless they are filled
    inputs: Tensor  # at the gaps

    @classmethod
    def beside(cls, maker: RowMaker, layout: Layout, x: Tensor) -> "Unobserved":
        """For observed rows with this layout, whose inputs are x."""
        examples, point_of_row = distinct_rows(points := layout.points)
        lacking = examples[np.bincount(point_of_row, layout.is_value) == 0]
        gaps, beside = _gap_points(points[examples])
        if not len(gaps):
            return cls(lacking, gaps, x[:0].detach())
        beside, moves = examples[beside], np.zeros((len(gaps), len(maker.metric)))
        moves[:, maker.metric > 0] = (gaps - points[beside]) / maker.metric[maker.metric > 0]
        inputs = x[index_on(beside, x.device)].detach()
        return cls(lacking, gaps, inputs + torch.as_tensor(moves[:, : x.shape[1]], device=x.device))

    def after(self, observed: Latent, maker: RowMaker, x: Tensor) -> Latent:
        """The latent rows: the observed ones, and then these."""
        latent, (lacking, gaps, inputs) = observed, self
        if len(lacking) and (values := maker.values_at(x[index_on(lacking, x.device)])) is not None:
            latent = latent.with_values(values, observed.layout.points[lacking])
        if len(gaps):
            values = maker.values_at(inputs) or maker.covariance(inputs)
            latent = latent.with_values(values, np.repeat(gaps, len(values) // len(gaps), 0))
        return latent


def _gap_points(points: ndarray) -> tuple[ndarray, ndarray]:
    """The points of a lattice over the data's box that are far from the data, and the datum nearest each.

    The lattice has half as many points as the data. Above three dimensions it would fill nothing.
    """
    extents = np.ptp(points, axis=0)
    if len(points) < _FEWEST_TO_FILL or np.count_nonzero(extents) > 3:
        return points[:0], np.empty(0, np.int64)
    sides = np.sort(extents[extents > 0])[::-1]
    spacing = np.max((np.cumprod(sides) / (len(points) / 2)) ** (1 / np.arange(1, len(sides) + 1)))
    counts = np.maximum(np.round(extents / spacing), 1)
    axes = [
        low + (np.arange(n) + 0.5) * extent / n
        for low, extent, n in zip(points.min(0), extents, counts, strict=True)
    ]
    lattice = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    tree = build_tree(points)
    found, squared = nearest(tree, lattice, 1)
    is_gap = squared > (_GAP * spacing) ** 2
    return lattice[is_gap], tree.source[found[is_gap, 0]]
