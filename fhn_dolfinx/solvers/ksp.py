"""A PETSc KSP with options of its own, whose every solve is checked."""

import itertools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..case.settings import PetscOptions
from ..errors import NEGLIGIBLE, BlowUpError, InputError, NotConvergedError, RunError
from .solver import Convergence

type Action = Callable[[np.ndarray, np.ndarray], None]  # it writes its second argument

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_ROUNDING = 1e-10  # of a product with a matrix that was scaled and scaled back
_numbers = itertools.count()


def has_package(name: str) -> bool:
    return PETSc.Sys.hasExternalPackage(name)


def direct_options(comm: MPI.Comm, factorisation: str) -> PetscOptions:
    if comm.size == 1:
        return {"pc_type": factorisation, "pc_factor_mat_ordering_type": "nd"}
    if has_package("mumps"):
        room = {"mat_mumps_icntl_14": 100}  # in percent, for the pivoting: 20 is often too little
        return {"pc_type": factorisation, "pc_factor_mat_solver_type": "mumps", **room}
    if has_package("superlu_dist"):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    # Every rank factorises the whole matrix, with PETSc's own code.
    return {"pc_type": "redundant", "redundant_pc_factor_mat_ordering_type": "nd"}


def _merged(comm: MPI.Comm, defaults: PetscOptions, given: PetscOptions) -> PetscOptions:
    """The defaults that belong to a method or a preconditioner go when the user replaces it."""
    of_method = {key: value for key, value in defaults.items() if key.startswith("ksp_")}
    of_preconditioner = {key: value for key, value in defaults.items() if key not in of_method}
    if "ksp_type" in given:
        of_method = {}
    if "pc_type" in given or "pc_factor_mat_solver_type" in given:
        kind, of_preconditioner = str(given.get("pc_type", "lu")), {}
        given = {"pc_type": kind, **given}
        if kind in ("lu", "cholesky") and "pc_factor_mat_solver_type" not in given:
            of_preconditioner = dict(direct_options(comm, kind))
            given = {**given, "pc_type": of_preconditioner["pc_type"]}
    return {**of_method, **of_preconditioner, **given}


def _forget(prefix: str, keys: list[str]) -> None:
    """PETSc's table of options is global, and would grow through a parameter sweep."""
    for key in keys:
        PETSc.Options(prefix).delValue(key)


class Shell:
    """An operator or a preconditioner for PETSc, from a method of (input, output) arrays."""

    def __init__(self, method: Action) -> None:
        # Python cannot collect a cycle that passes through PETSc.
        self._method: Any = weakref.WeakMethod(method)

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._method()(x.array_r, y.array_w)

    apply = mult


def shell_matrix(comm: MPI.Comm, owned: int, method: Action) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython([(owned, None)] * 2, Shell(method), comm)
    matrix.setUp()
    return matrix


