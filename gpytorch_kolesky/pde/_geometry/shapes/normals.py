"""Vertex normals of a faceted boundary: smooth where facets stand for a curve, and split at feature edges.

A *hinge* is the vertex or edge that two facets share, and a *flat* is a run of facets in one plane. A flat
lies in a bend if its gentle hinges turn away from it on opposite sides. Two neighbouring flats in a bend
stand for a curve. So one shallow corner, or two in a row, stay corners.
"""

import math

import numpy as np

from ..arrays import Array, Index, Mask, components, distinct, dot, unit
from .facets import Facets

# A hinge that turns by more is a corner. A regular polygon stands for a circle from 15 vertices on.
FEATURE_ANGLE = math.radians(25)
# A hinge that turns by less is flat. Single precision, as in STL files, tilts narrow triangles about so much.
_FLAT = 1e-3
# A flat's mean direction of turning has length 0 for opposite hinges, and 0.71 for two at right angles.
_BALANCED = 0.7
# A vertex's normal is within about one hinge's turn of its facets', unless it is the tip of a cone.
_MOST_TURNS = 1.5
# A mesh of a curve changes its cells' size gradually: neighbours differ by less than this factor.
_ALIKE = 3


def ridges(simplices: Index) -> tuple[Index, Index]:
    """The sides (m·d, d − 1) of simplices (m, d), as sorted vertices, and a number for each distinct one.

    Side i·d + j is the one that starts at corner j of simplex i.
    """
    dimension = simplices.shape[1]
    columns = (np.arange(dimension)[:, None] + np.arange(dimension - 1)) % dimension
    sides = np.sort(simplices[:, columns].reshape(-1, dimension - 1), axis=1)
    return sides, distinct(sides)[1]


def corner_normals(vertices: Array, simplices: Index, facets: Facets, own: Array) -> Array:
    """A unit normal (m, d, d) at each corner of each facet: the curve's if there is one, or its `own`."""
    count, dimension = simplices.shape
    sides, number = ridges(simplices)
    order = np.argsort(number, kind="stable")
    paired = order[np.bincount(number)[number[order]] == 2].reshape(-1, 2)
    hinge, pair = sides[paired[:, 0]], paired // dimension
    change = facets.normal[pair[:, 1]] - facets.normal[pair[:, 0]]
    turn = _angle(change)

    flat = components(pair[turn < _FLAT], count)
    area = np.bincount(flat, facets.area).astype(np.float64)
    gentle = (turn >= _FLAT) & (turn < FEATURE_ANGLE)
    length = np.linalg.norm(np.ptp(vertices[hinge], axis=1), axis=1) if dimension == 3 else np.ones(len(pair))
    curved = _curved(flat[pair[gentle]], length[gentle, None] * unit(change[gentle]), area)
    smooth = (turn < _FLAT) | gentle & curved[flat[pair]].any(axis=1)

    # The corners that smooth hinges join around a vertex share one normal.
    at = simplices[pair[smooth]][:, :, None] == hinge[smooth][:, None, :, None]
    links = (dimension * pair[smooth][..., None] + at.argmax(axis=-1)).swapaxes(1, 2).reshape(-1, 2)
    fan = components(links, count * dimension)
    own = own.reshape(-1, dimension)
    # Weighed by its area, a long straight side keeps its normal next to a fillet.
    weight = area[flat, None] * _corner_angles(facets.corners)
    total, most = np.zeros_like(own), np.zeros(len(own))
    np.add.at(total, fan, weight.reshape(-1, 1) * own)
    np.maximum.at(most, fan[links[:, 0]], np.repeat(turn[smooth], dimension - 1))
    shared = unit(total)[fan]
    is_smooth = _angle(shared - own) < _MOST_TURNS * most[fan]
    return np.where(is_smooth[:, None], shared, own).reshape(count, dimension, dimension)


def _curved(pair: Index, turning: Array, area: Array) -> Mask:
    """Which flats stand for a curve, from the flats (h, 2) at gentle hinges and their turns, (h, d)."""
    count = len(area)
    net, gross = np.zeros((count, turning.shape[1])), np.zeros(count)
    for flats, sign in zip(pair.T, (1, -1), strict=True):
        np.add.at(net, flats, sign * turning)
        np.add.at(gross, flats, np.linalg.norm(turning, axis=1))
    in_bend = np.linalg.norm(net, axis=1) < _BALANCED * gross
    # An irregular mesh of a curve has some lopsided flats too. Their neighbours of like size vouch for them.
    alike = area[pair].max(axis=1) < _ALIKE * area[pair].min(axis=1)
    patch = components(pair[alike], count)
    return np.isin(patch, patch[pair[in_bend[pair].all(axis=1)]])


def _angle(chord: Array) -> Array:
    """The angle between two unit vectors, from their difference."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(chord, axis=-1) / 2, 1))


def _corner_angles(corners: Array) -> Array:
    if corners.shape[1] == 2:
        return np.ones(corners.shape[:2])
    forward, back = (unit(np.roll(corners, shift, axis=1) - corners) for shift in (-1, 1))
    return np.arccos(dot(forward, back).clip(-1, 1))
