"""A program for the first release. It uses every public name, and checks exact solutions."""

import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import fhn_dolfinx as fhn

case = fhn.load_case(source="front", overrides={"time.end": 2, "output.activation": None})
assert isinstance(case, fhn.Case) and case.time.end == 2 and case.space.degree == 4
assert fhn.load_case(case.as_dict()).as_dict() == case.as_dict()

result = fhn.run(case=case, out="a", overwrite=True, restart=False, comm=None, progress=False)
assert isinstance(result, fhn.Result) and isinstance(result.state, fhn.State)
assert (result.folder, result.status, result.time) == (Path("a"), "finished", 2)
assert (result.steps, result.unknowns) == (40, 482) and result.errors["u"] < 1e-4
assert {"setup", "stepping", "output"} <= result.seconds.keys()
assert fhn.run(fhn.load_case(case, {"time.end": 3}), "a", restart=True).steps == 60
assert Path("a/report.html") in fhn.plot(folder="a")

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
heat = {"fields": {"u": {"diffusion": 1, "reaction": 0, "initial": "cos(pi*x)"}}}
simulation = fhn.Simulation(case=heat | {"time": {"end": 0.1}}, mesh=mesh, comm=MPI.COMM_WORLD)
assert simulation.mesh is mesh and simulation.case.time.method == "bdf"
for state in simulation:
    x = state["u"].function_space.tabulate_dof_coordinates()[:, 0]
    exact = np.exp(-(np.pi**2) * state.t) * np.cos(np.pi * x)
    assert np.abs(state["u"].x.array - exact).max() < 3e-3

try:
    fhn.load_case("front", {"time.end": -1})
    raise AssertionError
except fhn.InputError:
    pass
try:
    unstable = {"mesh.cells": 8, "time.method": "leapfrog", "time.allow_unstable": True}
    list(fhn.Simulation(fhn.load_case("example1", unstable)))
    raise AssertionError
except fhn.RunError:
    pass
with warnings.catch_warnings(record=True, action="always") as caught:
    fhn.load_case("front", {"mesh.fibres": [1]})
assert caught[0].category is fhn.CaseWarning
