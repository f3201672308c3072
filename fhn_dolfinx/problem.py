"""A case, joined with its domain, its discrete system and its driver."""

from collections.abc import Callable, Generator, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .case.equations import Equations
from .case.loading import CaseSource, load_case, objects_in
from .case.manufactured import equations_of
from .case.schema import Case
from .data.sources import Sources, mesh_arrays, sources_of
from .errors import InputError, located, warn
from .geometry.building import build_domain, own_domain
from .geometry.domain import Domain
from .observers.probes import transferred
from .parallel import on_root
from .planning.finer import Choices, Outline, finer_settings
from .planning.paced_tissue import paced_state
from .planning.planner import Planner
from .planning.resolution import HIGHEST_DEGREE
from .planning.watch import Watch
from .process.clock import Clock
from .space.discretisation import Discretisation
from .space.form_context import FormContext
from .space.tissue import Tissue
from .stepping.driver import Driver
from .stepping.step import Step
from .storage.checkpoints import Checkpoint, stored_fields
from .storage.choices import stored_choices, stored_speeds
from .storage.identity import changed_case, space_identity
from .storage.layout import Layout
from .system.building import build_system
from .system.changes import changed_state
from .system.initial import initial_state


def communicator(mesh: dolfinx.mesh.Mesh | None, comm: MPI.Comm | None) -> MPI.Comm:
    if comm is not None:
        return comm
    return MPI.COMM_WORLD if mesh is None else mesh.comm


def shared_case(comm: MPI.Comm, source: CaseSource) -> Case:
    """Rank 0 loads it. A script's own data cannot be sent, so each rank keeps those that it has."""

    def load() -> Case:
        case = load_case(source)
        case.objects.update(dict.fromkeys(case.objects))
        return case

    case = on_root(comm, load)
    case.objects.update(objects_in(source))
    if comm.allreduce(any(given is None for given in case.objects.values())):
        raise InputError("data: pass the same arrays and functions on every rank.")
    return case


