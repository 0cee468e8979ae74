"""The local feature size of a region: the thickness of its walls and the diameter of its holes."""

import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, dot, unit

# The cosine between two directions that are opposed, and below which they are at about right angles.
_OPPOSED, _ACROSS = -0.99, 0.4
# A width need not be exact, and a near-nearest neighbour is far cheaper to find on a plane.
_ROUGHLY = 0.2
# A wedge has no width at its tip. Its last stretch, of this share of the region's size, gets no thinner.
_TIP = 0.05


def widths(x: Array, normal: Array, spacing: float) -> Array:
    """The width (n,) at points x (n, d) of a boundary, `spacing` apart, with outward normals (n, d).

    It is the distance to the nearest point whose normal is opposed. If that lies ahead, across a gap, it is
    at least the distance to where the gap ends, so that a hole has a width and the sides of a slit have none.
    """
    directions = unit(
        np.array([v for v in itertools.product((-1, 0, 1), repeat=x.shape[1]) if any(v)], float)
    )
    own = (normal @ directions.T).argmax(axis=1)
    opposite, to_opposite, to_end = np.arange(len(x)), np.full(len(x), np.inf), np.full(len(x), np.inf)
    for number in np.unique(own):
        members, cosine = np.flatnonzero(own == number), directions[own] @ directions[number]
        tree, opposed, across = KDTree(x[members]), cosine < _OPPOSED, np.abs(cosine) < _ACROSS
        to_opposite[opposed], nearest = tree.query(x[opposed], eps=_ROUGHLY)
        opposite[opposed] = members[nearest]
        distance, nearest = tree.query(x[across], eps=_ROUGHLY)
        closes = dot(x[across] - x[members[nearest]], normal[members[nearest]]) > 0  # unlike a slit's mouth
        to_end[across] = np.minimum(to_end[across], np.where(closes, distance, np.inf))
    ahead = dot(x[opposite] - x, normal)
    # In a wall thinner than the spacing, the distance is mostly along it. A cusp gets a least width.
    wall = np.maximum(np.sqrt(np.maximum(to_opposite**2 - spacing**2, 0)), np.maximum(-ahead, spacing / 4))
    taper = np.linalg.norm(normal + normal[opposite], axis=1) * math.hypot(*np.ptp(x, axis=0))
    return np.where(ahead > 0, np.maximum(to_opposite, to_end), np.maximum(wall, _TIP * taper))
