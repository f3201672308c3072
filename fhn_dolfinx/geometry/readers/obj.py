"""Wavefront OBJ. meshio fails on relative indices, on lines, and on normals for each face."""

from pathlib import Path

import numpy as np

from ..arrays import MeshFile
from .scanning import not_read, numbers, truncated, without_comments
from .vtk_cells import POLY_LINE, POLYGON, vtk_blocks

# They say how a surface looks, or name its parts.
_HARMLESS = {
    *("", "vt", "vn", "vp", "vc", "p", "g", "o", "s", "mg", "usemtl", "mtllib", "usemap", "maplib"),
    *("bevel", "c_interp", "d_interp", "lod", "shadow_obj", "trace_obj", "ctech", "stech"),
}


def read(path: Path) -> MeshFile:
    vertices: list[str] = []
    types, offsets, nodes = [], [0], []
    for line in without_comments(path).replace("\\\n", " ").split("\n"):
        keyword, *words = line.split() or [""]
        if len(words) < {"v": 3, "f": 3, "l": 2}.get(keyword, 0):
            raise truncated(f'the line "{line[:40]}" is incomplete')
        if keyword == "v":
            vertices.append(" ".join(words[:3]))  # a weight or a colour may follow
        elif keyword in ("f", "l"):
            try:
                indices = [int(word.partition("/")[0]) for word in words]
            except ValueError:
                raise truncated(f'the line "{line[:40]}" names no vertices') from None
            nodes += [index - 1 if index >= 0 else len(vertices) + index for index in indices]
            offsets.append(len(nodes))
            types.append(POLYGON if keyword == "f" else POLY_LINE)
        elif keyword not in _HARMLESS:
            raise not_read(f'the statement "{keyword[:20]}"', "Save the surface as polygons.")
    points = numbers(" ".join(vertices)).reshape(-1, 3)
    cells = np.array(types, int), np.array(offsets), np.array(nodes, int)
    return MeshFile(points, vtk_blocks(points, *cells, {}))
