"""VTK's cell types, which XDMF and the polygon formats borrow."""

import numpy as np

from ..arrays import Arrays, Block
from ..shapes import from_format
from .scanning import truncated, unsupported

POLY_VERTEX, POLY_LINE, STRIP, POLYGON = 2, 4, 6, 7
_SHAPES = {
    **dict.fromkeys((3, 21, 35, 68), "interval"),
    **dict.fromkeys((5, 22, 69), "triangle"),
    **dict.fromkeys((9, 23, 28, 70), "quadrilateral"),
    **dict.fromkeys((10, 24, 71), "tetrahedron"),
    **dict.fromkeys((12, 25, 29), "hexahedron"),
}
_IN_DOLFINX_ORDER = {1: ("point", 1), 8: ("quadrilateral", 4), 11: ("hexahedron", 8)}
_REFUSED = {13: "wedge", 14: "pyramid", 42: "polyhedron"}


def vtk_blocks(
    points: np.ndarray, types: np.ndarray, offsets: np.ndarray, nodes: np.ndarray, arrays: Arrays
) -> list[Block]:
    """Cell i has the nodes from offsets[i] to offsets[i + 1]. Compound cells are taken apart."""
    sizes = np.diff(offsets)
    if len(sizes) != len(types) or (sizes < 0).any() or offsets[-1] > len(nodes) or offsets[0] < 0:
        raise truncated("the cells do not match their list of nodes")
    blocks = []
    kinds = [
        (k, n) for k in np.unique(types).tolist() for n in np.unique(sizes[types == k]).tolist()
    ]
    for code, size in kinds:
        if code == 0 or size == 0:
            continue
        cells = np.flatnonzero((types == code) & (sizes == size))
        shape, parts = _parts(points, code, nodes[offsets[cells, None] + np.arange(size)])
        owners = cells.repeat(parts.shape[1])
        own_arrays = {name: values[owners] for name, values in arrays.items()}
        blocks.append(Block(shape, parts.reshape(-1, parts.shape[2]), arrays=own_arrays))
    return blocks


def _parts(points: np.ndarray, code: int, nodes: np.ndarray) -> tuple[str, np.ndarray]:
    """The shape of a cell's parts, and their nodes: (cells, parts, nodes)."""
    size = nodes.shape[1]
    if code == POLYGON and size > 4:
        return "triangle", np.array([ring[_ears(points[ring])] for ring in nodes])
    if code == POLYGON:
        code = 9 if size == 4 else 5
    if code in _SHAPES:
        return _SHAPES[code], from_format("vtk", _SHAPES[code], nodes)[:, None]
    if code in _IN_DOLFINX_ORDER:
        return _IN_DOLFINX_ORDER[code][0], nodes.reshape(len(nodes), 1, _IN_DOLFINX_ORDER[code][1])
    windows = {POLY_VERTEX: ("point", 1), POLY_LINE: ("interval", 2), STRIP: ("triangle", 3)}
    if code not in windows:
        raise unsupported(_REFUSED.get(code, code))
    shape, width = windows[code]
    return shape, nodes[:, np.arange(size - width + 1)[:, None] + np.arange(width)]


def _ears(corners: np.ndarray) -> np.ndarray:
    """Triangles that fill a polygon, convex or not."""
    corners = np.pad(corners - corners[0], ((0, 0), (0, 3 - corners.shape[1])))
    normal = np.cross(corners, np.roll(corners, -1, axis=0)).sum(axis=0)
    tiny = 1e-12 * normal @ normal

    def turn(a: int, b: int, c: int) -> float:
        return np.cross(corners[b] - corners[a], corners[c] - corners[a]) @ normal

    ring, triangles = list(range(len(corners))), []
    while len(ring) > 3:
        for a, b, c in zip(np.roll(ring, 1), ring, np.roll(ring, -1), strict=True):
            others = (p for p in ring if p not in (a, b, c))
            covers = (min(turn(a, b, p), turn(b, c, p), turn(c, a, p)) > -tiny for p in others)
            if turn(a, b, c) > tiny and not any(covers):
                break
        triangles.append([a, b, c])
        ring.remove(b)
    return np.array([*triangles, ring])
