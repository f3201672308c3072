"""Whether a case fits: its unknowns into the memory, and its fronts onto the mesh."""

import itertools
import math
import socket
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

from .case.equations import Equations
from .case.reaction_analysis import front_rate
from .case.rules import main_field
from .case.schema import Case
from .case.symbolic import at_points, evaluate
from .errors import InputError, warn
from .geometry.box import pieces
from .geometry.description import cell_measures
from .geometry.shapes import DIMENSION
from .parallel import collectively
from .space.tissue import Tissue

# A front rises from 10 % to 90 % over this many times √(γ/k).
_RISE = 2 * math.log(9)
COARSE, WELL_RESOLVED = 2.0, 5.0  # nodes across that rise
_MAX_LOCAL_NODES = 2**31 // 8


def estimated_memory(case: Case, shape: str, cells: int) -> float:
    """Bytes on all ranks together, without assembled matrices."""
    nodes = cells * case.space.degree ** DIMENSION[shape] / len(pieces(shape))
    return cells * 900 + nodes * (300 + 250 * len(case.fields))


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

    def __call__(self, shape: str, cells: int) -> None:
        case, cells = self._case, min(cells, 10**60)
        nodes = cells * case.space.degree ** DIMENSION[shape] / len(pieces(shape))
        needed = estimated_memory(case, shape, cells)
        if needed > self._available or nodes > _MAX_LOCAL_NODES * self._ranks:
            raise InputError(
                f"mesh: {nodes * len(case.fields):.3g} unknowns need about {needed / 1e9:.3g} GB "
                f"of memory, and there are {self._available / 1e9:.3g} GB. Lower mesh.cells, "
                "mesh.refine or space.degree, or use more machines and ranks."
            )


def _rise_factor(equations: Equations, field: str, point: np.ndarray) -> float | None:
    """A front's rise length over √γ, for the parameters at a point."""
    values = at_points(point)
    for symbol, term in equations.parameters.items():
        values[symbol] = evaluate(term.expression, values)
    rate = front_rate(equations, field, values)
    return _RISE / math.sqrt(rate) if rate else None


def default_cells(case: Case, equations: Equations) -> list[int]:
    """Cells along each axis of a box: enough for its front, or else 16 along the longest."""
    corners = case.mesh.scale * np.array(case.mesh.box)
    lengths, field = corners[1] - corners[0], main_field(case)
    centre = np.pad(corners.mean(axis=0), (0, 3 - len(lengths)))
    across = equations.expanded(equations.diffusion[field].across).expression
    gamma, factor = (
        float(evaluate(across, at_points(centre))),
        _rise_factor(equations, field, centre),
    )
    size = lengths.max() / 16
    if factor and gamma > 0:
        size = min(size, case.space.degree * factor * math.sqrt(gamma) / WELL_RESOLVED)
    return [math.ceil(length / size - 1e-9) for length in lengths]


def nodes_across_front(case: Case, tissue: Tissue) -> float | None:
    """The mean over the diffusing cells, by size. None if the kinetics carry no front."""
    domain, field = tissue.domain, main_field(case)
    factor = _rise_factor(tissue.equations, field, domain.bounding_box.mean(axis=0))
    if factor is None or case.model.manufactured:
        return None
    with collectively(domain.comm):
        gamma = np.minimum(*tissue.diffusivities(field, domain.centre, slice(domain.owned_cells)))
    sizes = cell_measures(domain) * (gamma[:, 0] > 0)
    spacing = (sizes * len(pieces(domain.shape))) ** (1 / domain.dimension) / case.space.degree
    coarseness = spacing / (factor * np.sqrt(np.where(gamma > 0, gamma, 1)[:, 0]))
    total, weighted = (
        domain.comm.allreduce(float(part.sum())) for part in (sizes, sizes * coarseness)
    )
    return total / weighted if total else None


def warn_if_coarse(nodes: float | None) -> None:
    if nodes is None or nodes >= COARSE:
        return
    levels = next(n for n in itertools.count(1) if nodes * 2**n >= 2 * COARSE)
    remedy = f"Raise mesh.refine by {levels}, or raise space.degree or the diffusion."
    if nodes < COARSE / 30:
        remedy = (
            "Check the units: for a mesh in micrometres and a diffusion in mm²/ms, set "
            f"mesh.scale = 1e-3. Otherwise: {remedy}"
        )
    warn(
        f"the mesh is too coarse for the front: {nodes:.2g} nodes lie across it, and "
        f"{WELL_RESOLVED:g} resolve it well. Waves will have the wrong speed, or stall. {remedy}"
    )
