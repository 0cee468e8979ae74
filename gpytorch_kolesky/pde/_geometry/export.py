"""Writing fields at scattered points as a mesh that ParaView can show."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from ..._meshes import mesh_writer
from .._files import write_atomically
from .arrays import NEGLIGIBLE, Array, Index, distinct
from .domain import Domain

# In a cloud, an edge this many times the spacing at both its ends spans a hole.
_LONGEST_EDGE = 2.5


def write_fields(
    path: str | os.PathLike, x: Array, fields: Mapping[str, Array], domains: Sequence[Domain]
) -> None:
    """Write `fields`, each (n,), at the points x (n, d), in the format that the path's ending names.

    The cells are the Delaunay simplices that lie in one of `domains`; with none, those that span no hole.
    """
    if x.shape[1] > 3:
        raise ValueError(f"Cannot export in {x.shape[1]} dimensions. Evaluate on a slice, and write that.")
    write, rows = mesh_writer(Path(path), x.shape[1], list(fields)), distinct(x)[0]
    cells = simplices(x[rows], domains)
    values = {name: np.asarray(own, np.float64)[rows] for name, own in fields.items()}
    write_atomically(path, lambda unfinished: write(unfinished, x[rows], cells, values))


def simplices(x: Array, domains: Sequence[Domain]) -> Index:
    """Cells (m, d + 1) of positive volume between the distinct points x, (n, d)."""
    # A cloud's axes may have different units. A domain's points are evenly spaced as they are.
    size = np.ptp(x, axis=0)
    scaled = (x - x.min(axis=0)) / (size.max() if domains or not size.all() else _spacings(x, size))
    if x.shape[1] == 1:
        cells = np.lib.stride_tricks.sliding_window_view(np.argsort(x[:, 0]), 2).copy()
    else:
        try:
            cells = Delaunay(scaled).simplices.astype(np.intp)
        except QhullError:
            raise ValueError("The points fill no area or volume, so there are no cells to export.") from None
    volume = np.linalg.det(scaled[cells[:, 1:]] - scaled[cells[:, :1]])
    cells[volume < 0, :2] = cells[volume < 0, 1::-1]
    ends = cells[:, list(itertools.combinations(range(cells.shape[1]), 2))]
    length = np.linalg.norm(scaled[ends[..., 0]] - scaled[ends[..., 1]], axis=-1)
    kept = np.abs(volume) > NEGLIGIBLE * length.max(axis=1) ** x.shape[1]  # Lattices make flat ones.
    if domains:
        regions, centers = [domain._region for domain in domains], x[cells].mean(axis=1)
        return cells[
            kept & np.any([region.contains(centers, region.tolerance) for region in regions], axis=0)
        ]
    spacing = KDTree(scaled).query(scaled, k=[min(2 * x.shape[1], len(x))])[0][:, 0]
    return cells[kept & (length <= _LONGEST_EDGE * spacing[ends].max(axis=-1)).all(axis=1)]


def _spacings(x: Array, size: Array) -> Array:
    """The unit (d,) of each axis: a common one, or its own extent, whichever spreads the points evenly."""

    def unevenness(scale: Array) -> float:
        scaled = x / scale
        near = KDTree(scaled).query(scaled, k=list(range(1, min(4 * x.shape[1], len(x)) + 1)))[1]
        spread = np.ptp(scaled[near], axis=1)
        return -float(np.median(spread.min(axis=1) / spread.max(axis=1)))

    return min([np.full(len(size), size.max()), size], key=unevenness)
