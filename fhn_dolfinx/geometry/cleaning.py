"""From what a file holds to one kind of cell, each cell once, in the space that it spans."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..parallel import Route, largest
from . import seams, shapes, soundness
from .arrays import NO_TAG, Arrays, Block, Group, MeshArrays, MeshFile, NeedsWholeMesh
from .regions import Regions

_FLATNESS = 1e-5  # of the mesh's extent: less than this along an axis is noise


def clean(file: MeshFile, comm: MPI.Comm, *, weld: bool = False) -> MeshArrays:
    """What the user should know goes into the warnings of its `sources`."""
    soundness.check_indices(file, comm)
    counts = comm.allreduce(np.array([len(block.nodes) for block in file.blocks]))
    file.blocks = filled = [
        block for block, count in zip(file.blocks, counts, strict=True) if count
    ]
    dimension, warnings = file.dimension, file.sources.warnings
    if dimension == 0:
        raise InputError("the file holds no cells. Mesh the geometry before you save it.")
    if weld:
        seams.weld(file, comm)
    blocks = [
        _completed(block, file, comm) for block in _gathered(filled) if block.dimension == dimension
    ]
    cells, regions = _each_once(soundness.of_one_kind(blocks, file.points, comm), comm)
    coordinates = soundness.coordinates_of(cells.nodes, file.points, comm)
    flat = soundness.are_flat(cells.shape, coordinates)
    if dropped := soundness.excuse_flat(flat, coordinates, comm):
        warnings += dropped
        cells, coordinates = cells.rows(~flat), coordinates[~flat]
        regions = regions.with_kinds(regions.kinds[~flat])
    soundness.check_conformity(cells, comm)
    if cells.shape == "hexahedron":
        warnings += soundness.twisted_hexahedra(coordinates, comm)
    ambient_dimension, offset = _spanned_space(coordinates.reshape(-1, 3), dimension, comm)
    groups = _groups([block for block in filled if block.dimension < dimension], comm)
    mesh = MeshArrays(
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
        not_fibres=file.not_fibres,
        sources=file.sources,
    )
    lines = [block for block in filled if block.shape == "interval" and dimension > 1]
    warnings += seams.seams_of(mesh, coordinates, lines, comm)
    return mesh


def _gathered(blocks: list[Block]) -> list[Block]:
    """Serendipity cells in one block, so that neighbours get the same new node on their face."""
    lacking = [b for b in blocks if shapes.completed(b.shape, b.nodes.shape[1]) != b.nodes.shape[1]]
    if not (solid := [block for block in lacking if block.dimension == 3]):
        return blocks
    tags = np.concatenate([block.tags_or_none() for block in solid])
    joined = Block(
        solid[0].shape, np.concatenate([b.nodes for b in solid]), tags, _joined_arrays(solid)
    )
    return [joined, *(block for block in blocks if not any(block is other for other in solid))]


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


def _each_once(blocks: list[Block], comm: MPI.Comm) -> tuple[Block, Regions]:
    """The distinct cells in the file's order, and their tags."""
    shape, total, positions = blocks[0].shape, 0, []
    for block, *counts in zip(blocks, *comm.allgather([len(b.nodes) for b in blocks]), strict=True):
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
    regions = Regions.of(comm, len(distinct), cell[tags != NO_TAG], tags[tags != NO_TAG])
    arrays = {}
    for name, values in _joined_arrays(blocks).items():
        arrived = route.send(values)
        arrays[name] = np.full((len(distinct), *arrived.shape[1:]), np.nan)
        given = ~np.isnan(arrived).all(axis=tuple(range(1, arrived.ndim)))
        arrays[name][cell[given]] = arrived[given]
    return Block(shape, route.send(nodes)[rows], arrays=arrays), regions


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
        corners, tags = (np.concatenate(comm.allgather(x[tags != NO_TAG])) for x in (corners, tags))
        order = np.argsort(tags, kind="stable")
        distinct, starts = np.unique(tags[order], return_index=True)
        parts = np.split(corners[order], starts[1:])
        groups += [
            Group(tag, shape, part) for tag, part in zip(distinct.tolist(), parts, strict=False)
        ]
    return groups
