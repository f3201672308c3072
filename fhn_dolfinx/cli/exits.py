"""How the program ends: one message, the right status, and no rank left waiting."""

import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import CaseWarning, InputError, RunError
from ..process.printing import print_line
from ..process.signals import Stopped

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def is_first_rank() -> bool:
    """Known from the launcher, without loading MPI."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


@contextmanager
def reporting(*, debug: bool, comm: Any = None) -> Iterator[None]:
    """`comm` is given once MPI is loaded."""
    first = comm.rank == 0 if comm else is_first_rank()
    shown = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if first and (debug or issubclass(category, CaseWarning)) and str(message) not in shown:
            shown.add(str(message))
            print_line(f"warning: {message}", sys.stderr)

    if comm:
        from ..parallel import abort, all_arrive, private

        comm = private(comm)
    try:
        with warnings.catch_warnings(action="always", category=CaseWarning):
            warnings.showwarning = show
            yield
    except (Exception, Stopped) as error:
        alone = comm is not None and not all_arrive(comm)
        if first or alone:
            if debug:
                traceback.print_exception(error)
            print_line(_message(error), sys.stderr)
        if alone:
            abort(_status(error))
        raise SystemExit(_status(error)) from None


def _status(error: BaseException) -> int:
    if isinstance(error, Stopped):
        return 128 + error.args[0]
    return 2 if isinstance(error, InputError) else 1


def _message(error: BaseException) -> str:
    if isinstance(error, Stopped):
        return f"Stopped by {signal.Signals(error.args[0]).name}, with nothing to save."
    if isinstance(error, InputError | RunError):
        return f"error: {error}"
    if isinstance(error, MemoryError):
        return "error: out of memory. Use fewer cells, a lower degree or more machines."
    if isinstance(error, OSError):
        return f"error: {error}. Check the path, its permissions and the free space."
    name = type(error).__name__
    return f"error: unexpected {name}: {error}. --debug shows where; please report it."
