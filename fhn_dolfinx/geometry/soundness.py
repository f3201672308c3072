"""Cells that DOLFINx or the solver cannot take: mended, dropped or refused."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..parallel import collectively, fetch
from . import shapes
from .arrays import Block, MeshFile
from .domain import measures

# By the nodes of a quadrilateral: its triangles on either diagonal.
_HALVES = {
    4: ([[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]),
    9: ([[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]], [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]]),
}
_FEW_CELLS, _FEW = 2, 0.05  # of zero size: so many, or this share of all


def position_of(corners: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in corners.mean(axis=0))})"


def coordinates_of(nodes: np.ndarray, points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    return fetch(comm, points, nodes.ravel()).reshape(*nodes.shape, 3)


def check_indices(file: MeshFile, comm: MPI.Comm) -> None:
    count = comm.allreduce(len(file.points))
    with collectively(comm):
        if not (np.abs(file.points) < 1e60).all():
            raise InputError("a coordinate is NaN or infinite. Export the mesh again.")
        for block in file.blocks:
            if ((block.nodes < 0) | (block.nodes >= count)).any():
                raise InputError(
                    f"a cell names a node that is not among the file's {count}. Export it again."
                )
        sizes = [(name, len(rows), len(file.points)) for name, rows in file.point_arrays.items()]
        for block in file.blocks:
            sizes += [(name, len(rows), len(block.nodes)) for name, rows in block.arrays.items()]
        for name, given, needed in sizes:
            if given != needed:
                raise InputError(f'the array "{name}" has {given} rows where {needed} are needed.')


def _folds(corners: np.ndarray) -> np.ndarray:
    """Whether a quadrilateral's halves face apart, or one has no area: (diagonals, cells)."""
    folds = []
    for halves in _HALVES[4]:
        a, b = (
            np.cross(corners[:, j] - corners[:, i], corners[:, k] - corners[:, i])
            for i, j, k in halves
        )
        folds.append(np.einsum("cx,cx->c", a, b) <= 0)
    return np.array(folds)


def of_one_kind(blocks: list[Block], points: np.ndarray, comm: MPI.Comm) -> list[Block]:
    """Quadrilaterals are cut in two if there are triangles, or if one of them is not convex."""
    kinds = {block.shape for block in blocks}
    if "quadrilateral" in kinds:
        sizes = [4 * (block.shape == "quadrilateral") for block in blocks]
        corners = [
            coordinates_of(b.nodes[:, :n], points, comm) for b, n in zip(blocks, sizes, strict=True)
        ]
        folds = [
            _folds(x) if n else np.zeros((2, 0), bool) for x, n in zip(corners, sizes, strict=True)
        ]
        with collectively(comm):
            for x, fold in zip(corners, folds, strict=True):
                _refuse_crossed(x[fold.all(axis=0)] if x.shape[1] else x[:0])
        if "triangle" in kinds or comm.allreduce(any(fold.any() for fold in folds)):
            blocks = [
                _halved(b, fold[0]) if b.shape == "quadrilateral" else b
                for b, fold in zip(blocks, folds, strict=True)
            ]
    names = sorted({f"{block.shape} with {block.nodes.shape[1]} nodes" for block in blocks})
    if len(names) > 1:
        raise InputError(f"the mesh mixes {' and '.join(names)}. Remesh with one kind of cell.")
    return blocks


def _refuse_crossed(corners: np.ndarray) -> None:
    """Of those that fold on both diagonals, only one with a half of no area is sound."""
    for cell in corners[:1000]:
        if not are_flat("triangle", cell[np.concatenate(_HALVES[4])]).any():
            raise InputError(
                f"the edges of the quadrilateral at {position_of(cell)} cross. Its nodes are in "
                "another order than the format says: export the mesh again."
            )


def _halved(block: Block, folds: np.ndarray) -> Block:
    if block.nodes.shape[1] not in _HALVES:
        return block
    usual, other = (block.nodes[:, halves] for halves in _HALVES[block.nodes.shape[1]])
    nodes = np.where(folds[:, None, None], other, usual).reshape(-1, usual.shape[2])
    halves = replace(block.rows(np.arange(len(folds)).repeat(2)), shape="triangle", nodes=nodes)
    # A quadrilateral that uses a node twice stands for a triangle.
    return halves.rows((nodes[:, :3] != nodes[:, [1, 2, 0]]).all(axis=1))


def are_flat(shape: str, coordinates: np.ndarray) -> np.ndarray:
    corners = shapes.vertices(shape)
    centre = corners.mean(axis=0, keepdims=True)
    gradients = shapes.basis_gradients(shapes.equispaced(shape, 1), centre)[:, 0]
    vertices = coordinates[:, : len(corners)]
    tangents = shapes.combined(gradients, vertices)
    # The least span is at least the measure over the others, which spares most cells the SVD.
    widest = np.sqrt(np.einsum("cax,cax->c", tangents, tangents))
    least = 1e-11 * widest + 4e-15 * max(vertices.max(initial=0), -vertices.min(initial=0))
    flat = ~(measures(tangents.swapaxes(1, 2)) > least * widest ** (len(gradients) - 1))
    spans = np.linalg.svd(tangents[flat], compute_uv=False)
    rounding = 4e-16 * np.abs(vertices[flat]).max(axis=(1, 2), initial=0)
    flat[flat] = spans[:, -1] <= 1e-12 * spans[:, 0] + rounding
    return flat


def excuse_flat(flat: np.ndarray, coordinates: np.ndarray, comm: MPI.Comm) -> list[str]:
    """The warning that these cells are dropped, if they are few."""
    count, total = comm.allreduce(np.array([flat.sum(), len(flat)])).tolist()
    if not count:
        return []
    where = min(
        filter(None, comm.allgather(position_of(coordinates[flat][0]) if flat.any() else ""))
    )
    if count == total or count > max(_FEW_CELLS, _FEW * total):
        raise InputError(
            f"{count:,} of its {total:,} cells have zero size, as at {where}. That is too many to "
            "drop: check the coordinates, or remesh."
        )
    return [f"{count:,} cell(s) of zero size, as at {where}, are dropped."]


def twisted_hexahedra(coordinates: np.ndarray, comm: MPI.Comm) -> list[str]:
    """The warning, if the map of some turns over between their corners."""
    signs = []
    for corner in range(8):
        a, b, c = (
            coordinates[:, corner | bit] - coordinates[:, corner & ~bit] for bit in (1, 2, 4)
        )
        signs.append(np.sign(np.einsum("cx,cx->c", a, np.cross(b, c))))
    twisted = np.ptp(signs, axis=0) > 1
    places = [
        x
        for x in comm.allgather(position_of(coordinates[twisted][0]) if twisted.any() else "")
        if x
    ]
    count = comm.allreduce(int(twisted.sum()))
    return [
        f"{count:,} hexahedra are twisted or concave, as at {place}. Results are inaccurate there."
        for place in places[:1]
    ]


def check_conformity(cells: Block, comm: MPI.Comm) -> None:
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
                "If each has its own copies of them, set mesh.weld = true. If not, remesh."
            )
