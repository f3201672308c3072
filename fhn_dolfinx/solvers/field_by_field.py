"""A matrix that joins no fields, with a solver for each."""

import functools
from collections.abc import Sequence

import numpy as np

from ..space.unknown import Rows
from ..space.window import Window
from .solver import Convergence, CorrectorSolver, LeftSide


class FieldByField(CorrectorSolver):
    def __init__(self, solvers: Sequence[CorrectorSolver]) -> None:
        self._solvers = solvers
        self.unknowns = [unknown for solver in solvers for unknown in solver.unknowns]

    def multiply(self, massed: Rows, c: float, diffused: Rows, out: Rows) -> None:
        for solver in self._solvers:
            solver.multiply(massed, c, diffused, out)

    def solve(self, left: LeftSide, rhs: Rows, out: Rows, rtol: float) -> Convergence:
        reports = (solver.solve(left, rhs, out, rtol) for solver in self._solvers)
        return functools.reduce(Convergence.plus, reports, Convergence())

    def check_options(self, left: LeftSide) -> None:
        for solver in self._solvers:
            solver.check_options(left)

    def largest_c_in_windows(self) -> float:
        return min((solver.largest_c_in_windows() for solver in self._solvers), default=0)

    def restricted(self, window: Window | None, fixed: np.ndarray) -> CorrectorSolver:
        return FieldByField([solver.restricted(window, fixed) for solver in self._solvers])

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()
