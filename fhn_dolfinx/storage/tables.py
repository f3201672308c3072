"""CSV files that grow by whole rows, written by rank 0."""

import os
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from ..parallel import collectively, on_root
from .files import (
    check_undisturbed,
    checksum_of,
    damaged_since_checkpoint,
    replace_file,
    synchronise,
)

type Extent = list[int] | int  # a table's size and its CRC-32; in earlier releases, its size alone


def row_text(values: Iterable[float | None]) -> str:
    """In full precision. A missing value is an empty cell."""
    return ",".join("" if value is None else repr(value) for value in values) + "\n"


def check_table(comm: MPI.Comm, path: Path, extent: Extent) -> None:
    """Refuse a file that no longer begins with what it held at `Table.save`."""
    size, checksum = (extent, None) if isinstance(extent, int) else extent

    def is_whole() -> bool:
        with suppress(OSError):
            return path.stat().st_size >= size and checksum in (checksum_of(path, size), None)
        return False

    if not on_root(comm, is_whole):
        raise damaged_since_checkpoint(path)


class Table:
    def __init__(
        self, comm: MPI.Comm, path: Path, columns: Sequence[str], extent: Extent | None
    ) -> None:
        """With an `extent` that `check_table` has passed, cut the file back; without, begin it."""
        self._comm, self._path = comm, path
        self._pending: list[str] = []
        self._size = self._checksum = 0
        with collectively(comm):
            if comm.rank == 0:
                if extent is None:
                    replace_file(path, ",".join(columns) + "\n")
                else:
                    os.truncate(path, extent if isinstance(extent, int) else extent[0])
                self._size = path.stat().st_size
                self._checksum = checksum_of(path, self._size)

    def add(self, rows: str) -> None:
        if self._comm.rank == 0:
            self._pending.append(rows)

    def flush(self) -> None:
        with collectively(self._comm):
            if self._comm.rank == 0:
                check_undisturbed(self._path, self._size)
            if self._pending:
                data, self._pending = "".join(self._pending).encode(), []
                try:
                    with self._path.open("r+b") as file:
                        file.seek(self._size)
                        file.write(data)
                except OSError:
                    os.truncate(self._path, self._size)
                    raise
                self._size += len(data)
                self._checksum = zlib.crc32(data, self._checksum)

    def save(self) -> Extent:
        self.flush()
        on_root(self._comm, lambda: synchronise(self._path))
        return [self._size, self._checksum]
