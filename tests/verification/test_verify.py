"""The error that `verify` measures, against the true one; and what a run does about it."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import MESHES, command, mostly_slow, record, run, table, write_case

import fhn_dolfinx as fhn
from fhn_dolfinx.runs import comparison
from fhn_dolfinx.runs.comparison import Course

pytestmark = pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")

SPEED, PROBES = 0.32**0.5, np.array([40, 47, 61])
FRONT = {
    "mesh": {"box": [[0], [80]]},
    "fields": {
        "u": {
            "diffusion": 1,
            "reaction": "u*(1 - u)*(u - 0.1)",
            "initial": "1/(1 + exp((x - 20)/sqrt(2)))",
        }
    },
    "time": {"end": 80},
    "output": {"probes": PROBES[:, None].tolist(), "activation": 0.5},
}
HEAT = {
    "mesh": {"box": [[0, 0], [1, 1]]},
    "fields": {"u": {"diffusion": 0.02, "reaction": 0, "exact": "cos(2*pi*x)*exp(-0.08*pi^2*t)"}},
    "time": {"end": 1},
}


def verified(case, changes=None, **options):
    run(case, {"verify": True, **(changes or {})}, **options)
    return record("out")["verification"]


def given(cells, degree):
    return {"mesh.cells": cells, "space.degree": degree}


FRONTS = {
    "linear cells": given(60, 1),
    "quadratic cells": given(20, 2),
    "long cells": given(6, 5),
    "long steps": {"time.step": 1},
    "first order": {"time": {"end": 80, "step": 0.25, "method": "bdf", "order": 1}},
    "loose steps": {"time.tolerance": 0.01},
    "leapfrog": given(40, 1) | {"time": {"end": 80, "step": 0.05, "method": "leapfrog"}},
}


@pytest.mark.parametrize("kind", mostly_slow(FRONTS, "quadratic cells", "long steps"))
def test_the_error_in_a_waves_arrival_is_measured_within_a_factor_of_three(kind):
    measured = verified(FRONT, FRONTS[kind])
    true = np.abs(table("out/activations.csv")["activation"] * SPEED / (PROBES - 20) - 1).max()
    assert true / 3 < measured["error"] < 3 * true
    assert true > 2e-3 and not measured["holds"]
    assert "the run is not accurate" in record("out")["warnings"][-1]
    unprobed = verified(FRONT, FRONTS[kind] | {"output": {"pictures": False}})
    assert true / 3 < unprobed["error"] < 3 * true


HEATS = {
    "coarse": given(6, 1),
    "coarse quadratic": given(3, 2),
    "mesh file": {"mesh.file": MESHES / "square.msh", "space.degree": 1},
    "long steps": given(4, 6) | {"time": {"end": 1, "step": 0.25, "method": "bdf", "order": 1}},
    "the paper's grid": given(4, 6) | {"time.intervals": 1, "accuracy": 1e-5},
}


@pytest.mark.parametrize("kind", mostly_slow(HEATS, "coarse", "long steps"))
def test_so_is_the_error_in_a_field(kind):
    measured = verified(HEAT, HEATS[kind])
    true = record("out")["errors"]["u"] / 0.5**0.5
    assert true / 3 < measured["error"] < 3 * true


def test_so_is_the_error_in_the_ecg():
    changes = {"mesh.box": [[0], [1]], "output.electrodes": [[0.3, 0.05]], **given(12, 1)}
    measured = verified(HEAT, changes)
    exact = quad(
        lambda x: -0.04 * np.pi * np.sin(2 * np.pi * x) * (x - 0.3) / np.hypot(x - 0.3, 0.05) ** 3,
        0,
        1,
    )[0]
    true = abs(table("out/ecg.csv")["potential"][0] / exact - 1)
    assert true / 3 < measured["error"] < 3 * true
    assert record("out")["assessment"]["largest_in"] == "the ECG"


@pytest.mark.slow
def test_a_beat_that_should_not_be_there_is_an_error_of_one():
    wall = {"fields.u.diffusion": "abs(x - 50.3) > 0.01", **given(40, 4)}
    assert verified(FRONT, wall) == {"error": 1, "holds": False}
    assert "error is 1.0e+00" in record("out")["warnings"][-1]


def test_a_beat_just_beyond_the_end_is_none():
    assert verified(FRONT, {"time.end": 41 / SPEED})["holds"]
    assert not record("out")["warnings"]


def test_it_is_the_default_where_it_is_cheap_and_the_summary_says_so():
    measured = command("run", write_case(FRONT), "--out", "out")
    assert re.search(r"error is measured .*: \d.\de-0[45], in .* 0.001 holds", measured)
    assert record("out")["verification"]["holds"] and record("out")["seconds"]["verification"]
    assert "measured by a finer run" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_otherwise_the_error_is_predicted_or_unknown():
    long = {"mesh.box": [[0], [1e5]], "time.end": 10, "time.max_step": 0.02, "verify": None}
    for case, changes, basis in ((FRONT, long, "predicted"), (HEAT, {}, "unknown")):
        run(case, changes)
        assert record("out")["verification"] is None
        assert record("out")["assessment"] == {"basis": basis}


@pytest.mark.slow
def test_the_flags():
    case = write_case(FRONT | {"verify": False})
    assert "predicted, not measured" in command("run", case)
    assert "is measured" in command("run", case, "--verify", "--overwrite")
    assert "error is unknown" in command("run", "front", "--no-verify")


def uniform(end, **fields):
    """Each field has a rate and a first value."""
    fields = {name: {"reaction": rate, "initial": start} for name, (rate, start) in fields.items()}
    output = {"probes": [[0.5]], "activation": 2}
    return {"mesh": {"box": [[0], [1]]}, "fields": fields, "time": {"end": end}, "output": output}


@pytest.mark.slow
def test_open_settings_are_refined_until_the_accuracy_holds():
    """Each orbit of Lotka and Volterra's equations has its own period, so errors add up."""
    case = uniform(150, u=("u*(1 - v)", 3), v=("v*(u - 1)", 1)) | {"accuracy": 3e-3}

    def rates(t, y):
        return y[0] * (1 - y[1]), y[1] * (y[0] - 1)

    crossings = solve_ivp(rates, (0, 150), (3, 1), events=lambda t, y: y[0] - 2, rtol=1e-10)
    last = crossings.t_events[0][1::2][18]
    run(case, out="unverified")
    assert abs(table("unverified/activations.csv")["activation"][18] / last - 1) > 4.5e-3
    assert verified(case, {"verify": None})["holds"]
    assert table("out/activations.csv")["activation"][18] == pytest.approx(last, rel=3e-3)
    facts = record("out")
    assert facts["assessment"]["refinements"] and "time.tolerance" in facts["plan"]["chosen"]
    run(case, {"verify": None}, restart=True)
    assert record("out")["verification"] == facts["verification"]
    run(case, {"time.end": 151}, restart=True)
    assert record("out")["case"]["time"]["tolerance"] == facts["case"]["time"]["tolerance"]


