"""Uniform refinement of a whole mesh. Curved cells stay curved, and tags and arrays follow."""

from dataclasses import replace

import numpy as np

from . import shapes
from .arrays import Group, MeshArrays

# Children of a simplex. "02" is the midpoint of vertices 0 and 2. The tetrahedron's are Bey's,
# whose shapes do not degrade under repeated refinement.
_CHILDREN = {
    "triangle": ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    "tetrahedron": [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


def children(shape: str) -> np.ndarray:
    """Reference coordinates: (children, vertices, axes)."""
    corners = shapes.vertices(shape)
    if shape not in _CHILDREN:
        return (corners[:, None] + corners) / 2
    pairs = [[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[shape]]
    return corners[pairs].mean(axis=2)


def node_keys(shape: str, cells: np.ndarray, points: np.ndarray, degree: int) -> np.ndarray:
    """A number for each reference point in each cell, on which all cells around it agree."""
    linear = shapes.basis(shapes.equispaced(shape, 1), points)
    weights = np.rint(linear * (2 * degree) ** 3).astype(np.uint64)
    return shapes.scrambled(cells[:, : linear.shape[1]]) @ weights.T


def refined(mesh: MeshArrays, times: int = 1) -> MeshArrays:
    for _ in range(times):
        mesh = _halved(mesh)
    return mesh


def _halved(mesh: MeshArrays) -> MeshArrays:
    degree = shapes.degree_of(mesh.shape, mesh.cells.shape[1])
    element = shapes.equispaced(mesh.shape, degree)
    corners = children(mesh.shape)
    in_child = shapes.basis(shapes.equispaced(mesh.shape, 1), element.points)
    reference = (in_child @ corners).reshape(-1, corners.shape[-1])
    keys = node_keys(mesh.shape, mesh.cells, reference, degree).ravel()
    known, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    parent, point = np.divmod(first, len(reference))
    weights = shapes.basis(element, reference)[point].round(14)

    def interpolated(values: np.ndarray) -> np.ndarray:
        # Relative to one node, so that a coordinate that all nodes share stays exact.
        nodal = values[mesh.cells[parent]]
        base = nodal[np.arange(len(nodal)), weights.argmax(axis=1)]
        return base + np.einsum("nk,nk...->n...", weights, nodal - base[:, None])

    def refined_group(group: Group) -> Group:
        if group.shape == "point":
            wanted = shapes.scrambled(group.vertices) * np.uint64((2 * degree) ** 3)
        else:
            points = np.concatenate(children(group.shape))
            wanted = node_keys(group.shape, group.vertices, points, degree)
        wanted = wanted.reshape(-1, group.vertices.shape[1])
        wanted = wanted[
            (known[np.searchsorted(known, wanted).clip(max=len(known) - 1)] == wanted).all(axis=1)
        ]
        return replace(group, vertices=np.searchsorted(known, wanted))

    return replace(
        mesh,
        points=interpolated(mesh.points),
        cells=numbers.reshape(-1, element.dim),
        regions=mesh.regions.with_kinds(mesh.regions.kinds.repeat(len(corners))),
        groups=list(map(refined_group, mesh.groups)),
        point_arrays={name: interpolated(values) for name, values in mesh.point_arrays.items()},
        cell_arrays={
            name: values.repeat(len(corners), axis=0) for name, values in mesh.cell_arrays.items()
        },
    )
