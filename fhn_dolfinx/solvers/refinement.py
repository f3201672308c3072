"""Iterative refinement: an inexact solve is repeated on what it has left of the residual."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..errors import NEGLIGIBLE, NotConvergedError
from .ksp import Action
from .solver import Convergence

type Solve = Callable[[np.ndarray, float], tuple[np.ndarray, Convergence]]  # of the rhs and rtol

_TRANSIENT = 64  # the residual may grow so much before it falls, where one field drives another


def refined(
    comm: MPI.Comm, solve: Solve, multiply: Action, rhs: np.ndarray, rtol: float
) -> tuple[np.ndarray, Convergence]:
    """`multiply` is the exact product. On average, each round must halve the residual."""

    def norm(vector: np.ndarray) -> float:
        return comm.allreduce(float(vector @ vector)) ** (1 / 2)

    solution, residual, product = np.zeros_like(rhs), rhs.copy(), np.empty_like(rhs)
    first = last = norm(rhs)
    iterations, bound = 0, _TRANSIENT * first
    while True:
        correction, convergence = solve(residual, rtol * first / last if last else rtol)
        multiply(correction, product)
        solution += correction
        residual -= product
        last, bound, iterations = norm(residual), bound / 2, iterations + convergence.iterations
        if last <= max(rtol * first, NEGLIGIBLE):
            return solution, Convergence(1, iterations, last and last / first)
        if not last < bound:
            raise NotConvergedError(
                f"the linear solver leaves {last / first:.2g} of the residual. In solver.petsc, "
                'ksp_type = "preonly" needs pc_type = "lu", or "cholesky" if the matrix is '
                "symmetric. It is not with a diagonal or an implicit reaction."
            )
