"""Stepping through a case from Python."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from .case.loading import CaseSource
from .errors import in_python_terms, located, suggestion
from .parallel import together
from .problem import Problem, communicator
from .space.portable import PortableSpace
from .stepping.feedback import Feedback
from .stepping.step import Step

_STARTING_STEPS = 24  # by then, adaptive steps have about reached their full length
_GROWTH = 3.0  # those that are shown as one are together at most so much longer than the one before
_LONGEST = 0.1  # and span at most this share of the run, so that feedback is called and shows


@contextmanager
def called_from_python(comm: MPI.Comm) -> Iterator[None]:
    with together(comm), in_python_terms():
        yield


class State:
    """The solution at time `t`. `state["u"]` is a `dolfinx.fem.Function`, yours to keep.

    It is a copy: a write into it reaches the simulation only through `Simulation.set_state`.
    Pickled, it takes this rank's part of the mesh along.
    """

    def __init__(self, simulation: "Simulation | Problem", t: float, values: np.ndarray) -> None:
        self.t = t
        self._names, self._values = list(simulation.case.fields), values
        self._space: dolfinx.fem.FunctionSpace | PortableSpace = simulation.function_space
        self._functions: dict[str, dolfinx.fem.Function] = {}

    def __getitem__(self, name: str) -> dolfinx.fem.Function:
        if name not in self._names:
            raise KeyError(f'no field "{name}". {suggestion(name, self._names)}')
        if isinstance(self._space, PortableSpace):
            self._space, origins = self._space.rebuilt()
            self._values = self._values[:, origins]
        if name not in self._functions:
            function = dolfinx.fem.Function(self._space, name=name)
            function.x.array[:] = self._values[self._names.index(name)]
            self._functions[name] = function
        return self._functions[name]

    def __getstate__(self) -> dict[str, Any]:
        is_portable = isinstance(self._space, PortableSpace)
        space = self._space if is_portable else PortableSpace(self._space)
        return vars(self) | {"_space": space, "_functions": {}}


def state_of(problem: Problem) -> State:
    return State(problem, problem.driver.t, problem.state.take(problem.space.public_nodes, axis=1))


class Simulation:
    """Iterating gives the initial `State`, then the one after each step. It writes no file.

    `mesh` replaces the case's own, and `comm` defaults to that mesh's, or to all ranks.
    """

    def __init__(
        self, case: CaseSource, mesh: dolfinx.mesh.Mesh | None = None, comm: MPI.Comm | None = None
    ) -> None:
        with called_from_python(communicator(mesh, comm)):
            self._problem = Problem(case, mesh, comm)
        self.case = self._problem.case
        self.mesh: dolfinx.mesh.Mesh = self._problem.space.domain.mesh
        self.function_space: dolfinx.fem.FunctionSpace = self._problem.function_space
        self._to_skip, self._shown_step = 0, 0.0
        self._feedback = Feedback(self.case, self._problem.space)

    def set_state(self, /, **fields: Any) -> None:
        """Replace fields now, between two steps. Call it on every rank.

        A value is a formula, which may use the fields; or an array, a callable or a
        `dolfinx.fem.Function`, as in the case's `data`. The scheme starts again from there.
        Calls after every step are of first order in time, and warn if that exceeds the accuracy.
        """
        with called_from_python(self._problem.comm), located("set_state"):
            old = self._problem.state.copy()
            self._problem.set_state(fields)
            self._feedback.note(self._problem.driver.t, old, self._problem.state)
        self._to_skip = _STARTING_STEPS if self.case.time.tolerance else 0

    def __iter__(self) -> Iterator[State]:
        problem = self._problem
        with called_from_python(problem.comm):
            yield state_of(problem)
            shown = problem.driver.t
            try:
                for step in problem.steps():
                    if not self._skips(step, step.t - shown):
                        self._shown_step, shown, self._to_skip = step.t - shown, step.t, 0
                        self._feedback.states += 1
                        yield state_of(problem)
            finally:  # A script may break off.
                self._feedback.judge()

    def _skips(self, step: Step, elapsed: float) -> bool:
        """Adaptive steps start tiny. A loop that sets the state after each would get nowhere."""
        self._to_skip -= 1
        time = self.case.time
        reach = min(_GROWTH * self._shown_step or math.inf, time.max_step or math.inf)
        reach = min(reach, _LONGEST * time.end)
        return self._to_skip > 0 and step.t < time.end and elapsed + 2 * step.size < reach
