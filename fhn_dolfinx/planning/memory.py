"""Whether a case's unknowns fit into the memory."""

import socket
from pathlib import Path

from mpi4py import MPI

import psutil

from ..case.schema import Case, gives
from ..errors import InputError
from ..geometry.box import pieces
from ..geometry.shapes import DIMENSION

_MAX_LOCAL_NODES = 2**31 // 8
_AMPLE = 0.4  # of the memory: the planner leaves the rest for matrices, pictures and other programs


def node_count(shape: str, cells: int, degree: int) -> float:
    return cells * degree ** DIMENSION[shape] / len(pieces(shape))


def estimated_memory(case: Case, shape: str, cells: int, degree: int) -> float:
    """Bytes on all ranks together, without assembled matrices."""
    return cells * 900 + node_count(shape, cells, degree) * (300 + 250 * len(case.fields))


def _memory_there_is(comm: MPI.Comm) -> float:
    here = psutil.virtual_memory().total
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if Path(limit).is_file() and (text := Path(limit).read_text().strip()).isdigit():
            here = min(here, int(text))
    return sum(dict(comm.allgather((socket.gethostname(), here))).values())


class MemoryLimit:
    """Refuses a mesh before it is made. Calling it does not communicate."""

    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._case, self._available, self._ranks = case, _memory_there_is(comm), comm.size

    def is_ample(self, shape: str, cells: int, degree: int) -> bool:
        """Whether the planner may choose this. The number of ranks has no say."""
        fits = estimated_memory(self._case, shape, cells, degree) <= _AMPLE * self._available
        return fits and node_count(shape, cells, degree) <= _MAX_LOCAL_NODES

    def __call__(self, shape: str, cells: int) -> None:
        case, cells = self._case, min(cells, 10**60)
        degree = case.space.degree if gives(case.space, "degree") else 1
        nodes, needed = (
            node_count(shape, cells, degree),
            estimated_memory(case, shape, cells, degree),
        )
        if needed > self._available or nodes > _MAX_LOCAL_NODES * self._ranks:
            raise InputError(
                f"mesh: {nodes * len(case.fields):.3g} unknowns need about {needed / 1e9:.3g} GB "
                f"of memory, and there are {self._available / 1e9:.3g} GB. Lower mesh.cells, "
                "mesh.refine or space.degree, or use more machines and ranks."
            )
