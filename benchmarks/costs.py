"""How the solver's own costs behave. `python benchmarks/costs.py [PART]...`; default: all parts.

Every figure is a ratio within this run, or a size.
"""

import compileall
import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import peers
import product
import psutil

TRIANGLES = product.CASES / "triangles-1e-2.toml"
QUIET = {"output.pictures": False, "output.every": 1e9}


def best(*runs, rounds=5):
    """The least value of each function, called in turns."""
    return np.min([[run() for run in runs] for _ in range(rounds)], axis=0)


def in_process(case, changes):
    """Seconds of each step, and this process's memory after each."""
    import fhn_dolfinx as fhn

    simulation, process = fhn.Simulation(fhn.load_case(case, changes)), psutil.Process()
    marks = [(time.perf_counter(), process.memory_info().rss) for _ in simulation._problem.steps()]
    seconds, memory = np.transpose(marks)
    return simulation, np.diff(seconds), memory


def watched(case, changes, out=None):
    """Run the command. Returns its record, its peak memory, and its memory as it ran."""
    with tempfile.TemporaryDirectory() as scratch:
        out = out or scratch
        process = psutil.Popen(product.command(case, out, changes), stdout=subprocess.DEVNULL)
        peak, trace = 0, []
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()
            peak = max(peak, 1024 * int(status[0]) if status else 0)
            if (record := Path(out, "run.json")).exists() and status:
                trace.append((json.loads(record.read_text())["steps"], process.memory_info().rss))
            time.sleep(0.05)
        return json.loads(record.read_text()), peak, np.array(trace)


def unstructured():
    def cost(changes):
        record = product.run(TRIANGLES, QUIET | changes)
        solver = record["solver"]
        return record["seconds"]["stepping"] / record["unknowns"], solver["iterations"] / solver[
            "solves"
        ]

    mesh = {
        "mesh.file": str(peers.HERE.parent / "meshes/square.msh"),
        "mesh.scale": 2.5,
        "mesh.refine": 2,
    }
    regular, irregular = best(lambda: cost({"mesh.cells": 36}), lambda: cost(mesh))
    print(f"time for each unknown, unstructured against regular: {irregular[0] / regular[0]:.2f} ×")
    print(f"iterations a solve: {irregular[1]:.1f} against {regular[1]:.1f}")


def scaling():
    """Linear tetrahedra stop at 2e6 nodes: DOLFINx needs over 20 GB to make a mesh with 1e7."""
    for dimension, degree, most in ((2, 1, 1e7), (2, 2, 1e7), (3, 1, 2e6), (3, 2, 1e7)):
        rows = []
        for wanted in (1e5, most):
            count = round(wanted ** (1 / dimension) / degree)
            changes = QUIET | {"space.degree": degree, "time.step": 0.4, "time.order": 3}
            changes |= {"mesh.box": [[0] * dimension, [0.01 * degree * count] * dimension]}
            changes |= {"mesh.cells": count, "fields.u.initial": "sin(9*x)^2 * cos(7*y + 5*z)^2"}
            script = f"import costs; print(*costs.costs_of_a_node({changes | {'time.end': 5.2}}))"
            output = subprocess.check_output([sys.executable, "-c", script], cwd=peers.HERE)
            nodes, set_up, step, peak = map(float, output.split())
            rows.append((1e6 * set_up, 1e9 * step, peak / 1e3))
            print(f"{dimension}D, degree {degree}, {nodes:,.0f} nodes, for each: set-up "
                  "{:.1f} µs, a step {:.0f} ns, memory {:.2f} kB".format(*rows[-1]))  # fmt: skip
        print("  they grow", ", ".join(f"{x:.2f} ×" for x in np.divide(*rows[::-1])), flush=True)


def costs_of_a_node(changes):
    """Beyond those of the same case on a few cells, which has imported and compiled all."""
    import fhn_dolfinx as fhn

    in_process(TRIANGLES, changes | {"mesh.cells": 4, "mesh.scale": 4 / changes["mesh.cells"]})
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    problem = fhn.Simulation(fhn.load_case(TRIANGLES, changes))._problem
    set_up, nodes = time.perf_counter() - began, problem.space.size
    step = np.median(np.diff([time.perf_counter() for _ in problem.steps()])[4:])
    peak = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    return nodes, set_up / nodes, step / nodes, peak / nodes


