"""Boxes. Each rank makes its own share, numbered alike on any number of ranks."""

import itertools
import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..parallel import share_of
from .arrays import MeshArrays
from .shapes import DIMENSION, SIMPLICES, vertices


def pieces(shape: str) -> np.ndarray:
    """The cells of one brick, by the corners that they join: (cells, vertices, axes)."""
    if shape not in SIMPLICES:
        return vertices(shape)[None].astype(int)
    steps = np.eye(DIMENSION[shape], dtype=int)
    paths = itertools.permutations(steps)
    return np.array([np.cumsum([0 * steps[0], *path], axis=0) for path in paths])


def box_arrays(
    comm: MPI.Comm, corners: np.ndarray, counts: Sequence[int], shape: str
) -> MeshArrays:
    def own_indices(extent: Sequence[int]) -> np.ndarray:
        share = share_of(comm, math.prod(extent))
        return np.stack(np.unravel_index(np.arange(share.start, share.stop), extent), axis=-1)

    node_counts = [count + 1 for count in counts]
    points = np.zeros((len(indices := own_indices(node_counts)), 3))
    for axis, count in enumerate(node_counts):
        points[:, axis] = np.linspace(corners[0, axis], corners[1, axis], count)[indices[:, axis]]
    lattice = own_indices(counts)[:, None, None] + pieces(shape)
    nodes = np.ravel_multi_index(tuple(np.moveaxis(lattice, -1, 0)), node_counts)
    return MeshArrays(shape, points, nodes.reshape(-1, len(vertices(shape))), len(counts))
