"""What the formats of old DOLFIN share: markers on the entities of cells, and functions."""

import re

import numpy as np

from ..arrays import NO_TAG, Block, MeshFile
from ..shapes import DIMENSION, SIMPLICES, sub_entities, sub_shape
from .scanning import integers, not_read, truncated


def marker_block(shape: str, nodes: np.ndarray, values: np.ndarray, *, is_cell: bool) -> Block:
    """What is not marked holds the largest `size_t`; or 0, if it is no cell."""
    unmarked = (np.abs(values) >= 2.0**63) | ((values == 0) & (not is_cell))
    return Block(shape, nodes, np.where(unmarked, NO_TAG, integers(np.where(unmarked, 0, values))))


def entity_block(
    cells: Block, dimension: int, owners: np.ndarray, entities: np.ndarray, values: np.ndarray
) -> Block:
    """Of entities that are given by a cell and their number in it."""
    is_cell = dimension == cells.dimension
    if not (is_cell or cells.shape in SIMPLICES):
        raise not_read(f"markers on the sides of a {cells.shape}", "Save them as XDMF.")
    if not 0 <= dimension <= cells.dimension:
        raise truncated(f"its markers have the dimension {dimension}")
    corners = np.array(sub_entities(cells.shape, dimension))
    sound = (
        (owners >= 0) & (owners < len(cells.nodes)) & (entities >= 0) & (entities < len(corners))
    )
    if not sound.all():
        raise truncated("a marker names a cell or a side that is not there")
    if is_cell:
        return marker_block(cells.shape, cells.nodes[owners], values, is_cell=True)
    nodes = np.take_along_axis(np.sort(cells.nodes[owners]), corners[entities], axis=1)
    return marker_block(sub_shape(cells.shape, dimension), nodes, values, is_cell=False)


def add_function(
    file: MeshFile, cells: Block, name: str, element: str, values: np.ndarray, width: int
) -> None:
    """`values` are (cells, dofs), a component at a time. Those inside cells give their mean."""
    nodal = values.reshape(len(values), width, -1).swapaxes(1, 2).astype(float)
    corners = DIMENSION[cells.shape] + 1 if cells.shape in SIMPLICES else 2**cells.dimension
    is_continuous = bool(re.search(r"(?<!Discontinuous )Lagrange|\b(CG|P|Q)\b", element))
    if is_continuous and cells.shape in SIMPLICES and nodal.shape[1] >= corners:
        array = np.full((len(file.points), width), np.nan)
        array[np.sort(cells.nodes[:, :corners])] = nodal[:, :corners]
        if cells.nodes.shape[1] == corners:
            file.point_arrays[name] = array[:, 0] if width == 1 else array
            return
    if width > 1:  # a fibre has no sign
        nodal = nodal * np.where((nodal * nodal[:, :1]).sum(axis=2, keepdims=True) < 0, -1, 1)
    mean = nodal.mean(axis=1)
    cells.arrays[name] = mean[:, 0] if width == 1 else mean


def cell_values(vector: np.ndarray, dofs: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Of a stored function: (cells, dofs). Its cell i is the mesh's cell `rows[i]`."""
    if (
        len(rows) != count
        or len(dofs) % count
        or not np.array_equal(np.sort(rows), np.arange(count))
    ):
        raise truncated("a function does not cover the cells of its mesh")
    if dofs.min(initial=0) < 0 or dofs.max(initial=0) >= len(vector):
        raise truncated("a function names values that it lacks")
    return vector[dofs.reshape(count, -1)][np.argsort(rows)]
