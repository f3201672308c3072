"""Running one of our own case files with the normal command."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import peers
from solvers.problems import PROBLEMS, Niederer

CASES = peers.HERE / "cases"
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"


def command(case, out, changes, ranks=1):
    settings = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "fhn_dolfinx", "run", case, "--out", out, *settings]


def run(case, changes=None, ranks=1, problem=None, activations=None):
    """The run's record; given a problem or a file of activation times, with its error."""
    changes = {"output.pictures": False, **(changes or {})}
    with tempfile.TemporaryDirectory() as scratch:
        out, samples = Path(scratch, "out"), Path(scratch, "samples.csv")
        is_niederer = isinstance(PROBLEMS.get(problem), Niederer)
        if problem and not is_niederer:
            points, end = PROBLEMS[problem].sample_points(), PROBLEMS[problem].end
            np.savetxt(samples, points, delimiter=",")
            changes |= {
                "output.probes": str(samples),
                "output.probe_every": end,
                "output.every": end,
            }
        arguments = command(case, out, changes, ranks)
        subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL, timeout=peers.TIME_LIMIT)
        record = json.loads((out / "run.json").read_text())
        if is_niederer:
            beats = np.genfromtxt(out / "activations.csv", delimiter=",", names=True)
            record["error"] = peers.error(problem, beats["activation"])
        elif problem:
            u = np.loadtxt(out / "probes.csv", delimiter=",", skiprows=1 + len(points), usecols=5)
            record["error"] = peers.error(problem, u)
        if activations:
            ours, true = (
                np.genfromtxt(path, delimiter=",", names=True)["activation"]
                for path in (out / "activations.csv", activations)
            )
            record["error"] = np.abs(ours - true).max() / true.max()
    return record
