"""Choosing what a case leaves open, and saying what error to expect."""

import functools
from collections.abc import Collection

from mpi4py import MPI

import numpy as np

from ..case.backend import backend_of, petsc_options
from ..case.equations import Equations
from ..case.profiles import piecewise_constants_in, tissue_profiles
from ..case.schema import PLANNED_KEYS, Case, gives, open_keys
from ..case.settings import Settings
from ..data.sources import Sources
from ..geometry.box import padded
from ..kernels.compiler import Compiler
from ..model.node_equations import Groups
from ..parallel import on_root
from ..process.clock import Clock
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from . import elements, steps
from .beat import Beat, beat_of, groups_of
from .box import Cells, degree_for, edges_of
from .box_survey import SurveyedBox
from .cell import Cell
from .demand import Demand
from .features import Feature, features_of, is_linear
from .finer import Choices
from .matching import Entry, Matching
from .media import Medium, media_of
from .memory import MemoryLimit
from .plan import Plan
from .speeds import Conductor, Speeds, field_with_speed
from .survey import TENSOR_CELLS, Survey, survey_of
from .thin import warnings_of

_RESTING_RATE = 0.05  # mV/ms. A sinus node drifts faster, and a model of muscle far more slowly.
_LEAST_SCALE = 1e-12  # of a cell's state that a beat leaves at 0

_OF_CELLS = {"mesh.grid", "mesh.cuts"}  # These are chosen together with mesh.cells.


def choices_for(choices: Choices, keys: Collection[str]) -> Choices:
    """Those for these keys."""
    keys = {*keys, *(_OF_CELLS if "mesh.cells" in keys else ())}
    return {key: value for key, value in choices.items() if key in keys}


