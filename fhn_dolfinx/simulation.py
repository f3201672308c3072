"""Stepping through a case from Python."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from .case.loading import CaseSource
from .errors import in_python_terms, suggestion
from .parallel import together
from .problem import Problem, communicator
from .space.portable import PortableSpace


@contextmanager
def called_from_python(comm: MPI.Comm) -> Iterator[None]:
    with together(comm), in_python_terms():
        yield


class State:
    """The solution at time `t`. `state["u"]` is a `dolfinx.fem.Function`, yours to keep.

    Pickled, it takes this rank's part of the mesh along.
    """

    def __init__(self, simulation: "Simulation | Problem", t: float, values: np.ndarray) -> None:
        self.t = t
        self._names, self._values = list(simulation.case.fields), values.copy()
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

    def __iter__(self) -> Iterator[State]:
        problem = self._problem
        with called_from_python(problem.comm):
            yield state_of(problem)
            for _ in problem.steps():
                yield state_of(problem)
