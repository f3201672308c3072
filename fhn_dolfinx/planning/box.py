"""The cells of a box that the case leaves open."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy

from ..case.equations import Equations, is_condition
from ..case.schema import Case
from ..formulas.symbolic import COORDINATES, at_points, evaluate, switches
from ..geometry.box import pieces
from ..geometry.places import parts_of
from ..geometry.shapes import sub_entities
from .demand import Demand
from .elements import NODES_ACROSS, PLAIN_DEGREE, SHARE_IN_1D, SPARE_NODES, Element
from .memory import MemoryLimit, node_count
from .resolution import USUAL_DEGREE, spacing_for
from .survey import ROUNDING

# At an accuracy of 1e-3, these shapes stop below the usual degree, since nodes saved cost more.
_DEGREE = {"hexahedron": 5, "triangle": 5, "tetrahedron": 4}
# Across a long cell, a tail falls by more than a polynomial can follow, and takes either sign.
_DEGREE_OF_INVASIONS = 2
_SHARE = 0.8  # The mesh gets this share of the accuracy, and the steps take about half.
# A wave gets at most this many times finer cells than a smooth one would. One with a large jump in
# its rate would need thirty, which in 2D is a thousand times the work.
_MOST_REFINEMENT, _MOST_REFINEMENT_IN_1D = 4.0, 100.0
# Searches find a cell's size to 3 %, or to 5 % for the cap on nodes. The attempts cap the cost.
_SHRINK, _SHRINK_TO_CAP, _MOST_ATTEMPTS = 0.97, 0.95, 12
_BRACKET, _BISECTIONS = (1e-6, 1e3), 14  # These find a size in widths to 1e9^(2⁻¹⁴), or 0.13 %.
_POINTS, _MOST_ADDED = 20_000, 40  # These cap the cost of fitting cells to the edges of regions.
# We add cells if they cut the misfit to the first share, and the fewest within 10 % of the best.
# Without added cells, test_the_slowest_region_sets_the_cells_and_its_edge_lies_on_theirs fails.
_WORTHWHILE, _NEAR_BEST = 0.75, 1.1


def degree_for(case: Case, equations: Equations, shape: str, invades: bool) -> int:
    degree = _DEGREE_OF_INVASIONS if invades else _DEGREE.get(shape, USUAL_DEGREE)
    degree += round(-math.log10(case.accuracy) - 3)  # Each further digit takes one more.
    places = [part for entry in case.boundary for part in parts_of(entry.where)]
    conditions = [
        equations.expanded(equations.conditions[str(p)]) for p in places if is_condition(p)
    ]
    splits_a_face = any(len(formula.expression.free_symbols) > 1 for formula in conditions)
    splits_a_face |= bool(equations.needed_by(*conditions) & equations.data)
    if splits_a_face or _edges_in_space(case, equations):
        degree = min(degree, PLAIN_DEGREE)  # Regions follow the cells, which must then be small.
    return max(degree, 2)


def _edges_in_space(case: Case, equations: Equations) -> list[sympy.Expr]:
    """The conditions across which the tissue changes."""
    places = [part for entry in case.region for part in parts_of(entry.where) if is_condition(part)]
    regions = [equations.expanded(equations.conditions[str(part)]).expression for part in places]
    formulas = [*equations.reaction.values(), *(d.along for d in equations.diffusion.values())]
    varying = [part for part in formulas if part.expression.free_symbols & equations.in_space]
    jumps = switches(*(equations.expanded(formula).expression for formula in varying))
    return regions + [x for x in jumps if x.free_symbols <= {*COORDINATES, *equations.data}]


def padded(points: np.ndarray) -> np.ndarray:
    """The points, with three coordinates each."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def cells_for(
    case: Case, equations: Equations, demands: list[Demand], element: Element, memory: MemoryLimit
) -> list[int]:
    """Bricks along each axis, before `mesh.refine`."""
    corners = case.mesh.scale * np.array(case.mesh.box)
    lengths, dimension = corners[1] - corners[0], corners.shape[1]

    def cells(counts: Iterable[float]) -> int:
        return math.prod(_whole(counts)) * len(pieces(element.shape))

    def fits(counts: Iterable[float]) -> bool:
        refined = cells(counts) << dimension * case.mesh.refine
        return memory.is_ample(element.shape, refined, element.degree)

    goal = case.accuracy * (SHARE_IN_1D if dimension == 1 else _SHARE)
    counts = least = NODES_ACROSS / max(element.degree, PLAIN_DEGREE) * lengths / lengths.max()
    for demand in demands:
        wanted = _counts_for(demand, element, lengths, goal)
        most = math.inf if demand.feature.kind == "front" else SPARE_NODES[dimension]
        while node_count(element.shape, cells(wanted), element.degree) > most:
            wanted *= _SHRINK_TO_CAP
        counts = np.maximum(counts, wanted)
    while (counts > least).any() and not fits(counts):
        counts = np.maximum(_SHRINK * counts, least)
    edges = _edges_in_space(case, equations)
    if conditions := [edge for edge in edges if not edge.free_symbols & equations.data]:
        fitted = _fitted(_whole(counts), corners, conditions)
        return fitted if fits(fitted) else _whole(counts)
    return _whole(counts)


