"""The lock that keeps a second run out of a result folder, from this node or any other.

It is a file, made exclusively. Three signs show that its holder lives, since no one works
everywhere: an `flock` on it, the process that it names, and its time, which the holder renews.
"""

import fcntl
import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

LOCK = ".lock"
_RENEWAL_SECONDS = 1.0
_SILENCE_SECONDS = 10.0  # after which a holder on another node is taken to be dead
_SKEW_SECONDS = 600.0  # a lock this old is not watched: no two clocks differ by as much


class Lock:
    def __init__(self, folder: Path) -> None:
        self._path = folder / LOCK
        self._descriptor: int | None = None
        self._released = threading.Event()

    def acquire(self, patience: float) -> bool:
        """Wait so many seconds for a holder to go. With 0, nor is one on another node watched."""
        deadline = time.monotonic() + patience
        while self._descriptor is None:
            try:
                self._hold(os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666))
            except FileExistsError:
                if not self._remove_if_stale(watch=patience > 0):
                    if time.monotonic() >= deadline:
                        return False
                    time.sleep(0.05)
        return True

    def release(self) -> None:
        if self._descriptor is not None:
            self._released.set()
            self._path.unlink(missing_ok=True)
            os.close(self._descriptor)
            self._descriptor = None

    def _hold(self, descriptor: int) -> None:
        self._descriptor = descriptor
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        holder = {
            "host": socket.gethostname(),
            "process": os.getpid(),
            "started": psutil.Process().create_time(),
            "inode": os.fstat(descriptor).st_ino,
        }
        os.write(descriptor, json.dumps(holder).encode())
        os.fsync(descriptor)
        self._released.clear()
        threading.Thread(target=self._renew, daemon=True).start()

    def _renew(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                os.utime(self._path)

    def _remove_if_stale(self, *, watch: bool) -> bool:
        with suppress(FileNotFoundError):
            seen, holder = self._look()
            if holder is None or _lives_here(holder, seen.st_ino):
                return False
            elsewhere = holder.get("host") != socket.gethostname()
            if elsewhere and time.time() - seen.st_mtime < _SKEW_SECONDS:
                if not watch:
                    return False
                deadline = time.monotonic() + _SILENCE_SECONDS
                while time.monotonic() < deadline and self._is_unchanged(seen):
                    time.sleep(0.2)
            if not self._is_unchanged(seen):
                return False
            self._path.unlink()
        return True

    def _look(self) -> tuple[os.stat_result, dict[str, Any] | None]:
        """The file's status, and what it says: None if it is flocked. NFS refreshes on opening."""
        with self._path.open("rb") as file:
            status = os.fstat(file.fileno())
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return status, None
            except OSError:
                pass
            try:
                return status, dict(json.loads(file.read(1000)))
            except (ValueError, TypeError):  # it is being written
                return status, {}

    def _is_unchanged(self, seen: os.stat_result) -> bool:
        now = self._look()[0]
        return (now.st_ino, now.st_mtime_ns) == (seen.st_ino, seen.st_mtime_ns)


def _lives_here(holder: dict[str, Any], inode: int) -> bool:
    """A copy of a folder has another inode, and is not held."""
    if holder.get("host") != socket.gethostname() or holder.get("inode") != inode:
        return False
    try:
        process = psutil.Process(holder["process"])
        is_same = abs(process.create_time() - holder["started"]) < 2
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
