"""The result folder: one run at a time writes to it, and only our own files are ever replaced."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..errors import InputError, RunError
from .files import check_room, draft_of, replace_file
from .lock import Lock
from .record import RECORD, read_record, write_record

_LOCK_SECONDS = 1.0  # the ranks of a killed run take a moment to go
_PLOTTED = ".plotted"  # the files that `plot` made while a run had the record to itself


class Folder:
    """Used by rank 0 alone."""

    def __init__(self, path: Path, *, may_replace: bool = False) -> None:
        self.path, self._may_replace = path, may_replace
        self._lock = Lock(path)

    def allow_replacing(self) -> None:
        """The results are the present run's own."""
        self._may_replace = True

    def own_files(self) -> list[str]:
        try:
            names = read_record(self.path)["files"]
        except InputError:
            return []
        return sorted({name for name in [*names, *self.plotted()] if Path(name).name == name})

    def plotted(self) -> list[str]:
        with suppress(OSError, ValueError):
            return (self.path / _PLOTTED).read_text(encoding="utf-8").split()
        return []

    def adopt(self, names: Iterable[str]) -> None:
        """List more files as ours, whether or not a run is going on."""
        try:
            if self._lock.acquire(patience=0):
                files = sorted({*self.own_files(), *names})
                write_record(self.path, read_record(self.path) | {"files": files})
                (self.path / _PLOTTED).unlink(missing_ok=True)
            else:
                replace_file(self.path / _PLOTTED, "\n".join(sorted({*self.plotted(), *names})))
        finally:
            self._lock.release()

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
                cause = f"{self.path / name}: it is not this program's"
                if not own and self._may_replace:
                    cause = (
                        f"{self.path / RECORD}: it is missing or damaged, so restore it if you "
                        f"can. Without it, {name} counts as not this program's"
                    )
                raise InputError(
                    f"{cause}, so it stays, even with --overwrite. Move it, or use another --out."
                )

    def check_room(self, sizes: list[int]) -> None:
        """For files of these sizes, in place of those that are there."""
        paths = [self.path / name for name in self.own_files()]
        freed = sum(512 * path.stat().st_blocks for path in paths if path.is_file())
        try:
            check_room(self.path, sizes, freed)
        except OSError as error:
            raise RunError(
                f"cannot write the results to {self.path}: {error.strerror}. Save fewer frames "
                "with a longer output.every, or use another --out. Nothing has been changed."
            ) from error

    def claim(self, planned: Iterable[str]) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._not_writable(error) from error
        self.check(planned)

    def clear(self, first: str) -> None:
        """Remove our files, starting with `first`. The record stays until it is replaced."""
        for name in (*sorted(self.own_files(), key=lambda name: name != first), _PLOTTED):
            draft_of(self.path / name).unlink(missing_ok=True)
            if name != RECORD:
                (self.path / name).unlink(missing_ok=True)

    def release(self) -> None:
        self._lock.release()

    def _take_lock(self) -> None:
        try:
            is_ours = self._lock.acquire(_LOCK_SECONDS)
        except OSError as error:
            raise self._not_writable(error) from error
        if not is_ours:
            raise InputError(
                f"{self.path}: another run is writing to this folder, and holds its lock. "
                "Wait for it, or use another --out."
            )

    def _not_writable(self, error: OSError) -> RunError:
        return RunError(
            f"cannot write to the folder {self.path}: {error.strerror}. "
            "Give --out one that you may write to."
        )
