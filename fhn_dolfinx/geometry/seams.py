"""Where a mesh looks whole, and yet no wave can cross."""

from mpi4py import MPI

import numpy as np

from ..parallel import Route, largest
from . import shapes
from .arrays import Block, MeshArrays, MeshFile, NeedsWholeMesh

# Nodes coincide within the lesser of these shares: of the mesh's size, which single precision
# holds, and of its shortest edge.
_OF_EXTENT, _OF_EDGE = 1e-6, 1e-2
_NEIGHBOURS = 8  # of a node, among which one of another piece is looked for
_TOUCHING = 0.5  # of the distance to the next node of its own piece


def components(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each node, the first of those that the pairs join it to."""
    labels = np.arange(count)
    while len(pairs := pairs[labels[pairs[:, 0]] != labels[pairs[:, 1]]]):
        ends = labels[pairs]
        np.minimum.at(labels, np.maximum(*ends.T), np.minimum(*ends.T))
        while not np.array_equal(above := labels[labels], labels):
            labels = above
    return labels


def _twins(points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Pairs of nodes of these cells that coincide."""
    from scipy.spatial import KDTree  # slow to load

    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    edges = np.concatenate(
        [np.linalg.norm(points[b.nodes[:, 0]] - points[b.nodes[:, 1]], axis=1) for b in blocks]
    )
    extent = np.ptp(points[used], axis=0).max()
    # Cells of no size, which are dropped later, have no say.
    reach = min(_OF_EXTENT * extent, _OF_EDGE * edges[edges > 1e-12 * extent].min(initial=np.inf))
    _, first, copies = np.unique(points[used], axis=0, return_index=True, return_inverse=True)
    near = KDTree(points[used[first]]).query_pairs(reach, output_type="ndarray")
    exact = np.column_stack([first[copies.ravel()], np.arange(len(used))])
    return used[np.vstack([first[near], exact[exact[:, 0] != exact[:, 1]]])]


def weld(file: MeshFile, comm: MPI.Comm) -> None:
    """Nodes that coincide become one."""
    if comm.size > 1:
        raise NeedsWholeMesh
    cells = [block for block in file.blocks if block.dimension == file.dimension]
    numbers = components(len(file.points), _twins(file.points, cells))
    for block in file.blocks:
        block.nodes = numbers[block.nodes]
    file.sources.is_welded = bool((numbers != np.arange(len(numbers))).any())


def _may_coincide(nodes: np.ndarray, coordinates: np.ndarray, comm: MPI.Comm) -> bool:
    """Whether two nodes lie in one box of a fine grid. On a seam, some pair does."""
    place = np.zeros(nodes.max(initial=-1) + 1, np.int64) - 1
    place[nodes.ravel()] = np.arange(nodes.size)
    used = np.flatnonzero(place >= 0)
    points = coordinates.reshape(-1, 3)[place[used]]
    low = [-largest(comm, -axis) for axis in points.T]
    boxes = np.rint((points - low) / (3 * _OF_EXTENT * largest(comm, points - low))).astype(
        np.int64
    )
    keys = boxes @ [1, 2**21, 2**42]
    route = Route(comm, keys % comm.size)
    keys, used = route.send(keys), route.send(used)
    order = np.argsort(keys)
    return bool(comm.allreduce(((np.diff(keys[order]) == 0) & (np.diff(used[order]) != 0)).any()))


def _loose_lines(mesh: MeshArrays, lines: list[Block], comm: MPI.Comm) -> np.ndarray:
    """Those that are no edge of a cell."""
    own = np.concatenate([np.empty((0, 2), np.int64), *(block.nodes[:, :2] for block in lines)])
    ends = np.concatenate(comm.allgather(own))
    if not len(ends):
        return ends
    near = mesh.cells[np.isin(mesh.cells, ends).any(axis=1)]
    edges = near[:, shapes.sub_entities(mesh.shape, 1)].reshape(-1, 2)
    is_edge = np.isin(shapes.entity_keys("interval", ends), shapes.entity_keys("interval", edges))
    return ends[comm.allreduce(is_edge.astype(int)) == 0]


def seams_of(
    mesh: MeshArrays, coordinates: np.ndarray, lines: list[Block], comm: MPI.Comm
) -> list[str]:
    """Warnings. Collective. `coordinates` are those of each cell's nodes."""
    loose, may_coincide = (
        _loose_lines(mesh, lines, comm),
        _may_coincide(mesh.cells, coordinates, comm),
    )
    if comm.size > 1:
        if may_coincide or len(loose):
            raise NeedsWholeMesh
        return []
    spokes = np.column_stack(
        [mesh.cells[:, :1].repeat(mesh.cells.shape[1] - 1), mesh.cells[:, 1:].ravel()]
    )
    pieces = components(len(mesh.points), spokes)
    count = len(np.unique(pieces[mesh.cells[:, 0]]))
    twins = _twins(mesh.points, [Block(mesh.shape, mesh.cells)]) if may_coincide else spokes[:0]
    if len(twins):
        what = (
            "its pieces touch but share no node"
            if np.ptp(pieces[twins], axis=1).any()
            else "it has a seam"
        )
        return [
            f"{what}: {len(twins):,} nodes coincide with others, as at {_at(mesh, twins)}. No wave "
            "will cross there. To join them, set mesh.weld = true."
        ]
    if count > len(np.unique(components(len(pieces), pieces[loose])[pieces[mesh.cells[:, 0]]])):
        return [
            f"only line elements join some of its {count:,} pieces, as at {_at(mesh, loose)}. They "
            "carry no current here, so no wave will cross them. Use one layer, or a mesh whose "
            "pieces share nodes."
        ]
    if count > 1 and len(touching := _touching(mesh, pieces)):
        return [
            f"some of its {count:,} pieces touch but share no node, as at {_at(mesh, touching)}. "
            "No wave will cross there. Mesh them together, so that their nodes match."
        ]
    return []


def _touching(mesh: MeshArrays, pieces: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree  # slow to load

    used = np.unique(mesh.cells)
    distances, nearest = KDTree(mesh.points[used]).query(
        mesh.points[used], min(_NEIGHBOURS, len(used))
    )
    is_foreign = pieces[used[nearest[:, 1:]]] != pieces[used, None]
    own = np.where(is_foreign, np.inf, distances[:, 1:]).min(axis=1)
    return used[is_foreign[:, 0] & (distances[:, 1] < _TOUCHING * own), None]


def _at(mesh: MeshArrays, nodes: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in mesh.points[nodes[0, 0]])})"
