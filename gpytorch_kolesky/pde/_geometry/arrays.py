"""Operations on arrays of points, vectors and indices."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Round numbers tie exactly. This breaks the ties, so that rounding error, and thus the units, cannot.
NUDGE = 1 + 1e-5
# Items in one vectorized call: few enough to stay in the cache, and enough to hide numpy's cost for the call.
BLOCK_SIZE = 2**15
# A sine, or another ratio of two lengths, that is taken for zero.
NEGLIGIBLE = 1e-9
# A unit vector has a component below 1/√3 = 0.577. This bound is just above, and no round vector's component.
_SMALL_COMPONENT = 0.61


def product(ticks: list[Array]) -> Array:
    """Every combination of one coordinate per axis, (n, d), with the last axis running fastest."""
    return np.stack(np.meshgrid(*ticks, indexing="ij", copy=False), axis=-1).reshape(-1, len(ticks))


def unroll(counts: Index) -> tuple[Index, Index]:
    """All pairs (i, j) with 0 ≤ j < counts[i], in order, as two arrays (sum of counts,)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def unit(vectors: Array) -> Array:
    """The vectors (..., d) at length one. Zero stays zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)


def dot(a: Array, b: Array) -> Array:
    """The inner products (...) of vectors (..., d)."""
    return np.einsum("...d,...d->...", a, b)


def cross(a: Array, b: Array) -> Array:
    """The cross product of vectors (..., 2) in the plane."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def tangents(normal: Array, count: int) -> Array:
    """Unit vectors at right angles to `normal` (..., d): `count` in a ring in 3-D, both in 2-D, 0 in 1-D."""
    normal = normal[..., None, :]
    if normal.shape[-1] == 1:
        return np.zeros_like(normal)
    if normal.shape[-1] == 2:
        return normal[..., ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
    return turned(normal, 2 * np.pi * (np.arange(count) + 0.5) / count)


def turned(axis: Array, angle: Array) -> Array:
    """Unit vectors (..., n, 3) at right angles to the unit `axis` (..., 1, 3), turned about it by `angle`."""
    across = unit(np.cross(axis, np.eye(3)[np.argmax(np.abs(axis) < _SMALL_COMPONENT, axis=-1)]))
    return np.cos(angle)[:, None] * across + np.sin(angle)[:, None] * np.cross(axis, across)


def thin(x: Array, distance: float) -> Mask:
    """Poisson-disk thinning of x (n, d): keep each point in turn, unless a kept one is within `distance`."""
    keep = np.ones(len(x), dtype=bool)
    early, late = KDTree(x).query_pairs(distance, output_type="ndarray").T
    while len(early):
        # A point with no earlier rival left is kept for certain, and its later rivals go.
        waiting = np.zeros(len(x), dtype=bool)
        waiting[late] = True
        keep[late[~waiting[early]]] = False
        undecided = keep[early] & keep[late]
        early, late = early[undecided], late[undecided]
    return keep


def farther(x: Array, others: Array, distance: float | Array) -> Mask:
    """Which of the points x (n, d) have none of `others` (m, d) within `distance`, a number or (n,)."""
    return KDTree(others).query(x, distance_upper_bound=np.max(distance, initial=0))[0] >= distance


def distinct(x: np.ndarray) -> tuple[Index, Index]:
    """The first row of each distinct row of x (n, k), in order, and for every row its number among those."""
    order = np.lexsort(x.T)
    is_new = np.ones(len(x), dtype=bool)
    is_new[1:] = (x[order[1:]] != x[order[:-1]]).any(axis=1)
    first = np.sort(order[is_new])
    number = np.empty(len(x), np.intp)
    number[order] = np.searchsorted(first, order[is_new])[np.cumsum(is_new) - 1]
    return first, number


def components(pairs: Index, count: int) -> Index:
    """A label (count,) that is the same for the items that `pairs` (m, 2) join, directly or not."""
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def written(x: Array) -> str:
    """A point (d,) as text for a message, such as "(0.5, 1)"."""
    return f"({', '.join(f'{value + 0:.8g}' for value in x)})"
