"""The order of cells and nodes in files, which does not depend on the partition."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..parallel import Route
from ..space.discretisation import Discretisation


class Ordering:
    """Rows of all ranks, sorted by keys below `bound`. This rank holds those from `start` on."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray, bound: int) -> None:
        self._route = Route(comm, keys // (bound // comm.size + 1))
        self._order = np.argsort(self._route.send(keys))
        self.count = len(self._order)
        self.start = sum(comm.allgather(self.count)[: comm.rank])

    def to_slab(self, rows: np.ndarray) -> np.ndarray:
        return self._route.send(rows).take(self._order, axis=0)

    def from_slab(self, slab: np.ndarray) -> np.ndarray:
        arrived = np.empty_like(slab)
        arrived[self._order] = slab
        return self._route.reply(arrived)


class Layout:
    """Cells go in the input's order, and nodes in the order in which those cells first use them."""

    def __init__(self, space: Discretisation) -> None:
        self.space = space

    @cached_property
    def cells(self) -> Ordering:
        domain = self.space.domain
        return Ordering(domain.comm, domain.cell_numbers[: domain.owned_cells], domain.global_cells)

    @cached_property
    def nodes(self) -> Ordering:
        space, width = self.space, self.space.element.dim
        bound = space.domain.global_cells * width
        first_use = np.full(space.size, bound)
        uses = space.domain.cell_numbers[:, None] * width + np.arange(width)
        np.minimum.at(first_use, space.dofs.ravel(), uses.ravel())
        index_map = space.function_space.dofmap.index_map
        to_owners = Route(space.comm, np.asarray(index_map.owners))
        shared = to_owners.send(np.asarray(index_map.ghosts)) - index_map.local_range[0]
        np.minimum.at(first_use, shared, to_owners.send(first_use[space.owned :]))
        return Ordering(space.comm, first_use[: space.owned], bound)

    def node_slab(self, values: np.ndarray) -> np.ndarray:
        return self.nodes.to_slab(values[: self.space.owned])

    def node_values(self, slab: np.ndarray) -> np.ndarray:
        """The inverse of `node_slab`, with ghosts."""
        values = np.empty(self.space.size, slab.dtype)
        values[: self.space.owned] = self.nodes.from_slab(slab)
        self.space.halo.update(values)
        return values
