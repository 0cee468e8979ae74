"""Cutting polygons into triangles that stay within them."""

import numpy as np

from .cells import Array, Index


def triangulated(vertices: Array, polygons: Index) -> Index:
    """Triangles (n, 3) that cover the polygons (m, k), each of which is about flat, in space (v, 3).

    A convex polygon becomes a fan, and any other is cut by ear clipping.
    """
    x = vertices[polygons] - vertices[polygons[:, :1]]
    normal = np.cross(x, np.roll(x, -1, axis=1)).sum(axis=1)  # Newell's
    # Seen along the normal's largest component, every polygon runs anticlockwise in the complex plane.
    axis, rows = np.abs(normal).argmax(axis=1), np.arange(len(x))
    z = x[rows, :, (axis + 1) % 3] + 1j * np.sign(normal[rows, axis, None]) * x[rows, :, (axis + 2) % 3]
    is_convex = (_left(np.roll(z, 1, axis=1), z, np.roll(z, -1, axis=1)) > 0).all(axis=1)
    fan = [[0, corner - 1, corner] for corner in range(2, polygons.shape[1])]
    clipped = [polygons[row][_ears(z[row])] for row in np.flatnonzero(~is_convex)]
    return np.concatenate([polygons[is_convex][:, fan].reshape(-1, 3), *clipped])


def _left(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """1 where c lies to the left of the line from a to b, −1 to the right, and 0 on it, up to rounding."""
    product = np.conj(b - a) * (c - a)
    return np.sign(product.imag) * (np.abs(product.imag) > 1e-6 * np.abs(product))


def _ears(z: np.ndarray) -> Index:
    """The corners (k − 2, 3) of triangles that cover the anticlockwise polygon z, (k,).

    Corners may repeat, as where an outline runs along a cut to a hole and back.
    """
    left, ears, tried = list(range(len(z))), [], 0
    while len(left) > 3:
        ear = [left[-1], left[0], left[1]]
        a, b, c = z[ear]
        others = z[left][~np.isin(z[left], z[ear])]
        within = (_left(a, b, others) >= 0) & (_left(b, c, others) >= 0) & (_left(c, a, others) >= 0)
        turn = _left(a, b, c)
        # With no ear left, the rest has no area, or crosses itself.
        if (turn > 0 and not within.any()) or b in (a, c) or (tried >= len(left) and turn == 0):
            ears.append(ear)
            left, tried = [*left[2:], left[1]], 0
        elif tried >= 2 * len(left):
            raise ValueError(f"a face with {len(z)} corners crosses itself")
        else:
            left, tried = [*left[1:], left[0]], tried + 1
    return np.array([*ears, left], np.intp)
