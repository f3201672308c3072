"""The cells of a box that the case leaves open. They follow its tissue."""

import math

import numpy as np

from ..case.schema import Mesh
from ..formulas.jumps import text_of
from ..geometry.box import Grid, padded, pieces
from ..geometry.building import grid_of
from ..geometry.level_sets import LevelSet
from ..geometry.shapes import sub_entities
from .box_survey import SurveyedBox
from .demand import Demand
from .elements import NODES_ACROSS, PLAIN_DEGREE, SHARE_IN_1D, SPARE_NODES, Element
from .features import layer_widths
from .finer import Choices, cell_ratio
from .grading import Grading, Zones, grid_to_cut, halved, joined
from .memory import MemoryLimit, node_count
from .resolution import USUAL_DEGREE
from .small_features import small_features
from .thin import thin_features
from .zones import Zoning

# At an accuracy of 1e-3, these shapes stop below the usual degree, since nodes saved cost more.
_DEGREE = {"hexahedron": 5, "triangle": 5, "tetrahedron": 4}
# Across a long cell, a tail falls by more than a polynomial can follow, and takes either sign.
_DEGREE_OF_INVASIONS = 2
_SHARE = 0.8  # The mesh gets this share of the accuracy, and the steps take about half.
# Cells that are too many grow by these factors until they are not: those of waves, and of layers.
_GROW, _GROW_LAYERS = 1 / 0.97, 1.35
# Layers, steep places and thin data may multiply the nodes by this, or else take the spare ones.
_MOST_GAIN = 4
# At a small feature, a cell has this many times the goal as a share of its size: the error at a
# corner is about in proportion. See test_a_narrow_gap_has_its_resistance.
_AT_SMALL_FEATURES = 400


def degree_for(box: SurveyedBox, shape: str, *, invades: bool) -> int:
    degree = _DEGREE_OF_INVASIONS if invades else _DEGREE.get(shape, USUAL_DEGREE)
    degree += round(-math.log10(box.case.accuracy) - 3)  # Each further digit takes one more.
    if box.has_data and (box.case.region or len(np.unique(box.survey.groups)) > 1):
        degree = min(degree, PLAIN_DEGREE)  # Edges in data are staircases, so cells must be small.
    return max(degree, 2)


