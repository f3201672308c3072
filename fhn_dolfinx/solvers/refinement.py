"""Iterative refinement: an inexact solve is repeated on what it has left of the residual."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..errors import NEGLIGIBLE, NotConvergedError
from .ksp import Action
from .solver import Convergence

type Solve = Callable[[np.ndarray, float], tuple[np.ndarray, Convergence]]  # of the rhs and rtol

_MOST_ROUNDS = 30  # GMRES's usual restart. Each keeps two vectors, and single precision needs three


def refined(
    comm: MPI.Comm, solve: Solve, multiply: Action, rhs: np.ndarray, rtol: float
) -> tuple[np.ndarray, Convergence]:
    """`multiply` is the exact product. As in GCR, the corrections are combined at their best."""

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return comm.allreduce(float(a @ b))

    solution, residual, iterations = np.zeros_like(rhs), rhs.copy(), 0
    first = last = math.sqrt(dot(rhs, rhs))
    earlier: list[tuple[np.ndarray, np.ndarray]] = []
    while len(earlier) < _MOST_ROUNDS:
        correction, convergence = solve(residual, rtol * first / last if last else rtol)
        correction, iterations = correction.copy(), iterations + convergence.iterations
        multiply(correction, image := np.empty_like(rhs))
        for old, old_image in earlier:
            share = dot(image, old_image)
            correction -= share * old
            image -= share * old_image
        size = max(math.sqrt(dot(image, image)), NEGLIGIBLE)
        earlier.append((correction := correction / size, image := image / size))
        share = dot(residual, image)
        solution += share * correction
        residual -= share * image
        if (last := math.sqrt(dot(residual, residual))) <= max(rtol * first, NEGLIGIBLE):
            return solution, Convergence(1, iterations, last and last / first)
    raise NotConvergedError(
        f"the linear solver leaves {last / first:.2g} of the residual. In solver.petsc, "
        'ksp_type = "preonly" needs pc_type = "lu". Set that, or remove ksp_type.'
    )
