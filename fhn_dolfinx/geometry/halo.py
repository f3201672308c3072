"""Keeping ghost entries in step with their owners, by messages between neighbours alone."""

from mpi4py import MPI

import dolfinx
import numpy as np


class Halo:
    """DOLFINx's scatterer works on vectors of its own, so one of those carries the entries.

    It holds doubles, in which whole numbers are exact up to 2⁵³.
    """

    def __init__(self, comm: MPI.Comm, index_map: dolfinx.common.IndexMap) -> None:
        self._serial, self._owned = comm.size == 1, index_map.size_local
        if not self._serial:
            self._vector = dolfinx.la.vector(index_map)
            self._entries = self._vector.array
            self._entries[self._owned :] = 1
            self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
            self._shared = np.flatnonzero(self._entries[: self._owned])

    def update(self, values: np.ndarray) -> None:
        """Copy owned entries to their ghosts."""
        if not self._serial:
            self._entries[self._shared] = values[self._shared]
            self._vector.scatter_forward()
            values[self._owned :] = self._entries[self._owned :]

    def gather(self, values: np.ndarray) -> None:
        """Add ghost entries to their owners."""
        if not self._serial:
            self._entries[self._shared] = values[self._shared]
            self._entries[self._owned :] = values[self._owned :]
            self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
            values[self._shared] = self._entries[self._shared]

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Give every copy of an entry the sum of all copies."""
        self.gather(values)
        self.update(values)
        return values
