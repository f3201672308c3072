"""Solving field by field on the kernels, without a matrix, while the mass dominates."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..case.settings import PetscOptions, Settings
from ..errors import BlowUpError, NotConvergedError
from ..kernels.operators import Operator
from ..space.discretisation import Discretisation
from ..space.unknown import Rows, Unknown
from ..space.window import Window
from .fused_iteration import FusedIteration
from .ksp import Ksp, shell_matrix
from .refinement import refined
from .solver import Convergence, CorrectorSolver, Matrix

# Single precision solves with M to this tolerance. With K, its error grows by 1 + c γ m⁴/h².
_SINGLE = 1e-6
# By dimension: the c γ/h² beyond which a matrix is quicker at that tolerance, by measurement.
_STIFFEST = {1: 0.5, 2: 0.5, 3: 200.0}
_ADAPTIVE = 10  # times that in 2D with adaptive steps, where a factorisation serves few solves


def stiffest(space: Discretisation, settings: Settings) -> float:
    """Iterations grow with the root of c γ/h², and with the digits that a solve must gain."""
    dimension, digits = space.domain.dimension, math.log(settings.solver_tolerance, _SINGLE)
    limit = _STIFFEST[dimension] * (_ADAPTIVE if settings.tolerance and dimension == 2 else 1)
    return min(limit / min(digits, 1) ** 2, _STIFFEST[3])


class FusedSolver(CorrectorSolver):
    """Of one field. Beyond the `longest` c, or where it fails, the plain solver takes over."""

    def __init__(
        self,
        unknown: Unknown,
        operator: Operator,
        rest: PETSc.Mat | None = None,
        longest: float = math.inf,
        plain: Callable[[], CorrectorSolver] | None = None,
        monitors: PetscOptions | None = None,
    ) -> None:
        """`rest` is the part of K from the terms that have no kernel."""
        self.unknowns, self._row, self._monitors = [unknown], unknown.row, monitors or {}
        self._operator, self._longest, self._plain = operator, longest, plain
        self._extent = extent = operator.extent
        self._rest = _MatrixProduct(rest) if rest else None
        self._iteration = FusedIteration(operator, self._rest, is_watched=bool(monitors))
        matrix = shell_matrix(extent.comm, extent.owned, self._product)
        self._ksp = Ksp(matrix, {}, self._monitors, method=self._iteration)
        self.longest_restricted = 0 if rest else longest

    def restricted(self, window: Window | None, fixed: np.ndarray) -> CorrectorSolver:
        operator = self._operator.restricted(window, fixed)
        return FusedSolver(self.unknowns[0], operator, monitors=self._monitors)

    def destroy(self) -> None:
        self._ksp.destroy()

    def multiply(self, massed: Rows, c: float, diffused: Rows, out: Rows) -> None:
        row = self._row
        self._operator.apply(massed[row], c, diffused[row], out[row])
        if self._rest:
            self._rest(c, diffused[row], out[row])

    def _product(self, x: np.ndarray, y: np.ndarray) -> None:
        """With the matrix of the present solve, in double precision and on owned entries."""
        row, halo, scale = self._row, self._extent.halo, self._iteration.mass_scale
        source, target = np.zeros((2, self._extent.size))
        source[: len(x)] = x
        halo.update(source)
        massed = source if scale is None else scale * source
        self.multiply({row: massed}, self._iteration.c, {row: source}, {row: target})
        halo.gather(target)
        np.multiply(target[: len(y)], self._operator.weights[: len(y)] > 0, out=y)

    def solve(self, matrix: Matrix, rhs: Rows, out: Rows, rtol: float) -> Convergence:
        load = rhs[self._row][: self._extent.owned]
        # Tissue that waits for its first stimulus takes long steps, but needs no matrix for them.
        if self._plain and matrix.c > self._longest and self._extent.comm.allreduce(load.any()):
            return self._plain().solve(matrix, rhs, out, rtol)
        try:
            solution, convergence = self._solve(matrix, load, rtol)
        except NotConvergedError as error:
            if self._plain is None:  # in a window: a shorter step is easier to solve for
                raise BlowUpError from error
            if self._ksp.ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                self._longest = matrix.c / 2  # slivers are far stiffer than the mean cell
            return self._plain().solve(matrix, rhs, out, rtol)
        out[self._row][: len(load)] += solution
        return convergence

    def _solve(
        self, matrix: Matrix, load: np.ndarray, rtol: float
    ) -> tuple[np.ndarray, Convergence]:
        operator, iteration = self._operator, self._iteration
        iteration.c, iteration.mass_scale = matrix.c, matrix.mass_scale.get(self._row)
        if rtol > _SINGLE * (1 + matrix.c * operator.rate * operator.degree**4):
            return self._ksp.solve(load, rtol)
        load = load * (operator.weights[: len(load)] > 0)
        return refined(self._extent.comm, self._round, self._product, load, rtol)

    def _round(self, residual: np.ndarray, rtol: float) -> tuple[np.ndarray, Convergence]:
        """It aims at half of what is asked, which leaves the rest for rounding."""
        return self._ksp.solve(residual, max(rtol, _SINGLE) / 2)

    def check_options(self, matrix: Matrix) -> None:
        self._ksp.check_options()


class _MatrixProduct:
    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, (self._x, self._y) = matrix, matrix.createVecs()

    def __call__(self, c: float, x: np.ndarray, out: np.ndarray) -> None:
        """out += c × matrix × x, in the owned entries."""
        owned = self._x.local_size
        self._x.array_w[:] = x[:owned]
        self._matrix.mult(self._x, self._y)
        out[:owned] += c * self._y.array_r
