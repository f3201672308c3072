"""Stop signals. A run takes them over and saves; before that, they just end the command."""

import atexit
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP)
_ECHO_SECONDS = 1.0  # a launcher may pass on a signal that its ranks have already had


class Stopped(BaseException):
    """By the signal that is its argument."""


@dataclass
class _Request:
    number: int = 0
    since: float = 0.0
    may_interrupt: bool = False


_request = _Request()


def _heeded() -> list[int]:
    """`nohup` starts a process with SIGHUP ignored, and so it stays."""
    is_ignored = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [number for number in STOP_SIGNALS if not (number == signal.SIGHUP and is_ignored)]


def note_stop_signals() -> None:
    """From now on they raise `Stopped` in an `interruptible` block. A second one ends at once."""
    for number in _heeded():
        signal.signal(number, _note)
    # As PETSc ends, it gives SIGHUP its default action, even under `nohup`.
    atexit.register(signal.pthread_sigmask, signal.SIG_BLOCK, [signal.SIGHUP])


def _note(number: int, _: object) -> None:
    if not _request.number:
        _request.number, _request.since = number, time.monotonic()
        if _request.may_interrupt:
            raise Stopped(number)
    elif time.monotonic() - _request.since > _ECHO_SECONDS:
        os._exit(128 + number)


@contextmanager
def interruptible() -> Iterator[None]:
    before, _request.may_interrupt = _request.may_interrupt, True
    try:
        if _request.number:
            raise Stopped(_request.number)
        yield
    except Exception:
        if _request.number:  # as from a compiler that has had the signal too
            raise Stopped(_request.number) from None
        raise
    finally:
        _request.may_interrupt = before


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def catching_stop_signals(note: Callable[[int], None]) -> Iterator[None]:
    numbers = _heeded() if _is_main_thread() else []
    previous = {n: signal.signal(n, lambda number, _: note(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def keeping_handlers() -> Iterator[None]:
    """PETSc puts handlers that abort in place of Python's. Signals wait until those are back."""
    numbers = (*STOP_SIGNALS, signal.SIGPIPE)
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        for number in numbers if _is_main_thread() else ():
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
