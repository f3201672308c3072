"""Whether a case's unknowns fit into the memory."""

import math
import resource
import socket
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from ..case.schema import Case, gives
from ..errors import InputError
from ..geometry.box import pieces
from ..geometry.shapes import DIMENSION
from ..space.discretisation import Discretisation

_MAX_LOCAL_NODES = 2**31 // 8  # Indices have 32 bits, and we leave a factor of 8 to spare.
# These estimate the peak in bytes: for a cell while DOLFINx makes the mesh, by dimension; and for a
# node, a field at it, and a cell model's state at it. docs/performance.md has measured peaks.
_CELL_BYTES = {1: 300, 2: 400, 3: 600}
_NODE_BYTES, _FIELD_BYTES, _STATE_BYTES = 300, 250, 70
_ENTRY_BYTES = 70  # The same for an entry of a cell's matrix, with M, K, their sum and its factors.
_AMPLE = 0.4  # The planner takes this share, and leaves a margin for matrices and other programs.


def node_count(shape: str, cells: int, degree: int) -> float:
    return cells * degree ** DIMENSION[shape] / len(pieces(shape))


def estimated_memory(case: Case, shape: str, cells: int, degree: int) -> float:
    """Bytes on all ranks together, without assembled matrices."""
    states = len(case.kinetics.reaction) - 1 if case.kinetics.is_cell else 0  # They have no solver.
    per_node = _NODE_BYTES + _FIELD_BYTES * (len(case.fields) - states) + _STATE_BYTES * states
    return cells * _CELL_BYTES[DIMENSION[shape]] + node_count(shape, cells, degree) * per_node


def matrix_memory(space: Discretisation, fields: int) -> float:
    """What the plain solver adds to that, with so many fields in its block system."""
    return _ENTRY_BYTES * fields * space.domain.global_cells * space.element.dim**2


def cgroup_limit(root: Path = Path("/")) -> float:
    """The least of this process's control group and those above it. A batch job has its own."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for level in (Path(group), *Path(group).parents):
                path = root / "sys/fs/cgroup" / mount / level.relative_to("/") / name
                with suppress(OSError, ValueError):  # It may be missing, or say "max".
                    limits.append(int(path.read_text()))
    return min(limits)


def _room_of_process() -> float:
    """What `ulimit -v` and `ulimit -d` leave."""
    used = psutil.Process().memory_info()
    limits = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", used.rss)}
    pairs = [(resource.getrlimit(kind)[0], taken) for kind, taken in limits.items()]
    rooms = [max(limit - taken, 0) for limit, taken in pairs if limit != resource.RLIM_INFINITY]
    return min(rooms, default=math.inf)


def _memory_there_is(comm: MPI.Comm) -> tuple[float, bool]:
    """The bytes on all machines, and whether `ulimit` is what sets it."""
    here = min(psutil.virtual_memory().total, cgroup_limit())
    of_machines = sum(dict(comm.allgather((socket.gethostname(), here))).values())
    of_processes = comm.size * comm.allreduce(_room_of_process(), op=MPI.MIN)
    return min(of_machines, of_processes), of_processes < of_machines


class MemoryLimit:
    """Refuses a mesh before it is made. Calling it does not communicate."""

    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._case, self._ranks = case, comm.size
        self._available, self._by_ulimit = _memory_there_is(comm)

    def is_ample(self, shape: str, cells: int, degree: int) -> bool:
        """Whether the planner may choose this. The number of ranks has no say."""
        fits = estimated_memory(self._case, shape, cells, degree) <= _AMPLE * self._available
        return fits and node_count(shape, cells, degree) <= _MAX_LOCAL_NODES

    def __call__(self, shape: str, cells: int) -> None:
        case, cells = self._case, min(cells, 10**60)  # The products below must fit a float.
        degree = case.space.degree if gives(case.space, "degree") else 1
        nodes = node_count(shape, cells, degree)
        needed = estimated_memory(case, shape, cells, degree)
        limit = "`ulimit` leaves" if self._by_ulimit else "there are"
        if needed > self._available or nodes > _MAX_LOCAL_NODES * self._ranks:
            raise InputError(
                f"mesh: {nodes * len(case.fields):.3g} unknowns need about {needed / 1e9:.3g} GB "
                f"of memory, and {limit} {self._available / 1e9:.3g} GB. Lower mesh.cells, "
                "mesh.refine or space.degree, or use more machines and ranks."
            )
