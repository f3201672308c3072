"""How the program ends: one message, the right status, and no rank left waiting."""

import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import CaseWarning, InputError, RunError
from ..runtime import STOP_SIGNALS

_PATIENCE = 3.0  # seconds for the other ranks to arrive with the same error
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def is_first_rank() -> bool:
    """Known from the launcher, without loading MPI."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


@contextmanager
def reporting(*, debug: bool, comm: Any = None) -> Iterator[None]:
    """`comm` is a communicator that nothing else uses."""
    first = comm.rank == 0 if comm else is_first_rank()
    shown = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if first and (debug or issubclass(category, CaseWarning)) and str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr, flush=True)

    for number in STOP_SIGNALS:  # until a run takes them over, there is nothing to save
        signal.signal(number, lambda number, _: os._exit(128 + number))
    try:
        with warnings.catch_warnings(action="always", category=CaseWarning):
            warnings.showwarning = show
            yield
    except Exception as error:
        status = 2 if isinstance(error, InputError) else 1
        alone = comm is not None and not _all_arrive(comm)
        if first or alone:
            if debug:
                traceback.print_exception(error)
            print(f"error: {_message(error)}", file=sys.stderr, flush=True)
        if alone:
            time.sleep(0.2)  # the launcher drops output that it has not passed on
            comm.Abort(status)
        raise SystemExit(status) from None


def _all_arrive(comm: Any) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE + 0.5 * min(comm.rank, 4)
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _message(error: Exception) -> str:
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer cells, a lower degree or more machines."
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space."
    return f"unexpected {type(error).__name__}: {error}. --debug shows where; please report it."
