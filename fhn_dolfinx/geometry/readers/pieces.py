"""Files that hold a mesh in pieces, each with its own copy of the nodes that they share."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Block, MeshFile
from .scanning import truncated


def _moved(numbers: np.ndarray, block: Block) -> Block:
    nodes = np.where((block.nodes >= 0) & (block.nodes < len(numbers)), block.nodes, -1)
    return replace(block, nodes=numbers[nodes], origins=None)


def joined(pieces: list[MeshFile]) -> MeshFile:
    if len(pieces) == 1:
        return pieces[0]
    if not pieces:
        raise truncated("it holds no mesh")
    every_point = np.concatenate([piece.points for piece in pieces])
    order = np.lexsort(every_point.T[::-1])
    is_new = np.append(True, np.diff(every_point[order], axis=0).any(axis=1))[: len(order)]
    points, numbers = every_point[order[is_new]], np.empty(len(order), np.int64)
    numbers[order] = is_new.cumsum() - 1
    numbers_of = np.split(numbers, np.cumsum([len(piece.points) for piece in pieces])[:-1])
    whole = MeshFile(points, [])
    for piece, own in zip(pieces, numbers_of, strict=True):
        moved = partial(_moved, np.append(own, -1))
        whole.blocks += map(moved, piece.blocks)
        whole.names |= piece.names
        whole.not_fibres |= piece.not_fibres
        for name, blocks in piece.sets.items():
            whole.sets.setdefault(name, []).extend(map(moved, blocks))
    for piece, own in zip(pieces[::-1], numbers_of[::-1], strict=True):
        for name, values in piece.point_arrays.items():
            if len(values) != len(own):
                raise truncated(f'the array "{name}" has not a row for each node')
            blank = np.full((len(points), *values.shape[1:]), np.nan)
            whole.point_arrays.setdefault(name, blank)[own] = values
    return whole
