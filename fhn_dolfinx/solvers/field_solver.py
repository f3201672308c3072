"""Solves with M + cK of one field: without a matrix while M dominates, else with one."""

import math
import weakref
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import BlowUpError, RunError
from ..kernels.batches import Batches
from ..kernels.cell_operator import CellOperator, FactorisingOperator
from ..kernels.operators import Operator
from ..kernels.sparse_operator import SparseOperator
from ..space.assembly import assemble_matrix, fix_rows, widen
from ..space.boundary import Dirichlet
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from ..space.weak_form import WeakForm
from .fused import FusedSolver
from .krylov import LARGEST, Krylov, Options, direct_options, needs_matrix, shell_matrix

# By dimension. Beyond this c γ/h², cell-wise solves need more iterations than a matrix costs,
# at a tolerance of 1e-6.
_MATRIX_FREE_LIMIT = {1: 0.5, 2: 0.5, 3: 200.0}
# By dimension: the most nodes for which a factorisation beats multigrid.
DIRECT_LIMIT = {1: 10**9, 2: 400_000, 3: 15_000}
PATIENCE = 300  # iterations without a matrix, after which one is assembled
_FAILURES, _RARELY = 3, 20  # the fused solver may fail so often, and once more in so many solves

# With adaptive steps a factorisation serves few solves, and loose ones are then quicker without it.
_LOOSE, _ADAPTIVE_REACH = 0.01, 10
_MOST_FACTORISED = 20  # nodes of a cell
_STALE_RATIO = 1.5  # a preconditioner serves while c is within this factor of its own
_PLATEAU = 12  # solves with one c, after which an exact preconditioner pays


def operator_kind(space: Discretisation) -> type[Operator]:
    """`benchmarks/kernels.py operators` measures each against the others."""
    domain = space.domain
    if domain.shape not in ("triangle", "tetrahedron"):
        return CellOperator
    if space.degree == 1 and domain.affine:
        return SparseOperator
    return FactorisingOperator if space.element.dim <= _MOST_FACTORISED else CellOperator


