"""The nodes of a high-order cell, as the corners of small cells of the same shape."""

import itertools

import numpy as np


def parts_of_cell(nodes: np.ndarray) -> np.ndarray:
    """(parts, corners), from the nodes' reference points. Neighbours cut a face alike."""
    dimension = nodes.shape[1]
    is_simplex = nodes.sum(axis=1).max() < 1 + 1e-9
    on_axis = np.sort(nodes[(np.abs(nodes[:, 1:]) < 1e-9).all(axis=1), 0])
    degree = len(on_axis) - 1
    indices = np.array(list(np.ndindex(*[degree + 1] * dimension)))
    bricks = indices[(indices < degree).all(axis=1)]
    numbers = np.full([degree + 1] * dimension, -1)
    if not is_simplex:
        numbers[*np.abs(nodes[..., None] - on_axis).argmin(axis=-1).T] = range(len(nodes))
        corners = np.array(list(np.ndindex(*[2] * dimension)))[:, ::-1]
        return numbers[*np.moveaxis(bricks[:, None] + corners, -1, 0)]
    indices = indices[indices.sum(axis=1) <= degree]
    # Warped nodes lie near where the spacing along an edge puts them, and equispaced ones there.
    weights = on_axis[np.column_stack([indices, degree - indices.sum(axis=1)])]
    expected = (weights + (1 - weights.sum(axis=1, keepdims=True)) / (dimension + 1))[:, :-1]
    numbers[*indices.T] = np.linalg.norm(expected[:, None] - nodes, axis=2).argmin(axis=1)
    # Freudenthal's cut: in the running sums of the indices, that of cubes along their diagonal.
    steps = np.eye(dimension, dtype=int)
    paths = np.array([np.cumsum([0 * steps[0], *p], axis=0) for p in itertools.permutations(steps)])
    parts = np.diff(
        (bricks[:, None, None] + paths).reshape(-1, dimension + 1, dimension), prepend=0
    )
    return numbers[*np.moveaxis(parts[(parts >= 0).all(axis=(1, 2))], -1, 0)]
