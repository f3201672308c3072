"""One side for a surface, so that the charge of a spiral tip means the same in every cell."""

import numpy as np

from . import shapes
from .arrays import MeshArrays
from .seams import components

_RING = {"triangle": [0, 1, 2], "quadrilateral": [0, 1, 3, 2]}


def orient_surface(mesh: MeshArrays) -> None:
    """Turn cells to agree with their neighbours: outwards if closed, else as most of them lie."""
    ring = mesh.cells[:, _RING[mesh.shape]]
    count, sides = ring.shape
    edges = np.stack([ring, np.roll(ring, -1, axis=1)], axis=-1).reshape(-1, 2)
    keys = shapes.entity_keys("interval", edges)
    _, edge, users = np.unique(keys, return_inverse=True, return_counts=True)
    shared = np.flatnonzero(users[edge] == 2)
    first, second = shared[np.argsort(edge[shared], kind="stable")].reshape(-1, 2).T
    disagree = edges[first, 0] == edges[second, 0]

    # Vertex c is a cell's front and c + count its back. A component is one side of a sheet.
    a, b = first // sides, second // sides + count * disagree
    links = np.array([np.r_[a, a + count], np.r_[b, (b + count) % (2 * count)]])
    labels = components(2 * count, links.T)
    front, back = labels[:count], labels[count:]

    corners = mesh.points[ring[:, :3]] - mesh.points[ring[:, 0]].mean(axis=0)
    on_rim = (users[edge] == 1).reshape(count, sides).any(axis=1)
    is_open = np.isin(front, np.r_[front[on_rim], back[on_rim]])
    votes = np.where(is_open, 1.0, np.linalg.det(corners))
    score = np.bincount(labels, np.r_[votes, -votes])
    turned = score[front] < score[back]

    nodes = shapes.equispaced(mesh.shape, shapes.degree_of(mesh.shape, mesh.cells.shape[1])).points
    mirror = np.linalg.norm(nodes[:, None, ::-1] - nodes, axis=-1).argmin(axis=1)
    mesh.cells[turned] = mesh.cells[turned][:, mirror]
