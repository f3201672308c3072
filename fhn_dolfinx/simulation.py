"""A case, joined with its domain, its discrete system and its driver."""

from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from threadpoolctl import ThreadpoolController

from .case.equations import Equations
from .case.loading import CaseSource, load_case
from .errors import InputError, located, suggestion, warn
from .geometry.building import build_domain
from .geometry.domain import Domain
from .parallel import on_root
from .planning.planner import Planner
from .planning.watch import Watch
from .runtime import Clock
from .space.discretisation import Discretisation
from .space.tissue import Tissue
from .stepping.driver import Driver
from .stepping.history import Step
from .storage.checkpoints import stored_fields
from .system.initial import initial_state
from .system.system import System


class State:
    """The solution at time `t`. `state["u"]` is a `dolfinx.fem.Function`, yours to keep."""

    def __init__(self, simulation: "Simulation", t: float, values: np.ndarray) -> None:
        self.t = t
        self._system, self._values = simulation._system, values.copy()
        self._functions: dict[str, dolfinx.fem.Function] = {}

    def __getitem__(self, name: str) -> dolfinx.fem.Function:
        names = self._system.names
        if name not in names:
            raise KeyError(f'no field "{name}". {suggestion(name, names)}')
        if name not in self._functions:
            function = dolfinx.fem.Function(self._system.space.function_space, name=name)
            function.x.array[:] = self._values[names.index(name)]
            self._functions[name] = function
        return self._functions[name]


class Simulation:
    """Iterating gives the initial `State`, then the one after each step. It writes no file.

    `mesh` replaces the case's own, and `comm` defaults to that mesh's, or to all ranks.
    """

    def __init__(
        self, case: CaseSource, mesh: dolfinx.mesh.Mesh | None = None, comm: MPI.Comm | None = None
    ) -> None:
        self._set_up(case, mesh, comm, None)

    def _set_up(
        self,
        case: CaseSource,
        mesh: dolfinx.mesh.Mesh | None,
        comm: MPI.Comm | None,
        continued: Path | None,
    ) -> None:
        if comm is None:
            comm = MPI.COMM_WORLD if mesh is None else mesh.comm
        self._clock = Clock()
        # Every rank has a core of its own, and the arrays are too small for BLAS's threads.
        self._threads = ThreadpoolController()
        with self._clock("setup"), self._threads.limit(limits=1):
            self.case = on_root(comm, lambda: load_case(case))
            with located(self.case._origin):
                self._build(mesh, comm, continued)

    def _build(
        self, mesh: dolfinx.mesh.Mesh | None, comm: MPI.Comm, continued: Path | None
    ) -> None:
        case, equations = self.case, Equations(self.case)
        planner = Planner(case, equations, comm, self._clock)
        if continued or case.initial:
            folder = continued or Path(case.initial.run if case.initial else "")
            planner.take_stored(folder, restart=bool(continued))
        domain = self._domain(equations, planner, mesh, comm)
        if case.model.manufactured:
            if domain.dimension < domain.ambient_dimension:
                raise InputError(
                    "model.manufactured: it does not work on a surface or on lines in space. "
                    "Give fields.*.source yourself instead."
                )
            equations = Equations(case, domain.dimension)
        self.mesh: dolfinx.mesh.Mesh = domain.mesh
        self._tissue = Tissue(case, equations, domain)
        self._plan = planner.choose_rest(self._tissue)
        self._space = Discretisation(domain, case.space, self._clock)
        stored = stored_fields(Path(case.initial.run), self._space) if case.initial else {}
        with self._clock("stepping"):
            self._system = System(case, self._space, self._tissue)
            state = initial_state(self._system, self._tissue, stored)
            self._driver = Driver(case, self._system, state, unsteady=equations.forced_in_time())
            self._driver.check_stability()
            self._watch = Watch(case, self._system, self._tissue, self._plan)
        steps = self._driver.planned_steps()
        self._system.check_options(2 / 3 * steps[1] if steps else 1e-4 * case.time.end, state)
        if self._plan.warning:
            warn(self._plan.warning)

    def _domain(
        self, equations: Equations, planner: Planner, mesh: dolfinx.mesh.Mesh | None, comm: MPI.Comm
    ) -> Domain:
        case = self.case
        if mesh is not None:
            if case.mesh.scale != 1 or case.mesh.refine:
                warn("mesh.scale and mesh.refine have no effect on a mesh that a script passes.")
            ghosts = comm.allreduce(mesh.topology.index_map(mesh.topology.dim).num_ghosts)
            if case.space.gradient_penalty and comm.size > 1 and not ghosts:
                raise InputError(
                    "space.gradient_penalty: make the mesh with GhostMode.shared_facet."
                )
            return Domain(mesh, comm)
        if case.mesh.box is not None and case.mesh.cells is None:
            planner.choose_cells()
        return build_domain(
            case.mesh,
            comm,
            needs_fibres=equations.anisotropic and not equations.fibres,
            ghost_cells=bool(case.space.gradient_penalty),
            check_size=planner.memory,
        )

    def __iter__(self) -> Iterator[State]:
        yield State(self, self._driver.t, self._driver.history[0])
        for step in self._steps():
            yield State(self, step.t, step.state)

    def _steps(self) -> Iterator[Step]:
        steps = self._driver.run()
        with self._threads.limit(limits=1):
            while True:
                with self._clock("stepping"), np.errstate(all="ignore"):
                    step = next(steps, None)
                    if step is not None:
                        self._watch.observe(step.t, self._driver.steps, step.state)
                if step is None:
                    return
                yield step
