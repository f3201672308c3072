"""Long steps of the quiet tissue, against the plain solver and against exact solutions."""

from pathlib import Path

import numpy as np
import pytest
from support import command, record, run, write_case

import fhn_dolfinx as fhn
from fhn_dolfinx.report.frames import Frames
from fhn_dolfinx.report.results import read_table
from fhn_dolfinx.runs.run import Run
from fhn_dolfinx.stepping import driver

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")

# Long enough to have windows as it is.
STRIP = {
    "accuracy": 3e-3,
    "mesh": {"box": [[0, 0], [60, 0.4]], "cells": [600, 8], "cell_type": "triangle"},
    "space": {"degree": 2},
    "model": {"kinetics": "mitchell-schaeffer"},
    "fields": {"u": {"diffusion": 0.3}},
    "stimulus": [{"where": "x < 2", "duration": 2, "amplitude": 0.3}],
    "time": {"end": 30},
    "output": {"activation": 0.5, "probes": [[5, 0.1], [15, 0.2]], "every": 7},
}
CABLE = STRIP | {
    "mesh": {"box": [[0], [60]], "cells": 120},
    "space": {"degree": 4},
    "time": {"end": 420},
    "output": {"activation": 0.5, "probes": [[5], [30], [55]], "every": 7, "repolarisation": 80},
}


@pytest.fixture
def small_meshes_too(monkeypatch):
    monkeypatch.setattr(driver, "_FEWEST_UNKNOWNS", 0)


def windows_of(folder):
    return record(folder)["windows"]


def with_and_without(case, changes, monkeypatch):
    """The second run is the plain solver's, with a far tighter tolerance."""
    monkeypatch.setattr(driver, "_FEWEST_UNKNOWNS", 0)
    changes = changes | {"output.pictures": False, "verify": False}
    windowed = fhn.run(fhn.load_case(case, changes), "windowed")
    tight = changes | {"time.tolerance": 2e-5, "solver.backend": "forms"}
    whole = fhn.run(fhn.load_case(case, tight), "whole")
    assert windows_of(whole.folder) is None
    return windowed.folder, whole.folder


