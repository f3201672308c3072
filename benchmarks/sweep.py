"""Find each peer's fastest settings for each accuracy, and write them to settings.json.

`python benchmarks/sweep.py [SOLVER]...` takes about two hours for all. Runs are remembered in
.peers/, so that it can be interrupted.
"""

import json
import math
import sys

import numpy as np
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


# On the sheet: the degrees, each with the spacings of its nodes along the fibres.
SHEET = {
    2: (0.2, 0.15, 0.125),
    4: (0.2, 0.17, 0.155, 0.14),
    3: (0.2, 0.15),
    1: (0.15, 0.1),
    6: (0.19, 0.17),
}
SHEET_STEPS = (0.05, 0.04, 0.032, 0.025, 0.02, 0.016, 0.0125, 0.01, 0.008, 0.00625, 0.005, 0.004)


def measure(solver, problem, settings):
    """The error and the seconds; infinite past the time limit."""
    return answer(solver, problem, settings)[:2]


def answer(solver, problem, settings):
    """With the activation times, if the problem asks for those."""
    key = [solver, problem, settings]
    for entry in map(json.loads, LOG.read_text().splitlines() if LOG.exists() else ()):
        if entry[:3] == key:
            return entry[3:]
    u, seconds = peers.solve(*key, limit=3600) or (None, math.inf)
    error = math.inf if u is None or "only" in settings else peers.error(problem, u)
    with LOG.open("a") as log:
        times = u.tolist() if u is not None and len(u) < 100 else None
        print(json.dumps([*key, error, seconds, times]), file=log)
    print(*key, f"{error:.2e} in {seconds:.1f} s", flush=True)
    return error, seconds, times


def sweep_sheet():
    """Its error in time is of first order, so two long steps tell which shorter ones can do.

    That error slows the wave and the mesh's speeds it up. The sweep lets them cancel.
    """
    true, best, least = np.array(PROBLEMS["sheet"].reference), None, math.inf
    for theta, degrees in ((1.0, SHEET), (0.5, (2, 4))):
        for degree, spacing in ((m, spacing) for m in degrees for spacing in SHEET[m]):
            base = {"shape": "triangle", "degree": degree, "spacing": spacing, "theta": theta}
            base |= {"solver": "cholesky", "scheme": "hybrid_rush_larsen"}
            long, short = (answer("fenicsx-beat", "sheet", base | {"step": x}) for x in (0.1, 0.05))
            slope = (np.array(long[2]) - short[2]) / 0.05
            anchor, times = 0.05, np.array(short[2])
            for step in SHEET_STEPS:
                expected = np.abs(times + slope * (step - anchor) - true).max() / true.max()
                if expected < 1.3e-2 and short[1] * 0.05 / step < least:
                    error, seconds, found = answer("fenicsx-beat", "sheet", base | {"step": step})
                    if step < anchor:
                        slope = (times - found) / (anchor - step)
                    anchor, times = step, np.array(found)
                    if error <= 1e-2 and seconds < least:
                        best, least = base | {"step": step}, seconds
    yield "sheet", 1e-2, best


def sweep_heart(problem, targets, degrees, steps):
    """For each degree, its quickest solver and its longest step that reaches each target."""
    best = dict.fromkeys(targets, (math.inf, None, None))
    solvers = ("cholesky", "mumps", "icc") if problem == "atrium" else ("icc", "jacobi")
    for degree in degrees:
        trial = {"degree": degree, "step": steps[2], "only": 12}
        cost, solver = min(
            (measure("fenicsx-beat", problem, trial | {"solver": name})[1], name)
            for name in solvers
        )
        last = math.inf
        for step in steps:
            if cost * steps[2] / step > 1.1 * best[min(targets)][0]:
                break
            settings = {"degree": degree, "step": step, "solver": solver}
            _, seconds, times = answer("fenicsx-beat", problem, settings)
            error = peers.error(problem, np.array(times))
            for target in targets:
                if error <= target and seconds < best[target][0]:
                    best[target] = seconds, settings, error
            if error <= min(targets) or (math.isfinite(error) and error > 0.9 * last):
                break  # the mesh's own error is what is left
            last = error
    for target, (_, settings, _) in best.items():
        yield problem, target, settings


def sweep_hearts():
    peers.make_ventricle()
    yield from sweep_heart("ventricle", [1e-2], (2, 1), (1.4, 1.25, 1.125, 1.0, 0.8))
    steps = (1.25, 1.0, 0.8, 0.64, 0.5, 0.4, 0.32, 0.25, 0.2)
    yield from sweep_heart("atrium", [1e-2, 2e-3], (2, 3, 4, 1), steps)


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


def sweep_finitewave_sheet():
    """Its error falls as h², and would reach 1 % only after some twenty minutes."""
    yield "sheet", 1e-2, {"spacing": 0.2, "step": 0.02}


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
    "fenicsx-beat": lambda: (*sweep_hearts(), *sweep_beat(), *sweep_sheet()),
    "spectral": sweep_spectral,
    "py-pde": lambda: sweep_differences("py-pde", 2.78 / 8, (0.95, 0.6)),
    "Finitewave": lambda: (
        *sweep_differences("Finitewave", 1 / 4, (0.95, 0.6, 0.3)),
        *sweep_finitewave_sheet(),
    ),
}


def entry(name, problem, target, settings):
    """The benchmark projects the time of fenicsx-beat's long runs from their first steps."""
    found = {"problem": problem, "target": target, "settings": settings}
    error, seconds = measure(name, problem, settings)
    if name == "fenicsx-beat" and (seconds > 20 or problem == "atrium"):
        found["projected"] = {"only": 12 if seconds > 60 else 60, "error": error}
    return found


if __name__ == "__main__":
    for name in sys.argv[1:] or SWEEPS:
        found = [
            entry(name, problem, target, settings)
            for problem, target, settings in SWEEPS[name]()
            if settings
        ]
        known = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}
        SETTINGS.write_text(json.dumps(known | {name: found}, indent=1) + "\n")
