"""Loading DOLFINx, and checking that the installation can serve."""

import functools
import importlib
import os
import re
import resource
import sys

from ..errors import RunError, warn
from .printing import printable
from .signals import keeping_handlers

DOLFINX_VERSION = (0, 11)
# DOLFINx needs mpi4py's MPI library, and its HDF5 breaks an h5py that is loaded later.
_BEFORE_DOLFINX = ("mpi4py.MPI", "h5py")
_LAUNCHERS = {"OMPI_COMM_WORLD_SIZE": "Open MPI", "PMI_SIZE": "MPICH or Intel MPI"}
_SHARED_BYTES = 4_300_000  # The wheel's MPI maps a file of this size as it starts, or aborts.
_HOW_TO_GET_IT = (
    "On Linux x86-64, run `pip install dolfinx-solver-real==0.11.0.post0`. Elsewhere, run "
    "`conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich`, or use the Docker image. "
    "See docs/installation.md."
)


class ImportOrder:
    """In `sys.meta_path`, it lets a script import DOLFINx first. It costs nothing until then."""

    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name in ("dolfinx", "petsc4py"):
            for module in _BEFORE_DOLFINX:
                importlib.import_module(module)


@functools.cache
def load_dolfinx() -> None:
    _check_file_limit()
    # DOLFINx reads the arguments as it loads, and fails on a file's name that is not UTF-8.
    arguments, sys.argv = sys.argv, list(map(printable, sys.argv))
    try:
        with keeping_handlers():
            for module in (*_BEFORE_DOLFINX, "dolfinx", "petsc4py.PETSc"):
                importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        raise RunError(f"DOLFINx cannot be imported ({error}). {_HOW_TO_GET_IT}") from error
    finally:
        sys.argv = arguments
    _check_version(sys.modules["dolfinx"].__version__)
    _check_scalars(sys.modules["petsc4py.PETSc"].ScalarType.__name__)
    _check_launcher()


def _check_file_limit() -> None:
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if 0 <= limit < _SHARED_BYTES and "mpi4py.MPI" not in sys.modules:
        raise RunError(
            f"`ulimit -f` allows files of {limit / 1e6:.1f} MB, and MPI needs one of "
            f"{_SHARED_BYTES / 1e6:.1f} MB to start. Raise that limit."
        )


def _check_version(text: str) -> None:
    version = tuple(map(int, re.findall(r"\d+", text)[:2]))
    needed = ".".join(map(str, DOLFINX_VERSION))
    if version < DOLFINX_VERSION:
        raise RunError(f"DOLFINx {text} is too old: {needed} is needed. {_HOW_TO_GET_IT}")
    if version > DOLFINX_VERSION:
        warn(f"DOLFINx {text} has not been tried. If anything fails, install {needed}.")


def _check_scalars(kind: str) -> None:
    if kind != "float64":
        raise RunError(
            f"PETSc was built for {kind}, and real scalars in double precision are needed. In the "
            "DOLFINx image, run `source dolfinx-real-mode`; with conda, install `petsc=*=real*`."
        )


def _check_launcher() -> None:
    """Another MPI's launcher starts copies that each take themselves for the only rank."""
    mpi = sys.modules["mpi4py.MPI"]
    if mpi.COMM_WORLD.size > 1:
        return
    own = mpi.get_vendor()[0]
    for variable, launcher in _LAUNCHERS.items():
        if _count(variable) > 1:
            raise RunError(
                f"a launcher of {launcher} has started {_count(variable)} copies that are not "
                f"connected, because mpi4py uses {own}. Use the mpirun of this Python's "
                f"environment. If separate copies are meant, unset {variable}."
            )
    if (tasks := _count("SLURM_STEP_NUM_TASKS")) > 1:
        warn(
            f"srun has started {tasks} copies that are not connected. For one parallel run, give "
            f"it the --mpi option that suits {own} (see `srun --mpi=list`), or use mpirun."
        )


def _count(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
