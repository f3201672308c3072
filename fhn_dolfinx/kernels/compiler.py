"""Compiling C text for this processor, through the cache."""

import functools
import os
import platform
import shlex
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from ..errors import RunError
from ..parallel import collectively, on_root
from ..process.cache import (
    NEEDS_COMPILER,
    cache_folder,
    digest,
    is_sound,
    naming_cache,
    publish,
    workshop,
)
from ..process.clock import Clock
from .binding import Library, kernel_source

_FLAGS = (
    "-O3 -std=gnu11 -shared -fPIC "
    "-ffp-contract=fast -fno-math-errno -fno-trapping-math -fopenmp-simd"
)
#: A kernel need not use all the arguments and tables of its kind. The tests add -Werror.
WARNINGS = ["-Wall", "-Wextra", "-Wmissing-prototypes"]
WARNINGS += ["-Wno-unused-parameter", "-Wno-unused-const-variable"]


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


def _library(source: str, target: Target) -> Path:
    flags = [*_FLAGS.split(), *(f"-m{name}" for name in target.instructions)]
    flags += [f"-mprefer-vector-width={64 * target.lanes}"] if target.instructions else []
    flags += [f"-DREGISTER={8 * target.lanes}", f"-DROWS={target.rows}"]
    path = cache_folder() / f"kernel-{digest(source, flags)}.so"
    if not is_sound(path):
        with workshop() as scratch:
            built = scratch / path.name
            compiler = shlex.split(os.environ.get("CC") or "cc")
            command = [*compiler, *flags, *WARNINGS, "-x", "c", "-", "-o", str(built), "-lm"]
            try:
                subprocess.run(command, input=source.encode(), capture_output=True, check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                detail = getattr(error, "stderr", b"").decode(errors="replace")[-400:] or error
                raise RunError(f"cannot compile a kernel: {detail}. {NEEDS_COMPILER}") from error
            publish(built, path)
    return path


class Compiler:
    """Rank 0 compiles, and the others load its result. The time counts as set-up."""

    def __init__(self, comm: MPI.Comm, clock: Clock) -> None:
        self._comm, self.clock = comm, clock

    def kernel(self, source: str) -> Library:
        source = f"{kernel_source('kernels.h')}\n{source}"
        portable = os.environ.get("FHN_DOLFINX_PORTABLE") and platform.machine() == "x86_64"
        with self.clock("setup"):
            for target in _TARGETS if portable else [TARGET]:
                on_root(self._comm, functools.partial(_library, source, target))
            with collectively(self._comm), naming_cache():
                return Library(_library(source, TARGET))
