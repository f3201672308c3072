"""Facets that a file names by a cell and one of its sides."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Block
from ..shapes import DIMENSION, from_format
from .scanning import truncated

# A block's nodes as the file has them, its shape, and the corners of each side as digits.
type Sided = tuple[np.ndarray, str, Sequence[str]]

_BY_CORNERS = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def side_blocks(cells: Sequence[Sided], owners: np.ndarray, sides: np.ndarray) -> Iterator[Block]:
    """`owners` count through all blocks. A side may be a whole face of a shell."""
    start, found = 0, 0
    for nodes, shape, corners in cells:
        inside = (owners >= start) & (owners < start + len(nodes))
        for side, digits in enumerate(corners if inside.any() else ()):
            chosen = nodes[owners[inside & (sides == side)] - start]
            found += len(chosen)
            facet = _BY_CORNERS[len(digits)]
            if len(chosen) and DIMENSION[facet] < DIMENSION[shape]:
                yield Block(facet, from_format("vtk", facet, chosen[:, list(map(int, digits))]))
        start += len(nodes)
    if found != len(owners):
        raise truncated("a set names a cell or a side that is not there")
