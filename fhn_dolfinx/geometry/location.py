"""Finding the cell of a point, or the nearest point of the mesh. One rank answers for each."""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from ..parallel import largest
from . import shapes
from .domain import Domain, inverses


@dataclass(frozen=True)
class Location:
    found: np.ndarray  # over all points: in the mesh, or near enough to snap to it
    inside: np.ndarray  # over all points: in the mesh
    indices: np.ndarray  # the points that this rank answers for, with their
    cells: np.ndarray
    reference: np.ndarray


def locate(domain: Domain, points: np.ndarray) -> Location:
    """A point snaps from a quarter of its nearest cell's diameter, or 5 % of the mesh's."""
    comm, steps = domain.comm, 1 if domain.affine else 12
    points = np.where(np.arange(3) < domain.ambient_dimension, points, domain.offset)
    points = domain.wrapped(points)
    extent = domain.diagonal
    reach = np.minimum(domain.diameters() / 4, extent / 20)
    rounding = 1e-11 * extent + 1e-14 * np.abs(domain.bounding_box).max()
    distance = np.full(len(points), np.inf)
    cell = np.zeros(len(points), int)
    reference = np.zeros((len(points), domain.dimension))
    nearest = distance.copy()
    # First the points in a cell; then, at more cost, those beside a face, an edge or a vertex.
    for padding, lowest in ((rounding, domain.dimension), (largest(comm, reach), 0)):
        pending = np.flatnonzero(nearest > rounding)
        point, candidate = _candidates(domain, points[pending], padding)
        point = pending[point]
        gap, coordinates = _closest(domain, points[point], candidate, lowest, steps)
        gap[gap > reach[candidate]] = np.inf
        order = np.lexsort((domain.cell_numbers[candidate], gap))
        best = order[np.unique(point[order], return_index=True)[1]]
        best = best[gap[best] < distance[point[best]]]
        chosen = point[best]
        distance[chosen], cell[chosen] = gap[best], candidate[best]
        reference[chosen] = coordinates[best]
        comm.Allreduce(distance, nearest, op=MPI.MIN)
    owner = np.where(np.isfinite(distance) & (distance == nearest), comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owner, op=MPI.MIN)
    mine = np.flatnonzero(owner == comm.rank)
    return Location(np.isfinite(nearest), nearest <= rounding, mine, cell[mine], reference[mine])


def _candidates(
    domain: Domain, points: np.ndarray, padding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and an owned cell whose padded box holds it."""
    if not (domain.owned_cells and len(points)):
        return np.empty(0, int), np.empty(0, int)
    near = _cells_near(domain, points, padding)
    if not len(near):
        return np.empty(0, int), np.empty(0, int)
    tree = dolfinx.geometry.bb_tree(domain.mesh, domain.dimension, padding=padding, entities=near)
    hits = dolfinx.geometry.compute_collisions_points(tree, points - domain.offset)
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), np.array(hits.array)


def _cells_near(domain: Domain, points: np.ndarray, padding: float) -> np.ndarray:
    """Owned cells in a point's box of a grid, or beside it. A tree of all takes seconds."""
    if len(points) > domain.owned_cells / 1000:
        return np.arange(domain.owned_cells, dtype=np.int32)
    nodes = domain.node_coordinates(slice(domain.owned_cells))
    width = np.abs(nodes - nodes[:, :1]).max() + padding

    def boxes(x: np.ndarray) -> np.ndarray:
        indices = np.floor((x - domain.bounding_box[0]) / width).clip(-2, 2**20).astype(np.int64)
        return indices @ [1, 2**21, 2**42]

    beside = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ [1, 2**21, 2**42]
    return np.flatnonzero(np.isin(boxes(nodes[:, 0]), boxes(points)[:, None] + beside)).astype(
        np.int32
    )


def _closest(
    domain: Domain, targets: np.ndarray, cells: np.ndarray, lowest: int, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Distance and reference point, searching each cell's entities down to dimension `lowest`."""
    distance = np.full(len(cells), np.inf)
    best = np.zeros((len(cells), domain.dimension))
    for dimension in range(lowest, domain.dimension + 1) if len(cells) else ():
        for entity in shapes.sub_entities(domain.shape, dimension):
            corners = shapes.vertices(domain.shape)[entity]
            axes = [1, 2, 4] if len(corners) == 8 else [1, 2, 3]
            tangents = corners[axes[:dimension]] - corners[0]
            reference = np.tile(corners.mean(axis=0), (len(cells), 1))
            for _ in range(steps if dimension else 0):
                position, jacobian = domain.map_pairs(reference, cells)
                move = inverses(jacobian @ tangents.T) @ (targets - position)[..., None]
                reference = np.clip(reference + move[..., 0] @ tangents, -0.3, 1.3)
            gap = np.linalg.norm(domain.map_pairs(reference, cells)[0] - targets, axis=1)
            better = shapes.inside(domain.shape, reference, 1e-10) & (gap < distance)
            distance[better], best[better] = gap[better], reference[better]
    return distance, best
