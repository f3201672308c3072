"""Newton's step without a matrix: flexible GMRES on M + c (K − J), with kernels for J."""

from collections.abc import Callable, Sequence

import numpy as np

from ..case.settings import PetscOptions
from ..errors import NotConvergedError
from ..kernels.loads import CompiledLoad
from ..space.discretisation import Discretisation
from ..space.unknown import Rows
from .ksp import shell_matrix
from .refinement import Refinement
from .solver import Convergence, CorrectorSolver, LeftSide

_INNER_RTOL = 0.01  # the preconditioner leaves out the coupling, so more digits would be wasted


class NewtonKrylovSolver(CorrectorSolver):
    """It is preconditioned by the `linear` solver, with each field's own decay for J."""

    is_coupled = True

    def __init__(
        self,
        space: Discretisation,
        linear: CorrectorSolver,
        slopes: Sequence[CompiledLoad],
        decays: Callable[[float, np.ndarray], np.ndarray],
        plain: Callable[[], CorrectorSolver],
        monitors: PetscOptions,
    ) -> None:
        self.unknowns, self._rows = linear.unknowns, [x.row for x in linear.unknowns]
        self._space, self._linear, self._slopes, self._decays = space, linear, slopes, decays
        self._plain, self._has_failed = plain, False
        self._is_free = np.array([~np.isin(np.arange(space.owned), x.fixed) for x in self.unknowns])
        matrix = shell_matrix(space.comm, self._is_free.size, self._product)
        self._outer = Refinement(matrix, self._precondition, monitors)

    def multiply(self, massed: Rows, c: float, diffused: Rows, out: Rows) -> None:
        self._linear.multiply(massed, c, diffused, out)

    def solve(self, left: LeftSide, rhs: Rows, out: Rows, rtol: float) -> Convergence:
        if self._has_failed:
            return self._plain().solve(left, rhs, out, rtol)
        self._linearise(left)
        try:
            solution, convergence = self._outer.solve(self._flat(rhs), rtol)
        except NotConvergedError:
            self._has_failed = True
            return self.solve(left, rhs, out, rtol)
        for row, values in zip(self._rows, self._unflat(solution)[self._rows], strict=True):
            out[row][:] += values
        return convergence

    def _linearise(self, left: LeftSide) -> None:
        assert left.state is not None and left.scales is not None
        self._left, self._shape = left, left.state.shape
        self._scales = left.scales[self._rows, None]
        diagonal = 1 + left.c * self._decays(left.t, left.state)
        self._diagonal = LeftSide(left.c, {row: diagonal[row] for row in self._rows})

    def _flat(self, vectors: Rows) -> np.ndarray:
        """As the KSP sees them: each field in its own scale, with zeros where it is fixed."""
        owned = np.array([vectors[row][: self._space.owned] for row in self._rows])
        return (owned * self._is_free / self._scales).ravel()

    def _unflat(self, flat: np.ndarray) -> np.ndarray:
        state = np.zeros(self._shape)
        state[self._rows, : self._space.owned] = flat.reshape(len(self._rows), -1) * self._scales
        return state

    def _product(self, x: np.ndarray, y: np.ndarray) -> None:
        (c, mass_scale, t, state, _), halo = self._left, self._space.halo
        direction, product = self._unflat(x), np.zeros(self._shape)
        for row in self._rows:
            halo.update(direction[row])
        massed = {row: mass_scale.get(row, 1) * direction[row] for row in self._rows}
        self.multiply(massed, c, direction, product)
        for slope in self._slopes:
            slope.add(product, -c, t, state, direction)
        for row in self._rows:
            halo.gather(product[row])
        y[:] = self._flat(product)

    def _precondition(self, residual: np.ndarray, _: float) -> tuple[np.ndarray, Convergence]:
        out = np.zeros(self._shape)
        convergence = self._linear.solve(self._diagonal, self._unflat(residual), out, _INNER_RTOL)
        return self._flat(out), convergence

    def check_options(self, left: LeftSide) -> None:
        self._linearise(left)
        self._outer.ksp.check_options()
