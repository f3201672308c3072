"""A PETSc KSP with options of its own, whose every solve is checked."""

import itertools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import BlowUpError, InputError, RunError, warn

type Options = Mapping[str, bool | int | float | str]
type Action = Callable[[np.ndarray, np.ndarray], None]

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
# Beyond these, the squares in a norm leave the range of doubles.
NEGLIGIBLE, LARGEST = 1e-140, 1e140
_NEEDS_NO_MATRIX = (
    "ksp_rtol",
    "ksp_atol",
    "ksp_max_it",
    "ksp_monitor",
    "ksp_converged",
    "ksp_view",
)
_numbers = itertools.count()


def needs_matrix(options: Options) -> bool:
    return not all(key.lstrip("-").startswith(_NEEDS_NO_MATRIX) for key in options)


def has_package(name: str) -> bool:
    return PETSc.Sys.hasExternalPackage(name)


def direct_options(comm: MPI.Comm, factorisation: str) -> Options:
    if comm.size == 1:
        return {"pc_type": factorisation, "pc_factor_mat_ordering_type": "nd"}
    if has_package("mumps"):
        return {
            "pc_type": factorisation,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,
        }
    if has_package("superlu_dist"):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    # Every rank factorises the whole matrix, with PETSc's own code.
    return {"pc_type": "redundant", "redundant_pc_factor_mat_ordering_type": "nd"}


def _forget(prefix: str, keys: list[str]) -> None:
    """PETSc's table of options is global, and would grow through a parameter sweep."""
    for key in keys:
        PETSc.Options(prefix).delValue(key)


class Shell:
    """An operator or a preconditioner for PETSc, from a function of (input, output) arrays.

    Python cannot collect a cycle that passes through PETSc, so the function must not own the KSP.
    """

    def __init__(self, action: Action) -> None:
        self._action = action

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._action(x.array_r, y.array_w)

    apply = mult


def shell_matrix(comm: MPI.Comm, owned: int, action: Action) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython([(owned, None)] * 2, Shell(action), comm)
    matrix.setUp()
    return matrix


class Krylov:
    """Solves from a zero guess: callers pass the residual of their own prediction.

    The operator is `unit` × `matrix`: PETSc takes small entries for zero pivots.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        tolerance: float,
        defaults: Options,
        wishes: Options,
        *,
        preconditioner: Action | None = None,
        splits: Mapping[str, np.ndarray] | None = None,
        unit: float = 1.0,
    ) -> None:
        self._unit = unit
        self._solution, self._rhs = matrix.createVecs()
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setTolerances(rtol=tolerance, atol=NEGLIGIBLE, max_it=2000)
        self.ksp.setOptionsPrefix(prefix := f"fhn{next(_numbers)}_")
        if preconditioner is not None:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(Shell(preconditioner))
        self.iterations = self.solves = 0
        wishes = {key.lstrip("-"): value for key, value in wishes.items()}
        # Defaults that belong to a solver or a preconditioner go when the user replaces it.
        if "pc_type" in wishes:
            factorises = wishes["pc_type"] in ("lu", "cholesky")
            defaults = {"ksp_type": defaults["ksp_type"]}
            if factorises and "pc_factor_mat_solver_type" not in wishes:
                defaults |= direct_options(matrix.comm.tompi4py(), str(wishes["pc_type"]))
                wishes["pc_type"] = defaults["pc_type"]
        if "ksp_type" in wishes:
            defaults = {key: value for key, value in defaults.items() if key[:4] != "ksp_"}
        self._database = PETSc.Options(prefix)
        weakref.finalize(self, _forget, prefix, [*defaults, *wishes]).atexit = False
        for key, value in {**defaults, **wishes}.items():
            self._database[key] = "" if value is True else value
        self._wishes = wishes
        self._guarded(self.ksp.setFromOptions)
        self._most_iterations: int = self.ksp.max_it
        if splits and self.ksp.pc.getType() == "fieldsplit":
            sets = [(k, PETSc.IS().createGeneral(rows, matrix.comm)) for k, rows in splits.items()]
            self.ksp.pc.setFieldSplitIS(*sets)
        self.is_direct = self.ksp.getType() == "preonly"
        if self.is_direct and self.ksp.pc.getType() not in ("lu", "cholesky", "redundant"):
            warn(
                'solver.petsc: ksp_type = "preonly" is exact only with pc_type "lu" or "cholesky".'
            )

    def _guarded(self, action: Callable[[], object]) -> None:
        try:
            action()
        except PETSc.Error as error:
            lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()[1:]]
            cause = " ".join(line for line in lines if line and "() at " not in line)[:300]
            if self._wishes and not self.solves:
                raise InputError(f"solver.petsc: PETSc refuses the options: {cause}") from error
            raise RunError(f"PETSc failed: {cause}. Try other solver.petsc options.") from error

    def check_options(self) -> None:
        """Refuse the wishes that PETSc does not read. Some are read only by a solve."""
        self._rhs.set(1.0)
        self._guarded(lambda: self.ksp.solve(self._rhs, self._solution))
        unused = [
            key for key in self._wishes if not self._database.used(self._database.prefix + key)
        ]
        comm = self.ksp.comm.tompi4py()
        unused = sorted(set(unused).intersection(*comm.allgather(unused)))
        if unused:
            raise InputError(
                f"solver.petsc.{unused[0]}: PETSc does not use this option with ksp_type = "
                f'"{self.ksp.getType()}" and pc_type = "{self.ksp.pc.getType()}". '
                "Correct its name, or remove it."
            )

    def solve(self, rhs: np.ndarray, patience: int | None = None) -> np.ndarray:
        """The result is valid until the next solve. `patience` lowers the limit on iterations."""
        self.ksp.max_it = patience or self._most_iterations
        np.multiply(rhs, 1 / self._unit, out=self._rhs.array_w.reshape(rhs.shape))
        self._guarded(lambda: self.ksp.solve(self._rhs, self._solution))
        self.solves += 1
        self.iterations += self.ksp.its
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            overflowed = _REASONS[reason] == "DIVERGED_NANORINF" and not self._wishes
            if overflowed or not self._rhs.norm() < LARGEST:
                raise BlowUpError
            raise RunError(
                f"the linear solver failed with {_REASONS[reason]} after {self.ksp.its} "
                "iterations. Take shorter steps, or change solver.petsc: "
                '{ ksp_type = "preonly", pc_type = "lu" } is the most robust.'
            )
        return self._solution.array_r.reshape(rhs.shape)

    def precondition(self, residual: np.ndarray, out: np.ndarray) -> None:
        np.multiply(residual, 1 / self._unit, out=self._rhs.array_w)
        self.ksp.pc.apply(self._rhs, self._solution)
        out[:] = self._solution.array_r
