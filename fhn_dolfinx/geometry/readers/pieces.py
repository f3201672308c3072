"""Files that hold a mesh in pieces, each with its own copy of the nodes that they share."""

from dataclasses import replace

import numpy as np

from ..arrays import MeshFile
from .scanning import truncated


def joined(pieces: list[MeshFile]) -> MeshFile:
    if len(pieces) == 1:
        return pieces[0]
    if not pieces:
        raise truncated("it holds no mesh")
    every_point = np.concatenate([piece.points for piece in pieces])
    points, first, numbers = np.unique(every_point, axis=0, return_index=True, return_inverse=True)
    whole = MeshFile(points, [])
    for piece in pieces:
        own, numbers = np.split(numbers, [len(piece.points)])
        whole.blocks += [replace(block, nodes=own[block.nodes]) for block in piece.blocks]
        whole.names.update(piece.names)
    for name in pieces[0].point_arrays:
        if all(name in piece.point_arrays for piece in pieces):
            whole.point_arrays[name] = np.concatenate([p.point_arrays[name] for p in pieces])[first]
    return whole
