"""Checkpoints."""

import json
import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import (
    BUSY_CASE,
    assert_same_results,
    command,
    contents,
    kill_tree,
    record,
    rows_so_far,
    run,
    series,
    started,
    table,
    wait_for,
    write_case,
)

import fhn_dolfinx as fhn
from fhn_dolfinx.observers.steps import StepLog
from fhn_dolfinx.runs.restarts import Restarts

ADAPTIVE = {"time.tolerance": 1e-4}
pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")


@pytest.mark.parametrize(
    "time", [{}, {"time.method": "bdf", "time.order": 4}], ids=["stabilised", "bdf"]
)
def test_a_finished_run_goes_on_to_a_later_end(time):
    run(BUSY_CASE, time, out="whole")
    for end in (12, 19, 60, 60):  # within a pulse, at its edge, at the end, and again
        run(BUSY_CASE, time | {"time.end": end}, restart=True)
    assert_same_results("out", "whole", 1e-9)


@pytest.mark.parametrize("end", [0.2, 0.35, 30])
def test_a_later_end_adds_about_fifty_frames(end):
    for last in (0.1, end, end):
        run("front", {"time.end": last}, restart=True)
    times = series("out/fields.vtkhdf")[0]
    assert 90 < len(times) <= 102 and times[-1] == end and (np.diff(times) > 0).all()


def test_a_restart_may_change_the_steps():
    run("front", {"time.end": 10})
    assert run("front", ADAPTIVE | {"time.tolerance": 1e-7}, restart=True).errors["u"] < 1e-4


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"space.degree": 3}, "space.degree is 3, and was 4"),
        ({"mesh.scale": 1.001}, "fingerprint of the mesh"),
        ({"model.parameters.theta3": 0.2}, "model.parameters.theta3 is 0.2, and was 0.1"),
        ({"output.probes": [[1]]}, "output.probes"),
        ({"time.end": 0.5}, "already at t = 1"),
    ],
)
def test_a_changed_case_is_refused(changes, named):
    run("front", {"time.end": 1})
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    with pytest.raises(fhn.InputError, match=named):
        run("front", changes, restart=True)
    assert before == {path: path.read_bytes() for path in Path("out").iterdir()}


def test_a_new_case_starts_from_a_finished_run():
    last = run(BUSY_CASE).state
    case = fhn.load_case(
        BUSY_CASE, {"initial.run": "out", "fields.u.initial": None, "fields.v.initial": 0}
    )
    first = next(iter(fhn.Simulation(case)))
    assert np.array_equal(first["u"].x.array, last["u"].x.array)
    assert not first["v"].x.array.any()
    with pytest.raises(fhn.InputError, match=r"initial\.run: .*number of cells"):
        fhn.Simulation(fhn.load_case(case, {"mesh.cells": 4}))


HEAT = {
    "mesh": {"box": [[0], [1]], "cells": 4},
    "fields": {"u": {"diffusion": 0.1, "reaction": 0, "initial": "cos(pi*x)"}},
    "time": {"end": 1, "step": 0.03},
    "output": {"probes": [[0]], "every": 0.15},
}


def assert_refused(message, changes=None, case=HEAT):
    before = contents()
    with pytest.raises(fhn.InputError, match=message):
        run(case, {"time.end": 2, **(changes or {})}, restart=True)
    assert contents() == before


def edit_record(**changes):
    Path("out/run.json").write_text(json.dumps(record("out") | changes))


@pytest.mark.parametrize("name", ["fields.vtkhdf", "probes.csv", "steps.csv", "run.json"])
def test_a_damaged_file_is_named_and_nothing_changes(name):
    run(HEAT)
    path = Path("out", name)
    whole = path.read_bytes()
    middle = len(whole) // 2
    if name == "fields.vtkhdf":
        middle = whole.index(series(path)[1][2]["u"].tobytes())
    for data in (whole[:middle], whole[:middle] + bytes(8) + whole[middle + 8 :]):
        path.write_bytes(data)
        assert_refused(name)
    path.unlink()
    assert_refused(name)


@pytest.mark.parametrize("name", ["Steps/Values", "Steps/PointDataOffsets/u", "PointData/u"])
def test_swapped_frames_are_noticed(name):
    run(HEAT)
    with h5py.File("out/fields.vtkhdf", "r+") as file:
        frames = file["VTKHDF"][name][()].reshape(len(file["VTKHDF/Steps/Values"]), -1)
        frames[[1, 2]] = frames[[2, 1]]
        file["VTKHDF"][name][:] = frames.ravel()
    assert_refused(r"fields\.vtkhdf")