def iterations():
    for cells in (25, 50, 100, 200, 300):
        changes = QUIET | {
            "mesh.cells": cells,
            "time.end": 0.06,
            "time.step": 0.02,
            "time.method": "bdf",
        }
        simulation = in_process("example1", changes | {"time.order": 1})[0]
        work = simulation._problem.system.convergence
        print(
            f"example1 on {cells}² squares: {work.iterations / work.solves:.1f} iterations a solve"
        )


def memory():
    changes = {
        "mesh.cells": 16,
        "time.step": 0.02,
        "time.method": "bdf",
        "output.activation": 0.5,
        "output.pictures": False,
    }
    _, _, trace = watched("spiral", changes)
    early, late = (np.median(trace[abs(trace[:, 0] - n) < 1500, 1]) for n in (3000, 18000))
    print(f"memory near step 18,000 against step 3,000: {late / early:.3f} ×")


def start():
    def wait():
        with tempfile.TemporaryDirectory() as out:
            began = time.perf_counter()
            with subprocess.Popen(product.command("front", out, QUIET), stdout=subprocess.DEVNULL):
                while not Path(out, "steps.csv").exists():  # made just before the first step
                    time.sleep(0.005)
                return time.perf_counter() - began

    print(f"from the command to the first step of `front`: {best(wait)[0]:.1f} s")


def phases():
    """Of whole commands with their pictures. The first round fills the cache."""
    names = ("setup", "stepping", "planning", "output", "pictures")
    compileall.compile_dir(peers.HERE.parent / "fhn_dolfinx", quiet=1)  # as an installation does

    def seconds(case):
        record = product.run(case, {"accuracy": 1e-2, "verify": False, "output.pictures": True})
        return record["wall"], *(record["seconds"][name] for name in names)

    for name in ("atrium", "sheet"):
        if Path(case := product.case_file(name)).exists():
            wall, *parts = min(seconds(case) for _ in range(4))
            shares = ", ".join(f"{n} {x / wall:.0%}" for n, x in zip(names, parts, strict=True))
            print(f"the {name}'s command, {wall:.1f} s: {shares}. Stepping includes planning")


def measurements():
    def wall(changes):
        seconds = product.run("spiral", changes)["seconds"]
        return seconds["stepping"] + seconds["output"]

    every = {"output.activation": 0.5, "output.tips.u": 0.5, "output.tips.v": 0.05}
    every["output.electrodes"] = [[1, 1, 0.5], [2, 2, 0.5]]
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        np.savetxt(file.name, np.random.default_rng(0).uniform(0, 2.5, (10_000, 2)), delimiter=",")
        many = {"output.probes": file.name, "output.probe_every": 8}
        plain, measured, probed = best(*(lambda x=x: wall(x) for x in ({}, every, many)), rounds=4)
    print(f"the spiral with every measurement: {measured / plain:.2f} ×")
    print(f"the spiral with 10,000 probes at each frame: {probed / plain:.2f} ×")


def data():
    """The spiral's step, in turns within one process: the least of twelve medians."""
    import fhn_dolfinx as fhn

    noise = {"noise": {"seed": 1, "length": 0.2}}
    picture = {"picture": np.random.default_rng(0).random((40, 40))}
    variants = {
        "periodic": {"mesh.periodic": ["x", "y"]},
        "a parameter from noise": {"data": noise, "model.parameters.theta3": "0.1 + 0.01*noise"},
        "diffusion from an array": {
            "data": picture,
            "fields.u.diffusion": "1e-4*(0.9 + picture/5)",
        },
        "a scar from noise": {
            "data": noise,
            "region": [{"where": "noise > 1", "diffusion": {"u": 1e-5}}],
        },
    }

    def step(problem):
        marks = [time.perf_counter() for _ in itertools.islice(problem.steps(), 25)]
        return np.median(np.diff(marks))

    for case in (TRIANGLES, product.CASES / "quadrilaterals-1e-3.toml"):
        cases = [fhn.load_case(case, changes) for changes in ({}, *variants.values())]
        problems = [fhn.Simulation(own)._problem for own in cases]
        plain, *others = best(*(lambda x=x: step(x) for x in problems), rounds=12)
        ratios = (f"{name} {x / plain:.2f} ×" for name, x in zip(variants, others, strict=True))
        print(f"a step of {case.stem}:", ", ".join(ratios))


