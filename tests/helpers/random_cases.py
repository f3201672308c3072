"""Random cases, on which the two backends must agree.

`python random_cases.py SEED...` compares them on all ranks, and fails if any pair is too far apart.
"""

import random
import sys
import warnings

from mpi4py import MPI

import numpy as np
from support import MESHES

import fhn_dolfinx as fhn

CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
FILES = {"disk_with_hole.msh": 2, "square.msh": 2, "cube.msh": 3, "sphere.msh": 3}
# For each: u at rest, its height, a time in which it changes, and a parameter with another value.
KINETICS = {
    "fitzhugh-nagumo": (0, 1, 4, {"theta3": 0.2}),
    "aliev-panfilov": (0, 1, 1, {"a": 0.1}),
    "mitchell-schaeffer": (0, 1, 1, {"tau_close": 50}),
    "hodgkin-huxley": (-65, 30, 0.2, {"g_K": 20}),
    "ten-tusscher": (-85, 30, 0.1, {"g_Kr": 0.05}),
}


def ranks_of(seed):
    return random.Random(f"ranks {seed}").choice([1, 1, 1, 2, 2, 3])


def random_case(seed):
    dice = random.Random(seed)

    def sometimes(share=0.35):
        return dice.random() < share

    kinetics = dice.choice(list(KINETICS))
    rest, height, moment, parameter = KINETICS[kinetics]
    is_cell, gamma = height > 1, dice.choice([0.01, 0.1, 1]) / moment
    if sometimes(0.2):
        file = dice.choice(list(FILES))
        mesh, dimension = {"file": MESHES / file}, FILES[file]
        space = {"degree": dice.randint(1, 2)}
    else:
        shape = dice.choice(list(CELLS))
        dimension, is_simplex = CELLS[shape], shape[0] == "t"
        box = [[0] * dimension, [1, 0.7, 1.3][:dimension]]
        mesh = {"box": box, "cells": [12, 6, 3][dimension - 1], "cell_type": shape}
        if axes := [axis for axis in "xyz"[:dimension] if sometimes(0.2)]:
            mesh["periodic"] = axes
        space = {"degree": dice.randint(1, [6, 4, 2][dimension - 1])}
        if sometimes() and (space["degree"] == 1 or not is_simplex):
            space["collocation"] = "lobatto"
    if sometimes(0.1) and "periodic" not in mesh:
        space["gradient_penalty"] = 0.01

    u = {"diffusion": gamma, "initial": f"{rest} + {height}*0.8*cos(pi*x)^2*cos(y)"}
    case = {"mesh": mesh, "space": space, "model": {"kinetics": kinetics}, "fields": {"u": u}}
    if sometimes() and dimension > 1:
        u["diffusion"] = {"along": gamma, "across": f"{gamma}*(0.2 + 0.1*sin(y))"}
        mesh["fibres"] = [1, "x", 0.5][:dimension]
    if sometimes(0.2):
        u["source"] = f"{0.1 * height / moment}*sin(x + t/{moment})"
    if sometimes(0.2) and not is_cell:
        case["fields"]["v"] = {"diffusion": gamma / 3}
    if sometimes():
        case["region"] = [{"where": "x > 0.5", "parameters": parameter}]
        if sometimes():
            case["region"][0]["diffusion"] = {"u": gamma / 5}
    if sometimes():
        pulse = {"start": moment / 4, "duration": moment / 4, "amplitude": 0.5 * height / moment}
        case["stimulus"] = [{"where": "x < 0.4", **pulse}]
    if "x" not in mesh.get("periodic", ()) and "sphere" not in str(mesh.get("file")):
        conditions = {
            "robin": 2,
            "flux": dice.choice([gamma * height, f"{gamma * height}*sin(t/{moment})"]),
            "value": f"({u['initial']})*exp(-t/{10 * moment})",
        }
        places = zip(("x < 0.1", "x > 0.9"), dice.sample(list(conditions), 2), strict=True)
        case["boundary"] = [
            {"where": where, kind: {"u": conditions[kind]}} for where, kind in places if sometimes()
        ]

    case["time"] = time = {"end": moment}
    steps = dice.choice([{"step": moment / 24}, {"intervals": 16}])
    scheme = dice.choice(
        ["adaptive"] * 3 + ["bdf"] * 2 + ["stabilised", "leapfrog"] * (not is_cell)
    )
    if scheme == "adaptive":
        time["tolerance"] = dice.choice([1e-3, 1e-4, 1e-5])
    elif scheme == "leapfrog":  # it needs a slow diffusion
        time |= steps | {"method": scheme}
        case["fields"] = {"u": u | {"diffusion": 1e-4 / moment}}
        case.pop("region", None)
        case["boundary"] = [entry for entry in case.get("boundary", ()) if "flux" not in entry]
    else:
        time |= (
            steps | {"method": scheme} | ({"order": dice.randint(1, 5)} if scheme == "bdf" else {})
        )
    if not is_cell and scheme != "leapfrog" and sometimes(0.5):
        time["reaction"] = dice.choice(["explicit", "implicit"])
    if not is_cell and time.get("reaction") != "implicit" and sometimes():
        space["reaction"] = "quadrature"
    if sometimes():
        case["solver"] = {"tolerance": dice.choice([1e-3, 1e-5])}
    return case


def distances(case):
    """Between the backends' last states: for each field, in tolerances of its size."""
    ends, sizes = [], 0
    for backend in ("forms", "kernels"):
        problem = fhn.Simulation(fhn.load_case(case, {"solver.backend": backend}))._problem
        for step in problem.steps():
            sizes = np.maximum(sizes, problem.system.norms.peaks(step.state))
        ends.append(problem.state)
    tolerance = problem.settings.tolerance or problem.settings.solver_tolerance
    sizes = np.maximum(sizes, [unknown.scale for unknown in problem.system.unknowns])
    return problem.system.norms.peaks(ends[0] - ends[1]) / (tolerance * sizes)


def worst(case, apart):
    """In short adaptive steps, the tolerance of a cell model's gates is ten times the voltage's."""
    has_gates = KINETICS[case["model"]["kinetics"]][1] > 1 and "tolerance" in case["time"]
    return max(apart[0], apart[1:].max() / (10 if has_gates else 1))


def distance(case):
    return worst(case, distances(case))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fhn.CaseWarning)
    found = {}
    for seed in map(int, sys.argv[1:]):
        found[seed] = distance(random_case(seed))
        if MPI.COMM_WORLD.rank == 0:
            print(f"seed {seed}: {found[seed]:.2g} tolerances", flush=True)
    sys.exit(not max(found.values()) <= 2)
