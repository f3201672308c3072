"""Checkpoints."""

import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from support import (
    BUSY_CASE,
    assert_same_results,
    command,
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
