"""The cells of a box that the case leaves open. They follow its tissue."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..case.equations import Equations
from ..case.profiles import profiles_of, steps_in, tissue_formulas, tissue_profiles
from ..case.schema import Case, Mesh
from ..data.sources import Sources
from ..formulas.intervals import bounds
from ..formulas.jumps import is_piecewise_constant, text_of
from ..formulas.symbolic import COORDINATES, Log
from ..geometry.box import Grid, box_arrays, pieces
from ..geometry.building import grid_of
from ..geometry.cutting import cut_box
from ..geometry.domain import distribute
from ..geometry.level_sets import LevelSet
from ..geometry.periodic import join_faces
from ..geometry.shapes import sub_entities
from ..space.tissue import Tissue
from .demand import Demand
from .elements import NODES_ACROSS, PLAIN_DEGREE, SHARE_IN_1D, SPARE_NODES, Element
from .features import layer_widths
from .finer import cell_ratio
from .grading import Grading, Zones, grid_to_cut, halved, joined, plane_sets
from .interfaces import data_profiles, interfaces_of
from .memory import MemoryLimit, node_count
from .resolution import USUAL_DEGREE
from .steep import widths_of
from .survey import CELLS, TENSOR_CELLS, Survey, survey_of
from .thin import thin_features
from .zones import Zoning, padded

# At an accuracy of 1e-3, these shapes stop below the usual degree, since nodes saved cost more.
_DEGREE = {"hexahedron": 5, "triangle": 5, "tetrahedron": 4}
# Across a long cell, a tail falls by more than a polynomial can follow, and takes either sign.
_DEGREE_OF_INVASIONS = 2
_SHARE = 0.8  # The mesh gets this share of the accuracy, and the steps take about half.
_GROW = 1 / 0.97  # Cells that do not fit grow by this factor until they do.
# Layers, steep places and thin data may multiply the nodes by this, or else take the spare ones.
_MOST_GAIN = 4
_FIRST_BOXES = 8  # The search for steep places starts from so many along each axis. Any would do.
# These cap the cost of cutting the surveyed cells: their number, and that of the bricks that curved
# surfaces may call for.
_CUT_CELLS, _MOST_SURVEYED_BRICKS = 256, 20_000
# A wave meets the resistance 1/D. So a diffusion is steep where its logarithm is, down to this
# share of its largest value, by dimension.
_LEAST_DIFFUSION = {1: 1e-4, 2: 0.02, 3: 0.02}


class OpenBox:
    """It works on one rank."""

    def __init__(self, case: Case, equations: Equations, sources: Sources) -> None:
        self._case, self._equations, self._sources = case, equations, sources
        self.corners = case.mesh.scale * np.array(case.mesh.box)
        self._lengths, self._dimension = self.corners[1] - self.corners[0], self.corners.shape[1]
        self._interfaces = interfaces_of(case, equations, self.corners)
        self._has_data = any(
            x.expression.free_symbols & equations.data for x in tissue_profiles(case, equations)
        )

    @cached_property
    def survey(self) -> Survey:
        """Of cells that end on the interfaces, so that no tissue is missed."""
        planes, surfaces = self._interfaces.planes, self._interfaces.surfaces
        cells = _CUT_CELLS if surfaces else CELLS
        zones = self._evenly(round(cells ** (1 / self._dimension)))
        if self._dimension == 1:  # There it is cheap to see narrow peaks too.
            zones = joined(zones, *self._steep_places)
            while Grading(planes, zones).counts[0] > 4 * CELLS + len(planes[0]):
                zones = zones.scaled(2)
        periodic = self._case.mesh.periodic
        grid = surfaces and grid_to_cut(planes, zones, surfaces, periodic, _MOST_SURVEYED_BRICKS)
        if surfaces and not grid:
            self._interfaces = replace(self._interfaces, surfaces=[], is_partial=True)
        tissue = self._tissue(grid or Grading(planes, zones).grid(), self._cuts([]))
        return survey_of(tissue, steps_in(tissue_profiles(self._case, self._equations)))

    @property
    def follows_all(self) -> bool:
        """Whether the cells end on every jump of the tissue."""
        is_cut = bool(self._case.mesh.cuts) or not self._interfaces.surfaces
        return is_cut and not (self._has_data or self._interfaces.is_partial)

    def _evenly(self, count: int) -> Zones:
        return Zones(self.corners[:1], self.corners[1:], self._lengths[None] / count)

    def _cuts(self, offsets: list[LevelSet]) -> list[LevelSet]:
        surfaces = self._interfaces.surfaces
        return surfaces and [*plane_sets(self._interfaces.planes), *surfaces, *offsets]

    def _tissue(self, grid: Grid, cuts: list[LevelSet]) -> Tissue:
        shape, periodic = TENSOR_CELLS[self._dimension], self._case.mesh.periodic
        arrays = (
            cut_box(grid, cuts, shape, periodic) if cuts else box_arrays(MPI.COMM_SELF, grid, shape)
        )
        domain = distribute(arrays, MPI.COMM_SELF, ghost_cells=False)
        if periodic:
            join_faces(domain, periodic)
        return Tissue(self._case, self._equations, domain, self._sources, may_miss_regions=True)

    def degree(self, shape: str, *, invades: bool) -> int:
        degree = _DEGREE_OF_INVASIONS if invades else _DEGREE.get(shape, USUAL_DEGREE)
        degree += round(-math.log10(self._case.accuracy) - 3)  # Each further digit takes one more.
        if self._has_data and (self._case.region or len(np.unique(self.survey.groups)) > 1):
            degree = min(
                degree, PLAIN_DEGREE
            )  # Their edges are staircases, so cells must be small.
        return max(degree, 2)

    def choices(
        self,
        demands: list[Demand],
        element: Element,
        memory: MemoryLimit,
        coarser: Mesh | None = None,
    ) -> dict[str, Any]:
        """The keys of `[mesh]`, before `mesh.refine`; finer than the `coarser` ones everywhere."""
        case, dimension, planes = self._case, self._dimension, self._interfaces.planes
        goal = case.accuracy * (SHARE_IN_1D if dimension == 1 else _SHARE)
        fineness = cell_ratio(element.degree) if coarser else 1.0
        zoning = Zoning(self.survey, self._interfaces, element, goal)
        most = np.full(
            dimension, self._lengths.max() * max(element.degree, PLAIN_DEGREE) / NODES_ACROSS
        )
        edges = [x for x in demands if x.feature.kind == "edge" and self._knows_all_edges()]
        widths = layer_widths(self._equations, self.survey, [x.feature for x in edges])
        zoning.follow([x for x in demands if x not in edges], widths[:, :dimension], most, fineness)
        self.has_room = zoning.has_room
        coarsest, waves = zoning.everywhere(most), joined(*zoning.waves)
        if coarser:
            coarsest = joined(coarsest, self._zones_of(coarser).scaled(1 / fineness))

        def cells(*zones: Zones) -> int:
            counts = Grading(planes, joined(coarsest, *zones)).counts
            return math.prod(counts) * len(pieces(element.shape))

        def fits(count: int) -> bool:
            refined = count << dimension * case.mesh.refine
            return memory.is_ample(element.shape, refined, element.degree)

        while cells(waves) > cells() and not fits(cells(waves)):
            waves = waves.scaled(_GROW)
        spare = SPARE_NODES[dimension] / node_count(element.shape, 1, element.degree)
        limit = max(_MOST_GAIN * cells(waves), spare)
        details = [zone.scaled(zoning.size_per_width / fineness) for zone in self._steep_places]
        layers = joined(coarsest, *zoning.layers, *details)
        while (count := cells(waves, layers)) > cells(waves) and (count > limit or not fits(count)):
            layers = layers.scaled(_GROW**10)
        zones = joined(coarsest, waves, layers)
        return self._keys(zones, zoning.offsets, limit / len(pieces(element.shape)), element.degree)

    def _knows_all_edges(self) -> bool:
        """Whether every edge of the data lies on an interface, so that it is a layer there."""
        case, equations = self._case, self._equations
        starts = profiles_of(equations, (equations.exact | equations.initial).values())
        has_more = steps_in(starts) or any(entry.where != "all" for entry in case.stimulus)
        is_planar = not (equations.data or self._interfaces.surfaces or self._interfaces.is_partial)
        return is_planar and (self._dimension == 1 or not has_more)

    @cached_property
    def _steep_places(self) -> list[Zones]:
        """With the widths of the smooth formulas there."""
        case, equations, planes = self._case, self._equations, self._interfaces.planes
        if case.time.method == "leapfrog":
            return []
        reactions = [*equations.reaction.values()]
        others = [x for x in tissue_formulas(equations) if x not in (*reactions, *equations.fibres)]
        diffusions = profiles_of(equations, others)
        profiles = profiles_of(equations, reactions) + data_profiles(case, equations, len(planes))
        grid = Grading(planes, self._evenly(_FIRST_BOXES)).grid()
        ranges, zones = dict(zip(COORDINATES, padded(self.corners).T, strict=True)), []
        for index, profile in enumerate(x.expression for x in diffusions + profiles):
            if is_piecewise_constant(profile) or profile.free_symbols & equations.data:
                continue
            if index < len(diffusions) and 0 < (top := bounds(profile, ranges)[1]) < np.inf:
                floor = _LEAST_DIFFUSION[self._dimension] * float(top)
                zones.append(widths_of(Log(profile + floor), grid, size=1.0))
            else:
                zones.append(widths_of(profile, grid))
        return zones

    def _keys(
        self, zones: Zones, offsets: list[LevelSet], most: float, degree: int
    ) -> dict[str, Any]:
        planes, mesh, cuts = self._interfaces.planes, self._case.mesh, list[LevelSet]()
        grading, grid = Grading(planes, zones), None
        for extra in [offsets, []][not offsets :] if self._interfaces.surfaces else ():
            surfaces = self._interfaces.surfaces + extra
            if grid := grid_to_cut(planes, zones, surfaces, mesh.periodic, most):
                cuts = self._cuts(extra)
                break
        grid = self._holding_data(grid or grading.grid(), cuts, most, degree)
        keys: dict[str, Any] = {"mesh.cells": [len(lines) - 1 for lines in grid]}
        if cuts or not grading.is_uniform or keys["mesh.cells"] != grading.counts:
            inner = [(lines[1:-1] / mesh.scale).tolist() for lines in grid]
            keys["mesh.grid"] = [[a, *x, b] for x, a, b in zip(inner, *mesh.box or (), strict=True)]
        return keys | ({"mesh.cuts": [text_of(cut.function) for cut in cuts]} if cuts else {})

    def _holding_data(self, grid: Grid, cuts: list[LevelSet], most: float, degree: int) -> Grid:
        """Finer where a picture has thin features. Cells cannot end on those."""
        while self._has_data and not cuts:
            tissue = self._tissue(grid, cuts)
            thin = [
                cells
                for profile, cells, _ in thin_features(self._case, tissue, degree)
                if profile.expression.free_symbols & self._equations.data
            ]
            if not thin:
                break
            vertices = tissue.domain.node_coordinates(np.concatenate(thin))[..., : self._dimension]
            finer = halved(grid, vertices.min(axis=1), vertices.max(axis=1))
            if math.prod(len(lines) - 1 for lines in finer) > most:
                break
            grid = finer
        return grid

    def _zones_of(self, mesh: Mesh) -> Zones:
        """A slab for each interval of its grid."""
        slabs = []
        for is_across, lines in zip(
            np.eye(self._dimension, dtype=bool), grid_of(mesh), strict=True
        ):
            parts = lines[:-1], lines[1:], np.diff(lines) / 2 ** bool(mesh.cuts)
            others = *self.corners, np.inf
            slabs.append(
                Zones._make(
                    np.where(is_across, x[:, None], y) for x, y in zip(parts, others, strict=True)
                )
            )
        return joined(*slabs)

    def edges(self, shape: str) -> np.ndarray:
        """For each surveyed cell, those of a cell that the case now has there."""
        mesh, centres = self._case.mesh, self.survey.vertices.mean(axis=1).T
        sizes = [
            np.diff(lines)[np.searchsorted(lines[1:-1], places)]
            for lines, places in zip(grid_of(mesh), centres, strict=False)
        ]
        ends = pieces(shape)[0][sub_entities(shape, 1)]
        unit = padded(ends[:, 1] - ends[:, 0]) / 2 ** (mesh.refine + bool(mesh.cuts))
        return padded(np.transpose(sizes))[:, None] * unit
