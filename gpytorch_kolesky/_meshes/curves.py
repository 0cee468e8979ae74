"""Which of a higher-order cell's nodes lies on which edge or face.

Every format lists the corners first, then the nodes on edges, then the rest. Within those groups each has an
order of its own, and not all programs keep to it. So the order is found from the nodes' positions: it is the
assignment to their places in straight cells that has the least sum of squared distances, over a whole block.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .cells import SHAPES, Array, Index, edges_of, faces_of

ABSENT = -1  # in place of a node that a cell leaves out, so that its edge is straight


class CurvedNodes(NamedTuple):
    """The nodes through which the edges and faces of one block of cells pass, as numbers of vertices."""

    edges: Index  # (e, order + 1) from one end to the other, at equal steps of the edge's parameter
    quads: Index  # (q, 5) the corners and the centre of second-order quadrilateral faces
    is_whole: bool  # False if faces have further nodes, which these leave out


def curved_nodes(vertices: Array, shape: str, nodes: Index, order: int) -> CurvedNodes:
    """The curves of m cells of order 2 or more, with the `nodes` (m, k) among the `vertices` (v, 3)."""
    corners, edges = np.eye(SHAPES[shape][1]), np.array(edges_of(shape))
    step = np.arange(1, order)[:, None] / order
    on_edges = np.concatenate([(1 - step) * corners[a] + step * corners[b] for a, b in edges])
    count = len(corners) + len(on_edges)
    inner = _assigned(vertices, nodes, nodes[:, len(corners) : count], on_edges).reshape(-1, order - 1)
    ends = nodes[:, edges].reshape(-1, 2)
    along = np.column_stack([ends[:, 0], inner, ends[:, 1]])

    quads, rest = [face for face in faces_of(shape) if len(face) == 4], nodes[:, count:]
    centred = np.empty((0, 5), np.intp)
    # Only a hexahedron has a node within itself as well.
    has_centres = order == 2 and len(quads) > 0 and rest.shape[1] == len(quads) + (shape == "hexahedron")
    if has_centres:
        places = np.array([corners[face].mean(axis=0) for face in [*quads, range(len(corners))]])
        centres = _assigned(vertices, nodes, rest, places[: rest.shape[1]])[:, : len(quads)]
        centred = np.column_stack([nodes[:, quads].reshape(-1, 4), centres.ravel()])
    along, centred = (rows[(rows != ABSENT).all(axis=1)] for rows in (along, centred))
    return CurvedNodes(along, centred, has_centres or not rest.shape[1])


def _assigned(vertices: Array, cells: Index, nodes: Index, places: Array) -> Index:
    """The columns of `nodes` (m, k), in the order of the `places` (k, c): weights of the cells' c corners."""
    origin, present = vertices[cells[:, :1]], nodes != ABSENT
    x = (vertices[nodes] - origin) * present[..., None]
    ideal = places @ (vertices[cells[:, : places.shape[1]]] - origin)
    # Σ |x − ideal|², less the term that no assignment changes.
    cost = (ideal**2).sum(axis=-1).T @ present - 2 * np.tensordot(ideal, x, ([0, 2], [0, 2]))
    return nodes[:, linear_sum_assignment(cost)[1]]
