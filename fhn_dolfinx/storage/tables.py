"""CSV files that grow by whole rows, written by rank 0."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

from ..parallel import collectively
from .files import lost, replace_file, synchronise


def row_text(values: Iterable[float | None]) -> str:
    """In full precision. A missing value is an empty cell."""
    return ",".join("" if value is None else repr(value) for value in values) + "\n"


class Table:
    def __init__(
        self, comm: MPI.Comm, path: Path, columns: Sequence[str], size: int | None
    ) -> None:
        """With a `size` from `save`, cut the file back to that; without, begin it."""
        self._comm, self._path = comm, path
        self._pending: list[str] = []
        self._size = size or 0
        with collectively(comm):
            if comm.rank == 0 and size is None:
                replace_file(path, ",".join(columns) + "\n")
                self._size = path.stat().st_size
            elif comm.rank == 0:
                if not path.is_file() or path.stat().st_size < self._size:
                    raise lost(path)
                os.truncate(path, self._size)

    def add(self, rows: str) -> None:
        if self._comm.rank == 0:
            self._pending.append(rows)

    def flush(self) -> None:
        with collectively(self._comm):
            if self._pending:
                data, self._pending = "".join(self._pending).encode(), []
                try:
                    with self._path.open("ab") as file:
                        file.write(data)
                except OSError:
                    os.truncate(self._path, self._size)
                    raise
                self._size += len(data)

    def save(self) -> int:
        self.flush()
        with collectively(self._comm):
            if self._comm.rank == 0:
                synchronise(self._path)
        return self._size
