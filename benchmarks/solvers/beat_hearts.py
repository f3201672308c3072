"""fenicsx-beat on the hearts: Strang splitting of Crank–Nicolson and compiled midpoint kinetics."""

import time

from mpi4py import MPI

import h5py  # noqa: F401  # before DOLFINx, whose HDF5 would break it

# isort: split
import basix.ufl
import beat
import dolfinx
import dolfinx.fem.petsc
import numba
import numpy as np
import ufl
from problems import serve
from scipy.spatial import KDTree
from with_beat import SOLVERS, sampler


@numba.njit(fastmath=True)
def midpoint(states, stimulus, strength, dt):
    """Mitchell and Schaeffer's kinetics."""
    for node in range(states.shape[1]):
        u, v = middle_u, middle_v = states[0, node], states[1, node]
        for share in (0.5, 1.0):
            du = middle_v * middle_u**2 * (1 - middle_u) / 0.3 - middle_u / 6
            dv = (1 - middle_v) / 120 if middle_u < 0.13 else -middle_v / 150
            middle_u, middle_v = (
                u + share * dt * (du + strength * stimulus[node]),
                v + share * dt * dv,
            )
        states[0, node], states[1, node] = middle_u, middle_v


def tissue(problem):
    points, cells, fibres = problem.mesh()
    shape = {3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    if shape == "triangle":
        normals = np.cross(*(points[cells[:, i]] - points[cells[:, 0]] for i in (1, 2)))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        fibres = fibres - normals * (fibres * normals).sum(axis=1, keepdims=True)
    fibres = fibres / np.linalg.norm(fibres, axis=1, keepdims=True)
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(3,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, points, None, None)
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, (3,))))
    f.x.array[:] = fibres[mesh.topology.original_cell_index].ravel()
    along, across = problem.diffusion
    return mesh, across * ufl.Identity(3) + (along - across) * ufl.outer(f, f)


def stimulus_at_nodes(problem, space):
    """Projected, so that it has its true amount on any mesh."""
    inside = ufl.conditional(problem.is_stimulated(ufl.SpatialCoordinate(space.mesh)[2]), 1, 0)
    w, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    load = problem.amplitude * inside * z * ufl.dx(degree=10)
    projection = dolfinx.fem.petsc.LinearProblem(
        w * z * ufl.dx, load, petsc_options_prefix="stimulus", petsc_options=options
    )
    return projection.solve().x.array.copy()


def solve(problem, degree, step, solver, only=None):
    """Until all probes are active, or for `only` steps. The beat's time is projected from those."""
    mesh, tensor = tissue(problem)
    settings = {
        "degree": degree,
        "default_timestep": step,
        "petsc_options": SOLVERS[solver],
        "jit_options": {"cffi_extra_compile_args": ["-O3", "-march=native"]},
    }
    pde = beat.MonodomainModel(dolfinx.fem.Constant(mesh, 0.0), mesh, tensor, params=settings)
    stimulus, elapsed = stimulus_at_nodes(problem, pde.V), [0.0]

    def kinetics(states, t, parameters, dt):
        midpoint(states, stimulus, min(max((problem.duration - elapsed[0]) / dt, 0.0), 1.0), dt)
        elapsed[0] += dt
        return states

    ode = beat.odesolver.DolfinODESolver(
        dolfinx.fem.Function(pde.V), pde.state, np.array([0.0, 1.0]), np.zeros(1), kinetics, 2
    )
    splitting = beat.MonodomainSplittingSolver(pde, ode, theta=0.5)
    if mesh.topology.dim == 3:
        sample = sampler(pde.state, problem.sample_points())
    else:  # its probes are nodes
        nodes = KDTree(pde.V.tabulate_dof_coordinates()).query(problem.sample_points())[1]
        sample = lambda: pde.state.x.array[nodes]  # noqa: E731
    traces, seconds = [sample() - 0.5], []
    while len(seconds) < (only or problem.end / step) and not np.max(traces, axis=0).min() > 0:
        began, t = time.perf_counter(), len(seconds) * step
        splitting.step((t, t + step))
        seconds.append(time.perf_counter() - began)
        traces.append(sample() - 0.5)
    return problem.activations(traces, step), np.median(seconds) * problem.end / step


if __name__ == "__main__":
    serve(solve)
