"""Running a solver's script in an environment of its own, on one core."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from solvers.problems import PROBLEMS, Heart, Niederer, Timed

HERE = Path(__file__).parent
WORK = HERE / ".peers"
TIME_LIMIT = 600
ENVIRONMENT = os.environ | {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"),
    "PYTHONWARNINGS": "ignore",
}
# name: its script, and the arguments of each `pip install`
SOLVERS = {
    "spectral": ("spectral.py", []),
    "fenicsx-beat": (
        "with_beat.py",
        [
            "dolfinx-solver-real==0.11.0.post0 scipy pint rich packaging setuptools h5py",
            "gotranx numba",
            "--no-deps fenicsx-beat==0.7.2",
        ],
    ),
    "Finitewave": ("with_finitewave.py", ["finitewave==0.9.3"]),
    "py-pde": ("with_pde.py", ["py-pde==0.60.*"]),
    "Gmsh": ("ventricle_mesh.py", ["gmsh==4.15.2 numpy"]),
}
OTHER_SCRIPTS = {
    ("fenicsx-beat", Niederer): "beat_niederer.py",
    ("fenicsx-beat", Heart): "beat_hearts.py",
    ("Finitewave", Niederer): "finitewave_niederer.py",
}
REFERENCES = {"spiral": {"modes": 384, "step": 0.25}, "pulse": {"modes": 96, "step": 0.5}}


def python_of(name):
    installs, folder = SOLVERS[name][1], WORK / name
    if not installs:
        return sys.executable
    python = folder / "bin" / "python"
    mark = folder / "installed"
    if not (mark.exists() and mark.read_text() == str(installs)):
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        for arguments in installs:
            subprocess.run([python, "-m", "pip", "install", "-q", *arguments.split()], check=True)
        mark.write_text(str(installs))
    return python


def solve(name, problem, settings, limit=TIME_LIMIT):
    """The samples of u and the seconds of stepping, or None past the time limit."""
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "result.npz")
        scripts = (OTHER_SCRIPTS.get((name, kind)) for kind in type(PROBLEMS[problem]).__mro__)
        script = HERE / "solvers" / next(filter(None, scripts), SOLVERS[name][0])
        command = [python_of(name), script, problem, json.dumps(settings), output]
        try:
            subprocess.run(command, env=ENVIRONMENT, timeout=limit + 60, check=True)
        except subprocess.TimeoutExpired:
            return None
        with np.load(output) as result:
            return result["u"], float(result["seconds"])


def make_ventricle():
    """Its arrays for the peer, and its file for us."""
    ventricle = PROBLEMS["ventricle"]
    if not (path := ventricle.arrays.with_suffix(".vtu")).exists():
        import meshio

        WORK.mkdir(exist_ok=True)
        script = HERE / "solvers" / SOLVERS["Gmsh"][0]
        subprocess.run([python_of("Gmsh"), script, ventricle.arrays], check=True)
        points, cells, fibres = ventricle.mesh()
        meshio.write_points_cells(path, points, {"tetra": cells}, cell_data={"fibres": [fibres]})


@functools.cache
def reference(problem):
    path = WORK / f"{problem}-{REFERENCES[problem]['modes']}.npy"
    if not path.exists():
        WORK.mkdir(exist_ok=True)
        np.save(path, solve("spectral", problem, REFERENCES[problem])[0])
    return np.load(path)


def error(problem, u):
    if isinstance(PROBLEMS[problem], Timed):
        value = np.abs(u - PROBLEMS[problem].reference).max() / max(PROBLEMS[problem].reference)
    else:
        value = np.linalg.norm(u - reference(problem)) / np.linalg.norm(reference(problem))
    return float(np.nan_to_num(value, nan=np.inf))
