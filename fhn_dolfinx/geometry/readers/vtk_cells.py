"""VTK's cell types, which XDMF and the polygon formats borrow."""

import numpy as np

from ..arrays import Arrays, Block
from ..shapes import DIMENSION, from_format
from .ordering import by_position
from .polygons import triangulated
from .scanning import not_read, truncated, unsupported

POLY_VERTEX, POLY_LINE, STRIP, POLYGON = 2, 4, 6, 7
# type: its shape, and its nodes unless it is a Lagrange cell of any degree
_SHAPES = {
    **{1: ("point", 1), 3: ("interval", 2), 21: ("interval", 3), 35: ("interval", 4)},
    **{5: ("triangle", 3), 22: ("triangle", 6), 10: ("tetrahedron", 4), 24: ("tetrahedron", 10)},
    **{9: ("quadrilateral", 4), 23: ("quadrilateral", 8), 28: ("quadrilateral", 9)},
    **{12: ("hexahedron", 8), 25: ("hexahedron", 20), 29: ("hexahedron", 27)},
    **{8: ("quadrilateral", 4), 11: ("hexahedron", 8)},
    **{68: ("interval", 0), 69: ("triangle", 0), 70: ("quadrilateral", 0)},
    **{71: ("tetrahedron", 0), 72: ("hexahedron", 0)},
}
_IN_DOLFINX_ORDER = (8, 11)  # pixels and voxels
_WINDOWS = {POLY_VERTEX: ("point", 1), POLY_LINE: ("interval", 2), STRIP: ("triangle", 3)}
_REFUSED = {
    **dict.fromkeys((13, 26, 31, 32, 73), "wedge"),
    **dict.fromkeys((14, 27, 37, 74), "pyramid"),
    **dict.fromkeys(range(75, 82), "Bézier"),
    **{15: "prism", 16: "prism", 34: "triangle with 7 nodes", 41: "polyhedron", 42: "polyhedron"},
}
GHOSTS = "vtkGhostType"
HIDDEN_POINT, HIDDEN_CELL = 2, 8 | 32  # its flags. A cell may also be replaced by finer ones


def vtk_blocks(
    points: np.ndarray, types: np.ndarray, offsets: np.ndarray, nodes: np.ndarray, arrays: Arrays
) -> list[Block]:
    """Cell i has the nodes from offsets[i] to offsets[i + 1]. Compound cells are taken apart."""
    sizes = np.diff(offsets)
    if len(sizes) != len(types) or (sizes < 0).any() or offsets[-1] != len(nodes) or offsets[0]:
        raise truncated("the cells do not match their list of nodes")
    for name, values in arrays.items():
        if len(values) != len(types):
            raise truncated(f'the array "{name}" has {len(values)} rows for {len(types)} cells')
    if GHOSTS in arrays:
        types = np.where(arrays[GHOSTS].astype(int) & HIDDEN_CELL, 0, types)
    blocks = []
    for code in np.unique(types[types != 0]).tolist():
        for size in np.unique(sizes[(types == code) & (sizes > 0)]).tolist():
            cells = np.flatnonzero((types == code) & (sizes == size))
            shape, parts = _parts(points, code, nodes[offsets[cells, None] + np.arange(size)])
            owners, parts = cells.repeat(parts.shape[1]), parts.reshape(-1, parts.shape[2])
            if code == STRIP:  # it turns by repeating a node
                kept = (parts != np.roll(parts, 1, axis=1)).all(axis=1)
                owners, parts = owners[kept], parts[kept]
            own = {name: values[owners] for name, values in arrays.items()}
            degrees = own.get("HigherOrderDegrees") if code in (70, 72) else None
            if degrees is not None and np.ptp(degrees[:, : DIMENSION[shape]]):
                raise not_read("a cell whose degree differs between its axes")
            blocks.append(Block(shape, parts, arrays=own, origins=owners))
    return blocks


def _parts(points: np.ndarray, code: int, nodes: np.ndarray) -> tuple[str, np.ndarray]:
    """The shape of a cell's parts, and their nodes: (cells, parts, nodes)."""
    size = nodes.shape[1]
    if code == POLYGON and size > 4:
        return "triangle", triangulated(points, nodes)
    if code == POLYGON:
        code = {1: 1, 2: 3, 3: 5, 4: 9}[size]
    if code in _WINDOWS:
        shape, width = _WINDOWS[code]
        return shape, nodes[:, np.arange(size - width + 1)[:, None] + np.arange(width)]
    if code not in _SHAPES:
        raise unsupported(_REFUSED.get(code, f"{code} in VTK's numbers"))
    shape, expected = _SHAPES[code]
    if expected not in (0, size):
        raise truncated(f"a cell of type {code} has {size} nodes, and not {expected}")
    if code in _IN_DOLFINX_ORDER:
        return shape, nodes[:, None]
    if shape == "hexahedron" and size > 20:  # the order of their edges has changed between versions
        return shape, by_position(shape, points, nodes)[:, None]
    return shape, from_format("vtk", shape, nodes)[:, None]
