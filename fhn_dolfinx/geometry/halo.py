"""Keeping ghost entries in step with their owners, by messages between neighbours alone."""

from mpi4py import MPI

import dolfinx
import numpy as np

_SHARPNESS = 8.0
_TAG = 1211  # of the messages that set up an index map


def index_map_of(
    comm: MPI.Comm, owned: int, ghosts: np.ndarray, owners: np.ndarray
) -> dolfinx.common.IndexMap:
    return dolfinx.common.IndexMap(comm, owned, ghosts, owners.astype(np.int32), _TAG)


class Halo:
    """DOLFINx's scatterer works on vectors of its own, so one of those carries the entries.

    It holds doubles, in which whole numbers are exact up to 2⁵³.
    """

    def __init__(self, comm: MPI.Comm, index_map: dolfinx.common.IndexMap) -> None:
        self._comm, self._index_map = comm, index_map
        self._serial, self._owned = comm.size == 1, index_map.size_local
        if not self._serial:
            self._vector = dolfinx.la.vector(index_map)
            self._entries = self._vector.array
            self._entries[self._owned :] = 1
            self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
            self._shared = np.flatnonzero(self._entries[: self._owned])

    def renumbered(self, numbers: np.ndarray) -> dolfinx.common.IndexMap:
        """Of the entries that have new `numbers`; the others have −1. Ghosts keep their order."""
        owned = int(np.count_nonzero(numbers[: self._owned] >= 0))
        everywhere = numbers.astype(np.int64) + sum(self._comm.allgather(owned)[: self._comm.rank])
        self.update(everywhere)
        kept = numbers[self._owned :] >= 0
        ghosts, owners = everywhere[self._owned :][kept], self._index_map.owners[kept]
        return index_map_of(self._comm, owned, ghosts, owners)

    def restricted(self, numbers: np.ndarray) -> "Halo":
        return self if self._serial else Halo(self._comm, self.renumbered(numbers))

    def update(self, values: np.ndarray) -> None:
        """Copy owned entries to their ghosts."""
        if not self._serial:
            self._entries[self._shared] = values.take(self._shared)
            self._vector.scatter_forward()
            values[self._owned :] = self._entries[self._owned :]

    def gather(self, values: np.ndarray) -> None:
        """Add ghost entries to their owners."""
        if not self._serial:
            self._entries[self._shared] = values.take(self._shared)
            self._entries[self._owned :] = values[self._owned :]
            self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
            values[self._shared] = self._entries.take(self._shared)

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Give every copy of an entry the sum of all copies."""
        if not self._serial:
            self.gather(values)
            self._vector.scatter_forward()
            values[self._owned :] = self._entries[self._owned :]
        return values

    def least(self, values: np.ndarray) -> np.ndarray:
        """Give every copy of an entry the least of all copies. All ranks talk to each other."""
        if not self._serial:
            index_map, ghosts = self._index_map, values[self._owned :]
            masks = (index_map.owners == rank for rank in range(self._comm.size))
            for numbers, copies in self._comm.alltoall(
                [(index_map.ghosts[mask], ghosts[mask]) for mask in masks]
            ):
                np.minimum.at(values, numbers - index_map.local_range[0], copies)
            self.update(values)
        return values

    def raise_to_largest(self, values: np.ndarray) -> None:
        """Give every copy of an entry about the largest of all copies, which lie from 0 to 80."""
        if not self._serial:
            # The scatterer can only add, but a sum of such powers is close to the largest.
            powers, copies = np.zeros(len(values)), (self._shared, slice(self._owned, None))
            for places in copies:
                powers[places] = np.expm1(_SHARPNESS * values[places].astype(float))
            self.combine(powers)
            for places in copies:
                values[places] = np.log1p(powers[places]) / _SHARPNESS
