"""What each release wrote, and what was written for it, still works."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from public_face import interface
from support import ROOT, command, mostly_slow, python, record, run, table

import fhn_dolfinx as fhn
from fhn_dolfinx.cli.arguments import app

RELEASES = ROOT / "tests" / "released"
KEPT = RELEASES / "b9edb78"


@pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda path: path.name)
def test_its_arguments_options_and_keys_remain(release):
    then, now = json.loads((release / "interface.json").read_text()), interface(app)
    for part in ("names", "options", "keys"):
        assert set(then[part]) <= set(now[part])
    for name, old in then["arguments"].items():
        new = now["arguments"][name]
        assert new[: len(old)] == old and not any(required for *_, required in new[len(old) :])


@pytest.mark.slow
def test_its_program_runs():
    python(KEPT / "program.py")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted(KEPT.glob("cases/*.toml")), ids=lambda path: path.stem)
def test_its_cases_run_with_their_own_settings(path):
    case = fhn.load_case(path)
    result = run(path, {"time.end": 0.05, "time.step": 0.0125, "time.method": case.time.method})
    assert record("out")["case"]["mesh"]["cells"] == case.mesh.cells
    assert result.steps == 4 and max(result.errors.values(), default=0) < 1e-3


def test_its_results_open_and_go_on():
    """The case's exact solution is u = t + x², and its stored run stopped at t = 1."""
    shutil.copytree(KEPT, "kept")
    assert Path("kept/results/report.html") in fhn.plot("kept/results")
    result = run("kept/case.toml", {"time.end": 2}, out="kept/results", restart=True)
    assert result.steps == 8 and result.errors["u"] < 1e-6
    rows = table("kept/results/probes.csv")
    assert rows["u"] == pytest.approx(np.linspace(0, 2, 9) + 0.25)
    assert table("kept/results/activations.csv")["activation"] == pytest.approx([0.35])


def unpacked(name):
    """A case of 9fb1fe7, with its folder in the working directory."""
    shutil.unpack_archive(RELEASES / "9fb1fe7" / "results.tar.xz", filter="data")
    return RELEASES / "9fb1fe7" / f"{name}.toml"


def test_fixed_steps_of_checkpoint_2_go_on():
    result = run(unpacked("fixed"), {"time.end": 2}, out="fixed", restart=True)
    assert result.steps == 16 and result.errors["u"] < 1e-9
    assert Path("fixed/report.html") in fhn.plot("fixed")


@pytest.mark.mpi
@pytest.mark.parametrize("backend", mostly_slow(["kernels", "forms"], "kernels"))
@pytest.mark.parametrize(("name", "end"), [("cells", 14), ("windows", 30)])
def test_adaptive_steps_of_checkpoint_2_go_on_on_two_ranks(name, end, backend):
    """One has a cell model, and the other was stopped with a window open."""
    case, before = unpacked(name), record(name)
    settings = f"--set=time.end={end}", f"--set=solver.backend={backend}"
    command("run", case, "--out", name, "--restart", *settings, ranks=2)
    straight = run(case, {"time.end": end, "time.tolerance": 5e-5})
    beats, true = (table(Path(x, "activations.csv"))["activation"] for x in (name, straight.folder))
    assert true[-1] > before["time"] and beats == pytest.approx(true, rel=3e-3)
    assert table(f"{name}/probes.csv")["t"][::2] == pytest.approx(range(end + 1))
    if backend == "kernels":  # it has not started afresh, with tiny steps
        steps = table(f"{name}/steps.csv")["step"]
        assert steps[before["steps"]] > steps[before["steps"] - 1] / 2
