"""Keeping ghost entries in step with their owners, by messages between neighbours alone."""

import copy

from mpi4py import MPI

import dolfinx
import numpy as np

_SHARPNESS = 8.0


class Halo:
    """DOLFINx's scatterer works on vectors of its own, so one of those carries the entries.

    It holds doubles, in which whole numbers are exact up to 2⁵³.
    """

    def __init__(self, comm: MPI.Comm, index_map: dolfinx.common.IndexMap) -> None:
        self._serial, owned = comm.size == 1, index_map.size_local
        if not self._serial:
            self._vector = dolfinx.la.vector(index_map)
            self._entries = self._vector.array
            self._ghost_entries = self._entries[owned:]
            self._ghost_entries[:] = 1
            self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
            # Of the owned entries that have ghosts, and of the ghosts: their places in the carrier
            # (or in its ghosts), and in the values.
            self._shared = self._own_shared = np.flatnonzero(self._entries[:owned])
            self._ghosts: np.ndarray | slice = slice(None)
            self._own_ghosts = slice(owned, None)

    def restricted(self, numbers: np.ndarray) -> "Halo":
        """For the entries that have new `numbers`, in the same order. The others have −1."""
        other = copy.copy(self)
        other.renumber(numbers)
        return other

    def renumber(self, numbers: np.ndarray) -> None:
        if not self._serial:
            self._shared = self._shared[numbers[self._shared] >= 0]
            self._own_shared = numbers[self._shared].astype(np.intp)
            self._ghosts = np.flatnonzero(numbers[self._own_ghosts] >= 0)
            self._own_ghosts = slice(numbers[: self._own_ghosts.start].max(initial=-1) + 1, None)

    def update(self, values: np.ndarray) -> None:
        """Copy owned entries to their ghosts."""
        if not self._serial:
            self._entries[self._shared] = values[self._own_shared]
            self._vector.scatter_forward()
            values[self._own_ghosts] = self._ghost_entries[self._ghosts]

    def gather(self, values: np.ndarray) -> None:
        """Add ghost entries to their owners."""
        if not self._serial:
            self._entries[self._shared] = values[self._own_shared]
            self._ghost_entries[self._ghosts] = values[self._own_ghosts]
            self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
            values[self._own_shared] = self._entries[self._shared]

    def raise_to_largest(self, values: np.ndarray) -> None:
        """Give every copy of an entry about the largest of all copies, which lie from 0 to 80."""
        if not self._serial:
            # The scatterer can only add, but a sum of such powers is close to the largest.
            powers = np.zeros(len(values))
            copies = self._own_shared, self._own_ghosts
            for places in copies:
                powers[places] = np.expm1(_SHARPNESS * values[places].astype(float))
            self.combine(powers)
            for places in copies:
                values[places] = np.log1p(powers[places]) / _SHARPNESS

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Give every copy of an entry the sum of all copies."""
        self.gather(values)
        self.update(values)
        return values