@pytest.mark.mpi
@pytest.mark.slow
def test_frames_that_other_ranks_have_moved_pass_the_next_restart():
    changes = {"mesh.box": [[0, 0], [1, 0.7]], "mesh.cells": [5, 3], "output.probes": None}
    case = write_case(fhn.load_case(HEAT, changes | {"space.degree": 3}).as_dict())
    run(case)
    command("run", case, "--out", "out", "--restart", "--set", "time.end=2", ranks=2)
    assert run(case, {"time.end": 3}, restart=True).status == "finished"


def test_a_record_with_wrong_entries_is_named():
    run(HEAT)
    whole = record("out")
    for changes in ({"case": {}}, {"files": None}, {"plan": {}}, {"verification": {"error": 1}}):
        Path("out/run.json").write_text(json.dumps(whole | changes))
        assert_refused(r"^out/run\.json: it is missing or damaged")
    Path("out/run.json").unlink()
    assert_refused(r"^out/run\.json: it is missing")


def test_probes_keep_their_names():
    Path("probes.csv").write_text("name,x\nA,0\nB,1\n")
    run(HEAT, {"output.probes": "probes.csv"})
    Path("probes.csv").write_text("name,x\nB,0\nA,1\n")
    assert_refused(r"names\.probes", {"output.probes": "probes.csv"})


@pytest.mark.filterwarnings("ignore:the run is not accurate")
def test_a_restart_with_nothing_to_do_judges_the_measured_error_anew():
    run(HEAT, {"verify": True, "accuracy": 0.03})
    measured = record("out")["verification"]
    run(HEAT, {"accuracy": 1e-5}, restart=True)
    assert measured["holds"] and record("out")["verification"] == measured | {"holds": False}


def test_a_restart_without_room_changes_nothing(monkeypatch):
    run(HEAT)
    before, usage = contents(), shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0))
    with pytest.raises(fhn.RunError, match="too full"):
        run(HEAT, {"time.end": 2}, restart=True)
    assert contents() == before


def test_results_without_their_checkpoint_stay():
    run(HEAT)
    Path("out/checkpoint.h5").unlink()
    assert_refused(r"checkpoint\.h5: it is missing.*t = 1")
    edit_record(status="running")
    assert_refused("it is missing")
    edit_record(checkpoint_time=None)  # It was killed before it had saved.
    assert_refused("mesh.cells is .*3", {"mesh.cells": 3})
    assert run(HEAT, {"time.step": 0.05}, restart=True).steps == 20


def test_an_earlier_checkpoint_does_not_shorten_a_finished_run():
    run(HEAT)
    earlier = Path("out/checkpoint.h5").read_bytes()
    run(HEAT, {"time.end": 3}, restart=True)
    Path("out/checkpoint.h5").write_bytes(earlier)
    assert_refused("already at t = 3")


@pytest.mark.parametrize("name", ["probes.csv", "fields.vtkhdf"])
@pytest.mark.parametrize("harm", [Path.unlink, lambda path: os.truncate(path, 9)])
def test_a_file_that_is_harmed_during_a_run_is_named(name, harm, monkeypatch):
    monkeypatch.setattr(StepLog, "observe", lambda _, step: step.t < 1 or harm(Path("out", name)))
    with pytest.raises(fhn.RunError, match=f"{name}: it was removed or changed"):
        run(HEAT)
    assert record("out")["status"] == "failed"


def test_plot_names_a_table_without_its_header():
    run(HEAT)
    path = Path("out/probes.csv")
    path.write_text(path.read_text().partition("\n")[2])
    with pytest.raises(fhn.InputError, match=r"probes\.csv: it is damaged"):
        fhn.plot("out")


