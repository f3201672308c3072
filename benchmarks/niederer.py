"""Cell models: the Niederer slab, and what a cell's states cost.

`python benchmarks/niederer.py [PART]...` writes to results/benchmark/. Default: all parts.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import peers
import product
from costs import QUIET, in_process, watched
from matplotlib.figure import Figure
from solvers.problems import PROBLEMS

OUT = Path("results/benchmark")
SLAB, SHEET = PROBLEMS["slab"], product.CASES / "sheet-quadrilaterals.toml"
DIAGONAL = np.linspace(0, 1, 41)[:, None] * SLAB.size
ON_TETRAHEDRA = {
    "mesh.cell_type": "tetrahedron",
    "mesh.cells": [37, 36, 15],
    "space.degree": 4,
    "time.step": 0.0667,
    "time.order": 2,
}


def slab(changes):
    """The nodes, and the activation times along the diagonal. It prints those at P1 to P9."""
    probes = np.vstack([SLAB.sample_points(), DIAGONAL]).tolist()
    with tempfile.TemporaryDirectory() as out:
        record, peak, _ = watched("niederer", QUIET | {"output.probes": probes} | changes, out)
        beats = np.genfromtxt(Path(out, "activations.csv"), delimiter=",", names=True)
    times = np.full(len(probes), np.nan)
    times[beats["probe"].astype(int)] = beats["activation"]
    nodes, seconds = record["unknowns"] // 19, record["seconds"]["stepping"]
    print(
        f"{changes or 'as built in'}: {nodes:,} nodes, {record['steps']} steps, {seconds:.0f} s, "
        f"{peak / 1e9:.2f} GB, error {peers.error('slab', times[:9]):.2%}\n  {times[:9].round(2)}",
        flush=True,
    )
    return nodes, times[9:]


def hexahedra():
    figure = Figure(figsize=(6.5, 4.2), dpi=110, layout="constrained")
    axes = figure.add_subplot(xlabel="along the diagonal (mm)", ylabel="activation (ms)")
    distances = np.linalg.norm(DIAGONAL, axis=1)
    coarse = {"space.degree": 4, "space.collocation": "lobatto", "mesh.cell_type": "hexahedron"}
    for changes in (
        *(coarse | {"mesh.cells": n, "time.end": 60} for n in ([16, 15, 7], [23, 22, 9])),
        {},
    ):
        nodes, times = slab(changes)
        axes.plot(distances, times, label=f"{nodes:,} nodes")
    axes.plot(distances[[0, 20, 40]], np.take(SLAB.reference, [0, 8, 7]), "ko", label="reference")
    axes.legend()
    axes.grid(alpha=0.3)
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / "niederer.png")


def tetrahedra():
    slab(ON_TETRAHEDRA)


def peer():
    """At the spacing and the step that serve it on the sheet. Its error is not measured."""
    settings = {"shape": "tetrahedron", "degree": 4, "spacing": 0.17, "step": 0.025, "only": 6}
    settings |= {"solver": "icc", "scheme": "hybrid_rush_larsen"}
    print(f"fenicsx-beat, projected: {peers.solve('fenicsx-beat', 'slab', settings)[1]:.0f} s")


def update():
    """On the same number of nodes as gotranx's step, in turns. The history is in main memory."""
    import fhn_dolfinx as fhn

    problem = fhn.Simulation(
        fhn.load_case(SHEET, {"mesh.cells": [51, 48], "time.end": 12})
    )._problem
    kinetics, ours, theirs = problem.system.kinetics, [], []
    correct = kinetics.correct

    def timed(*arguments):
        began = time.perf_counter()
        correct(*arguments)
        ours.append((time.perf_counter() - began) / problem.space.size)

    kinetics.correct = timed
    command = [peers.python_of("fenicsx-beat"), peers.HERE / "solvers/gotranx_cell.py"]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [*command, str(problem.space.size)], env=peers.ENVIRONMENT, **options
    ) as peer:
        for _ in problem.steps():
            print(file=peer.stdin, flush=True)
            theirs.append(float(next(line for line in peer.stdout if line[0] == "=")[1:]))
    own, other = (1e9 * np.median(times[-100:]) for times in (ours, theirs))
    print(f"ten Tusscher, a node and step: {own:.0f} ns against {other:.0f}, {other / own:.1f} ×")


def memory():
    """From the difference of two meshes, so with the mesh's own share."""
    for steps in ({}, {"time.tolerance": 0.03}, {"time.tolerance": 3e-4}):
        changes = [steps | {"mesh.cells": [k * 34, k * 32], "time.end": 24} for k in (1, 2)]
        (few, less, _), (many, more, _) = (watched(SHEET, QUIET | own) for own in changes)
        each = (more - less) / (many["unknowns"] - few["unknowns"])
        print(f"peak memory for each node and state, {steps or 'fixed steps'}: {each:.0f} bytes")
    used = in_process(SHEET, {"mesh.cells": [68, 64], "time.end": 24})[2]
    print(f"memory at step 300 against step 30: {used[-1] / used[30]:.3f} ×")


def windows():
    """On a quarter of the slab's thickness. A long step counts as one of all nodes."""
    changes = {"mesh.box": [[0, 0, 0], [20, 7, 0.75]], "output.probes": []}
    simulation, inside, _ = in_process("niederer", changes)
    counts = simulation._problem.driver.controller.summary()
    work = len(inside) + counts["long_steps"] - counts["short_steps"] * (1 - counts["mean_share"])
    with patch("fhn_dolfinx.stepping.driver._FEWEST_UNKNOWNS", np.inf):
        outside = in_process("niederer", changes)[1]
    ratio = inside.sum() / outside.sum()
    print(f"windows: {work / len(outside):.2f} × the work in {ratio:.2f} × the time")
    print(
        f"a node's step with windows against without: {inside.sum() / work / outside.mean():.2f} ×"
    )


def phases():
    changes = QUIET | {"time.end": 600, "mesh.box": [[0, 0], [20, 1.5]], "output.probes": [[20, 0]]}
    with tempfile.TemporaryDirectory() as out:
        watched(product.CASES / "sheet.toml", changes, out)
        steps = np.genfromtxt(Path(out, "steps.csv"), delimiter=",", names=True)
    spans = {
        "front": (0, 35),
        "plateau": (35, 250),
        "repolarisation": (250, 350),
        "rest": (350, 600),
    }
    for name, (start, end) in spans.items():
        own = steps["step"][(steps["t"] > start) & (steps["t"] <= end)]
        print(f"{name}, {start} to {end} ms: {len(own)} steps, of up to {own.max():.2g} ms")


def start():
    """Of the model file that MODEL names, or else of ten Tusscher's preset."""
    text = (product.CASES / "sheet.toml").read_text()
    if "MODEL" in os.environ:
        text = text.replace(
            'kinetics = "ten-tusscher"', f"file = {json.dumps(os.environ['MODEL'])}"
        )
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryDirectory() as cache:
        Path(cache, "case.toml").write_text(text)
        command = product.command(Path(cache, "case.toml"), out, QUIET)
        began, cold = time.perf_counter(), os.environ | {"FHN_DOLFINX_CACHE": cache}
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=cold) as process:
            while process.poll() is None and not Path(out, "steps.csv").exists():
                time.sleep(0.01)
            waited = time.perf_counter() - began
            process.terminate()
        unknowns = json.loads(Path(out, "run.json").read_text())["unknowns"]
    print(f"from the command to the first step of {unknowns:,} unknowns, cold: {waited:.1f} s")


PARTS = (update, memory, windows, phases, start, hexahedra, tetrahedra, peer)

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