class Planner:
    """Rank 0 plans, and all methods are collective."""

    def __init__(self, case: Case, equations: Equations, comm: MPI.Comm, clock: Clock) -> None:
        tables = {key.split(".")[0] for key in PLANNED_KEYS}
        #: A copy of the case, with the choices so far.
        self.case = case = case.model_copy(
            update={x: getattr(case, x).model_copy() for x in tables}
        )
        self._equations, self._comm, self._clock = equations, comm, clock
        self._compiler = Compiler(MPI.COMM_SELF, clock)
        self.memory = MemoryLimit(case, comm)
        self._chosen = [
            key
            for key in open_keys(case)
            if (case.mesh.box or not key.startswith("mesh"))
            and (case.time.tolerance or key != "time.tolerance")
        ]
        self._of_box: tuple[SurveyedBox, list[Demand]] | None = None
        self._beats: list[Beat] = []
        self._groups: Groups = ()
        self._is_automatic = False
        name = field_with_speed(equations)
        self._speeds = Speeds(equations, name) if name else None
        self._conductors: list[Conductor] = []

    @functools.cached_property
    def _cell(self) -> Cell:
        return Cell(self.case, self._equations, self._compiler)

    def choose_cells(self, sources: Sources) -> None:
        """Of a box, if the case has left them open."""
        if "mesh.cells" in self._chosen:
            with self._clock("planning"):
                self.take(on_root(self._comm, lambda: self._box_choices(sources)))

    def finer_cells(self, case: Case, sources: Sources) -> Choices:
        """Choose finer cells than those of `case`, which is this case or a refinement of it."""

        def choices() -> Choices:
            box, demands = self._of_box or (SurveyedBox(self.case, self._equations, sources), [])
            is_collocated = case.space.collocation == "lobatto"
            element = elements.Element(str(case.mesh.cell_type), case.space.degree, is_collocated)
            return Cells(box, demands, element, self.memory, case.mesh).choices

        return on_root(self._comm, choices)

    def choose_rest(self, tissue: Tissue) -> tuple[Settings, Plan]:
        """Once there is a mesh."""
        with self._clock("planning"):
            survey, domain = survey_of(tissue), tissue.domain
            mesh = survey, domain.shape, domain.global_cells, domain.bounding_box
            choices, settings, plan = on_root(self._comm, lambda: self._other_choices(*mesh))
            is_open = "mesh.cells" in self._chosen and not self.case.initial
            thin = warnings_of(self.case, tissue, settings.degree, is_open=is_open)
            plan.warnings += thin
            plan.has_edges |= bool(thin)
        self.take(choices)
        self.case.accuracy = plan.accuracy  # so that it is recorded, given or not
        return settings, plan

    def match_speeds(
        self,
        settings: Settings,
        plan: Plan,
        space: Discretisation,
        tissue: Tissue,
        stored: list[Entry],
    ) -> None:
        """Give the tissue a diffusion wherever the case gives a speed."""
        if self._speeds and (conductors := self._comm.bcast(self._conductors)):
            with self._clock("planning"):
                matching = Matching(self.case, settings, space, tissue, self._speeds)
                plan.speeds = matching.match(conductors, stored)
            plan.warnings += matching.warnings

    def take(self, choices: Choices) -> None:
        """Those for keys that are still open."""
        for key in choices_for(choices, open_keys(self.case)):
            table, name = key.split(".")
            setattr(getattr(self.case, table), name, choices[key])

    def _features(self, survey: Survey, media: list[Medium]) -> list[Feature]:
        case, equations = self.case, self._equations
        if equations.voltage is not None:
            start = np.array(equations.rest_guess(), float)
            step = case.time.step or case.time.max_step
            self._beats = [beat_of(self._cell, medium.values, start, step) for medium in media]
            self._is_automatic = any(beat.drift > _RESTING_RATE for beat in self._beats)
            self._groups = groups_of(
                self._beats, [not equations.diffuses(n) for n in case.fields], self._cell.row
            )
        arguments = survey, self._compiler, media, self._beats, self._groups
        return features_of(case, equations, *arguments)

    def _find_conductors(self, survey: Survey) -> None:
        """From here on, the survey has the continuum's diffusion wherever a speed is given."""
        if self._speeds:
            self._conductors = self._speeds.conductors(survey, self._features)

    def _demands(self, survey: Survey, shape: str) -> list[Demand]:
        self._find_conductors(survey)
        features = self._features(survey, media_of(self._equations, survey))
        if self.case.time.method == "leapfrog":  # its steps would not follow finer cells
            features = [feature for feature in features if feature.kind == "front"]
        in_box = self.case.mesh.box is not None
        demands = (Demand(feature, survey, shape, in_box=in_box) for feature in features)
        return [demand for demand in demands if demand.cells.any()]

    def _box_choices(self, sources: Sources) -> Choices:
        case, equations = self.case, self._equations
        box = SurveyedBox(case, equations, sources)
        shape = TENSOR_CELLS[box.corners.shape[1]]
        if gives(case.mesh, "cell_type"):
            shape = str(case.mesh.cell_type)
        demands = self._demands(box.survey, shape)
        self._of_box = box, demands
        collocation = elements.collocation(case, equations, shape, padded(box.corners))
        degree = case.space.degree
        if not gives(case.space, "degree"):
            invades = any(demand.feature.invades for demand in demands)
            degree = min(degree_for(box, shape, invades=invades), elements.highest(case, shape))
        element = elements.Element(shape, degree, collocation == "lobatto")
        cells = Cells(box, demands, element, self.memory)
        self._has_room = cells.has_room
        return {
            **cells.choices,
            "mesh.cell_type": shape,
            "space.degree": degree,
            "space.collocation": collocation,
        }

    def _other_choices(
        self, survey: Survey, shape: str, cells: int, corners: np.ndarray
    ) -> tuple[Choices, Settings, Plan]:
        case, equations, edges = self.case, self._equations, survey.edges
        if self._of_box:  # Its features are known.
            box, demands = self._of_box
            of_box = self._beats, self._groups, self._is_automatic
            self._find_conductors(survey)
            self._beats, self._groups, self._is_automatic = of_box
            survey, edges = box.survey, edges_of(box, case.mesh, shape)
        else:
            demands = self._demands(survey, shape)
        collocation = elements.collocation(case, equations, shape, corners)
        element = elements.Element(shape, case.space.degree, collocation == "lobatto")
        matched = np.zeros(len(survey.weights), bool)
        if self._speeds:
            matched = self._speeds.cells(survey.parts[self._speeds.field])
        if not gives(case.space, "degree"):
            arguments = demands, survey, cells, self.memory, matched, equations.anisotropic
            element = elements.with_degree(case, element, *arguments)
        features = [demand.feature for demand in demands]
        reaction = steps.reaction(case, equations, survey, features)
        tolerance = steps.tolerance(case, features)
        nodal = (
            element.collocated
            or equations.is_cell_model
            or elements.may_use_nodes(case, equations, corners)
        )
        choices = {
            "mesh.cell_type": case.mesh.cell_type,
            "space.degree": element.degree,
            "space.collocation": collocation,
            "space.reaction": "nodal" if nodal and reaction != "implicit" else "quadrature",
            "time.tolerance": tolerance,
            "time.reaction": reaction,
            "solver.tolerance": steps.solver_tolerance(case, reaction, features),
        }
        plan = Plan(case, self._chosen, element.degree)
        plan.starts_at_rest = not self._is_automatic
        plan.may_have_waves = not (case.model.manufactured or is_linear(equations))
        profiles = tissue_profiles(case, equations)
        plan.is_uniform = not (profiles or case.region)
        plan.has_edges = bool(piecewise_constants_in(profiles))
        firings = [feature.firing for feature in features if feature.firing]
        firings += [beat.firing for beat in self._beats if beat.firing]
        plan.upstroke_rate = min((firing.rate for firing in firings), default=0.0)
        fronts = [demand for demand in demands if demand.feature.kind == "front"]
        if self._of_box:
            fronts = [x.within(self._has_room) for x in fronts if self._has_room[x.cells].any()]
        if matched.any():  # There a coarse mesh is meant, and its speeds are put right.
            plan.warnings += elements.doubts(element, elements.within(fronts, matched), edges)
            fronts = elements.within(fronts, ~matched)
        if fronts:
            errors = [element.error(demand, edges) for demand in fronts]
            plan.expect(
                fronts[np.argmax(errors)],
                edges,
                max(errors),
                steps.error(case, tolerance, features),
            )
        self.take(choices)
        return choices, self._settings(features), plan

    def _settings(self, features: list[Feature]) -> Settings:
        """Once no key is open."""
        case, space, sizes = self.case, self.case.space, None
        is_diagonal = case.time.reaction == "diagonal"
        if is_diagonal and any(beat.firing for beat in self._beats):
            largest = np.max([beat.scales for beat in self._beats], axis=0)
            sizes = tuple(np.maximum(largest, _LEAST_SCALE).tolist())
        has_fronts = any(feature.kind == "front" for feature in features)
        return Settings(
            **space.model_dump(exclude={"reaction"}),
            has_nodal_reaction=space.reaction == "nodal" or space.collocation == "lobatto",
            **case.time.model_dump(),
            backend=backend_of(case),
            solver_tolerance=float(case.solver.tolerance or 0),
            petsc_options=petsc_options(case),
            has_fronts=has_fronts,
            has_pushed_fronts=has_fronts and not any(feature.invades for feature in features),
            groups=self._groups if is_diagonal else (),
            sizes=sizes,
        )
