"""Agreeing on failures, and moving arrays between ranks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from .errors import InputError, RunError


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """If the block fails on any rank, it fails on all. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except (InputError, RunError) as error:
        failure = error
    except OSError as error:
        failure = RunError(
            f"cannot write {error.filename or 'the results'}: {error.strerror or error}. Free "
            "some space or choose a folder that you may write to; --restart then continues."
        )
        failure.__cause__ = error
    if comm.allreduce(failure is not None, op=MPI.LOR):
        first = next(error for error in comm.allgather(failure) if error is not None)
        raise first from failure


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Rank 0 does the work. Every rank gets its result, or its error."""
    result = None
    with collectively(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)


def largest(comm: MPI.Comm, values: np.ndarray, default: float = -np.inf) -> float:
    return comm.allreduce(float(np.max(values, initial=default)), op=MPI.MAX)


def share_of(comm: MPI.Comm, count: int) -> slice:
    """This rank's part of `count` rows."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


class Route:
    """A fixed pattern of exchange: row i of this rank goes to rank `destinations[i]`."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self.order = np.argsort(destinations, kind="stable")
        self.sent = np.bincount(destinations, minlength=comm.size)
        self.received = np.array(comm.alltoall(self.sent.tolist()))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that arrive here, in the order of their senders."""
        return self._exchange(rows[self.order], self.sent, self.received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Return one answer for each arrived row to the place that it came from."""
        returned = self._exchange(answers, self.received, self.sent)
        rows = np.empty_like(returned)
        rows[self.order] = returned
        return rows

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived


def fetch(comm: MPI.Comm, share: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Rows `wanted` of the array that the ranks' shares form when joined in rank order."""
    starts = np.cumsum([0, *comm.allgather(len(share))])
    route = Route(comm, np.searchsorted(starts, wanted, side="right") - 1)
    return route.reply(share[route.send(wanted) - starts[comm.rank]])


class Halo:
    """Keeps the ghost entries of a DOLFINx index map in step with their owners."""

    def __init__(self, comm: MPI.Comm, index_map: Any) -> None:
        self._serial = comm.size == 1
        self._comm = comm
        owners = np.asarray(index_map.owners)
        route = Route(comm, owners)
        self._ghosts = index_map.size_local + route.order
        self._shared = route.send(np.asarray(index_map.ghosts)) - index_map.local_range[0]
        self._ghost_counts, self._shared_counts = route.sent, route.received
        self._layouts: dict[np.dtype, tuple[list[Any], list[Any]]] = {}

    def update(self, values: np.ndarray) -> None:
        """Copy owned entries to their ghosts."""
        if not self._serial:
            ghosts, shared = self._messages(values.dtype)
            values.take(self._shared, out=shared[0])
            self._comm.Alltoallv(shared, ghosts)
            values[self._ghosts] = ghosts[0]

    def gather(self, values: np.ndarray, operation: np.ufunc = np.add) -> None:
        """Combine ghost entries into their owners."""
        if not self._serial:
            ghosts, shared = self._messages(values.dtype)
            values.take(self._ghosts, out=ghosts[0])
            self._comm.Alltoallv(ghosts, shared)
            operation.at(values, self._shared, shared[0])

    def combine(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Give every copy of an entry the combination of all copies."""
        self.gather(values, operation)
        self.update(values)
        return values

    def _messages(self, dtype: np.dtype) -> tuple[list[Any], list[Any]]:
        if dtype not in self._layouts:
            ghosts, shared = (
                [np.empty(counts.sum(), dtype), counts.tolist()]
                for counts in (self._ghost_counts, self._shared_counts)
            )
            self._layouts[dtype] = ghosts, shared
        return self._layouts[dtype]
