"""Running one of our own case files with the normal command."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
from solvers.problems import PROBLEMS, Heart, Timed

CASES = peers.HERE / "cases"
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"


def command(case, out, changes, ranks=1):
    settings = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "fhn_dolfinx", "run", case, "--out", out, *settings]


def case_file(name):
    return PROBLEMS[name].case if isinstance(PROBLEMS.get(name), Heart) else CASES / f"{name}.toml"


def run(case, changes=None, ranks=1, problem=None):
    """The run's record, with the `wall` time of its command; and given a problem, its `error`."""
    is_timed = isinstance(PROBLEMS.get(problem), Timed)
    changes = {"output.pictures": is_timed, **(changes or {})}
    with tempfile.TemporaryDirectory() as scratch:
        out, samples = Path(scratch, "out"), Path(scratch, "samples.csv")
        if problem and not is_timed:
            points, end = PROBLEMS[problem].sample_points(), PROBLEMS[problem].end
            np.savetxt(samples, points, delimiter=",")
            changes |= {
                "output.probes": str(samples),
                "output.probe_every": end,
                "output.every": end,
            }
        arguments, began = command(case, out, changes, ranks), time.perf_counter()
        subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL, timeout=peers.TIME_LIMIT)
        record = {"wall": time.perf_counter() - began, **json.loads((out / "run.json").read_text())}
        if is_timed:
            beats = np.genfromtxt(out / "activations.csv", delimiter=",", names=True)
            record["error"] = peers.error(problem, beats["activation"])
        elif problem:
            u = np.loadtxt(out / "probes.csv", delimiter=",", skiprows=1 + len(points), usecols=5)
            record["error"] = peers.error(problem, u)
    return record
