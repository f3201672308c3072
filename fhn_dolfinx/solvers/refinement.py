"""Iterative refinement: PETSc's flexible GMRES, with an inexact solve as its preconditioner."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..case.settings import PetscOptions
from ..errors import RunError
from .ksp import Ksp
from .solver import Convergence

type Solve = Callable[[np.ndarray, float], tuple[np.ndarray, Convergence]]  # of the rhs and rtol

_MOST_ROUNDS = 50  # with more, a matrix is quicker. Single precision needs two or three


class Refinement:
    def __init__(self, matrix: PETSc.Mat, solve: Solve, monitors: PetscOptions) -> None:
        """The `matrix` is exact. `solve` is a method of an object that outlives this one."""
        self._solve: Any = weakref.WeakMethod(solve)
        limits = dict.fromkeys(("ksp_max_it", "ksp_gmres_restart"), _MOST_ROUNDS)
        defaults: PetscOptions = {"ksp_type": "fgmres", **limits}
        self.ksp = Ksp(matrix, defaults, monitors, preconditioner=self._round)
        self._iterations = 0
        self._failures: list[RunError] = []

    def solve(self, rhs: np.ndarray, rtol: float) -> tuple[np.ndarray, Convergence]:
        """The iterations that it reports are those of the inexact solves."""
        self._iterations = 0
        try:
            solution, convergence = self.ksp.solve(rhs, rtol)
        finally:
            if self._failures:
                raise self._failures.pop()
        return solution, convergence._replace(iterations=self._iterations)

    def _round(self, residual: np.ndarray, out: np.ndarray) -> None:
        """It asks for the digits that are still missing."""
        norms = self.ksp.ksp.getConvergenceHistory()
        try:
            out[:], convergence = self._solve()(residual, self.ksp.ksp.rtol * norms[0] / norms[-1])
            self._iterations += convergence.iterations
        except RunError as error:  # PETSc would lose it. A NaN ends the iteration
            self._failures[:], out[:] = [error], np.nan
