"""TetGen and Triangle: .node, .ele, .face and .edge. meshio exits on second-order cells."""

from pathlib import Path

import numpy as np

from ...errors import located
from ..arrays import NO_TAG, Block, MeshFile
from ..shapes import equispaced, sub_entities
from .scanning import Scanner, companion, integers, numbers, renumber, truncated, without_comments


def _table(path: Path) -> tuple[list[int], np.ndarray]:
    """The header, padded with zeros, and the rows that it announces."""
    with located(path.name):
        header, first, rest = (without_comments(path).strip() + "\n\n").split("\n", 2)
        counts = [*integers(numbers(header)).tolist(), 0, 0, 0]
        if not counts[0]:
            return counts, np.empty((0, 16))
        body = f"{first}\n{rest}".lstrip()
        width = len(body.partition("\n")[0].split())
        if not width:
            raise truncated(f"{counts[0]} entries are announced, and none follow")
        return counts, Scanner(numbers(body)).rows(counts[0], ("f8", width))[0]


def read(path: Path) -> MeshFile:
    (_, dimension, *_), nodes = _table(companion(path, ".node"))
    (_, size, attributes, *_), cells = _table(companion(path, ".ele"))
    shape = {2: "interval", 3: "triangle", 6: "triangle", 4: "tetrahedron", 10: "tetrahedron"}[size]
    extra = {f"attribute{i}": cells[:, 1 + size + i] for i in range(attributes)}
    blocks = [Block(shape, integers(cells[:, 1 : 1 + size]), arrays=extra)]
    if extra and (cells[:, size + attributes] % 1 == 0).all():
        blocks[0].tags = integers(blocks[0].arrays.popitem()[1])  # the region comes last
    suffix, facet, corners = (
        (".face", "triangle", 3) if size in (4, 10) else (".edge", "interval", 2)
    )
    if size > 2 and (facets_path := companion(path, suffix, required=False)).is_file():
        (_, marked, *_), facets = _table(facets_path)
        if marked:
            second_order = size == 10 and facets.shape[1] in (8, 10)
            markers = integers(facets[:, 7 if second_order else 1 + corners])
            vertices = integers(facets[:, 1 : 1 + corners])
            blocks.append(Block(facet, vertices, np.where(markers == 0, NO_TAG, markers)))
    renumber(blocks, integers(nodes[:, 0]))
    points = nodes[:, 1 : 1 + dimension]
    if size in (6, 10):
        blocks[0].nodes = _edges_sorted(shape, points, blocks[0].nodes)
    return MeshFile(points, blocks)


def _edges_sorted(shape: str, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Versions differ in the order of the edge nodes, so it is found from where they lie."""
    corners = equispaced(shape, 1).dim
    sample = points[nodes[:1000]]
    midpoints = sample[:, sub_entities(shape, 1)].mean(axis=2)
    gaps = np.linalg.norm(midpoints[:, :, None] - sample[:, None, corners:], axis=-1).sum(axis=0)
    return nodes[:, np.r_[:corners, corners + gaps.argmin(axis=1)]]
