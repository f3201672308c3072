"""The order of a curved cell's nodes, where writers of one format disagree on it."""

import numpy as np

from ...errors import InputError
from .. import shapes

_SAMPLE = 1000  # cells


def by_position(shape: str, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The corners come first, in VTK's order. Each other node is known by where it lies."""
    count = len(shapes.vertices(shape))
    corners = shapes.from_format("vtk", shape, nodes[:, :count])
    sample = nodes[:: len(nodes) // _SAMPLE + 1]
    if nodes.shape[1] == count or not ((sample >= 0) & (sample < len(points))).all():
        return np.hstack([corners, nodes[:, count:]])  # a node that is missing is refused later
    from scipy.optimize import linear_sum_assignment  # slow to load

    complete = shapes.equispaced(
        shape, shapes.degree_of(shape, shapes.completed(shape, nodes.shape[1]))
    )
    weights = shapes.basis(shapes.equispaced(shape, 1), complete.points[count : nodes.shape[1]])
    expected = weights @ points[corners[:: len(nodes) // _SAMPLE + 1]]
    gaps = np.array(
        [
            ((points[sample[:, count:]] - x[:, None]) ** 2).sum(axis=(0, 2))
            for x in expected.swapaxes(0, 1)
        ]
    )
    if not np.isfinite(gaps).all():
        raise InputError("a coordinate is NaN or infinite. Export the mesh again.")
    return np.hstack([corners, nodes[:, count + linear_sum_assignment(gaps)[1]]])
