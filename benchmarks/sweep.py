"""Find each peer's fastest settings for each accuracy, and write them to settings.json.

`python benchmarks/sweep.py [SOLVER]...` takes about an hour for all. Runs are remembered in
.peers/, so that it can be interrupted.
"""

import json
import math
import sys

import peers
from solvers.problems import GAMMA, PROBLEMS

SETTINGS = peers.HERE / "settings.json"
LOG = peers.WORK / "sweep.jsonl"
# (problem, shape, error): the degrees, nodes along an axis and numbers of steps to try
BEAT = {
    ("spiral", "triangle", 1e-2): ((5, 6, 4, 7), (180, 190, 200, 210, 220), (800, 640, 500)),
    ("spiral", "quadrilateral", 1e-2): ((5, 6, 4), (150, 165, 180, 200), (800, 640)),
    ("spiral", "triangle", 1e-3): ((6, 7, 5), (250, 270, 290), (2000, 2400)),
    ("spiral", "quadrilateral", 1e-3): ((6, 5), (210, 235, 260), (2000, 2400)),
    ("pulse", "tetrahedron", 1e-2): ((4, 3, 5), (55, 60, 66), (100, 140)),
}


def measure(solver, problem, settings):
    """The error and the seconds; infinite past the time limit."""
    key = [solver, problem, settings]
    for entry in map(json.loads, LOG.read_text().splitlines() if LOG.exists() else ()):
        if entry[:3] == key:
            return entry[3:]
    u, seconds = peers.solve(*key) or (None, math.inf)
    error = math.inf if u is None or "only" in settings else peers.error(problem, u)
    with LOG.open("a") as log:
        print(json.dumps([*key, error, seconds]), file=log)
    print(*key, f"{error:.2e} in {seconds:.1f} s", flush=True)
    return error, seconds


def sweep_beat():
    for (problem, shape, target), (degrees, widths, step_counts) in BEAT.items():
        best, least, dimension = None, math.inf, PROBLEMS[problem].dimension
        for degree in degrees:
            first = {"shape": shape, "degree": degree, "cells": round(widths[0] / degree)}
            trial = first | {"steps": step_counts[0], "only": 8}
            solvers = (
                ("cholesky", "mumps", "icc", "jacobi") if dimension == 2 else ("icc", "jacobi")
            )
            cost, solver = min(
                (measure("fenicsx-beat", problem, trial | {"solver": name})[1], name)
                for name in solvers
            )
            for steps in step_counts:
                for cells in (round(width / degree) for width in widths):
                    work = (cells / first["cells"]) ** dimension * steps / step_counts[0]
                    if cost * work > 1.1 * least:
                        break
                    settings = first | {"cells": cells, "steps": steps, "solver": solver}
                    error, seconds = measure("fenicsx-beat", problem, settings)
                    if error <= target and seconds < least:
                        best, least = settings, seconds
                    if error <= target:
                        break
        yield problem, target, best


def sweep_differences(solver, stability, fractions):
    """Refine until 1e-2 is reached, or the time limit. Gives the finest grid that finished."""
    problem = PROBLEMS["spiral"]

    def settings(cells, fraction):
        longest = stability * (problem.length / cells) ** 2 / GAMMA
        return {"cells": cells, "steps": math.ceil(problem.end / (fraction * longest))}

    def projected(fraction):  # the error falls as h², and the time grows as h⁻⁴
        error, seconds = measure(solver, "spiral", settings(300, fraction))
        return seconds * error**2

    fraction, cells, finished = min(fractions, key=projected), 500, None
    while (result := measure(solver, "spiral", settings(cells, fraction)))[1] <= peers.TIME_LIMIT:
        finished, growth = settings(cells, fraction), 1.02 * math.sqrt(result[0] / 1e-2)
        if result[0] <= 1e-2 or result[1] * growth**4 > peers.TIME_LIMIT:
            break
        cells = math.ceil(cells * growth)
    yield "spiral", 1e-2, finished


def sweep_spectral():
    for problem, target, modes in (
        ("spiral", 1e-2, (96, 108, 120, 128, 144)),
        ("spiral", 1e-3, (144, 160, 180, 192)),
        ("pulse", 1e-2, (32, 36, 40, 48)),
    ):
        trials = [{"modes": n, "step": step} for n in modes for step in (2.0, 1.25, 1.0, 0.8)]
        results = [(*measure("spectral", problem, trial), trial) for trial in trials]
        yield problem, target, min((r for r in results if r[0] <= target), key=lambda r: r[1])[2]


SWEEPS = {
    "fenicsx-beat": sweep_beat,
    "spectral": sweep_spectral,
    "py-pde": lambda: sweep_differences("py-pde", 2.78 / 8, (0.95, 0.6)),
    "Finitewave": lambda: sweep_differences("Finitewave", 1 / 4, (0.95, 0.6, 0.3)),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SWEEPS:
        found = [
            {"problem": problem, "target": target, "settings": settings}
            for problem, target, settings in SWEEPS[name]()
            if settings
        ]
        known = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}
        SETTINGS.write_text(json.dumps(known | {name: found}, indent=1) + "\n")
