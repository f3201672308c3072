"""Boxes. Each rank makes its own share, numbered alike on any number of ranks."""

import itertools
import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..parallel import share_of
from .arrays import MeshArrays
from .shapes import DIMENSION, SIMPLICES, vertices

type Grid = list[np.ndarray]  # for each axis, the coordinates at which bricks end


def pieces(shape: str) -> np.ndarray:
    """The cells of one brick, by the corners that they join: (cells, vertices, axes)."""
    if shape not in SIMPLICES:
        return vertices(shape)[None].astype(int)
    steps = np.eye(DIMENSION[shape], dtype=int)
    paths = itertools.permutations(steps)
    return np.array([np.cumsum([0 * steps[0], *path], axis=0) for path in paths])


def subdivided(grid: Grid, parts: int) -> Grid:
    """With each interval in so many equal parts."""
    shares = np.arange(parts) / parts
    return [np.append(x[:-1, None] + np.diff(x)[:, None] * shares, x[-1]) for x in grid]


def grid_points(grid: Grid) -> np.ndarray:
    """(points, axes), with the first axis slowest."""
    return np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, len(grid))


def padded(points: np.ndarray) -> np.ndarray:
    """The points, with three coordinates each."""
    return np.concatenate([points, np.zeros((*points.shape[:-1], 3 - points.shape[-1]))], axis=-1)


def box_arrays(comm: MPI.Comm, grid: Grid, shape: str) -> MeshArrays:
    def own_indices(extent: Sequence[int]) -> np.ndarray:
        share = share_of(comm, math.prod(extent))
        return np.stack(np.unravel_index(np.arange(share.start, share.stop), extent), axis=-1)

    node_counts = [len(lines) for lines in grid]
    points = np.zeros((len(indices := own_indices(node_counts)), 3))
    for axis, lines in enumerate(grid):
        points[:, axis] = lines[indices[:, axis]]
    lattice = own_indices([count - 1 for count in node_counts])[:, None, None] + pieces(shape)
    nodes = np.ravel_multi_index(tuple(np.moveaxis(lattice, -1, 0)), node_counts)
    return MeshArrays(shape, points, nodes.reshape(-1, len(vertices(shape))), len(grid))
