"""Medit's text format. meshio needs each count on a line of its own, and stops at new keywords."""

import re
from pathlib import Path

import numpy as np

from ..arrays import Block, MeshFile
from ..shapes import from_format
from .scanning import Scanner, numbers, truncated, unsupported, without_comments

_CELLS = {
    **{"edges": ("interval", 2), "triangles": ("triangle", 3), "tetrahedra": ("tetrahedron", 4)},
    **{"edgesp2": ("interval", 3), "trianglesp2": ("triangle", 6)},
    **{"tetrahedrap2": ("tetrahedron", 10), "hexahedra": ("hexahedron", 8)},
    **{"quadrilaterals": ("quadrilateral", 4), "quadrilateralsq2": ("quadrilateral", 9)},
}


def read(path: Path) -> MeshFile:
    text = without_comments(path).lower()
    _, *parts = re.split(r"(?<!\S)(?!nan|inf)([a-z]{3}\w*)", text)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if "vertices" not in sections:
        raise truncated("it has no vertices")
    dimension = int(sections["dimension"])
    scanner = Scanner(numbers(sections["vertices"]))
    points = scanner.rows(scanner.one("i8"), ("f8", dimension), ("f8", 1))[0]
    blocks = []
    for keyword, body in sections.items():
        if keyword in ("prisms", "pyramids") and int(body.split()[0]):
            raise unsupported(keyword)
        if keyword in _CELLS:
            shape, size = _CELLS[keyword]
            scanner = Scanner(numbers(body))
            nodes, tags = scanner.rows(scanner.one("i8"), ("i8", size), ("i8", 1))
            nodes = from_format("vtk", shape, nodes - 1)
            blocks.append(Block(shape, nodes, tags[:, 0] if np.any(tags) else None))
    return MeshFile(points, blocks)
