"""Compiling kernels and forms, with a cache on disk that a killed run cannot block."""

import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import ufl

from ..errors import RunError
from ..parallel import collectively, on_root
from ..runtime import Clock

_FLAGS = (
    "-O3 -std=gnu11 -shared -fPIC -w "
    "-ffp-contract=fast -fno-math-errno -fno-trapping-math -fopenmp-simd"
)
_NEEDS_COMPILER = "Install a C compiler and Python's headers (Debian: gcc libc6-dev python3-dev)."


class Target(NamedTuple):
    """A kind of processor. Never -march=native: a cache may serve several kinds of node."""

    instructions: tuple[str, ...]
    lanes: int  # doubles in a register. With more, GCC's code is ten times slower
    rows: int  # sums that fit in the registers


_TARGETS = (  # best first
    Target(("avx512f", "avx512vl", "avx512dq", "avx2", "fma"), lanes=8, rows=14),
    Target(("avx2", "fma"), lanes=4, rows=12),
    Target((), lanes=2, rows=12),
)


def _best_target() -> Target:
    offered: set[str] = set()
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        offered.update(next((line for line in file if line.startswith("flags")), "").split())
    return next(target for target in _TARGETS if offered.issuperset(target.instructions))


TARGET = _best_target()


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


def _library(source: str, target: Target) -> Path:
    flags = [*_FLAGS.split(), *(f"-m{name}" for name in target.instructions)]
    flags += [f"-mprefer-vector-width={64 * target.lanes}"] if target.instructions else []
    flags += [f"-DREGISTER={8 * target.lanes}", f"-DROWS={target.rows}"]
    digest = hashlib.sha256(repr((source, flags, platform.machine())).encode()).hexdigest()
    path = cache_folder() / f"kernel-{digest[:32]}.so"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            built = Path(scratch, path.name)
            compiler = shlex.split(os.environ.get("CC") or "cc")
            command = [*compiler, *flags, "-x", "c", "-", "-o", str(built), "-lm"]
            try:
                subprocess.run(command, input=source.encode(), capture_output=True, check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                detail = getattr(error, "stderr", b"").decode(errors="replace")[-400:] or error
                raise RunError(f"cannot compile a kernel: {detail}. {_NEEDS_COMPILER}") from error
            built.replace(path)  # in one move, so that no lock is needed
    return path


@contextmanager
def _sole_use(folder: Path) -> Iterator[None]:
    """FFCx's lock is a C file, which outlives a killed process. Ours does not, and clears those."""
    lock = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
            for source in folder.glob("libffcx*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink(missing_ok=True)
        yield
    finally:
        os.close(lock)


def kernel_source(name: str) -> str:
    return (Path(__file__).with_name("c") / name).read_text(encoding="utf-8")


def c_function(library: ctypes.CDLL, name: str, signature: str) -> Callable[..., None]:
    """`signature` has a letter for each argument: pointer, long or double."""
    types = {"p": ctypes.c_void_p, "l": ctypes.c_long, "d": ctypes.c_double}
    return ctypes.CFUNCTYPE(None, *(types[letter] for letter in signature))((name, library))


class Compiler:
    """Rank 0 compiles, and the others load its result. The time counts as set-up."""

    def __init__(self, comm: MPI.Comm, clock: Clock) -> None:
        self._comm, self._clock = comm, clock

    def kernel(self, source: str) -> ctypes.CDLL:
        portable = os.environ.get("FHN_DOLFINX_PORTABLE") and platform.machine() == "x86_64"
        with self._clock("setup"):
            for target in _TARGETS if portable else [TARGET]:
                on_root(self._comm, functools.partial(_library, source, target))
            with collectively(self._comm):
                return ctypes.CDLL(str(_library(source, TARGET)))

    def form(self, form: ufl.Form) -> dolfinx.fem.Form:
        with self._clock("setup"):
            # Making a form communicates, so each rank first fills its cache alone, under the lock.
            with collectively(self._comm), _sole_use(folder := cache_folder()):
                try:
                    options = {"scalar_type": dolfinx.default_scalar_type}
                    dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, options, {"cache_dir": folder})
                except Exception as error:
                    raise RunError(f"cannot compile a form: {error}. {_NEEDS_COMPILER}") from error
            return dolfinx.fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF)
