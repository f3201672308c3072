"""Solving for one field on the kernels, without a matrix, while the mass dominates."""

import math
from collections.abc import Callable
from functools import cached_property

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
from .refinement import Refinement
from .solver import Convergence, CorrectorSolver, LeftSide

# Single precision solves with M to this tolerance. With K, its error grows by 1 + c γ m⁴/h².
_SINGLE = 1e-6
# By dimension: the c γ/h² beyond which a matrix was measured to be quicker, for solves to 1e-6.
_STIFFEST = {1: 0.5, 2: 0.5, 3: 200.0}
# With adaptive steps in 2D the limit is this much higher, since a factorisation is seldom reused.
_ADAPTIVE = 10


def stiffest(space: Discretisation, settings: Settings) -> float:
    """Iterations grow with the root of c γ/h², and with the digits that a solve must gain."""
    dimension, digits = space.domain.dimension, math.log(settings.solver_tolerance, _SINGLE)
    limit = _STIFFEST[dimension] * (_ADAPTIVE if settings.tolerance and dimension == 2 else 1)
    return min(limit / min(digits, 1) ** 2, _STIFFEST[3])


class FusedSolver(CorrectorSolver):
    """Beyond `largest_c`, or where the iteration fails, the `plain` solver takes over."""

    def __init__(
        self,
        unknown: Unknown,
        operator: Operator,
        monitors: PetscOptions,
        assembled_part: PETSc.Mat | None = None,
        largest_c: float = math.inf,
        plain: Callable[[], CorrectorSolver] | None = None,
    ) -> None:
        """`assembled_part` is the part of K from the terms that have no kernel."""
        self.unknowns, self._row, self._monitors = [unknown], unknown.row, monitors
        self._operator, self._largest_c, self._plain = operator, largest_c, plain
        self._extent = extent = operator.extent
        self._assembled = _MatrixProduct(assembled_part) if assembled_part else None
        self._iteration = FusedIteration(operator, self._assembled, is_watched=bool(monitors))
        matrix = shell_matrix(extent.comm, extent.owned, self._product)
        self._ksp = Ksp(matrix, {}, monitors, method=self._iteration)
        self._mass_scale: np.ndarray | None = None

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(self._ksp.matrix, self._round, {})

    def largest_c_in_windows(self) -> float:
        return self._largest_c

    def restricted(self, window: Window | None, fixed: np.ndarray) -> CorrectorSolver:
        operator = self._operator.restricted(window, fixed)
        matrix = self._assembled and self._assembled.restricted(window)
        return FusedSolver(self.unknowns[0], operator, self._monitors, matrix)

    def destroy(self) -> None:
        self._ksp.destroy()
        if self._assembled:
            self._assembled.destroy()
        if "_refinement" in vars(self):
            self._refinement.ksp.destroy()

    def multiply(self, massed: Rows, c: float, diffused: Rows, out: Rows) -> None:
        row = self._row
        self._operator.apply(massed[row], c, diffused[row], out[row])
        if self._assembled:
            self._assembled(c, diffused[row], out[row])

    def _product(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = (M D + cK) x for the present solve, in double precision and on owned entries."""
        row, halo, (source, target) = self._row, self._extent.halo, np.zeros((2, self._extent.size))
        source[: len(x)] = x
        halo.update(source)
        massed = source if self._mass_scale is None else self._mass_scale * source
        self.multiply({row: massed}, self._iteration.c, {row: source}, {row: target})
        halo.gather(target)
        np.multiply(target[: len(y)], self._operator.weights[: len(y)] > 0, out=y)

    def solve(self, left: LeftSide, rhs: Rows, out: Rows, rtol: float) -> Convergence:
        load = rhs[self._row][: self._extent.owned]
        # Tissue that waits for its first stimulus takes long steps, but needs no matrix for them.
        if self._plain and left.c > self._largest_c and self._extent.comm.allreduce(load.any()):
            return self._plain().solve(left, rhs, out, rtol)
        self._iteration.c, self._mass_scale = left.c, left.mass_scale.get(self._row)
        try:
            solution, convergence = self._solve(load, rtol)
        except NotConvergedError as error:
            if self._plain is None:  # in a window: a shorter step is easier to solve for
                raise BlowUpError from error
            self._largest_c = left.c / 2  # slivers are far stiffer than the mean cell
            return self._plain().solve(left, rhs, out, rtol)
        out[self._row][: len(load)] += solution
        return convergence

    def _solve(self, load: np.ndarray, rtol: float) -> tuple[np.ndarray, Convergence]:
        operator, iteration = self._operator, self._iteration
        iteration.mass_scale = self._mass_scale
        try:
            if rtol > _SINGLE * (1 + iteration.c * operator.rate * operator.degree**4):
                return self._ksp.solve(load, rtol)
            return self._refinement.solve(load * (operator.weights[: len(load)] > 0), rtol)
        except NotConvergedError:
            if self._mass_scale is None or self._plain is None:
                raise
        iteration.mass_scale = None  # D has jumped within cells, and only GMRES can take that
        return self._refinement.solve(load * (operator.weights[: len(load)] > 0), rtol)

    def _round(self, residual: np.ndarray, rtol: float) -> tuple[np.ndarray, Convergence]:
        """It aims at half of what is asked, which leaves the rest for rounding."""
        solution, convergence = self._ksp.solve(residual, max(rtol, _SINGLE) / 2)
        if self._mass_scale is not None and self._iteration.mass_scale is None:
            solution = solution / self._mass_scale[: len(solution)]
        return solution, convergence

    def check_options(self, left: LeftSide) -> None:
        self._ksp.check_options()


class _MatrixProduct:
    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, (self._x, self._y) = matrix, matrix.createVecs()

    def restricted(self, window: Window | None) -> PETSc.Mat:
        """A new matrix. Its rows are whole but for those of the rim, if no term joins two cells."""
        if window is None:
            return self._matrix.copy()
        rows = (window.nodes[: window.owned] + self._matrix.owner_range[0]).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(rows, self._matrix.comm)
        part = self._matrix.createSubMatrix(chosen, chosen)
        chosen.destroy()
        return part

    def destroy(self) -> None:
        for part in (self._matrix, self._x, self._y):
            part.destroy()

    def __call__(self, c: float, x: np.ndarray, out: np.ndarray) -> None:
        """out += c × matrix × x, in the owned entries."""
        owned = self._x.local_size
        self._x.array_w[:] = x[:owned]
        self._matrix.mult(self._x, self._y)
        out[:owned] += c * self._y.array_r
