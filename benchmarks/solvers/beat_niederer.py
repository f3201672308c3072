"""fenicsx-beat on the Niederer problems: Crank–Nicolson, split from a Rush–Larsen step."""

import time

from mpi4py import MPI

import h5py  # noqa: F401  # before DOLFINx, whose HDF5 would break it

# isort: split
import beat
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from gotranx_cell import compiled
from problems import serve
from with_beat import SOLVERS, sampler


def stimulus_at_nodes(problem, space):
    """Projected, so that it has its true amount on any mesh."""
    x = ufl.SpatialCoordinate(space.mesh)
    inside = np.prod([ufl.conditional(x[axis] < problem.corner, 1, 0) for axis in range(len(x))])
    w, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    options = {"petsc_options_prefix": "stimulus", "petsc_options": {"ksp_type": "cg"}}
    load = problem.amplitude * inside * z * ufl.dx(degree=14)
    return dolfinx.fem.petsc.LinearProblem(w * z * ufl.dx, load, **options).solve().x.array.copy()


def solve(problem, shape, degree, spacing, step, solver, scheme, theta=1.0, only=None):
    """`spacing` is that of the nodes along the fibres. With `only`, estimate from so many steps."""
    spacings = spacing * np.sqrt(np.array(problem.diffusion) / problem.diffusion[0])
    cells = np.rint(np.array(problem.size) / (degree * spacings)).astype(int).tolist()
    create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
    corners = [[0.0] * len(cells), list(problem.size)]
    mesh = create(MPI.COMM_SELF, corners, cells, dolfinx.mesh.to_type(shape))
    settings = {
        "degree": degree,
        "default_timestep": step,
        "petsc_options": SOLVERS[solver],
        "jit_options": {"cffi_extra_compile_args": ["-O3", "-march=native"]},
    }
    tensor = ufl.as_matrix(np.diag(problem.diffusion).tolist())
    pde = beat.MonodomainModel(dolfinx.fem.Constant(mesh, 0.0), mesh, tensor, params=settings)
    (cell_step, first, row), stimulus = compiled(scheme), stimulus_at_nodes(problem, pde.V)

    def stimulated(states, t, parameters, dt):
        cell_step(states, t, parameters, dt)
        if t < problem.duration:
            states[row] += min(dt, problem.duration - t) * stimulus
        return states

    ode = beat.odesolver.DolfinODESolver(
        dolfinx.fem.Function(pde.V), pde.state, first, np.zeros(1), stimulated, len(first), row
    )
    splitting = beat.MonodomainSplittingSolver(pde, ode, theta=theta)
    sample, steps = sampler(pde.state, problem.sample_points()), round(problem.end / step)
    traces, seconds = [sample()], []
    while len(seconds) < (only or steps) or not (only or problem.is_over(traces, step)):
        began, t = time.perf_counter(), len(seconds) * step
        splitting.step((t, t + step))
        seconds.append(time.perf_counter() - began)
        traces.append(sample())
    return problem.activations(traces, step), steps * (np.median if only else np.mean)(seconds)


if __name__ == "__main__":
    serve(solve)
