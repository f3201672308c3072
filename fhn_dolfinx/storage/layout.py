"""The order of cells and nodes in files, which does not depend on the partition."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..geometry.halo import Halo
from ..parallel import Route
from ..space.discretisation import Discretisation


class Ordering:
    """Rows of all ranks, sorted by keys below `bound`. This rank holds those from `start` on."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray, bound: int) -> None:
        #: This rank's rows, in the order of their keys. What arrives then only has to be merged.
        self.rows = np.argsort(keys)
        keys = keys[self.rows]
        self._route = Route(comm, keys // (bound // comm.size + 1))
        arrived = self._route.send(keys)
        self._merged = np.argsort(arrived, kind="stable") if comm.size > 1 else slice(None)
        self.count = len(arrived)
        self.start = sum(comm.allgather(self.count)[: comm.rank])

    def to_slab(self, own: np.ndarray) -> np.ndarray:
        """From the values of `rows`."""
        return self._route.send(own)[self._merged]

    def from_slab(self, slab: np.ndarray) -> np.ndarray:
        arrived, values = np.empty_like(slab), np.empty(len(self.rows), slab.dtype)
        arrived[self._merged] = slab
        values[self.rows] = self._route.reply(arrived)
        return values


class Layout:
    """Cells go in the input's order, and nodes in the order in which those cells first use them.

    A node on a periodic seam stands once for each face, as in the public space.
    """

    def __init__(self, space: Discretisation) -> None:
        self.space, self._index_map = space, space.public_space.dofmap.index_map
        self.size: int = self._index_map.size_global
        self._owned = self._index_map.size_local

    @cached_property
    def cells(self) -> Ordering:
        domain = self.space.domain
        return Ordering(domain.comm, domain.cell_numbers[: domain.owned_cells], domain.global_cells)

    @cached_property
    def nodes(self) -> Ordering:
        space, width, index_map = self.space, self.space.element.dim, self._index_map
        bound = space.domain.global_cells * width
        first_use = np.full(len(space.public_nodes), bound)
        for cells in space.domain.chunks(width, space.domain.local_cells):
            uses = space.domain.cell_numbers[cells, None] * width + np.arange(width)
            np.minimum.at(first_use, space.public_dofs[cells].ravel(), uses.ravel())
        to_owners = Route(space.comm, np.asarray(index_map.owners))
        shared = to_owners.send(np.asarray(index_map.ghosts)) - index_map.local_range[0]
        np.minimum.at(first_use, shared, to_owners.send(first_use[self._owned :]))
        return Ordering(space.comm, first_use[: self._owned], bound)

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.space.comm, self._index_map)

    @cached_property
    def _own_rows(self) -> np.ndarray:
        return self.space.public_nodes[self.nodes.rows].astype(np.intp)

    def node_slab(self, values: np.ndarray) -> np.ndarray:
        if self.space.domain.joined_faces:  # a copy of an owned node may be a ghost
            self.space.halo.update(values := values.copy())
        return self.nodes.to_slab(values.take(self._own_rows))

    def node_values(self, slab: np.ndarray) -> np.ndarray:
        """The inverse of `node_slab`."""
        return self.space.from_public(self._public_values(slab))

    def _public_values(self, slab: np.ndarray) -> np.ndarray:
        values = np.empty(len(self.space.public_nodes), slab.dtype)
        values[: self._owned] = self.nodes.from_slab(slab)
        self._halo.update(values)
        return values

    def points(self, reference: np.ndarray) -> np.ndarray:
        """The slab of the nodes' positions, if they have these reference coordinates."""
        return self.nodes.to_slab(self.space.public_positions(reference).take(self.nodes.rows, 0))

    def connectivity(self, order: np.ndarray) -> np.ndarray:
        """The slab of the cells, with their nodes in this order."""
        numbers = self._public_values(self.nodes.start + np.arange(self.nodes.count))
        rows, dofs = self.cells.rows, self.space.public_dofs
        own = np.empty((len(rows), len(order)), numbers.dtype)
        for part in self.space.domain.chunks(len(order)):
            own[part] = numbers.take(dofs.take(rows[part], axis=0).take(order, axis=1))
        return self.cells.to_slab(own)
