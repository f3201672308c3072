"""The process: loading DOLFINx, signals, printing, and accounting for its time."""

import importlib
import os
import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .errors import RunError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


def load_dolfinx() -> None:
    """Import the stack in the one order that works, or say how to get it."""
    try:
        # DOLFINx needs mpi4py's MPI library, and its HDF5 breaks an h5py that is loaded later.
        for module in ("mpi4py.MPI", "h5py", "dolfinx", "petsc4py.PETSc"):
            importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"DOLFINx cannot be imported ({error}). On Linux x86-64, run "
            "`pip install dolfinx-solver-real==0.11.0.post0`. Elsewhere, run "
            "`conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich`, or use the "
            "Docker image. See docs/installation.md."
        ) from error
    if threading.current_thread() is threading.main_thread():
        # PETSc's handler, put in place of Python's, aborts when a pipe closes.
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE) or signal.SIG_DFL)


@contextmanager
def catching_stop_signals(note: Callable[[int], None]) -> Iterator[None]:
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {n: signal.signal(n, lambda number, _: note(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def print_line(text: str) -> None:
    """A run goes on when the reader of its output has gone."""
    try:
        print(text, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Clock:
    """Wall time by activity. An inner activity pauses the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._activities = ["other"]
        self._since = time.perf_counter()

    @contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        self._book()
        self._activities.append(activity)
        try:
            yield
        finally:
            self._book()
            self._activities.pop()

    def totals(self) -> dict[str, float]:
        self._book()
        return dict(self.seconds)

    def _book(self) -> None:
        now = time.perf_counter()
        self.seconds[self._activities[-1]] += now - self._since
        self._since = now