@pytest.mark.slow
def test_where_chaos_parts_the_runs_it_says_until_when_they_agree():
    lorenz = uniform(40, u=("10*(v - u)", 1), v=("u*(28 - w) - v", 1), w=("u*v - 8/3*w", 20))
    with pytest.warns(fhn.CaseWarning, match="agree until t = "):
        assert not verified(lorenz, {"time.tolerance": 1e-6, **given(1, 1)})["holds"]
    assert 2 < record("out")["assessment"]["agree_until"] < 20


@pytest.mark.slow
def test_a_continued_run_and_one_from_a_stored_state_can_be_verified():
    coarse = given(20, 2) | {"output.every": 10}
    whole = verified(FRONT, coarse)["error"]
    run(FRONT, coarse | {"time.end": 20}, out="first")
    onwards = {"initial.run": "first", "fields.u.initial": None, "time.end": 60}
    assert whole / 3 < verified(FRONT, coarse | onwards)["error"] < 3 * whole
    run(FRONT, coarse | {"time.end": 20})
    assert verified(FRONT, coarse, restart=True)["error"] == pytest.approx(whole, rel=0.05)


def test_a_finer_run_that_fails_loses_nothing():
    """The rate has no value at a time that only the shorter steps meet."""
    case = uniform(2, u=("1e-9*u/(t - 1.25)", 1))
    case["time"] |= {"step": 0.5, "method": "bdf", "order": 1}
    with pytest.warns(fhn.CaseWarning, match="finer run of `verify` failed"):
        assert verified(case) is None
    assert record("out")["status"] == "finished"


def test_a_uniform_beat_is_not_called_too_steep():
    beat = {
        "mesh": {"box": [[0], [10]]},
        "model": {"kinetics": "mitchell-schaeffer"},
        "fields": {"u": {"diffusion": 0.1}},
        "stimulus": [{"where": "all", "duration": 1, "amplitude": 0.4}],
        "time": {"end": 400},
    }
    run(beat)
    assert record("out")["resolution"] is None and not record("out")["warnings"]


@pytest.mark.mpi
@pytest.mark.slow
def test_two_ranks_measure_the_same():
    changes = given(20, 2) | {"output.electrodes": [[50, 9]], "verify": True}
    case = fhn.load_case(FRONT, changes | {"output.pictures": False}).as_dict()
    command("run", write_case(case), "--out", "two", ranks=2)
    error = verified(case)["error"]
    assert record("two")["verification"]["error"] == pytest.approx(error, rel=1e-3)


def test_an_error_in_the_height_of_many_beats_is_no_delay():
    times = np.linspace(0, 100, 4000)
    beats, course = np.sin(np.pi * times)[:, None], Course([], 0, 100, 0, has_waves=True)
    assert comparison._of_traces(0.95 * beats, beats, times, 0, 0, course) > 0.004
    late = np.sin(np.pi * times * 0.999)[:, None]
    assert comparison._of_traces(late, beats, times, 0, 0, course) == pytest.approx(1e-3, rel=0.2)
