"""The state after `model.prepace`, against cells that SciPy paces and against real beats."""

import itertools
import re
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_same_results, command, last_state, run, table, write_case

import fhn_dolfinx as fhn
from fhn_dolfinx.planning import paced_tissue

pytestmark = pytest.mark.filterwarnings("error:model.prepace", "ignore:.*has no effect")

PERIOD, COUNT = 400, 3
PULSE = {"where": "all", "duration": 2, "amplitude": 0.2}
CABLE = {
    "mesh": {"box": [[0], [10]], "cells": 20},
    "space": {"degree": 4},
    "model": {"kinetics": "mitchell-schaeffer", "prepace": {"period": PERIOD, "count": COUNT}},
    "fields": {"u": {"diffusion": 0.1}},
    "stimulus": [PULSE],
    "time": {"end": 1},
}


def paced_cell(pulses=((0, 2, 0.2),), source=lambda t: 0, tau_close=150):
    """Each pulse is its start, its end and its amplitude."""

    def rates(t, state, amplitude):
        u, v = state
        gate = (1 - v) / 120 if u < 0.13 else -v / tau_close
        return v * u * u * (1 - u) / 0.3 - u / 6 + source(t) + amplitude, gate

    state, edges = (0, 1), np.unique([0, PERIOD, *np.ravel([pulse[:2] for pulse in pulses])])
    for span in list(itertools.pairwise(edges)) * COUNT:
        amplitude = sum(a for start, end, a in pulses if start <= span[0] < end)
        options = {"args": (amplitude,), "rtol": 1e-8, "atol": 1e-10}
        state = solve_ivp(rates, span, state, "LSODA", **options).y[:, -1]
    return state


def first_state(changes, case=CABLE):
    """x, u and v, from left to right."""
    state = next(iter(fhn.Simulation(fhn.load_case(case, changes))))
    x = state["u"].function_space.tabulate_dof_coordinates()[:, 0]
    return np.array([x, state["u"].x.array, state["v"].x.array])[:, np.argsort(x)]


