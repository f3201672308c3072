"""Convergence studies: errors and observed orders under refinement in space or in time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..case.loading import load_case
from ..case.schema import Case
from ..errors import InputError
from ..geometry.domain import measures
from ..geometry.shapes import scrambled
from ..observers.errors import Errors
from ..observers.probes import PointValues
from ..parallel import stop_if_asked
from ..problem import Problem
from ..space.collocation import gauss

_MAX_SAMPLES = 200_000
_FLOOR = 0.3  # of the finest error: the other error matters from here on
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Level:
    size: float  # the mean cell diameter, the longest step, or the tolerance
    unknowns: int
    steps: int
    errors: dict[str, float]  # against the exact solution, or the level before
    orders: dict[str, float]


def _refinement(case: Case, axis: str, level: int) -> dict[str, Any]:
    time = case.time
    if axis == "space":
        return {"mesh.refine": case.mesh.refine + level}
    if time.step:
        return {"time.step": time.step / 2**level}
    if time.intervals:
        return {"time.intervals": time.intervals * 2**level}
    return {"time.tolerance": (time.tolerance or 1) / 10**level}


def _distances(coarse: Problem, fine: Problem) -> dict[str, float]:
    """In L², between the last states: over the finer mesh's cells, or every nth of them."""
    domain = fine.space.domain
    rule = gauss(domain.shape, 2 * fine.space.degree + 2)
    stride = -(-domain.global_cells * len(rule.weights) // _MAX_SAMPLES)
    cells = np.flatnonzero(scrambled(domain.cell_numbers[: domain.owned_cells]) % stride == 0)
    weights = stride * rule.weights * measures(domain.jacobians(rule.points, cells))
    points = np.concatenate(domain.comm.allgather(domain.points(rule.points, cells).reshape(-1, 3)))
    samplers = [(PointValues(run.space, points), run.driver.history[0]) for run in (coarse, fine)]
    before, after = (values.collect(values.own(state)) for values, state in samplers)
    squares = (after - before) ** 2 * np.concatenate(domain.comm.allgather(weights.ravel()))
    return dict(zip(fine.case.fields, np.sqrt(np.nansum(squares, axis=1)).tolist(), strict=True))


class Study:
    """Iterating runs each level in turn. Without an exact solution, final states are compared."""

    def __init__(self, case: Case, axis: str, levels: int, comm: MPI.Comm) -> None:
        self._case, self._axis, self._count, self._comm = case, axis, levels, comm
        self.exact = any(field.exact is not None for field in case.fields.values())
        if case.initial is not None:
            raise InputError("initial.run: a stored state cannot be refined. Give formulas.")
        adaptive = case.time.tolerance is not None
        self.size_name = "h" if axis == "space" else "tolerance" if adaptive else "step"
        self._first: Problem | None = None
        self.levels: list[Level] = []

    def __iter__(self) -> Iterator[Level]:
        previous = None
        for index in range(self._count):
            problem, errors = self._solve(self._axis, index)
            self._first = self._first or problem
            self._case = self._first.case  # its choices hold for all levels
            if previous and not self.exact:
                errors = _distances(previous, problem)
            size, before = self._size(problem), self.levels[-1] if self.levels else None
            orders = {
                name: math.log(before.errors[name] / error) / math.log(before.size / size)
                for name, error in errors.items()
                if before and before.errors.get(name) and error and before.size != size
            }
            unknowns = problem.space.global_size * len(self._case.fields)
            self.levels.append(Level(size, unknowns, problem.driver.steps, errors, orders))
            previous = problem
            yield self.levels[-1]

    def verdict(self) -> str:
        """Measures the other error by one more run, and says whether it has become the floor."""
        other = "time" if self._axis == "space" else "space"
        finest = self.levels[-1].errors
        assert self._first is not None
        others = _distances(self._first, self._solve(other, 1)[0])
        name = max(finest, key=lambda name: others[name] / max(finest[name], _ROUNDING))
        estimate = f"{others[name]:.1e} in {name}"
        if max(finest.values()) < _ROUNDING:
            return "The errors are at the floor of rounding, so the orders mean nothing."
        if others[name] < _FLOOR * max(finest[name], _ROUNDING):
            return f"The error in {other}, about {estimate}, is too small to matter here."
        remedy = "Shorten the steps" if other == "time" else "Refine the mesh or raise the degree"
        return f"The error in {other}, about {estimate}, is now the floor. {remedy} to lower it."

    def _solve(self, axis: str, level: int) -> tuple[Problem, dict[str, float]]:
        case = load_case(self._case, _refinement(self._case, axis, level))
        problem = Problem(case, comm=self._comm)
        space, history = problem.space, problem.driver.history
        errors = Errors(space, problem.tissue)
        errors.measure(0.0, history[0])
        for step in problem.steps():
            errors.observe(step)
            stop_if_asked(self._comm)
        return problem, errors.largest

    def _size(self, problem: Problem) -> float:
        domain = problem.space.domain
        if self._axis == "space":
            total = self._comm.allreduce(float(domain.diameters()[: domain.owned_cells].sum()))
            coarsest = self.levels[0].size if self.levels else total / domain.global_cells
            return coarsest / 2 ** len(self.levels)
        plan = problem.driver.planned_steps()
        return plan[1] if plan else float(problem.case.time.tolerance or 0)
