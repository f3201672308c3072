"""Solves with the block matrix M + c(K − J) of all fields, where J = F′ at a given state.

Each field is measured in its own scale, so that the solve is alike in any units.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from ..case.equations import Equations
from ..errors import BlowUpError, RunError
from ..space.assembly import block_matrix, fix_rows
from ..space.discretisation import Discretisation
from ..space.weak_form import WeakForm
from .field_solver import DIRECT_LIMIT, FieldSolver
from .krylov import LARGEST, Krylov, Options, direct_options, needs_matrix, shell_matrix

type Slopes = Callable[[np.ndarray, float, float, np.ndarray, np.ndarray], None]

_PATIENCE = 150  # iterations without a matrix, beyond which the reaction is too stiff for that


class MatrixFreeBlocks:
    """GMRES, preconditioned by each field's own preconditioner for M + cK, and by its decay.

    A field without a solver has the identity for M. `slopes` is `Reaction.add_slopes`, and
    `damping` is `NodalKinetics.damping_at`.
    """

    def __init__(
        self,
        space: Discretisation,
        solvers: Sequence[FieldSolver | None],
        slopes: Slopes,
        damping: Callable[[float, float, np.ndarray], np.ndarray],
        fixed: np.ndarray,
    ) -> None:
        self._space, self._slopes, self._fixed = space, slopes, fixed
        self._find_damping, self._damping = damping, np.ones(1)
        self._solvers = {row: solver for row, solver in enumerate(solvers) if solver}
        self._in, self._out = np.zeros((2, len(solvers), space.size))
        self._scales = np.ones((len(solvers), 1))
        self._c, self._t, self._state = 0.0, 0.0, self._in
        self._preconditioners: dict[int, Krylov] = {}

    def solver(self, tolerance: float, wishes: Options, max_iterations: int) -> Krylov:
        matrix = shell_matrix(self._space.comm, len(self._in) * self._space.owned, self._multiply)
        options: Options = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": 50,
            "ksp_max_it": max_iterations,
        }
        return Krylov(matrix, tolerance, options, wishes, preconditioner=self._precondition)

    def linearise(self, c: float, state: np.ndarray, t: float, scales: np.ndarray) -> None:
        self._c, self._state, self._t, self._scales = c, state, t, scales[:, None]
        self._damping = self._find_damping(c, t, state)[:, : self._space.owned]
        # The decay that all nodes share is as good as a shorter step.
        least = self._damping.min(axis=1, initial=LARGEST)
        self._space.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        self._preconditioners = {
            row: solver.prepare(c / least[row]) for row, solver in self._solvers.items()
        }

    def _multiply(self, flat_x: np.ndarray, flat_y: np.ndarray) -> None:
        owned, halo = self._space.owned, self._space.halo
        x, y = (flat.reshape(len(self._in), owned) for flat in (flat_x, flat_y))
        np.multiply(x, self._scales, out=self._in[:, :owned])
        for row, (source, target) in enumerate(zip(self._in, self._out, strict=True)):
            halo.update(source)
            target[:] = 0 if row in self._solvers else source
            if row in self._solvers:
                self._solvers[row].operator.add(source, self._c, source, target)
        self._slopes(self._out, -self._c, self._t, self._state, self._in)
        for row in self._solvers:
            halo.gather(self._out[row])
        np.divide(self._out[:, :owned], self._scales, out=y)
        flat_y[self._fixed] = flat_x[self._fixed]

    def _precondition(self, flat_x: np.ndarray, flat_y: np.ndarray) -> None:
        x, y = (flat.reshape(len(self._in), self._space.owned) for flat in (flat_x, flat_y))
        y[:] = x
        for row, krylov in self._preconditioners.items():
            krylov.precondition(x[row], y[row])
        y /= self._damping


class AssembledBlocks:
    """The same matrix from the UFL forms, for any PETSc preconditioner."""

    def __init__(
        self,
        space: Discretisation,
        equations: Equations,
        weak_form: WeakForm,
        fixed: np.ndarray,
        unit: float,
    ) -> None:
        from dolfinx.fem import petsc  # slow to load

        self._space, self._weak_form, self._assemble = space, weak_form, petsc.assemble_matrix
        self._c = dolfinx.fem.Constant(space.domain.mesh, 0.0)
        self._names = list(equations.fields)
        spaces = [space.function_space.clone() for _ in self._names]
        jacobian = equations.jacobian()

        def block(row: int, column: int) -> dolfinx.fem.Form | None:
            if row != column and jacobian[row, column] == 0:
                return None
            form = -self._c * weak_form.linearised_reaction(jacobian[row, column])
            if row == column:
                form += weak_form.mass() + self._c * weak_form.stiffness(self._names[row])
                if (facets := weak_form.facet_terms(self._names[row])) is not None:
                    form += self._c * facets
            own = ufl.TestFunction(spaces[row]), ufl.TrialFunction(spaces[column])
            return space.compiled(ufl.replace(form, dict(zip(form.arguments(), own, strict=True))))

        self._forms = [[block(i, j) for j in range(len(spaces))] for i in range(len(spaces))]
        self._fixed, self._unit = fixed, unit
        self.matrix = block_matrix(space, self._forms)
        self._columns, self._rows = self.matrix.createVecs()

    def solver(self, tolerance: float, wishes: Options) -> Krylov:
        space = self._space
        small = len(self._names) * space.global_size <= DIRECT_LIMIT[space.domain.dimension]
        defaults = direct_options(space.comm, "lu") if small else {"pc_type": "asm"}
        rows = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType)
        splits = dict(zip(self._names, np.split(rows, len(self._names)), strict=True))
        options = {"ksp_type": "gmres", **defaults}
        return Krylov(self.matrix, tolerance, options, wishes, splits=splits, unit=self._unit)

    def linearise(self, c: float, state: np.ndarray, t: float, scales: np.ndarray) -> None:
        self._c.value, self._weak_form.time.value = c, t
        for function, values in zip(self._weak_form.state.values(), state, strict=True):
            function.x.array[:] = values
        self.matrix.zeroEntries()
        self._assemble(self.matrix, self._forms)
        self.matrix.assemble()
        self._columns.array_w[:] = scales.repeat(self._space.owned)
        self._rows.array_w[:] = 1 / (self._unit * self._columns.array_r)
        self.matrix.diagonalScale(self._rows, self._columns)
        fix_rows(self.matrix, self._fixed, 1.0)


class BlockSolver:
    """Starts without a matrix. Assembles one if the user's options or a stiff reaction need it."""

    def __init__(
        self,
        matrix_free: MatrixFreeBlocks,
        assemble: Callable[[], AssembledBlocks] | None,
        tolerance: float,
        wishes: Options,
    ) -> None:
        self._assemble, self._tolerance, self._wishes = assemble, tolerance, wishes
        self._blocks: MatrixFreeBlocks | AssembledBlocks = matrix_free
        self.solvers: list[Krylov] = []
        if needs_matrix(wishes):
            self._switch_to_matrix()
        else:
            self.solvers.append(
                matrix_free.solver(tolerance, wishes, _PATIENCE if assemble else 2000)
            )

    def _switch_to_matrix(self) -> None:
        assert self._assemble is not None
        self._blocks, self._assemble = self._assemble(), None
        self.solvers.append(self._blocks.solver(self._tolerance, self._wishes))

    def prepare(self, c: float, state: np.ndarray, t: float, scales: np.ndarray) -> Krylov:
        self._blocks.linearise(c, state, t, scales)
        return self.solvers[-1]

    def solve(
        self, c: float, state: np.ndarray, t: float, scales: np.ndarray, rhs: np.ndarray
    ) -> np.ndarray:
        def attempt() -> np.ndarray:
            krylov = self.prepare(c, state, t, scales)
            return scales[:, None] * krylov.solve(rhs / scales[:, None])

        try:
            return attempt()
        except RunError as error:
            if self._assemble is None or self._wishes or isinstance(error, BlowUpError):
                raise
        self._switch_to_matrix()
        return attempt()
