"""Which points of the boundary a place holds, where it covers facets in part."""

import itertools
from dataclasses import dataclass

import numpy as np
import sympy

from ..case.schema import Place
from ..data.datum import Spots
from ..formulas.intervals import bounds
from ..formulas.sharing import substituted
from ..formulas.symbolic import Floor, Less, Where, switches
from ..geometry import shapes
from ..geometry.places import parts_of
from ..parallel import collectively, largest
from .collocation import gauss
from .patches import boxes_around, values_at, with_bulges
from .supports import Masks, facet_nodes
from .tissue import Tissue

_SLIVER = 1e-6  # of a facet: `x < 1e-9` means one side, and nothing of those beside it
# The sag of a chord over half its length is 0.27 for a hexagon, and less for finer circles.
_SAG = 0.3
SIDE_TOLERANCE = 0.015  # of a side's width. The stored cases of the first release write `x > 0.99`


@dataclass(frozen=True)
class Coverage:
    """Arrays are over all facets."""

    within: sympy.Expr  # it is 1 in the place and 0 elsewhere, for `Patches` with these masks
    masks: Masks
    whole: np.ndarray  # the facets whose vertices are all in it
    cut: np.ndarray  # those that its edge may cross. They may be `whole` too, around a hole


def coverage(tissue: Tissue, place: Place, name: str) -> Coverage:
    """The masks' symbols start with the name. Collective."""
    domain, whole = tissue.domain, tissue.places.facets(place, may_be_empty=True)
    conditions = [str(part) for part in parts_of(place) if tissue.equations.is_condition(part)]
    symbols = (sympy.Symbol(f"_{name}_{index}") for index in itertools.count())
    tagged, cut = next(symbols), np.zeros_like(whole)
    if domain.dimension == 1 or not conditions:
        return Coverage(tagged, {tagged: whole}, whole, cut)

    others = [part for part in parts_of(place) if not tissue.equations.is_condition(part)]
    masks = {tagged: tissue.places.facets(others) if others else cut.copy()}
    formulas = (tissue.in_coordinates(tissue.equations.conditions[x]) for x in conditions)
    within = Less(0, sympy.Add(tagged, *(Where(formula, 1, 0) for formula in formulas)))
    outer = np.flatnonzero(domain.exterior)
    facets = Spots(facet_nodes(domain, outer), domain.facets[outer, 0])
    shape = shapes.sub_shape(domain.shape, domain.dimension - 1)
    decided = {}
    for comparison in sorted(switches(within), key=str):
        is_simple = not (isinstance(comparison, Floor) or switches(*comparison.args))
        if is_simple and not comparison.free_symbols & {tagged, *tissue.data}:
            is_decided, verdict = next(symbols), next(symbols)
            masks[is_decided], masks[verdict] = np.zeros((2, len(whole)), bool)
            masks[is_decided][outer], masks[verdict][outer] = _by_vertices(
                tissue, comparison, facets, whole[outer]
            )
            decided[comparison] = Where(is_decided, verdict, comparison)
    within = substituted(within, decided)
    with collectively(domain.comm):
        nodes = with_bulges(shapes.equispaced(shape, domain.element.degree), facets.positions)
        own = {symbol: mask[outer] for symbol, mask in masks.items()}
        boxes = boxes_around(tissue, within, Spots(nodes, facets.cells), own, _SLIVER)
        low, high = bounds(within, boxes)
        cut[outer] = (low != high) | (low != whole[outer])
    return Coverage(within, masks, whole, cut)


def _by_vertices(
    tissue: Tissue, comparison: sympy.Expr, facets: Spots, is_whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The facets on which a comparison is decided by their vertices, and its value there.

    It may describe the boundary itself, and then changes far less along a facet than across it.
    `hypot(x, y) > 0.999` means a circle, although the facets sag out of that. `x > 0.99` means a
    side of the unit square, and no rim of the sides beside it.
    """
    domain, nodes = tissue.domain, facets.positions
    shape = shapes.sub_shape(domain.shape, domain.dimension - 1)
    corners = nodes[:, : len(shapes.vertices(shape))]
    centres = corners.mean(axis=1, keepdims=True)
    radii = np.linalg.norm(corners - centres, axis=2).max(axis=1)
    basis = shapes.basis(shapes.equispaced(shape, domain.element.degree), gauss(shape, 4).points)
    axes = np.eye(3)[: domain.ambient_dimension]

    def gaps(points: np.ndarray) -> np.ndarray:
        difference = comparison.args[0] - comparison.args[1]
        return values_at(tissue, difference, Spots(points, facets.cells), {})

    def change(points: np.ndarray) -> np.ndarray:
        return np.fmax.reduce(np.abs(gaps(points) - gaps(centres)), axis=1)

    with np.errstate(all="ignore"):
        along = change(np.concatenate([corners, shapes.mapped(basis, nodes)], axis=1))
        across = change(centres + radii[:, None, None] * np.r_[axes, -axes])
        # From each vertex, to where the comparison changes.
        distances = np.abs(gaps(corners)) * (radii / across)[:, None]
    verdicts = values_at(tissue, comparison, Spots(corners, facets.cells), {}) != 0
    agree = verdicts.all(axis=1) | ~verdicts.any(axis=1)
    is_parallel = agree & (along < _SAG * across)

    side = is_parallel & is_whole
    depth = -largest(domain.comm, -distances[side].max(axis=1))
    width = max(
        largest(domain.comm, x) + largest(domain.comm, -x) for x in corners[side].reshape(-1, 3).T
    )
    is_rim = ~agree & (depth <= SIDE_TOLERANCE * width)
    return is_parallel | is_rim, verdicts[np.arange(len(nodes)), distances.argmax(axis=1)]