class Problem:
    """All that a simulation consists of. It writes no file, and all methods are collective."""

    def __init__(
        self,
        case: CaseSource,
        mesh: dolfinx.mesh.Mesh | None = None,
        comm: MPI.Comm | None = None,
        *,
        continued: Path | None = None,
        choices: Choices | None = None,
        start: tuple[Discretisation, np.ndarray] | None = None,
    ) -> None:
        """The `choices`, and those of the run in the folder `continued`, hold for the open keys.

        `start` is the first state, in another space. It replaces a stored or a paced one.
        """
        self.own_mesh, self._given_start = mesh, start
        #: While this says no, a warning that the run is not resolved waits for a measurement.
        self.may_warn: Callable[[], bool] = lambda: True
        self._has_warned = False
        #: That of the continued run, if it had to be opened for the first state.
        self.checkpoint: Checkpoint | None = None
        self.comm, self.clock = communicator(mesh, comm), Clock()
        self._running: Generator[Step] | None = None
        self._step: Step | None = None
        # On several ranks, PETSc keeps the objects of earlier problems until it is asked.
        PETSc.garbage_cleanup(self.comm)
        # Every rank has a core of its own, and the arrays are too small for BLAS's threads.
        self._threads = ThreadpoolController()
        with self.clock("setup"), self._threads.limit(limits=1):
            self.case = shared_case(self.comm, case)
            with located(self.case.origin):
                self._discretise(mesh, continued, choices or {})
                self._start(continued)

    @property
    def function_space(self) -> dolfinx.fem.FunctionSpace:
        return self.space.public_space

    @property
    def state(self) -> np.ndarray:
        """At the driver's time."""
        return self._step.state if self._step else self.driver.history[0]

    def _discretise(
        self, mesh: dolfinx.mesh.Mesh | None, continued: Path | None, choices: Choices
    ) -> None:
        equations = equations_of(self.case)
        self._planner = planner = Planner(self.case, equations, self.comm, self.clock)
        self.case = case = planner.case
        self._sources = sources = sources_of(case, self.comm, mesh)
        planner.take(choices)
        if earlier := continued or (case.initial and Path(case.initial.run)):
            restart = continued is not None
            planner.take(on_root(self.comm, lambda: stored_choices(case, earlier, restart=restart)))
        if mesh is None:
            domain = self._domain(equations, planner, sources)
        else:
            domain = own_domain(mesh, self.comm, case)
        if case.model.manufactured:
            if domain.dimension < domain.ambient_dimension:
                raise InputError(
                    "model.manufactured: it does not work on a surface or on lines in space. "
                    "Give fields.*.source yourself instead."
                )
            equations = equations_of(case, domain.dimension)
        self.tissue = Tissue(case, equations, domain, sources)
        self.settings, self.plan = planner.choose_rest(self.tissue)
        self.space = Discretisation(domain, self.settings, self.clock)
        stored = on_root(self.comm, lambda: stored_speeds(case, continued)) if continued else []
        planner.match_speeds(self.settings, self.plan, self.space, self.tissue, stored)
        self._is_paced = bool(case.model.prepace and not (continued or self._given_start))

    def _domain(self, equations: Equations, planner: Planner, sources: Sources) -> Domain:
        case = self.case
        planner.choose_cells(sources)
        return build_domain(
            case.mesh,
            self.comm,
            needs_fibres=equations.needs_mesh_fibres,
            ghost_cells=bool(case.space.gradient_penalty),
            check_size=planner.memory,
            share_fronts=case.time.tolerance is not None,
            data=mesh_arrays(case),
        )

    def _start(self, continued: Path | None) -> None:
        case, tissue = self.case, self.tissue
        stored = {}
        if self._given_start:
            stored = dict(
                zip(case.fields, transferred(*self._given_start, self.space), strict=True)
            )
        elif case.initial:
            own = continued and self._first_fields(continued)
            stored = own or stored_fields(Path(case.initial.run), self.space)
        with self.clock("stepping"):
            self.system = build_system(FormContext(case, self.settings, self.space, tissue))
            if self._is_paced:
                with self.clock("planning"):
                    speed = self.plan.front and self.plan.front["speed"]
                    speed = speed or max(
                        (max(x["wanted"].values()) for x in self.plan.speeds), default=0
                    )
                    paced = paced_state(case, self.space, tissue, speed or None)
                stored = dict(zip(case.fields, paced, strict=True))
            state = initial_state(self.system, tissue, stored)
            self.driver = Driver(case, self.system, state)
            self.watch = Watch(case, self.system, tissue, self.plan, state)
        self.system.check_options(state)
        for text in self.plan.warnings:
            warn(text)

    def _first_fields(self, continued: Path) -> dict[str, np.ndarray]:
        """From the run's own checkpoint, as the folder of `initial.run` may be gone.

        Earlier releases did not keep the first state. Only `verify` goes back to it, so otherwise
        the last state will do: the restart puts that in its place anyway.
        """
        self.checkpoint = checkpoint = Checkpoint(continued, Layout(self.space))
        if differences := checkpoint.differences(space_identity(self.space)):
            raise changed_case(continued, differences)
        first = checkpoint.fields("initial")
        return first if first or self.case.verify else checkpoint.fields("driver")

    @cached_property
    def outline(self) -> Outline:
        case, domain = self.case, self.space.domain
        is_file = self.own_mesh is None and case.mesh.file is not None
        is_halved = is_file and (self.plan.has_edges or self.space.degree == HIGHEST_DEGREE)
        is_box = self.own_mesh is None and not is_file
        return Outline(case, domain.shape, self.space.global_size, is_box, is_halved)

    def finer_than(self, other: "Problem") -> Choices:
        """The changes to the case of `other`, which is this problem or a finer one of it."""
        is_box = other.outline.is_box
        cells = self._planner.finer_cells(other.case, self._sources) if is_box else {}
        return finer_settings(other.outline) | cells

    def warn_if_unresolved(self) -> None:
        if self.watch.warning and not self._has_warned:
            self._has_warned = True
            warn(self.watch.warning)

    def set_state(self, changes: Mapping[str, Any]) -> None:
        """Nothing changes unless all is right."""
        with self._threads.limit(limits=1):
            state = changed_state(self.system, self.tissue, self.state, self.driver.t, changes)
        if self._running:
            self._running.close()
        self._running = self._step = None
        self.driver.start_again(state)

    def steps(self) -> Iterator[Step]:
        """A caller may break off, and call again for the rest."""
        with self._threads.limit(limits=1):
            while True:
                steps, self._running = self._running or self.driver.run(), None
                with self.clock("stepping"), np.errstate(all="ignore"):
                    self._step = step = next(steps, None)
                    if step is None:
                        return
                    self.watch.observe(step)
                    if self.watch.warning and self.may_warn():
                        self.warn_if_unresolved()
                self._running = steps
                yield step
