"""A Krylov method for PETSc whose vector work is fused with the kernels, in single precision.

Each direction is made conjugate to the last one from the left. On a symmetric matrix that is CG.
It also serves M D + cK, whose symmetric part is dominant while D changes little within a cell.
"""

import ctypes
import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import BlowUpError
from ..kernels.compiler import c_function
from ..kernels.operators import Operator
from ..kernels.vectors import aligned_zeros
from ..space.window import Extent
from .krylov import LARGEST, NEGLIGIBLE

_VECTORS = ("relief", "r", "in", "y", "z", "w", "p", "q", "x")
_STAGGER = 80  # entries between vectors, so that theirs do not compete for one set of the cache
_STALLED = 10  # iterations, and a third of those so far, without a new least residual
_MANY = 0.05  # of the nodes: if so many are strongly damped, the preconditioner is made for them
_Reason = PETSc.KSP.ConvergedReason

type Facets = Callable[[float, np.ndarray, np.ndarray], None]  # out += c × their terms


class _Solve(ctypes.Structure):
    """`struct solve` of krylov.c."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        *((name, ctypes.c_long) for name in ("count", "size", "owned", "damped")),
        ("c", ctypes.c_double),
        ("sums", ctypes.c_double * 4),
        *((name, ctypes.c_void_p) for name in ("weights", *_VECTORS)),
    )


class _Method:
    """The context of a KSP of PETSc's type "python"."""

    def __init__(self, operator: Operator, extent: Extent, facets: Facets | None) -> None:
        self._operator, self._extent, self._facets = operator, extent, facets
        self.c = 0.0
        self.damping: np.ndarray | None = None
        self.tolerance, self.patience = 1.0, 0
        rows = aligned_zeros(
            (len(_VECTORS), extent.size // 1024 * 1024 + 1024 + _STAGGER), np.float32
        )
        self._vectors = dict(zip(_VECTORS, rows[:, : extent.size], strict=True))
        rough = operator.rough
        self._solve = _Solve(rough.data, rough.count, extent.size, extent.owned)
        self._solve.weights = operator.weights.ctypes.data
        for name, row in zip(_VECTORS, rows, strict=True):
            setattr(self._solve, name, row.ctypes.data)
        self._at, self._sums = (
            ctypes.addressof(self._solve),
            np.ctypeslib.as_array(self._solve.sums),
        )
        self._measure = c_function(rough.library, "measure", "pp")
        self._begin = c_function(rough.library, "begin", "pdpp")
        self._smooth = c_function(rough.library, "smooth", "p")
        self._multiply = c_function(rough.library, "multiply", "p")
        self._project = c_function(rough.library, "project", "pl")
        self._update = c_function(rough.library, "update", "pldd")
        self._finish = c_function(rough.library, "finish", "pdp")
        self._is_parallel = extent.comm.size > 1

    def _totals(self) -> list[float]:
        if self._is_parallel:
            self._extent.comm.Allreduce(MPI.IN_PLACE, self._sums)
        return self._sums.tolist()

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        load = rhs.array_r.ctypes.data
        self._measure(self._at, load)
        norm = math.sqrt(self._totals()[0])
        if not NEGLIGIBLE < norm < LARGEST:
            ksp.its = 0
            ksp.reason = _Reason.CONVERGED_ATOL if norm <= NEGLIGIBLE else _Reason.DIVERGED_NANORINF
            return
        scale = 2.0 ** round(math.log2(norm))
        self._solve.c = self.c * self._operator.rate
        self._begin(
            self._at, 1 / scale, load, None if self.damping is None else self.damping.ctypes.data
        )
        is_strong = self.damping is not None and self._totals()[0] > _MANY * rhs.size
        relief = self._vectors["relief"] if is_strong and self._solve.damped else None
        self._operator.prepare(self.c, is_fresh=is_strong, relief=relief)
        ksp.its, ksp.reason = self._iterate((self.tolerance * norm / scale) ** 2)
        self._finish(self._at, scale / self._operator.unit, solution.array_w.ctypes.data)

    def _iterate(self, goal: float) -> tuple[int, int]:
        at, halo, vectors = self._at, self._extent.halo, self._vectors
        energy, least, progress = math.inf, math.inf, 0
        for done in range(1, self.patience + 1):
            if self._is_parallel:
                halo.update(vectors["in"])
            self._smooth(at)
            if self._is_parallel:
                halo.combine(vectors["y"])
            self._multiply(at)
            if self._facets:
                self._facets(self.c / self._operator.unit, vectors["z"], vectors["w"])
            if self._is_parallel:
                halo.gather(vectors["w"])
            self._project(at, done == 1)
            zr, zw, pw, zq = self._totals()
            beta = pw / energy
            energy = zw - beta * zq  # of the new direction
            if not 0 < energy < math.inf:
                return done, _Reason.DIVERGED_BREAKDOWN
            self._update(at, done == 1, zr / energy, beta)
            squares = self._totals()[0]
            if squares <= goal:
                return done, _Reason.CONVERGED_RTOL
            if squares < least:
                least, progress = squares, done
            elif done > _STALLED + 1.5 * progress:
                break
        return done, _Reason.DIVERGED_DTOL


class FusedSolver:
    """Solves from a zero guess, on the nodes that are not fixed. All methods are collective."""

    def __init__(self, operator: Operator, extent: Extent, facets: Facets | None = None) -> None:
        self._method = _Method(operator, extent, facets)
        sizes = extent.owned, extent.comm.allreduce(extent.owned)
        # It gives the KSP its layout. The method multiplies by itself.
        self._matrix = PETSc.Mat().createConstantDiagonal([sizes] * 2, 1.0, extent.comm)
        self._solution, self._rhs = self._matrix.createVecs()
        self._ksp = PETSc.KSP().createPython(self._method, extent.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.pc.setType("none")
        self.iterations = self.solves = 0

    def solve(
        self, c: float, rhs: np.ndarray, damping: np.ndarray | None, tolerance: float, patience: int
    ) -> np.ndarray | None:
        """(M damping + cK)⁻¹ rhs, valid until the next solve; None if it does not converge."""
        method = self._method
        method.c, method.damping, method.tolerance, method.patience = (
            c,
            damping,
            tolerance,
            patience,
        )
        self._rhs.placeArray(rhs)
        self._ksp.solve(self._rhs, self._solution)
        self._rhs.resetArray()
        self.solves += 1
        self.iterations += self._ksp.its
        reason = self._ksp.reason
        if reason == _Reason.DIVERGED_NANORINF:
            raise BlowUpError
        return self._solution.array_r if reason > 0 else None

    def destroy(self) -> None:
        """On several ranks, PETSc would keep its objects until all ranks clean up together."""
        for part in (self._ksp, self._matrix, self._solution, self._rhs):
            part.destroy()
