"""The plain solver: DOLFINx assembles M, K and J, and one stock KSP solves the block system."""

import math
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..case.settings import PetscOptions
from ..errors import LARGEST, BlowUpError
from ..space.assembly import FormMatrix, assemble_matrix, widen
from ..space.unknown import Rows, Unknown
from ..terms.assembly import slopes_of
from ..terms.term import Term, Treatment
from .block_ksp import BlockKsp
from .solver import Convergence, CorrectorSolver, LeftSide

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
        self._is_free = np.array([~np.isin(np.arange(space.owned), x.fixed) for x in unknowns])
        self._fixed = rows[~self._is_free.ravel()]
        self._ksp = BlockKsp(space, self._matrix, splits, petsc_options, is_coupled=self.is_coupled)
        self._c, self._diagonal = math.nan, np.ones(0)  # of the present matrix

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
        solution, convergence = self._ksp.solve(left.c, (load / scales[:, None]).ravel(), rtol)
        self._add(scales[:, None] * solution.reshape(len(scales), -1) * self._is_free, out)
        return convergence

    def _update(self, left: LeftSide, scales: np.ndarray) -> None:
        """Make the KSP's matrix M D + c (K − J), unless it is that already."""
        ones = np.ones(self._space.owned)
        diagonal = self._stacked({x.row: left.mass_scale.get(x.row, ones) for x in self.unknowns})
        is_new = not (math.isclose(left.c, self._c) and np.array_equal(diagonal, self._diagonal))
        if not (self._jacobian or self.is_coupled or self._space.comm.allreduce(is_new)):
            return
        self._c, self._diagonal = left.c, diagonal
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
