"""What the first release wrote, and what was written for it, still works."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from interface import interface
from support import ROOT, python, record, run, table

import fhn_dolfinx as fhn
from fhn_dolfinx.cli.arguments import app

KEPT = ROOT / "tests" / "released" / "b9edb78"


def test_its_arguments_options_and_keys_remain():
    then, now = json.loads((KEPT / "interface.json").read_text()), interface(app)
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
