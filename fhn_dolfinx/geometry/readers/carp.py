"""openCARP's text formats: .pts, .elem and .lon."""

from pathlib import Path

import numpy as np

from ...errors import InputError, located
from ..arrays import NO_TAG, Block, MeshFile
from ..fibres import FIBRES
from .scanning import (
    Scanner,
    companion,
    integers,
    numbers,
    truncated,
    unsupported,
    without_comments,
)
from .vtk_cells import vtk_blocks

# code: VTK's type and the number of nodes
_TYPES = {"Ln": (3, 2), "Tr": (5, 3), "Qd": (9, 4), "Tt": (10, 4), "Hx": (12, 8)}
_TAG, _ROW = "tag", "row in the file"


def read(path: Path) -> MeshFile:
    points_path, cells_path = companion(path, ".pts"), companion(path, ".elem")
    with located(points_path.name):
        scanner = Scanner(numbers(without_comments(points_path)))
        points = scanner.rows(scanner.one("i8"), ("f8", 3))[0]
    with located(cells_path.name):
        file = MeshFile(points, _cells(points, cells_path))
    if (fibres_path := companion(path, ".lon", required=False)).is_file():
        with located(fibres_path.name):
            attach_fibres(file, fibres_path)
    for block in file.blocks:
        del block.arrays[_ROW]
    return file


def _cells(points: np.ndarray, path: Path) -> list[Block]:
    header, *lines = filter(None, map(str.split, without_comments(path).split("\n")))
    if len(lines) != int(header[0]):
        raise truncated(f"{header[0]} cells are announced, and {len(lines)} follow")
    types: list[int] = []
    offsets, nodes, tags = [0], [], []
    for code, *words in lines:
        if code not in _TYPES:
            raise unsupported({"Pr": "prism", "Py": "pyramid"}.get(code, code))
        vtk_type, size = _TYPES[code]
        if len(words) < size:
            raise truncated(f"cell {len(types)} lacks nodes")
        types.append(vtk_type)
        offsets.append(offsets[-1] + size)
        nodes += words[:size]
        tags.append(int(float(words[size])) if len(words) > size else NO_TAG)
    arrays = {_TAG: np.array(tags), _ROW: np.arange(len(lines))}
    blocks = vtk_blocks(
        points, np.array(types), np.array(offsets), integers(np.array(nodes, float)), arrays
    )
    for block in blocks:
        block.tags = block.arrays.pop(_TAG)
        if block.shape == "hexahedron":
            block.nodes = _untwisted(points, block.nodes)
    return blocks


def _untwisted(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """openCARP runs round a hexahedron's second face the other way; converters often do not."""
    turned = nodes[:, [0, 1, 2, 3, 4, 6, 5, 7]]

    def pillars(cells: np.ndarray) -> np.ndarray:
        return ((points[cells[:, 4:]] - points[cells[:, :4]]) ** 2).sum(axis=(1, 2))

    return np.where((pillars(turned) < pillars(nodes))[:, None], turned, nodes)


def attach_fibres(file: MeshFile, path: Path) -> None:
    """A row of a fibre, or a fibre and a sheet, for each cell. The header line is optional."""
    rows = list(filter(None, map(str.split, without_comments(path).split("\n"))))
    rows = rows[1:] if rows and len(rows[0]) == 1 else rows
    try:
        values = np.array(rows, float).reshape(len(rows), -1, 3)
    except ValueError:
        raise truncated("each row needs three or six numbers") from None
    blocks = file.blocks
    if len(values) != sum(len(block.nodes) for block in blocks):
        dimension = max(block.dimension for block in blocks)
        blocks = [block for block in blocks if block.dimension == dimension]
    if len(values) != (count := sum(len(block.nodes) for block in blocks)):
        raise InputError(f"it has {len(values)} fibres for {count} cells. Give one for each.")
    start = 0
    for block in blocks:
        own = values[block.arrays.get(_ROW, start + np.arange(len(block.nodes)))]
        block.arrays.update(zip((FIBRES, "sheets"), own.swapaxes(0, 1), strict=False))
        start += len(block.nodes)
