"""Local coordinate systems, as Abaqus and Nastran place nodes in them."""

import numpy as np
from scipy.special import cosdg, sindg

from .cells import Array


def axes_through(first: Array, second: Array) -> Array:
    """Right-handed unit axes (3, 3), as rows: one along `first`, and the next toward `second`."""
    third = np.cross(first, second)
    if not third.any():
        raise ValueError("the three points of a coordinate system lie on one line")
    axes = np.array([first, np.cross(third, first), third], np.float64)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def cartesian(x: Array, system: str) -> Array:
    """Points (n, 3) of a system "R" (x, y, z), "C" (r, azimuth, z) or "S" (r, polar angle, azimuth).

    Angles are in degrees, and right angles come out exact.
    """
    r, second, third = x.T
    if system == "C":
        return np.stack([r * cosdg(second), r * sindg(second), third], axis=1)
    if system == "S":
        return r[:, None] * np.stack(
            [sindg(second) * cosdg(third), sindg(second) * sindg(third), cosdg(second)], axis=1
        )
    return x
