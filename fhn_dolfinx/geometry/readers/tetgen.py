"""TetGen, Triangle and Chaste: .node, .ele, .face and .edge; and Chaste's fibres."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, located
from ...process.text import decode
from ..arrays import FIBRES, NO_TAG, Block, MeshFile
from ..shapes import DIMENSION, from_format, sub_shape, vertices
from .addenda import for_each_cell
from .ordering import by_position
from .scanning import Scanner, companion, integers, numbers, plain_bytes, renumber, table, truncated

# By the nodes of a cell, and the least dimension of the space.
_SHAPES = {
    **{(2, 1): "interval", (3, 1): "interval", (3, 2): "triangle", (6, 2): "triangle"},
    **{(4, 3): "tetrahedron", (10, 3): "tetrahedron"},
    **{(4, 2): "quadrilateral", (8, 3): "hexahedron"},
}


class _Table(NamedTuple):
    header: list[int]  # padded with zeros
    body: str | bytes  # Chaste's binary rows have no numbers of their own

    def rows(self, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Their labels, and then these columns."""
        count = self.header[0]
        scanner = Scanner(self.body if isinstance(self.body, bytes) else numbers(self.body))
        if isinstance(self.body, str):
            labels, *parts = scanner.rows(count, ("i8", 1), *columns)
            scanner.finish(f"its {count} rows")
            return [labels[:, 0], *parts]
        parts = scanner.rows(count, *columns)
        if not re.match(rb"\s*(#|$)", self.body[scanner.position :]):  # Chaste signs its files
            scanner.finish(f"its {count} rows")
        return [np.arange(count), *parts]

    def width(self) -> int:
        """Of a row of text, without its label; of a binary one, in words of 4 bytes."""
        if isinstance(self.body, str):
            return len(self.body.lstrip().partition("\n")[0].split()) - 1
        size = len(re.split(rb"\s?#\s*#? Created by", self.body)[0])
        return size // (4 * max(self.header[0], 1))


def _table(path: Path) -> _Table:
    data = plain_bytes(path)
    if binary := re.match(rb"(?:\s*#[^\n]*\n)*([\d \t]+)BIN[ \t]*\n", data):
        return _Table([*integers(numbers(binary[1])).tolist(), 0, 0, 0], data[binary.end() :])
    header, _, body = re.sub(r"#[^\n]*", "", decode(data)).strip().partition("\n")
    return _Table([*integers(numbers(header.replace("HEX", ""))).tolist(), 0, 0, 0, 0], body)


def read(path: Path) -> MeshFile:
    nodes_path, cells_path = companion(path, ".node"), companion(path, ".ele", required=False)
    # Chaste keeps the cells of a surface or a network where a volume has its faces or edges.
    size = None if cells_path.is_file() else {".face": 3, ".edge": 2}.get(path.suffix.lower())
    cells_path = path if size else companion(path, ".ele")
    with located(nodes_path.name):
        nodes = _table(nodes_path)
        _, dimension, attributes, markers, *_ = nodes.header
        if isinstance(nodes.body, str):  # many writers announce columns that they leave out
            attributes, markers = max(nodes.width() - dimension, 0), 0
        labels, points, _ = nodes.rows(("f8", dimension), ("f8", attributes + markers))
    with located(cells_path.name):
        cells = _table(cells_path)
        cells.header[1:1] = [size] if size else []
        blocks = [_cells(cells, dimension)]
    shape, width = blocks[0].shape, blocks[0].nodes.shape[1]
    suffix = ".face" if DIMENSION[shape] == 3 else ".edge"
    facets_path = companion(path, suffix, required=False)
    if DIMENSION[shape] > 1 and facets_path.is_file():
        with located(facets_path.name):
            blocks += _facets(_table(facets_path), shape, is_curved=width in (6, 10))
    renumber(blocks, labels)
    blocks[0].nodes = by_position(shape, points, blocks[0].nodes)
    return MeshFile(points, blocks)


def _cells(cells: _Table, dimension: int) -> Block:
    _, size, attributes, *_ = cells.header
    shape = next(
        (_SHAPES[size, d] for d in range(min(dimension, 3), 0, -1) if (size, d) in _SHAPES), None
    )
    if shape is None:
        raise InputError(f"no cell in {dimension}D has {size} nodes. Export the mesh again.")
    # Chaste's attributes were integers before they became doubles.
    is_old = isinstance(cells.body, bytes) and cells.width() == size + attributes
    _, nodes, values = cells.rows(("u4", size), ("u4" if is_old else "f8", attributes))
    block = Block(shape, nodes, arrays={f"attribute{i}": x for i, x in enumerate(values.T)})
    if attributes and (values[:, -1] % 1 == 0).all():
        block.tags = integers(block.arrays.popitem()[1])  # the region comes last
    return block


def _facets(facets: _Table, cell: str, *, is_curved: bool) -> list[Block]:
    count, marked, *_ = facets.header
    if not (count and marked):
        return []
    shape = sub_shape(cell, DIMENSION[cell] - 1)
    corners, width = len(vertices(shape)), facets.width()
    curved = corners * (corners + 1) // 2
    # TetGen may add the two cells beside a face, and Chaste's binary marker may be a double.
    size = curved if is_curved and width - curved in (1, 2, 3) else corners
    is_double = isinstance(facets.body, bytes) and width == size + 2
    rest = 0 if is_double else max(width - size - 1, 0)
    _, nodes, markers, _ = facets.rows(("u4", size), ("f8" if is_double else "i4", 1), ("i4", rest))
    tags = integers(markers[:, 0])
    return [
        Block(
            shape, from_format("vtk", shape, nodes[:, :corners]), np.where(tags == 0, NO_TAG, tags)
        )
    ]


def read_fibres(path: Path, main: MeshFile) -> MeshFile:
    """Chaste's .axi has a vector for each cell; .ortho a matrix, whose first row is the fibre."""
    (count, *_), body = _table(path)
    widths = (2, 3) if path.suffix.lower() == ".axi" else (4, 9)
    if isinstance(body, str):
        rows = table([*filter(str.strip, body.split("\n"))], least=1)
    else:
        width = max(w for w in (1, *widths) if w == 1 or 8 * w * count <= len(body))
        rows = Scanner(body).rows(count, ("f8", width))[0]
    if len(rows) != count or rows.shape[1] not in widths:
        raise truncated(f"it needs {count} rows of {widths[0]} or {widths[1]} numbers")
    return for_each_cell(main, {FIBRES: rows[:, : 2 + widths.index(rows.shape[1])]})
