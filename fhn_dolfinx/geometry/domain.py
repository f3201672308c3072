"""The distributed mesh with its tags and fibres, and the map from the reference cell."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from ..parallel import fetch, largest, sorted_positions
from . import shapes
from .arrays import Arrays, Group, MeshArrays, Names, Sources
from .fibres import TENSORS
from .halo import Halo
from .locality import dealt_in_blocks
from .regions import Regions

type Cells = np.ndarray | slice
ALL = slice(None)
_MOST_IN_CHUNK = 20_000  # cells, whose nodes and Jacobians then stay in the cache
_FEW_TAGS = 16  # up to which a fingerprint is made tag by tag, as checkpoints of format 1 have it


@dataclass
class Domain:
    """Arrays over cells cover this rank's own cells, then its ghosts."""

    mesh: dolfinx.mesh.Mesh
    comm: MPI.Comm
    offset: np.ndarray = field(default_factory=lambda: np.zeros(3))
    regions: Regions = field(default_factory=Regions.none)
    groups: list[Group] = field(default_factory=list)
    names: Names = field(default_factory=dict)
    arrays: list[str] = field(default_factory=list)
    sources: Sources = field(default_factory=Sources)
    fibres: np.ndarray | None = None  # (cells, 1 or nodes, 3, 3)
    data: Arrays = field(default_factory=dict)  # the arrays that a case names: (cells, 1 or nodes)
    #: By periodic axis: masks over `facets` of the owned ones on its low and its high face.
    joined_faces: dict[int, tuple[np.ndarray, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        topology, geometry = self.mesh.topology, self.mesh.geometry
        self.shape: str = topology.cell_name()
        self.dimension: int = topology.dim
        self.ambient_dimension: int = geometry.dim
        self.owned_cells: int = topology.index_map(self.dimension).size_local
        self.global_cells: int = topology.index_map(self.dimension).size_global
        self.element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._nodes = geometry.dofmaps[0]
        self._coordinates = np.add(geometry.x, self.offset, order="F")
        self.local_cells = len(self._nodes)
        self.centre = shapes.vertices(self.shape).mean(axis=0, keepdims=True)
        axes = self._coordinates.T
        self.bounding_box = np.array(
            [[s * largest(self.comm, s * x) for x in axes] for s in (-1, 1)]
        )
        self.affine = self._is_affine()
        #: The share of the way to its cell's centre by which a point on a facet is just inside.
        self.inset = 1e-9

    @property
    def diagonal(self) -> float:
        """Of the bounding box."""
        return float(np.linalg.norm(np.ptp(self.bounding_box, axis=0)))

    @property
    def periods(self) -> np.ndarray:
        """Along each axis; 0 where there is none."""
        return np.ptp(self.bounding_box, axis=0) * np.isin(range(3), [*self.joined_faces])

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """The same places, within the first period. The high face goes to the low one."""
        if not self.joined_faces:
            return points
        turns = (points - self.bounding_box[0]) / np.where(self.periods > 0, self.periods, np.inf)
        return points - self.periods * np.floor(turns + 1e-9)

    def turns(self, gaps: np.ndarray) -> np.ndarray:
        """The whole periods by which these vectors exceed the shortest way between their ends."""
        return np.rint(gaps / np.where(self.periods > 0, self.periods, np.inf))

    def shortest(self, gaps: np.ndarray) -> np.ndarray:
        """That way, which may cross a seam."""
        return gaps - self.periods * self.turns(gaps)

    def separations(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.shortest(points - others), axis=-1)

    @cached_property
    def cell_nodes(self) -> np.ndarray:
        """The nodes of each cell, by their numbers in the input."""
        return np.asarray(self.mesh.geometry.input_global_indices)[self._nodes]

    @cached_property
    def cell_numbers(self) -> np.ndarray:
        """Each cell's number in the input, which no partition changes."""
        topology = self.mesh.topology
        with suppress(RuntimeError):
            return np.asarray(topology.original_cell_index)
        # A submesh has no input of its own, but its nodes keep their numbers.
        keys = shapes.entity_keys(self.shape, self.cell_nodes[: self.owned_cells])
        numbers = np.empty(self.local_cells, np.int64)
        numbers[: self.owned_cells] = sorted_positions(self.comm, keys)
        Halo(self.comm, topology.index_map(self.dimension)).update(numbers)
        return numbers

    def _is_affine(self) -> bool:
        """Whether the Jacobian is constant in every cell."""
        if self.shape in shapes.SIMPLICES and self.element.degree == 1:
            return True
        nodes = self.node_coordinates()
        tangents = shapes.basis_gradients(self.element, self.centre)[:, 0]
        weights = shapes.basis(self.element, self.centre)
        flat = shapes.mapped(weights + (self.element.points - self.centre) @ tangents, nodes)
        bend = np.abs(flat - nodes).max(axis=(1, 2), initial=0)
        return largest(self.comm, bend / self.diameters(), 0) < 1e-12

    def node_coordinates(self, cells: Cells = ALL) -> np.ndarray:
        """(cells, nodes, 3), laid out in memory as `shapes.combined` says."""
        return self._coordinates.T.take(self._nodes[cells].T, axis=1).T

    def midpoints(self) -> np.ndarray:
        """The mean of each cell's vertices."""
        return _midpoints(self._coordinates, self._nodes, self.shape)

    def diameters(self, cells: Cells = ALL) -> np.ndarray:
        """The largest distance between two vertices of each cell."""
        corners = self.node_coordinates(cells)[:, : len(shapes.vertices(self.shape))]
        pairs = zip(*np.triu_indices(corners.shape[1], 1), strict=True)
        edges = (corners[:, i] - corners[:, j] for i, j in pairs)
        return np.sqrt(np.max([np.einsum("cx,cx->c", edge, edge) for edge in edges], axis=0))

    def just_inside(self, reference: np.ndarray) -> np.ndarray:
        """Points on a facet take the cell's own side of a jump that follows the facet."""
        return reference + self.inset * (self.centre - reference)

    def points(self, reference: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """Reference points mapped into each cell: (cells, points, 3)."""
        points = shapes.mapped(shapes.basis(self.element, reference), self.node_coordinates(cells))
        if self.element.degree == 1:  # rounding must not take sqrt(x) below 0
            for axis, (low, high) in enumerate(self.bounding_box.T):
                np.clip(points[..., axis], low, high, out=points[..., axis])
        return points

    def jacobians(self, reference: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """(cells, points, 3, reference axes)."""
        return self.jacobians_of(self.node_coordinates(cells), reference)

    def jacobians_of(self, nodes: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The same for any cells of this kind, given by their nodes."""
        return shapes.mapped_gradients(shapes.basis_gradients(self.element, reference), nodes)

    def map_pairs(self, reference: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Position and Jacobian of point i in cell i."""
        table = self.element.tabulate(1, np.ascontiguousarray(reference))[..., 0]
        mapped = np.einsum("apn,pnx->pxa", table, self.node_coordinates(cells))
        return mapped[..., 0], mapped[..., 1:]

    def chunks(self, values_per_cell: int, count: int | None = None) -> Iterator[slice]:
        """The first `count` cells (default: the owned ones), in pieces that keep memory small."""
        count = self.owned_cells if count is None else count
        size = max(1, min(200_000 // values_per_cell, _MOST_IN_CHUNK))
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    @cached_property
    def facets(self) -> np.ndarray:
        """(cell, facet of that cell) for each facet of this rank."""
        topology, dimension = self.mesh.topology, self.dimension
        topology.create_connectivity(dimension, dimension - 1)
        topology.create_connectivity(dimension - 1, dimension)
        index_map = topology.index_map(dimension - 1)
        of_cells = topology.connectivity(dimension, dimension - 1).array
        first = np.zeros(index_map.size_local + index_map.num_ghosts, int)
        first[of_cells[::-1]] = np.arange(len(of_cells))[::-1]
        return np.column_stack(
            np.divmod(first, len(shapes.sub_entities(self.shape, dimension - 1)))
        )

    @cached_property
    def exterior(self) -> np.ndarray:
        """A mask over `facets`: the owned ones on the boundary. A periodic seam is none."""
        # Counted here, because DOLFINx takes a partition's ends for the boundary of a line mesh.
        cells = self._count_beside(np.ones(self.local_cells, bool))
        owned = self.mesh.topology.index_map(self.dimension - 1).size_local
        return (cells == 1) & (np.arange(len(cells)) < owned)

    def facets_beside(self, cells: np.ndarray) -> np.ndarray:
        """From a mask over the cells, to one over `facets`. Collective."""
        return self._count_beside(cells) > 0

    def _count_beside(self, cells: np.ndarray) -> np.ndarray:
        count, topology, owned = len(self.facets), self.mesh.topology, self.owned_cells
        sides = len(shapes.sub_entities(self.shape, self.dimension - 1))
        links = topology.connectivity(self.dimension, self.dimension - 1).array.reshape(-1, sides)
        counts = np.bincount(links[:owned][cells[:owned]].ravel(), minlength=count)
        return Halo(self.comm, topology.index_map(self.dimension - 1)).combine(counts)

    def facet_vertices(self, per_node: np.ndarray, facets: Cells = ALL) -> np.ndarray:
        """Entries of an array over (cells, nodes) at the vertices of facets."""
        cell, side = self.facets[facets].T
        corners = np.array(shapes.sub_entities(self.shape, self.dimension - 1))
        return per_node[cell[:, None], corners[side]]

    def fingerprint(self, *arrays: np.ndarray) -> str:
        """A hash of arrays over the cells, which no partition and no rounding changes."""
        keys = self.cell_numbers[: self.owned_cells].astype(np.uint64)
        for array in arrays:
            rows = array.reshape(len(array), int(np.prod(array.shape[1:])))[: len(keys)]
            for column in (rows.astype(np.float32) + np.float32(0)).T:
                keys = shapes.scrambled(shapes.scrambled(keys) + column.view(np.uint32))
        return f"{self.comm.allreduce(int(keys.sum())) % 2**64:016x}"

    def labels_fingerprint(self) -> str:
        """A hash of the tags and the fibres."""
        if len(self.regions) > _FEW_TAGS:
            arrays = [self.regions.kinds.view(np.uint16).reshape(-1, 4)]
        else:
            arrays = [mask * np.float32(2 * tag + 1) for tag, mask in self.regions.items()]
        total = int(self.fingerprint(*arrays, *([] if self.fibres is None else [self.fibres])), 16)
        for group in self.groups:
            total += (2 * group.tag + 1) * int(
                shapes.entity_keys(group.shape, group.vertices).sum()
            )
        return f"{total % 2**64:016x}"


def _midpoints(points: np.ndarray, cells: np.ndarray, shape: str) -> np.ndarray:
    corners = cells.T[: len(shapes.vertices(shape))]
    return np.array([sum(map(x.take, corners)) / len(corners) for x in points.T.copy()]).T


def _cross(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    """Of vectors whose first axis holds the components. NumPy's own routines are slow on 3 × 3."""
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def _columns(jacobians: np.ndarray) -> np.ndarray:
    """(reference axes, 3, ...)"""
    return np.ascontiguousarray(np.moveaxis(jacobians, (-1, -2), (0, 1)))


def measures(jacobians: np.ndarray) -> np.ndarray:
    """|J|, also for surfaces and lines in space."""
    columns = _columns(jacobians)
    if len(columns) == 3:
        return np.abs((columns[0] * _cross(columns[1], columns[2])).sum(axis=0))
    if len(columns) == 2:
        return np.linalg.norm(_cross(*columns), axis=0)
    return np.linalg.norm(columns, axis=1).prod(axis=0)


def inverses(jacobians: np.ndarray) -> np.ndarray:
    """The pseudo-inverse J⁺: (..., reference axes, 3)."""
    columns = _columns(jacobians)
    if len(columns) == 1:
        rows = columns
    else:
        a, b = columns[:2]
        c = columns[2] if len(columns) == 3 else np.array(_cross(a, b))
        rows = np.array([_cross(b, c), _cross(c, a), _cross(a, b)][: len(columns)])
    return np.moveaxis(rows / (rows[0] * columns[0]).sum(axis=0), (0, 1), (-2, -1))


def _dealer(arrays: MeshArrays, comm: MPI.Comm) -> Callable[..., Any] | None:
    """A partitioner that gives each rank several blocks, if rank 0 has all of a large mesh."""
    if any(comm.allgather(len(arrays.cells) + len(arrays.points))[1:]):
        return None
    owners: np.ndarray | None = np.empty(0, np.int32)
    if comm.rank == 0:
        owners = dealt_in_blocks(_midpoints(arrays.points, arrays.cells, arrays.shape), comm.size)
    if comm.allreduce(owners is None):
        return None
    assert owners is not None
    return lambda *_: dolfinx.cpp.graph.AdjacencyList_int32(owners[:, None])


def distribute(
    arrays: MeshArrays,
    comm: MPI.Comm,
    *,
    ghost_cells: bool,
    share_fronts: bool = False,
    data: Collection[str] = (),
) -> Domain:
    """`data` names the arrays to keep, besides the fibres."""
    degree = shapes.degree_of(arrays.shape, arrays.cells.shape[1])
    element = basix.ufl.element(
        "Lagrange",
        arrays.shape,
        degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        shape=(arrays.ambient_dimension,),
    )
    # Lines and surfaces may branch: any number of cells can share a facet.
    links = 2 if shapes.DIMENSION[arrays.shape] == arrays.ambient_dimension else None
    mode = dolfinx.mesh.GhostMode.shared_facet if ghost_cells else dolfinx.mesh.GhostMode.none
    partitioner = None
    if comm.size > 1:
        dealer = _dealer(arrays, comm) if share_fronts and not ghost_cells else None
        partitioner = dealer or dolfinx.mesh.create_cell_partitioner(mode, links)
    mesh = dolfinx.mesh.create_mesh(
        comm,
        arrays.cells,
        ufl.Mesh(element),
        arrays.points[:, : arrays.ambient_dimension],
        partitioner,
        links,
    )
    domain = Domain(mesh, comm, arrays.offset, groups=arrays.groups, names=arrays.names)
    domain.arrays = sorted(arrays.point_arrays | arrays.cell_arrays)
    domain.sources = arrays.sources
    if arrays.regions:
        domain.regions = arrays.regions.with_kinds(
            fetch(comm, arrays.regions.kinds, domain.cell_numbers)
        )

    def in_cells(name: str) -> np.ndarray:
        if name in arrays.cell_arrays:
            return fetch(comm, arrays.cell_arrays[name], domain.cell_numbers)[:, None]
        at_nodes = fetch(comm, arrays.point_arrays[name], domain.cell_nodes.ravel())
        return at_nodes.reshape(*domain.cell_nodes.shape, *at_nodes.shape[1:])

    if TENSORS in domain.arrays:
        domain.fibres = in_cells(TENSORS)
    domain.data = {name: in_cells(name).astype(float) for name in data}
    return domain
