"""HDF5 files that all ranks fill at once, in an order that does not depend on the partition.

Rank 0 lays out a file with contiguous datasets. Each rank then writes its slab of rows straight
to its place, so no rank holds a whole field, and a killed run leaves no structure half written.
"""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import h5py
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
        return self._route.send(rows)[self._order]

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
        space.halo.gather(first_use, np.minimum)
        return Ordering(space.comm, first_use[: space.owned], bound)

    def node_slab(self, values: np.ndarray) -> np.ndarray:
        return self.nodes.to_slab(values[: self.space.owned])

    def node_values(self, slab: np.ndarray) -> np.ndarray:
        """The inverse of `node_slab`, with ghosts."""
        values = np.empty(self.space.size, slab.dtype)
        values[: self.space.owned] = self.nodes.from_slab(slab)
        self.space.halo.update(values)
        return values


@contextmanager
def new_file(path: Path, size: int) -> Iterator[h5py.File]:
    """HDF5 cannot recover from a full disk, so the room for `size` bytes is checked first."""
    if shutil.disk_usage(path.parent).free < size + 2**16:
        raise OSError(errno.ENOSPC, f"the disk is full ({size / 1e6:.3g} MB are needed)", str(path))
    with path.open("wb") as file:
        file.truncate(size + 2**16)  # meets any limit on a file's size here
    with h5py.File(path, "w", locking=False) as file:
        yield file


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: str) -> int:
    """Make room for a dataset, and return its place in the file."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = group.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
    return dataset.id.get_offset() or 0


def write_rows(path: Path, place: int, first_row: int, rows: np.ndarray) -> None:
    if rows.size:
        with path.open("r+b") as file:
            file.seek(place + first_row * rows[0].nbytes, os.SEEK_SET)
            file.write(np.ascontiguousarray(rows).data)
