"""How long the cells of an open box may be at each place: for its waves, and for its layers."""

import math
from collections.abc import Callable

import numpy as np

from ..geometry.box import padded, pieces
from ..geometry.level_sets import LevelSet
from ..geometry.shapes import sub_entities
from .box_survey import SurveyedBox
from .demand import Demand
from .elements import SPARE_NODES, Element
from .grading import Zones
from .memory import node_count
from .resolution import spacing_for
from .survey import ROUNDING

# A wave gets at most this many times finer cells than a smooth one would. One with a large jump in
# its rate would need thirty, which in 2D is a thousand times the work.
_MOST_REFINEMENT, _MOST_REFINEMENT_IN_1D = 4.0, 100.0
# Searches find a cell's size to 3 %, or to 5 % for the cap on nodes. The attempts cap the cost.
_SHRINK, _SHRINK_TO_CAP, _MOST_ATTEMPTS = 0.97, 0.95, 12
_BRACKET, _BISECTIONS = (1e-6, 1e3), 14  # These find a size in widths to 1e9^(2⁻¹⁴), or 0.13 %.
_MOST_LAYERS = 4  # Further cuts along a thin oblique piece would cost more than finer bricks.


class Zoning:
    """The commonest tissue sets the size everywhere. Other tissue asks for less where it lies."""

    def __init__(self, box: SurveyedBox, element: Element, goal: float, fineness: float) -> None:
        """What lies along an interface gets `fineness` times the cells that it needs."""
        self._survey, self._interfaces, self._pieces = box.survey, box.interfaces, box.pieces()
        self._element, self._goal, self._fineness = element, goal, fineness
        self._box, self._lengths = box.corners, box.lengths
        self._vertices = box.survey.vertices[..., : box.dimension]
        #: A front of width 1 needs cells of this size.
        self.size_per_width = element.degree * spacing_for(goal, element.degree)
        self.waves: list[Zones] = []
        self.layers: list[Zones] = []
        #: Further surfaces to cut along, which resolve what lies along an oblique or curved one.
        self.offsets: list[LevelSet] = []
        #: The surveyed cells in which a wave of their own tissue can travel along every axis.
        self.has_room = np.ones(len(box.survey.weights), bool)

    def everywhere(self, sizes: np.ndarray) -> Zones:
        return Zones(self._box[0], self._box[1], sizes)

    def follow(self, demands: list[Demand], layer_widths: np.ndarray, most: np.ndarray) -> None:
        """`layer_widths` run over the surveyed cells and the axes. No size exceeds `most`."""
        survey, sizes = self._survey, np.full(layer_widths.shape, np.inf)
        served = np.any([np.zeros(len(sizes), bool), *(demand.cells for demand in demands)], axis=0)
        commonest = np.bincount(survey.groups, served * survey.weights).argmax()
        #: The sides of a brick in the commonest tissue.
        self.usual = most
        for demand in demands:
            for group in np.unique(survey.groups[demand.cells]):
                own = self._sizes_for(demand.within(cells := survey.groups == group))
                sizes[cells] = np.minimum(sizes[cells], own)
                self.usual = np.minimum(self.usual, own) if group == commonest else self.usual
        self.waves.append(self.everywhere(self.usual))
        layers = self.size_per_width * layer_widths
        # A node on the edge of tissue that does not conduct has the mass h/(m(m + 1)) beyond it. A
        # wave along that edge is slowed by half of that over the box's width.
        degree = self._element.degree
        insulating = 2 * degree * (degree + 1) * self._goal * self._lengths.min()
        layers = np.where(layers > 0, layers, insulating)
        for cells in self._pieces:
            if ((sizes[cells] < self.usual) | (layers[cells] < self.usual)).any():
                self._follow_piece(cells, sizes[cells].min(axis=0), layers[cells] / self._fineness)

    def _follow_piece(self, cells: np.ndarray, sizes: np.ndarray, layers: np.ndarray) -> None:
        """A thin piece has no room for a wave of its own, and needs fine cells only across it."""
        vertices = self._vertices[cells]
        low, high = vertices.min(axis=(0, 1)), vertices.max(axis=(0, 1))
        is_thin = (high - low < 2 * self.usual) & (high - low < self._lengths * (1 - ROUNDING))
        for axis, places in enumerate(self._interfaces.layered):
            across = np.where(np.arange(len(low)) == axis, 1, np.inf)
            for end, inward in ((low, 1), (high, -1)):
                if np.isclose(places, end[axis], ROUNDING**2, 0).any():
                    own = layers[(vertices[..., axis] == end[axis]).any(axis=1)].min(axis=0)
                    inner = end + inward * np.minimum(own, high - low) / 2
                    self.layers.append(
                        Zones(np.fmin(end, inner), np.fmax(end, inner), across * own)
                    )
        is_sliver = False
        for surface in self._interfaces.surfaces:
            distances = surface.distances(vertices)
            if (touching := (np.abs(distances) < ROUNDING * self._lengths.max()).any(axis=1)).any():
                thickness = np.abs(distances).max()
                if thickness < 2 * self.usual.max():
                    if not is_sliver:
                        self._divide(
                            surface,
                            vertices,
                            thickness / min(*sizes / self._fineness, layers.min()),
                        )
                    is_sliver = True
                else:
                    self._add_boundary_layers(
                        surface, vertices[touching], layers[touching].min(), sizes
                    )
        self.has_room[cells] = not (is_sliver or is_thin.any()) or (sizes >= self.usual).all()
        if not is_sliver:
            self.waves.append(Zones(low, high, np.where(is_thin | ~is_thin.any(), sizes, np.inf)))

    def _divide(self, surface: LevelSet, vertices: np.ndarray, cells: float) -> None:
        """Cut a sliver that needs so many cells into layers. Each is two cells thick."""
        values = surface.values(vertices)
        levels = np.linspace(
            values.min(), values.max(), min(math.ceil(cells / 2), _MOST_LAYERS) + 1
        )
        self.offsets += [LevelSet(surface.function - level) for level in levels[1:-1]]

    def _add_boundary_layers(
        self, surface: LevelSet, vertices: np.ndarray, size: float, sizes: np.ndarray
    ) -> None:
        """Cut along a surface at depths that double, from two cells of this size."""
        centres = vertices.mean(axis=1)
        slope = np.linalg.norm(surface.gradients(centres), axis=1) * np.sign(
            surface.values(centres)
        )
        depths = 2 * size * (2.0 ** np.arange(1, _MOST_LAYERS + 1) - 1)
        for depth in depths[depths < min(*sizes, *self.usual)]:
            self.offsets.append(LevelSet(surface.function - float(depth * np.median(slope))))

    def _sizes_for(self, demand: Demand) -> np.ndarray:
        """Return a brick's sides. It is longest where the feature is widest."""
        shape, degree, dimension = self._element.shape, self._element.degree, len(self._lengths)
        counts = _counts_for(demand, self._element, self._lengths, self._goal)
        most = math.inf if demand.feature.kind == "front" else SPARE_NODES[dimension]
        bricks = len(pieces(shape))
        while node_count(shape, bricks * math.prod(np.ceil(counts).clip(1)), degree) > most:
            counts *= _SHRINK_TO_CAP
        return np.divide(self._lengths, counts, out=np.full(dimension, np.inf), where=counts > 0)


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
