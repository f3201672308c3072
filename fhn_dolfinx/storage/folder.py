"""The result folder: one run at a time writes to it, and only our own files are ever replaced."""

import fcntl
import os
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, RunError, warn
from .record import RECORD, draft_of, read_record

_LOCK_SECONDS = 1.0  # the ranks of a killed run take a moment to go


class Folder:
    """Used by rank 0 alone."""

    def __init__(self, path: Path, *, may_replace: bool) -> None:
        self.path, self._may_replace = path, may_replace
        self._lock: int | None = None

    def own_files(self) -> list[str]:
        try:
            return [name for name in read_record(self.path)["files"] if Path(name).name == name]
        except InputError:
            return []

    def check(self, planned: Iterable[str] = ()) -> None:
        """Refuse if writing would lose anything. Changes nothing, but locks an existing folder."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.path}: it is a file. Give --out a folder.")
        if not self.path.is_dir():
            return
        self._take_lock()
        own = self.own_files()
        if own and not self._may_replace:
            raise InputError(
                f"{self.path}: it already holds results. Use --overwrite to replace them, "
                "--restart to continue them, or another --out."
            )
        for name in (RECORD, *planned):
            if name not in own and os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name}: it is not this program's, so it stays, "
                    "even with --overwrite. Move it, or use another --out."
                )

    def claim(self, planned: Iterable[str]) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise RunError(
                f"cannot write to the folder {self.path}: {error.strerror}. "
                "Give --out one that you may write to."
            ) from error
        self.check(planned)

    def clear(self, first: str) -> None:
        """Remove our files, starting with `first`. The record stays until it is replaced."""
        for name in sorted(self.own_files(), key=lambda name: name != first):
            draft_of(self.path / name).unlink(missing_ok=True)
            if name != RECORD:
                (self.path / name).unlink(missing_ok=True)

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _take_lock(self) -> None:
        """The system drops this lock when its process dies, so it is never stale."""
        if self._lock is not None:
            return
        self._lock = os.open(self.path, os.O_RDONLY)
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(
                        f"{self.path}: another run is writing to this folder, and holds its lock. "
                        "Wait for it, or use another --out."
                    ) from None
                time.sleep(0.05)
            except OSError:
                return warn(f"{self.path}: its file system has no locks. Start one run in it only.")