def _whole(counts: Iterable[float]) -> list[int]:
    return [max(math.ceil(count - ROUNDING), 1) for count in counts]


def _counts_for(demand: Demand, element: Element, lengths: np.ndarray, goal: float) -> np.ndarray:
    """Bricks along each axis, not rounded. They are longest where the feature is widest."""
    shape, degree = element.shape, element.degree
    axes = np.arange(len(lengths))
    steepness = np.mean(demand.metric[:, axes, axes] ** 2, axis=0) ** 0.25  # It is 1/width.
    if not steepness.any():
        return np.zeros(len(lengths))
    sides = 1 / np.where(steepness > 0, steepness, np.inf)
    ends = pieces(shape)[0][sub_entities(shape, 1)] * sides
    sizes = demand.lengths(padded(ends[:, 1] - ends[:, 0]))
    smooth = factor = _largest(lambda x: demand.tabled_error(x * sizes, degree) <= goal)
    least = smooth / (_MOST_REFINEMENT if len(lengths) > 1 else _MOST_REFINEMENT_IN_1D)
    for attempt in range(_MOST_ATTEMPTS):
        error = demand.error(factor * sizes, degree, collocated=element.collocated)
        change = spacing_for(goal, degree) / spacing_for(error, degree)
        if attempt and (change > _SHRINK or factor == least):
            break
        # If two attempts miss, the error falls more slowly than the table's, so we assume order 2.
        factor = max(least, factor * (change if attempt < 2 else max(math.sqrt(goal / error), 0.5)))
    return lengths * steepness / factor


def _largest(holds: Callable[[float], bool]) -> float:
    low, high = _BRACKET
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _fitted(counts: Sequence[int], corners: np.ndarray, conditions: list[sympy.Expr]) -> list[int]:
    """A few more cells, where that puts the edges of regions on or much nearer to theirs."""
    counts, dimension = list(counts), len(counts)
    unit = np.random.default_rng(0).random((_POINTS, dimension))

    def truth(points: np.ndarray) -> np.ndarray:
        known = at_points(padded(corners[0] + points * (corners[1] - corners[0])))
        parts = (evaluate(part, known) for part in conditions)
        return np.array([np.broadcast_to(part, _POINTS) for part in parts])

    def misfit(counts: Sequence[int]) -> float:
        """The points on the wrong side, over those on the condition's rarer side."""
        wrong = truth((np.floor(unit * counts) + 0.5) / counts) != exact
        return float((wrong.sum(axis=1) / rarer).sum())

    exact = truth(unit)
    rarer = np.maximum(np.minimum((exact != 0).sum(axis=1), (exact == 0).sum(axis=1)), 1)
    for axis, least in enumerate(counts.copy()):
        most = min(math.ceil(least * 2 ** (1 / dimension)), least + _MOST_ADDED)
        trials = [[*counts[:axis], n, *counts[axis + 1 :]] for n in range(least, most + 1)]
        misfits = np.array([misfit(trial) for trial in trials])
        if misfits.min() < _WORTHWHILE * misfits[0]:
            counts = trials[np.argmax(misfits <= _NEAR_BEST * misfits.min())]
    return counts
