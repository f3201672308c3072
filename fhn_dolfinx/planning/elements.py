"""The collocation, and the degree on a mesh that is given."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..case.bounds import is_bounded
from ..case.equations import Equations
from ..case.schema import Case, gives
from ..geometry.shapes import DIMENSION
from .demand import Demand
from .memory import MemoryLimit, node_count
from .resolution import HIGHEST_DEGREE, HOPELESS
from .survey import ROUNDING, TENSOR_CELLS, Survey

PLAIN_DEGREE = 4  # This is the default of `space.degree`, for where no front asks for another.
NODES_ACROSS = 64  # As a margin, the longest side has this many nodes, whatever happens there.
# By dimension, these cap the nodes for data and patterns, whose error is not predicted.
SPARE_NODES = {1: 5_000, 2: 200_000, 3: 200_000}
SHARE_IN_1D = 0.2  # The mesh gets only this share of the accuracy in 1D, where nodes are cheap.
# On a given mesh, the next degree has a sixth of the error at twice the cost. The expected error
# is that of an unlucky path: those that we measured had a half to three quarters of it.
_SHARE = 1.7
_TABLE_MARGIN = 5  # A degree gets no trial if the table has it miss the goal by more than this.
# Speeds are matched well on nodes up to so many of a front's widths apart: at degree 1, and beyond.
# On coarser cells of benchmarks/speeds.py, under a fifth of the diffusion across the fibres is
# left, and the rest leaks from along them. At so many times that spacing, a warning says so.
_MATCHED_SPACINGS, _DOUBTFUL = (8.0, 12.0), 1.5


@dataclass(frozen=True)
class Element:
    shape: str
    degree: int
    collocated: bool

    def error(self, demand: Demand, edges: np.ndarray) -> float:
        return demand.error(demand.lengths(edges), self.degree, collocated=self.collocated)


def may_use_nodes(case: Case, equations: Equations, corners: np.ndarray) -> bool:
    """Gauss points keep off the boundary, where a formula such as 1/x has no value."""
    if case.space.quadrature_degree is not None or case.model.manufactured:
        return False
    formulas = [*equations.reaction.values(), *equations.source.values(), *equations.amplitudes]
    formulas += [*(equations.exact | equations.initial).values(), *equations.fibres]
    for name in equations.fields:
        formulas += [t for part in equations.diffusions_of(name) for t in (part.along, part.across)]
    return all(is_bounded(equations, formula, corners) for formula in formulas)


def collocation(case: Case, equations: Equations, shape: str, corners: np.ndarray) -> str:
    """A box that gives both its cells and its degree has asked for the plain Galerkin method."""
    space = case.space
    is_given = gives(space, "collocation") or gives(space, "reaction")
    if is_given or shape not in TENSOR_CELLS.values():
        return space.collocation
    left_open = case.mesh.box and not (case.mesh.cells and gives(space, "degree"))
    return "lobatto" if left_open and may_use_nodes(case, equations, corners) else "gauss"


def highest(case: Case, shape: str) -> int:
    """The highest degree that the case's other settings allow."""
    if case.space.collocation == "lobatto" and shape not in TENSOR_CELLS.values():
        return 1
    most = PLAIN_DEGREE if case.time.method == "leapfrog" else HIGHEST_DEGREE
    return min((case.space.quadrature_degree or 2 * most) // 2, most)  # M has twice the degree.


def within(demands: list[Demand], cells: np.ndarray) -> list[Demand]:
    return [demand.within(cells) for demand in demands if (demand.cells & cells).any()]


def _coarseness(fronts: list[Demand], edges: np.ndarray, degree: int) -> float:
    """The spacing of the nodes in the larger cells, over that at which a speed is matched well."""
    lengths = (float(np.quantile(front.lengths(edges), 0.75)) for front in fronts)
    return max(lengths, default=0.0) / degree / _MATCHED_SPACINGS[degree > 1]


def doubts(element: Element, fronts: list[Demand], edges: np.ndarray) -> list[str]:
    """Of fronts whose speed is matched."""
    if _coarseness(fronts, edges, element.degree) <= _DOUBTFUL:
        return []
    return [
        f"the mesh is coarse even for a matched speed of {fronts[0].feature.field}. Waves that are "
        "oblique or curved may be 10 % off or more, or be blocked. Raise space.degree or "
        "mesh.refine."
    ]


def with_degree(
    case: Case,
    element: Element,
    demands: list[Demand],
    survey: Survey,
    cells: int,
    memory: MemoryLimit,
    matched: np.ndarray,
    is_anisotropic: bool,
) -> Element:
    """The lowest degree that reaches the accuracy, of those that the memory holds.

    In the `matched` cells of the survey, it need only be one at which a speed can be matched.
    """
    shape, dimension = element.shape, DIMENSION[element.shape]
    allowed = range(1, highest(case, shape) + 1)
    degrees = [m for m in allowed if m == 1 or memory.is_ample(shape, cells, m)]
    spare = [m for m in degrees if m == 1 or node_count(shape, cells, m) <= SPARE_NODES[dimension]]
    goal = case.accuracy * (SHARE_IN_1D if dimension == 1 else _SHARE)
    degree = plain = min(PLAIN_DEGREE, degrees[-1])
    if any(demand.feature.kind == "front" for demand in demands):
        size = np.average(np.linalg.norm(survey.edges, axis=2).mean(axis=1), weights=survey.weights)
        degree = min(plain, math.ceil(NODES_ACROSS * size / survey.extent - ROUNDING))
    if matched.any():
        fronts = within([x for x in demands if x.feature.kind == "front"], matched)
        # At degree 1, so much leaks across oblique fibres that a speed there is often out of reach.
        least = 2 if dimension > 1 and is_anisotropic else 1
        enough = (m for m in range(least, plain) if _coarseness(fronts, survey.edges, m) <= 1)
        degree = next(enough, plain)
        demands = within(demands, ~matched)
    for demand in (demand for demand in demands if demand.feature.kind != "edge"):
        most = (degrees if demand.feature.kind == "front" else spare)[-1]
        lengths = demand.lengths(survey.edges)
        if demand.tabled_error(lengths, most) > HOPELESS:
            degree = max(degree, min(plain, most))
            continue
        while degree < most and (
            demand.tabled_error(lengths, degree) > _TABLE_MARGIN * goal
            or replace(element, degree=degree).error(demand, survey.edges) > goal
        ):
            degree += 1
    return replace(element, degree=degree)
