"""What `speed` delivers on coarse, unstructured cells, with ten Tusscher's cells.

`python benchmarks/speeds.py [PART]...` needs Gmsh. Default: all parts.
"""

import json
import sys
import tempfile
from pathlib import Path

import gmsh
import numpy as np
import peers
from solvers.problems import PROBLEMS

import fhn_dolfinx as fhn

SPEEDS = {"along": 0.6, "across": 0.2}  # mm/ms
NIEDERER = {"along": 0.0952984, "across": 0.0125758}  # mm²/ms


def unstructured(path, sides, size):
    """`size` is a number, or a function of x, y and z."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    if len(sides) == 3:
        gmsh.model.occ.addBox(0, 0, 0, *sides)
    else:
        gmsh.model.occ.addRectangle(0, 0, 0, *sides)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.Algorithm", 5)  # Delaunay: the default lays regular rows.
    gmsh.model.mesh.setSizeCallback(lambda *at: size(*at[2:5]) if callable(size) else size)
    gmsh.model.mesh.generate(len(sides))
    gmsh.write(str(path))
    gmsh.finalize()


def record_of(case, out):
    return json.loads((fhn.run(case, out, progress=False).folder / "run.json").read_text())


def run(sides, size, probes, changes):
    """The record of the built-in case on such cells, and the activation times at the probes."""
    with tempfile.TemporaryDirectory() as scratch:
        unstructured(mesh := Path(scratch, "mesh.msh"), sides, size)
        changes = {"mesh.file": mesh, "output.probes": probes, "output.pictures": False} | changes
        case = fhn.load_case("niederer", {"output.every": 100, "verify": False} | changes)
        record = record_of(case, Path(scratch, "out"))
        beats = np.genfromtxt(Path(scratch, "out/activations.csv"), delimiter=",", names=True)
    times = np.full(len(probes), np.nan)
    times[beats["probe"].astype(int)] = beats["activation"]
    return record, times


def described(record):
    (entry,) = record["speed"]
    factors = (entry["found"][name] / entry["continuum"][name] for name in SPEEDS)
    seconds = record["seconds"]
    return (
        f"degree {record['case']['space']['degree']}, {record['unknowns'] // 19:,} nodes, "
        f"D × {' and '.join(f'{x:.2f}' for x in factors)}, "
        f"planning {seconds['planning']:.0f} of {seconds['stepping']:.0f} s"
    )


def plane_wave(sides, size, direction, changes=None):
    """It runs along x, and is timed between two cross-sections in each half of its way."""
    stations = np.linspace(0.2, 0.9, 3) * sides[0]
    section = np.random.default_rng(0).uniform(size=(200, len(sides) - 1)) * sides[1:]
    probes = [[x, *rest] for x in stations for rest in section]
    wave = {
        "fields.u.speed": SPEEDS,
        "mesh.fibres": [1, 0, 0] if direction == "along" else [0, 1, 0],
        "stimulus[0].where": "x < 1",
        "time.end": round(1.1 * sides[0] / SPEEDS[direction] + 2),
    }
    record, times = run(sides, size, probes, wave | (changes or {}))
    errors = np.diff(stations) / np.diff(times.reshape(3, -1).mean(axis=1)) / SPEEDS[direction] - 1
    print(
        f"{len(sides)}D, cells of {'0.2 to 0.5' if callable(size) else size} mm, {direction}: "
        f"{2 / (1 / (1 + errors)).sum() - 1:+.1%} (halves {errors[0]:+.1%}, {errors[1]:+.1%}); "
        + described(record),
        flush=True,
    )


def sheets():
    for size in (0.3, 0.4, 0.5, lambda x, y, z: 0.2 + 0.015 * x):
        for direction in SPEEDS:
            plane_wave((20, 10), size, direction)


def solids():
    for size in (0.3, 0.4, 0.5):
        for direction in SPEEDS:
            plane_wave((30 * size, 14 * size, 10 * size), size, direction)


def slab(size=0.5, changes=None):
    """The speeds are those that Niederer's diffusion has in the continuum."""
    line = {"mesh.box": [[0], [20]], "mesh.fibres": None, "stimulus[0].where": "x < 1.5"}
    line |= {"fields.u.diffusion": None, "fields.u.speed": 1, "output.probes": []}
    line["output.pictures"] = False
    with tempfile.TemporaryDirectory() as out:
        (entry,) = record_of(fhn.load_case("niederer", line), out)["speed"]
    speeds = {name: (x / entry["continuum"]["along"]) ** 0.5 for name, x in NIEDERER.items()}
    print(f"speeds {speeds['along']:.4f} and {speeds['across']:.4f} mm/ms")
    problem, changes = PROBLEMS["slab"], {"time.end": 55} | (changes or {})
    arguments = problem.size, size, problem.sample_points().tolist()
    record, times = run(*arguments, changes | {"fields.u.speed": speeds})
    print(f"slab: {peers.error('slab', times):.1%}; {described(record)}\n  {times.round(2)}")
    _, times = run(*arguments, changes | {"space.degree": record["case"]["space"]["degree"]})
    print(f"with the diffusion instead: {peers.error('slab', times):.1%}\n  {times.round(2)}")


if __name__ == "__main__":
    for part in (sheets, solids, slab):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
