"""CSV files that grow by whole rows, written by rank 0."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..observers.observer import Memory, Sampler
from ..parallel import collectively
from .record import replace_file, synchronise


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


def lost(path: Path) -> InputError:
    return InputError(
        f"{path}: it is missing, or shorter than at the checkpoint. Restore it, or begin again "
        "with --overwrite."
    )


class TableSampler(Sampler):
    """A sampler whose one file is a table."""

    def __init__(self, comm: MPI.Comm, columns: Sequence[str], every: float | None) -> None:
        super().__init__(every)
        self._comm, self._columns = comm, columns

    def _open(self, folder: Path, memory: Memory | None) -> None:
        size = memory["size"] if memory else None
        self._table = Table(self._comm, folder / self.files[0], self._columns, size)

    def _memory(self) -> Memory:
        return {"size": self._table.save()}

    def flush(self) -> None:
        self._table.flush()