@pytest.mark.parametrize("verify", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:the run is not accurate")
def test_a_restart_needs_no_other_folder(verify):
    run(HEAT, out="first")
    changes = {"initial.run": "first", "fields.u.initial": None}
    start = table("first/probes.csv")["u"][-1]
    run(HEAT, changes)
    shutil.rmtree("first")
    run(HEAT, changes | {"time.end": 1.5}, restart=True)
    run(HEAT, changes | {"time.end": 2, "verify": verify}, restart=True)
    assert table("out/probes.csv")["u"][-1] == pytest.approx(np.exp(-0.3 * np.pi**2), rel=1e-2)
    if verify:
        probe = table("out/probes.csv")
        true = np.abs(probe["u"] / start - np.exp(-0.1 * np.pi**2 * probe["t"])).max()
        assert true / 2 < record("out")["verification"]["error"] < 2 * true


@pytest.mark.slow
def test_a_refined_run_that_fails_before_it_saves_begins_again(monkeypatch):
    case = {
        "mesh": {"box": [[0], [1]]},
        "fields": {"u": {"diffusion": 1e-4, "reaction": "30*cos(30*t)*u", "initial": "cos(pi*x)"}},
        "time": {"end": 10},
    }
    saves, save = [], Restarts.save

    def save_once(*arguments):
        if saves:
            raise fhn.RunError("the node has failed")
        saves.append(save(*arguments))

    with monkeypatch.context() as patch, pytest.raises(fhn.RunError, match="the node"):
        patch.setattr(Restarts, "save", save_once)
        run(case, {"verify": True})
    assert not Path("out/checkpoint.h5").exists()
    run(case, {"verify": True}, restart=True)
    assert record("out")["assessment"]["refinements"]
    assert run(case, {"time.end": 11}, restart=True).status == "finished"


def long_case(changes=None):
    case = fhn.load_case(BUSY_CASE, {"output.checkpoint_every": 1.3, **(changes or {})})
    return write_case(case.as_dict())


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.slow
def test_a_signal_stops_the_run_with_a_checkpoint(number, ranks):
    changes = {"time.step": 0.02, "output.checkpoint_every": None}
    with started(
        "-m", "fhn_dolfinx", "run", long_case(changes), "--out", "out", ranks=ranks
    ) as process:
        wait_for(lambda: rows_so_far() > 1, process)
        process.send_signal(number)
        process.wait(30)
        assert ranks > 1 or process.returncode == 128 + number
    assert record("out")["status"] == "stopped"
    assert 0 < record("out")["time"] < 60
    if number == signal.SIGTERM:
        run("case.toml", restart=True)
        run("case.toml", out="whole")
        assert_same_results("out", "whole", 1e-8)


@pytest.mark.slow
def test_under_nohup_a_run_outlives_a_hangup():
    def nohup():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    arguments = "-m", "fhn_dolfinx", "run", long_case(), "--out", "out"
    with started(*arguments, preexec_fn=nohup) as process:
        while process.poll() is None:  # also while the libraries load
            process.send_signal(signal.SIGHUP)
            time.sleep(0.02)
    assert process.returncode == 0 and record("out")["status"] == "finished"


@pytest.mark.slow
def test_closing_the_terminal_stops_the_run_with_a_checkpoint():
    case = long_case({"time.step": 0.002, "output.checkpoint_every": None})
    window, terminal = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "-m", "fhn_dolfinx", "run", case, "--out", "out"],
        preexec_fn=lambda: (os.login_tty(terminal), signal.signal(signal.SIGHUP, signal.SIG_DFL)),
    )
    try:
        wait_for(lambda: rows_so_far() > 1, process)
        os.close(window)
        assert process.wait(30) == 128 + signal.SIGHUP
    finally:
        kill_tree(process)
        os.close(terminal)
    assert record("out")["status"] == "stopped" and Path("out/checkpoint.h5").exists()


@pytest.mark.mpi
@pytest.mark.parametrize(("changes", "seed"), [({}, 1), (ADAPTIVE, 2)], ids=["fixed", "adaptive"])
@pytest.mark.slow
def test_killed_at_random_and_restarted_on_other_ranks(changes, seed):
    import pyvista

    arguments = "run", long_case(changes), "--out", "out", "--restart"
    steps, random = run("case.toml", out="whole").steps, np.random.default_rng(seed)
    for fraction in np.sort(random.uniform(0.1, 0.7, 2)):
        with started("-m", "fhn_dolfinx", *arguments, ranks=2) as process:
            wait_for(lambda fraction=fraction: rows_so_far() > fraction * steps, process)
            time.sleep(random.uniform(0, 0.02))
        assert record("out")["status"] == "running"
        assert np.isfinite(pyvista.read("out/fields.vtkhdf")["u"]).all()
        assert np.isfinite(table("out/probes.csv")["u"]).all()
    shutil.copytree("out", "other")
    run("case.toml", out="other", restart=True)
    command(*arguments, ranks=3)
    assert_same_results("other", "whole", 1e-7)
    assert_same_results("out", "whole", 1e-7)
