"""fenicsx-beat: Strang splitting of Crank–Nicolson diffusion and RK4 kinetics."""

import time

from mpi4py import MPI

import beat
import dolfinx
import numpy as np
from problems import GAMMA, rates, serve

SOLVERS = {
    "cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    **{
        name: {"ksp_type": "cg", "pc_type": name, "ksp_initial_guess_nonzero": 1, "ksp_rtol": 1e-5}
        for name in ("jacobi", "icc")
    },
}


def runge_kutta(states, t, parameters, dt):
    u, v = states
    a = rates(u, v)
    b = rates(u + dt / 2 * a[0], v + dt / 2 * a[1])
    c = rates(u + dt / 2 * b[0], v + dt / 2 * b[1])
    d = rates(u + dt * c[0], v + dt * c[1])
    for row, (k1, k2, k3, k4) in zip(states, zip(a, b, c, d, strict=True), strict=True):
        row += dt / 6 * (k1 + 2 * (k2 + k3) + k4)
    return states


def sampler(function, points):
    mesh = function.function_space.mesh
    boxes = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
    candidates = dolfinx.geometry.compute_collisions_points(boxes, points)
    hits = dolfinx.geometry.compute_colliding_cells(mesh, candidates, points)
    cells = hits.array[hits.offsets[:-1]]
    return lambda: function.eval(points, cells).ravel()


def solve(problem, shape, degree, cells, steps, solver, only=None):
    """With `only`, take that many steps and estimate the time of all."""
    create = dolfinx.mesh.create_rectangle if problem.dimension == 2 else dolfinx.mesh.create_box
    corners = [[0.0] * problem.dimension, [problem.length] * problem.dimension]
    mesh = create(MPI.COMM_SELF, corners, [cells] * problem.dimension, dolfinx.mesh.to_type(shape))
    step = problem.end / steps
    settings = {
        "degree": degree,
        "default_timestep": step,
        "petsc_options": SOLVERS[solver],
        "jit_options": {"cffi_extra_compile_args": ["-O3", "-march=native"]},
    }
    # Made before the clock starts, so that its compilation and first assembly are free.
    pde = beat.MonodomainModel(dolfinx.fem.Constant(mesh, 0.0), mesh, GAMMA, params=settings)
    states = np.array(problem.initial(*pde.V.tabulate_dof_coordinates().T))
    ode = beat.odesolver.DolfinODESolver(
        dolfinx.fem.Function(pde.V), pde.state, states, np.zeros(1), runge_kutta, num_states=2
    )
    splitting = beat.MonodomainSplittingSolver(pde, ode, theta=0.5)
    clock = [time.perf_counter()]
    for index in range(only or steps):
        splitting.step((index * step, (index + 1) * step))
        clock.append(time.perf_counter())
    seconds = clock[-1] - clock[0] + (steps - (only or steps)) * np.median(np.diff(clock))
    return sampler(pde.state, problem.sample_points()[: 1 if only else None])(), seconds


if __name__ == "__main__":
    serve(solve)
