"""A parameter sweep with kinetics of your own, on a DOLFINx mesh of your own.

We measure the speed of the front of u_t = u_xx + u (1 − u²)(u² − a), as the rate at which the
excited area of a strip grows. The exact speed is (1 − 3a)/√3.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure

import fhn_dolfinx as fhn

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_rectangle(comm, [[0, 0], [80, 1]], [80, 1])
case = {
    "model": {"parameters": {"a": 0.1}},
    "fields": {"u": {"diffusion": 1, "reaction": "u*(1 - u^2)*(u^2 - a)", "initial": "x < 40"}},
    "time": {"end": 40},
}


def area(state):
    return comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(state["u"] * ufl.dx)))


def speed(a):
    # Parameters are not compiled in, so every run of the sweep uses the same kernels.
    simulation = fhn.Simulation(fhn.load_case(case, {"model.parameters.a": a}), mesh=mesh)
    late = [(state.t, area(state)) for state in simulation if state.t > 25]
    return np.polyfit(*np.transpose(late), 1)[0]


thresholds = np.linspace(0.05, 0.6, 2 if "--small" in sys.argv else 12)
speeds = [speed(a) for a in thresholds]
exact = (1 - 3 * thresholds) / 3**0.5
assert np.allclose(speeds, exact, atol=5e-3)

if comm.rank == 0:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="threshold a", ylabel="speed of the front")
    axes.plot(thresholds, speeds, "o", label="measured")
    axes.plot(thresholds, exact, "C0", label="exact")
    axes.legend()
    axes.grid(alpha=0.3)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/sweep.png")