@pytest.mark.parametrize(
    "stimuli",
    [
        [
            PULSE
            | {
                "start": 30,
                "period": PERIOD,
                "duration": 3,
                "amplitude": "where(t < 31, 0.5, -0.1)",
            }
        ],
        pytest.param(
            [
                PULSE | {"start": 30, "period": PERIOD, "duration": 1, "amplitude": 0.5},
                PULSE | {"start": 350},  # an S2, which is no part of the pacing
                PULSE | {"start": 31, "amplitude": -0.1},
            ],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_cells_get_the_sources_and_the_shape_and_time_of_the_pulse(stimuli):
    _, u, v = first_state({"stimulus": stimuli, "fields.u.source": "-0.004*cos(pi*t/400)^2"})
    pulses = (30, 31, 0.5), (31, 33, -0.1)
    expected = paced_cell(pulses, lambda t: -0.004 * np.cos(np.pi * t / 400) ** 2)
    assert u == pytest.approx(expected[0], abs=1e-4)
    assert v == pytest.approx(expected[1], abs=1e-4)


def test_a_node_between_two_regions_takes_one_side():
    x, _, v = first_state({"region": [{"where": "x > 5", "parameters": {"tau_close": 100}}]})
    assert v[x < 4.99] == pytest.approx(paced_cell()[1], abs=1e-4)
    assert v[x > 4.99] == pytest.approx(paced_cell(tau_close=100)[1], abs=1e-4)


SMOOTH = {"model.parameters.tau_close": "120 + 30*sin(x)", "mesh.cells": 200}


def test_smooth_parameters_are_interpolated_to_the_accuracy():
    x, _, v = first_state(SMOOTH)[:, 7::160]
    expected = [paced_cell(tau_close=120 + 30 * np.sin(place))[1] for place in x]
    assert v == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_too_few_cells_are_warned_of(monkeypatch):
    monkeypatch.setattr(paced_tissue, "_MOST_WORK", 1)
    with pytest.warns(fhn.CaseWarning, match=r"varies too much for the 16 cells.* % off"):
        first_state({**SMOOTH, "model.parameters.tau_close": "200 + 100*sin(x)"})


@pytest.mark.parametrize(
    "electrode",
    [
        {"where": "x < 0.2", "amplitude": 5},
        pytest.param({"where": "x < 3", "amplitude": 0.2}, marks=pytest.mark.slow),
        pytest.param({"amplitude": "3*exp(-(x/0.3)^2)"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_tissue_that_a_wave_fires_is_as_after_real_beats(electrode):
    """Real beats come later with the distance, so they are compared a period after the last."""
    changes = {"stimulus": [PULSE | electrode], "accuracy": 0.03, "mesh.cells": 40}
    x, _, v = first_state(changes)
    real = changes | {"model.prepace": None, "time.end": COUNT * PERIOD + 50, "accuracy": 3e-3}
    real["stimulus"] = [PULSE | electrode | {"period": PERIOD}]
    run(CABLE, real | {"output.probes": [[7]], "output.activation": 0.5})
    rows, last = table("out/probes.csv"), table("out/activations.csv")["activation"][COUNT - 1]
    assert v[x > 4] == pytest.approx(np.interp(last + PERIOD - 1, rows["t"], rows["v"]), abs=0.01)


@pytest.mark.slow
def test_the_way_of_the_wave_is_warned_of_with_its_true_effect():
    changes = {"stimulus": [PULSE | {"where": "x < 1", "period": PERIOD}], "mesh.cells": 40}
    changes |= {"output.probes": [[9]], "output.activation": 0.5, "output.repolarisation": 90}
    with pytest.warns(fhn.CaseWarning, match="paced at once") as notes:
        run(CABLE, changes | {"time.end": PERIOD}, "paced")
    run(CABLE, changes | {"time.end": (COUNT + 1) * PERIOD, "model.prepace": None}, "real")
    paced, real = (table(f"{name}/activations.csv")[-1] for name in ("paced", "real"))
    error = (paced["recovery"] - paced["activation"]) / (real["recovery"] - real["activation"]) - 1
    [stated] = re.findall(r"by ([\d.]+) %", " ".join(str(note.message) for note in notes))
    assert 0.5 < float(stated) / (100 * error) < 2


@pytest.mark.slow
def test_a_strong_electrode_does_not_drain_the_calcium_far_away():
    case = CABLE | {"model": {"kinetics": "ten-tusscher"}, "accuracy": 1e-2, "space": {}}
    case |= {"mesh": {"box": [[0], [6]]}, "fields": {"u": {"diffusion": 0.154}}}
    case["stimulus"] = [{"where": "x < 0.2", "duration": 2, "amplitude": 250, "period": 600}]
    real = last_state(case, {"time.end": 1800})["Ca_SR"]
    paced = fhn.Simulation(fhn.load_case(case, {"model.prepace": {"period": 600, "count": 3}}))
    x = real.function_space.tabulate_dof_coordinates()[:, 0]
    ours = next(iter(paced))["Ca_SR"]
    assert ours.x.array[x > 2] == pytest.approx(real.x.array[x > 2], rel=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stimulus[0].amplitude": 0.001}, "fired no beat"),
        ({"stimulus[0].amplitude": 0.001, "stimulus[0].where": "x < 1"}, "fired no beat"),
        pytest.param({"fields.u.source": "-1e-5*t"}, "does not repeat", marks=pytest.mark.slow),
    ],
)
def test_pacing_that_cannot_be_what_was_meant_is_warned_of(changes, message):
    with pytest.warns(fhn.CaseWarning, match=message):
        first_state(changes)


@pytest.mark.slow
def test_cells_that_need_their_neighbours_to_recover_are_warned_of():
    """Barkley's u stays at 1 until diffusion takes it away."""
    case = CABLE | {"model": {"kinetics": "barkley"}, "fields": {"u": {"diffusion": 1}}}
    case["stimulus"] = [{"where": "x < 1", "duration": 0.2, "amplitude": 5}]
    with pytest.warns(fhn.CaseWarning, match="does not stand well"):
        first_state({"model.prepace": {"period": 8, "count": 3}, "accuracy": 0.01}, case)


@pytest.mark.slow
def test_pulses_in_a_source_pace_the_cells():
    _, _, v = first_state({"stimulus": [], "fields.u.source": "where(mod(t, 400) < 2, 0.2, 0)"})
    assert v == pytest.approx(paced_cell()[1], abs=1e-4)


@pytest.mark.slow
@pytest.mark.mpi
def test_on_two_ranks_and_with_the_plain_solver():
    case = CABLE | {"mesh": {"box": [[0, 0], [4, 2]], "cells": [8, 4]}, "accuracy": 0.01}
    case["model"] = CABLE["model"] | {"parameters": {"tau_close": "120 + 5*x", "tau_out": "5 + y"}}
    case |= {"region": [{"where": "x > 2", "parameters": {"tau_open": 80}}]}
    case |= {"stimulus": [PULSE | {"where": "x < 2"}], "time": {"end": 0.1, "step": 0.05}}
    case |= {"solver": {"backend": "forms"}, "output": {"pictures": False}}
    with warnings.catch_warnings(action="ignore"):
        run(case)
    command("run", write_case(case), "--out", "parallel", ranks=2)
    assert_same_results("out", "parallel", 1e-6)


def test_a_short_pulse_in_a_source_is_not_passed_over():
    changes = {"stimulus": [], "fields.u.source": "8*(100.03 < mod(t, 400) < 100.08)"}
    _, u, v = first_state(changes)
    assert (u[0], v[0]) == pytest.approx(paced_cell([(100.03, 100.08, 8)]), abs=1e-3)


def test_tissue_behind_a_closed_wall_is_not_paced():
    changes = {
        "accuracy": 0.02,
        "stimulus": [PULSE | {"where": "x < 2"}],
        "region": [{"where": "5 < x < 6", "diffusion": {"u": 0}}],
    }
    x, _, v = first_state(changes)
    assert v[x > 5.1] == pytest.approx(1, abs=1e-6) and (v[x < 5] < 0.9).all()
