"""Finitewave: finite differences and Euler steps. Its Barkley model gets our kinetics."""

import time

import finitewave
import numba
import numpy as np
from finitewave.cpuwave.model import barkley
from problems import EPSILON, GAMMA, THETA1, THETA2, THETA3, serve


@numba.njit
def rate_of_u(u, v, a, b, eps):
    return u * (1 - u) * (u - THETA3) - v


@numba.njit
def rate_of_v(v, u):
    return EPSILON * (THETA1 * u - THETA2 * v)


def solve(problem, cells, steps):
    barkley.jit_ops.update(calc_rhs=rate_of_u, calc_dv=rate_of_v)
    model, inner = finitewave.Barkley(), (slice(1, -1),) * problem.dimension
    model.cardiac_tissue = finitewave.CardiacTissue([cells + 2] * problem.dimension)  # with a rim
    model.dt, model.dr = problem.end / steps, problem.length / cells
    model.D_model, model.prog_bar, model.t_max = GAMMA, False, model.dt
    model.run()  # compiles
    model.u[inner], model.v[inner] = problem.initial(*problem.grid(problem.centres(cells)))
    model.t, model.step, model.t_max = 0.0, 0, problem.end - model.dt / 2
    began = time.perf_counter()
    model.run(initialize=False)
    seconds = time.perf_counter() - began
    return problem.sample_cell_values(np.array(model.u[inner])), seconds


if __name__ == "__main__":
    serve(solve)
