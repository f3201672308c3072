"""A case's tissue and data at the centres of some cells: all that the planner looks at."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from ..case.formula import Formula
from ..formulas.symbolic import evaluate
from ..geometry import shapes
from ..geometry.domain import measures
from ..parallel import collectively, largest
from ..space.diffusivity import Diffusivity
from ..space.tissue import Tissue

# These cap the cost: the cells surveyed, and the points at which the extremes of data are sought.
CELLS, _MOST_POINTS, _MOST_POINTS_ON_EDGE = 4096, 300_000, 9
ROUNDING = 1e-6  # A smaller relative difference tips no choice. It is 8 ε of single precision.
TENSOR_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


@dataclass(frozen=True)
class Survey:
    """Arrays run over the same cells in the same order on any number of ranks."""

    values: dict[sympy.Symbol, np.ndarray]  # the parameters, in their order, and the coordinates
    weights: np.ndarray
    groups: np.ndarray  # cells with the same number lie in the same regions
    sides: list[np.ndarray]  # the values of the `steps` that it was asked for
    vertices: np.ndarray  # (cells, vertices, 3)
    diffusion: dict[str, np.ndarray]  # the tensors of the fields that diffuse
    parts: dict[str, np.ndarray]  # for those with a speed: see `Diffusivity.parts`
    edges: np.ndarray  # (cells, edges, 3)
    extent: float  # the longest side of the bounding box
    lengths: dict[sympy.Symbol, float]  # of the data that finer cells would show more of


def survey_of(tissue: Tissue, steps: list[Formula] | None = None) -> Survey:
    """Given `steps`, it takes all cells, and their values part the groups too. Collective."""
    domain, equations = tissue.domain, tissue.equations
    numbers = domain.cell_numbers[: domain.owned_cells]
    # Each cell draws a number from [0, 1] by a hash, which is the same on any number of ranks.
    draws = shapes.scrambled(numbers) / float(np.iinfo(np.uint64).max)
    chosen = draws <= (CELLS / domain.global_cells if steps is None else 1)
    with_speed = [n for n in equations.fields if any(x.speeds for x in equations.diffusions_of(n))]
    holding = {name: Diffusivity(tissue, name).parts() for name in with_speed}
    masks = [x == i for n, x in holding.items() for i in range(2 * len(equations.diffusions_of(n)))]
    for mask in [*tissue.region_cells, *masks]:  # A small region must not be missed.
        chosen |= -draws == largest(domain.comm, -draws[mask[: len(draws)]])
    parts = [(np.flatnonzero(chosen), domain.centre), *_extremes(tissue, draws)]
    cells = np.concatenate([own for own, _ in parts])
    part_of = np.concatenate([np.full(len(own), index) for index, (own, _) in enumerate(parts)])
    keys = part_of * domain.global_cells + numbers[cells]
    order = np.argsort(np.concatenate(domain.comm.allgather(keys)))

    def gathered(*values: np.ndarray) -> np.ndarray:
        return np.concatenate(domain.comm.allgather(np.concatenate(values)))[order]

    with collectively(domain.comm):
        tables = [(len(own), tissue.values(point, own)) for own, point in parts]
        tensors = {
            name: [Diffusivity(tissue, name).tensor(point, own)[:, 0] for own, point in parts]
            for name in filter(equations.diffuses, equations.fields)
        }
    within = np.array([np.ones(len(cells), bool), *(mask[cells] for mask in tissue.region_cells)])
    vertices = gathered(domain.node_coordinates(cells)[:, : len(shapes.vertices(domain.shape))])
    ends = vertices[:, shapes.sub_entities(domain.shape, 1)]
    symbols = [*equations.parameters, *(s for s in tables[0][1] if s not in equations.parameters)]
    values = {
        s: gathered(*(np.broadcast_to(x[s], (n, 1))[:, 0] for n, x in tables)) for s in symbols
    }
    sides = [np.nan_to_num(evaluate(step.expression, values)) for step in steps or ()]
    return Survey(
        values,
        gathered(measures(domain.jacobians(domain.centre, cells))[:, 0]),
        np.unique([*gathered(within.T).T, *sides], axis=1, return_inverse=True)[1].ravel(),
        sides,
        vertices,
        {name: gathered(*own) for name, own in tensors.items()},
        {name: gathered(own[cells]) for name, own in holding.items()},
        ends[:, :, 1] - ends[:, :, 0],
        float(np.ptp(domain.bounding_box, axis=0).max()),
        {symbol: datum.length for symbol, datum in tissue.data.items() if datum.length},
    )


def _extremes(tissue: Tissue, draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Where each of the data is least and largest: the cell, on one rank; and the point in it."""
    domain, comm = tissue.domain, tissue.domain.comm
    if not tissue.data:
        return
    on_edge = int((_MOST_POINTS / domain.global_cells) ** (1 / domain.dimension))
    points = shapes.equispaced(domain.shape, max(min(on_edge, _MOST_POINTS_ON_EDGE) - 1, 1)).points
    for symbol in tissue.data:
        values = tissue.sample(Formula(f"data.{symbol}", symbol), points)[: len(draws)]
        for signed in (values, -values):
            peaks = signed.max(axis=1)
            reaches = peaks == largest(comm, peaks)
            cells = np.flatnonzero(reaches & (draws == largest(comm, draws[reaches])))
            yield cells, points[[comm.allreduce(int(signed[cells].argmax(axis=1).sum()))]]
