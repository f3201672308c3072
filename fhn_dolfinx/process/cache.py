"""The cache of compiled code. It needs no lock, on any file system.

Code is built in a folder of its own. Each file then appears whole, and is never replaced.
"""

import hashlib
import os
import platform
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import RunError

NEEDS_COMPILER = "Install a C compiler and Python's headers (Debian: gcc libc6-dev python3-dev)."


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    folder = Path(os.environ.get("FHN_DOLFINX_CACHE") or home / "fhn-dolfinx")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        return folder
    folder = Path(tempfile.gettempdir(), f"fhn-dolfinx-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise RunError("no folder can hold compiled code. Set FHN_DOLFINX_CACHE to one of yours.")
    return folder


def digest(*ingredients: object) -> str:
    return hashlib.sha256(repr((*ingredients, platform.machine())).encode()).hexdigest()[:32]


@contextmanager
def workshop() -> Iterator[Path]:
    # NFS keeps a folder for as long as a library in it is loaded.
    with tempfile.TemporaryDirectory(dir=cache_folder(), ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def publish(built: Path, path: Path) -> None:
    """The first to finish wins. On NFS, replacing a library crashes the nodes that have it open."""
    try:
        os.link(built, path)
    except FileExistsError:
        pass
    except OSError:  # the file system has no hard links
        if not path.exists():
            built.replace(path)
