"""The plain solver's KSP: its default options, and how long it keeps a preconditioner."""

import math
from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from ..case.backend import only_watches
from ..case.settings import PetscOptions
from ..space.discretisation import Discretisation
from .ksp import Ksp, direct_options
from .refinement import Refinement
from .solver import Convergence

#: By dimension: the most rows for which a factorisation beats multigrid, as measured on Example 1.
DIRECT_LIMIT = {1: math.inf, 2: 400_000, 3: 15_000}
# An old preconditioner serves while c is within this factor of its own. GMRES then still gains a
# digit in each iteration.
_STALE_RATIO = 1.5
# A new preconditioner costs about so many iterations. It is made when the old has wasted as many.
_SET_UP_COST = 30
_WEAK_COUPLING = 0.02  # GAMG drops weaker links. That keeps it near 20 iterations at degree 4


class BlockKsp:
    """With options of the user's, every new matrix gets a new preconditioner, as in PETSc."""

    def __init__(
        self,
        space: Discretisation,
        matrix: PETSc.Mat,
        splits: Mapping[str, np.ndarray],
        petsc_options: PetscOptions,
        *,
        is_coupled: bool,
    ) -> None:
        self._may_lag = all(map(only_watches, petsc_options))
        # The flexible kind applies the preconditioner once less. The plain one takes any option.
        method = "fgmres" if self._may_lag else "gmres"
        defaults = {"ksp_type": method, "ksp_norm_type": "unpreconditioned"}
        preconditioner = _preconditioner(space, matrix.size[0], is_coupled=is_coupled)
        self._ksp = Ksp(matrix, {**defaults, **preconditioner}, petsc_options, splits=splits)
        self._matrix, self.check_options = matrix, self._ksp.check_options
        self._refinement: Refinement | None = None
        self._prepared_c = math.nan  # of the present preconditioner
        self._fewest = math.inf  # iterations in a solve with it
        self._wasted = 0.0  # all iterations beyond those

    def solve(self, c: float, rhs: np.ndarray, rtol: float) -> tuple[np.ndarray, Convergence]:
        """With the matrix as it is now, which is that of this c."""
        is_near = c / _STALE_RATIO <= self._prepared_c <= c * _STALE_RATIO
        keeps = self._may_lag and is_near and self._wasted < _SET_UP_COST
        self._ksp.ksp.pc.setReusePreconditioner(keeps)
        if not keeps:
            self._prepared_c, self._fewest, self._wasted = c, math.inf, 0.0
        solution, convergence = self._measured_solve(rhs, rtol)
        self._fewest = min(self._fewest, convergence.iterations)
        self._wasted += convergence.iterations - self._fewest
        return solution, convergence

    def _measured_solve(self, rhs: np.ndarray, rtol: float) -> tuple[np.ndarray, Convergence]:
        """A KSP that does not look at its residual is refined from then on."""
        if self._refinement is None:
            result = self._ksp.solve(rhs, rtol)
            if self._ksp.has_measured:
                return result
            self._refinement = Refinement(self._matrix, self._ksp.solve, {})
        return self._refinement.solve(rhs, self._ksp.given_rtol or rtol)


def _preconditioner(space: Discretisation, rows: int, *, is_coupled: bool) -> PetscOptions:
    if rows <= DIRECT_LIMIT[space.domain.dimension]:
        return direct_options(space.comm, "lu")
    if is_coupled:
        return {"pc_type": "asm"}
    # Unlike Chebyshev's smoother, this one stays stable when the matrix changes under it.
    smoother = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
    return {"pc_type": "gamg", "pc_gamg_threshold": _WEAK_COUPLING, **smoother}
