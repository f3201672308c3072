"""The plain solver: DOLFINx assembles M, K and J, and one stock KSP solves the block system."""

import math
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..case.backend import only_watches
from ..case.settings import PetscOptions
from ..errors import LARGEST, BlowUpError
from ..space.assembly import FormMatrix, assemble_matrix, widen
from ..space.unknown import Rows, Unknown
from ..terms.assembly import slopes_of
from ..terms.term import Term, Treatment
from .ksp import Ksp, direct_options
from .refinement import Refinement
from .solver import Convergence, CorrectorSolver, LeftSide

#: By dimension: the most rows for which a factorisation beats multigrid, as measured on Example 1.
DIRECT_LIMIT = {1: math.inf, 2: 400_000, 3: 15_000}
# An old preconditioner serves while c is within this factor of its own. GMRES then still gains a
# digit in each iteration.
_STALE_RATIO = 1.5
# A new preconditioner costs about so many iterations. It is made when the old has wasted as many.
_SET_UP_COST = 30
_WEAK_COUPLING = 0.02  # GAMG drops weaker links. That keeps it near 20 iterations at degree 4
_SAME = PETSc.Mat.Structure.SAME


class AssembledSolver(CorrectorSolver):
    """The KSP sees M in units of a cell's size, since PETSc takes small pivots for zeros."""

    def __init__(
        self, unknowns: Sequence[Unknown], terms: Sequence[Term], petsc_options: PetscOptions
    ) -> None:
        self.unknowns, self._context = unknowns, terms[0].context
        self._space = space = self._context.space
        mass, linear, newton = (
            slopes_of([term for term in terms if term.treatment is kind], unknowns)
            for kind in (Treatment.MASS, Treatment.LINEAR, Treatment.NEWTON)
        )
        self._mass, self._stiffness = assemble_matrix(space, mass), assemble_matrix(space, linear)
        self._stiffness.scale(-1)
        is_nonlinear = any(term.treatment is Treatment.NEWTON for term in terms)
        self._jacobian = FormMatrix(space, newton) if is_nonlinear else None
        blocks = [block for row in (*linear, *newton) for block in row if block is not None]
        self.is_coupled = len(blocks) > 2 * len(unknowns)  # more than the two diagonals

        # With one pattern for all, each sum of matrices is a single pass.
        widen(self._mass, self._stiffness)
        if self._jacobian:
            widen(self._mass, self._jacobian.matrix)
        widen(self._stiffness, self._mass)
        self._matrix = self._mass.duplicate()
        self._x, self._y = self._matrix.createVecs()
        rows = np.arange(*self._matrix.getOwnershipRange(), dtype=PETSc.IntType)
        splits = dict(zip([x.name for x in unknowns], np.split(rows, len(unknowns)), strict=True))
        self._fixed = np.concatenate(
            [splits[x.name][x.fixed[x.fixed < space.owned]] for x in unknowns]
        )
        self._is_free = ~np.isin(rows, self._fixed).reshape(len(unknowns), -1)
        self._has_own_rtol = "ksp_rtol" in petsc_options
        self._may_lag = all(map(only_watches, petsc_options))
        self._ksp = Ksp(self._matrix, self._defaults(), petsc_options, splits=splits)
        self._refinement: Refinement | None = None
        self._c, self._diagonal = math.nan, np.ones(0)  # of the present matrix
        self._prepared_c = math.nan  # of the present preconditioner
        self._fewest, self._wasted = (
            math.inf,
            0.0,
        )  # iterations: of a solve with it; and beyond those

    def _defaults(self) -> PetscOptions:
        space = self._space
        # The flexible kind applies the preconditioner once less. The plain one takes any option.
        method = {"ksp_type": "fgmres" if self._may_lag else "gmres"}
        method |= {"ksp_norm_type": "unpreconditioned"}
        if len(self.unknowns) * space.global_size <= DIRECT_LIMIT[space.domain.dimension]:
            return {**method, **direct_options(space.comm, "lu")}
        if self.is_coupled:
            return method | {"pc_type": "asm"}
        # Unlike Chebyshev's smoother, this one stays stable when the matrix changes under it.
        smoother = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        return {**method, "pc_type": "gamg", "pc_gamg_threshold": _WEAK_COUPLING, **smoother}

    def _stacked(self, vectors: Rows) -> np.ndarray:
        return np.array([vectors[x.row][: self._space.owned] for x in self.unknowns])

    def _add(self, stacked: np.ndarray, out: Rows) -> None:
        for unknown, values in zip(self.unknowns, stacked, strict=True):
            out[unknown.row][: len(values)] += values

    def multiply(self, massed: Rows, c: float, diffused: Rows, out: Rows) -> None:
        self._x.array[:] = self._stacked(massed).ravel()
        self._mass.mult(self._x, self._y)
        self._x.array[:] = c * self._stacked(diffused).ravel()
        self._stiffness.multAdd(self._x, self._y, self._y)
        self._add(self._y.array_r.reshape(len(self.unknowns), -1), out)

    def solve(self, left: LeftSide, rhs: Rows, out: Rows, rtol: float) -> Convergence:
        comm, load = self._space.comm, self._stacked(rhs) * self._is_free / self._space.unit
        norms = np.sqrt(comm.allreduce((load**2).sum(axis=1)))
        if not norms.max() < LARGEST:
            raise BlowUpError
        # Fields that the matrix does not join are scaled so that each gains as many digits.
        scales = np.divide(norms, norms.max(), out=np.ones_like(norms), where=norms > 0)
        if self.is_coupled and left.scales is not None:
            scales = left.scales[[unknown.row for unknown in self.unknowns]]
        self._update(left, scales)
        solution, convergence = self._solve((load / scales[:, None]).ravel(), rtol)
        self._fewest = min(self._fewest, convergence.iterations)
        self._wasted += convergence.iterations - self._fewest
        self._add(scales[:, None] * solution.reshape(len(scales), -1) * self._is_free, out)
        return convergence

    def _solve(self, load: np.ndarray, rtol: float) -> tuple[np.ndarray, Convergence]:
        """A KSP that does not look at its residual is refined from then on."""
        if self._refinement is None:
            result = self._ksp.solve(load, rtol)
            if self._ksp.has_measured:
                return result
            self._refinement = Refinement(
                self._space.comm, len(load), self._product, self._ksp.solve, {}
            )
        return self._refinement.solve(load, self._ksp.ksp.rtol if self._has_own_rtol else rtol)

    def _product(self, x: np.ndarray, y: np.ndarray) -> None:
        self._x.array[:] = x
        self._matrix.mult(self._x, self._y)
        y[:] = self._y.array_r

    def _update(self, left: LeftSide, scales: np.ndarray) -> None:
        """Bring the KSP's matrix up to date, and its preconditioner if that pays."""
        c, ones = left.c, np.ones(self._space.owned)
        diagonal = self._stacked({x.row: left.mass_scale.get(x.row, ones) for x in self.unknowns})
        is_new = not (math.isclose(c, self._c) and np.array_equal(diagonal, self._diagonal))
        if self._jacobian or self.is_coupled or self._space.comm.allreduce(is_new):
            self._c, self._diagonal = c, diagonal
            self._assemble(left, scales)
        is_near = c / _STALE_RATIO <= self._prepared_c <= c * _STALE_RATIO
        keeps = self._may_lag and is_near and self._wasted < _SET_UP_COST
        self._ksp.ksp.pc.setReusePreconditioner(keeps)
        if not keeps:
            self._prepared_c, self._fewest, self._wasted = c, math.inf, 0.0

    def _assemble(self, left: LeftSide, scales: np.ndarray) -> None:
        matrix, rows, columns = self._matrix, self._y, self._x
        self._mass.copy(matrix, _SAME)
        columns.array[:] = self._diagonal.ravel()
        matrix.diagonalScale(None, columns)
        matrix.axpy(left.c, self._stiffness, _SAME)
        if self._jacobian:
            self._context.evaluate_at(left.t, left.state)
            self._jacobian.assemble()
            matrix.axpy(-left.c, self._jacobian.matrix, PETSc.Mat.Structure.SUBSET)
        if not matrix.norm(PETSc.NormType.FROBENIUS) < LARGEST:
            raise BlowUpError
        columns.array[:] = scales.repeat(self._space.owned) if self.is_coupled else 1
        rows.array[:] = 1 / (self._space.unit * columns.array_r)
        matrix.diagonalScale(rows, columns)
        matrix.zeroRowsColumns(self._fixed, 1.0)

    def check_options(self, left: LeftSide) -> None:
        self._update(left, np.ones(len(self.unknowns)))
        self._ksp.check_options()
        self._prepared_c = math.nan  # so that the run goes as it would without a check
