"""Tags and arrays from a second file, on the nodes of the first."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..errors import InputError
from .arrays import MeshFile
from .shapes import entity_keys


def merge(file: MeshFile, extra: MeshFile) -> None:
    """Add what `extra` holds to `file`. Nodes are matched by position, whatever their numbers."""
    if not (np.isfinite(extra.points).all() and np.isfinite(file.points).all()):
        raise InputError("a coordinate is NaN or infinite. Export the mesh again.")
    tolerance = 1e-6 * np.ptp(file.points, axis=0).max()
    if (
        extra.points.shape == file.points.shape
        and abs(extra.points - file.points).max() <= tolerance
    ):
        numbers = np.arange(len(file.points))
    else:
        distance, numbers = KDTree(file.points).query(extra.points)
        if (distance > tolerance).any():
            raise InputError("its nodes are not those of mesh.file. Export both from one mesh.")
    dimension = max((block.dimension for block in file.blocks), default=0)
    for block in extra.blocks:
        if ((block.nodes < 0) | (block.nodes >= len(numbers))).any():
            raise InputError("a cell names a node that the file lacks. Export it again.")
        block = replace(block, nodes=numbers[block.nodes])
        own = [entity_keys(b.shape, b.nodes) for b in file.blocks if b.shape == block.shape]
        known = np.isin(entity_keys(block.shape, block.nodes), np.concatenate(own) if own else [])
        if block.dimension >= dimension and not known.all():
            raise InputError("its cells are not those of mesh.file. Export both from one mesh.")
        file.blocks.append(block)
    for name, values in extra.point_arrays.items():
        file.point_arrays[name] = np.full((len(file.points), *values.shape[1:]), np.nan)
        file.point_arrays[name][numbers] = values
    file.names.update(extra.names)