def assert_same_beats(ours, theirs, accuracy):
    beats, true = (read_table(folder / "activations.csv") for folder in (ours, theirs))
    assert beats["probe"].tolist() == true["probe"].tolist()
    for name in ("activation", "recovery"):
        assert beats[name] == pytest.approx(true[name], rel=accuracy, abs=0.02, nan_ok=True)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param(
            {"mesh.cells": 400, "space.degree": 2, "space.collocation": "lobatto"},
            marks=pytest.mark.slow,
        ),
        pytest.param({"model.kinetics": "bueno-orovio"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_beat_is_as_accurate_as_asked_at_probes_and_in_maps(changes, monkeypatch):
    windowed, whole = with_and_without(CABLE, changes, monkeypatch)
    assert windows_of(windowed)["mean_share"] < 0.4
    assert_same_beats(windowed, whole, 3e-3)
    maps, true = (Frames(folder / "maps.vtkhdf") for folder in (windowed, whole))
    for name in ("activation", "recovery"):
        expected = pytest.approx(true.values(name, 0), rel=3e-3, abs=0.05, nan_ok=True)
        assert maps.values(name, 0) == expected
    # At this time a front is halfway, and may be off by its speed's error.
    frames, true = (Frames(folder / "fields.vtkhdf") for folder in (windowed, whole))
    x, u = true.points[:, 0], true.values("u", 6)
    steepest = np.abs(np.diff(u[np.argsort(x)]) / np.diff(np.sort(x))).max()
    assert frames.values("u", 6) == pytest.approx(u, abs=3e-3 * 30 * steepest)


@pytest.mark.parametrize(
    ("corner", "cells", "space"),
    [
        ([30, 0.4], [300, 3], {"degree": 1}),
        ([30, 0.4, 0.4], [150, 2, 2], {"degree": 1, "collocation": "lobatto"}),
        ([30, 0.4, 0.4], [60, 1, 1], {"degree": 2}),
    ],
)
@pytest.mark.slow
def test_windows_of_simplices_are_as_accurate(corner, cells, space, monkeypatch):
    probes = [[x, 0.1, 0.2][: len(corner)] for x in (5, 15)]
    case = STRIP | {"mesh": {"box": [[0] * len(corner), corner], "cells": cells}, "space": space}
    windowed, whole = with_and_without(case, {"output.probes": probes}, monkeypatch)
    assert windows_of(windowed)["short_steps"] > 50
    assert_same_beats(windowed, whole, 3e-3)


WAVY = "0.002*(1 + sin(t/3 + x/4))"
DRIVEN = {
    "value": {"boundary": [{"where": "x > 59.99", "value": {"u": "0.05*sin(t/5)^2"}}]},
    "robin": {"boundary": [{"where": "y < 0.001", "robin": {"u": 0.02}}]},
    "flux": {"boundary": [{"where": "y < 0.001 and x < 12.3", "flux": {"u": "0.002*sin(t/3)^2"}}]},
    "source": {"fields.u.source": WAVY},
    "quadrature": {"space.reaction": "quadrature"},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", DRIVEN)
def test_windows_take_boundary_conditions_and_changing_sources(kind, monkeypatch):
    changes = {"mesh.box": [[40 * (kind == "value"), 0], [20 + 40 * (kind == "value"), 0.4]]}
    if kind == "value":  # The front runs into the fixed end.
        changes |= {"stimulus": [STRIP["stimulus"][0] | {"where": "x < 42"}], "time.end": 50}
        changes |= {"output.probes": [[50, 0.1], [59.5, 0.2]]}
    changes |= {"mesh.cells": [60, 1], "space.degree": 3, "output.probe_every": 1} | DRIVEN[kind]
    windowed, whole = with_and_without(STRIP, changes, monkeypatch)
    assert windows_of(windowed)["short_steps"] > 50
    assert_same_beats(windowed, whole, 2 * STRIP["accuracy"])
    traces, true = (read_table(folder / "probes.csv")["u"] for folder in (windowed, whole))
    # In an upstroke, the error is that of its time.
    assert traces == pytest.approx(true, abs=0.03)
    assert np.quantile(np.abs(traces - true), 0.8) < 1e-3


@pytest.mark.slow
def test_a_cell_models_wave_is_as_accurate_as_asked(monkeypatch):
    changes = {"model.kinetics": "ten-tusscher", "fields.u.diffusion": 0.1, "accuracy": 1e-2}
    changes |= {"stimulus": [{"where": "x < 1", "duration": 1, "amplitude": 80}], "time.end": 16}
    changes |= {"mesh.box": [[0], [12]], "mesh.cells": 30, "output.probes": [[3], [8]]}
    changes |= {"output.activation": 0, "space.collocation": "lobatto"}
    windowed, whole = with_and_without(CABLE, changes, monkeypatch)
    assert windows_of(windowed)["mean_share"] < 0.45
    assert_same_beats(windowed, whole, 1e-2)


@pytest.mark.slow
def test_a_late_stimulus_in_quiet_tissue_starts_its_wave(monkeypatch):
    late = {"where": "x > 58", "start": 25.3, "duration": 2, "amplitude": 0.3}
    changes = {"stimulus": [*CABLE["stimulus"], late], "time.end": 70}
    windowed, whole = with_and_without(CABLE, changes, monkeypatch)
    assert windows_of(windowed)["short_steps"] > 100
    assert read_table(windowed / "activations.csv")["activation"][2] < 35
    assert_same_beats(windowed, whole, 3e-3)


@pytest.mark.parametrize(
    ("rate", "exponent", "has_windows"), [("1/10", 9, False), ("(age - 10)/500", 6.3, True)]
)
@pytest.mark.slow
def test_an_unstable_rest_state_grows_at_its_rate(rate, exponent, has_windows, small_meshes_too):
    """From 1e-9, which no difference shows. The planner foresees the first, and not the second."""
    fields = {"u": {"diffusion": 0.3}, "age": {"initial": 0, "reaction": 1}}
    fields["w"] = {"initial": "1e-9 + exp(-(x/4)^2)", "reaction": f"w*{rate}"}
    result = run(CABLE | {"fields": fields}, {"time.end": 90})
    assert bool(windows_of(result.folder)) == has_windows
    last = read_table(result.folder / "probes.csv")["w"][-1]
    assert last == pytest.approx(1e-9 * np.exp(exponent), rel=0.03)


@pytest.mark.slow
def test_a_focus_that_fires_by_itself_outside_the_window_is_on_time(monkeypatch):
    drift = "v*u^2*(1 - u)/0.3 - u/6 + 0.006*exp(-(x - 55)^2/36)"
    changes = {
        "fields.u.initial": 0,
        "fields.v.initial": 1,
        "fields.u.reaction": drift,
        "time.end": 60,
    }
    windowed, whole = with_and_without(CABLE, changes, monkeypatch)
    assert windows_of(windowed)["short_steps"] > 100
    assert 10 < read_table(whole / "activations.csv")["activation"][2] < 50
    assert_same_beats(windowed, whole, 3e-3)


def test_a_pulled_front_gets_no_window(small_meshes_too):
    fields = {"u": {"diffusion": 1, "reaction": "u*(1 - u)", "initial": "x < 2"}}
    case = {"mesh": {"box": [[0], [200]]}, "fields": fields, "time": {"end": 10}}
    assert windows_of(run(case).folder) is None


def test_a_blow_up_in_a_window_is_explained(small_meshes_too):
    fields = {"u": {"diffusion": 0.3}, "w": {"initial": 0, "reaction": "(x > 9)*u*(1 + w^2)"}}
    with pytest.raises(fhn.RunError, match=r"blew up after t = 1\d\.\d+\. w had reached \S+e\+"):
        run(CABLE | {"fields": fields})


def test_a_script_may_break_off_between_two_long_steps(small_meshes_too):
    case = fhn.load_case(CABLE, {"time.end": 30})
    *_, straight = fhn.Simulation(case)
    simulation = fhn.Simulation(case)
    for count in (90, 3, 1):
        stopped = next(state for index, state in enumerate(simulation) if index == count)
        assert np.array_equal(next(iter(simulation))["u"].x.array, stopped["u"].x.array)
    *_, resumed = simulation
    assert np.array_equal(resumed["u"].x.array, straight["u"].x.array)


@pytest.mark.parametrize("stop", [2, 14])
def test_a_restart_in_a_window_goes_on_exactly(stop, small_meshes_too, monkeypatch):
    case = fhn.load_case(CABLE, {"time.end": 30, "output.pictures": False})
    straight = fhn.run(case, "straight")
    save = Run._save

    def save_and_die(job):
        save(job)
        raise KeyboardInterrupt

    case = fhn.load_case(case, {"output.checkpoint_every": stop})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "_save", save_and_die)
        fhn.run(case, "broken")
    resumed = fhn.run(case, "broken", restart=True)
    assert np.array_equal(resumed.state["u"].x.array, straight.state["u"].x.array)
    for name in ("probes.csv", "steps.csv", "activations.csv"):
        assert Path("broken", name).read_text() == Path("straight", name).read_text()


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "changes"),
    [
        (2, {}),
        (2, {"boundary": '[{ where = "y < 0.001", robin = {u = 0.02}, flux = {u = "t/1e4"} }]'}),
        (3, {"space.degree": 1, "mesh.refine": 1}),
    ],
)
def test_ranks_agree_to_the_tolerance(ranks, changes):
    path = write_case(STRIP)
    settings = [f"--set={key}={x}" for key, x in (changes | {"output.pictures": "false"}).items()]
    for count in (1, ranks):
        command("run", path, "--out", f"on{count}", *settings, ranks=count)
    assert windows_of(f"on{ranks}")["mean_share"] < 0.4
    assert_same_beats(Path("on1"), Path(f"on{ranks}"), 5e-4)
