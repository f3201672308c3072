"""A progress bar on a terminal, and plain lines in a log."""

import sys
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import psutil

from ..process.printing import print_line

_LOG_SECONDS = (1.0, 60.0)  # between lines in a log: at least, and at most
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")


def _on_terminal() -> bool:
    """Under a launcher our output is a pipe, and it is the launcher's that counts."""
    with suppress(psutil.Error, OSError):
        for parent in psutil.Process().parents()[:2]:
            if parent.name().startswith(_LAUNCHERS):
                return str(Path(f"/proc/{parent.pid}/fd/1").readlink()).startswith("/dev/pts")
    return sys.stdout.isatty()


class Progress:
    def __init__(self, start: float, end: float) -> None:
        self._start, self._end = start, end
        self._began = self._logged = time.monotonic()
        self._tenths = 0
        self._bar = None
        if _on_terminal():
            from rich import progress
            from rich.console import Console

            columns = progress.BarColumn(), progress.TextColumn("{task.description}")
            console = Console(force_terminal=True)
            self._bar = progress.Progress(*columns, console=console, auto_refresh=False)
            self._task = self._bar.add_task("", total=end)
            self._bar.start()

    def show(self, t: float, steps: int) -> None:
        now, done = time.monotonic(), (t - self._start) / max(self._end - self._start, 1e-300)
        left = timedelta(
            seconds=round(min((now - self._began) * (1 - done) / max(done, 1e-9), 1e8))
        )
        text = f"{t / self._end:4.0%}  t = {t:.6g}  {steps} steps  {left} remaining"
        waited, tenths = now - self._logged, int(10 * t / self._end)
        if self._bar is not None:
            with suppress(OSError):  # The terminal may have been closed.
                self._bar.update(self._task, completed=t, description=text, refresh=True)
        elif t == self._end or waited > _LOG_SECONDS[tenths == self._tenths]:
            print_line(text)
            self._logged, self._tenths = now, tenths

    def close(self) -> None:
        if self._bar is not None:
            with suppress(OSError):
                self._bar.stop()
