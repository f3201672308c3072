"""Solves with the block matrix M + c(K − J) of all fields, where J = F′ at a given state."""

from collections.abc import Callable

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from ..case.equations import Equations
from ..errors import BlowUpError, RunError
from .assembly import fix_rows
from .discretisation import Discretisation
from .field_solver import DIRECT_LIMIT, FieldOperator, FieldSolver
from .krylov import Krylov, Options, direct_options, needs_matrix, shell_matrix
from .reaction import Reaction
from .weak_form import WeakForm

_PATIENCE = 150  # iterations without a matrix, beyond which the reaction is too stiff for that


class MatrixFreeBlocks:
    """GMRES, preconditioned by each field's own preconditioner for M + cK."""

    def __init__(
        self,
        space: Discretisation,
        fields: dict[int, tuple[FieldOperator, FieldSolver]],
        slopes: Reaction,
        count: int,
    ) -> None:
        self._space, self._fields, self._slopes = space, fields, slopes
        self._in, self._out = np.zeros((2, count, space.size))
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

    def linearise(self, c: float, state: np.ndarray, t: float) -> None:
        self._c, self._state, self._t = c, state, t
        self._preconditioners = {
            row: solver.prepare(c) for row, (_, solver) in self._fields.items()
        }

    def _multiply(self, flat_x: np.ndarray, flat_y: np.ndarray) -> None:
        owned, halo = self._space.owned, self._space.halo
        x, y = (flat.reshape(len(self._in), owned) for flat in (flat_x, flat_y))
        self._in[:, :owned] = x
        for row, (source, target) in enumerate(zip(self._in, self._out, strict=True)):
            halo.update(source)
            target[:] = 0 if row in self._fields else source
            if row in self._fields:
                self._fields[row][0].add(source, self._c, source, target)
        self._slopes.add(self._out, -self._c, self._t, self._state, self._in)
        for row, (operator, _) in self._fields.items():
            halo.gather(self._out[row])
            self._out[row, operator.fixed] = x[row, operator.fixed]
        y[:] = self._out[:, :owned]

    def _precondition(self, flat_x: np.ndarray, flat_y: np.ndarray) -> None:
        x, y = (flat.reshape(len(self._in), self._space.owned) for flat in (flat_x, flat_y))
        y[:] = x
        for row, krylov in self._preconditioners.items():
            krylov.precondition(x[row], y[row])


class AssembledBlocks:
    """The same matrix from the UFL forms, for any PETSc preconditioner."""

    def __init__(
        self,
        space: Discretisation,
        equations: Equations,
        weak_form: WeakForm,
        fixed: list[np.ndarray],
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
            return space.compiler.form(
                ufl.replace(form, dict(zip(form.arguments(), own, strict=True)))
            )

        self._forms = [[block(i, j) for j in range(len(spaces))] for i in range(len(spaces))]
        self._fixed = np.concatenate([row * space.owned + own for row, own in enumerate(fixed)])
        self.matrix = petsc.create_matrix(self._forms)

    def solver(self, tolerance: float, wishes: Options) -> Krylov:
        space = self._space
        small = len(self._names) * space.global_size <= DIRECT_LIMIT[space.domain.dimension]
        defaults = direct_options(space.comm, "lu") if small else {"pc_type": "asm"}
        rows = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType)
        splits = dict(zip(self._names, np.split(rows, len(self._names)), strict=True))
        return Krylov(
            self.matrix, tolerance, {"ksp_type": "gmres", **defaults}, wishes, splits=splits
        )

    def linearise(self, c: float, state: np.ndarray, t: float) -> None:
        self._c.value, self._weak_form.time.value = c, t
        for function, values in zip(self._weak_form.state.values(), state, strict=True):
            function.x.array[:] = values
        self.matrix.zeroEntries()
        self._assemble(self.matrix, self._forms)
        self.matrix.assemble()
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

    def prepare(self, c: float, state: np.ndarray, t: float) -> Krylov:
        self._blocks.linearise(c, state, t)
        return self.solvers[-1]

    def solve(self, c: float, state: np.ndarray, t: float, rhs: np.ndarray) -> np.ndarray:
        try:
            return self.prepare(c, state, t).solve(rhs)
        except RunError as error:
            if self._assemble is None or self._wishes or isinstance(error, BlowUpError):
                raise
        self._switch_to_matrix()
        return self.prepare(c, state, t).solve(rhs)
