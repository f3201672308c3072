"""Wavefront OBJ. meshio fails on relative indices, on lines, and on normals for each face."""

from pathlib import Path

import numpy as np

from ..arrays import MeshFile
from .scanning import truncated, without_comments
from .vtk_cells import POLY_LINE, POLYGON, vtk_blocks


def read(path: Path) -> MeshFile:
    vertices: list[list[str]] = []
    types, offsets, nodes = [], [0], []
    for line in without_comments(path).replace("\\\n", " ").split("\n"):
        keyword, *words = line.split() or [""]
        if len(words) < {"v": 3, "f": 3, "l": 2}.get(keyword, 0):
            raise truncated(f'the line "{line[:40]}" is incomplete')
        if keyword == "v":
            vertices.append(words[:3])
        elif keyword in ("f", "l"):
            indices = [int(word.partition("/")[0]) for word in words]
            nodes += [index - 1 if index >= 0 else len(vertices) + index for index in indices]
            offsets.append(len(nodes))
            types.append(POLYGON if keyword == "f" else POLY_LINE)
    points = np.array(vertices, float).reshape(-1, 3)
    cells = np.array(types, int), np.array(offsets), np.array(nodes, int)
    return MeshFile(points, vtk_blocks(points, *cells, {}))
