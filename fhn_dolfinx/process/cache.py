"""The cache of compiled code. It needs no lock, on any file system.

Code is built in a folder of its own. Each file then appears whole, and ends in a line with the
checksum of its name and content. It is replaced only if that line does not hold.
"""

import hashlib
import os
import platform
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import RunError

NEEDS_COMPILER = "Install a C compiler and Python's headers (Debian: gcc libc6-dev python3-dev)."
_SEAL = b"\n# fhn-dolfinx crc32 %08x\n"  # Python takes it for a comment, and a loader skips it.


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    folder = Path(os.environ.get("FHN_DOLFINX_CACHE") or home / "fhn-dolfinx").absolute()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK) and folder.is_dir():
        return folder
    folder = Path(tempfile.gettempdir(), f"fhn-dolfinx-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise RunError("no folder can hold compiled code. Set FHN_DOLFINX_CACHE to one of yours.")
    return folder


def digest(*ingredients: object) -> str:
    """Nodes that share a cache may differ in their processor, C library and compiler."""
    node = platform.machine(), platform.libc_ver(), os.environ.get("CC")
    return hashlib.sha256(repr((*ingredients, node)).encode()).hexdigest()[:32]


def _seal(content: bytes, path: Path) -> bytes:
    return _SEAL % zlib.crc32(content, zlib.crc32(bytes(path.relative_to(cache_folder()))))


def is_sound(path: Path) -> bool:
    """Whether it is what was published under this name. Loading a damaged library may crash."""
    try:
        data, length = path.read_bytes(), len(_SEAL % 0)
    except OSError:
        return False
    return data[-length:] == _seal(data[:-length], path)


@contextmanager
def naming_cache() -> Iterator[None]:
    """For a block that writes compiled code, or loads it."""
    try:
        yield
    except (OSError, ImportError) as error:
        raise RunError(
            f"cannot use the cache of compiled code, {cache_folder()}: {error}. Delete it, or set "
            "FHN_DOLFINX_CACHE to a folder that has room, and from which programs may run."
        ) from error


@contextmanager
def workshop() -> Iterator[Path]:
    # NFS keeps a folder for as long as a library in it is loaded.
    with (
        naming_cache(),
        tempfile.TemporaryDirectory(dir=cache_folder(), ignore_cleanup_errors=True) as folder,
    ):
        yield Path(folder)


def publish(built: Path, path: Path) -> None:
    """The first to finish wins. On NFS, replacing a library crashes the nodes that have it open."""
    with built.open("r+b") as file:
        file.write(_seal(file.read(), path))
    try:
        os.link(built, path)
    except OSError:  # It is there already, or the file system has no hard links.
        if not is_sound(path):
            built.replace(path)
