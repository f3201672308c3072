"""Arrays of which each rank holds a slab, in HDF5 files that rank 0 alone touches.

Clients of NFS write whole pages, and those of Lustre contend for whole stripes, so only a single
writer is safe and quick on both. Slabs pass through it one at a time: no rank holds a whole field.
Datasets are contiguous and laid out first, so that a killed run leaves no structure half written.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np

from ..parallel import collectively, private
from .files import check_room


@contextmanager
def new_file(path: Path, size: int) -> Iterator[h5py.File]:
    """HDF5 cannot recover from a full disk, so the room for `size` bytes is checked first."""
    check_room(path, [size])
    with h5py.File(path, "w", locking=False) as file:
        yield file


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: str) -> int:
    """Make room for a dataset, and return its place in the file."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = group.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
    return dataset.id.get_offset() or 0


def write_slabs(comm: MPI.Comm, path: Path, place: int, slab: np.ndarray) -> None:
    """Those of all ranks, in their order, from the byte `place` on."""
    slab, failure = np.ascontiguousarray(slab).ravel(), None
    sizes, post = comm.allgather(slab.size), private(comm)
    if comm.rank > 0:
        post.Send(slab, 0)
    for rank, size in enumerate(sizes if comm.rank == 0 else ()):
        if rank > 0:
            post.Recv(slab := np.empty(size, slab.dtype), rank)
        try:
            with path.open("r+b") as file:
                file.seek(place)
                place += file.write(slab.data)
        except OSError as error:
            failure = failure or error  # the other ranks are still sending
    with collectively(comm):
        if failure:
            raise failure


def read_slabs(comm: MPI.Comm, path: Path, place: int, size: int) -> np.ndarray:
    """The inverse, for doubles. This rank's slab has `size` of them."""
    sizes, post, own = comm.allgather(size), private(comm), np.empty(size)
    if comm.rank > 0:
        post.Recv(own, 0)
    for rank, count in enumerate(sizes if comm.rank == 0 else ()):
        slab = np.fromfile(path, float, count, offset=place)
        place += slab.nbytes
        if rank > 0:
            post.Send(slab, rank)
        else:
            own = slab
    return own
