"""What a file without nodes adds to a mesh, as a mesh on the same nodes."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..arrays import Arrays, MeshFile


def for_each_cell(main: MeshFile, arrays: Arrays) -> MeshFile:
    """Row i belongs to the file's cell i: among all of them, or those of the highest dimension."""
    given, dimension = len(next(iter(arrays.values()))), main.dimension
    ends = np.cumsum([len(block.nodes) for block in main.blocks])
    origins = [
        np.arange(end - len(block.nodes), end) if block.origins is None else block.origins
        for block, end in zip(main.blocks, ends, strict=True)
    ]
    highest = [
        (b, x) for b, x in zip(main.blocks, origins, strict=True) if b.dimension == dimension
    ]
    for counted in (origins, [own for _, own in highest]):
        listed = np.unique(np.concatenate(counted))
        if len(listed) == given:
            rows = ((block, np.searchsorted(listed, own)) for block, own in highest)
            blocks = [
                replace(block, tags=None, arrays={name: x[own] for name, x in arrays.items()})
                for block, own in rows
            ]
            return MeshFile(main.points, blocks)
    raise InputError(f"it has {given} rows for {len(listed)} cells. Give one for each.")
