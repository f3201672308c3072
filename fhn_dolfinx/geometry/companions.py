"""Tags and arrays from a second file, on the nodes of the first."""

import functools
from dataclasses import replace

import numpy as np

from ..errors import InputError
from .arrays import Block, MeshFile
from .shapes import DIMENSION, entity_keys, sub_entities, vertices


def merge(file: MeshFile, extra: MeshFile) -> None:
    """Add what `extra` holds to `file`. Nodes are matched by position, whatever their numbers."""
    if not (np.isfinite(extra.points).all() and np.isfinite(file.points).all()):
        raise InputError("a coordinate is NaN or infinite. Export the mesh again.")
    if not len(file.points):
        raise InputError("mesh.file has no nodes. Name the file of the mesh there.")
    tolerance = 1e-6 * np.ptp(file.points, axis=0).max()
    if (
        extra.points.shape == file.points.shape
        and abs(extra.points - file.points).max() <= tolerance
    ):
        numbers = np.arange(len(file.points))
    else:
        from scipy.spatial import KDTree  # slow to load

        distance, numbers = KDTree(file.points).query(extra.points)
        if (distance > tolerance).any():
            raise InputError("its nodes are not those of mesh.file. Export both from one mesh.")
    known = functools.cache(
        functools.partial(_keys, [b for b in file.blocks if b.dimension == file.dimension])
    )

    def moved(block: Block, *, is_numbered: bool = False) -> Block:
        """What goes by the numbers of nodes may be for another mesh, so its facets are checked."""
        if ((block.nodes < 0) | (block.nodes >= len(numbers))).any():
            raise InputError("it names a node that is not there. Export both files from one mesh.")
        block = replace(block, nodes=numbers[block.nodes])
        is_checked = block.dimension >= file.dimension or (is_numbered and block.dimension)
        if (
            is_checked
            and not np.isin(entity_keys(block.shape, block.nodes), known(block.shape)).all()
        ):
            raise InputError("its cells are not those of mesh.file. Export both from one mesh.")
        return block

    file.blocks += [*map(moved, extra.blocks)]
    for name, blocks in extra.sets.items():
        file.sets.setdefault(name, []).extend(moved(block, is_numbered=True) for block in blocks)
    for name, values in extra.point_arrays.items():
        if len(values) != len(numbers):
            raise InputError(f'the array "{name}" has not a row for each node. Export it again.')
        file.point_arrays[name] = np.full((len(file.points), *values.shape[1:]), np.nan)
        file.point_arrays[name][numbers] = values
    file.names |= extra.names
    file.not_fibres |= extra.not_fibres
    file.sources.tags += [name for name in extra.sources.tags if name not in file.sources.tags]
    file.sources.doubts |= extra.sources.doubts


def _keys(cells: list[Block], shape: str) -> np.ndarray:
    """Of the cells, or of their faces or edges, that have this shape."""
    keys = [np.empty(0, np.uint64)]
    for block in (block for block in cells if block.dimension >= DIMENSION[shape]):
        for corners in sub_entities(block.shape, DIMENSION[shape]):
            if len(corners) == len(vertices(shape)):
                keys.append(entity_keys(shape, block.nodes[:, corners]))
    return np.concatenate(keys)