class Cells:
    """`choices` has the keys of `[mesh]`, before `mesh.refine`."""

    def __init__(
        self,
        box: SurveyedBox,
        demands: list[Demand],
        element: Element,
        memory: MemoryLimit,
        coarser: Mesh | None = None,
    ) -> None:
        """Given a `coarser` mesh, they are finer than its cells everywhere, whatever that costs."""
        self._box, self._element, self._memory = box, element, memory
        fineness = cell_ratio(element.degree) if coarser else 1.0
        goal = box.case.accuracy * (SHARE_IN_1D if box.dimension == 1 else _SHARE)
        longest = box.lengths.max() * max(element.degree, PLAIN_DEGREE) / NODES_ACROSS
        sizes = np.full(box.dimension, longest)
        edges = [x for x in demands if x.feature.kind == "edge" and box.knows_all_edges()]
        widths = layer_widths(box.equations, box.survey, [x.feature for x in edges])
        zoning = Zoning(box, element, goal, fineness)
        zoning.follow([x for x in demands if x not in edges], widths[:, : box.dimension], sizes)
        #: The surveyed cells in which a wave of their own tissue can travel along every axis.
        self.has_room = zoning.has_room
        self._coarsest = zoning.everywhere(sizes)
        if coarser:
            self._coarsest = joined(self._coarsest, _zones_of(box, coarser).scaled(1 / fineness))
        steep = [zone.scaled(zoning.size_per_width / fineness) for zone in box.steep_places]
        share = min(_AT_SMALL_FEATURES * goal, 1) / fineness
        small = [zone.scaled(share) for zone in small_features(box, zoning.usual)]
        zones, most = self._within_limits(joined(*zoning.waves), [*zoning.layers, *steep, *small])
        self.choices = self._choices(zones, zoning.offsets, most)

    def _bricks(self, *zones: Zones) -> int:
        return math.prod(
            Grading(self._box.interfaces.planes, joined(self._coarsest, *zones)).counts
        )

    def _fit(self, bricks: int) -> bool:
        box, (shape, degree) = self._box, (self._element.shape, self._element.degree)
        cells = bricks * len(pieces(shape)) << box.dimension * box.case.mesh.refine
        return self._memory.is_ample(shape, cells, degree)

    def _within_limits(self, waves: Zones, details: list[Zones]) -> tuple[Zones, float]:
        """Return all zones, grown until they fit; and the most bricks that details may make."""
        shape, degree = self._element.shape, self._element.degree
        while self._bricks(waves) > self._bricks() and not self._fit(self._bricks(waves)):
            waves = waves.scaled(_GROW)
        spare = SPARE_NODES[self._box.dimension] / node_count(shape, len(pieces(shape)), degree)
        least, layers = self._bricks(waves), joined(self._coarsest, *details)
        most = max(_MOST_GAIN * least, spare)
        while (count := self._bricks(waves, layers)) > least and (
            count > most or not self._fit(count)
        ):
            layers = layers.scaled(_GROW_LAYERS)
        return joined(self._coarsest, waves, layers), most

    def _choices(self, zones: Zones, offsets: list[LevelSet], most: float) -> Choices:
        box, mesh = self._box, self._box.case.mesh
        grading = Grading(box.interfaces.planes, zones)
        grid, cuts = self._cut(zones, offsets, most) or (
            self._holding_data(grading.grid(), most),
            [],
        )
        choices: Choices = {"mesh.cells": [len(lines) - 1 for lines in grid]}
        if cuts or not grading.is_uniform or choices["mesh.cells"] != grading.counts:
            inner = [(lines[1:-1] / mesh.scale).tolist() for lines in grid]
            choices["mesh.grid"] = [
                [a, *x, b] for x, a, b in zip(inner, *mesh.box or (), strict=True)
            ]
        return choices | ({"mesh.cuts": [text_of(cut.function) for cut in cuts]} if cuts else {})

    def _cut(
        self, zones: Zones, offsets: list[LevelSet], most: float
    ) -> tuple[Grid, list[LevelSet]] | None:
        """Return a grid and its cuts: with the offsets, or else without."""
        interfaces, periodic = self._box.interfaces, self._box.case.mesh.periodic
        if not interfaces.surfaces:
            return None
        if grid := grid_to_cut(
            interfaces.planes, zones, interfaces.surfaces + offsets, periodic, most
        ):
            return grid, self._box.cuts(offsets)
        return self._cut(zones, [], most) if offsets else None

    def _holding_data(self, grid: Grid, most: float) -> Grid:
        """Halve the bricks where a picture has thin features. Cells cannot end on those."""
        box, first = self._box, grid
        while box.has_data:
            tissue = box.tissue_on(grid)
            thin = [
                cells
                for profile, cells, _ in thin_features(box.case, tissue, self._element.degree)
                if profile.expression.free_symbols & box.equations.data
            ]
            if not thin:
                break
            vertices = tissue.domain.node_coordinates(np.concatenate(thin))[..., : box.dimension]
            finer = halved(grid, vertices.min(axis=1), vertices.max(axis=1))
            if math.prod(len(lines) - 1 for lines in finer) > most:
                return first  # A warning names the feature either way.
            grid = finer
        return grid


def _zones_of(box: SurveyedBox, mesh: Mesh) -> Zones:
    """A slab for each interval of the mesh's grid, with the size of its cells."""
    slabs = []
    for axis, lines in enumerate(grid_of(mesh)):
        low, high = (np.tile(corner, (len(lines) - 1, 1)) for corner in box.corners)
        sizes = np.full(low.shape, np.inf)
        low[:, axis], high[:, axis] = lines[:-1], lines[1:]
        sizes[:, axis] = np.diff(lines) / (2 if mesh.cuts else 1)
        slabs.append(Zones(low, high, sizes))
    return joined(*slabs)


def edges_of(box: SurveyedBox, mesh: Mesh, shape: str) -> np.ndarray:
    """For each surveyed cell, the edges of the mesh's cell there."""
    sizes = [
        np.diff(lines)[np.searchsorted(lines[1:-1], centres)]
        for lines, centres in zip(grid_of(mesh), box.survey.vertices.mean(axis=1).T, strict=False)
    ]
    ends = pieces(shape)[0][sub_entities(shape, 1)]
    unit = padded(ends[:, 1] - ends[:, 0]) / 2 ** (mesh.refine + bool(mesh.cuts))
    return padded(np.transpose(sizes))[:, None] * unit
