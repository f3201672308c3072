"""A Krylov method for PETSc whose vector work is fused with the kernels, in single precision.

Each direction is made conjugate to the last one from the left. On a symmetric matrix that is CG.
It also serves M D + cK, whose symmetric part is dominant while D changes little within a cell.
"""

import math
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import LARGEST, NEGLIGIBLE
from ..kernels.alignment import aligned_zeros
from ..kernels.binding import ffi, pointer
from ..kernels.operators import Operator

MAX_ITERATIONS = 300  # they cost about what assembling and factorising the matrix does
_VECTORS = ("inverse_scale", "r", "in", "y", "z", "w", "p", "q", "x")  # of `struct solve`
# Vectors lie whole pages and five cache lines apart, so that they do not compete for one cache set.
_PAGE, _STAGGER = 1024, 80
_STAGNATION = (
    10  # after so many iterations, and half as many as it took to the least residual, it ends
)
_MANY = 0.05  # of the nodes: if D is large at so many, a new preconditioner saves what it costs
_Reason = PETSc.KSP.ConvergedReason

type Product = Callable[[float, np.ndarray, np.ndarray], None]  # (c, x, out): out += c K x


class FusedIteration:
    """The context of a KSP of PETSc's type "python". `c` and `mass_scale` give the matrix."""

    def __init__(self, operator: Operator, assembled: Product | None, *, is_watched: bool) -> None:
        """`assembled` multiplies by the part of K that the operator does not have."""
        self._operator, self._assembled, self._is_watched = operator, assembled, is_watched
        self.c = 0.0
        self.mass_scale: np.ndarray | None = None
        extent, kernel = operator.extent, operator.single
        self._library, self._is_parallel = kernel.library.raw, extent.comm.size > 1
        rows = aligned_zeros(
            (len(_VECTORS), (extent.size // _PAGE + 1) * _PAGE + _STAGGER), np.float32
        )
        self._vectors = dict(zip(_VECTORS, rows[:, : extent.size], strict=True))
        sizes = {"count": kernel.count, "size": extent.size, "owned": extent.owned}
        arrays = {
            name: pointer(x) for name, x in (self._vectors | {"weights": operator.weights}).items()
        }
        self._struct = ffi().new("struct solve *", {"data": kernel.data, **sizes, **arrays})
        self._sums = np.frombuffer(ffi().buffer(self._struct.sums))

    def _totals(self) -> list[float]:
        if self._is_parallel:
            self._operator.extent.comm.Allreduce(MPI.IN_PLACE, self._sums)
        return self._sums.tolist()

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        library, struct, load = self._library, self._struct, pointer(rhs.array_r)
        library.measure(struct, load)
        norm = math.sqrt(self._totals()[0])
        ksp.its = 0
        self._report(ksp, norm)
        if not NEGLIGIBLE < norm < LARGEST:
            ksp.reason = _Reason.CONVERGED_ATOL if norm <= NEGLIGIBLE else _Reason.DIVERGED_NANORINF
            return
        scale = 2.0 ** round(math.log2(norm))  # it brings the vectors into the range of floats
        struct.c = self.c * self._operator.rate
        library.begin(struct, 1 / scale, load, pointer(self.mass_scale))
        is_large = self.mass_scale is not None and self._totals()[0] > _MANY * rhs.size
        self._operator.prepare(self.c, self._vectors["inverse_scale"] if is_large else None)

        least, progress, reason = math.inf, 0, _Reason.DIVERGED_BREAKDOWN
        for done, residual in enumerate(self._residuals(), start=1):
            if residual < least:
                least, progress = residual, done
            has_converged = scale * residual <= ksp.rtol * norm
            if has_converged or self._is_watched:
                library.finish(struct, scale / self._operator.unit, pointer(solution.array_w))
                ksp.its = done
                self._report(ksp, scale * residual)
            if has_converged or done == MAX_ITERATIONS:
                reason = _Reason.CONVERGED_RTOL if has_converged else _Reason.DIVERGED_MAX_IT
                break
            if done > _STAGNATION + progress + progress / 2:
                break
        ksp.reason = reason

    def _report(self, ksp: PETSc.KSP, norm: float) -> None:
        ksp.logConvergenceHistory(norm)
        if self._is_watched:
            ksp.monitor(ksp.its, norm)

    def _residuals(self) -> Iterator[float]:
        """The norm after each iteration. It ends if the matrix turns out not to be definite."""
        library, struct, vectors = self._library, self._struct, self._vectors
        halo, energy, is_first = self._operator.extent.halo, math.inf, True
        while True:
            halo.update(vectors["in"])
            library.smooth(struct)
            halo.combine(vectors["y"])
            library.multiply(struct)
            if self._assembled:
                self._assembled(self.c / self._operator.unit, vectors["z"], vectors["w"])
            halo.gather(vectors["w"])
            library.project(struct, is_first)
            zr, zw, pw, zq = self._totals()  # inner products of the vectors of `struct solve`
            beta = pw / energy
            energy = zw - beta * zq  # of the new direction
            if not 0 < energy < math.inf:
                return
            library.update(struct, is_first, zr / energy, beta)
            is_first = False
            yield math.sqrt(self._totals()[0])