class FieldOperator:
    """M + cK on vectors without ghosts. Fixed nodes have the rows of the identity.

    While there is a `damping` D, a factor for each node, the products are with M D + cK.
    """

    def __init__(
        self,
        batches: Batches,
        rough: Batches,
        tissue: Tissue,
        weak_form: WeakForm,
        field: str,
        dirichlet: Dirichlet,
    ) -> None:
        self.space = space = batches.space
        self.fixed = dirichlet.owned_nodes
        self.cells = operator_kind(space)(batches, rough, tissue, field, dirichlet.nodes)
        self.c = 0.0
        self.damping: np.ndarray | None = None
        self._in, self._out = np.zeros((2, space.size))
        self.facets = None
        if (form := weak_form.facet_terms(field)) is not None:
            self.facets = assemble_matrix(space, form)
            self._facet_in, self._facet_out = self.facets.createVecs()

    def add(self, massed: np.ndarray, c: float, diffused: np.ndarray, out: np.ndarray) -> None:
        """out += M massed + c K diffused, on vectors with ghosts, not yet gathered."""
        self.cells.apply(massed, c, diffused, out)
        self.add_facets(c, diffused, out)

    def add_facets(self, c: float, diffused: np.ndarray, out: np.ndarray) -> None:
        if self.facets is not None and c:
            self._facet_in.array_w[:] = diffused[: self.space.owned]
            self.facets.mult(self._facet_in, self._facet_out)
            out[: self.space.owned] += c * self._facet_out.array_r

    def multiply(self, tolerance: float, x: np.ndarray, y: np.ndarray) -> None:
        """A solve finds a correction to an exact residual, so few of its digits count."""
        source, target = self._with_ghosts(x, y)
        if self.c < self.cells.longest_rough(tolerance):
            self.cells.apply_roughly(self.c, source, target, self.damping)
            self.add_facets(self.c, source, target)
        else:
            target.fill(0)
            massed = source if self.damping is None else self.damping * source
            self.add(massed, self.c, source, target)
        self._without_ghosts(target, x, y)

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        source, target = self._with_ghosts(x, y)
        self.cells.precondition(self.c, source, target)
        self._without_ghosts(target, x, y)

    def _with_ghosts(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.space.comm.size > 1:
            self._in[: len(x)] = x
            self.space.halo.update(self._in)
            x, y = self._in, self._out
        return x, y

    def _without_ghosts(self, target: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        if target is not y:
            self.space.halo.gather(target)
            y[:] = target[: len(y)]
        if len(self.fixed):
            y[self.fixed] = x[self.fixed]

    @cached_property
    def lumped_mass(self) -> np.ndarray:
        sums, ones = np.zeros(self.space.size), np.ones(self.space.size)
        self.cells.apply(ones, 0.0, ones, sums)
        self.space.halo.gather(sums)
        return sums[: self.space.owned]

    def solve_mass(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        if self.space.collocated:
            return rhs / self.lumped_mass
        self.c = 0.0
        return self.matrix_free_solver(tolerance, {}).solve(rhs).copy()

    def matrix_free_solver(self, tolerance: float, wishes: Options) -> Krylov:
        multiply = partial(self.multiply, 0.0 if wishes else tolerance)  # they may tighten it
        matrix = shell_matrix(self.space.comm, self.space.owned, multiply)
        options = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
        return Krylov(matrix, tolerance, options, wishes, preconditioner=self.precondition)


class FieldSolver:
    def __init__(
        self,
        operator: FieldOperator,
        weak_form: WeakForm,
        field: str,
        tolerance: float,
        wishes: Options,
        *,
        steps_vary: bool = False,
    ) -> None:
        self.operator, self._weak_form, self._field = operator, weak_form, field
        self._tolerance, self._wishes = tolerance, wishes
        space = operator.space
        self._always_assembled = needs_matrix(wishes)
        self._rate = operator.cells.rate
        if operator.facets is not None:
            # Facet terms that rival the mass call for a matrix, like fast diffusion.
            ratio = operator.facets.getDiagonal().array_r / np.abs(operator.lumped_mass).mean()
            self._rate = max(self._rate, max(space.comm.allgather(ratio.max(initial=0))))
        # Iterations grow with the root of c γ/h², and with the digits that a solve must gain.
        looseness = max(1, math.log(1e-6) / math.log(tolerance))
        limit = _MATRIX_FREE_LIMIT[space.domain.dimension]
        if steps_vary and space.domain.dimension == 2 and tolerance >= _LOOSE:
            limit *= _ADAPTIVE_REACH
        self._limit = min(limit * looseness**2, _MATRIX_FREE_LIMIT[3])
        self._assembled: _Assembled | None = None
        self._matrix_free = operator.matrix_free_solver(
            tolerance, {} if self._always_assembled else wishes
        )
        self._diagonal = space.collocated and not wishes
        self._inner = self._matrix_free
        # M D is not symmetric.
        matrix = shell_matrix(space.comm, space.owned, partial(operator.multiply, tolerance))
        options: Options = {"ksp_type": "fgmres", "ksp_gmres_restart": 60}
        precondition = partial(FieldSolver._precondition, weakref.proxy(self))
        self._damped = Krylov(matrix, tolerance, options, {}, preconditioner=precondition)
        facets = operator.add_facets if operator.facets is not None else None
        self._fused = FusedSolver(operator.cells, space, facets)
        self._failures = 0

    @property
    def solvers(self) -> list[Krylov | FusedSolver]:
        assembled = [self._assembled.krylov] if self._assembled else []
        return [self._fused, self._matrix_free, self._damped, *assembled]

    def count_in(self, other: FusedSolver) -> None:
        """The work of a solver for a part of the mesh."""
        self._fused.solves += other.solves
        self._fused.iterations += other.iterations

    @property
    def longest_fused(self) -> float:
        """The largest c for which a solve in single precision is good enough, and quickest."""
        cells = self.operator.cells
        if self._wishes or self._failures > _FAILURES + self._fused.solves // _RARELY:
            return 0.0
        longest = self._limit / self._rate if self._rate else math.inf
        return min(longest, cells.longest_rough(self._tolerance))

    def prepare(self, c: float) -> Krylov:
        if self._always_assembled or c * self._rate > self._limit:
            self._assembled = self._assembled or _Assembled(
                self.operator, self._weak_form, self._field, self._tolerance, self._wishes
            )
            return self._assembled.prepare(c)
        self.operator.c = c
        return self._matrix_free

    def solve(
        self, c: float, rhs: np.ndarray, damping: np.ndarray | None, enough: float
    ) -> np.ndarray:
        """(M damping + cK)⁻¹ rhs. It may overwrite `damping`; and a tolerance of `enough` does."""
        if 0 < c <= self.longest_fused and not (self._diagonal and self._rate == 0):
            solution = self._fused.solve(c, rhs, damping, enough, PATIENCE)
            if solution is not None:
                return solution
            self._failures += 1
        if damping is None:
            return self._solve(c, rhs, None)
        comm = self.operator.space.comm
        extremes = np.array([-damping.min(initial=np.inf), damping.max(initial=1)])
        comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        least, most = -extremes[0], extremes[1]
        if not most < LARGEST:
            raise BlowUpError
        if most > 1 and self._rate == 0:
            return self._solve(c, rhs, None) / damping[: len(rhs)]
        if least > 1:  # what all nodes share is as good as a shorter step
            c, rhs = c / least, rhs / least
            damping /= least
        return self._solve(c, rhs, damping if most > least else None)

    def _solve(self, c: float, rhs: np.ndarray, damping: np.ndarray | None) -> np.ndarray:
        operator = self.operator
        if self._diagonal and c * self._rate == 0:
            return rhs / operator.lumped_mass
        # Tissue that waits for its first stimulus takes long steps, but needs no matrix for them.
        if c * self._rate > self._limit and not operator.space.comm.allreduce(rhs.any()):
            return rhs
        self._inner = self.prepare(c)
        may_assemble = self._inner is self._matrix_free and c * self._rate > 0 and not self._wishes
        operator.c, operator.damping = c, damping
        try:
            krylov = self._inner if damping is None else self._damped
            return krylov.solve(rhs, PATIENCE if may_assemble else None)
        except RunError as error:
            if isinstance(error, BlowUpError) or not may_assemble:
                raise
        finally:
            operator.damping = None
        self._limit = c * self._rate / 4  # slivers are far stiffer than the mean cell
        return self._solve(c, rhs, damping)

    def _precondition(self, residual: np.ndarray, out: np.ndarray) -> None:
        operator = self.operator
        if self._inner is self._matrix_free:
            operator.precondition(residual, out)
        else:
            self._inner.precondition(residual, out)
        assert operator.damping is not None
        out /= operator.damping[: len(out)]


class _Assembled:
    """M + cK from the UFL forms. A factorisation preconditions for nearby c too."""

    def __init__(
        self,
        operator: FieldOperator,
        weak_form: WeakForm,
        field: str,
        tolerance: float,
        wishes: Options,
    ) -> None:
        space = operator.space
        self._mass = assemble_matrix(space, weak_form.mass())
        self._stiffness = assemble_matrix(space, weak_form.stiffness(field))
        if operator.facets is not None:
            self._stiffness.axpy(1.0, operator.facets)
        unit = operator.cells.unit
        for matrix in (self._mass, self._stiffness):
            matrix.scale(1 / unit)
        # One pattern for both makes each later sum a single pass.
        widen(self._stiffness, self._mass)
        widen(self._mass, self._stiffness)
        fix_rows(self._mass, operator.fixed, 1.0)
        fix_rows(self._stiffness, operator.fixed, 0.0)
        self._matrix = self._mass.copy()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if space.global_size <= DIRECT_LIMIT[space.domain.dimension]:
            defaults = {
                "ksp_norm_type": "unpreconditioned",
                **direct_options(space.comm, "cholesky"),
            }
        else:
            defaults = {"pc_type": "gamg", "pc_gamg_threshold": 0.02}
        options = {"ksp_type": "cg", **defaults}
        self.krylov = Krylov(self._matrix, tolerance, options, wishes, unit=unit)
        # Multigrid turns indefinite if its matrix changes under it, so it gets a copy of its own.
        self._frozen = self._matrix.copy()
        self._frozen.setOption(PETSc.Mat.Option.SPD, True)
        self.krylov.ksp.setOperators(self._matrix, self._frozen)
        self.krylov.ksp.pc.setUseAmat(False)
        self._c, self._factorised_c, self._repeats = -1.0, -1.0, 0

    def prepare(self, c: float) -> Krylov:
        if abs(c - self._c) > 1e-13 * c:
            self._mass.copy(self._matrix, PETSc.Mat.Structure.SAME)
            self._matrix.axpy(c, self._stiffness, PETSc.Mat.Structure.SAME)
            self._c, self._repeats = c, 0
        self._repeats += 1
        near = self._factorised_c / _STALE_RATIO <= c <= self._factorised_c * _STALE_RATIO
        reuse = near and self._repeats < _PLATEAU and not self.krylov.is_direct
        if not reuse and self._factorised_c != self._c:
            self._matrix.copy(self._frozen, PETSc.Mat.Structure.SAME)
            self._factorised_c = self._c
        return self.krylov
