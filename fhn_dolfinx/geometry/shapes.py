"""Reference cells, and the orders in which formats list their nodes."""

import functools
import math

import basix
import dolfinx
import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk

from ..errors import InputError

DIMENSION = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
_SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


def vertices(shape: str) -> np.ndarray:
    return np.zeros((1, 0)) if shape == "point" else basix.geometry(basix.CellType[shape])


def sub_entities(shape: str, dimension: int) -> list[list[int]]:
    """The vertices of each edge, face or facet."""
    return basix.topology(basix.CellType[shape])[dimension]


def sub_shape(shape: str, dimension: int) -> str:
    return basix.cell.subentity_types(basix.CellType[shape])[dimension][0].name


@functools.cache
def equispaced(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant.equispaced
    )


def basis(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """Shape (points, functions)."""
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def basis_gradients(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """Shape (axes, points, functions)."""
    return element.tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0]


def combined(weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """From (cells, nodes, axes) to (cells, rows of weights, axes), relative to the first node.

    In memory the cells come last, so that NumPy's inner loops are long and not three long.
    """
    relative = np.subtract(nodes.T[:, 1:], nodes.T[:, :1], order="C")
    return (weights[:, 1:] @ relative).T


def mapped(weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Points with these weights on the nodes. A coordinate that all nodes share stays exact."""
    points = combined(weights, nodes)
    points += nodes[:, :1]
    return points


def mapped_gradients(gradients: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Jacobians (cells, points, 3, reference axes), from `basis_gradients`."""
    count, points, functions = gradients.shape
    columns = combined(gradients.reshape(count * points, functions), nodes).T
    return columns.reshape(len(columns), count, points, len(nodes)).transpose(3, 2, 0, 1)


def degree_of(shape: str, node_count: int) -> int:
    dimension = DIMENSION[shape]
    for degree in range(1, 9):
        in_simplex = math.comb(degree + dimension, dimension)
        if node_count == (in_simplex if shape in SIMPLICES else (degree + 1) ** dimension):
            return degree
    raise InputError(f"a {shape} with {node_count} nodes is not supported. Use complete cells.")


def completed(shape: str, node_count: int) -> int:
    """With the centres of faces and body, which serendipity cells lack."""
    return _SERENDIPITY.get((shape, node_count), node_count)


def from_format(order: str, shape: str, nodes: np.ndarray) -> np.ndarray:
    """Rows of nodes in the order "gmsh" or "vtk", rearranged into that of DOLFINx."""
    if shape == "point":
        return nodes
    count: int = nodes.shape[1]
    complete = completed(shape, count)
    degree_of(shape, complete)
    return nodes[:, node_order(order, shape, complete)[:count]]


def node_order(order: str, shape: str, count: int) -> np.ndarray:
    """For each node of DOLFINx, its place in "gmsh" or "vtk"."""
    permutation = {"gmsh": cell_perm_gmsh, "vtk": cell_perm_vtk}[order]
    return np.asarray(permutation(dolfinx.mesh.to_type(shape), count))


def missing_node_weights(shape: str, node_count: int) -> np.ndarray | None:
    """For a cell without its face and body centres: their weights on the nodes that it has."""
    if (shape, node_count) not in _SERENDIPITY:
        return None
    element = basix.create_element(
        basix.ElementFamily.serendipity,
        basix.CellType[shape],
        2,
        basix.LagrangeVariant.equispaced,
        basix.DPCVariant.simplex_equispaced,
    )
    table = basis(element, equispaced(shape, 2).points)
    return table[node_count:] @ np.linalg.inv(table[:node_count])


def inside(shape: str, points: np.ndarray, tolerance: float) -> np.ndarray:
    """Which reference points lie in the cell."""
    upper = points.sum(axis=-1, keepdims=True) if shape in SIMPLICES else points
    return (points >= -tolerance).all(axis=-1) & (upper <= 1 + tolerance).all(axis=-1)


def scrambled(integers: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each integer (SplitMix64). A sum of them stands for a set."""
    bits = integers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def entity_keys(shape: str, nodes: np.ndarray) -> np.ndarray:
    """One number for each row, the same for every order of its vertices."""
    return scrambled(nodes[:, : len(vertices(shape))]).sum(axis=1)
