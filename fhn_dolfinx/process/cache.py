"""The cache of compiled code, and of what is worked out from a model. It needs no lock.

Code is built in a folder of its own. Each file then appears whole, and ends in a line with the
checksum of its name and content. It is replaced only if that line does not hold.
"""

import hashlib
import importlib.metadata
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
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


def version_of(library: str) -> str | None:
    """Without importing it."""
    with suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(library)
    return None


def _code() -> str:
    """A digest of this package, and of the libraries that work out what it remembers."""
    content = hashlib.sha256()
    for folder, _, names in sorted(os.walk(Path(__file__).parents[1])):
        for name in sorted(name for name in names if name.endswith((".py", ".c", ".h", ".toml"))):
            with suppress(OSError):  # An editor's lock is a link to nothing.
                content.update(Path(folder, name).read_bytes())
    versions = map(version_of, ("numpy", "scipy", "sympy"))
    return digest(content.hexdigest(), sys.version, *versions)


_CODE = _code()  # Later, the files might no longer be those that were imported.


def remembered[T](make: Callable[[], T], *ingredients: object) -> T:
    """What `make` returns. The `repr` of the ingredients must say all that this depends on.

    An entry is a pickle, which is trusted as far as the compiled code beside it is. A cache that
    cannot be used only costs time, so any rank may call this by itself.
    """
    path = None
    with suppress(OSError, RunError, RecursionError, pickle.PickleError):
        path = cache_folder() / f"model-{digest(_CODE, *ingredients)}.pickle"
        if is_sound(path):
            result: T = pickle.loads(path.read_bytes())
            return result
    result = make()
    if path:
        with suppress(RunError, RecursionError, pickle.PickleError), workshop() as scratch:
            (built := scratch / path.name).write_bytes(pickle.dumps(result))
            publish(built, path)
    return result
