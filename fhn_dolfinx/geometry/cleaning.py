"""From what a file holds to one kind of cell, each cell once, in the space that it spans."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..parallel import Route, collectively, fetch, largest
from . import shapes
from .arrays import NO_TAG, Arrays, Block, Group, MeshArrays, MeshFile
from .domain import measures

_FLATNESS = 1e-5  # of the mesh's extent: less than this along an axis is noise
_HALVES = {4: [[0, 1, 3], [0, 3, 2]], 9: [[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]]}


def clean(file: MeshFile, comm: MPI.Comm) -> MeshArrays:
    _check_indices(file, comm)
    filled = [block for block in file.blocks if comm.allreduce(len(block.nodes))]
    dimension = max((block.dimension for block in filled), default=0)
    if dimension == 0:
        raise InputError("the file holds no cells. Mesh the geometry before you save it.")
    blocks = [_completed(block, file, comm) for block in filled if block.dimension == dimension]
    cells, regions = _each_once(_of_one_kind(blocks), comm)
    coordinates = fetch(comm, file.points, cells.nodes.ravel()).reshape(*cells.nodes.shape, 3)
    _check_sizes(cells.shape, coordinates, comm)
    _check_conformity(cells, comm)
    ambient_dimension, offset = _spanned_space(coordinates.reshape(-1, 3), dimension, comm)
    groups = _groups([block for block in filled if block.dimension < dimension], comm)
    return MeshArrays(
        shape=cells.shape,
        points=file.points,
        cells=cells.nodes,
        ambient_dimension=ambient_dimension,
        offset=offset,
        regions=regions,
        groups=groups,
        names=file.names,
        point_arrays=file.point_arrays,
        cell_arrays=cells.arrays,
    )


def _check_indices(file: MeshFile, comm: MPI.Comm) -> None:
    count = comm.allreduce(len(file.points))
    with collectively(comm):
        if not (np.abs(file.points) < 1e60).all():
            raise InputError("a coordinate is NaN or infinite. Export the mesh again.")
        for block in file.blocks:
            if ((block.nodes < 0) | (block.nodes >= count)).any():
                raise InputError(
                    f"a cell names a node that is not among the file's {count}. "
                    "The file is damaged or cut short: export it again."
                )
        sizes = [(name, len(rows), len(file.points)) for name, rows in file.point_arrays.items()]
        for block in file.blocks:
            sizes += [(name, len(rows), len(block.nodes)) for name, rows in block.arrays.items()]
        for name, given, needed in sizes:
            if given != needed:
                raise InputError(f'the array "{name}" has {given} rows where {needed} are needed.')


def _completed(block: Block, file: MeshFile, comm: MPI.Comm) -> Block:
    """Give 8-node quadrilaterals and 20-node hexahedra the nodes that they lack."""
    weights = shapes.missing_node_weights(block.shape, block.nodes.shape[1])
    if weights is None:
        return block
    if comm.size > 1:
        raise NeedsWholeMesh
    # A face's centre is the same node in both of its cells.
    entities = [*shapes.sub_entities(block.shape, 2), *[range(8)] * (block.dimension == 3)]
    keys = np.stack([shapes.scrambled(block.nodes[:, list(e)]).sum(axis=1) for e in entities], 1)
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)

    def extended(values: np.ndarray) -> np.ndarray:
        new = np.einsum("nk,ck...->cn...", weights, values[block.nodes])
        return np.concatenate([values, new.reshape(-1, *values.shape[1:])[first]])

    nodes = np.hstack([block.nodes, len(file.points) + numbers.reshape(keys.shape)])
    file.points = extended(file.points)
    file.point_arrays = {name: extended(values) for name, values in file.point_arrays.items()}
    return replace(block, nodes=nodes)


class NeedsWholeMesh(Exception):
    """This mesh cannot be cleaned in shares."""


def _of_one_kind(blocks: list[Block]) -> list[Block]:
    if {block.shape for block in blocks} == {"triangle", "quadrilateral"}:
        blocks = [_halved(block) if block.shape == "quadrilateral" else block for block in blocks]
    kinds = sorted({f"{block.shape} with {block.nodes.shape[1]} nodes" for block in blocks})
    if len(kinds) > 1:
        raise InputError(f"the mesh mixes {' and '.join(kinds)}. Remesh with one kind of cell.")
    return blocks


def _halved(block: Block) -> Block:
    halves = _HALVES.get(block.nodes.shape[1])
    if halves is None:
        return block
    doubled = block.rows(np.repeat(np.arange(len(block.nodes)), 2))
    nodes = block.nodes[:, halves].reshape(-1, len(halves[0]))
    return replace(doubled, shape="triangle", nodes=nodes)


def _each_once(blocks: list[Block], comm: MPI.Comm) -> tuple[Block, dict[int, np.ndarray]]:
    """The distinct cells in the file's order, and a mask over them for each tag."""
    shape, total, positions = blocks[0].shape, 0, []
    for block in blocks:
        counts = comm.allgather(len(block.nodes))
        positions.append(total + sum(counts[: comm.rank]) + np.arange(len(block.nodes)))
        total += sum(counts)
    position = np.concatenate(positions)
    nodes = np.concatenate([block.nodes for block in blocks])
    keys = shapes.entity_keys(shape, nodes)

    # Copies of a cell meet on one rank, and learn where the first of them stands.
    route = Route(comm, (keys % np.uint64(comm.size)).astype(int))
    _, copies = np.unique(route.send(keys), return_inverse=True)
    first = np.full(len(copies), total)
    np.minimum.at(first, copies, route.send(position))
    original = route.reply(first[copies])

    route = Route(comm, original * comm.size // total)
    original, position = route.send(original), route.send(position)
    distinct, cell = np.unique(original, return_inverse=True)
    rows = np.flatnonzero(original == position)
    rows = rows[np.argsort(original[rows])]
    tags = route.send(np.concatenate([block.tags_or_none() for block in blocks]))
    regions = {}
    for tag in _distinct_tags(tags, comm):
        regions[tag] = np.zeros(len(distinct), bool)
        regions[tag][cell[tags == tag]] = True
    arrays = {}
    for name, values in _joined_arrays(blocks).items():
        arrived = route.send(values)
        arrays[name] = np.full((len(distinct), *arrived.shape[1:]), np.nan)
        given = ~np.isnan(arrived).all(axis=tuple(range(1, arrived.ndim)))
        arrays[name][cell[given]] = arrived[given]
    return Block(shape, route.send(nodes)[rows], arrays=arrays), regions


def _distinct_tags(tags: np.ndarray, comm: MPI.Comm) -> list[int]:
    return sorted(set().union(*comm.allgather(np.unique(tags).tolist())) - {NO_TAG})


def _joined_arrays(blocks: list[Block]) -> Arrays:
    """Each array over all blocks, with NaN in those that lack it."""
    widths = {name: rows.shape[1:] for block in blocks for name, rows in block.arrays.items()}
    return {
        name: np.concatenate(
            [b.arrays.get(name, np.full((len(b.nodes), *width), np.nan)) for b in blocks],
            dtype=float,
        )
        for name, width in widths.items()
    }


def _check_sizes(shape: str, coordinates: np.ndarray, comm: MPI.Comm) -> None:
    corners = shapes.vertices(shape)
    centre = corners.mean(axis=0, keepdims=True)
    gradients = shapes.basis_gradients(shapes.equispaced(shape, 1), centre)[:, 0]
    vertices = coordinates[:, : len(corners)]
    tangents = gradients @ (vertices - vertices[:, :1])
    # The least span is at least the measure over the others, which spares most cells the SVD.
    widest = np.sqrt(np.einsum("cax,cax->c", tangents, tangents))
    least = 1e-11 * widest + 4e-15 * np.abs(vertices).max(initial=0)
    doubtful = ~(measures(tangents.swapaxes(1, 2)) > least * widest ** (len(gradients) - 1))
    vertices, spans = vertices[doubtful], np.linalg.svd(tangents[doubtful], compute_uv=False)
    rounding = 4e-16 * np.abs(vertices).max(axis=(1, 2), initial=0)
    flat = spans[:, -1] <= 1e-12 * spans[:, 0] + rounding
    with collectively(comm):
        if flat.any():
            where = ", ".join(f"{x:.6g}" for x in vertices[flat][0].mean(axis=0))
            raise InputError(
                f"a cell of zero size lies at ({where}). Remove degenerate cells, or remesh."
            )


def _check_conformity(cells: Block, comm: MPI.Comm) -> None:
    """Each node has one place, and each edge or face one set of nodes. Else DOLFINx crashes."""
    ordered = np.sort(cells.nodes, axis=1)
    sound = not (ordered[:, 1:] == ordered[:, :-1]).any()
    element = shapes.equispaced(cells.shape, shapes.degree_of(cells.shape, ordered.shape[1]))
    if element.degree > 1:
        places, expected = np.empty(cells.nodes.shape, np.uint64), 0
        for dimension, dofs in enumerate(element.entity_dofs):
            entities = shapes.sub_entities(cells.shape, dimension)
            keys = shapes.scrambled(cells.nodes[:, entities]).sum(axis=2)
            places[:, np.array(dofs, int)] = keys[..., None]
            expected += len(np.unique(keys)) * len(dofs[0])
        pairs = np.unique(shapes.scrambled(places) + cells.nodes.astype(np.uint64))
        sound &= len(pairs) == len(np.unique(cells.nodes)) == expected
    with collectively(comm):
        if not sound:
            raise InputError(
                "a cell uses a node twice, or neighbours disagree on the nodes that they share. "
                "Remesh, or export the mesh again."
            )


def _spanned_space(points: np.ndarray, dimension: int, comm: MPI.Comm) -> tuple[int, np.ndarray]:
    high = np.array([largest(comm, axis) for axis in points.T])
    low = -np.array([largest(comm, -axis) for axis in points.T])
    ambient = 3
    while ambient > dimension and (high - low)[ambient - 1] <= _FLATNESS * (high - low).max():
        ambient -= 1
    return ambient, np.where(np.arange(3) < ambient, 0, (high + low) / 2)


def _groups(blocks: list[Block], comm: MPI.Comm) -> list[Group]:
    groups = []
    for shape in sorted({block.shape for block in blocks}):
        chosen = [block for block in blocks if block.shape == shape]
        corners = np.concatenate([b.nodes[:, : len(shapes.vertices(shape))] for b in chosen])
        tags = np.concatenate([block.tags_or_none() for block in chosen])
        for tag in _distinct_tags(tags, comm):
            groups.append(Group(tag, shape, np.concatenate(comm.allgather(corners[tags == tag]))))
    return groups
