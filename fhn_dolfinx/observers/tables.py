"""Observers whose one file is a table."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..storage.tables import Table, check_table
from .observer import Memory, Sampler


class TableSampler(Sampler):
    """A sampler whose one file is a table."""

    def __init__(
        self, comm: MPI.Comm, columns: Sequence[str], every: float | None, rows: list[int]
    ) -> None:
        super().__init__(every, rows)
        self._comm, self._columns = comm, columns

    def check(self, folder: Path, memory: Memory) -> None:
        check_table(self._comm, folder / self.files[0], memory["size"])

    def _open(self, folder: Path, memory: Memory | None) -> None:
        size = memory["size"] if memory else None
        self._table = Table(self._comm, folder / self.files[0], self._columns, size)

    def _memory(self) -> Memory:
        return {"size": self._table.save()}

    def flush(self) -> None:
        self._table.flush()