class Ksp:
    """It solves from a zero guess: callers pass the residual of their own prediction."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: PetscOptions,
        petsc_options: PetscOptions,
        *,
        method: object = None,
        preconditioner: Action | None = None,
        splits: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`method` is the context of a KSP of PETSc's type "python". `splits` name sets of rows."""
        self._given, self._has_solved, comm = petsc_options, False, matrix.comm
        self._splits = list(splits or ())
        self._solution, self._rhs = matrix.createVecs()
        self.ksp = PETSc.KSP().createPython(method, comm) if method else PETSc.KSP().create(comm)
        self.ksp.setOperators(matrix)
        self.ksp.setTolerances(atol=NEGLIGIBLE)
        self.ksp.setConvergenceHistory(reset=True)
        self.ksp.setOptionsPrefix(prefix := f"fhn{next(_numbers)}_")
        self.matrix = matrix
        if method or preconditioner:
            self.ksp.pc.setType("python" if preconditioner else "none")
        if preconditioner:
            self.ksp.pc.setPythonContext(Shell(preconditioner))
        self._database = PETSc.Options(prefix)
        if options := _merged(comm.tompi4py(), defaults, petsc_options):
            weakref.finalize(self, _forget, prefix, [*options]).atexit = False
            for key, value in options.items():
                self._database[key] = "" if value is True else value
            self._guarded(self.ksp.setFromOptions)
        self.given_rtol: float | None = self.ksp.rtol if "ksp_rtol" in petsc_options else None
        if splits and self.ksp.pc.getType() == "fieldsplit":
            sets = [(name, PETSc.IS().createGeneral(rows, comm)) for name, rows in splits.items()]
            self._guarded(self.ksp.pc.setFieldSplitIS, *sets)

    def _guarded(self, action: Callable[..., object], *arguments: object) -> None:
        try:
            action(*arguments)
        except PETSc.Error as error:
            self.ksp.incRef()  # it is in no state to be destroyed: that may crash the process
            lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()[1:]]
            cause = " ".join(line for line in lines if line and "() at " not in line)
            if self._given and not self._has_solved:
                raise InputError(
                    f"solver.petsc: PETSc refuses the options: {cause:.300}"
                ) from error
            raise RunError(
                f"PETSc failed: {cause:.300}. Try other solver.petsc options."
            ) from error

    def check_options(self) -> None:
        """With a trial solve, since PETSc reads some options only then."""
        matrix, (trial, before, after) = self.matrix, (self._rhs.duplicate() for _ in range(3))
        trial.set(1.0)
        matrix.mult(trial, before)
        self._guarded(self.ksp.solve, trial.copy(), self._solution)
        self._guarded(matrix.mult, trial, after)
        if (after - before).norm() > _ROUNDING * before.norm():
            raise InputError(
                "solver.petsc: these options overwrite the matrix, which later steps need. "
                "With ksp_diagonal_scale, set ksp_diagonal_scale_fix = true."
            )
        database, comm = self._database, self.ksp.comm.tompi4py()
        unused = {key for key in self._given if not database.used(database.prefix + key)}
        if unused := unused.intersection(*comm.allgather(unused)):
            method, kind = self.ksp.getType(), self.ksp.pc.getType()
            where = f' with ksp_type = "{method}" and pc_type = "{kind}"' * (method != "python")
            where += f", whose splits are {', '.join(self._splits)}" * (kind == "fieldsplit")
            raise InputError(
                f"solver.petsc.{min(unused)}: PETSc does not use this option{where}. "
                "Correct its name, or remove it."
            )

    @property
    def has_measured(self) -> bool:
        """Whether the last solve looked at its residual. `preonly`, for one, does not."""
        counted = _REASONS[self.ksp.reason] == "CONVERGED_ITS"
        return len(self.ksp.getConvergenceHistory()) > 0 and not counted

    def solve(self, rhs: np.ndarray, rtol: float) -> tuple[np.ndarray, Convergence]:
        """The solution is valid until the next solve. The user's `ksp_rtol` replaces `rtol`."""
        ksp = self.ksp
        ksp.setTolerances(rtol if self.given_rtol is None else self.given_rtol)
        self._rhs.placeArray(rhs)
        self._guarded(ksp.solve, self._rhs, self._solution)
        self._rhs.resetArray()
        self._has_solved, reason = True, ksp.reason
        if _REASONS[reason] == "DIVERGED_NANORINF" and "pc_type" not in self._given:
            raise BlowUpError
        if reason < 0:
            raise NotConvergedError(
                f"the linear solver failed with {_REASONS[reason]} after {ksp.its} iterations. "
                "Take shorter steps, or change solver.petsc: "
                '{ ksp_type = "preonly", pc_type = "lu" } is the most robust.'
            )
        norms = ksp.getConvergenceHistory()
        reduction = float(norms[-1] / norms[0]) if len(norms) and norms[0] else 0.0
        return self._solution.array_r, Convergence(1, ksp.its, reduction)

    def destroy(self) -> None:
        for part in (self.ksp, self.matrix, self._solution, self._rhs):
            part.destroy()