def profile():
    import fhn_dolfinx as fhn
    from fhn_dolfinx.kernels.cell_operator import CellOperator
    from fhn_dolfinx.kernels.kinetics import CompiledKinetics
    from fhn_dolfinx.solvers.fused import FusedSolver
    from fhn_dolfinx.stepping.control.error_norm import ErrorNorm

    problem = fhn.Simulation("spiral")._problem
    parts = {
        "solves": (FusedSolver, "solve"),
        "products with M and K": (CellOperator, "apply"),
        "kinetics": (CompiledKinetics, "correct"),
        "estimates of the error": (ErrorNorm, "error"),
    }
    spent = dict.fromkeys(parts, 0.0)

    def timed(name, function):
        def call(*arguments):
            began = time.perf_counter()
            result = function(*arguments)
            spent[name] += time.perf_counter() - began
            return result

        return call

    with ExitStack() as stack:
        for name, (owner, method) in parts.items():
            stack.enter_context(patch.object(owner, method, timed(name, getattr(owner, method))))
        for _ in problem.steps():
            pass
    spent["planning"] = problem.clock.seconds["planning"]
    total = problem.clock.seconds["stepping"] + spent["planning"]
    spent["all else"] = total - sum(spent.values())
    print("the spiral's stepping:", ", ".join(f"{k} {x / total:.1%}" for k, x in spent.items()))


def long_formulas():
    """A stimulus in many discs. The run is a process of its own, so that its peak is its own."""
    centres = np.random.default_rng(0).uniform(2, 38, (450, 2))
    changes = QUIET | {"mesh.box": [[0, 0], [40, 40]], "mesh.cells": 30, "space.degree": 4}
    changes |= {"mesh.cell_type": "quadrilateral", "space.collocation": "lobatto"}
    changes |= {"fields.u.diffusion": 0.1, "time.end": 2}
    for count in (1, len(centres)):
        discs = [f"(x - {x:.2f})^2 + (y - {y:.2f})^2 < 1" for x, y in centres[:count]]
        with tempfile.TemporaryDirectory() as scratch:
            pulse = f"[[stimulus]]\nwhere = {json.dumps(discs)}\nduration = 1\namplitude = 0.5\n"
            (case := Path(scratch, "discs.toml")).write_text(pulse)
            peak = watched(case, changes)[1]
        print(f"peak memory with a stimulus in {count} discs: {peak / 1e9:.2f} GB")


def many_fields():
    """A ring of diffusing fields, each of which feeds the next."""
    import fhn_dolfinx as fhn

    def planning(count):
        fields = {
            f"f{i}": {
                "diffusion": 0.1,
                "reaction": f"f{(i - 1) % count} - f{i} - 0.1*f{i}^3",
                "initial": 0 if i else "exp(-x)",
            }
            for i in range(count)
        }
        case = {"mesh": {"box": [[0], [10]], "cells": 20}, "fields": fields, "time": {"end": 2}}
        case["space"] = {"degree": 4, "collocation": "lobatto"}
        return fhn.Simulation(case)._problem.clock.seconds["planning"]

    with patch("fhn_dolfinx.process.cache._CODE", str(time.time())):  # as for a new model
        few, many = planning(25), planning(256)
    print(f"planning 256 fields against 25: {many / few:.1f} × ({many:.2f} s and {few:.2f} s)")


PARTS = (profile, unstructured, measurements, data, start, phases, memory, scaling, iterations)
PARTS += (long_formulas, many_fields)

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
