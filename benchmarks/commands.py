"""Whole commands, with their pictures and a warm cache: their time and their peak memory.

`python benchmarks/commands.py [PART]...`; default: all parts. Two of them compare with the release
9fb1fe7, which is taken from this repository's history.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
import product
import psutil
from solvers.problems import PROBLEMS, SHARED

RELEASE = "9fb1fe7"


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the sum of the ranks' peaks
    activations: np.ndarray


def released():
    if not (folder := peers.WORK / RELEASE).exists():
        folder.mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=peers.HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def cost_of(case, changes=None, ranks=1, tree=peers.HERE.parent):
    compileall.compile_dir(tree / "fhn_dolfinx", quiet=1)  # as an installation does
    with tempfile.TemporaryDirectory() as out:
        command, peaks = product.command(case, out, changes or {}, ranks), {}
        options = {"cwd": out, "env": os.environ | {"PYTHONPATH": str(tree)}}
        began, process = (
            time.perf_counter(),
            psutil.Popen(command, stdout=subprocess.DEVNULL, **options),
        )
        while process.poll() is None:
            if time.perf_counter() - began > 2 * peers.TIME_LIMIT:
                process.kill()
            peaks |= _peaks(process)
            time.sleep(0.02 if ranks == 1 else 0.2)
        seconds = time.perf_counter() - began
        assert process.returncode == 0
        beats = np.genfromtxt(Path(out, "activations.csv"), delimiter=",", names=True)
    return Cost(seconds, sum(peaks.values()) / 1e9, beats["activation"])


def _peaks(process):
    """Of the processes that are still there."""
    try:
        is_launcher = process.args[0] == product.MPIRUN
        pids = [x.pid for x in process.children(recursive=True)] if is_launcher else [process.pid]
        texts = {pid: Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1] for pid in pids}
    except (psutil.Error, OSError, IndexError):
        return {}
    return {pid: 1024 * int(text.split()[0]) for pid, text in texts.items()}


def against_release(problem, case, changes, warming, rounds):
    trees = released(), peers.HERE.parent
    for tree in trees:
        cost_of(case, changes | warming, tree=tree)
    turns = [[cost_of(case, changes, tree=tree) for tree in trees] for _ in range(rounds)]
    old, new = (min(costs, key=lambda x: x.seconds) for costs in zip(*turns, strict=True))
    for name, cost in ((RELEASE, old), ("now", new)):
        error = peers.error(problem, cost.activations)
        print(
            f"{problem}, {name}: {cost.seconds:.3g} s, {cost.gigabytes:.2f} GB, error {error:.2%}"
        )
    time_ratio, memory_ratio = np.divide(new[:2], old[:2])
    print(f"  {time_ratio:.2f} × the time, {memory_ratio:.2f} × the memory")


def niederer():
    """The release's built-in case has a step that was set by hand."""
    against_release("slab", "niederer", {}, {"time.end": 2}, rounds=1)


def atrium():
    if SHARED.is_dir():
        against_release("atrium", PROBLEMS["atrium"].case, {"accuracy": 1e-2}, {}, rounds=4)


def ventricle():
    """ten Tusscher's cells with `speed`, against Mitchell and Schaeffer's; on two ranks."""
    peers.make_ventricle()
    simple, cells = (
        cost_of(product.CASES / f"{x}.toml", ranks=2) for x in ("ventricle", "ventricle-cells")
    )
    print(f"ventricle: {simple.seconds:.0f} s, {simple.gigabytes:.2f} GB")
    ratio = cells.seconds / simple.seconds
    print(f"with cells: {cells.seconds:.0f} s, {cells.gigabytes:.2f} GB, {ratio:.2f} × the time")


if __name__ == "__main__":
    for part in (atrium, niederer, ventricle):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
