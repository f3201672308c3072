"""The errors in speed and duration that each `accuracy` gives, against an independent solver.

`python benchmarks/accuracy.py [PLACE]...` prints the tables of docs/accuracy.md. A place is
line, triangles, tetrahedra or cells.
"""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay
from solvers.cable import AXON_FORMULAS, EDGE, PROBES, PULSES, START, speed_and_duration
from solvers.problems import SHARED

import fhn_dolfinx as fhn

ACCURACIES, CELL_ACCURACIES = (1e-2, 1e-3, 1e-4), (3e-2, 1e-2, 1e-3)
PLACES = {"line": PULSES, "triangles": PULSES, "tetrahedra": ("fitzhugh-nagumo", "aliev-panfilov")}
# The directions of the waves, and so of the strips that they run along.
DIRECTIONS = {"triangles": np.array([0.8, 0.6]), "tetrahedra": np.array([2, 1, 2]) / 3}
CELLS = {"triangles": (30, 3), "tetrahedra": (30, 2, 2)}  # points are about this many apart


def strip(place, length, folder):
    """A Delaunay mesh of scattered points, turned to lie along its direction; and its middle."""
    counts, along = np.array(CELLS[place]), DIRECTIONS[place]
    points = np.array(list(itertools.product(*map(range, counts + 1))), float)
    inner = (points > 0) & (points < counts)
    points += inner * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape)
    cells = Delaunay(points).simplices
    cells = cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9]
    axes = np.linalg.qr(np.column_stack([along, np.eye(len(along))[:, 1:]]))[0].T
    axes *= np.sign(axes[0] @ along) * length / counts[0]
    path, kind = Path(folder, "strip.vtu"), {3: "triangle", 4: "tetra"}[cells.shape[1]]
    meshio.write_points_cells(
        path, np.pad(points @ axes, ((0, 0), (0, 3 - len(along)))), [(kind, cells)]
    )
    return path, 0.45 * counts[1:] @ axes[1:]


def case_of(name, place, folder):
    """The physics alone."""
    pulse = PULSES[name]
    mesh, along, middle = {"box": [[0], [pulse.length]]}, np.ones(1), 0
    if place != "line":
        path, middle = strip(place, pulse.length, folder)
        mesh, along = {"file": path}, DIRECTIONS[place]
    way = " + ".join(f"{share}*{axis}" for share, axis in zip(along, "xyz", strict=False))
    bump = f"{pulse.excited - pulse.rest[0]}/(1 + exp((({way})/{pulse.length} - {START})/{EDGE}))"
    is_axon = name == "hodgkin-huxley"
    names = list(AXON_FORMULAS) if is_axon else ["u", "v"]
    fields = {key: {"initial": value} for key, value in zip(names, pulse.rest, strict=True)}
    fields["u"] = {"diffusion": 1, "initial": f"{pulse.rest[0]} + {bump}"}
    for key in names if is_axon else ():
        fields[key]["reaction"] = AXON_FORMULAS[key]
    return {
        "mesh": mesh,
        "model": {} if is_axon else {"kinetics": name},
        "fields": fields,
        "time": {"end": pulse.end},
        "output": {
            "probes": [middle + share * pulse.length * along for share in PROBES],
            "activation": pulse.threshold,
            "every": pulse.end,
            "probe_every": pulse.end,
            "pictures": False,
        },
    }


def errors(name, place, accuracy, changes=None):
    """In the speed and in the duration."""
    with tempfile.TemporaryDirectory() as folder:
        case = fhn.load_case(
            case_of(name, place, folder), {"accuracy": accuracy, **(changes or {})}
        )
        result = fhn.run(case, Path(folder, "out"), progress=False)
        beats = np.genfromtxt(result.folder / "activations.csv", delimiter=",", names=True)
    speed = (PROBES[1] - PROBES[0]) * PULSES[name].length / np.diff(beats["activation"])[0]
    duration = beats["recovery"][1] - beats["activation"][1]
    return np.array([speed, duration]) / speed_and_duration(name) - 1


def beat_of_cells(model, changes):
    """The time that a beat takes over 5 mm of a cable, and its duration."""
    case = {
        "verify": False,
        "mesh": {"box": [[0], [10]]},
        "model": model,
        "fields": {"u": {"diffusion": 0.1}},
        "stimulus": [{"where": "x < 1", "duration": 1, "amplitude": 80}],
        "time": {"end": 500},
        "output": {"probes": [[3], [8]], "activation": -30, "every": 500, "pictures": False},
    }
    with tempfile.TemporaryDirectory() as folder:
        fhn.run(fhn.load_case(case, changes), Path(folder, "out"), progress=False)
        beats = np.genfromtxt(Path(folder, "out/activations.csv"), delimiter=",", names=True)
    return np.array([np.diff(beats["activation"])[0], (beats["recovery"] - beats["activation"])[1]])


def cells():
    """Ionic models have no independent cable here, so the truth is our own at accuracy 1e-5."""
    models = {name: {"kinetics": name} for name in ("hodgkin-huxley", "ten-tusscher")}
    files = (SHARED / "models" / f"{name}.cellml" for name in ("br1977", "lr1991", "mahajan2008"))
    models |= {path.stem: {"file": path} for path in files if path.exists()}
    print(f"| Model | {' | '.join(map(str, CELL_ACCURACIES))} |\n" + "|---" * 4 + "|")
    for name, model in models.items():
        true = beat_of_cells(model, {"accuracy": 1e-5})
        ratios = [
            abs(beat_of_cells(model, {"accuracy": x}) / true - 1) / x for x in CELL_ACCURACIES
        ]
        print(
            f"| `{name}` | {' | '.join('{:.2f} / {:.2f}'.format(*x) for x in ratios)} |", flush=True
        )


def table(places):
    print(
        f"| Kinetics | Mesh | {' | '.join(f'{x:.0e}' for x in ACCURACIES)} |".replace("e-0", "e-")
    )
    print("|---" * (2 + len(ACCURACIES)) + "|")
    for place in places:
        for name in PLACES[place]:
            ratios = (np.abs(errors(name, place, accuracy)) / accuracy for accuracy in ACCURACIES)
            cells = " | ".join(f"{speed:.2f} / {duration:.2f}" for speed, duration in ratios)
            print(f"| `{name}` | {place} | {cells} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("always", fhn.CaseWarning)
    chosen = sys.argv[1:] or [*PLACES, "cells"]
    table(place for place in chosen if place != "cells")
    if "cells" in chosen:
        cells()
