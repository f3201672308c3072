"""Agreeing on failures, and moving arrays between ranks."""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType

from mpi4py import MPI

import numpy as np

from .errors import RunError
from .process.signals import Stopped, interruptible

_PATIENCE = 3.0  # seconds for the other ranks to arrive with the same error
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda _, __, twin: twin.Free())
_FAILURES = (Exception, KeyboardInterrupt, Stopped)


def private(comm: MPI.Comm) -> MPI.Comm:
    """A twin whose messages meet no one else's. Collective the first time; it goes with `comm`."""
    if comm.Compare(MPI.COMM_WORLD) == MPI.CONGRUENT:
        comm = MPI.COMM_WORLD
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    return comm.Get_attr(_PRIVATE)  # type: ignore[return-value]


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """If the block fails on any rank, it fails on all. The block must not communicate."""
    failure: BaseException | None = None
    try:
        with interruptible():
            yield
    except OSError as error:
        failure = RunError(
            f"cannot write {error.filename or 'the results'}: {error.strerror or error}. Free "
            "some space or choose a folder that you may write to; --restart then continues."
        )
        failure.__cause__ = error
    except _FAILURES as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        copy = comm.bcast(_portable(failure), root=first)
        raise failure if failure and first == comm.rank else copy


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"another rank failed with {type(error).__name__}: {error}")


def stop_if_asked(comm: MPI.Comm) -> None:
    with collectively(comm):
        pass


def all_arrive(comm: MPI.Comm) -> bool:
    """Whether every rank calls this soon. `comm` is a private one."""
    request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE + 0.5 * min(comm.rank, 4)
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def abort(status: int) -> None:
    sys.stderr.flush()
    time.sleep(0.2)  # the launcher drops output that it has not passed on
    MPI.COMM_WORLD.Abort(status)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """An exception that only some ranks have would leave the others waiting. It ends the job.

    So does one that the script lets through later, as from the body of its loop over the steps.
    """
    meeting = private(comm)
    if comm.size > 1 and not isinstance(sys.excepthook, _EndingAll):
        sys.excepthook = _EndingAll()
    try:
        yield
    except _FAILURES:
        if not all_arrive(meeting):
            traceback.print_exc()
            abort(1)
        raise


class _EndingAll:
    def __init__(self) -> None:
        self._show, self._process = sys.excepthook, os.getpid()

    def __call__(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        self._show(kind, error, trace)
        if sys.flags.inspect or os.getpid() != self._process or MPI.Is_finalized():
            return
        meeting = MPI.COMM_WORLD.Get_attr(_PRIVATE)
        if not (isinstance(meeting, MPI.Comm) and all_arrive(meeting)):
            abort(1)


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
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that arrive here, in the order of their senders."""
        if self._comm.size == 1:
            return rows
        return self._exchange(rows.take(self._order, axis=0), self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Return one answer for each arrived row to the place that it came from."""
        if self._comm.size == 1:
            return answers
        returned = self._exchange(answers, self._received, self._sent)
        rows = np.empty_like(returned)
        rows[self._order] = returned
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
    if comm.size == 1:
        return share.take(wanted, axis=0)
    starts = np.cumsum([0, *comm.allgather(len(share))])
    route = Route(comm, np.searchsorted(starts, wanted, side="right") - 1)
    return route.reply(share[route.send(wanted) - starts[comm.rank]])


def sorted_positions(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """Where each key would stand if those of all ranks were sorted. They are 64-bit hashes."""
    route = Route(comm, ((keys >> np.uint64(32)).astype(np.int64) * comm.size) >> 32)
    positions = np.argsort(np.argsort(route.send(keys)))
    return route.reply(positions + sum(comm.allgather(len(positions))[: comm.rank]))
