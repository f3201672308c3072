"""A case's tissue and data at the centres of some cells: all that the planner looks at."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.schema import Case
from ..geometry import shapes
from ..geometry.box import box_arrays
from ..geometry.domain import distribute, measures
from ..parallel import collectively, largest
from ..space.tissue import Tissue

_CELLS = 4096
TENSOR_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


@dataclass(frozen=True)
class Survey:
    """Arrays run over the same cells in the same order on any number of ranks."""

    values: dict[sympy.Symbol, np.ndarray]  # the parameters, in their order, and the coordinates
    weights: np.ndarray
    groups: np.ndarray  # cells with the same number lie in the same regions
    diffusion: dict[str, np.ndarray]  # the tensors of the fields that diffuse
    edges: np.ndarray  # (cells, edges, 3)
    extent: float  # the longest side of the bounding box


def survey_of(tissue: Tissue) -> Survey:
    """Collective."""
    domain, equations = tissue.domain, tissue.equations
    numbers = domain.cell_numbers[: domain.owned_cells]
    lots = shapes.scrambled(numbers) / 2.0**64
    chosen = lots <= _CELLS / domain.global_cells
    for mask in tissue.region_cells:  # a small region must not be missed
        chosen |= -lots == largest(domain.comm, -lots[mask[: len(lots)]])
    cells = np.flatnonzero(chosen)
    order = np.argsort(np.concatenate(domain.comm.allgather(numbers[cells])))

    def gathered(values: np.ndarray) -> np.ndarray:
        return np.concatenate(domain.comm.allgather(values))[order]

    with collectively(domain.comm):
        values = tissue.values(domain.centre, cells)
        diffusing = filter(equations.diffuses, equations.fields)
        tensors = {name: tissue.diffusion(name, domain.centre, cells)[:, 0] for name in diffusing}
    within = np.array([np.ones(len(cells), bool), *(mask[cells] for mask in tissue.region_cells)])
    ends = domain.node_coordinates(cells)[:, shapes.sub_entities(domain.shape, 1)]
    symbols = [*equations.parameters, *(s for s in values if s not in equations.parameters)]
    return Survey(
        {s: gathered(np.broadcast_to(values[s], (len(cells), 1))[:, 0]) for s in symbols},
        gathered(measures(domain.jacobians(domain.centre, cells))[:, 0]),
        np.unique(gathered(within.T), axis=0, return_inverse=True)[1].ravel(),
        {name: gathered(tensor) for name, tensor in tensors.items()},
        gathered(ends[:, :, 1] - ends[:, :, 0]),
        float(np.ptp(domain.bounding_box, axis=0).max()),
    )


def survey_of_box(case: Case, equations: Equations) -> Survey:
    """Of a box whose cells are yet to be chosen, on this rank alone."""
    corners = case.mesh.scale * np.array(case.mesh.box)
    dimension = corners.shape[1]
    counts = [math.floor(_CELLS ** (1 / dimension) + 0.5)] * dimension
    arrays = box_arrays(MPI.COMM_SELF, corners, counts, TENSOR_CELLS[dimension])
    domain = distribute(arrays, MPI.COMM_SELF, ghost_cells=False)
    return survey_of(Tissue(case, equations, domain, may_miss_regions=True))
