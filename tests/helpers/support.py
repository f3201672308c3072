"""What the tests share: running cases, and reading results as a user would."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

import fhn_dolfinx as fhn

ROOT = Path(__file__).parents[2]
HELPERS = Path(__file__).parent
MESHES = ROOT / "meshes"
SHARED = ROOT.parent / "shared"
TIME_LIMIT = 400
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the public data in ../shared")


def mostly_slow(values, *quick):
    """Parameters, of which `make test` takes only those that are named."""
    assert set(quick) <= set(values)
    return [pytest.param(x, marks=[] if x in quick else [pytest.mark.slow]) for x in values]


def run(case, changes=None, out="out", **options):
    case = fhn.load_case(case, {"output.pictures": False, "verify": False, **(changes or {})})
    options = options or {"overwrite": True}
    return fhn.run(case, out, progress=False, **options)


def last_state(case, changes=None):
    for state in fhn.Simulation(fhn.load_case(case, changes)):  # noqa: B007
        pass
    return state


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


def series(path):
    """The times and the grids of a VTKHDF file, as PyVista reads them."""
    import pyvista

    reader, times, grids = pyvista.get_reader(path), [], []
    for step in range(reader.reader.GetNumberOfSteps()):
        reader.reader.SetStep(step)
        grids.append(reader.read().copy())
        times.append(reader.reader.GetTimeValue())
    return times, grids


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def toml(tables):
    """A case file of inline tables."""

    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {text(part)}" for key, part in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)

    return "".join(f"{key} = {text(value)}\n" for key, value in tables.items())


def write_case(tables, name="case.toml"):
    Path(name).write_text(toml(tables), encoding="utf-8")
    return name


def kill_tree(process):
    if process.poll() is None:
        parent = psutil.Process(process.pid)
        family = [*parent.children(recursive=True), parent]
        for member in family:
            try:
                member.kill()
            except psutil.NoSuchProcess:
                continue
        process.wait()


@contextmanager
def started(*arguments, ranks=1, env=None, **options):
    """Python with these arguments. No rank outlives the block or the time limit."""
    launcher = [shutil.which("mpirun", path=PATH), "-n", str(ranks)] if ranks > 1 else []
    process = subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"MPIEXEC_TIMEOUT": str(TIME_LIMIT)} | (env or {}),
        **options,
    )
    try:
        yield process
    finally:
        kill_tree(process)
        process.stdout.close()
        process.stderr.close()


def wait_for(condition, process):
    deadline = time.monotonic() + 100
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.stderr.read()
        time.sleep(0.002)


def rows_so_far(folder="out"):
    path = Path(folder, "steps.csv")
    return path.read_text().count("\n") if path.exists() else 0


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def python(*arguments, status=0, **options):
    with started(*arguments, **options) as process:
        out, err = process.communicate(timeout=TIME_LIMIT)
    assert process.returncode == status, out + err
    assert "Traceback" not in err or "--debug" in arguments
    return out + err


def command(*arguments, **options):
    return python("-m", "fhn_dolfinx", *arguments, **options)


def assert_same_results(one, other, tolerance):
    """Every table and every series, row for row and frame for frame."""
    names = sorted(p.name for p in Path(one).iterdir() if p.suffix in (".csv", ".vtkhdf"))
    assert names == sorted(p.name for p in Path(other).iterdir() if p.suffix in (".csv", ".vtkhdf"))
    assert record(one)["steps"] == record(other)["steps"]
    for name in names:
        a, b = (_numbers(Path(folder, name)) for folder in (one, other))
        assert a.keys() == b.keys()
        for key in a:
            # A velocity divides by a gradient, which vanishes where a wave starts.
            x, y = (1 / a[key], 1 / b[key]) if key == "velocity" else (a[key], b[key])
            slack = tolerance * (1e3 if name in ("maps.vtkhdf", "activations.csv") else 1)
            np.testing.assert_allclose(x, y, rtol=slack, atol=slack, err_msg=f"{name}: {key}")


def _numbers(path):
    if path.suffix == ".csv":
        rows = table(path)
        return {name: rows[name] for name in rows.dtype.names}
    with h5py.File(path) as file:
        root = file["VTKHDF"]
        arrays = {name: root[name][()] for name in ("Points", "Connectivity", "Steps/Values")}
        assert root["Steps"].attrs["NSteps"] == len(arrays["Steps/Values"])
        return arrays | {name: data[()] for name, data in root["PointData"].items()}


#: Small, and with every observer and a stimulus.
BUSY_CASE = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [8, 8]},
    "space": {"degree": 4},
    "fields": {
        "u": {"diffusion": 1e-4, "initial": "where(x < 0.5 and y < 0.5, 1, 0)"},
        "v": {"initial": "0.1/(1 + exp((0.5 - y)/0.04))"},
    },
    "boundary": [{"where": "x < 1e-9", "robin": {"u": 2}}],
    "stimulus": [
        {"where": "x > 0.75", "start": 5, "duration": 14, "period": 30, "amplitude": 0.05}
    ],
    "time": {"end": 60, "step": 0.25},
    "output": {
        "pictures": False,
        "every": 2.1,
        "probes": [[0.5, 0.5], [0.6, 0.2], [1, 0.125]],
        "activation": 0.5,
        "tips": {"u": 0.5, "v": 0.05},
        "electrodes": [[0.5, 0.5, 0.5]],
    },
}
