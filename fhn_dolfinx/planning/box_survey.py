"""What is known of a box's tissue before it has cells: its jumps, its steep places and samples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..case.equations import Equations
from ..case.profiles import diffusions_of, piecewise_constants_in, profiles_of, tissue_profiles
from ..case.schema import Case
from ..data.sources import Sources
from ..formulas.intervals import bounds
from ..formulas.jumps import is_piecewise_constant
from ..formulas.symbolic import COORDINATES, Log
from ..geometry.box import Grid, box_arrays, padded
from ..geometry.cutting import cut_box
from ..geometry.domain import distribute
from ..geometry.level_sets import LevelSet
from ..geometry.periodic import join_faces
from ..space.tissue import Tissue
from .grading import Grading, Zones, grid_to_cut, joined, plane_sets
from .interfaces import data_profiles, interfaces_of
from .steep import widths_of
from .survey import CELLS, TENSOR_CELLS, Survey, survey_of

_FIRST_BOXES = 8  # The search for steep places starts from so many along each axis. Any would do.
# These cap the cost of cutting the surveyed cells: their number, and that of the bricks that curved
# surfaces may call for.
_CUT_CELLS, _MOST_BRICKS = 256, 20_000
_ALIKE_CELLS = 64  # Where all are alike, one would do, but a periodic axis needs a few.
_MOST_CELLS_IN_1D = 4 * CELLS  # This caps those that steep places add.
# A wave meets the resistance 1/D. So a diffusion is steep where its logarithm is, down to this
# share of its largest value, by dimension.
_LEAST_DIFFUSION = {1: 1e-4, 2: 0.02, 3: 0.02}


class SurveyedBox:
    """It works on one rank."""

    def __init__(self, case: Case, equations: Equations, sources: Sources) -> None:
        self.case, self.equations, self._sources = case, equations, sources
        self.corners = case.mesh.scale * np.array(case.mesh.box)
        self.lengths = self.corners[1] - self.corners[0]
        self.dimension = len(self.lengths)
        self.interfaces = interfaces_of(case, equations, self.corners)
        self._profiles = tissue_profiles(case, equations)
        self.has_data = any(x.expression.free_symbols & equations.data for x in self._profiles)
        self.survey = self._survey()

    def _survey(self) -> Survey:
        """Sample cells that end on the interfaces, so that no tissue is missed."""
        planes, surfaces = self.interfaces.planes, self.interfaces.surfaces
        count = _CUT_CELLS if surfaces else CELLS if self._varies() else _ALIKE_CELLS
        zones = self._evenly(round(count ** (1 / self.dimension)))
        if self.dimension == 1:  # There it is cheap to see narrow peaks too.
            zones = joined(zones, *self.steep_places)
            while Grading(planes, zones).counts[0] > _MOST_CELLS_IN_1D + len(planes[0]):
                zones = zones.scaled(2)
        grid = None
        if surfaces:
            grid = grid_to_cut(planes, zones, surfaces, self.case.mesh.periodic, _MOST_BRICKS)
            if grid is None:
                self.interfaces = replace(self.interfaces, surfaces=[], is_partial=True)
        tissue = self.tissue_on(grid or Grading(planes, zones).grid(), self.cuts())
        return survey_of(tissue, piecewise_constants_in(self._profiles))

    def _varies(self) -> bool:
        """Whether anything that is looked up in the survey depends on the place."""
        equations = self.equations
        tables = [equations.exact, equations.initial, equations.source]
        tables += [table for boundary in equations.boundaries for table in boundary.values()]
        formulas = [*equations.amplitudes, *(x for table in tables for x in table.values())]
        return bool(self._profiles or self.case.region or profiles_of(equations, formulas))

    def _evenly(self, count: int) -> Zones:
        return Zones(self.corners[:1], self.corners[1:], self.lengths[None] / count)

    def cuts(self, offsets: Sequence[LevelSet] = ()) -> list[LevelSet]:
        """If there are any, the planes are among them, which keeps their lines in place."""
        if not self.interfaces.surfaces:
            return []
        return [*plane_sets(self.interfaces.planes), *self.interfaces.surfaces, *offsets]

    def tissue_on(self, grid: Grid, cuts: Sequence[LevelSet] = ()) -> Tissue:
        shape, periodic = TENSOR_CELLS[self.dimension], self.case.mesh.periodic
        if cuts:
            arrays = cut_box(grid, cuts, shape, periodic)
        else:
            arrays = box_arrays(MPI.COMM_SELF, grid, shape)
        domain = distribute(arrays, MPI.COMM_SELF, ghost_cells=False)
        if periodic:
            join_faces(domain, periodic)
        return Tissue(self.case, self.equations, domain, self._sources, may_miss_regions=True)

    def pieces(self) -> list[np.ndarray]:
        """The surveyed cells, in groups of one kind of tissue that no interface parts."""
        centres = self.survey.vertices.mean(axis=1)[:, : self.dimension]
        keys: list[Any] = [
            *map(np.searchsorted, self.interfaces.planes, centres.T),
            self.survey.groups,
        ]
        keys += [surface.values(centres) > 0 for surface in self.interfaces.surfaces]
        _, numbers, counts = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
        return np.split(np.argsort(numbers.ravel(), kind="stable"), np.cumsum(counts)[:-1])

    def knows_all_edges(self) -> bool:
        """Whether every edge of the data lies on a plane, so that it is a layer there."""
        equations, interfaces = self.equations, self.interfaces
        if equations.data or interfaces.surfaces or interfaces.is_partial:
            return False
        starts = profiles_of(equations, (equations.exact | equations.initial).values())
        is_local = any(stimulus.where != "all" for stimulus in self.case.stimulus)
        return self.dimension == 1 or not (is_local or piecewise_constants_in(starts))

    @cached_property
    def steep_places(self) -> list[Zones]:
        """Their sizes are the widths of the smooth formulas there."""
        case, equations = self.case, self.equations
        if case.time.method == "leapfrog":
            return []
        diffusions = [x.expression for x in profiles_of(equations, diffusions_of(equations))]
        profiles = [x for x in self._profiles if x.key != "mesh.fibres"]
        profiles += data_profiles(case, equations, self.dimension)
        grid = Grading(self.interfaces.planes, self._evenly(_FIRST_BOXES)).grid()
        ranges, zones = dict(zip(COORDINATES, padded(self.corners).T, strict=True)), []
        for profile in (x.expression for x in profiles):
            if is_piecewise_constant(profile) or profile.free_symbols & equations.data:
                continue
            if profile in diffusions and 0 < (top := bounds(profile, ranges)[1]) < np.inf:
                floor = _LEAST_DIFFUSION[self.dimension] * float(top)
                zones.append(widths_of(Log(profile + floor), grid, size=1.0))
            else:
                zones.append(widths_of(profile, grid))
        return zones
